"""Shuffling rows to their target parts, in stages where one shuffle would send tiny fragments.

A *fragment* is the rows that one source sends to one target, as one pickle. With S sources and T
targets there are up to S T fragments, which grows with the square of the rows. A stage sends rows
only as far as a *range* of neighbouring targets, and the next one to narrower ranges, as a radix
sort does. A range with too many rows for one task is held as several *shards*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from math import ceil
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spark_dkrr.engine.protocol import Parts, R, T
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import groups

#: A named tuple of arrays with one entry for each row, such as a Block.
Columns = TypeVar("Columns", bound=tuple[Array, ...])
#: From the id and the item of a part to its rows, and the target of each row.
Assign = Callable[[int, Any], tuple[Columns, Array]]

#: Sending a fragment costs as much as sending this many rows, so stages aim at this size.
FRAGMENT_ROWS = 50
# Small targets cannot get such fragments. For them, the aim is this many fragments each.
_MIN_FRAGMENTS_PER_TARGET = 4
# One more stage sends every row again, so it must divide the fragments by more than this.
_MIN_STAGE_SAVING = 4
# A range that is sent as no more than this many fragments is cheap, whatever their size.
_FEW_FRAGMENTS = 1000
# The size of a shard, and of the shards that share a task. A task holds several copies of them.
_HELD_BYTES = 16 << 20


class Shuffle(NamedTuple):
    """The size of a shuffle, from which its stages are planned."""

    rows: int
    row_bytes: int
    #: The number of part ids that hold the rows.
    sources: int
    #: The number of parts that the rows go to.
    targets: int
    #: The number of items that hold the rows, where several share an id.
    items: int = 0


class _Stage(NamedTuple):
    """How the rows are held after a stage."""

    #: The number of targets in a range.
    width: int
    #: The number of parts that share the rows of a range.
    shards: int

    def part_count(self, targets: int) -> int:
        return ceil(targets / self.width) * self.shards


def stages(shuffle: Shuffle) -> list[_Stage]:
    """Plan the stages between the sources and the targets. A small shuffle has none."""
    target_rows = shuffle.rows / shuffle.targets
    fragment_rows = min(FRAGMENT_ROWS, target_rows / _MIN_FRAGMENTS_PER_TARGET)
    total_bytes = shuffle.rows * shuffle.row_bytes

    planned: list[_Stage] = []
    # At the start there is one range of all the targets, and the sources are its shards.
    current = _Stage(shuffle.targets, shuffle.sources)
    senders = max(shuffle.sources, shuffle.items)
    while True:
        # Into how many fragments of the wanted size a sender can cut its rows.
        fan_out = int(shuffle.rows / senders / fragment_rows)
        saves_little = current.width <= _MIN_STAGE_SAVING * fan_out
        if saves_little or current.width * current.shards <= _FEW_FRAGMENTS:
            return planned
        width = ceil(current.width / max(1, fan_out))
        range_count = ceil(shuffle.targets / width)
        shards_needed = ceil(total_bytes / (range_count * _HELD_BYTES))
        following = _Stage(width, min(current.shards, shards_needed))
        if following == current:
            return planned
        planned.append(following)
        current = following
        senders = current.part_count(shuffle.targets)


def stage_batch(shuffle: Shuffle, count: int) -> int:
    """Return how many of a stage's `count` parts share a task."""
    return max(1, _HELD_BYTES * count // (shuffle.rows * shuffle.row_bytes))


def _take(columns: Columns, rows: Array) -> Columns:
    return type(columns)(*(column[rows] for column in columns))


def joined(pieces: Sequence[Columns]) -> Columns:
    """Return the rows of all the pieces, in order."""
    return type(pieces[0])(*(np.concatenate(column) for column in zip(*pieces, strict=True)))


def _split_by_range(
    assign: Assign[Columns], source_shards: int, stage: _Stage, source: int, item: Any
) -> Iterator[tuple[int, tuple[Columns, Array]]]:
    """Yield a fragment for each range of `stage`: its rows, with their final targets."""
    columns, targets = assign(source, item)
    # A part's id is range * shards + shard. Neighbouring shards merge, which keeps the rows' order.
    source_shard = source % source_shards
    shard = source_shard * stage.shards // source_shards
    for range_index, rows in groups(targets // stage.width):
        yield range_index * stage.shards + shard, (_take(columns, rows), targets[rows])


def _merge_shard(part_id: int, fragments: list[tuple[Columns, Array]]) -> tuple[Columns, Array]:
    columns, targets = zip(*fragments, strict=True)
    return joined(columns), np.concatenate(targets)


def _already_assigned(source: int, shard: tuple[Columns, Array]) -> tuple[Columns, Array]:
    """The `Assign` of a shard, whose rows carry their targets with them."""
    return shard


def _split_by_final_target(
    assign: Assign[Columns], source: int, item: Any
) -> Iterator[tuple[int, Columns]]:
    columns, targets = assign(source, item)
    return ((target, _take(columns, rows)) for target, rows in groups(targets))


def shuffle_rows(
    stack: ExitStack,
    parts: Parts[T],
    assign: Callable[[int, T], tuple[Columns, Array]],
    merge: Callable[[int, list[Columns]], R],
    shuffle: Shuffle,
    batch: int = 1,
) -> Parts[R]:
    """Send every row to its target, and return a new part for each target.

    `assign(id, item)` gives an item's rows and the target of each. `merge(target, fragments)` makes
    the new item. Up to `batch` of those share a task. Closing `stack` releases the result and the
    stages before it.
    """
    current: Parts[Any] = parts
    assign_current: Assign[Columns] = assign
    shards = shuffle.sources
    for stage in stages(shuffle):
        count = stage.part_count(shuffle.targets)
        split = partial(_split_by_range, assign_current, shards, stage)
        current = current.regroup(split, _merge_shard, count, stage_batch(shuffle, count))
        stack.callback(current.release)
        assign_current = _already_assigned
        shards = stage.shards
    final_split = partial(_split_by_final_target, assign_current)
    result = current.regroup(final_split, merge, shuffle.targets, batch)
    stack.callback(result.release)
    return result
