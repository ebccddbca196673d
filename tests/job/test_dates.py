"""Dates as numbers, stray dates and columns that follow the time, on Spark."""

import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from spark_dkrr import KernelRidgeRegression, load_local
from spark_dkrr.job.cli import main


def orders(start, count):
    random = np.random.default_rng(count)
    day = pd.date_range(start, periods=count)
    lead = random.integers(0, 30, count)
    return pd.DataFrame(
        {
            "day": day.strftime("%Y%m%d").astype(int),
            "ordered": (day - pd.to_timedelta(lead, "D")).astype(str),
            "year": day.year,
            "price": 200 - 2 * lead + random.normal(0, 1, count),
        }
    )


def test_the_job_and_the_estimator_read_dates_alike(spark, tmp_path, capsys):
    table = orders("2024-03-01", 300)
    table.loc[6, "day"] = 19700101
    table.loc[7, "day"] = 20260301
    later = orders("2025-01-01", 60)
    table.to_csv(tmp_path / "train.csv", index=False)
    later.to_csv(tmp_path / "later.csv", index=False)
    tune = f"tune --label price --time-col day --input {tmp_path}/train.csv --output {tmp_path}/out"
    assert main(tune.split()) == 0
    warnings = json.loads((tmp_path / "out" / "summary.json").read_text())["warnings"]
    assert "1970-01-01, 2026-03-01" in warnings[0] + capsys.readouterr().err

    files = f"--model {tmp_path}/out --input {tmp_path}/later.csv --output {tmp_path}/new.csv"
    assert main(f"predict --max-drift 0.25 {files}".split()) == 0
    assert "far outside" not in capsys.readouterr().err
    predictions = pd.read_csv(tmp_path / "new.csv").sort_values("day").prediction
    assert_allclose(predictions, later.price, atol=5)
    local = load_local(tmp_path / "out")
    assert_allclose(local.predict(later), predictions)

    columns = ["day", "ordered", "year"]
    estimator = KernelRidgeRegression(featuresCols=columns, labelCol="price", timeCol="day")
    model = estimator.fit(spark.createDataFrame(table))
    scored = model.transform(spark.createDataFrame(later)).toPandas().sort_values("day")
    assert_allclose(scored.prediction, predictions, rtol=1e-6)
    assert list(model._model.encoding.recipes[0].strays) == [0]
    assert list(local._model.encoding.recipes[0].strays) == [0]
