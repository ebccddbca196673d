"""What the backtest says of the errors to expect, with no row scored by weights that it chose."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from spark_dkrr.dgcv.shuffling import joined
from spark_dkrr.forecast.forecaster import ForwardScore
from spark_dkrr.kernels import Array
from spark_dkrr.policy import series as policy
from spark_dkrr.series.backtest import (
    WindowForecasts,
    WindowResult,
    choose_weights,
    window_weights,
)
from spark_dkrr.series.intervals import SeriesIntervals, Spreads, calibrate
from spark_dkrr.series.members import LAST_SEASON, NAMES
from spark_dkrr.series.parts import LeadWeights

#: The name in `summary.members` of the regression on the calendar and the covariates.
REGRESSION = "regression on the calendar"


class LeadError(TypedDict):
    """The backtest's errors at one lead."""

    lead: int
    rows: int
    rmse: float
    lastPeriodRmse: float


class BacktestErrors(NamedTuple):
    """All are for the leads up to the horizon, each of which counts alike."""

    rmse: float
    last_season_rmse: float
    by_lead: list[LeadError]
    scores: list[ForwardScore]
    #: The forecasts from the origin one horizon before the end, and their blend.
    path: WindowForecasts
    path_forecasts: Array


def _weights_of_the_others(results: Sequence[WindowResult], horizon: int) -> list[LeadWeights]:
    """For each window, the weights that the other windows choose."""
    return [
        choose_weights(
            [other.scored for other in results if other is not result],
            horizon,
            result.has_regression,
        )
        for result in results
    ]


def backtest_errors(
    results: Sequence[WindowResult], horizon: int, weights: LeadWeights, unit: float
) -> BacktestErrors:
    """A window's errors are rescaled from its series' typical unit to `unit`, that of all now.

    `weights` are those of the model, which are only reported.
    """
    windows = [result.scored for result in results]
    others_weights = _weights_of_the_others(results, horizon)
    squares = []
    row_weights = []
    for k, (window, share) in enumerate(zip(windows, window_weights(len(windows)), strict=True)):
        errors = np.vstack([window.forecasts, window.blended(others_weights[k])]) - window.rows.y
        squares.append(np.square(_rescaling(window, horizon, unit) * errors))
        row_weights.append(share * window.rows.w)
    all_squares = np.hstack(squares)
    all_weights = np.concatenate(row_weights)
    leads = np.concatenate([window.leads for window in windows])

    tested_leads = np.unique(leads[leads <= max(horizon, leads.min())])
    # A row for each lead, and a column for each member and then for the blend.
    mean_squares = np.array(
        [np.average(all_squares[:, leads == h], 1, all_weights[leads == h]) for h in tested_leads]
    )
    by_lead = [
        LeadError(
            lead=int(lead),
            rows=int(np.count_nonzero(leads == lead)),
            rmse=float(row[-1]),
            lastPeriodRmse=float(row[LAST_SEASON]),
        )
        for lead, row in zip(tested_leads, np.sqrt(mean_squares), strict=True)
    ]
    rmses = np.sqrt(mean_squares.mean(axis=0)).tolist()
    mean_weights = weights.at(tested_leads).mean(axis=1).tolist()
    names = [*NAMES, REGRESSION] if results[0].has_regression else NAMES
    path = results[-1].path
    return BacktestErrors(
        rmse=rmses[-1],
        last_season_rmse=rmses[LAST_SEASON],
        by_lead=by_lead,
        scores=list(map(ForwardScore, names, rmses, mean_weights)),
        path=path,
        path_forecasts=path.blended(others_weights[-1]),
    )


def _rescaling(window: WindowForecasts, horizon: int, unit: float) -> float:
    is_near = window.leads <= max(horizon, window.leads.min())
    unit_then = np.sqrt(np.mean(np.square(window.units[is_near])))
    return float(np.clip(unit / unit_then, *policy.RESCALING_RANGE))


def backtest_intervals(results: Sequence[WindowResult], horizon: int) -> SeriesIntervals:
    """The intervals that suit the errors. A series of zeros has no scale, and its rows no say."""
    windows = [result.scored for result in results]
    weighted = zip(windows, _weights_of_the_others(results, horizon), strict=True)
    pairs = [(window, window.blended(weights)) for window, weights in weighted]
    by_window = [window.spreads(forecasts, horizon) for window, forecasts in pairs]
    noise, factors = joined(by_window)
    errors = np.concatenate([window.rows.y - forecasts for window, forecasts in pairs])
    sizes = np.concatenate([window.states.size[window.targets.which] for window in windows])
    has_scale = sizes > policy.MIN_SIZE
    is_near = np.concatenate([window.leads for window in windows]) <= horizon
    return calibrate(
        Spreads(noise[has_scale], factors[has_scale]), errors[has_scale], is_near[has_scale]
    )
