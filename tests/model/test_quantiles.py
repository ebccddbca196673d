import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import daily_sales, fitted, homes

from spark_dkrr import ParameterError

LEVELS = [0.05, 0.5, 0.95]


def claims(rows, seed):
    """Most are near a line, and a few far above it."""
    random = np.random.default_rng(seed)
    age, large = random.uniform(18, 65, rows), random.random(rows) < 0.12
    extra = random.normal(0, 100, rows) + large * random.uniform(2000, 20_000, rows)
    return pd.DataFrame({"age": age, "price": 60 * age + extra})


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_skewed_errors_give_skewed_quantiles_that_hold(preset):
    rows, new = claims(1500, 0), claims(6000, 1)
    model = fitted(rows, preset=preset)
    found, (lower, upper) = model.predictQuantiles(new, LEVELS), model.predictInterval(new)
    assert_allclose((new.price.to_numpy()[:, None] <= found).mean(axis=0), LEVELS, atol=0.03)
    assert_allclose(found[:, [0, 2]].T, [lower, upper])
    assert lower.min() >= 0
    assert np.mean(upper - model.predict(new)) > 3 * np.mean(model.predict(new) - lower)


def test_symmetric_errors_keep_symmetric_quantiles():
    model, new = fitted(homes(1000)), homes(3000, 1)
    found = model.predictQuantiles(new, LEVELS)
    assert_allclose(found[:, 2] - found[:, 1], found[:, 1] - found[:, 0])
    assert_allclose((new.price.to_numpy()[:, None] <= found).mean(axis=0), LEVELS, atol=0.03)


@pytest.mark.filterwarnings("ignore:Column")
@pytest.mark.parametrize("seed", range(3))
def test_quantiles_never_cross_inside_later_or_far_outside(seed):
    random, rows = np.random.default_rng(seed), daily_sales(seed=seed)
    rows = rows.assign(
        sales=rows.sales + 60 * random.exponential(size=490) ** 2, load=random.random(490)
    )
    model, levels = fitted(rows[:400], "sales"), np.sort(random.random(40) ** 3)
    found = model.predictQuantiles(rows.assign(load=random.normal(0, 3, 490)), [*levels, 1 - 1e-9])
    assert model._model.predictor.intervals.skew and (np.diff(found) >= 0).all()
    assert np.isfinite(found).all() and model.predictQuantiles(rows.iloc[0]).shape == (9,)


@pytest.mark.parametrize("levels", [[], [0.0], [0.5, 95], [np.nan]])
def test_a_probability_outside_0_to_1_is_refused(levels):
    with pytest.raises(ParameterError, match="quantileProbabilities must lie between"):
        fitted(homes(30)).predictQuantiles(homes(1), levels)
