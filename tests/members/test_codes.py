"""Whole numbers that are codes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables import error, fitted, refitted

from spark_dkrr.columns.feature import Feature
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.additive.codes import code_terms
from spark_dkrr.members.additive.selection import choose_prior, find_codes
from spark_dkrr.model.graph import flatten, rebuild
from spark_dkrr.policy import additive as policy
from spark_dkrr.training.data import Features

STORE_EFFECTS = np.random.default_rng(9).normal(0, 3, 1000)


def sales(rows, seed, stores=60):
    random = np.random.default_rng(seed)
    store = random.integers(0, stores, rows)
    age = random.integers(18, 80, rows)
    price = STORE_EFFECTS[store] + 3 * np.sin(age / 10) + random.normal(0, 0.5, rows)
    return pd.DataFrame({"store": 1000 + 7 * store, "age": age, "price": price})


def as_rows(table):
    ones = np.ones(len(table))
    x = table.drop(columns="price")
    rows = Block(x.to_numpy(float), table.price.to_numpy(), ones, ones, np.arange(len(table)))
    return Features([Feature(name) for name in x]), rows


@pytest.mark.parametrize("stores", [12, 60, 900])
def test_a_code_is_found_but_not_a_quantity_nor_what_the_code_implies(stores):
    table = sales(2000, 0, stores)
    table["floors"] = table.store * 31 % 9
    table["noise"] = np.random.default_rng(1).integers(0, 100, 2000)
    assert find_codes(*as_rows(table)) == [0]


@pytest.mark.parametrize("values", [10, 24, 100])
@pytest.mark.parametrize(
    ("curve", "noise"),
    [(np.sqrt, 0), (np.square, 0), (lambda t: np.sin(6 * t), 0), (lambda t: t > 0.4, 0.3)],
)
def test_a_curve_of_whole_numbers_is_no_code(values, curve, noise):
    random = np.random.default_rng(0)
    x = random.integers(0, values, 1000)
    table = pd.DataFrame({"x": x, "price": curve(x / values) + noise * random.normal(size=1000)})
    assert not find_codes(*as_rows(table))


def test_wild_labels_do_not_hide_a_code():
    table = sales(2000, 0)
    table.loc[:4, "price"] = [900, -700, 1200, 800, -1000]
    assert find_codes(*as_rows(table)) == [0]


def test_a_code_is_crossed_by_its_values():
    table = sales(2000, 0, stores=30)
    table["offer"] = np.resize([0, 1], 2000)
    table["price"] += table.offer * STORE_EFFECTS[table.store % 1000]
    terms = choose_prior(*as_rows(table)).terms
    assert [(0, "values"), (2, "hats")] in [[(b.feature, b.kind) for b in t.bases] for t in terms]


def test_the_values_come_from_all_parts_and_the_rarest_are_dropped(monkeypatch):
    _, rows = as_rows(pd.DataFrame({"code": [5, 3, 5, 9, 3, 5, 1, 1], "price": 0.0}))
    parts = LocalEngine().hold([rows.take(slice(3)), rows.take(slice(3, None))])
    assert_array_equal(code_terms([0], parts)[0].bases[0].knots, [1, 3, 5, 9])
    monkeypatch.setattr(policy, "MAX_CODE_VALUES", 3)
    assert_array_equal(code_terms([0], parts)[0].bases[0].knots, [1, 3, 5])


@pytest.mark.filterwarnings("ignore:Column")
def test_the_accurate_preset_uses_a_code_in_text_says_so_and_refits():
    def in_text(table):
        return table.astype({"store": str})

    model = fitted(in_text(sales(500, 0)), preset="accurate", kernel="gaussian", groupCol="")
    new = in_text(sales(500, 1))
    assert list(model.summary.columns.readAs) == ["number and category", "number"]
    assert error(model, new) < 0.65
    unseen = new.assign(store="1200")
    assert np.abs(model.predict(unseen) - 3 * np.sin(new.age / 10)).max() < 3
    assert_allclose(model.predictContributions(new[:5]).sum(axis=1), model.predict(new[:5]))
    x = new[["store", "age"]].to_numpy(float)
    assert_allclose(rebuild(*flatten(model._model.predictor)).predict(x), model.predict(new))

    again = refitted(model, in_text(sales(700, 2, stores=80)))
    assert "its 80 values" in again.summary.columns.detail[0]
    assert error(again, in_text(sales(500, 3, stores=80))) < 0.65


def test_the_default_preset_warns_until_the_code_is_named():
    (warning,) = (w for w in fitted(sales(400, 0)).summary.warnings if "categoricalCols" in w)
    assert warning.startswith("Column 'store' is read as a quantity")
    named = fitted(sales(400, 0), categorical=["store"], groupCol="")
    assert not any("categoricalCols" in warning for warning in named.summary.warnings)
