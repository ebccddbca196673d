"""Odd tables of series give finite forecasts and ordered quantiles, and NumPy warns of nothing."""

import numpy as np
import pandas as pd
import pytest
from panels import noise, panel
from tables import fitted

DAYS = pd.date_range("2024-01-01", periods=46)
ITEMS = list("abc")


def with_gaps(*gaps):
    labels = 100 + noise(3, 46)
    for gap in gaps:
        labels[gap] = np.nan
    return labels


LABELS = {
    "constant": np.full((3, 46), 7.0),
    "zeros": np.zeros((3, 46)),
    "one of zeros": np.outer([0, 1, 1], np.ones(46)) * (100 + noise(3, 46)),
    "a lone sale": 5.0 * (np.arange(138) == 20).reshape(3, 46),
    "sizes far apart": np.array([[1e-9], [1], [1e12]]) * (100 + noise(3, 46)),
    "a line": np.outer([1, 2, -3], np.arange(46.0)),
    "one row so far": with_gaps(np.s_[0, :39]),
    "all start late": with_gaps(np.s_[1:, :35]),
    "two rows ago": with_gaps(np.s_[0, 2:40]),
    "a long closure": with_gaps(np.s_[:, 22:36]),
    "six steps": with_gaps(np.s_[:, :34]),
    "three steps": with_gaps(np.s_[:, :37]),
}


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", LABELS)
def test_a_forecast_is_finite_and_near_its_series(name):
    price = np.where(noise(3, 46, seed=1) > 5, np.nan, noise(3, 46, seed=2))
    table = panel(DAYS, LABELS[name], item=ITEMS, price=price)
    is_later = table.time >= DAYS[40]
    model = fitted(table[~is_later], "y", preset="accurate", kernel="matern32")
    later = table[is_later]
    assert model.summary.seriesCols == ["item"]
    errors = np.abs(model.predict(later) - later.y)
    sizes = table.y.abs().groupby(table.item).max()[later.item].to_numpy()
    assert (errors <= 0.35 * sizes + 1e-12).all()
    quantiles = model.predictQuantiles(later.assign(time=later.time + pd.Timedelta(days=400)))
    assert np.isfinite(quantiles).all() and (np.diff(quantiles, axis=1) >= 0).all()
