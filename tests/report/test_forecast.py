from dataclasses import replace

import pytest
from tables import fitted, weekly_panel

from spark_dkrr.report import forecast_text
from spark_dkrr.report.forecast_figures import forecasts


@pytest.fixture(scope="module")
def model():
    return fitted(weekly_panel(stores=1, weeks=50), "sales", preset="accurate", horizon=3)._model


def test_the_figures_draw_what_the_record_holds(model):
    record = model.record
    figures = forecasts(model)
    plot = record.forecast_plots[1]
    axes = figures[f"forecast: {plot['title']}"]
    drawn = {line.get_label(): list(line.get_ydata()) for line in axes.lines}
    assert drawn == {name: plot[name]["values"] for name in ("history", "backtest", "forecast")}
    assert len(axes.collections) == 1 and not figures["forecast: Total"].collections
    own, naive = figures["forecast error by lead"].lines
    assert list(own.get_ydata()) == [row["rmse"] for row in record.errors_by_lead]
    assert list(naive.get_ydata()) == [row["lastPeriodRmse"] for row in record.errors_by_lead]


def test_the_words_state_the_series_and_the_origin_of_the_error(model):
    words = forecast_text.series(model.record)
    assert "3 series, one for each 'item'" in words and "one week" in words and "3 steps" in words
    assert "refit" not in forecast_text.forward_error(model.record)
    assert "refit" in forecast_text.forward_error(replace(model.record, search_due=False))


@pytest.mark.parametrize(
    ("rmse", "weight", "expected"),
    [
        (3, 0.2, ""),
        (1, 0.2, "has the lowest backtest error of"),
        (3, 0.6, "has the largest weight of"),
        (1, 0.6, "has the lowest backtest error and the largest weight of"),
    ],
)
def test_a_win_of_the_last_season_is_stated(model, rmse, weight, expected):
    members = [
        {"name": "each series", "forwardRmse": 2, "forwardWeight": 1 - weight},
        {"name": "last season", "forwardRmse": rmse, "forwardWeight": weight},
    ]
    words = forecast_text.last_season(replace(model.record, members=members))
    assert expected in words and bool(words) == bool(expected)
