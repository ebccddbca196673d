"""A whole fit of series: the backtest, what the series share, and then every series' state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypedDict

import numpy as np

from spark_dkrr.dgcv.shuffling import joined
from spark_dkrr.forecast.backtest import Backtest
from spark_dkrr.forecast.forecaster import Forecaster
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import NUMBER_BYTES
from spark_dkrr.members.member import EarlierMembers, Params
from spark_dkrr.policy import series as policy
from spark_dkrr.series.backtest import (
    Window,
    WindowResult,
    choose_weights,
    forecast_window,
    windows_of,
)
from spark_dkrr.series.distributed import map_series
from spark_dkrr.series.errors import BacktestErrors, backtest_errors, backtest_intervals
from spark_dkrr.series.index import (
    IndexEntries,
    SeriesIndex,
    constant_features_of,
    open_steps,
)
from spark_dkrr.series.intervals import SeriesIntervals, untested_intervals
from spark_dkrr.series.members import SeriesProblem, SharedFit
from spark_dkrr.series.panel import Panel, series_keys
from spark_dkrr.series.parts import LeadWeights, SeriesForecast
from spark_dkrr.series.sample import SeriesSample
from spark_dkrr.series.states import StateModel, States
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.validation import BacktestFold


class SeriesSpec(TypedDict):
    """What was found and chosen, which a refit takes as it is. Its keys are a format."""

    columns: list[str]
    horizon: int
    #: The fields of `LeadWeights` and of `SeriesIntervals`. The default preset has neither.
    weights: Params | None
    intervals: Params | None


class SeriesFit(NamedTuple):
    """The result. The part's `otherwise` is still to be replaced with the rest of the model."""

    part: SeriesForecast
    spec: SeriesSpec
    #: The parameters of the regression, if that has weight.
    regression_params: Params | None
    #: None in a refit, and with too short a history.
    errors: BacktestErrors | None


class _Tuned(NamedTuple):
    shared: SharedFit
    weights: LeadWeights
    intervals: SeriesIntervals
    regression_params: Params | None
    windows: list[WindowResult]


def fit_series(
    data: TrainingData,
    sample: SeriesSample,
    regression: Forecaster,
    members: EarlierMembers,
    saved: tuple[SeriesSpec, Params | None] | None,
) -> SeriesFit:
    """Fit the table's series; or refit them, with a `saved` spec and regression parameters."""
    layout = sample.layout
    horizon = sample.design.horizon
    problem = _problem(data, sample)
    if saved:
        tuned = _from_saved(problem, sample.panel, *saved)
    else:
        tuned = _tune(data, problem, sample, regression, members)

    with data.journal.phase("fitting each series"):
        index, states = index_and_states(data, sample, tuned.shared.state_model)
    assert states is not None
    has_regression = bool(tuned.weights.weights[:, -1].any())
    params = tuned.regression_params if has_regression else None
    # Without parameters, the regression is the effects that all rows share.
    effects = regression.fit(data, None, members, layout.time)
    part = SeriesForecast(
        index=index,
        states=states,
        members=tuned.shared.members,
        regression=regression.fit(data, params, members, layout.time) if has_regression else None,
        end=layout.time.end,
        weights=tuned.weights,
        intervals=tuned.intervals,
        horizon=horizon,
        otherwise=effects,
    )
    spec = SeriesSpec(
        columns=layout.columns,
        horizon=horizon,
        weights={name: array.tolist() for name, array in tuned.weights._asdict().items()},
        intervals=tuned.intervals.to_params(),
    )
    errors = None
    if tuned.windows:
        errors = backtest_errors(tuned.windows, horizon, tuned.weights, part.typical_unit)
    return SeriesFit(part, spec, params, errors)


def _problem(data: TrainingData, sample: SeriesSample) -> SeriesProblem:
    layout = sample.layout
    features = data.features.columns
    # The series have a calendar of their own, so of the time column only durations are covariates.
    owners = data.encoding.owners
    is_usable = owners != owners[layout.time.feature]
    is_usable |= np.array([feature.is_duration for feature in features])
    is_usable &= ~data.encoding.holds_words
    lowest_label, _ = data.label_range
    return SeriesProblem(
        layout=layout,
        design=sample.design,
        features=features,
        usable=np.flatnonzero(is_usable),
        is_nonnegative=lowest_label >= 0,
        seed=data.settings.seed,
    )


