"""The errors and the intervals of rows after the training period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_dkrr.ensemble.forecasting import Forecast
from spark_dkrr.fit.forecast_plots import forecast_plots
from spark_dkrr.forecast.backtest import Backtest
from spark_dkrr.forecast.forecaster import ForwardScore, TunedForecaster
from spark_dkrr.forecast.last_period import last_period_rmse
from spark_dkrr.kernels import Array
from spark_dkrr.model.intervals import Intervals, LaterIntervals
from spark_dkrr.model.model import Model
from spark_dkrr.model.record import MemberScore, Record
from spark_dkrr.parts import Part, Rows
from spark_dkrr.policy import forecast as policy
from spark_dkrr.series.errors import LeadError
from spark_dkrr.series.index import SeriesIndex
from spark_dkrr.series.parts import SeriesForecast
from spark_dkrr.series.sample import SeriesSample
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.time_axis import TimeAxis
from spark_dkrr.training.validation import rmse


def with_later_rows(
    model: Model, data: TrainingData, forecast: Forecast, earlier: Model | None
) -> Model:
    """The model with the backtest's errors; or with the earlier model's; or with a warning."""
    time = forecast.time
    name = data.encoding.features[time.feature].name
    record = replace(model.record, time_col=name)
    lowest_label, _ = data.label_range
    # With no backtest, an interval starts as wide as in training, and doubles in as long again.
    later = LaterIntervals(
        feature=time.feature,
        end=time.end,
        doubling_horizon=(time.end - time.start) or 1.0,
        scores=model.predictor.intervals.scores,
        is_nonnegative=lowest_label >= 0,
    )
    if forecast.sample and forecast.series_index:
        record = _with_series(record, forecast.sample, forecast.series_index)
    series = forecast.series
    if series and forecast.sample:
        later = _for_new_series(later, model.predictor.intervals, forecast.part, forecast.sample)

    if series and series.errors:
        record = replace(
            record,
            forward_rmse=series.errors.rmse,
            last_period_rmse=series.errors.last_season_rmse,
            errors_by_lead=series.errors.by_lead,
            members=_with_forward_scores(record.members, series.errors.scores),
        )
    elif forecast.backtest and forecast.tuned:
        later = _calibrated(later, model.predictor.intervals, forecast.backtest, forecast.tuned)
        keys = forecast.sample.layout.key_features if forecast.sample else None
        record = replace(
            record,
            forward_rmse=rmse(forecast.backtest.later_rows, forecast.tuned.predictions),
            last_period_rmse=last_period_rmse(data, forecast.backtest, keys),
            members=_with_forward_scores(record.members, forecast.tuned.scores),
        )
    elif earlier and earlier.record.forward_rmse is not None:
        if series and isinstance(earlier.predictor.blend, SeriesForecast):
            factor = series.part.typical_unit / earlier.predictor.blend.typical_unit
        else:
            factor = record.label_deviation / (earlier.record.label_deviation or 1.0)
            later = _carried_over(earlier, later, time, factor)
        record = _with_earlier_errors(record, earlier.record, factor)
    else:
        warning = (
            f"The time column {name!r} has too few rows or times to go forward in, so the error "
            "on later rows is unknown, and may be far above the held-out one."
        )
        record = replace(record, warnings=[*record.warnings, warning])

    predictor = replace(model.predictor, later_intervals=later)
    if series and forecast.sample:
        plots = forecast_plots(predictor, data.encoding, forecast.sample, series.errors)
        record = replace(record, horizon=series.part.horizon, forecast_plots=plots)
    return model._replace(predictor=predictor, record=record)


def _with_series(record: Record, sample: SeriesSample, index: SeriesIndex) -> Record:
    return replace(
        record,
        series_cols=sample.layout.columns,
        num_series=len(index.constants),
        time_step=index.step.name,
        seasons=sample.seasons,
    )


def _for_new_series(
    later: LaterIntervals, intervals: Intervals, effects: Part[Array], sample: SeriesSample
) -> LaterIntervals:
    """With the errors of the shared effects as its scores, on recent rows with their keys hidden.

    A category becomes an unknown one, and a number that of another row.
    """
    layout = sample.layout
    recent = sample.panel.between(layout.end - sample.design.history.recent, layout.end)
    rows = recent.rows.take(slice(policy.NEW_SERIES_ROWS))
    if not (rows.size and layout.columns):
        return later
    x = rows.x.copy()
    x[:, layout.key_features] = np.roll(x[:, layout.key_features], 1, axis=0)
    x[:, layout.code_features] = -1
    hidden = Rows(x)
    predictions = hidden.of(effects)
    scores = np.abs(rows.y - predictions) / intervals.scale(hidden, predictions)
    return replace(later, scores=np.sort(scores))


def _calibrated(
    later: LaterIntervals, intervals: Intervals, backtest: Backtest, tuned: TunedForecaster
) -> LaterIntervals:
    """With the backtest's errors, over their local scales and their growth, as its scores."""
    by_fold = [backtest.rows_to_predict(fold) for fold in backtest.folds]
    horizons = np.concatenate([rows.horizon for rows in by_fold])
    later = replace(later, doubling_horizon=policy.DOUBLING_HORIZONS * float(horizons.mean()))
    scales = intervals.scale(Rows(np.vstack([rows.x for rows in by_fold])), tuned.predictions)
    later_rows = backtest.later_rows
    scores = np.abs(later_rows.y - tuned.predictions) / (scales * later.growth(horizons))
    return replace(later, scores=_resampled(scores, later_rows.w))


