"""Giving every row a *position* from 0 to N - 1, so that each subset is a run of positions.

For random subsets, the rows are sorted by their content, and a row's position is a seeded
permutation of its rank. So the subsets do not depend on how the input was ordered or partitioned.
Unlike a hash of the content, a rank does not change with the units of a column, tells duplicates
apart, and fills the subsets exactly.

The sort is a sample sort: *splitters* from a sample cut the rows into *buckets*, and a task sorts
each bucket.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from math import ceil

import numpy as np

from spark_dkrr.dgcv.shuffling import Shuffle, shuffle_rows
from spark_dkrr.dgcv.survey import TIE_BREAK_COLUMNS, Chunk, Input, Survey
from spark_dkrr.engine.protocol import Parts, Task
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import (
    EXTRA_COLUMNS,
    NUMBER_BYTES,
    Block,
    concatenate,
    groups,
    row_keys,
)
from spark_dkrr.linalg.shuffle import permute

#: The size of a bucket. A task holds about eight copies of it while it joins, sorts and pickles.
BUCKET_BYTES = 16 << 20
# With this many sampled rows for each bucket, the buckets' sizes vary by about 1 / √256, or 6%.
_SAMPLES_PER_BUCKET = 256
# Starting a task costs as much as fitting a thousand rows, so subsets always share one up to here.
_MIN_TASK_ROWS = 1500
# They share one up to here, where that cost no longer shows, if every core stays busy.
_MAX_TASK_ROWS = 12_000
# A core counts as busy with this many tasks, which even out their differences in length.
_TASKS_PER_CORE = 3


def starts(sizes: Sequence[int]) -> Array:
    """Return the first position of each subset, and then the number of all rows."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def row_bytes(width: int) -> int:
    """Return the bytes that a Block takes for a row of `width` features."""
    return NUMBER_BYTES * (width + EXTRA_COLUMNS)


