"""Makes a DataFrame of rows that were parsed on the driver.

The rows travel as compressed Arrow batches, so the driver and Spark need share no disk.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from spark_dkrr.engine.session import ship_package
from spark_dkrr.job.reading.table import ORIGIN_FILE

# A batch is first held as Python strings, which take far more memory than Arrow's.
_CELLS_PER_BATCH = 200_000


def frame_from_batches(
    spark: SparkSession, batches: Iterable[tuple[str, pa.RecordBatch]], schema: T.StructType
) -> DataFrame:
    """Return the rows of `batches` in order. Each batch comes with the path of its file.

    The frame has the columns of `schema`, and that path as `ORIGIN_FILE`.
    """
    ship_package(spark)
    compressed_rows = [(path, _compress(batch)) for path, batch in batches]
    compressed = spark.createDataFrame(compressed_rows, "path string, batch binary")
    schema_with_origin = T.StructType([*schema.fields, T.StructField(ORIGIN_FILE, T.StringType())])
    return compressed.mapInArrow(_decompress, schema_with_origin)


def text_batches(rows: Iterable[Sequence[str]], names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Yield rows of text as batches with the columns `names`, and null for an empty cell.

    A row with too many cells is cut, and one with too few is filled up.
    """
    width = len(names)
    rows_per_batch = max(1, _CELLS_PER_BATCH // width)
    remaining_rows = iter(rows)
    while True:
        batch_rows = [_with_width(row, width) for row in islice(remaining_rows, rows_per_batch)]
        if not batch_rows:
            return
        columns = [
            pa.array([cell or None for cell in cells], pa.string())
            for cells in zip(*batch_rows, strict=True)
        ]
        yield pa.RecordBatch.from_arrays(columns, list(names))


def text_schema(names: Sequence[str]) -> T.StructType:
    """Return Spark's schema for the batches of `text_batches`."""
    return T.StructType([T.StructField(name, T.StringType()) for name in names])


def batch_with_origin(batch: pa.RecordBatch, path: str) -> pa.RecordBatch:
    """Return `batch` with the path of its file as a last column, `ORIGIN_FILE`."""
    columns = [*batch.columns, pa.repeat(path, batch.num_rows)]
    return pa.RecordBatch.from_arrays(columns, [*batch.schema.names, ORIGIN_FILE])


def _with_width(row: Sequence[str], width: int) -> Sequence[str]:
    if len(row) == width:
        return row
    padding = [""] * max(0, width - len(row))
    return [*row[:width], *padding]


def _compress(batch: pa.RecordBatch) -> bytearray:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return bytearray(sink.getvalue())


def _decompress(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """On an executor, turn each row of a path and a compressed batch back into that batch."""
    for batch in batches:
        for path, compressed in zip(*batch.columns, strict=True):
            for original in pa.ipc.open_stream(compressed.as_py()):
                yield batch_with_origin(original, path.as_py())
