"""The engine of classic Spark. `protocol` documents its methods.

Parts are the pairs `(id, pickled item)` of a cached RDD, whose partitioner is known. So a map runs
only the partitions that hold the chosen ids. A shared value is a broadcast.
"""

from __future__ import annotations

import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from spark_dkrr.engine.cluster import executor_limits, is_local_master, parallelism, settings_of
from spark_dkrr.engine.folding import SUM_BYTES, fold_tasks, tree_levels
from spark_dkrr.engine.protocol import (
    Parts,
    Piece,
    R,
    Shared,
    T,
    Task,
    partition_of,
    partitions_needed,
)
from spark_dkrr.engine.worker import (
    ITEM_SCHEMA,
    Item,
    add_items,
    add_up,
    derive_items,
    fold_items,
    ingest_batches,
    merge_pieces,
    running_task,
    split_items,
)

if TYPE_CHECKING:
    # pyspark-client has no RDD.
    from pyspark import RDD

# A wave grows with the cluster, so that it has work for every core.
_WAVE_BYTES_PER_CORE = 4 << 20
# Each wave is a job or two, so smaller ones would spend their time in starting tasks.
_MIN_WAVE_BYTES = 32 << 20
# The driver and every worker hold a whole wave.
_MAX_WAVE_BYTES = 1 << 30
# A wave's size is an estimate, so it stays this many times below `spark.driver.maxResultSize`.
_RESULT_LIMIT_MARGIN = 4
# Spark's default for that setting. It also stands in where the limit is switched off.
_DEFAULT_RESULT_LIMIT = 1 << 30

# A shuffle of small items keeps this many sending tasks for each core, to even out their lengths,
_SENDING_TASKS_PER_CORE = 8
# and merges no more than this many partitions into one of them.
_MAX_PARTITIONS_PER_SENDER = 8


