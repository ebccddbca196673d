"""Reads the start of a file, from which its format, encoding and header are detected.

Classic Spark lends the driver Hadoop's file system, which reads just the bytes that are wanted. On
Spark Connect, and wherever only Spark's readers have the credentials, there are two ways:

- The `binaryFile` reader loads the whole file on an executor. That suits a small file.
- The text reader streams a file, checks no encoding, and splits it at any separator that it is
  given. Joined by that separator again, its first records are the start of the file.
"""

from __future__ import annotations

import bz2
import gzip
import zlib
from collections import Counter
from typing import NamedTuple

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_dkrr.engine import storage
from spark_dkrr.engine.hadoop import HadoopDisk
from spark_dkrr.errors import DataError
from spark_dkrr.job.reading.files import MAX_BYTES, File

#: Spark decompresses a text file itself, if its name has the suffix of its compression.
SUFFIX_BY_COMPRESSION = {"gzip": ".gz", "bzip2": ".bz2"}
_COMPRESSED_SUFFIXES = tuple(SUFFIX_BY_COMPRESSION.values())
# bzip2 yields nothing before it has read a whole block, which holds up to 900 kB.
_MIN_COMPRESSED_BYTES = 2**20
# This value of `wbits` makes zlib expect the header of a gzip file.
_GZIP_WBITS = 16 + zlib.MAX_WBITS

# Up to this size, the one Spark job that loads a file beats the two that stream its start.
_MAX_LOADED_BYTES = 8 * 2**20
# The sample that a separator is chosen from. Spark holds each of its lines whole, so they are few.
_SAMPLE_LINES = 16
_SAMPLE_BYTES = 64 * 2**10
# Asking for a quarter more records than the sample suggests usually spares a second Spark job.
_RECORD_MARGIN = 1.25
_PRINTABLE_ASCII = range(32, 127)


class Head(NamedTuple):
    """The first bytes of a file."""

    data: bytes
    is_whole_file: bool


def stored_head(spark: SparkSession, file: File, num_bytes: int) -> bytes:
    """Return up to `num_bytes` from the start of the file, compressed if the file is."""
    data = _stream_if_large(spark, file, num_bytes)
    if data is None:
        return _read_directly(spark, file, num_bytes)
    # The text reader has decompressed the file, but callers tell its type by its first bytes.
    if file.name.endswith(".gz"):
        return gzip.compress(data)[:num_bytes]
    if file.name.endswith(".bz2"):
        return bz2.compress(data)[:num_bytes]
    return data


def decompressed_head(spark: SparkSession, file: File, num_bytes: int) -> Head:
    """Return up to `num_bytes` from the start of the file, as Spark's text readers will see it."""
    if file.name.endswith(_COMPRESSED_SUFFIXES):
        streamed = _stream_if_large(spark, file, num_bytes)
        if streamed is not None:
            return Head(streamed, is_whole_file=False)
    name = file.name.lower()
    if file.in_memory or not name.endswith(_COMPRESSED_SUFFIXES):
        data = stored_head(spark, file, num_bytes)
        return Head(data, is_whole_file=len(data) == file.size)
    compressed = stored_head(spark, file, max(num_bytes, _MIN_COMPRESSED_BYTES))
    decoder = zlib.decompressobj(_GZIP_WBITS) if name.endswith(".gz") else bz2.BZ2Decompressor()
    try:
        data = decoder.decompress(compressed, num_bytes)
    except (OSError, zlib.error) as error:
        raise DataError(f"{file.name} cannot be decompressed ({error}). Copy it again.") from None
    return Head(data, is_whole_file=decoder.eof and not decoder.unused_data)


def streamed_head(spark: SparkSession, path: str, num_bytes: int) -> bytes:
    """Return up to `num_bytes` from the start of a file, by way of Spark's text reader.

    That reader drops a UTF-8 byte-order mark, and decompresses a file named .gz or .bz2.
    """
    # Splitting at line ends would lose whether they are CR, LF or both. Splitting at the most
    # common printable byte leaves them intact, and keeps the records short.
    sample = _first_records(spark, path, None, _SAMPLE_LINES, _SAMPLE_BYTES).data
    byte_counts = Counter(byte for byte in sample if byte in _PRINTABLE_ASCII)
    if byte_counts:
        separator, occurrences = byte_counts.most_common(1)[0]
    else:
        separator = ord("\n")
        occurrences = _SAMPLE_LINES
    records_per_byte = occurrences / max(len(sample), occurrences)
    num_records = 1 + int(_RECORD_MARGIN * num_bytes * records_per_byte)
    while True:
        head = _first_records(spark, path, chr(separator), num_records, num_bytes)
        if head.is_whole_file or len(head.data) == num_bytes:
            return head.data
        num_records *= 2


def _read_directly(spark: SparkSession, file: File, num_bytes: int) -> bytes:
    """Return the first bytes as they are stored. Spark may load the whole file for them."""
    if file.data is not None:
        return file.data[:num_bytes]
    if storage.only_spark_reads(spark, file.path):
        whole_file = spark.read.format("binaryFile").load(storage.literal(file.path))
        (row,) = whole_file.select(F.substring("content", 1, num_bytes)).collect()
        return bytes(row[0])
    return HadoopDisk(spark, file.path).read(file.path, min(num_bytes, file.size))


def _stream_if_large(spark: SparkSession, file: File, num_bytes: int) -> bytes | None:
    """Return the streamed start of a file that would otherwise be loaded whole for a small part.

    Return None where `_read_directly` is the better way.
    """
    # Streaming saves nothing if half of the file is wanted anyway.
    is_small = file.size <= max(2 * num_bytes, _MAX_LOADED_BYTES)
    if file.in_memory or is_small or not storage.only_spark_reads(spark, file.path):
        return None
    try:
        return streamed_head(spark, file.path, num_bytes)
    except PySparkException:
        # A name that promises the wrong compression stops the text reader.
        if file.size > MAX_BYTES:
            raise
        return None


def _first_records(
    spark: SparkSession, path: str, separator: str | None, num_records: int, num_bytes: int
) -> Head:
    """Return up to `num_bytes` of the first records, joined. With no separator, they are lines."""
    records = spark.read.text(storage.literal(path), lineSep=separator)
    # One task takes the splits in order, and opens no more of them than the limit needs.
    first_records = records.coalesce(1).limit(num_records)
    joined = F.array_join(F.collect_list("value"), separator or "\n").cast("binary")
    summary = first_records.select(F.substring(joined, 1, num_bytes), F.count("value"))
    data, records_read = summary.collect()[0]
    return Head(bytes(data), is_whole_file=records_read < num_records)
