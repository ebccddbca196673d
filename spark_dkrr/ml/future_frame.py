"""A model's future rows as a DataFrame. The driver sends the series and the times, not all rows."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_dkrr.columns import storage_types
from spark_dkrr.ml.sources import quoted
from spark_dkrr.model.future_rows import FutureRows

#: Spark plans by the size of the series alone, so they are spread for this many rows in a task.
_ROWS_PER_TASK = 100_000


def _small_frame(spark: SparkSession, arrays: Mapping[str, pa.Array]) -> DataFrame:
    """Send values as text and instants as counts, so that no zone but their own applies."""
    fields = []
    values = []
    columns = []
    for position, (name, array) in enumerate(arrays.items()):
        column = F.col(f"c{position}")
        type_name = storage_types.name_of(array.type)
        if pa.types.is_list(array.type):
            sent_as = type_name
        elif type_name == "timestamp":
            sent_as = "bigint"
            array = array.cast(pa.int64())
            column = F.timestamp_micros(column)
        else:
            sent_as = "string"
            array = array.cast(pa.string())
            column = column.cast(type_name)
        fields.append(f"c{position} {sent_as}")
        values.append(array.to_pylist())
        columns.append(column.alias(name))
    rows = list(zip(*values, strict=True))
    return spark.createDataFrame(rows, ", ".join(fields)).select(*columns)


def future_frame(spark: SparkSession, rows: FutureRows) -> DataFrame:
    """Return each series at each time."""
    times = _small_frame(spark, {rows.time_column: rows.times})
    if not rows.constants:
        return times
    series = _small_frame(spark, rows.constants)
    tasks = min(rows.series_count, ceil(rows.series_count * len(rows.times) / _ROWS_PER_TASK))
    if tasks > 1:
        series = series.repartition(tasks)
    return series.crossJoin(F.broadcast(times)).select(*map(quoted, rows.columns))
