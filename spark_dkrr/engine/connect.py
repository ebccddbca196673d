"""The engine of Spark Connect, which has no RDD and no broadcast. `protocol` documents its methods.

Parts are the rows `(id, blob)` of a cached DataFrame, where the blob is the pickled item. Every
operation on them is a `mapInArrow`, and a shared value travels inside the function.
"""

from __future__ import annotations

import os
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from math import ceil
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_dkrr.engine import storage
from spark_dkrr.engine.cluster import MAX_CORES, executor_limits, parallelism, settings_of
from spark_dkrr.engine.folding import SUM_BYTES, fold_tasks, tree_levels
from spark_dkrr.engine.protocol import Parts, Piece, R, Shared, T, Task, partitions_needed
from spark_dkrr.engine.publish import publish
from spark_dkrr.engine.worker import (
    ITEM_SCHEMA,
    Item,
    add_items,
    add_up,
    derive_items,
    fold_items,
    ingest_batches,
    merge_pieces,
    pack,
    running_task,
    split_items,
)
from spark_dkrr.errors import ParameterError

#: MLlib's own name for a folder of scratch data where nothing can be cached.
SCRATCH_VARIABLE = "SPARKML_TEMP_DFS_PATH"

#: What a task yields: an id, a number that orders the records of that id, and a pickle.
Record = tuple[int, int, bytes]
_RECORD_SCHEMA = "id long, position long, blob binary"

# A task sends an Arrow batch once it has this much, so that it never holds all its output.
_ARROW_BATCH_BYTES = 4 << 20
# A query lists a key for each of its partitions, so their number is bounded.
_MAX_PARTITIONS = MAX_CORES
# Every pass starts Python for each partition, so parts take at most this many for each core,
_PARTITIONS_PER_CORE = 8
# and one more for every so many parts, so that partitions stay small on a large table.
_PARTS_PER_FURTHER_PARTITION = 64
# With this many candidate keys for each partition, one gets no key with a chance of exp(-30).
_KEY_CANDIDATES_PER_PARTITION = 30
# An artifact lasts as long as the session, so a shared value becomes one only above so many waves.
# That still fits in a Connect message of 128 MiB.
_MAX_INLINE_WAVES = 3

_fallback_scratch: ContextVar[str | None] = ContextVar("fallback_scratch", default=None)


@contextmanager
def fallback_scratch(folder: str | None) -> Iterator[None]:
    """Offer `folder` to the fits inside, in case caching is refused and they have no other."""
    token = _fallback_scratch.set(folder)
    try:
        yield
    finally:
        _fallback_scratch.reset(token)


def partition_count(count: int, batch: int, cores: int) -> int:
    """Return the number of partitions that hold `count` parts, of which `batch` may share one."""
    affordable = _PARTITIONS_PER_CORE * cores + count // _PARTS_PER_FURTHER_PARTITION
    return min(partitions_needed(count, batch, cores), affordable, _MAX_PARTITIONS)


def map_tasks(calls: int, batch: int, cores: int) -> int:
    """Return the number of tasks for so many calls: whole rounds of the cores, at `batch` each."""
    rounds = ceil(calls / (cores * batch))
    return min(calls, cores * rounds, _MAX_PARTITIONS)


