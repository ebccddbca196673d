"""What the calendar does to all series: paydays, holidays and the time of year.

These are for steps below a week, whose kernel in time does not reach back a year. Each effect is a
covariate, so that every series can take its own multiple of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spark_dkrr.columns.calendar import PARTS, YEAR, month_start, months_of
from spark_dkrr.kernels import Array
from spark_dkrr.parts import Rows, saved_as
from spark_dkrr.policy import series as policy
from spark_dkrr.series.panel import known_mean

_DAYS_IN_YEAR = 365
_MAX_LEVELS = max(part.levels for part in PARTS.values())


def _days_left_in_the_month(days: Array) -> Array:
    days_left: Array = month_start(months_of(days) + 1) - np.floor(days) - 1
    return days_left


def _day_of_the_year(days: Array) -> Array:
    return np.floor(days) / YEAR % 1 * _DAYS_IN_YEAR


#: By saved name, the level of a date. All but the last are events, with an effect for each level.
CYCLES: dict[str, Callable[[Array], Array]] = {
    "weekday": PARTS["weekday"].of,
    "day of the month": PARTS["day of the month"].of,
    "days left in the month": _days_left_in_the_month,
    "turn of the month": PARTS["turn of the month"].of,
    "date in the year": PARTS["date in the year"].of,
    "weekday of the month": PARTS["weekday of the month"].of,
    "day of the year": _day_of_the_year,
}
*_EVENTS, _YEAR = CYCLES


@saved_as("CalendarEffect")
@dataclass(frozen=True, eq=False)
class CalendarEffect:
    """One covariate: the effect of a date's level in one of the `CYCLES`, in a series' size."""

    feature: int
    cycle: str
    effects: Array

    def evaluate(self, rows: Rows) -> Array:
        levels = CYCLES[self.cycle](rows.x[:, self.feature]).astype(np.int64)
        return self.effects[levels, None]


def calendar_effects(
    labels: Array, times: Array, phases: int, feature: int
) -> list[CalendarEffect]:
    """The effects that recur. `labels` are over each series' size, with a column for each time."""
    # Each series' mean at each phase of its season is its kernel's to fit.
    residuals = labels.copy()
    for phase in range(phases):
        residuals[:, phase::phases] -= known_mean(labels[:, phase::phases])[:, None]
    daily = pd.Series(known_mean(residuals, axis=0)).groupby(np.floor(times)).mean().dropna()
    if len(daily) < policy.LOCAL_DAYS:
        return []
    days = daily.index.to_numpy()
    local_level = daily.rolling(policy.LOCAL_DAYS, center=True, min_periods=1).median()
    tables = _event_effects(days, (daily - local_level).to_numpy())
    events = sum(table[CYCLES[name](days).astype(np.int64)] for name, table in tables.items())
    tables[_YEAR] = _yearly_effects(days, daily.to_numpy() - events)
    return [CalendarEffect(feature, name, table) for name, table in tables.items() if table.any()]


def _event_effects(days: Array, deviations: Array) -> dict[str, Array]:
    """A table of effects for each cycle.

    The cycles overlap: the 31st is a last day too. So the one that explains most goes first, and
    the others get what it leaves.
    """
    remaining = {name: CYCLES[name](days).astype(np.int64) for name in _EVENTS}
    tables = {}
    while remaining:
        candidates = {name: _clear_effects(level, deviations) for name, level in remaining.items()}
        losses = {}
        for name, table in candidates.items():
            mean_square = np.mean(np.square(deviations - table[remaining[name]]))
            # As in an information criterion, each effect must pay for itself.
            penalty = policy.EVENT_Z_SCORE**2 * np.count_nonzero(table) / len(days)
            losses[name] = mean_square * np.exp(penalty)
        best = min(losses, key=lambda name: losses[name])
        tables[best] = candidates[best]
        deviations = deviations - tables[best][remaining.pop(best)]
    return tables


def _clear_effects(levels: Array, deviations: Array) -> Array:
    """The mean deviation at each level if its z-score is high, and otherwise zero.

    To shrink a doubtful effect would not do, since the covariate's slope would restore it.
    """
    counts = np.bincount(levels, minlength=_MAX_LEVELS)
    means = np.bincount(levels, deviations, _MAX_LEVELS) / counts.clip(1)
    squares = np.square(deviations - means[levels])
    own_variances = np.bincount(levels, squares, _MAX_LEVELS) / (counts - 1).clip(1)
    pooled_variance = squares.sum() / max(1, len(levels) - np.count_nonzero(counts))
    squared_errors = np.maximum(own_variances, pooled_variance) / counts.clip(1)
    is_clear = np.square(means) > policy.EVENT_Z_SCORE**2 * squared_errors
    # What has happened once is not known to recur.
    effects: Array = means * is_clear * (counts > 1)
    return effects


def _yearly_effects(days: Array, values: Array) -> Array:
    """A Fourier series for each whole year, and their mean, shrunk where the years disagree."""
    year = ((days[-1] - days) // _DAYS_IN_YEAR).astype(np.int64)
    whole_years = range(int((days[-1] - days[0] + policy.LOCAL_DAYS) // _DAYS_IN_YEAR))
    years = [year == k for k in whole_years if np.count_nonzero(year == k) > _DAYS_IN_YEAR / 2]
    if len(years) < 2:
        return np.zeros(_DAYS_IN_YEAR)
    # The trend is the line through the years' means, which no season can tilt.
    middles = [days[in_year].mean() for in_year in years]
    trend = np.polyfit(middles, [values[in_year].mean() for in_year in years], 1)[0]
    waves = _waves(_day_of_the_year(days))
    by_year = []
    for in_year in years:
        detrended = values[in_year] - trend * days[in_year]
        by_year.append(np.linalg.lstsq(waves[in_year], detrended - detrended.mean(), rcond=None)[0])
    # The cosine and the sine of one harmonic are shrunk together.
    coefficients = np.reshape(by_year, (len(years), 2, -1))
    means = coefficients.mean(axis=0)
    squared_errors = coefficients.var(axis=0, ddof=1).sum(axis=0) / len(years)
    if np.square(means).sum() < policy.YEAR_F_RATIO * squared_errors.sum():
        return np.zeros(_DAYS_IN_YEAR)
    shrinkage = squared_errors / np.maximum(np.square(means).sum(axis=0), 1e-300)
    effects: Array = (
        _waves(np.arange(_DAYS_IN_YEAR) + 0.5) @ (means * (1 - shrinkage).clip(0)).ravel()
    )
    return effects


def _waves(days_of_the_year: Array) -> Array:
    harmonics = np.arange(1, policy.YEAR_HARMONICS + 1)
    angles = 2 * np.pi * np.outer(days_of_the_year, harmonics) / _DAYS_IN_YEAR
    return np.hstack([np.cos(angles), np.sin(angles)])
