"""Paths as a Spark session understands them. Nothing here assumes the driver's own disk."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from spark_dkrr.engine import disks
from spark_dkrr.engine.hadoop import HadoopDisk
from spark_dkrr.engine.session import is_connect


def join(*parts: str) -> str:
    """Join a path or URI and names below it with slashes."""
    return "/".join([parts[0].rstrip("/"), *parts[1:]])


def literal(path: str) -> str:
    """Escape `path` for Spark's readers, which would otherwise take it for a glob pattern."""
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", path)


def is_relative(path: str) -> bool:
    """Tell whether `path` is neither a URI nor an absolute path."""
    return not (disks.scheme(path) or os.path.isabs(path))


def working_folder(spark: SparkSession) -> str:
    """Return where a relative path starts.

    That is this process's folder, or the user's where the default file system is HDFS or the like.
    """
    if not is_connect(spark):
        hadoop_folder = HadoopDisk(spark, "/").working_folder()
        if disks.scheme(hadoop_folder) not in ("", "file", "dbfs"):
            return hadoop_folder
    return f"file:{os.getcwd()}"


def absolute(spark: SparkSession, path: str) -> str:
    """Return `path` in a form that does not depend on a working folder.

    Databricks refuses a relative path, and a Connect server would start it somewhere else.
    """
    return join(working_folder(spark), os.path.normpath(path)) if is_relative(path) else path


def locate(spark: SparkSession, path: str) -> disks.Place:
    """Return the place by which this process reaches what Spark calls `path`.

    On Connect the server may be another machine, where the same path holds other files.
    """
    path = absolute(spark, path)
    if is_connect(spark) or disks.scheme(path) == "file":
        return disks.reach(path)
    disk = HadoopDisk(spark, path)
    uri = disk.qualified(path)
    if disks.scheme(uri) == "file":
        return disks.reach(uri)
    return disks.Place(disk, uri, uri)


def only_spark_reads(spark: SparkSession, path: str) -> bool:
    """Tell whether `path` can be read only through a DataFrame.

    That is so on Connect, and where Unity Catalog lends its credentials to Spark's readers alone.
    """
    if is_connect(spark):
        return True
    try:
        HadoopDisk(spark, path).exists(path)
    except OSError:
        return True
    return False


def exists(spark: SparkSession, path: str) -> bool:
    """Tell whether Spark finds a file or a folder at `path`."""
    if is_connect(spark):
        return _reader_finds(spark, path)
    try:
        return HadoopDisk(spark, path).exists(path)
    except OSError:
        # Spark's readers may have credentials that Hadoop lacks. If not, Hadoop's error stands.
        with suppress(Exception):
            return _reader_finds(spark, path)
        raise


def _reader_finds(spark: SparkSession, path: str) -> bool:
    """Tell whether `path` exists, by trying to list it as a DataFrame."""
    try:
        spark.read.format("binaryFile").load(literal(path)).select("path").limit(1).collect()
    except AnalysisException as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        return False
    return True


def delete(spark: SparkSession, path: str) -> None:
    """Delete the file or the whole folder at `path`, if there is one."""
    if not is_connect(spark):
        HadoopDisk(spark, path).delete(path)
        return
    try:
        from pyspark.ml.connect.readwrite import RemoteMLWriter

        RemoteMLWriter.handleOverwrite(path, True)
    except Exception:
        # Without MLlib's helper, Connect can only replace a path with an empty folder.
        spark.createDataFrame([], "value string").write.mode("overwrite").text(path)
