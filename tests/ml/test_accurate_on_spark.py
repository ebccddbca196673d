import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables import daily_sales, fitted

from spark_dkrr import KernelRidgeRegression, KernelRidgeRegressionModel, ParameterError, load_local
from spark_dkrr.policy import validation

pytestmark = pytest.mark.main_path


def shops():
    """With a category of more levels than the dense Gram matrix takes, and weights."""
    random = np.random.default_rng(0)
    rows, shop = pd.concat([daily_sales(seed=k) for k in range(2)]), random.integers(0, 300, 980)
    return rows.assign(
        day=rows.day.dt.date,
        shop=[f"s{k}" for k in shop],
        sales=rows.sales + random.normal(0, 20, 300)[shop],
        w=random.uniform(0.5, 2, 980),
    ).sort_values("day", ignore_index=True)


@pytest.mark.parametrize("sample", [24_000, 500], ids=["side by side", "each on the whole engine"])
def test_the_fit_is_the_in_process_one_and_comes_back_whole(spark, tmp_path, monkeypatch, sample):
    monkeypatch.setattr(validation, "MAX_SAMPLE_ROWS", sample)
    rows, chosen = shops(), {"preset": "accurate", "kernel": "product_laplace"}
    history, columns = rows[:800], ["day", "promo", "shop"]
    if sample < 800:
        history = history.assign(shop=history.shop.str[-1])
    estimator = KernelRidgeRegression(
        featuresCols=columns, labelCol="sales", weightCol="w", **chosen
    )
    model = estimator.fit(spark.createDataFrame(history).repartition(3))
    local = fitted(history.drop(columns="w"), "sales", weights=history.w.to_numpy(), **chosen)
    rows = pd.concat([history[::9], history[:20].assign(day=rows.day[-20:].to_numpy())])
    assert_allclose(model.predict(rows), local.predict(rows), rtol=1e-4)
    assert model.summary.forwardRmse == pytest.approx(local.summary.forwardRmse, rel=1e-3)

    model.setUpperCol("upper").save(str(tmp_path / "model"))
    assert_array_equal(load_local(tmp_path / "model").predict(rows), model.predict(rows))
    loaded = KernelRidgeRegressionModel.load(str(tmp_path / "model"))
    found = loaded.transform(spark.createDataFrame(rows)).toPandas()
    assert_allclose(found.upper, model.predictInterval(rows)[1], rtol=1e-9)


def test_a_time_column_joins_the_features(spark):
    rows = daily_sales(120).assign(day=np.arange(120))
    frame = spark.createDataFrame(rows)
    estimator = KernelRidgeRegression(featuresCols=["promo"], labelCol="sales", timeCol="day")
    model = estimator.fit(frame)
    assert model.getFeaturesCols() == ["promo", "day"] and estimator.getFeaturesCols() == ["promo"]
    assert model.summary.timeCol == "day" and model.transform(frame).count() == 120
    assert model.predict({"promo": 0, "day": 130}) == model.predict({"promo": 0, "day": 140})
    with pytest.raises(ParameterError, match="timeCol names the label"):
        estimator.setTimeCol("sales").fit(frame)
