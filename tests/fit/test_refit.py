import numpy as np
import pytest
from tables import coverage, daily_sales, error, fitted, homes, refitted, used_cars, with_zips

from spark_dkrr import DataError
from spark_dkrr.ensemble.presets import PRESETS

EVERY = [{}, {"preset": "accurate"}, {"learnFeatureScales": True, "localExperts": True}]


@pytest.fixture
def forbid_searches(monkeypatch):
    def forbid():
        for preset in PRESETS.values():
            for searcher in (*preset.members, preset.forecaster):
                monkeypatch.setattr(searcher, "tune", None)

    return forbid


@pytest.mark.parametrize("chosen", EVERY)
def test_a_refit_searches_nothing_learns_new_categories_and_is_as_good(chosen, forbid_searches):
    rows, new = with_zips(800, 1), with_zips(1500, 2)
    old = with_zips(600)
    earlier = fitted(old[old.area.isin(old.area.unique()[:25])], **chosen)
    full = fitted(rows, **chosen)
    forbid_searches()
    model = refitted(earlier, rows)
    assert error(model, new) < 1.05 * error(full, new) < 0.5 * error(earlier, new)
    assert len(model.summary.scores) == 1 and model.summary.searchDue is False
    assert model.summary.rows == 800 and coverage(model, new) == pytest.approx(0.9, abs=0.04)


def test_lambda_follows_the_number_of_rows():
    earlier = fitted(homes(300))
    summary = refitted(earlier, homes(600, 1)).summary
    assert summary.regParam == pytest.approx(earlier.summary.regParam / 2)
    assert summary.bandwidth == earlier.summary.bandwidth


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_the_training_period_moves_on(preset, forbid_searches):
    rows = daily_sales(900)
    earlier, full = (fitted(rows[:end], "sales", preset=preset) for end in (740, 830))
    forbid_searches()
    model = refitted(earlier, rows[:830], "sales")
    assert error(model, rows[740:830], "sales") < 0.5 * error(earlier, rows[740:830], "sales")
    assert error(model, rows[830:], "sales") < error(full, rows[830:], "sales") + 5
    assert model.summary.forwardRmse == pytest.approx(earlier.summary.forwardRmse, rel=0.2)


def test_a_search_is_due_when_the_choices_no_longer_suit_and_stays_due():
    earlier, rows = fitted(homes()), homes(400, 1)
    assert not refitted(earlier, rows.assign(price=3 * rows.price)).summary.searchDue
    rows = rows.assign(price=rows.price + 30 * np.sin(rows.age))
    model = refitted(earlier, rows)
    assert model.summary.searchDue and "A full search is due" in model.summary.warnings[0]
    assert refitted(model, rows).summary.searchDue
    assert "there are 1,700 rows" in refitted(earlier, homes(1700)).summary.warnings[0]


def test_other_columns_or_a_label_with_no_logarithm_are_refused():
    with pytest.raises(DataError, match="'area' is a feature of the new rows alone"):
        refitted(fitted(homes()), with_zips())
    rows = used_cars(150)
    with pytest.raises(DataError, match="logarithm, but the new labels go down to -"):
        refitted(fitted(rows, preset="accurate"), rows.assign(price=rows.price - 5000))
