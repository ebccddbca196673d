"""Reads Parquet, ORC and LIBSVM files that came out of an archive, and so are out of Spark's reach.

The driver parses them, and gives them the types that Spark's own readers would.
"""

from __future__ import annotations

import io
import json
from collections.abc import Iterator, Sequence

import pyarrow as pa
from pyspark.ml.linalg import SparseVector, VectorUDT
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from spark_dkrr.errors import DataError
from spark_dkrr.job.reading.driver_to_spark import frame_from_batches
from spark_dkrr.job.reading.files import File, different_columns_error

# Parquet and ORC are compressed in themselves, so the limit on an archive does not bound the rows.
_MAX_DECODED_BYTES = 2**30
# Parquet is decoded in batches, so that the limit is met before the driver's memory is used up.
_PARQUET_BATCH_ROWS = 10_000
# The key of a Parquet file's metadata under which Spark saves its own schema, as JSON.
_SPARK_SCHEMA_KEY = b"org.apache.spark.sql.parquet.row.metadata"


def read_unpacked_columnar(
    spark: SparkSession, files: Sequence[File], format_name: str
) -> DataFrame:
    """Return Parquet or ORC files as one frame, with the columns and the types of the first."""
    first_schema, _ = _open_columnar(files[0], format_name)
    spark_schema = _spark_schema(first_schema)
    batches = _batches_in_schema(files, format_name, to_arrow_schema(spark_schema))
    return frame_from_batches(spark, batches, spark_schema)


def read_unpacked_libsvm(
    spark: SparkSession, files: Sequence[File], num_features: int
) -> DataFrame:
    """Return LIBSVM files as the columns `label` and `features`.

    If `num_features` is 0, the largest index in the files decides the length of the vectors.
    """
    rows = [row for file in files for row in _parse_libsvm(file.data or b"")]
    indices = {index for _, values in rows for index in values}
    if not num_features:
        num_features = max(indices, default=0) + 1
    if not all(0 <= index < num_features for index in indices):
        raise ValueError(f"the indices must be from 1 to {num_features}")
    label_field = T.StructField("label", T.DoubleType())
    features_field = T.StructField("features", VectorUDT(), metadata={"numFeatures": num_features})
    vector_rows = [(label, SparseVector(num_features, values)) for label, values in rows]
    return spark.createDataFrame(vector_rows, T.StructType([label_field, features_field]))


def _parse_libsvm(data: bytes) -> Iterator[tuple[float, dict[int, float]]]:
    """Yield the label and the values of each line, such as `1.5 1:2 3:4  # a comment`.

    The file's indices start at 1, and those that are yielded at 0.
    """
    for line in data.splitlines():
        words = line.partition(b"#")[0].split()
        if not words:
            continue
        label = float(words[0])
        values = {}
        for pair in words[1:]:
            index, value = pair.split(b":")
            values[int(index) - 1] = float(value)
        yield label, values


def _open_columnar(file: File, format_name: str) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """Return the schema of a Parquet or ORC file, and an iterator that decodes its rows."""
    from pyarrow import orc, parquet

    stream = io.BytesIO(file.data or b"")
    if format_name == "orc":
        orc_file = orc.ORCFile(stream)
        return orc_file.schema, map(orc_file.read_stripe, range(orc_file.nstripes))
    parquet_file = parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    return parquet_file.schema_arrow, parquet_file.iter_batches(_PARQUET_BATCH_ROWS)


def _batches_in_schema(
    files: Sequence[File], format_name: str, schema: pa.Schema
) -> Iterator[tuple[str, pa.RecordBatch]]:
    """Yield the rows of all files, cast to `schema`, in batches with the path of their file."""
    decoded_bytes = 0
    for file in files:
        file_schema, batches = _open_columnar(file, format_name)
        if sorted(file_schema.names) != sorted(schema.names):
            raise different_columns_error(file, files[0], file_schema.names, schema.names)
        for batch in batches:
            rows = pa.Table.from_batches([batch])
            if file_schema.names != schema.names:
                rows = rows.select(schema.names)
            # An unsafe cast may cut nanoseconds to microseconds.
            rows = rows.cast(schema, safe=False)
            decoded_bytes += rows.nbytes
            if decoded_bytes > _MAX_DECODED_BYTES:
                raise DataError(
                    f"{file.name} has over {_MAX_DECODED_BYTES // 2**30} GB of rows, the limit "
                    "inside an archive. Unpack it, and give the file or folder."
                )
            for cast_batch in rows.to_batches():
                yield file.path, cast_batch


def _spark_schema(arrow_schema: pa.Schema) -> T.StructType:
    """Return Spark's schema for a file, in which a column that Spark saved as vectors is one."""
    supported_schema = pa.schema([_with_supported_type(field) for field in arrow_schema])
    vector_columns = _vector_columns(arrow_schema)
    fields = []
    for field in from_arrow_schema(supported_schema, prefer_timestamp_ntz=True):
        data_type = VectorUDT() if field.name in vector_columns else field.dataType
        fields.append(T.StructField(field.name, data_type))
    return T.StructType(fields)


def _with_supported_type(field: pa.Field) -> pa.Field:
    """Return `field` with the nearest type that Spark takes from Arrow."""
    if pa.types.is_unsigned_integer(field.type):
        return field.with_type(pa.int64())
    if pa.types.is_null(field.type):
        return field.with_type(pa.string())
    return field


def _vector_columns(arrow_schema: pa.Schema) -> set[str]:
    """Return the columns that were MLlib vectors, if Spark wrote the file."""
    metadata = arrow_schema.metadata or {}
    if _SPARK_SCHEMA_KEY not in metadata:
        return set()
    saved_fields = json.loads(metadata[_SPARK_SCHEMA_KEY])["fields"]
    return {field["name"] for field in saved_fields if "VectorUDT" in str(field["type"])}