def _from_saved(
    problem: SeriesProblem, panel: Panel, spec: SeriesSpec, regression_params: Params | None
) -> _Tuned:
    assert spec["weights"] and spec["intervals"]
    weights = LeadWeights(**{name: np.array(values) for name, values in spec["weights"].items()})
    intervals = SeriesIntervals.from_params(spec["intervals"])
    return _Tuned(problem.fit(panel), weights, intervals, regression_params, [])


def _tune(
    data: TrainingData,
    problem: SeriesProblem,
    sample: SeriesSample,
    regression: Forecaster,
    members: EarlierMembers,
) -> _Tuned:
    panel = sample.panel
    horizon = sample.design.horizon
    tries_regression = (
        data.is_small or sample.layout.series_count <= policy.MAX_SERIES_FOR_REGRESSION
    )
    max_rows = policy.MAX_REGRESSION_ROWS if tries_regression else policy.MAX_WINDOW_ROWS
    windows = windows_of(panel, sample.window_length, max_rows)
    jobs: list[Callable[[], Any]] = [partial(forecast_window, problem, panel, w) for w in windows]
    jobs.append(partial(problem.fit, panel))
    with data.journal.phase("testing the series' forecasts"):
        *results, shared = data.run_on_sample(jobs)

    params = None
    backtest = _regression_backtest(data, sample, windows) if tries_regression else None
    if backtest:
        with data.journal.phase("going forward in time"):
            tuned = regression.tune(data, members, backtest)
        params = tuned.params
        ends = np.cumsum([len(window.rows) for window in windows])
        by_window = np.split(tuned.predictions, ends[:-1])
        results = [r.with_regression(p) for r, p in zip(results, by_window, strict=True)]

    results = [result for result in results if result.scored.rows.size]
    weights = choose_weights([result.scored for result in results], horizon, params is not None)
    intervals = untested_intervals()
    if results:
        intervals = backtest_intervals(results, horizon)
    return _Tuned(shared, weights, intervals, params, results)


def _regression_backtest(
    data: TrainingData, sample: SeriesSample, windows: list[Window]
) -> Backtest | None:
    """The same windows for the regression, or None if one has too few rows before it."""
    layout = sample.layout
    rows = data.sampled_rows
    steps = layout.steps_of(rows.x)
    folds = []
    for window in windows:
        earlier = rows.take(steps < window.start)
        if earlier.size < policy.MIN_REGRESSION_ROWS:
            return None
        end = float(earlier.x[:, layout.time.feature].max())
        folds.append(BacktestFold(end, earlier, sample.panel.rows.take(window.rows)))
    return Backtest(layout.time, folds) if folds else None


def index_and_states(
    data: TrainingData, sample: SeriesSample, model: StateModel | None
) -> tuple[SeriesIndex, States | None]:
    """The index of all series, and with a `model` their states, from a pass on the executors."""
    layout = sample.layout
    constant_features = constant_features_of(sample.panel, layout)
    numbers = 1 + len(constant_features) + (sample.design.state_numbers if model else 0)
    results = map_series(
        data.table.subsets,
        layout,
        sample.design.span,
        partial(_entries_and_states, constant_features, model),
        NUMBER_BYTES * numbers,
    )
    entries = joined([entries for entries, _ in results])
    key_places = np.searchsorted(constant_features, layout.key_features)
    order: Array = np.argsort(series_keys(entries.constants, key_places))
    index = SeriesIndex(
        step=layout.step,
        time_feature=layout.time.feature,
        end=layout.end,
        constant_features=constant_features,
        key_places=key_places,
        constants=entries.constants[order],
        is_live=entries.is_live[order],
        is_open=open_steps(sample.panel, layout.step),
    )
    states = [states for _, states in results if states is not None]
    return index, joined(states).take(order) if states else None


def _entries_and_states(
    constant_features: Array, model: StateModel | None, panel: Panel
) -> tuple[IndexEntries, States | None]:
    states = model.states(panel, [panel.end], panel.end) if model else None
    return IndexEntries.of(panel, constant_features), states
