"""What the label can be, as far as its values show: its limits, and whether it is a count."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import targets as policy


@saved_as("Limits")
class LabelLimits(NamedTuple):
    """The lowest and the highest possible label. None is no limit."""

    low: float | None = None
    high: float | None = None
    #: Whether the labels are recurring whole numbers, as counts and ratings are.
    is_whole: bool = False

    def clip(self, values: Array) -> Array:
        """The values, held within the limits."""
        if self.low is None and self.high is None:
            return values
        return np.clip(values, self.low, self.high)

    def nearest_labels(self, values: Array) -> Array:
        """For each value, the nearest that the label can be."""
        # Adding zero turns -0.0 into 0.0.
        return self.clip(np.round(values) if self.is_whole else values) + 0.0


def find_limits(
    labels: Array, label_range: tuple[float, float], times: Array | None = None
) -> LabelLimits:
    """`labels` and `times` are those of a sample, and `label_range` is that of all rows."""
    lowest, highest = label_range
    if len(labels) < policy.MIN_ROWS_FOR_LIMITS or lowest == highest:
        return LabelLimits()
    values = np.union1d(labels, label_range)
    recur = policy.ROWS_PER_WHOLE_VALUE * len(values) <= len(labels)
    is_whole = recur and bool(np.all(values % 1 == 0))
    if values.tolist() == [0, 1]:
        return LabelLimits(0.0, 1.0, is_whole=True)

    low = None
    if _ends_in_a_pile(-labels, -lowest, times) or (is_whole and lowest == 1):
        low = lowest
    elif lowest >= 0:
        low = 0.0

    high = None
    if _ends_in_a_pile(labels, highest, times):
        high = highest
    elif highest <= 0:
        high = 0.0
    elif lowest >= 0:
        high = _full_share(labels, highest, times)
    return LabelLimits(low, high, is_whole)


def is_pile(labels: Array, value: float) -> bool:
    """Whether more of the labels have this value than a continuous label's would."""
    count = np.count_nonzero(labels == value)
    return bool(count > policy.PILE_ROWS + policy.PILE_SHARE * len(labels))


def _ends_in_a_pile(labels: Array, highest: float, times: Array | None) -> bool:
    """Whether so many rows have the highest label that some would be above it, if they could."""
    if not is_pile(labels, highest) or _are_all_recent(labels == highest, times):
        return False
    values, counts = np.unique(labels, return_counts=True)
    if len(values) == 1:
        return True
    if len(values) > policy.MAX_SCALE_POINTS:
        # Where every value recurs, as after rounding or a join, the last must stand out.
        return bool(counts[-1] > policy.PILE_OVER_MEDIAN * np.median(counts))
    # If the counts went on falling in the same ratio, the next value would have this many rows.
    rows_beyond = counts[-1] ** 2 / counts[-2]
    return bool(rows_beyond > policy.MISSING_ROWS_BEYOND)


def _full_share(labels: Array, highest: float, times: Array | None) -> float | None:
    """1 for a share or 100 for a percentage, if the labels come near that and stop."""
    tail_start = np.quantile(labels, policy.TAIL_QUANTILE)
    if _are_all_recent(labels >= tail_start, times):
        return None
    if highest <= 1 and 1 - highest <= highest - tail_start:
        return 1.0
    if policy.MIN_HIGHEST_PERCENTAGE <= highest <= 100 and 100 - highest <= highest - tail_start:
        return 100.0
    return None


def _are_all_recent(is_extreme: Array, times: Array | None) -> bool:
    """A label that has only lately reached its extreme may be on its way beyond it."""
    if times is None:
        return False
    return bool(times[is_extreme].min() > np.quantile(times, 1 - policy.RECENT_SHARE))
