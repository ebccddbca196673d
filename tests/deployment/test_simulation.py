from contextlib import ExitStack

import numpy as np
import pytest
from reference import table
from support import frame

from benchmarks.simulation import Held, Simulation, simulate
from spark_dkrr import KernelRidgeRegression
from spark_dkrr.dgcv import shuffling
from spark_dkrr.dgcv.division import even_sizes
from spark_dkrr.engine.local import LocalEngine, LocalParts
from spark_dkrr.linalg.block import Block


@pytest.mark.filterwarnings("ignore:The best regParam")
def test_the_simulated_tasks_are_those_of_a_real_fit(spark):
    chosen = {"bandwidth": 2.0, "regParam": [1e-5, 1e-3], "numValidationSubsets": 3}
    estimator = KernelRidgeRegression(maxCenters=100, numSubsets=20, diagnostics=False, **chosen)
    rows, context = frame(spark, *table(4000, 2)), spark.sparkContext
    context.setLocalProperty("spark.jobGroup.id", "simulated")
    try:
        estimator.fit(rows)
    finally:
        context.setLocalProperty("spark.jobGroup.id", None)
    context._jsc.sc().listenerBus().waitUntilEmpty()
    tracker = context.statusTracker()
    jobs = map(tracker.getJobInfo, tracker.getJobIdsForGroup("simulated"))
    stages = map(tracker.getStageInfo, {stage for job in jobs for stage in job.stageIds})

    simulation, sizes = Simulation("classic", 2, 4000, 2), even_sizes(4000, 20)
    held = simulation.form_subsets(sizes, rows.rdd.getNumPartitions())
    simulation.mean(held, sizes, estimator._settings(), [2], 100)
    assert simulation.total()["tasks"] == sum(one.numCompletedTasks for one in stages if one)


def test_the_simulated_fragments_are_those_of_a_staged_shuffle(monkeypatch):
    monkeypatch.setattr(shuffling, "_HELD_BYTES", 40 * 600)
    shuffle, sent, regroup = shuffling.Shuffle(20_000, 40, 200, 90), [], LocalParts.regroup

    def counted(parts, split, merge, *more):
        return regroup(parts, split, lambda k, p: sent.append(len(p)) or merge(k, p), *more)

    monkeypatch.setattr(LocalParts, "regroup", counted)
    targets, ones = np.random.default_rng(0).integers(0, 90, (200, 100)), np.ones(100)
    parts = LocalEngine().hold(Block(ones[:, None], ones, ones, ones, key) for key in targets)
    with ExitStack() as stack:
        shuffling.shuffle_rows(stack, parts, lambda _, b: (b, b.key), lambda _, p: None, shuffle)
    simulation = Simulation("classic", 2, 20_000, 1)
    simulation.shuffle_rows(Held(200, 200, 1, 0), shuffle)
    assert simulation.total()["fragments"] == pytest.approx(sum(sent), rel=0.1)


@pytest.mark.parametrize("engine", ["classic", "connect"])
@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_no_count_is_quadratic_and_the_driver_sees_little_more(engine, preset):
    small, large = (simulate(engine, preset, rows).total() for rows in (10**8, 10**9))
    assert all(large[name] < 10 * small[name] for name in ("tasks", "rounds"))
    assert large["fragments"] < 10**9 / shuffling.FRAGMENT_ROWS * (4 if preset == "paper" else 16)
    assert all(large[name] < 3 * small[name] for name in ("scans", "driver"))
