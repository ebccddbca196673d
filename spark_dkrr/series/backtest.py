"""The backtest of series: everything is fitted before a window, and forecasts from origins in it.

Within a window the states take in new rows, as they would in a refit, and all that the series
share stays as it was.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, concatenate
from spark_dkrr.linalg.shuffle import generator
from spark_dkrr.members.blend import blend_weights
from spark_dkrr.policy import series as policy
from spark_dkrr.policy import validation
from spark_dkrr.series.intervals import Spreads
from spark_dkrr.series.members import SeriesProblem, Targets, pairs_of
from spark_dkrr.series.panel import Panel
from spark_dkrr.series.parts import LeadWeights, blend
from spark_dkrr.series.states import States

# The number of the random stream that thins the pairs of an origin and a row.
_PAIR_STREAM = 8


class Window(NamedTuple):
    """The steps from `start` to before `end`, and the panel's rows in them that are scored."""

    start: int
    end: int
    rows: Array


def windows_of(panel: Panel, length: int, max_rows: int) -> list[Window]:
    """The last windows of this length, the earliest first, that have enough rows on both sides."""
    windows = []
    for count in range(policy.WINDOWS, 0, -1):
        first = panel.end - count * length - panel.start
        has_history = np.zeros(panel.series_count, bool)
        has_history[panel.series[panel.columns < first]] = True
        in_window = (panel.columns >= first) & (panel.columns < first + length)
        # The panel's rows are in random order.
        rows = np.flatnonzero(in_window & has_history[panel.series])[:max_rows]
        if first >= policy.MIN_WARM_UP and len(rows) >= policy.MIN_WINDOW_ROWS:
            windows.append(Window(panel.start + first, panel.start + first + length, rows))
    return windows


class WindowForecasts(NamedTuple):
    """Forecasts for pairs of an origin and a later row of a window."""

    #: The row of each pair, as a position among the window's rows; and those rows.
    positions: Array
    rows: Block
    #: The states lack their histories and coefficients, which a task need not send back.
    states: States
    targets: Targets
    #: A row for each member. The last is the regression's, which is zero until it is filled in.
    forecasts: Array

    @property
    def leads(self) -> Array:
        """The lead of each pair."""
        return self.targets.leads(self.states)

    @property
    def units(self) -> Array:
        """The scale of each pair's series at its origin, in the label's units."""
        units: Array = (self.states.size * self.states.unit)[self.targets.which]
        return units

    @property
    def has_stopped(self) -> Array:
        """1 for each pair whose series had stopped at its origin."""
        return self.states.has_stopped[self.targets.which]

    def blended(self, weights: LeadWeights) -> Array:
        """The forecast of each pair."""
        return blend(self.forecasts, weights, self.states, self.targets)

    def spreads(self, forecasts: Array, horizon: int) -> Spreads:
        """What the errors of these forecasts depend on."""
        return Spreads.of(self.states, self.targets, forecasts, horizon)


class WindowResult(NamedTuple):
    """All forecasts of one window."""

    #: Those that are scored, from all origins; and those from one horizon before its end.
    scored: WindowForecasts
    path: WindowForecasts
    has_regression: bool = False

    def with_regression(self, predictions: Array) -> WindowResult:
        """With the regression's prediction for each of the window's rows, from whatever origin."""

        def filled(pairs: WindowForecasts) -> WindowForecasts:
            forecasts = np.vstack([pairs.forecasts[:-1], predictions[pairs.positions]])
            return pairs._replace(forecasts=forecasts)

        return WindowResult(filled(self.scored), filled(self.path), True)


def band_borders(horizon: int) -> Array:
    """The last lead of each band of leads that has weights of its own, but for the farthest."""
    return np.unique(np.ceil(horizon * np.array(policy.LEAD_BANDS)))