def rows_in_a_task(width: int) -> int:
    """Return the most rows that the parts which share a task should have together."""
    return min(_MAX_TASK_ROWS, BUCKET_BYTES // row_bytes(width))


def bucket_count(rows: int, width: int) -> int:
    """Return the number of buckets that a table is sorted in."""
    return 1 + rows * row_bytes(width) // BUCKET_BYTES


def batch_for(sizes: Sequence[int], width: int, cores: int) -> int:
    """Return how many subsets of these sizes share a task."""
    worth_a_task = _MIN_TASK_ROWS // max(sizes)
    keeping_cores_busy = len(sizes) // (_TASKS_PER_CORE * cores)
    fitting_in_a_task = rows_in_a_task(width) // max(sizes)
    wanted = max(worth_a_task, keeping_cores_busy)
    return max(1, min(wanted, fitting_in_a_task))


def split_by_target(block: Block, targets: Array) -> Iterator[tuple[int, Block]]:
    """Yield each distinct target with its rows, as the `split` of `Parts.regroup` does."""
    return ((target, block.take(rows)) for target, rows in groups(targets))


def by_key(target: int, pieces: list[Block]) -> Block:
    """Join the pieces and sort their rows by position. This is a `merge` for `Parts.regroup`."""
    block = concatenate(pieces)
    return block.take(np.argsort(block.key))


def _merge_by_content(target: int, pieces: list[Block]) -> Block:
    block = concatenate(pieces)
    return block.take(np.argsort(row_keys(block.content()), kind="stable"))


def _sample_sort_keys(spacing: int, task: Task, chunk: Chunk) -> tuple[Array, Array]:
    """Return the sort keys of evenly spaced rows, and the number of rows that each stands for."""
    size = chunk.block.size
    count = ceil(size / spacing)
    # The central row of each of `count` equal parts: (i + 1/2) size / count.
    rows = (2 * np.arange(count) + 1) * size // max(1, 2 * count)
    return row_keys(chunk.sortable()[rows]), np.full(count, size / max(1, count))


def _splitters(chunks: Parts[Chunk], survey: Survey, buckets: int, max_bytes: int) -> Array:
    """Return the sort keys that cut the rows into even buckets, from a sample of `max_bytes`."""
    if buckets == 1:
        return row_keys(np.zeros((0, 1)))
    # A sampled row has the numbers of a Block, with its weight for the key, and the tie-break.
    sampled_row_bytes = row_bytes(survey.width) + NUMBER_BYTES * TIE_BREAK_COLUMNS
    sample_size = min(_SAMPLES_PER_BUCKET * buckets, max_bytes // sampled_row_bytes)
    spacing = ceil(survey.rows / max(1, sample_size))
    samples = chunks.map(partial(_sample_sort_keys, spacing))
    keys = np.concatenate([keys for keys, _ in samples if len(keys)])
    weights = np.concatenate([weights for _, weights in samples])

    order = np.argsort(keys)
    estimated_ranks = np.cumsum(weights[order])
    wanted_ranks = survey.rows * np.arange(1, buckets) / buckets
    splitters: Array = keys[order][np.searchsorted(estimated_ranks, wanted_ranks)]
    return splitters


def _assign_buckets(splitters: Array, source: int, chunk: Chunk) -> tuple[Block, Array]:
    if not chunk.block.size:
        return chunk.block, np.zeros(0, dtype=np.int64)
    return chunk.block, np.searchsorted(splitters, row_keys(chunk.sortable()))


def _input_shuffle(survey: Survey, targets: int) -> Shuffle:
    """Return the size of a shuffle from the input's chunks to so many targets."""
    return Shuffle(
        survey.rows, row_bytes(survey.width), survey.id_count, targets, survey.chunk_count
    )


class SortedRows:
    """All rows in `count` sorted buckets, from which random subsets of any sizes can be formed."""

    def __init__(self, buckets: Parts[Block], count: int, width: int, seed: int) -> None:
        self._buckets = buckets
        self._count = count
        self._width = width
        self._seed = seed
        #: The rank of the first row of each bucket that has rows.
        self._first_ranks = {0: 0}
        if count > 1:
            sizes = dict(buckets.map(lambda task, block: (task.id, block.size)))
            first_ranks = starts(list(sizes.values()))[:-1].tolist()
            self._first_ranks = dict(zip(sizes, first_ranks, strict=True))

    def random_subsets(self, stack: ExitStack, sizes: Sequence[int], cores: int) -> Parts[Block]:
        """Return subsets of these sizes, which last until `stack` closes.

        A row has the same position whatever the sizes are.
        """
        # Tasks get `assign` pickled, so it must not refer to `self`, which holds the buckets.
        first_ranks = self._first_ranks
        seed = self._seed
        bounds = starts(sizes)
        rows = sum(sizes)

        def assign(bucket: int, block: Block) -> tuple[Block, Array]:
            ranks = first_ranks[bucket] + np.arange(block.size)
            positions = permute(ranks, rows, seed)
            subset_ids = np.searchsorted(bounds, positions, "right") - 1
            return block._replace(key=positions), subset_ids

        shuffle = Shuffle(rows, row_bytes(self._width), self._count, len(sizes))
        batch = batch_for(sizes, self._width, cores)
        return shuffle_rows(stack, self._buckets, assign, by_key, shuffle, batch)


def sort_rows(stack: ExitStack, source: Input, seed: int) -> SortedRows:
    """Sort the input's rows by their content. The result lasts until `stack` closes."""
    survey = source.survey
    count = bucket_count(survey.rows, survey.width)
    splitters = _splitters(source.chunks, survey, count, source.engine.wave_bytes)
    assign = partial(_assign_buckets, splitters)
    buckets = shuffle_rows(
        stack, source.chunks, assign, _merge_by_content, _input_shuffle(survey, count)
    )
    return SortedRows(buckets, count, survey.width, seed)


def given_subsets(stack: ExitStack, source: Input) -> Parts[Block]:
    """Return the subsets that the rows' keys name, by ascending key, until `stack` closes."""
    survey = source.survey
    keys = np.array(sorted(survey.rows_by_key))
    sizes = survey.given_sizes()
    bounds = starts(sizes)

    def assign(chunk_id: int, chunk: Chunk) -> tuple[Block, Array]:
        return chunk.block, np.searchsorted(keys, chunk.block.key)

    def merge(subset: int, pieces: list[Block]) -> Block:
        # Sorting alone would make the first rows of a subset a biased sample of it.
        block = _merge_by_content(subset, pieces)
        block = block.take(permute(np.arange(block.size), block.size, seed=0))
        return block._replace(key=bounds[subset] + np.arange(block.size))

    batch = batch_for(sizes, survey.width, source.engine.parallelism)
    return shuffle_rows(
        stack, source.chunks, assign, merge, _input_shuffle(survey, len(sizes)), batch
    )
