"""Submitted to the test cluster: the same fit undisturbed, and then with each fault."""

import json
import os
import signal
import sys
import time
import traceback
from pathlib import Path

import numpy as np
from pyspark import TaskContext
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

sys.path.append(str(Path(__file__).parents[2]))
from spark_dkrr import Kernel, KernelRidgeRegression, register_kernel

FOLDER = sys.argv[1]


def first_time(name):
    """Return True to the first caller with this name, in whichever process it runs."""
    try:
        Path(FOLDER, name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def kill_executor():
    """A worker is a child of Python's daemon, which is a child of the executor."""
    executor = int(Path(f"/proc/{os.getppid()}/stat").read_text().rpartition(")")[2].split()[1])
    assert b"CoarseGrainedExecutorBackend" in Path(f"/proc/{executor}/cmdline").read_bytes()
    os.kill(executor, signal.SIGKILL)
    os._exit(1)


def disturb(fault, task):
    """Cause the named fault, once, from inside a task."""
    callers = {frame.name for frame in traceback.extract_stack()}
    if fault.startswith("kill") and ("_predict_task" in callers) == (fault == "kill-scoring"):
        if first_time(fault):
            kill_executor()
    elif fault == "fail-once" and first_time(fault):
        raise OSError("a passing fault")
    elif fault == "straggle" and task.attemptNumber():
        first_time("speculated")
    elif fault == "straggle" and first_time(fault):
        for _ in range(300):
            if Path(FOLDER, "speculated").exists():
                break
            time.sleep(0.1)


def fit(data, fault):
    """Return the score and five predictions of a fit whose kernel causes the fault."""

    @register_kernel("disturbed")
    class Disturbed(Kernel):
        def __call__(self, x, z):
            if task := TaskContext.get():
                disturb(fault, task)
            return np.exp(-((x - z.T) ** 2))

    estimator = KernelRidgeRegression(featuresCols=["x"], kernel="disturbed", numSubsets=4)
    model = estimator.setRegParam([1e-9, 1e-5, 1.0]).fit(data)
    return [model.summary.score, *model.predict(np.linspace(0, 1, 5)[:, None])]


if __name__ == "__main__":
    spark = SparkSession.builder.getOrCreate()
    rows = spark.range(0, 600, 1, 4).select(F.rand(1).alias("x"), F.randn(2).alias("noise"))
    rows = rows.withColumn("label", F.sin(6 * F.col("x")) + 0.1 * F.col("noise"))
    faults = ("none", "kill-fitting", "kill-scoring", "fail-once", "straggle")
    Path(FOLDER, "models.json").write_text(
        json.dumps({fault: fit(rows, fault) for fault in faults})
    )
    spark.stop()
