"""Counts and bounded labels: limits, piles and totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import poisson
from tables import fitted

from spark_dkrr.linalg.block import Block
from spark_dkrr.members.member import MemberFit
from spark_dkrr.members.totals import with_matched_totals
from spark_dkrr.model.graph import flatten, rebuild
from spark_dkrr.parts import Rows
from spark_dkrr.training.label_limits import find_limits

LEVELS = np.array([0.01, 0.25, 0.5, 0.75, 0.95, 0.99])
PRESETS = ["paper", "accurate"]


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda r: r.normal(size=1000), (None, None, False)),
        (lambda r: r.normal(500, 20, 1000), (0, None, False)),
        (lambda r: r.normal(size=40).repeat(25), (None, None, False)),
        (lambda r: r.lognormal(1, 1, 1000), (0, None, False)),
        (lambda r: -r.lognormal(1, 1, 1000), (None, 0, False)),
        (lambda r: r.random(1000) < 0.01, (0, 1, True)),
        (lambda r: r.poisson(0.3, 300), (0, None, True)),
        (lambda r: r.poisson(30, 1000), (0, None, True)),
        (lambda r: 1 + r.binomial(4, 0.75, 1000), (1, 5, True)),
        (lambda r: r.beta(2, 3, 1000), (0, 1, False)),
        (lambda r: 100 * r.beta(5, 2, 1000), (0, 100, False)),
        (lambda r: r.normal(size=1000).clip(-1, 1.5), (-1, 1.5, False)),
    ],
)
def test_the_limits_that_labels_show(draw, expected):
    labels = draw(np.random.default_rng(0)).astype(float)
    assert find_limits(labels, (labels.min(), labels.max())) == expected


def test_a_label_that_is_still_rising_has_no_ceiling():
    labels = np.linspace(20, 99, 500)
    assert find_limits(labels, (20, 99), times=np.arange(500)).high is None


def events(rows, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, rows)
    return pd.DataFrame({"x": x, "y": 1.0 * (random.random(rows) < expit(3 * x))})


@pytest.mark.filterwarnings("ignore:Column")
@pytest.mark.parametrize("preset", PRESETS)
def test_the_quantiles_of_a_0_1_label_are_0_or_1(preset):
    model = fitted(events(400, 0), "y", preset=preset)
    new = pd.DataFrame({"x": [-1.5, -0.2, 0.2, 1.5, -30, 30]})
    assert set(model.predictQuantiles(new, LEVELS).ravel()) == {0, 1}
    assert_array_equal(model.predictQuantiles(new[:4], [0.5])[:, 0], [0, 0, 1, 1])
    ends = np.array(model.predictInterval(events(500, 1), coverage=0.99))
    assert ends.min() == 0 and ends.max() == 1


def test_only_the_papers_predictions_on_numbers_may_leave_the_limits():
    rows = events(200, 0)
    rows["y"] = 1.0 * (rows.x > 0)
    predictions = fitted(rows, "y").predict(rows)
    assert predictions.min() < 0
    assert_allclose(predictions, fitted(rows.assign(y=rows.y - 0.5), "y").predict(rows) + 0.5)
    rows["kind"] = np.resize(["a", "b"], 200)
    for preset in PRESETS:
        model = fitted(rows, "y", preset=preset)
        predictions = model.predict(rows)
        assert predictions.min() >= 0 and predictions.max() <= 1
        assert_allclose(
            model.predictContributions(rows[:9]).sum(axis=1), predictions[:9], atol=1e-9
        )


@pytest.mark.parametrize("preset", PRESETS)
def test_the_quantiles_of_counts_are_near_poissons(preset):
    random = np.random.default_rng(0)
    x = random.uniform(-2.5, 2, 700)
    model = fitted(pd.DataFrame({"x": x, "y": random.poisson(np.exp(x))}), "y", preset=preset)
    new = np.linspace(-2.3, 1.8, 50)
    found = model.predictQuantiles(pd.DataFrame({"x": new}), LEVELS)
    assert np.abs(found - poisson.ppf(LEVELS, np.exp(new)[:, None])).mean() < 0.3
    assert (found % 1 == 0).all() and (np.diff(found) >= 0).all()
    predictor = model._model.predictor
    saved = rebuild(*flatten(predictor))
    assert_array_equal(saved.with_uncertainty(new[:, None], None, LEVELS, np.float64)[1:].T, found)


def shop(days):
    """Two items with the same mean: one sells every day, and the other one day in ten."""
    random = np.random.default_rng(0)
    dates = pd.date_range("2023-01-01", periods=days)
    rare = random.gamma(20, 5, days) * (random.random(days) < 0.1)
    sales = {"rare": rare, "steady": random.gamma(20, 0.5, days)}
    items = [pd.DataFrame({"day": dates, "item": name, "y": y}) for name, y in sales.items()]
    return pd.concat(items).sort_values("day", ignore_index=True)


@pytest.mark.parametrize("preset", PRESETS)
def test_an_item_that_sells_one_day_in_ten_has_the_median_zero_now_and_later(preset):
    rows = shop(210)
    model = fitted(rows[:400], "y", preset=preset, kernel="gaussian")
    low, median, high = model.predictQuantiles(rows, [0.01, 0.5, 0.98]).T
    is_rare = rows.item == "rare"
    assert low.min() == 0 and model.predict(rows).min() >= 0
    assert (median[is_rare] == 0).all() and np.median(high[is_rare]) > 50
    assert_allclose(median[~is_rare], 10, rtol=0.4)


def test_a_forecast_of_a_percentage_stays_below_100():
    random = np.random.default_rng(0)
    days = pd.date_range("2023-01-01", periods=130)
    rows = pd.DataFrame({"day": days, "y": 100 * random.beta(8, 1, 130)})
    model = fitted(rows[:120], "y", preset="accurate", kernel="gaussian")
    assert model.predictQuantiles(rows[120:], [0.999]).max() == 100


def test_totals_match_in_each_category_when_the_noise_differs():
    random = np.random.default_rng(0)
    x = random.normal(size=(1000, 2))
    kind = random.integers(0, 2, 1000)
    noise = np.where(kind, 1.0, 0.1) * random.normal(size=1000)
    rows = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "kind": np.array(["calm", "wild"])[kind]})
    rows["y"] = np.exp(x.sum(axis=1) + noise)
    model = fitted(rows, "y", preset="accurate", kernel="gaussian")
    totals = rows.assign(predicted=model.predict(rows)).groupby("kind").sum()
    assert sum(one["weight"] for one in model._model.record.members if "log" in one["name"]) > 0.5
    assert_allclose(totals.predicted, totals.y, rtol=0.05)


@pytest.mark.parametrize("rate", [0.02, 5])
def test_totals_that_differ_by_chance_get_no_factors(rate):
    random = np.random.default_rng(0)
    x = random.integers(0, 30, (3000, 5)).astype(float)
    ones = np.ones(3000)
    rows = Block(x, random.poisson(rate, 3000) * ones, ones, ones, np.arange(3000))
    fit = MemberFit("right", None, rate * ones)
    assert with_matched_totals(fit, rows, 0.0, 1.0, range(5)) is fit


def test_a_rows_own_label_is_not_in_its_held_out_factor():
    class One:
        def evaluate(self, rows):
            return np.ones(len(rows.x))

    x = np.repeat([[0.0], [1.0]], 100, axis=0)
    y = (1 + 2 * x[:, 0]) * np.random.default_rng(0).uniform(0.5, 1.5, 200)
    ones = np.ones(200)
    rows = Block(x, y, ones, ones, np.arange(200))
    matched = with_matched_totals(MemberFit("one", One(), ones), rows, 0.0, 1.0, [0])
    assert_allclose(matched.held_out[100:], (y[100:].sum() - y[100:]) / 99, rtol=0.005)
    assert np.corrcoef(matched.held_out[100:], y[100:])[0, 1] < -0.99
    assert_allclose(
        Rows(np.array([[1.0], [7.0]])).of(matched.part), [y[100:].mean(), 1], rtol=0.005
    )
