from itertools import combinations
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import fitted, homes, with_zips

from spark_dkrr import DataError
from spark_dkrr.model import shapley
from spark_dkrr.model.shapley import Explainer, representative_rows

RANDOM = np.random.default_rng(0)


def enumerated(predict, row, background, owners):
    count = owners.max() + 1

    def worth(columns):
        return predict(np.where(np.isin(owners, columns), row, background)).mean()

    return [
        sum(
            (worth([*some, j]) - worth(some)) / (count * comb(count - 1, size))
            for size in range(count)
            for some in combinations(set(range(count)) - {j}, size)
        )
        for j in range(count)
    ]


def tangled(x):
    return np.tanh(x[:, 0] * x[:, 1] * x[:, 2]) + np.abs(x[:, 1:].sum(axis=1))


def in_pairs(x):
    return np.sin(x[:, 0]) * x[:, 3] ** 2 + x[:, 1] * x[:, 7] + np.abs(x[:, 2])


@pytest.mark.parametrize(
    ("predict", "owners"),
    [(tangled, [0, 0, 0]), (tangled, [0, 1, 1, 2, 3, 4]), (in_pairs, list(range(8)))],
)
def test_exact_for_few_columns_and_for_terms_in_pairs(predict, owners, monkeypatch):
    monkeypatch.setattr(shapley, "_BATCH_NUMBERS", 500)
    owners, (x, background) = np.array(owners), RANDOM.normal(size=(2, 5, len(owners)))
    found = Explainer(predict, background, owners, owners.max() + 1)(x, predict(x))
    wanted = [enumerated(predict, row, background, owners) for row in x]
    assert_allclose(found[:, :-1], wanted, atol=1e-12)
    assert_allclose(found[:, -1], predict(background).mean())


def test_ten_columns_cost_under_300_predictions_and_are_near_the_enumeration():
    owners, (x, background), asked = np.arange(10), RANDOM.normal(size=(2, 16, 10)), []
    explainer = Explainer(lambda x: asked.append(len(x)) or tangled(x), background, owners, 10)
    found = explainer(x, tangled(x))
    assert 16 + sum(asked[1:]) <= 300 * 16
    assert_allclose(found.sum(axis=1), tangled(x))
    wanted = np.array([enumerated(tangled, row, background, owners) for row in x[:3]])
    assert np.std(found[:3, :-1] - wanted) < 0.1 * tangled(x).std()
    assert_allclose(explainer(x[4:5], tangled(x[4:5])), found[4:5])


def test_the_background_has_the_tables_means_and_spread():
    table = RANDOM.lognormal(size=(1000, 4))
    chosen = np.log(table)[representative_rows(np.log(table), 16)]
    assert np.abs(chosen.mean(axis=0)).max() < 0.15 and (chosen.std(axis=0) > 0.7).all()


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_a_category_is_one_column_and_one_that_is_left_out_gets_zero(preset):
    rows = with_zips().assign(note=[f"free text {k}" for k in range(400)])
    model, new = fitted(rows, preset=preset), with_zips(60, 1).assign(note="")
    found = model.predictContributions(new)
    assert model.contributionNames == ["size", "age", "area", "note"] and not found[:, 3].any()
    assert_allclose(found.sum(axis=1), model.predict(new))
    assert np.polyfit(new["size"], found[:, 0], 1)[0] == pytest.approx(2, abs=0.1)
    assert np.polyfit(new.age, found[:, 1], 1)[0] == pytest.approx(-1.5, abs=0.15)
    assert found[0, -1] == pytest.approx(rows.price.mean(), abs=8)
    assert_allclose(model.predictContributions(new.iloc[0]), found[0])
    assert model.contributionError() < 1e-6


def test_the_stated_error_is_that_against_the_enumeration():
    more = dict(zip("abcd", RANDOM.normal(size=(4, 400)), strict=True))
    rows = homes().assign(**more)
    model = fitted(rows.assign(price=rows.price + 60 * np.tanh(rows.a * rows.b * rows.c)))
    predictor = model._model.predictor
    x, background = predictor.examples[-8:], predictor.examples[:16]
    wanted = [enumerated(predictor.predict, row, background, np.arange(6)) for row in x]
    actual = np.sqrt(np.mean((model.predictContributions(x)[:, :-1] - wanted) ** 2))
    assert 0.5 < model.contributionError() / actual < 2


def test_too_many_columns_are_refused():
    with pytest.raises(DataError, match="contributionsCol takes up to 500"):
        Explainer(tangled, np.zeros((2, 501)), np.arange(501), 501)
