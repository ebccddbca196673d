"""The history, the backtest and the forecast of a few series, for the report to draw."""

from __future__ import annotations

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.kernels import Array
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.model.record import Curve, ForecastPlot
from spark_dkrr.policy import series as policy
from spark_dkrr.series.errors import BacktestErrors
from spark_dkrr.series.index import SeriesIndex
from spark_dkrr.series.panel import Panel, known_mean
from spark_dkrr.series.sample import SeriesSample

_COVERAGE = 0.9


def forecast_plots(
    predictor: Predictor, encoding: Encoding, sample: SeriesSample, errors: BacktestErrors | None
) -> list[ForecastPlot]:
    """For the total of the sampled series, for the largest, and for the worst in the backtest."""
    index = predictor.series_index
    assert index is not None
    design = sample.design
    panel = sample.panel
    shown_steps = max(policy.PLOTTED_HORIZONS * design.horizon, 2 * design.kernel.phases)
    panel = panel.between(panel.end - shown_steps, panel.end)
    times = index.step.time_of(np.arange(panel.start, panel.end))
    backtest = _backtest_matrix(panel, errors)

    positions = index.find(panel.last_rows)
    live = np.flatnonzero((positions >= 0) & (index.is_live[positions] == 1))
    future_times = index.next_times(design.horizon)
    typical_rows = _typical_rows(panel, encoding, design.history.recent)
    future = _rows_at(typical_rows[live], future_times, encoding, index)
    ends = predictor.interval(future, _COVERAGE).reshape(3, len(live), len(future_times))

    def plot(title: str, series: int) -> ForecastPlot:
        forecast, lower, upper = ends[:, np.searchsorted(live, series)].tolist()
        return ForecastPlot(
            title=title,
            history=_curve(times, panel.labels[series]),
            backtest=_curve(times, backtest[series]),
            forecast=Curve(times=future_times.tolist(), values=forecast),
            lower=lower,
            upper=upper,
        )

    if len(index.constants) == 1:
        return [plot("The series", 0)] if len(live) else []
    counts = np.count_nonzero(~np.isnan(panel.labels), axis=0)
    totals = np.where(counts, np.nansum(panel.labels, axis=0), np.nan)
    is_whole = np.count_nonzero(positions >= 0) == len(index.constants)
    plots = [
        ForecastPlot(
            title="Total" if is_whole else f"Total of {panel.series_count:,} sampled series",
            history=_curve(times, totals),
            # Where the backtest scored a sample of the rows, their mean error stands for all.
            backtest=_curve(times, totals + counts * known_mean(backtest - panel.labels, axis=0)),
            forecast=Curve(times=future_times.tolist(), values=ends[0].sum(axis=0).tolist()),
            lower=[],
            upper=[],
        )
    ]
    sizes = known_mean(np.abs(panel.labels[live]))
    squared_errors = known_mean(np.square(backtest - panel.labels)[live])
    remaining = np.ones(len(live), bool)
    for heading, scores in (("Large", sizes), ("Large error", squared_errors)):
        ranked = [k for k in np.argsort(-scores) if remaining[k] and scores[k] > 0]
        for k in ranked[: policy.PLOTTED_SERIES]:
            remaining[k] = False
            name = _name(panel.last_rows[live[k]], encoding, sample)
            plots.append(plot(f"{heading}: {name}", live[k]))
    return plots


def _curve(times: Array, values: Array) -> Curve:
    is_known = ~np.isnan(values)
    return Curve(times=times[is_known].tolist(), values=values[is_known].tolist())


def _backtest_matrix(panel: Panel, errors: BacktestErrors | None) -> Array:
    """The forecasts from the backtest's last whole horizon, by series and step."""
    matrix = np.full(panel.labels.shape, np.nan)
    if errors:
        targets = errors.path.targets
        matrix[targets.which % panel.series_count, targets.steps - panel.start] = (
            errors.path_forecasts
        )
    return matrix


def _typical_rows(panel: Panel, encoding: Encoding, steps: int) -> Array:
    """Each series' last row, with its changing features at their recent mean or commonest level."""
    recent = panel.between(panel.end - steps, panel.end)
    counts = np.bincount(recent.series, minlength=panel.series_count)
    rows = panel.last_rows.copy()
    for j in np.flatnonzero(~recent.constant_features()).tolist():
        values = recent.rows.x[:, j]
        if encoding.features[j].kind == "code":
            levels, level_counts = np.unique(values, return_counts=True)
            rows[:, j] = levels[level_counts.argmax()]
        else:
            totals = np.bincount(recent.series, values, panel.series_count)
            np.divide(totals, counts, out=rows[:, j], where=counts > 0)
    return rows


def _rows_at(rows: Array, times: Array, encoding: Encoding, index: SeriesIndex) -> Array:
    """Each row at each of the times, with the calendar of those."""
    future = np.repeat(rows, len(times), axis=0)
    calendar = encoding.recipe_of(index.time_feature).for_new_rows().encode(times)
    future[:, index.time_feature :][:, : calendar.shape[1]] = np.tile(calendar, (len(rows), 1))
    return future


def _name(row: Array, encoding: Encoding, sample: SeriesSample) -> str:
    """Such as "store 12, item tea"."""
    words = []
    for j in sample.layout.key_features.tolist():
        feature = encoding.features[j]
        recipe = encoding.recipe_of(j)
        if recipe.is_category:
            words.append(f"{recipe.column} {recipe.levels[int(row[j])]}")
        elif feature.kind != "gap":
            words.append(f"{recipe.column} {recipe.show(row[j])}")
    return ", ".join(words)
