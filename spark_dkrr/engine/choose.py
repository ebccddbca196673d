"""Choosing the engine for a Spark session."""

from __future__ import annotations

from pyspark.sql import SparkSession

from spark_dkrr.engine.connect import ConnectEngine
from spark_dkrr.engine.rdd import RddEngine
from spark_dkrr.engine.session import is_connect, ship_package


def engine_for(spark: SparkSession) -> ConnectEngine | RddEngine:
    """Send this package to the session's executors, and return the engine that suits it."""
    ship_package(spark)
    return ConnectEngine(spark) if is_connect(spark) else RddEngine(spark)
