"""What the tasks of both Spark engines run. Items, pieces and results travel as pickled bytes."""

from __future__ import annotations

import gc
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache, reduce
from itertools import chain
from typing import Any

from pyspark import TaskContext

from spark_dkrr.engine.machine import task_threads

#: A part as Spark holds it: its id, and its pickled item.
Item = tuple[int, bytes]
ITEM_SCHEMA = "id long, blob binary"

# A piece's order is one long: its source's id in the high bits, and a count in this many low bits.
_COUNT_BITS = 32


def pack(value: Any) -> bytes:
    """Pickle `value` by the newest protocol, which copies arrays least."""
    return pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)


@cache
def _freeze_libraries() -> None:
    """Hide the objects that exist from the garbage collector, once in each worker.

    Spark collects garbage after every task, which would walk every imported module again.
    """
    gc.collect()
    gc.freeze()


def running_task() -> AbstractContextManager[None]:
    """Return the context that a task's work runs in, which holds BLAS to the task's CPUs."""
    context = TaskContext.get()
    if context is None:
        return task_threads(1)
    _freeze_libraries()
    return task_threads(max(1, int(context.cpus())))


def ingest_batches(
    convert: Callable[[int, Iterator[Any]], Iterable[Any]], batches: Iterator[Any]
) -> Iterator[Any]:
    """Yield the items that `convert` makes of one input partition, each as an Arrow batch."""
    import pyarrow as pa

    context = TaskContext.get()
    partition = context.partitionId() if context else 0
    for item in convert(partition, batches):
        columns = [pa.array([partition], pa.int64()), pa.array([pack(item)], pa.binary())]
        yield pa.RecordBatch.from_arrays(columns, ["id", "blob"])


def split_items(
    split: Callable[[int, Any], Iterable[tuple[int, Any]]], items: Iterable[Item]
) -> Iterator[tuple[int, int, bytes]]:
    """Yield `(target, order, pickled piece)` for a shuffle. `order` sorts pieces by source."""
    pieces_sent = 0
    with running_task():
        for source, blob in items:
            for target, piece in split(source, pickle.loads(blob)):
                order = (source << _COUNT_BITS) + pieces_sent
                yield target, order, pack(piece)
                pieces_sent += 1


def merge_pieces(
    merge: Callable[[int, list[Any]], Any], target: int, pieces: Iterable[tuple[int, bytes]]
) -> bytes:
    """Return a target's pickled item, from its pairs `(order, pickled piece)`."""
    ordered = sorted(pieces, key=lambda piece: piece[0])
    return pack(merge(target, [pickle.loads(blob) for _, blob in ordered]))


def derive_items(function: Callable[[int, Any], Any], items: Iterable[Item]) -> Iterator[Item]:
    """Yield `function` of each item, under the same id."""
    with running_task():
        for part_id, blob in items:
            yield part_id, pack(function(part_id, pickle.loads(blob)))


def fold_items(function: Callable[[Iterator[Any]], Any], items: Iterable[Item]) -> Iterator[Item]:
    """Yield `function` of all a task's items, under the id of the first, if it has any."""
    remaining = iter(items)
    first = next(remaining, None)
    if first is None:
        return
    first_id = first[0]
    unpickled = (pickle.loads(blob) for _, blob in chain([first], remaining))
    with running_task():
        yield first_id, pack(function(unpickled))


def add_up(add: Callable[[Any, Any], Any], sums: Iterable[Item]) -> Any:
    """Return the total of the pickled sums, or None if there are none.

    They are added in the order of their ids, so that the rounding is the same in every run.
    """
    ordered = sorted(sums, key=lambda item: item[0])
    if not ordered:
        return None
    return reduce(add, (pickle.loads(blob) for _, blob in ordered))


def add_items(add: Callable[[Any, Any], Any], sums: Iterable[Item]) -> Iterator[Item]:
    """Yield the total of a task's sums, under the lowest of their ids, if it has any."""
    sums = list(sums)
    if sums:
        lowest_id = min(part_id for part_id, _ in sums)
        yield lowest_id, pack(add_up(add, sums))
