import json

import numpy as np
import pytest
from tables import patients

from spark_dkrr import load_local
from spark_dkrr.job.cli import main


@pytest.mark.main_path
def test_a_named_group_need_not_be_a_feature(spark, tmp_path):
    patients(30, seed=0, visits=5).to_parquet(tmp_path / "visits.parquet")
    flags = ["--label", "y", "--group-col", "PATIENT", "--exclude", "patient", "--criterion", "loo"]
    paths = ["--input", str(tmp_path / "visits.parquet"), "--output", str(tmp_path / "out")]
    assert main(["tune", *paths, *flags]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["groupCol"] == "patient" and "patient" not in summary["features"]
    assert summary["heldOutRmse"] < 7 < summary["newGroupRmse"] < 14

    new = patients(200, seed=1, visits=1).drop(columns="patient")
    lower, upper = load_local(tmp_path / "out" / "model").predictInterval(new)
    assert np.mean((lower <= new.y) & (new.y <= upper)) > 0.8
