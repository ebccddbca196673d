"""Finds out whether Spark's readers take a text encoding, and by what name."""

from __future__ import annotations

import codecs
import re

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from spark_dkrr.errors import DataError
from spark_dkrr.job.reading.files import File

# Both tables go from Python's name to Java's. Every Spark reads these, and the UTF family.
_STANDARD_CHARSETS = {"utf-8-sig": "utf-8", "ascii": "us-ascii", "iso8859-1": "iso-8859-1"}
# Any code page that is not listed here has the same name in both languages.
_RENAMED_CODE_PAGES = {"cp932": "ms932", "cp949": "ms949", "mac-roman": "MacRoman"}


def spark_charset(spark: SparkSession, encoding: str) -> str | None:
    """Return Spark's name for a Python encoding, or None if this Spark cannot read it.

    For a code page, this turns on the setting of the session that allows one.
    """
    name = codecs.lookup(encoding).name
    if name in _STANDARD_CHARSETS:
        return _STANDARD_CHARSETS[name]
    if name.startswith("utf"):
        # Python's utf-16-le is Java's utf-16le.
        return re.sub(r"-(le|be)$", r"\1", name)
    try:
        # Spark 4 refuses a code page unless this is set, and serverless compute refuses to set it.
        spark.conf.set("spark.sql.legacy.javaCharsets", "true")
    except PySparkException:
        return None
    return _RENAMED_CODE_PAGES.get(name, name)


def is_utf16_or_utf32(encoding: str) -> bool:
    """Return whether a line break takes several bytes, so that Spark cannot split at one."""
    return codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))


def check_python_can_parse(
    file: File, encoding: str, size: int, max_size: int, spark_options: set[str]
) -> None:
    """Raise a DataError if text in an encoding that Spark refuses cannot be parsed in Python.

    That is so above `max_size` bytes, or with `spark_options`, which only Spark's reader knows.
    """
    if spark_options:
        obstacle = f"with --option {min(spark_options)}"
    elif size > max_size:
        obstacle = f"above {max_size // 2**20} MB"
    else:
        return
    raise DataError(
        f"{file.name} is in {encoding}, which cannot be read here {obstacle}. Save it as UTF-8."
    )
