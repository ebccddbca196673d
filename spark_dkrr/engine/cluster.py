"""How many tasks a cluster may come to run at once, and how many should read an input."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_dkrr.engine.session import is_connect

#: From the key of a Spark setting to its value, or None if it is unset or cannot be read.
GetSetting = Callable[[str], str | None]

#: The most cores that a cluster is expected to grow to. A setting may allow billions.
MAX_CORES = 4096
# Dynamic allocation has no ceiling unless it is given one, so this many executors are assumed.
_ASSUMED_EXECUTORS = 64
# The start of the keys under which Databricks describes a cluster.
_DATABRICKS = "spark.databricks.clusterUsageTags.cluster"

# A size in Spark's settings, such as "512m" or "2gb". Each unit is 1,024 times the one before.
_MEMORY_SIZE = re.compile(r"(\d+)([bkmgtp]?)b?")
_MEMORY_UNITS = "bkmgtp"

# A source's size in a query plan. Spark gives an unknown one as exbibytes, which do not match.
_SOURCE_SIZE = re.compile(
    r"^[ :+-]*(?:\w*Relation\w*|Range)\b.*sizeInBytes=([\d.]+) (|Ki|Mi|Gi|Ti)B", re.MULTILINE
)
_PLAN_UNITS = ("", "Ki", "Mi", "Gi", "Ti")

# Every partition costs a Python task in each pass, however few rows it has. This many for each core
# are enough to even out their lengths.
_READING_TASKS_PER_CORE = 4
# So few partitions cost too little to be worth merging.
_MIN_READING_TASKS = 8
# A large input may keep a task for every so many bytes, which bounds the length of a task.
_READING_TASK_BYTES = 32 << 20


def is_local_master(master: str | None) -> bool:
    """Tell whether this value of `spark.master` runs the executor inside the driver's JVM."""
    return bool(re.fullmatch(r"local(\[.*\])?", master or ""))


def _whole_number(get_setting: GetSetting, key: str) -> int:
    """Return a setting as an integer, or 0 if it is unset or is not one."""
    value = get_setting(key) or ""
    return int(value) if value.isdecimal() else 0


def _task_cpus(get_setting: GetSetting) -> int:
    return max(1, int(float(get_setting("spark.task.cpus") or 1)))


def _cores_after_growth(present_cores: int, get_setting: GetSetting) -> int:
    """Return the cores that autoscaling may reach, or 0 if the parallelism is fixed."""
    if is_local_master(get_setting("spark.master")):
        return 0
    if _whole_number(get_setting, "spark.default.parallelism"):
        return 0
    executor_cores = _whole_number(get_setting, "spark.executor.cores")
    if max_workers := _whole_number(get_setting, f"{_DATABRICKS}MaxWorkers"):
        present_workers = _whole_number(get_setting, f"{_DATABRICKS}Workers") or 1
        return max_workers * (executor_cores or present_cores // present_workers)
    if (get_setting("spark.dynamicAllocation.enabled") or "").lower() == "true":
        max_executors = _whole_number(get_setting, "spark.dynamicAllocation.maxExecutors")
        cores = (max_executors or _ASSUMED_EXECUTORS) * (executor_cores or 1)
        return min(cores, _whole_number(get_setting, "spark.cores.max") or MAX_CORES)
    return 0


def possible_tasks(present_cores: int, get_setting: GetSetting) -> int:
    """Return how many tasks can run at once when the cluster has grown as far as it may.

    `present_cores` is Spark's default parallelism, which counts only the cores that have joined.
    """
    future_cores = min(_cores_after_growth(present_cores, get_setting), MAX_CORES)
    return max(1, max(present_cores, future_cores) // _task_cpus(get_setting))


def _python_bytes(get_setting: GetSetting) -> int:
    """Return an executor's limit on the memory of Python, or 0 if it has none."""
    text = get_setting("spark.executor.pyspark.memory") or ""
    size = _MEMORY_SIZE.fullmatch(text.strip().lower())
    if size is None:
        return 0
    number, unit = size.groups()
    # Spark reads a bare number as mebibytes.
    return int(number) * 1024 ** _MEMORY_UNITS.index(unit or "m")


def executor_limits(tasks: int, get_setting: GetSetting) -> tuple[int | None, int | None]:
    """Return the tasks that an executor runs at once, and the bytes that each may use.

    Either is None where the settings do not say. `tasks` is the whole cluster's parallelism.
    """
    executor_cores = _whole_number(get_setting, "spark.executor.cores")
    if is_local_master(get_setting("spark.master")):
        slots = tasks
    elif executor_cores:
        slots = max(1, executor_cores // _task_cpus(get_setting))
    else:
        slots = None
    # Spark gives a worker one core's share, however many cores its task has.
    task_bytes = _python_bytes(get_setting) // (executor_cores or 1)
    return slots, task_bytes or None


def settings_of(spark: SparkSession) -> GetSetting:
    """Return a function that reads the session's settings."""
    if not is_connect(spark):
        return spark.sparkContext.getConf().get

    @cache
    def get_setting(key: str) -> str | None:
        try:
            return spark.conf.get(key, None)
        except Exception:
            # Serverless compute refuses most keys.
            return None

    return get_setting


def parallelism(spark: SparkSession) -> int:
    """Return how many tasks the session can run at once when its cluster has fully grown."""
    if is_connect(spark):
        # Connect does not tell the default parallelism, but a range has that many partitions.
        partitions = spark.range(MAX_CORES).select(F.spark_partition_id().alias("part"))
        present_cores = 1 + partitions.agg(F.max("part")).collect()[0][0]
    else:
        present_cores = spark.sparkContext.defaultParallelism
    return possible_tasks(present_cores, settings_of(spark))


def source_bytes(frame: DataFrame) -> int:
    """Return Spark's estimate of the files and tables behind `frame`, or 0 if it has none."""
    untyped: Any = frame
    plan = ""
    # `explain` only prints, and the calls behind it are not public, so they may fail.
    with suppress(Exception):
        if is_connect(frame.sparkSession):
            plan = untyped._explain_string(mode="cost")
        else:
            plan = untyped._jdf.queryExecution().stringWithStats()
    logical_plan = plan.partition("== Physical Plan ==")[0]
    sizes = _SOURCE_SIZE.findall(logical_plan)
    return int(sum(float(number) * 1024 ** _PLAN_UNITS.index(unit) for number, unit in sizes))


def reading_tasks(size: int, cores: int) -> int:
    """Return the most tasks that should read an input of `size` bytes."""
    return max(_MIN_READING_TASKS, _READING_TASKS_PER_CORE * cores, size // _READING_TASK_BYTES)
