"""Tells the name of a table in Spark's catalog from a relative path, which looks the same."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from spark_dkrr.engine.session import is_connect
from spark_dkrr.errors import ParameterError, suggest
from spark_dkrr.job.failures import root_cause

# A word, or any text in backticks.
_IDENTIFIER = r"(\w+|`[^`]+`)"
# A name of the form table, schema.table or catalog.schema.table.
_TABLE_NAME = re.compile(rf"{_IDENTIFIER}(\.{_IDENTIFIER}){{0,2}}")


def is_catalog_table(spark: SparkSession, name: str) -> bool:
    """Return whether `name` means a table. A file of that name in the working folder comes first.

    Spark is not asked for `name` as a path, since some platforms refuse a relative one.
    """
    if os.path.exists(name):
        return False
    try:
        return _table_exists(spark, name)
    except PySparkException:
        return False


def require_table(spark: SparkSession, name: str) -> None:
    """Raise a ParameterError with the likeliest remedy, unless the catalog has the table `name`.

    This is the last resort for a name that Spark did not find as a path.
    """
    hint = "Check the path."
    try:
        if _table_exists(spark, name):
            return
    except PySparkException as error:
        hint += f" The catalog says: {root_cause(error)}"
    if is_connect(spark) and os.path.exists(name):
        raise ParameterError(
            f"{name} is on this machine, but the Connect server does not find it. Give a "
            "path that the server sees, such as one in a volume."
        )
    folder, file_name = os.path.split(name)
    with suppress(OSError):
        suggestion = suggest(file_name, os.listdir(folder or "."))
        if suggestion.startswith("Did you mean"):
            hint = suggestion
    raise ParameterError(f"There is no file, folder or table {name!r}. {hint}")


def _table_exists(spark: SparkSession, name: str) -> bool:
    return _TABLE_NAME.fullmatch(name) is not None and spark.catalog.tableExists(name)