def _to_tuples(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    for batch in batches:
        for index in range(batch.num_rows):
            yield tuple(column[index].as_py() for column in batch.columns)


def _record_batch(records: list[Record]) -> pa.RecordBatch:
    ids, positions, blobs = zip(*records, strict=True)
    return pa.RecordBatch.from_arrays(
        [pa.array(ids, pa.int64()), pa.array(positions, pa.int64()), pa.array(blobs, pa.binary())],
        ["id", "position", "blob"],
    )


def _to_batches(records: Iterable[Record]) -> Iterator[pa.RecordBatch]:
    pending: list[Record] = []
    pending_bytes = 0
    for part_id, position, blob in records:
        pending.append((part_id, position, blob))
        pending_bytes += len(blob)
        if pending_bytes >= _ARROW_BATCH_BYTES:
            yield _record_batch(pending)
            pending = []
            pending_bytes = 0
    if pending:
        yield _record_batch(pending)


def _map_to_records(
    frame: DataFrame, function: Callable[[Iterator[Any]], Iterable[Record]]
) -> DataFrame:
    """Do what `mapPartitions` does, with a function from tuples to records."""
    return frame.mapInArrow(
        lambda batches: _to_batches(function(_to_tuples(batches))), _RECORD_SCHEMA
    )


def _map_to_items(
    frame: DataFrame, function: Callable[[Iterator[Any]], Iterable[Item]]
) -> DataFrame:
    """Do what `mapPartitions` does, with a function from tuples to pairs `(id, blob)`."""

    def as_records(rows: Iterator[Any]) -> Iterator[Record]:
        return ((part_id, 0, blob) for part_id, blob in function(rows))

    return _map_to_records(frame, as_records).select("id", "blob")


def _collect_results(records: DataFrame) -> list[Any]:
    """Return the unpickled records, by id and then by position."""
    rows = sorted(records.collect(), key=lambda row: (row["id"], row["position"]))
    return [pickle.loads(row["blob"]) for row in rows]


def _sql_array(numbers: Iterable[int]) -> str:
    """Return the SQL for an array of longs."""
    literals = ",".join(f"{number}L" for number in numbers)
    return f"array({literals})"


def _has_gaps(sorted_ids: Sequence[int]) -> bool:
    return sorted_ids[-1] - sorted_ids[0] >= len(sorted_ids)


def _with_ids(frame: DataFrame, sorted_ids: Sequence[int]) -> DataFrame:
    """Return the rows that have one of these ids."""
    if not sorted_ids:
        return frame.where(F.lit(False))
    # A filter on a range lets Spark skip cached partitions by their least and greatest id.
    frame = frame.where(F.col("id").between(sorted_ids[0], sorted_ids[-1]))
    return frame.where(F.col("id").isin(sorted_ids)) if _has_gaps(sorted_ids) else frame


def _index_among(sorted_ids: Sequence[int]) -> Column:
    """Return the index of a row's id in `sorted_ids`."""
    if _has_gaps(sorted_ids):
        return F.expr(f"array_position({_sql_array(sorted_ids)}, id) - 1")
    return F.col("id") - sorted_ids[0]


class ConnectEngine:
    """The engine of a Spark Connect session."""

    #: A wave travels inside a function, in one message, so it does not grow with the cluster.
    wave_bytes = 32 << 20

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        #: The folder where parts are kept as Parquet, or None while they are cached.
        self.scratch = os.environ.get(SCRATCH_VARIABLE)
        self.parallelism: int = parallelism(spark)
        self.slots, self.task_bytes = executor_limits(self.parallelism, settings_of(spark))
        self._keys_by_count: dict[int, list[int]] = {1: [0]}

    def ingest(
        self,
        frame: DataFrame,
        convert: Callable[[int, Iterator[Any]], Iterable[T]],
        tasks: int | None = None,
    ) -> ConnectParts[T]:
        """Read `frame` once, in up to `tasks`, and hold it as parts.

        `convert(partition, Arrow batches)` yields the items, which get that partition as their id.
        """
        if tasks:
            frame = frame.coalesce(tasks)
        items = frame.mapInArrow(partial(ingest_batches, convert), ITEM_SCHEMA)
        partitions = tasks or _PARTITIONS_PER_CORE * self.parallelism
        return ConnectParts(self, items, partitions).persisted()

    def share(self, value: T) -> AbstractContextManager[Shared[T]]:
        return nullcontext(publish(self.spark, value, _MAX_INLINE_WAVES * self.wave_bytes))

    def run(self, call: Callable[[int], R], count: int) -> list[R]:
        def run_calls(indices: Iterator[tuple[int]]) -> Iterator[Record]:
            with running_task():
                for (index,) in indices:
                    yield index, 0, pack(call(index))

        one_in_each_partition = self.spark.range(0, count, 1, max(1, count))
        return _collect_results(_map_to_records(one_in_each_partition, run_calls))

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        tag = f"spark-dkrr: {name}"
        self.spark.addTag(tag)
        try:
            yield
        finally:
            self.spark.removeTag(tag)

    def repartition_exactly(self, frame: DataFrame, partition: Column, count: int) -> DataFrame:
        """Put each row in the partition that `partition` gives it, modulo their `count`.

        Spark partitions by a hash, which would leave a third of the partitions empty. So each
        partition's number is first replaced by a key that is known to hash to it.
        """
        count = min(count, _MAX_PARTITIONS)
        keys = self._partition_keys(count)
        index = (partition % len(keys)).cast("int")
        return frame.repartition(count, F.expr(_sql_array(keys))[index])

    def _partition_keys(self, count: int) -> list[int]:
        """Return, for each of `count` partitions, a number that Spark hashes to it."""
        if count not in self._keys_by_count:
            candidates = self.spark.range(0, _KEY_CANDIDATES_PER_PARTITION * count, 1, 1)
            by_partition = candidates.groupBy(F.pmod(F.hash("id"), F.lit(count)))
            rows = by_partition.agg(F.min("id")).collect()
            self._keys_by_count[count] = [key for _, key in sorted(rows)]
        return self._keys_by_count[count]

    def persist(self, frame: DataFrame, stack: ExitStack) -> DataFrame:
        """Return `frame`, computed once and held until `stack` closes.

        It is cached, or written to the scratch folder where there is one or caching is refused.
        """
        name = f"spark_dkrr_{uuid.uuid4().hex}"
        if self.scratch:
            path = storage.join(self.scratch, name)
            stack.callback(storage.delete, self.spark, path)
            frame.write.parquet(path)
            return self.spark.read.schema(frame.schema).parquet(storage.literal(path))
        # A view is analysed once, so every later request finds the same plan in the cache. The
        # name in the plan keeps two fits of one table from sharing an entry.
        frame.withColumn("owner", F.lit(name)).createTempView(name)
        stack.callback(self.spark.catalog.dropTempView, name)
        try:
            cached = self.spark.table(name).persist()
        except PySparkException as error:
            self.scratch = _fallback_scratch.get()
            if self.scratch:
                return self.persist(frame, stack)
            raise ParameterError(
                f"This compute does not cache DataFrames. Set the environment variable "
                f"{SCRATCH_VARIABLE} to a folder for scratch data, such as a volume."
            ) from error
        stack.callback(cached.unpersist)
        return cached.drop("owner")


@dataclass
class ConnectParts(Parts[T]):
    """Parts as the rows `(id, blob)` of a DataFrame."""

    _engine: ConnectEngine
    _frame: DataFrame
    #: About how many partitions the frame has. Connect cannot be asked.
    _partitions: int
    #: The number of ids. It is None for the input, whose ids are the tasks that read it.
    _count: int | None = None
    #: How many items may share a task.
    _batch: int = 1
    #: What `release` undoes.
    _cleanup: ExitStack = field(default_factory=ExitStack)

    def persisted(self) -> ConnectParts[Any]:
        """Return these parts, computed once and held until their `release`."""
        # If persisting fails, the stack cleans up at once. Otherwise the parts take that over.
        with ExitStack() as stack:
            frame = self._engine.persist(self._frame.select("id", "blob"), stack)
            return replace(self, _frame=frame, _cleanup=stack.pop_all())

    def map(
        self, function: Callable[[Task, T], R], ids: Sequence[int] | None = None, slices: int = 1
    ) -> list[R]:
        def run_calls(calls: Iterator[Record]) -> Iterator[Record]:
            with running_task():
                for part_id, slice_index, blob in calls:
                    task = Task(part_id, slice_index, slices)
                    yield part_id, slice_index, pack(function(task, pickle.loads(blob)))

        return _collect_results(_map_to_records(self._calls(ids, slices), run_calls))

    def _calls(self, ids: Sequence[int] | None, slices: int) -> DataFrame:
        """Return a row `(id, slice, blob)` for each call of a map, spread over the cores."""
        engine = self._engine
        if ids is None and self._count is not None:
            ids = range(self._count)
        frame = self._frame
        if ids is not None:
            ids = sorted(ids)
            frame = _with_ids(frame, ids)
        slice_index = F.explode(F.sequence(F.lit(0), F.lit(slices - 1)))
        calls = frame.select("id", slice_index.alias("slice"), "blob")
        if not ids:
            return calls
        # Cached items that are all wanted once are spread well where they are.
        if len(ids) == self._count and slices == 1 and not engine.scratch:
            return calls
        # Moving the chosen items costs less than starting Python for every empty partition.
        call_index = _index_among(ids) * slices + F.col("slice")
        tasks = map_tasks(len(ids) * slices, self._batch, engine.parallelism)
        return engine.repartition_exactly(calls, call_index, tasks)

    def regroup(
        self,
        split: Callable[[int, T], Iterable[tuple[int, Piece]]],
        merge: Callable[[int, list[Piece]], R],
        count: int,
        batch: int = 1,
    ) -> Parts[R]:
        def receive(records: Iterator[Record]) -> Iterator[Record]:
            with running_task():
                for target, group in groupby(records, key=lambda record: record[0]):
                    pieces = ((order, blob) for _, order, blob in group)
                    yield target, 0, merge_pieces(merge, target, pieces)

        engine = self._engine
        sent = _map_to_records(self._frame, partial(split_items, split))
        partitions = partition_count(count, batch, engine.parallelism)
        # A partition holds a run of ids, so that a filter can skip it by its least and greatest.
        partition = F.expr(f"id * {partitions} div {count}")
        placed = engine.repartition_exactly(sent, partition, partitions)
        merged = _map_to_records(placed.sortWithinPartitions("id"), receive)
        return ConnectParts(engine, merged, partitions, count, batch).persisted()

    def derive(self, function: Callable[[int, T], R]) -> Parts[R]:
        derived = _map_to_items(self._frame, partial(derive_items, function))
        return replace(self, _frame=derived).persisted()

    def first(self, count: int) -> Parts[T]:
        engine = self._engine
        id_count = None if self._count is None else min(count, self._count)
        partitions = partition_count(id_count or count, 1, engine.parallelism)
        # The first ids are in the first few partitions, so they are spread over the cores again.
        chosen = self._frame.where(F.col("id") < count)
        spread = engine.repartition_exactly(chosen, F.col("id"), partitions)
        return ConnectParts(engine, spread, partitions, id_count)

    def fold(
        self, function: Callable[[Iterator[T]], R], add: Callable[[R, R], R], size: int = SUM_BYTES
    ) -> R | None:
        engine = self._engine
        frame = self._frame
        tasks = self._partitions
        # The input is read by its first pass, where fewer tasks would give it other ids.
        if self._count:
            tasks = fold_tasks(tasks, self._count, engine.parallelism)
            frame = frame.coalesce(tasks)
        sums = _map_to_items(frame, partial(fold_items, function))
        for level_tasks in tree_levels(tasks, size, engine.wave_bytes):
            numbered = sums.withColumn("task", F.spark_partition_id())
            grouped = engine.repartition_exactly(numbered, F.col("task"), level_tasks)
            sums = _map_to_items(grouped.drop("task"), partial(add_items, add))
        return add_up(add, ((part_id, bytes(blob)) for part_id, blob in sums.collect()))

    def release(self) -> None:
        self._cleanup.close()
