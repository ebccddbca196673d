"""The contract of the engine protocol, on the in-process engine and on the session's."""

import operator

import numpy as np
import pytest
from pyspark import TaskContext

from spark_dkrr.engine.choose import engine_for
from spark_dkrr.engine.local import LocalEngine

pytestmark = pytest.mark.main_path


@pytest.fixture(scope="module", params=["one process", "two processes", "spark"])
def held(request, spark):
    """An engine, and parts 0 to 5, each an array of the numbers below 60 with that remainder."""
    if request.param == "spark":
        engine = engine_for(spark)
        source = engine.ingest(
            spark.range(0, 60, 1, 3), lambda _, batches: (b.column(0).to_numpy() for b in batches)
        )
    else:
        engine = LocalEngine(1 + (request.param == "two processes"))
        source = engine.hold(np.split(np.arange(60), 3))
    parts = source.regroup(
        lambda _, values: ((k, values[values % 6 == k]) for k in range(6)),
        lambda _, pieces: np.concatenate(pieces),
        6,
    )
    parts.map(lambda task, values: None)
    yield engine, parts
    parts.release()
    source.release()


def test_pieces_merge_in_the_order_of_their_sources(held):
    found = held[1].map(lambda task, values: (task.id, values.tolist()))
    assert found == [(k, list(range(k, 60, 6))) for k in range(6)]


def test_map_runs_each_slice_of_the_chosen_parts_in_order(held):
    found = held[1].map(lambda task, values: tuple(task), [4, 1], slices=2)
    assert found == [(1, 0, 2), (1, 1, 2), (4, 0, 2), (4, 1, 2)]
    assert held[1].map(lambda task, values: 1, []) == []


def test_tasks_read_a_shared_value(held):
    engine, parts = held
    with engine.phase("testing"), engine.share(np.arange(6) * 10) as shared:
        assert parts.map(lambda task, _: shared.value[task.id], range(2, 5)) == [20, 30, 40]


def test_batched_parts_keep_their_ids_and_an_id_with_no_pieces_is_absent(held):
    parts = held[1].regroup(lambda k, values: [(2 * k, k)], lambda k, pieces: pieces, 12, batch=4)
    try:
        assert parts.map(lambda task, pieces: (task.id, pieces), [0, 1, 10]) == [
            (0, [0]),
            (10, [5]),
        ]
    finally:
        parts.release()


def test_a_failed_task_fails_the_map(held):
    with pytest.raises(Exception, match="division"):
        held[1].map(lambda task, values: 1 // 0, [0])


def test_each_part_is_a_task_of_its_own_with_one_blas_thread(held):
    def where(task, values):
        from threadpoolctl import threadpool_info

        threads = {pool["num_threads"] for pool in threadpool_info()}
        return TaskContext.get().partitionId() if TaskContext.get() else task.id, threads

    partitions, threads = zip(*held[1].map(where), strict=True)
    assert len(set(partitions)) == 6 and all(each == {1} for each in threads)


def test_the_first_parts_are_mapped_derived_and_folded_alone(held):
    first = held[1].first(3)
    derived = first.derive(lambda k, values: [k])
    try:
        assert first.map(lambda task, values: int(values[0])) == [0, 1, 2]
        assert derived.map(lambda task, ids: ids, [2]) == [[2]]
        assert sorted(derived.fold(lambda items: [k for (k,) in items], operator.add)) == [0, 1, 2]
    finally:
        derived.release()


def test_many_small_partitions_are_regrouped_whole(held):
    many = held[1].regroup(lambda _, vs: ((v, v) for v in vs[vs < 36]), lambda _, p: p[0], 36, 2)
    few = many.regroup(lambda k, value: [(k % 2, value)], lambda _, pieces: pieces, 2)
    try:
        assert few.map(lambda _, values: values) == [list(range(k, 36, 2)) for k in (0, 1)]
    finally:
        few.release()
        many.release()


def test_a_fold_takes_few_tasks_and_leaves_large_sums_to_the_executors(held):
    engine, parts = held
    many = parts.regroup(lambda _, values: ((v % 12, v) for v in values), lambda _, p: p, 12)

    def add(one, other):
        return one[0] + other[0], one[1] + other[1], TaskContext.get() is not None

    try:
        total, tasks, on_an_executor = many.fold(
            lambda items: (sum(map(sum, items)), 1, False), add, engine.wave_bytes
        )
    finally:
        many.release()
    assert total == sum(range(60)) and tasks <= 4 * engine.parallelism
    assert on_an_executor != isinstance(engine, LocalEngine)


def test_derived_parts_keep_their_ids_and_fold_adds_up_all_items(held):
    count = 6
    many = held[1].regroup(
        lambda _, values: ((v % count, v) for v in values), lambda _, p: p, count
    )
    derived = many.derive(lambda k, values: [k, *values])
    try:
        assert derived.map(lambda task, values: values[0], [1, 5]) == [1, 5]
        total = derived.fold(lambda items: sum(sum(item[1:]) for item in items), lambda a, b: a + b)
        assert total == sum(range(60))
    finally:
        derived.release()
        many.release()


@pytest.mark.connect
def test_a_run_of_ids_reads_only_its_share_of_the_cache(held):
    engine, parts = held
    if isinstance(engine, LocalEngine):
        pytest.skip("It has no cache.")
    many = parts.regroup(lambda _, values: ((v, v) for v in values), lambda _, p: p, 60, batch=10)
    try:
        wave = many._frame.where("id between 12 and 17")
        assert len(wave.collect()) == 6
        _, nodes = wave.executionInfo.metrics.extract_graph()
    finally:
        many.release()
    scans = [node for node in nodes.values() if "InMemoryTableScan" in node.name]
    read = [one.value for node in scans for one in node.metrics if one.name == "numOutputRows"]
    assert max(read) == 10
