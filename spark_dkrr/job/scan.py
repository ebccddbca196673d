"""Summarizes some columns of a DataFrame in one pass, with a Python function on each task."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from math import isqrt
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import Column, DataFrame

from spark_dkrr.engine.cluster import parallelism, reading_tasks, source_bytes
from spark_dkrr.engine.session import ship_package
from spark_dkrr.engine.worker import add_up, ingest_batches

Result = TypeVar("Result")

# What a task returns: the number of its partition, and its pickled result.
_RESULT_SCHEMA = "id long, blob binary"
# The driver can add up this many results itself. More are first added up on the executors.
_MAX_RESULTS_AT_DRIVER = 64


def max_scan_tasks(frame: DataFrame) -> int:
    """Return how many tasks a pass over `frame` may use, if each task sends back a result."""
    tasks_for_size = reading_tasks(source_bytes(frame), parallelism(frame.sparkSession))
    return max(_MAX_RESULTS_AT_DRIVER, tasks_for_size)


def scan(
    frame: DataFrame,
    cells: Sequence[Column],
    summarize: Callable[[Iterator[list[pa.Array]]], Result],
    add: Callable[[Result, Result], Result],
) -> Result:
    """Return the summary of the columns `cells` over all rows of `frame`.

    Each task calls `summarize` on its batches of rows. A batch is a list with an Arrow array for
    each of `cells`. `summarize` must also work on no batches, and `add` combines two results.
    """
    if not cells:
        return summarize(iter(()))

    def summarize_partition(_: int, batches: Iterable[pa.RecordBatch]) -> list[Result]:
        return [summarize(batch.columns for batch in batches)]

    def add_partition(_: int, batches: Iterable[pa.RecordBatch]) -> list[Result]:
        results = [(row["id"], row["blob"]) for batch in batches for row in batch.to_pylist()]
        return [add_up(add, results)] if results else []

    ship_package(frame.sparkSession)
    selected = frame.select(*(column.alias(f"c{index}") for index, column in enumerate(cells)))
    num_tasks = max_scan_tasks(selected)
    summarize_task = partial(ingest_batches, summarize_partition)
    task_results = selected.coalesce(num_tasks).mapInArrow(summarize_task, _RESULT_SCHEMA)
    if num_tasks > _MAX_RESULTS_AT_DRIVER:
        # With the square root, each of these tasks adds as many results as the driver then does.
        regrouped = task_results.repartition(isqrt(num_tasks), "id")
        task_results = regrouped.mapInArrow(partial(ingest_batches, add_partition), _RESULT_SCHEMA)

    pickled_results = [(row["id"], bytes(row["blob"])) for row in task_results.collect()]
    total: Result | None = add_up(add, pickled_results)
    empty_result = summarize(iter(()))
    return empty_result if total is None else add(empty_result, total)
