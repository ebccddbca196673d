"""Refuses, before any work is done, a URI whose scheme Spark has no connector for."""

from __future__ import annotations

import re
from argparse import Namespace

from pyspark.sql import SparkSession

from spark_dkrr.engine import storage
from spark_dkrr.engine.disks import scheme
from spark_dkrr.errors import ParameterError
from spark_dkrr.job import flags

# What Hadoop says of a scheme that it does not know, or whose class is not in Spark's jars.
_NO_CONNECTOR = re.compile(r"No FileSystem for scheme|Class \S+ not found|ClassNotFoundException")
_REMEDY_BY_SCHEME = {
    "s3a": "Add hadoop-aws to Spark's jars.",
    "s3": "Write s3a: instead.",
    "abfs": "Add hadoop-azure to Spark's jars.",
    "abfss": "Add hadoop-azure to Spark's jars.",
    "dbfs": "Only Databricks has one; elsewhere, give another path.",
}
_GENERAL_REMEDY = "Check its spelling, or add one to Spark's jars."


def check_connectors(spark: SparkSession, options: Namespace) -> None:
    """Raise a ParameterError that names the flag, if Spark cannot open one of the paths."""
    for name in flags.PATH_OPTIONS:
        path = getattr(options, name, None)
        if not path or not scheme(path):
            continue
        # In file://data/rows.csv, with two slashes, "data" is a host and not a folder.
        if path.startswith("file://") and not path.startswith("file:///"):
            raise ParameterError(f"--{name} {path} names a host. Start a local path with file:///.")
        if not flags.goes_to_named_format(options, name):
            _require_connector(spark, f"--{name}", path)


def _require_connector(spark: SparkSession, flag: str, uri: str) -> None:
    """Make Spark open the file system of `uri`, and explain the failure if it has no connector."""
    try:
        # Asking for a name that is not there costs no listing, whatever the folder holds.
        storage.exists(spark, storage.join(uri, "spark-dkrr-probe"))
    except Exception as error:
        # Any other cause is reported by the step that uses the path.
        if _NO_CONNECTOR.search(str(error)):
            remedy = _REMEDY_BY_SCHEME.get(scheme(uri), _GENERAL_REMEDY)
            raise ParameterError(
                f"{flag} {uri} needs a connector for {scheme(uri)}:, and Spark has none. {remedy}"
            ) from error
