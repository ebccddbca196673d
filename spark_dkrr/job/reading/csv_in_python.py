"""Parses CSV in Python, for the files that Spark's parser cannot reach or gets wrong.

Those are files from an archive, files in a code page that Spark refuses, and files whose lines end
in more than one way.
"""

from __future__ import annotations

import bz2
import csv
import gzip
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from spark_dkrr.engine import storage
from spark_dkrr.engine.session import ship_package
from spark_dkrr.job.reading.driver_to_spark import (
    batch_with_origin,
    frame_from_batches,
    text_batches,
    text_schema,
)
from spark_dkrr.job.reading.files import File
from spark_dkrr.job.reading.sniff import Layout, split_rows
from spark_dkrr.job.reading.table import BYTE_ORDER_MARK, ORIGIN_FILE

# The largest limit on a cell's length that the csv module takes on every platform.
_UNLIMITED_CELL_LENGTH = 2**31 - 1


def parse_on_driver(
    spark: SparkSession, files: Sequence[File], layout: Layout, columns: Sequence[str]
) -> DataFrame:
    """Return every row of files that are in memory, as the text `columns` and `ORIGIN_FILE`."""

    def batches() -> Iterator[tuple[str, pa.RecordBatch]]:
        for file in files:
            rows = _parse_rows(io.BytesIO(file.data or b""), layout)
            for batch in text_batches(rows, columns):
                yield file.path, batch

    return frame_from_batches(spark, batches(), text_schema(columns))


def parse_on_executors(
    spark: SparkSession, files: Sequence[File], layout: Layout, columns: Sequence[str]
) -> DataFrame:
    """Return every row of stored files, as the text `columns` and `ORIGIN_FILE`.

    An executor holds each file whole.
    """
    ship_package(spark)
    paths = [storage.literal(file.path) for file in files]
    whole_files = spark.read.format("binaryFile").load(paths).select("path", "content")
    schema = text_schema([*columns, ORIGIN_FILE])
    return whole_files.mapInArrow(partial(_parse_files, layout, columns), schema)


def _parse_files(
    layout: Layout, columns: Sequence[str], file_batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """On an executor, turn each row of a path and a file's content into that file's rows."""
    for file_batch in file_batches:
        for path, content in zip(*file_batch.columns, strict=True):
            rows = _parse_rows(_open(path.as_py(), content.as_py()), layout)
            for batch in text_batches(rows, columns):
                yield batch_with_origin(batch, path.as_py())


def _open(path: str, content: bytes) -> Any:
    """Return a stream of the content, which is decompressed if the name says so, as in Spark."""
    if path.endswith(".gz"):
        return gzip.open(io.BytesIO(content))
    if path.endswith(".bz2"):
        return bz2.open(io.BytesIO(content))
    return io.BytesIO(content)


def _parse_rows(stream: Any, layout: Layout) -> Iterator[list[str]]:
    """Yield the cells of each row that has any. Outside quotes, CR, LF and CRLF each end a row."""
    text = io.TextIOWrapper(stream, layout.encoding, errors="replace", newline="")
    # A stray quote makes one very long cell, which the caller wants to report with its row.
    previous_limit = csv.field_size_limit(_UNLIMITED_CELL_LENGTH)
    try:
        lines = (line.lstrip(BYTE_ORDER_MARK) for line in text)
        rows = split_rows(lines, layout.delimiter, layout.quote, layout.escape)
        yield from (row for row in rows if row)
    finally:
        csv.field_size_limit(previous_limit)
