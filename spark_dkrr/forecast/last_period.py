"""The baseline of a forecast: the same as last period."""

from __future__ import annotations

import operator
from collections.abc import Iterator

import numpy as np

from spark_dkrr.columns.calendar import YEAR
from spark_dkrr.dgcv.placement import by_key
from spark_dkrr.forecast.backtest import Backtest
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, concatenate, row_keys
from spark_dkrr.linalg.shuffle import fingerprints
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.time_axis import TimeAxis
from spark_dkrr.training.validation import BacktestFold, rmse

_WEEK = 7.0


def last_period_rmse(data: TrainingData, backtest: Backtest, key_features: Array | None) -> float:
    """The baseline's error in the backtest. Without the keys of series, categories stand in."""
    predictions = []
    for fold in backtest.folds:
        times = fold.earlier.x[:, backtest.time.feature]
        step, period = _step_and_period(backtest.time, times)
        since = fold.end - period + step / 2
        recent = fold.earlier.take(times > since)
        keys = np.flatnonzero(data.encoding.from_category) if key_features is None else key_features
        if key_features is not None and not data.is_small:
            recent = concatenate(
                [recent, _of_the_same_series(data, backtest.time, fold, keys, since)]
            )
        predictions.append(_last_period(backtest.time, fold, recent, keys, step, period))
    return rmse(backtest.later_rows, np.concatenate(predictions))


def _of_the_same_series(
    data: TrainingData, time: TimeAxis, fold: BacktestFold, keys: Array, since: float
) -> Block:
    """The last period of the later rows' series, most of which a sample of rows would lack."""
    wanted = np.unique(fingerprints(fold.later.x[:, keys]))
    end = fold.end

    def select(blocks: Iterator[Block]) -> list[Block]:
        pieces = []
        for block in blocks:
            rows = block.take(
                (block.x[:, time.feature] > since) & (block.x[:, time.feature] <= end)
            )
            pieces.append(rows.take(np.isin(fingerprints(rows.x[:, keys]), wanted)))
        return pieces

    return by_key(0, data.table.subsets.parts.fold(select, operator.add) or [])


def _step_and_period(time: TimeAxis, times: Array) -> tuple[float, float]:
    """The period is a year for dates a week or more apart, a week for closer ones, or one step."""
    distinct = np.unique(times)
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1.0
    span = distinct[-1] - distinct[0]
    is_weekly_or_coarser = step > _WEEK - 1
    if time.is_date and is_weekly_or_coarser and span >= 52 * _WEEK:
        return step, YEAR
    if time.is_date and not is_weekly_or_coarser and span >= _WEEK:
        return step, _WEEK
    return step, step


def _last_period(
    time: TimeAxis,
    fold: BacktestFold,
    recent: Block,
    key_features: Array,
    step: float,
    period: float,
) -> Array:
    """For each later row, the mean label of its categories at the same point of the last period.

    Where there is none, it is that of its categories in the whole period, or that of all rows
    there.
    """
    x = np.vstack([recent.x, fold.later.x])
    phases = np.round((x[:, time.feature] - fold.end) % period / step) % round(period / step)
    no_key = np.zeros((len(x), 1))
    by_categories = np.column_stack([no_key, x[:, key_features]])
    by_categories_and_phase = np.column_stack([by_categories, phases])

    predictions = np.zeros(fold.later.size)
    for keys in (no_key, by_categories, by_categories_and_phase):
        groups = np.unique(row_keys(keys), return_inverse=True)[1]
        recent_groups = groups[: recent.size]
        later_groups = groups[recent.size :]
        weights = np.bincount(recent_groups, recent.w, len(x))[later_groups]
        totals = np.bincount(recent_groups, recent.w * recent.y, len(x))[later_groups]
        np.divide(totals, weights, out=predictions, where=weights > 0)
    return predictions
