"""The series that a model knows: how a row finds its own, and which rows come next."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import series as policy
from spark_dkrr.series.layout import Layout
from spark_dkrr.series.panel import Panel, last_known_columns, series_keys
from spark_dkrr.series.steps import Step


@saved_as("SeriesIndex")
@dataclass(frozen=True, eq=False)
class SeriesIndex:
    """The series that have a row in the last steps of the training table, sorted by key."""

    step: Step
    time_feature: int
    #: The step after the last training row.
    end: int
    #: The features that are constant in a series, and the places of the keys among those.
    constant_features: Array
    key_places: Array
    #: By series: the values of those features, and 1 if its rows have not ceased.
    constants: Array
    is_live: Array
    #: For each step of a week, or for all steps as one, 1 if it is open: if any series has a row.
    is_open: Array

    @cached_property
    def _keys(self) -> Array:
        return series_keys(self.constants, self.key_places)

    def find(self, x: Array) -> Array:
        """The position of each row's series, or -1."""
        keys = series_keys(x, self.constant_features[self.key_places])
        positions = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[positions] == keys, positions, -1)

    def next_times(self, count: int) -> Array:
        """The times of the open ones among the next `count` steps."""
        steps = self.end + np.arange(count)
        return self.step.time_of(steps[self.is_open[steps % len(self.is_open)] == 1])


class IndexEntries(NamedTuple):
    """What a task finds of its own series."""

    constants: Array
    is_live: Array

    @staticmethod
    def of(panel: Panel, constant_features: Array) -> IndexEntries:
        """A series is live unless it has been absent for clearly longer than ever before."""
        last = last_known_columns(panel.labels)
        absences = np.where(last >= 0, np.arange(last.shape[1]) - last, 0)
        longest_earlier = np.where(last < last[:, -1:], absences, 0).max(axis=1)
        is_live = absences[:, -1] <= longest_earlier + policy.ABSENT_STEPS
        return IndexEntries(panel.last_rows[:, constant_features], is_live.astype(np.int64))


def constant_features_of(sample: Panel, layout: Layout) -> Array:
    """The keys, and the other features that change in none of the sampled series."""
    is_constant = sample.constant_features()
    is_constant[layout.key_features] = True
    is_constant[layout.time.feature] = False
    return np.flatnonzero(is_constant)


def open_steps(sample: Panel, step: Step) -> Array:
    """The steps of the week that have a row, if the sample is long enough to show closed ones."""
    week = step.steps_in_a_week
    if sample.labels.shape[1] < policy.WEEKS_TO_BE_CLOSED * week:
        return np.ones(1, np.int64)
    return np.bincount((sample.start + sample.columns) % week, minlength=week).clip(max=1)
