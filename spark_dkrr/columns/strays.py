"""Finding the few dates, such as 1970-01-01 or a mistyped year, that lie far from all others."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spark_dkrr.columns.cells import Array
from spark_dkrr.policy import columns as policy


def _has_a_run(gaps: Array, step: float) -> bool:
    """Return whether enough dates follow each other closely to be a period of their own."""
    length = policy.REAL_PERIOD_DATES - 1
    if len(gaps) < length:
        return False
    is_close = gaps <= policy.REAL_PERIOD_STEPS * step
    return bool(sliding_window_view(is_close, length).all(axis=1).any())


def _count_leading(gaps: Array, rows: Array) -> int:
    """Return how many days at one end are stray, given the gaps and the rows from that end on."""
    num_days = len(rows)
    few = max(policy.FEW_STRAY_DAYS, int(policy.STRAY_DAYS_SHARE * num_days))
    neighbours = min(policy.STRAY_NEIGHBOURS, num_days // 3)
    for count in range(min(few, num_days // policy.DAYS_PER_STRAY_DAY), 0, -1):
        gap = gaps[count - 1]
        step = gaps[count : count + neighbours].max()
        is_apart = gap > max(policy.STRAY_GAP_STEPS * step, policy.MIN_STRAY_GAP_DAYS)
        if not is_apart or _has_a_run(gaps[: count - 1], step):
            continue
        is_rare = rows[:count].sum() <= policy.STRAY_ROWS_SHARE * rows.sum()
        if is_rare or gap > policy.PLACEHOLDER_GAP_DAYS:
            return count
    return 0


def stray_days(dates: Array, counts: Array) -> Array:
    """Return the whole days that are stray, given the distinct dates and the rows of each."""
    days, positions = np.unique(np.floor(dates), return_inverse=True)
    rows = np.bincount(positions, counts)
    gaps = np.diff(days)
    early = _count_leading(gaps, rows)
    late = _count_leading(gaps[::-1], rows[::-1])
    return np.concatenate([days[:early], days[len(days) - late :]])
