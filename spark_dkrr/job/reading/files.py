"""Lists the files behind a path or a pattern."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from spark_dkrr.engine import storage
from spark_dkrr.errors import DataError

#: The most input that may pass through the driver whole. Unpacked or parsed, it takes several
#: times as much of the driver's memory.
MAX_BYTES = 100 * 2**20


class File(NamedTuple):
    """A file of the input, which is either in storage or has been unpacked from an archive."""

    #: Where it is stored. For a file from an archive this is only a label, and is never opened.
    path: str
    #: Its length in bytes.
    size: int
    #: Its content, if the driver holds it.
    data: bytes | None = None

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.path.rpartition("/")[2]

    @property
    def folder(self) -> str:
        """The path without its last part."""
        return self.path.rpartition("/")[0]

    @property
    def in_memory(self) -> bool:
        """Whether the driver holds the content, so that Spark's readers cannot open the file."""
        return self.data is not None


def pattern_for(spark: SparkSession, path: str) -> str:
    """Return `path` as the absolute pattern that Spark's readers take.

    A path that exists is never a pattern, so characters such as `[` are escaped in it.
    """
    absolute_path = storage.absolute(spark, path)
    if storage.exists(spark, absolute_path):
        return storage.literal(absolute_path)
    if storage.is_relative(path):
        return storage.join(storage.literal(storage.working_folder(spark)), path)
    return path


def binary_files(spark: SparkSession, pattern: str) -> DataFrame:
    """Return a row with `path`, `length` and `content` for each file, in subfolders too."""
    return spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)


def list_files(spark: SparkSession, pattern: str) -> list[File] | None:
    """Return the files that are neither empty nor hidden, or None if there is no such path."""
    try:
        rows = binary_files(spark, pattern).select("path", "length").collect()
    except AnalysisException as error:
        if "PATH_NOT_FOUND" in str(error):
            return None
        raise
    files = [File(path, size) for path, size in rows if size]
    # Some releases of Spark list a space as %20 and so on, and their readers do not undo that.
    if rows and not storage.exists(spark, rows[0]["path"]):
        files = [file._replace(path=unquote(file.path)) for file in files]
    return sorted(files)


def different_columns_error(
    file: File, other_file: File, names: Iterable[str], other_names: Iterable[str]
) -> DataError:
    """Return the error for two files that should be parts of one table, and are not."""
    unshared_names = {name.lower() for name in names} ^ {name.lower() for name in other_names}
    example = min(unshared_names, default="")
    remedy = "Unpack the archive, and give" if file.in_memory else "Give"
    return DataError(
        f"{file.name} and {other_file.name} have different columns ({example!r} is in one only). "
        f"{remedy} a pattern that matches the files of one table."
    )
