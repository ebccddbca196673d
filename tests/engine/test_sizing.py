from itertools import pairwise

import pytest

from spark_dkrr.engine.cluster import executor_limits, possible_tasks, reading_tasks, source_bytes
from spark_dkrr.engine.folding import fan_in, fold_tasks, tree_levels

DYNAMIC = {"spark.dynamicAllocation.enabled": "true", "spark.executor.cores": "4"}
TAG = "spark.databricks.clusterUsageTags.cluster"


@pytest.mark.parametrize(
    ("settings", "tasks"),
    [
        ({}, 8),
        (DYNAMIC, 256),
        (DYNAMIC | {"spark.dynamicAllocation.maxExecutors": "100", "spark.task.cpus": "2"}, 200),
        (DYNAMIC | {"spark.dynamicAllocation.maxExecutors": str(2**31 - 1)}, 4096),
        (DYNAMIC | {"spark.cores.max": "40"}, 40),
        (DYNAMIC | {"spark.default.parallelism": "8"}, 8),
        (DYNAMIC | {"spark.master": "local[8]"}, 8),
        ({f"{TAG}MaxWorkers": "10", f"{TAG}Workers": "2"}, 40),
    ],
)
def test_a_cluster_counts_as_large_as_it_may_grow(settings, tasks):
    assert possible_tasks(8, settings.get) == tasks


@pytest.mark.parametrize(
    ("settings", "limits"),
    [
        ({}, (None, None)),
        ({"spark.master": "local[8]"}, (8, None)),
        ({"spark.executor.cores": "4", "spark.task.cpus": "2"}, (2, None)),
        ({"spark.executor.cores": "4", "spark.executor.pyspark.memory": "2GB"}, (4, 512 << 20)),
        (
            {
                "spark.executor.cores": "4",
                "spark.task.cpus": "4",
                "spark.executor.pyspark.memory": "4g",
            },
            (1, 1 << 30),
        ),
        ({"spark.executor.pyspark.memory": "300"}, (None, 300 << 20)),
    ],
)
def test_an_executors_limits_come_from_its_settings(settings, limits):
    assert executor_limits(8, settings.get) == limits


@pytest.mark.main_path
def test_the_tasks_of_an_input_follow_its_sources_and_not_its_joins(spark, tmp_path):
    assert reading_tasks(source_bytes(spark.range(10**10).selectExpr("id + 1")), 2) > 2000
    (tmp_path / "rows.csv").write_text("1\n" * 50_000)
    rows = spark.read.schema("a int").csv(str(tmp_path / "rows.csv"))
    size = source_bytes(rows.crossJoin(rows.toDF("b")))
    assert size == pytest.approx(200_000, rel=0.01) and reading_tasks(size, 2) == 8


@pytest.mark.parametrize("size", [100, 4 << 20, 24 << 20, 60 << 20])
def test_what_a_fold_sends_the_driver_fits_in_a_wave(size):
    tasks = fold_tasks(83_456, 666_667, 512)
    levels = [tasks, *tree_levels(tasks, size, 32 << 20)]
    assert 512 < tasks < 8 * 512 and levels[-1] * size <= max(size, 32 << 20)
    assert all(many <= fan_in(size) * few for many, few in pairwise(levels))