def forecast_window(problem: SeriesProblem, panel: Panel, window: Window) -> WindowResult:
    """Fit the rows before the window, and forecast its rows from several origins. It is a task."""
    horizon = problem.design.horizon
    shared = problem.fit(panel.between(panel.start, window.start))
    length = window.end - window.start
    affordable = min(policy.MAX_WINDOW_ORIGINS, policy.MAX_WINDOW_STATES // panel.series_count)
    count = min(affordable, policy.ORIGINS_PER_HORIZON * length // horizon)
    offsets = np.linspace(0, length, max(1, count), endpoint=False).astype(int)
    path_origin = max(window.start, window.end - horizon)
    origins = np.union1d(window.start + offsets, [path_origin]).tolist()
    states = shared.state_model.states(panel, origins, window.start)
    rows, which = pairs_of(panel, origins, states, window.rows, length)
    steps = panel.start + panel.columns[rows]

    def forecasts_of(pairs: Array) -> WindowForecasts:
        scored = panel.rows.take(rows[pairs])
        targets = Targets(scored.x, steps[pairs], which[pairs])
        no_features = scored.x[:, :0]
        return WindowForecasts(
            positions=np.searchsorted(window.rows, rows[pairs]),
            rows=scored._replace(x=no_features),
            states=States(*(field[:, :0] if field.ndim == 2 else field for field in states)),
            targets=targets._replace(x=no_features),
            forecasts=np.vstack([shared.members.forecasts(states, targets), np.zeros(len(pairs))]),
        )

    bands = np.searchsorted(band_borders(horizon), steps - states.last_step[which])
    order = generator(problem.seed, _PAIR_STREAM).permutation(len(rows))
    by_band = [order[bands[order] == band][: policy.MAX_BAND_PAIRS] for band in np.unique(bands)]
    on_path = np.flatnonzero(which // panel.series_count == origins.index(path_origin))
    return WindowResult(forecasts_of(np.concatenate([order[:0], *by_band])), forecasts_of(on_path))


def window_weights(count: int) -> Array:
    """They sum to 1. A later window has more history, and is more like the final fit."""
    shares = 1 - validation.BACKTEST_WINDOW * np.arange(count, 0, -1)
    weights: Array = shares**validation.BACKTEST_HISTORY_POWER
    return weights / float(weights.sum())


def choose_weights(
    windows: Sequence[WindowForecasts], horizon: int, has_regression: bool
) -> LeadWeights:
    """For each band of leads, the best weights in these windows, drawn towards the prior ones."""
    borders = band_borders(horizon)
    priors = _prior_weights(borders, horizon, has_regression)
    knots = np.sqrt(np.r_[1, borders] * np.r_[borders, policy.LEAD_BANDS[-1] * borders[-1]])
    if not windows:
        return LeadWeights(knots, priors)
    shares = window_weights(len(windows))
    # Errors count in proportion to a series' scale and not to its square, so that a few large
    # series do not decide alone.
    floor = policy.UNIT_FLOOR * np.mean([window.units.mean() for window in windows])
    weighted = [
        window.rows._replace(w=window.rows.w * share / (window.units + floor))
        for window, share in zip(windows, shares, strict=True)
    ]
    rows = concatenate(weighted)
    leads = np.concatenate([window.leads for window in windows])
    steps = np.concatenate([window.targets.steps for window in windows])
    is_running = np.concatenate([window.has_stopped for window in windows]) == 0
    forecasts = np.hstack([window.forecasts for window in windows])
    count = len(forecasts) - (not has_regression)

    weights = priors.copy()
    for band, prior in enumerate(priors):
        in_band = (np.searchsorted(borders, leads) == band) & is_running
        if np.count_nonzero(in_band) < policy.MIN_WINDOW_ROWS:
            # An untested band goes on with the nearer one's weights, if that was tested.
            weights[band] = weights[max(0, band - 1)]
            continue
        # Errors at the lead h stay alike for about h steps, and series share their shocks.
        longest_lead = np.quantile(leads[in_band], policy.LONGEST_LEAD_QUANTILE)
        independent_periods = len(np.unique(steps[in_band])) / longest_lead
        shrinkage = policy.WEIGHT_SHRINKAGE / independent_periods**2
        if band == len(borders):
            shrinkage = policy.FAR_WEIGHT_SHRINKAGE
        weights[band, :count] = blend_weights(
            rows.take(in_band), forecasts[:count, in_band], shrinkage, prior[:count]
        )
    return LeadWeights(knots, weights)


def _prior_weights(borders: Array, horizon: int, has_regression: bool) -> Array:
    """A row for each band. The farther a lead, the less a series' last rows say of it."""
    first_leads = np.r_[0, borders] / horizon
    regression = np.interp(first_leads, *policy.REGRESSION_PRIOR) * has_regression
    return np.column_stack([np.outer(1 - regression, policy.MEMBER_PRIOR), regression])
