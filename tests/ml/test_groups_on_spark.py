import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import patients

from spark_dkrr import KernelRidgeRegression, load_local
from spark_dkrr.job.cli import main

NUMBERS = ["age", "height", "weight", "dose"]


@pytest.mark.main_path
def test_a_named_group_need_not_be_a_feature(spark, tmp_path):
    rows = patients(30, seed=0, visits=5)
    new = patients(200, seed=1, visits=1)[[*NUMBERS, "y"]]
    estimator = KernelRidgeRegression(
        featuresCols=NUMBERS, labelCol="y", groupCol="patient", criterion="loo"
    )
    model = estimator.fit(spark.createDataFrame(rows).repartition(2))
    assert model.summary.groupCol == "patient"
    assert model.summary.heldOutRmse < 7 < model.summary.newGroupRmse < 14

    model.save(str(tmp_path / "model"))
    lower, upper = load_local(tmp_path / "model").predictInterval(new)
    assert np.mean((lower <= new.y) & (new.y <= upper)) > 0.8
    found = model.setUpperCol("upper").transform(spark.createDataFrame(new)).toPandas()
    assert_allclose(found.upper, upper)


def test_the_job_takes_the_group_as_a_flag(spark, tmp_path):
    patients(30, seed=0, visits=5).to_parquet(tmp_path / "visits.parquet")
    flags = ["--label", "y", "--group-col", "PATIENT", "--exclude", "patient", "--criterion", "loo"]
    paths = ["--input", str(tmp_path / "visits.parquet"), "--output", str(tmp_path / "out")]
    assert main(["tune", *paths, *flags]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["groupCol"] == "patient" and "patient" not in summary["features"]
    assert 7 < summary["newGroupRmse"] < 14
