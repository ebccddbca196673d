"""The parts that predict later rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import forecast as policy


def at_time(x: Array, feature: int, time: Array | float) -> Array:
    """The rows with another elapsed time. Their calendar stays as it is."""
    moved = x.copy()
    moved[:, feature] = time
    return moved


def with_time_held(x: Array, feature: int, end: float, dtype: type = np.float64) -> Rows:
    """The rows with no time elapsed since `end`. What did elapse is their horizon."""
    times = x[:, feature]
    held = at_time(x, feature, np.minimum(times, end))
    return Rows(held, dtype, horizon=np.maximum(times - end, 0))


@saved_as("Drift", recent_span="lately", is_log="logged")
@dataclass(frozen=True, eq=False)
class Trend:
    """How the slow level moves after the last time, where a member alone would hold it."""

    level: Part[Array]
    feature: int
    start: float
    #: The line continues the level's change over this long before the end.
    recent_span: float
    #: The shares of that line, and of a return to the level's mean. The rest is held.
    continued: float
    reverting: float
    #: Whether the level is a logarithm. Growth then goes on as a line in the label's units.
    is_log: bool

    def evaluate(self, rows: Rows) -> Array:
        end = rows.x[:, self.feature]

        def above_the_end(time: Array) -> Array:
            """The level at another time, less that at the end."""
            level = Rows(at_time(rows.x, self.feature, time)).of(self.level)
            difference: Array = level - rows.of(self.level)
            return difference

        recent_change = -above_the_end(end - self.recent_span)
        # The line is followed for as long as the history was, and no longer.
        spans_ahead = np.minimum(rows.horizon, end - self.start) / self.recent_span
        line = recent_change * spans_ahead
        if self.is_log:
            relative_change = -np.expm1(-np.abs(recent_change))
            line = np.sign(recent_change) * np.log1p(relative_change * spans_ahead)
        times = np.linspace(self.start, end, policy.TIMES_IN_THE_MEAN)
        to_the_mean = np.mean([above_the_end(time) for time in times], axis=0)
        change: Array = self.continued * line + self.reverting * to_the_mean
        return change


@saved_as("ByTime", up_to_end="inside", after_end="ahead")
@dataclass(frozen=True, eq=False)
class SplitAtTime:
    """One part for rows up to the time `end`, and another for later rows, with their time held."""

    feature: int
    end: float
    up_to_end: Part[Array]
    after_end: Part[Array]

    def evaluate(self, rows: Rows) -> Array:
        is_later = rows.x[:, self.feature] > self.end
        if not is_later.any():
            return rows.of(self.up_to_end)
        predictions = np.empty(len(is_later))
        later = with_time_held(rows.x[is_later], self.feature, self.end, rows.dtype)
        predictions[is_later] = later.of(self.after_end)
        if not is_later.all():
            predictions[~is_later] = Rows(rows.x[~is_later], rows.dtype).of(self.up_to_end)
        return predictions
