"""Whole fits of tables with free text."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import rmse
from tables import WORD_EFFECTS, listings

from spark_dkrr import DataError, KernelRidgeRegression, load_local
from spark_dkrr.policy import validation
from spark_dkrr.report.page import _words_table
from spark_dkrr.sklearn import KernelRidgeRegressor

QUICK = {"preset": "accurate", "kernel": "product_laplace"}
TRAIN, NEW = listings(), listings(100, seed=1)
X, NEW_X = TRAIN.drop(columns="price"), NEW.drop(columns="price")


@pytest.fixture(scope="module")
def model():
    return KernelRidgeRegressor(**QUICK).fit(X, TRAIN.price)


def test_new_texts_are_predicted_as_well_as_the_summary_says(model):
    error = rmse(model.predict(NEW_X), NEW.price)
    # The words move the price with a deviation of 19.
    assert error < 3 and error == pytest.approx(model.summary_.heldOutRmse, rel=0.5)
    lower, upper = np.reshape(model.predict_interval(NEW_X), (2, -1))
    assert np.median(np.abs(upper - lower)) < 15
    assert np.isfinite(model.predict(NEW_X[:3].assign(title=[None, "", "未知"]))).all()


def test_the_summary_names_the_words_and_the_column_has_one_contribution(model):
    found = model.summary_.words[:3].set_index("word")
    assert found.effect.to_dict() == pytest.approx(WORD_EFFECTS, rel=0.3)
    assert found.share["gold"] == pytest.approx(X.title.str.contains("gold").mean())
    assert "<td>antique</td>" in _words_table(model.summary_)
    contributions = np.asarray(model.predict_contributions(NEW_X))
    truth = sum(NEW.title.str.contains(word) * effect for word, effect in WORD_EFFECTS.items())
    assert contributions.shape == (100, 3) and np.std(contributions[:, 0] - truth) < 3
    assert model.summary_.features == ["title", "size"] and "importance" in model.summary_.plots()


@pytest.mark.filterwarnings("ignore:A full search is due")
def test_a_refit_reads_the_same_columns_as_words():
    # On their own, these rows would make the titles a category.
    common = pd.concat([listings(40, seed=2)] * 10)
    model = KernelRidgeRegressor(**QUICK).fit(X[:100], TRAIN.price[:100])
    model.refit(common.drop(columns="price"), common.price)
    assert model.summary_.columns.readAs.tolist() == ["text", "number"]
    with pytest.raises(DataError, match="text_cols is .., but the earlier model's was ..title"):
        model.set_params(text_cols=[]).refit(X, TRAIN.price)


def test_a_table_larger_than_the_sample_counts_the_terms_of_all_rows(monkeypatch):
    monkeypatch.setattr(validation, "MAX_SAMPLE_ROWS", 200)
    monkeypatch.setattr(validation, "MIN_SAMPLE_ROWS", 200)
    model = KernelRidgeRegressor(**QUICK).fit(X, TRAIN.price)
    share = model.summary_.words.set_index("word").share["gold"]
    assert share == pytest.approx(X.title.str.contains("gold").mean())
    assert rmse(model.predict(NEW_X), NEW.price) < 3


def test_series_may_be_named_by_a_text_and_have_one_that_changes():
    items = listings(3).title
    days = pd.date_range("2024-01-01", periods=60)
    table = pd.merge(pd.DataFrame({"item": items}), pd.DataFrame({"day": days}), how="cross")
    table["note"] = listings(len(table), seed=3).title
    levels = table["item"].map(dict(zip(items, [50, 100, 200], strict=True)))
    sales = levels + np.random.default_rng(0).normal(0, 1, len(table))
    model = KernelRidgeRegressor(text_cols=["item", "note"], **QUICK).fit(table, sales)
    assert model.summary_.seriesCols == ["item"]
    future = model.future_rows(2)
    assert set(future["item"]) == set(items) and "note" not in future
    predictions = model.predict(future.assign(note="gold ring")[table.columns])
    assert_allclose(predictions, levels.groupby(table["item"]).first()[future["item"]], atol=4)


@pytest.mark.main_path
def test_spark_gives_the_in_process_model_and_it_comes_back_whole(spark, model, tmp_path):
    estimator = KernelRidgeRegression(
        featuresCols=["title", "size"], labelCol="price", textCols=["title"], **QUICK
    )
    on_spark = estimator.fit(spark.createDataFrame(TRAIN).coalesce(1))
    found = on_spark.transform(spark.createDataFrame(NEW).coalesce(1)).toPandas().prediction
    assert_allclose(found, model.predict(NEW_X), rtol=2e-3)
    on_spark.save(str(tmp_path / "model"))
    loaded = load_local(tmp_path / "model")
    assert_allclose(loaded.predict(NEW_X), found, rtol=1e-9)
    assert loaded.summary.words.word[0] == "gold"
