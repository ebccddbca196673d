"""The time column of a fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.calendar import PARTS, YEAR
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.kernels import Array
from spark_dkrr.policy import forecast as policy


class TimeAxis(NamedTuple):
    """The feature that is a row's time, and the training period. Dates are in days."""

    feature: int
    start: float
    end: float
    is_date: bool

    @staticmethod
    def of(encoding: Encoding) -> TimeAxis | None:
        """The encoding's time axis, or None if it has no time column."""
        if encoding.time is None:
            return None
        return TimeAxis(encoding.time, *encoding.time_range)

    @property
    def knots(self) -> Array:
        """The evenly spaced knots of the slow level, which is the effect of elapsed time."""
        span = self.end - self.start
        intervals = policy.SHORT_HISTORY_INTERVALS
        if self.is_date and span >= PARTS["time of year"].needs:
            intervals = int(np.clip(int(span / YEAR), 1, policy.MAX_INTERVALS))
        return np.linspace(self.start, self.end, intervals + 1)
