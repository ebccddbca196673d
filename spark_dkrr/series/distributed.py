"""Bringing each series' rows together: a sample of series on the driver, and all on executors."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from math import ceil
from typing import TypeVar

import numpy as np

from spark_dkrr.dgcv.placement import by_key, row_bytes
from spark_dkrr.dgcv.shuffling import Shuffle, shuffle_rows
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.protocol import Task, waves
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.policy import series as policy
from spark_dkrr.series.layout import Layout
from spark_dkrr.series.panel import Panel

R = TypeVar("R")

#: A task takes series with about this many steps in all, and about this many numbers in their rows.
#: Its memory therefore does not grow with the number of series.
_TASK_STEPS = 100_000
_TASK_NUMBERS = 4_000_000
_HASH_RANGE = 2.0**63


def _placed_since(layout: Layout, start: int, block: Block) -> Block:
    steps = layout.steps_of(block.x)
    return block.take(layout.is_placed(block.x) & (steps >= start) & (steps < layout.end))


def sample_of_series(subsets: Subsets, layout: Layout, wanted_steps: int) -> Panel | None:
    """Whole random series, in their last `wanted_steps` or more. None if no row has a series."""
    cells = min(policy.MAX_SAMPLE_STEPS, policy.MAX_SAMPLE_NUMBERS // subsets.width)
    steps = min(layout.end - layout.start, max(wanted_steps, cells // layout.series_count))
    start = layout.end - steps
    wanted_series = int(np.clip(cells // steps, policy.MIN_SAMPLE_SERIES, policy.MAX_SAMPLE_SERIES))
    share = wanted_series / layout.series_count

    def sampled(blocks: Iterator[Block]) -> list[Block]:
        placed = (_placed_since(layout, start, block) for block in blocks)
        return [rows.take(layout.hashes(rows.x) / _HASH_RANGE <= share) for rows in placed]

    rows = by_key(0, subsets.parts.fold(sampled, operator.add) or [])
    return Panel.of(rows, layout, start) if rows.size else None


def map_series(
    subsets: Subsets, layout: Layout, steps: int, function: Callable[[Panel], R], result_bytes: int
) -> list[R]:
    """`function` of panels that together hold every series' last `steps`, each on an executor.

    `result_bytes` is the size of its result for one series.
    """
    start = max(layout.start, layout.end - steps)
    cells = layout.series_count * (layout.end - start)
    # Where several rows share a step, the table has more rows in these steps than it has cells.
    rows = max(cells, subsets.rows * (layout.end - start) // (layout.end - layout.start))
    tasks = max(ceil(cells / _TASK_STEPS), ceil(rows * subsets.width / _TASK_NUMBERS))

    def assign(_: int, block: Block) -> tuple[Block, Array]:
        placed = _placed_since(layout, start, block)
        return placed, layout.hashes(placed.x) % tasks

    shuffle = Shuffle(rows, row_bytes(subsets.width), subsets.count, tasks)
    task_bytes = result_bytes * ceil(layout.series_count / tasks)
    results = []
    with ExitStack() as stack:
        parts = shuffle_rows(stack, subsets.parts, assign, by_key, shuffle)
        for ids in waves(subsets.engine, range(tasks), task_bytes):
            results += parts.map(partial(_on_panel, function, layout, start), ids)
    return results


def _on_panel(
    function: Callable[[Panel], R], layout: Layout, start: int, _: Task, rows: Block
) -> R:
    return function(Panel.of(rows, layout, start))
