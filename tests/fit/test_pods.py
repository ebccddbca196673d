"""A container of 8 GiB on a host with 96 cores."""

import os
from collections import Counter

import numpy as np
import pytest

from spark_dkrr import ParameterError
from spark_dkrr.dgcv.survey import Survey
from spark_dkrr.engine import machine
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.fit import plan
from spark_dkrr.training.settings import Settings

V2 = {"memory.max": 8 << 30, "cpu.max": "max 100000"}
V1 = {"memory/memory.limit_in_bytes": 8 << 30, "cpu/cpu.cfs_period_us": 100000}


@pytest.fixture
def pod(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sysconf", lambda name: 1 << 20)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)

    def warnings(files, slots=None, subset_rows=None):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        here, rows = machine.this_machine(), 400_000
        found = Survey(Counter({0: rows}), 2, Counter(), here, np.zeros((0, 3)))
        settings = Settings(num_subsets=(rows // (subset_rows or 2000),))
        return plan.check_and_log(LocalEngine(400, slots=slots), found, settings)

    return warnings


@pytest.mark.parametrize("files", [V2, V1 | {"cpu/cpu.cfs_quota_us": -1}])
def test_a_guess_warns_and_refuses_only_what_one_task_alone_could_not_hold(pod, files):
    (warning,) = pod(files)
    assert "96 cores" in warning and "spark.executor.cores" in warning
    assert pod(files, subset_rows=10_000)
    with pytest.raises(ParameterError, match="6.4 GB for each task"):
        pod(files, subset_rows=20_000)


@pytest.mark.parametrize(
    ("files", "slots"),
    [
        (V2, 4),
        (V2 | {"cpu.max": "350000 100000"}, None),
        (V1 | {"cpu/cpu.cfs_quota_us": 400000}, None),
        (V2 | {"cpu.max": "100000 100000"}, 4),
    ],
)
def test_the_executors_setting_or_else_the_quota_divides_the_memory(pod, files, slots):
    assert not pod(files, slots)
    with pytest.raises(ParameterError, match="1.6 GB for each task"):
        pod(files, slots, subset_rows=10_000)


def test_memory_that_the_system_does_not_tell_refuses_nothing(pod, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert pod({}, slots=4, subset_rows=25_000)
