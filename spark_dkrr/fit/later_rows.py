"""The errors and the intervals of rows after the training period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_dkrr.ensemble.recipe import Forecast
from spark_dkrr.forecast.backtest import Backtest
from spark_dkrr.forecast.forecaster import ForwardScore, TunedForecaster
from spark_dkrr.forecast.last_period import last_period_rmse
from spark_dkrr.kernels import Array
from spark_dkrr.model.intervals import Intervals, LaterIntervals
from spark_dkrr.model.model import Model
from spark_dkrr.model.record import MemberScore, Record
from spark_dkrr.parts import Rows
from spark_dkrr.policy import forecast as policy
from spark_dkrr.training.data import TrainingData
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
    if forecast.backtest and forecast.tuned:
        later = _calibrated(later, model.predictor.intervals, forecast.backtest, forecast.tuned)
        record = replace(
            record,
            forward_rmse=rmse(forecast.backtest.later_rows, forecast.tuned.predictions),
            last_period_rmse=last_period_rmse(forecast.backtest, data.encoding.from_category),
            members=_with_forward_scores(record.members, forecast.tuned.scores),
        )
    elif earlier and earlier.record.forward_rmse is not None:
        later, record = _carried_over(earlier, later, record)
    else:
        warning = (
            f"The time column {name!r} has too few rows or times to go forward in, so the error "
            "on later rows is unknown, and may be far above the held-out one."
        )
        record = replace(record, warnings=[*record.warnings, warning])
    return model._replace(predictor=replace(model.predictor, later_intervals=later), record=record)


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
    earlier: Model, later: LaterIntervals, record: Record
) -> tuple[LaterIntervals, Record]:
    """A refit runs no backtest. It takes the earlier one's errors, at the new label's scale."""
    old_record = earlier.record
    old_later = earlier.predictor.later_intervals
    assert old_later and old_record.forward_rmse is not None
    assert old_record.last_period_rmse is not None
    factor = record.label_deviation / (old_record.label_deviation or 1.0)
    later = replace(
        later, doubling_horizon=old_later.doubling_horizon, scores=factor * old_later.scores
    )
    record = replace(
        record,
        forward_rmse=factor * old_record.forward_rmse,
        last_period_rmse=factor * old_record.last_period_rmse,
    )
    return later, record