def _resampled(scores: Array, weights: Array) -> Array:
    """As many scores, ascending, in which each recurs in proportion to its weight."""
    order = np.argsort(scores)
    shares = (np.arange(len(scores)) + 0.5) / len(scores)
    positions = np.searchsorted(np.cumsum(weights[order]), shares * weights.sum())
    resampled: Array = scores[order][positions]
    return resampled


def _with_forward_scores(
    members: list[MemberScore] | None, scores: Sequence[ForwardScore]
) -> list[MemberScore] | None:
    """A kernel for later rows shares its line with the member of the same name, if there is one."""
    if members is None:
        return None
    by_name = {member["name"]: member for member in members}
    for score in scores:
        namesake = by_name.get(score.name)
        by_name[score.name] = MemberScore(
            name=score.name,
            heldOutRmse=namesake["heldOutRmse"] if namesake else None,
            weight=namesake["weight"] if namesake else 0.0,
            forwardRmse=score.rmse,
            forwardWeight=score.weight,
        )
    return list(by_name.values())


def _carried_over(
    earlier: Model, later: LaterIntervals, time: TimeAxis, factor: float
) -> LaterIntervals:
    """A refit runs no backtest. It takes the earlier one's scores, times `factor`."""
    old = earlier.predictor.later_intervals
    assert old
    later = replace(later, scores=factor * old.scores)
    # An earlier release read a time such as 202401 as a number, and its horizon is in those units.
    if earlier.encoding and earlier.encoding.time_range[2] != time.is_date:
        return later
    return replace(later, doubling_horizon=old.doubling_horizon)


def _with_earlier_errors(record: Record, earlier: Record, factor: float) -> Record:
    """With the errors of the earlier backtest, times `factor`."""
    assert earlier.forward_rmse is not None and earlier.last_period_rmse is not None
    by_lead = [
        LeadError(
            lead=row["lead"],
            rows=row["rows"],
            rmse=factor * row["rmse"],
            lastPeriodRmse=factor * row["lastPeriodRmse"],
        )
        for row in earlier.errors_by_lead or ()
    ]
    scores = [
        ForwardScore(member["name"], factor * member["forwardRmse"], member["forwardWeight"] or 0.0)
        for member in earlier.members or ()
        if member["forwardRmse"] is not None
    ]
    return replace(
        record,
        forward_rmse=factor * earlier.forward_rmse,
        last_period_rmse=factor * earlier.last_period_rmse,
        errors_by_lead=by_lead or None,
        members=_with_forward_scores(record.members, scores),
    )