def wave_bytes(cores: int, result_limit: int) -> int:
    """Return the size of a wave, where `result_limit` is `spark.driver.maxResultSize`."""
    wanted = max(_MIN_WAVE_BYTES, _WAVE_BYTES_PER_CORE * cores)
    return min(wanted, result_limit // _RESULT_LIMIT_MARGIN, _MAX_WAVE_BYTES)


def sending_tasks(partitions: int, batch: int, cores: int) -> int:
    """Return the number of tasks that send the pieces of a shuffle.

    Partitions of small items send together, since the driver starts tasks one at a time.
    """
    if batch <= 1:
        return partitions
    wanted = max(_SENDING_TASKS_PER_CORE * cores, partitions // _MAX_PARTITIONS_PER_SENDER)
    return min(partitions, wanted)


def _at_most(rdd: RDD[Item], partitions: int) -> RDD[Item]:
    """Return `rdd`, coalesced if it has more than so many partitions."""
    return rdd.coalesce(partitions) if partitions < rdd.getNumPartitions() else rdd


def _first_partitions(rdd: RDD[Item], count: int) -> RDD[Item]:
    """Return the first `count` partitions, so that no task starts for the others.

    Python has no call for this, so it goes through the JVM.
    """
    from pyspark import RDD

    jvm: Any = rdd.context._jvm
    # The JVM wants a function that says which to keep, and a Scala set is such a function.
    is_kept = jvm.PythonUtils.toSeq(list(range(count))).toSet()
    pruned = jvm.org.apache.spark.rdd.PartitionPruningRDD.create(rdd._jrdd.rdd(), is_kept)
    return RDD(pruned.toJavaRDD(), rdd.context, rdd._jrdd_deserializer)


def _key_by_next_task(
    tasks: int, next_tasks: int, task_index: int, sums: Iterable[Item]
) -> list[tuple[int, Item]]:
    """Key a task's sums by the task that adds them at the next level of the tree."""
    next_index = task_index * next_tasks // tasks
    return [(next_index, item) for item in sums]


class RddEngine:
    """The engine of a classic Spark session."""

    def __init__(self, spark: SparkSession) -> None:
        self.context = spark.sparkContext
        self.parallelism: int = parallelism(spark)
        java_conf = self.context._jsc.sc().conf()
        result_limit = java_conf.getSizeAsBytes("spark.driver.maxResultSize", "1g")
        self.wave_bytes: int = wave_bytes(self.parallelism, result_limit or _DEFAULT_RESULT_LIMIT)
        self.slots, self.task_bytes = executor_limits(self.parallelism, settings_of(spark))

    def ingest(
        self,
        frame: DataFrame,
        convert: Callable[[int, Iterator[Any]], Iterable[T]],
        tasks: int | None = None,
    ) -> RddParts[T]:
        """Read `frame` once, in up to `tasks`, and hold it as parts.

        `convert(partition, Arrow batches)` yields the items, which get that partition as their id.
        """
        if tasks:
            frame = frame.coalesce(tasks)
        rows = frame.mapInArrow(partial(ingest_batches, convert), ITEM_SCHEMA).rdd
        items = rows.map(lambda row: (row["id"], bytes(row["blob"])))
        return RddParts(self, self.persist(items))

    def persist(self, rdd: RDD[Item]) -> RDD[Item]:
        """Cache `rdd` on the executors' disks.

        In the heap these bytes can take twice what Spark counts, and the system caches the files.
        """
        if is_local_master(self.context.master):
            return rdd.persist(StorageLevel.DISK_ONLY)
        # A second copy outlives a lost executor, so that the input need not be read again.
        return rdd.persist(StorageLevel.DISK_ONLY_2)

    @contextmanager
    def share(self, value: T) -> Iterator[Shared[T]]:
        broadcast = self.context.broadcast(value)
        try:
            yield broadcast
        finally:
            broadcast.destroy()

    def run(self, call: Callable[[int], R], count: int) -> list[R]:
        def run_call(index: int) -> R:
            with running_task():
                return call(index)

        one_in_each_partition = self.context.parallelize(range(count), max(1, count))
        return one_in_each_partition.map(run_call).collect()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        key = "spark.job.description"
        previous: Any = self.context.getLocalProperty(key)
        self.context.setLocalProperty(key, f"spark-dkrr: {name}")
        try:
            yield
        finally:
            self.context.setLocalProperty(key, previous)


class RddParts(Parts[T]):
    """Parts as the pairs `(id, pickled item)` of an RDD."""

    def __init__(self, engine: RddEngine, rdd: RDD[Item], count: int = 0, batch: int = 1):
        self._engine = engine
        self._rdd = rdd
        #: The number of ids. It is 0 for the input, whose ids are the tasks that read it.
        self._count = count
        #: How many items share a partition.
        self._batch = batch

    def map(
        self, function: Callable[[Task, T], R], ids: Sequence[int] | None = None, slices: int = 1
    ) -> list[R]:
        wanted = None if ids is None else frozenset(ids)

        def run_slice(slice_index: int, items: Iterable[Item]) -> Iterator[tuple[Task, R]]:
            with running_task():
                for part_id, blob in items:
                    if wanted is None or part_id in wanted:
                        task = Task(part_id, slice_index, slices)
                        yield task, function(task, pickle.loads(blob))

        # Each slice is a copy of the RDD. In their union, copy i starts at partition i * per_copy.
        context = self._engine.context
        copies = [self._rdd.mapPartitions(partial(run_slice, index)) for index in range(slices)]
        union = copies[0] if slices == 1 else context.union(copies)
        per_copy = self._rdd.getNumPartitions()
        partitions = [
            index * per_copy + partition
            for partition in self._partitions_holding(wanted)
            for index in range(slices)
        ]
        if not partitions:
            return []
        results = context.runJob(union, lambda pairs: pairs, partitions)
        return [result for _, result in sorted(results, key=lambda pair: pair[0])]

    def _partitions_holding(self, ids: frozenset[int] | None) -> Sequence[int]:
        """Return the partitions that may hold these ids. None stands for all ids."""
        if ids is None or not self._count:
            return range(self._rdd.getNumPartitions())
        return sorted(
            {partition_of(part_id, self._batch, self._engine.parallelism) for part_id in ids}
        )

    def regroup(
        self,
        split: Callable[[int, T], Iterable[tuple[int, Piece]]],
        merge: Callable[[int, list[Piece]], R],
        count: int,
        batch: int = 1,
    ) -> Parts[R]:
        def send(items: Iterable[Item]) -> Iterator[tuple[int, tuple[int, bytes]]]:
            return ((target, (order, blob)) for target, order, blob in split_items(split, items))

        def receive(pieces: Iterable[tuple[int, tuple[int, bytes]]]) -> Iterator[Item]:
            by_target = defaultdict(list)
            for target, piece in pieces:
                by_target[target].append(piece)
            with running_task():
                for target in sorted(by_target):
                    yield target, merge_pieces(merge, target, by_target.pop(target))

        engine = self._engine
        cores = engine.parallelism
        senders = sending_tasks(self._rdd.getNumPartitions(), self._batch, cores)
        sent = _at_most(self._rdd, senders).mapPartitions(send)
        partitioner = partial(partition_of, batch=batch, cores=cores)
        placed = sent.partitionBy(partitions_needed(count, batch, cores), partitioner)
        return RddParts(engine, engine.persist(placed.mapPartitions(receive)), count, batch)

    def derive(self, function: Callable[[int, T], R]) -> Parts[R]:
        derived = self._rdd.mapPartitions(partial(derive_items, function))
        return RddParts(self._engine, self._engine.persist(derived), self._count, self._batch)

    def first(self, count: int) -> Parts[T]:
        rdd = self._rdd
        id_count = min(count, self._count)
        if id_count:
            partitions = partitions_needed(id_count, self._batch, self._engine.parallelism)
            rdd = _first_partitions(rdd, partitions)
        chosen = rdd.filter(lambda item: item[0] < count)
        return RddParts(self._engine, chosen, id_count, self._batch)

    def fold(
        self, function: Callable[[Iterator[T]], R], add: Callable[[R, R], R], size: int = SUM_BYTES
    ) -> R | None:
        engine = self._engine
        rdd = self._rdd
        # The input is read by its first pass, where fewer tasks would give it other ids.
        if self._count:
            rdd = _at_most(rdd, fold_tasks(rdd.getNumPartitions(), self._count, engine.parallelism))
        sums = rdd.mapPartitions(partial(fold_items, function))
        for level_tasks in tree_levels(sums.getNumPartitions(), size, engine.wave_bytes):
            key_sums = partial(_key_by_next_task, sums.getNumPartitions(), level_tasks)
            # A key is the number of its partition, so `int` serves as the partitioner.
            grouped = sums.mapPartitionsWithIndex(key_sums).partitionBy(level_tasks, int)
            sums = grouped.values().mapPartitions(partial(add_items, add))
        return add_up(add, sums.collect())

    def release(self) -> None:
        self._rdd.unpersist()
