"""The ways in which rows are held out: singly, by fold, by group, and forward in time.

- The held-out rows are those at a table's first positions. They stay in the fit. A kernel predicts
  each by exact leave-one-out, and the effects predict it from a fit without its fold.
- Where rows come in groups, the fit for new ones is tuned on folds of whole groups.
- A backtest fits the rows up to a time, and predicts the next ones.
"""

from __future__ import annotations

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from spark_dkrr.dgcv.placement import by_key
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, is_replicated, row_keys
from spark_dkrr.linalg.shuffle import fingerprints
from spark_dkrr.policy import groups as groups_policy
from spark_dkrr.policy import validation as policy

#: A function that gives the fold of each row.
FoldRule = Callable[[Block], Array]


def rmse(rows: Block, predictions: Array | float) -> float:
    """The weighted root mean square of the rows' errors."""
    return float(np.sqrt(np.average((rows.y - predictions) ** 2, weights=rows.w)))


def max_held_out_rows(width: int) -> int:
    """The most held-out rows of a table with `width` features."""
    affordable = policy.MAX_HELD_OUT_NUMBERS // width
    return int(np.clip(affordable, policy.MIN_HELD_OUT_ROWS, policy.MAX_HELD_OUT_ROWS))


def first_rows(subsets: Subsets, count: int) -> Block:
    """The rows at the first positions, neither scaled nor centred."""
    ids = subsets.with_validation_rows(count, weighted=False).validation_ids()
    pieces = subsets.parts.map(lambda _, block: block.take(block.key < count), ids)
    return by_key(0, pieces)


def distinct_observations(rows: Block) -> tuple[Array, Array]:
    """The first position of each distinct pair of features and label, and how often it occurs."""
    keys = row_keys(np.column_stack([rows.x, rows.y]))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return first, counts


def _fold_by_position(rows: Block) -> Array:
    return rows.key % policy.FOLDS


def _fold_by_content(rows: Block) -> Array:
    return fingerprints(np.column_stack([rows.x, rows.y])) % policy.FOLDS


def fold_rule(sample: Block) -> FoldRule:
    """Folds by position; or by content if nearly every row recurs, so that copies share one."""
    first, counts = distinct_observations(sample)
    if is_replicated(sample.x[first], counts):
        return _fold_by_content
    return _fold_by_position


class GroupFolds(NamedTuple):
    """Folds of whole groups. A group is a hash, and the sampled ones are dealt out in turn."""

    #: The sampled groups, ascending.
    sampled: Array

    @staticmethod
    def of(sampled_groups: Array) -> GroupFolds:
        """From the group of each sampled row."""
        return GroupFolds(np.unique(sampled_groups))

    def fold_of(self, groups: Array) -> Array:
        """The fold of each sampled group."""
        return np.searchsorted(self.sampled, groups) % policy.FOLDS

    def refit_of(self, groups: Array) -> Array:
        """Which refit of the preset leaves each group out. None leaves out one not sampled: -1."""
        is_sampled = np.isin(groups, self.sampled)
        return np.where(is_sampled, self.fold_of(groups) % self._refit_folds, -1)

    @property
    def refits(self) -> range:
        """The refits that are run: as few as hold out enough groups."""
        wanted = ceil(groups_policy.HELD_OUT_GROUPS * self._refit_folds / len(self.sampled))
        return range(min(wanted, self._refit_folds))

    @property
    def _refit_folds(self) -> int:
        one_is_enough = len(self.sampled) >= policy.FOLDS * groups_policy.HELD_OUT_GROUPS
        return policy.FOLDS if one_is_enough else groups_policy.FEW_FOLDS


class BacktestFold(NamedTuple):
    """The rows up to the time `end`, and some of those that follow."""

    end: float
    earlier: Block
    later: Block


def backtest_folds(sample: Block, time_feature: int) -> list[BacktestFold]:
    """The folds of a sample in random order. There are none if it has too few rows or times."""
    times = sample.x[:, time_feature]
    last_but_one = np.unique(times)[-2:][0]
    ends = np.quantile(times, policy.BACKTEST_ORIGINS, method="lower")
    folds = []
    for end in np.unique(np.minimum(ends, last_but_one)).tolist():
        is_earlier = times <= end
        share_at_window_end = min(1.0, is_earlier.mean() + policy.BACKTEST_WINDOW)
        window_end = np.quantile(times, share_at_window_end, method="higher")
        in_window = np.flatnonzero(~is_earlier & (times <= window_end))
        earlier = sample.take(is_earlier)
        later = sample.take(in_window[: policy.MAX_BACKTEST_ROWS])
        if min(earlier.size, later.size) >= policy.MIN_BACKTEST_ROWS:
            folds.append(BacktestFold(end, earlier, later))
    return folds
