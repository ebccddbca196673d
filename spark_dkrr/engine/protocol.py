"""The interface through which a fit uses an engine.

- A *part* is an *item*, any Python object, that the executors hold under an integer id.
- A *wave* is as much data as the driver collects or shares at once. Work whose results are larger
  goes in several waves, so that the driver's memory does not grow with the table.

tests/engine/test_engines.py is the contract that every engine meets.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from spark_dkrr.engine.folding import SUM_BYTES

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Piece = TypeVar("Piece")
R = TypeVar("R")


class Task(NamedTuple):
    """One call of a mapped function."""

    #: The id of the part that it works on.
    id: int
    #: Which share of the work on that part it does, counted from 0.
    slice: int = 0
    #: The number of calls that share the work on that part.
    slices: int = 1


class Shared(Protocol[T_co]):
    """A value that tasks can read, such as a broadcast."""

    @property
    def value(self) -> T_co: ...


@dataclass(frozen=True)
class Inline(Generic[T]):
    """A shared value that travels with the function that uses it."""

    value: T


class Parts(Protocol[T_co]):
    """Items that an engine holds under ids until `release`. Chunks of the input may share an id."""

    def map(
        self, function: Callable[[Task, T_co], R], ids: Sequence[int] | None = None, slices: int = 1
    ) -> list[R]:
        """Call `function` on each chosen item `slices` times, and collect the results.

        They come by id and then by slice. Without `ids`, all items are chosen.
        """

    def regroup(
        self,
        split: Callable[[int, T_co], Iterable[tuple[int, Piece]]],
        merge: Callable[[int, list[Piece]], R],
        count: int,
        batch: int = 1,
    ) -> Parts[R]:
        """Shuffle the items into new parts, with ids below `count`.

        `split(id, item)` yields pairs of a new id and a piece. `merge(new id, pieces)` makes the
        new item, and gets the pieces in the order of their sources. An id that gets no piece has no
        item. Up to `batch` new items share a task.

        The shuffle is lazy, so keep these parts until the new ones have been mapped once.
        """

    def derive(self, function: Callable[[int, T_co], R]) -> Parts[R]:
        """Return new parts that hold `function(id, item)` under the same ids.

        They are lazy, so keep these parts until the new ones have been mapped once.
        """

    def first(self, count: int) -> Parts[T_co]:
        """Return a view of the items with ids below `count`. It needs no `release`."""

    def fold(
        self,
        function: Callable[[Iterator[T_co]], R],
        add: Callable[[R, R], R],
        size: int = SUM_BYTES,
    ) -> R | None:
        """Return the sum, by `add`, of `function` over batches of items, or None without items.

        A sum has about `size` bytes. Executors add them up until the rest fit in a wave.
        """

    def release(self) -> None:
        """Free the memory and the files that hold the items."""


class Engine(Protocol):
    """The executors of one fit: how large they are, and how to send them work."""

    #: The number of tasks that run at once, when the cluster has grown as far as it may.
    parallelism: int
    #: The size of a wave: the most that one collect or one shared value should hold.
    wave_bytes: int
    #: The memory that the engine allows a task, if it sets a limit.
    task_bytes: int | None
    #: The number of tasks that share an executor's memory, if its settings say.
    slots: int | None

    def share(self, value: T) -> AbstractContextManager[Shared[T]]:
        """Make `value` available to the tasks that run inside the context."""

    def run(self, call: Callable[[int], R], count: int) -> list[R]:
        """Return `call(0)`, `call(1)` and so on, each from its own task, begun in that order."""

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Name the jobs that run inside the context, for Spark's user interface."""


def in_tasks(engine: Engine, jobs: Sequence[Callable[[], R]]) -> list[R]:
    """Run each job in its own task. Data that they have in common goes to an executor once."""
    if not jobs:
        return []
    with engine.share(jobs) as shared:
        return engine.run(lambda index: shared.value[index](), len(jobs))


def partition_of(part_id: int, batch: int, cores: int) -> int:
    """Return the partition of a part, where up to `batch` parts share one.

    Consecutive ids go to different partitions, so that any run of them uses all cores. With
    2 cores and a batch of 3, the ids 0 to 7 go to the partitions 0, 1, 0, 1, 0, 1, 2, 3.
    """
    group = part_id // (batch * cores)
    return group * cores + part_id % cores


def partitions_needed(count: int, batch: int, cores: int) -> int:
    """Return the number of partitions that the ids below `count` take."""
    last_ids = range(max(0, count - cores), count)
    return 1 + max(partition_of(part_id, batch, cores) for part_id in last_ids)


def wave_size(engine: Engine, item_bytes: int) -> int:
    """Return how many items fit in a wave. Above one for each core, it is a multiple of them."""
    count = max(1, engine.wave_bytes // item_bytes)
    if count > engine.parallelism:
        count -= count % engine.parallelism
    return count


def waves(engine: Engine, ids: Sequence[int], item_bytes: int) -> list[Sequence[int]]:
    """Cut `ids` into runs whose results, of `item_bytes` each, fit in a wave."""
    step = wave_size(engine, item_bytes)
    return [ids[start : start + step] for start in range(0, len(ids), step)]
