"""A fit leaves nothing behind, however it ends."""

import os

import pytest
from numpy.testing import assert_allclose
from pyspark.errors import PySparkException
from reference import table
from support import frame

from spark_dkrr import KernelRidgeRegression, ParameterError
from spark_dkrr.dgcv import sweep
from spark_dkrr.engine.connect import SCRATCH_VARIABLE
from spark_dkrr.engine.session import ship_package
from spark_dkrr.fit.arrays import fit_arrays

X, Y = table(90)
ESTIMATOR = KernelRidgeRegression(numSubsets=3, bandwidth=2, regParam=0.01)


def fit_to_the_end(ending, data, monkeypatch):
    if ending == "success":
        return ESTIMATOR.fit(data)

    def cancel(*_):
        raise KeyboardInterrupt

    if ending == "cancelled":
        monkeypatch.setattr(sweep, "slices_for", cancel)
    else:
        monkeypatch.setattr(sweep, "_predict_task", lambda *_: 1 // 0)
    with pytest.raises(BaseException, match=None if ending == "cancelled" else "division"):
        ESTIMATOR.fit(data)
    return None


@pytest.mark.parametrize("ending", ["success", "failed", "cancelled"])
def test_no_cache_broadcast_file_or_setting_is_left(spark, ending, monkeypatch):
    context, data = spark.sparkContext, frame(spark, X, Y)
    ship_package(spark)
    context.setJobDescription("mine")

    def state():
        return (
            len(context._jsc.getPersistentRDDs()),
            sorted(os.listdir(context._temp_dir)),
            sorted(spark.sql("set").collect()),
            context.getLocalProperty("spark.job.description"),
        )

    before = state()
    fit_to_the_end(ending, data, monkeypatch)
    assert state() == before


@pytest.mark.connect
@pytest.mark.parametrize("ending", ["success", "cancelled"])
def test_where_caching_is_refused_a_scratch_path_is_used_and_emptied(
    spark, ending, monkeypatch, tmp_path
):
    def refuse(*_):
        raise PySparkException("PERSIST TABLE is not supported on serverless compute")

    data = frame(spark, X, Y)
    monkeypatch.setattr(type(data), "persist", refuse)
    with pytest.raises(ParameterError, match=SCRATCH_VARIABLE):
        ESTIMATOR.fit(data)
    monkeypatch.setenv(SCRATCH_VARIABLE, str(tmp_path))
    if model := fit_to_the_end(ending, data, monkeypatch):
        assert_allclose(
            model.predict(X), fit_arrays(X, Y, ESTIMATOR._settings()).predictor.predict(X)
        )
    assert not list(tmp_path.iterdir()) and not spark.catalog.listTables() and not spark.getTags()
