"""The wording of report.html."""

import numpy as np
import pandas as pd
import pytest

from spark_dkrr.report.page import render
from spark_dkrr.report.summary import Summary
from spark_dkrr.sklearn import KernelRidgeRegressor


@pytest.fixture(scope="module")
def summary():
    size = np.arange(40.0)
    return KernelRidgeRegressor().fit(pd.DataFrame({"size": size}), np.sin(size / 5)).summary_


@pytest.fixture
def page_for(summary, monkeypatch):
    """Renders the page, without its figures, for a model's error beside a linear fit's of 100."""
    monkeypatch.setattr(Summary, "plots", lambda _: {})
    facts = {
        "label": "price",
        "baselineHeldOutRmse": {"linear": 100.0, "constant": 200.0},
        "forwardRmse": None,
        "warnings": [],
        "columns": [],
        "versions": {},
        "seed": 0,
        "timings": {"total": 1.0},
    }
    return lambda rmse: render(summary, {**facts, "heldOutRmse": rmse})


@pytest.mark.parametrize(
    ("rmse", "comparison"),
    [(99.6, "about equal to"), (100.4, "about equal to"), (99.4, "1% below"), (125, "25% above")],
)
def test_the_error_is_compared_with_a_linear_fits(page_for, rmse, comparison):
    assert f"It is {comparison} a linear fit" in page_for(rmse)


def test_the_held_out_error_is_named_and_explained(page_for):
    page = page_for(50)
    assert "<dt>held-out RMSE</dt>" in page
    assert "each predicted by a fit that left it out" in page
    assert "leave-one-out" not in page
