"""Series on Spark, from the fit to the next steps' rows."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import fitted, refitted, weekly_panel

from spark_dkrr import KernelRidgeRegression, KernelRidgeRegressionModel, load_local
from spark_dkrr.job.cli import main
from spark_dkrr.policy import validation
from spark_dkrr.series import distributed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PANEL = weekly_panel(stores=2, weeks=42)
WEEKS = sorted(set(PANEL.week))
HISTORY = PANEL[PANEL.week < WEEKS[40]]
KEYS = ["store", "item", "week"]
SCHEMA = "week date, promo int, store int, item string, sales double"


@pytest.mark.main_path
def test_a_panel_is_fitted_forecast_saved_and_refitted(spark, tmp_path, monkeypatch):
    params = {"preset": "accurate", "horizon": 2, "kernel": "matern32"}
    estimator = KernelRidgeRegression(
        featuresCols=["week", "promo"], seriesCols=["store", "item"], labelCol="sales", **params
    )
    model = estimator.fit(spark.createDataFrame(HISTORY, SCHEMA).coalesce(1))
    assert model.getFeaturesCols() == ["week", "promo", "store", "item"]
    assert (model.summary.numSeries, model.summary.timeStep) == (6, "week")

    model.save(str(tmp_path / "model"))
    loaded = KernelRidgeRegressionModel.load(str(tmp_path / "model"))
    future = loaded.futureRows(2)
    assert future.dtypes == [("week", "date"), ("store", "int"), ("item", "string")]
    planned = spark.createDataFrame(PANEL, SCHEMA).coalesce(1)
    loaded.setQuantilesCol("quantiles").setContributionsCol("why")
    rows = loaded.transform(future.join(planned, KEYS)).toPandas()
    assert len(rows) == 12 and set(rows.week) == set(WEEKS[40:])
    in_process = fitted(HISTORY, "sales", **params)
    assert_allclose(rows.prediction, in_process.predict(rows), rtol=1e-5)
    assert_allclose(np.vstack(rows.quantiles), in_process.predictQuantiles(rows), rtol=1e-5)
    assert_allclose(np.vstack(rows.why).sum(axis=1), rows.prediction)
    assert np.sqrt(np.mean(np.square(rows.prediction - rows.sales))) < 12

    served = load_local(tmp_path / "model")
    assert len(served.futureRows(2).merge(rows, on=KEYS)) == 12
    assert_allclose(served.predict(rows), rows.prediction)

    # A table that is larger than its sample stays on the executors, here in two tasks of series.
    monkeypatch.setattr(validation, "MAX_SAMPLE_ROWS", 200)
    monkeypatch.setattr(distributed, "_TASK_STEPS", 150)
    nightly = KernelRidgeRegression(featuresCols=["week", "promo"], labelCol="sales")
    later = nightly.refit(loaded, planned.where(planned.week <= WEEKS[40]))
    assert later.summary.seriesCols == ["store", "item"] and later.summary.horizon == 2
    assert [row.week for row in later.futureRows(1).collect()] == [WEEKS[41]] * 6
    later_in_process = refitted(in_process, PANEL[:-6], "sales")
    assert_allclose(later.predict(PANEL[-6:]), later_in_process.predict(PANEL[-6:]), rtol=1e-5)


@pytest.mark.main_path
def test_future_rows_have_their_types_and_their_instants_in_any_zone(spark):
    hours = pd.date_range("2024-03-29", "2024-03-31", freq="h", tz="Europe/Berlin").repeat(2)
    table = pd.DataFrame({"at": hours, "the `site`.id": np.resize([7, 9], len(hours))})
    table["opened"] = pd.Timestamp("2020-02-02 08:30") + pd.to_timedelta(table.index % 2, "D")
    table["area"] = np.resize([1.1, np.nan], len(hours))
    table["place"] = [[1.0, float(row % 2)] for row in table.index]
    model = fitted(table.assign(load=hours.hour + table.index % 2), "load")
    future = model.futureRows(4)
    types = ["timestamp", "bigint", "timestamp_ntz", "double", "array<double>"]
    assert future.dtypes == list(zip(table.columns, types, strict=True))
    rows = future.selectExpr("unix_seconds(at)", "string(opened)", "area", "place[1]").collect()
    # The clocks skip the second of the four hours.
    seconds = hours[-1].timestamp() + 3600 * np.arange(1, 4)
    sites = [("2020-02-02 08:30:00", 1.1, 0), ("2020-02-03 08:30:00", None, 1)]
    assert sorted(map(tuple, rows)) == [(second, *site) for second in seconds for site in sites]


def test_a_saved_estimator_keeps_one_series(spark, tmp_path):
    KernelRidgeRegression(seriesCols=[]).save(str(tmp_path / "one"))
    assert KernelRidgeRegression.load(str(tmp_path / "one"))._settings().series_cols == ()


def test_the_job_tunes_and_predicts_the_next_steps(spark, tmp_path, capsys):
    HISTORY.to_csv(tmp_path / "rows.csv", index=False)
    out = tmp_path / "out"
    words = "--label sales --preset accurate --features week,promo --series-cols STORE,item"
    words += " --kernel matern32"
    assert main(f"tune --input {tmp_path}/rows.csv --output {out} {words} --horizon 2".split()) == 0
    found = json.loads((out / "summary.json").read_text())
    facts = [found[name] for name in ("seriesCols", "numSeries", "timeStep", "horizon")]
    assert facts == [["store", "item"], 6, "week", 2]
    assert [row["lead"] for row in found["errorsByLead"]] == [1, 2]
    page = (out / "report.html").read_text()
    assert "The rows are 6 series" in page and 'alt="Total"' in page and "Backtest RMSE" in page
    capsys.readouterr()

    asked = "--lower-col low --upper-col high --quantiles-col q --contributions-col why"
    assert main(f"predict --model {out} --steps 2 --output {tmp_path}/new {asked}".split()) == 0
    log = capsys.readouterr().err
    assert "future values of 'promo' are unknown" in log and "no values" not in log
    assert not (tmp_path / "new" / "_drift.json").exists()
    rows = pd.read_parquet(tmp_path / "new")
    assert len(rows.merge(PANEL.astype({"week": str}), on=KEYS)) == len(rows) == 12
    served = load_local(out)
    unplanned = rows[KEYS].assign(promo=np.nan)
    assert_allclose(rows.prediction, served.predict(unplanned))
    assert_allclose([rows.low, rows.high], served.predictInterval(unplanned))
    assert_allclose(np.vstack(rows.why).sum(axis=1), rows.prediction)
