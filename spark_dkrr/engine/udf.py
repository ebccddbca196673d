"""User-defined functions of Arrow arrays, on any version of Spark."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from spark_dkrr.engine.worker import running_task


def arrow_function(compute: Callable[..., pa.Array], returns: str) -> Callable[..., Column]:
    """Return a UDF that applies `compute` to Arrow arrays, and has the SQL type `returns`.

    Spark before 4.1 has no Arrow UDF, so there the arrays pass through pandas.
    """

    def on_arrow(*columns: Any) -> Any:
        with running_task():
            return compute(*columns)

    def on_pandas(*columns: Any) -> Any:
        arrays = [pa.array(column, from_pandas=True) for column in columns]
        return on_arrow(*arrays).to_pandas()

    # Spark reads the kind of a function from its annotations, and one with none is a scalar UDF.
    on_arrow.__annotations__ = {}
    on_pandas.__annotations__ = {}
    functions: Any = F
    if hasattr(functions, "arrow_udf"):
        return functions.arrow_udf(on_arrow, returns)
    return functions.pandas_udf(on_pandas, returns)
