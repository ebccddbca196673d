"""Whole series as a matrix, with a row for each series and a column for each step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, groups, row_keys
from spark_dkrr.series.layout import Layout


def series_keys(x: Array, key_features: Array) -> Array:
    """A sortable key for each row's series. With no key features, all rows have the same."""
    return row_keys(x[:, key_features] if len(key_features) else np.zeros((len(x), 1)))


class Panel(NamedTuple):
    """The rows of some series in the steps from `start` on. The series are sorted by key."""

    rows: Block
    #: For each of the rows, its series and its column.
    series: Array
    columns: Array
    start: int
    #: NaN where a series has no row. Several rows in one step count as their weighted mean.
    labels: Array
    #: The features of each series' last row.
    last_rows: Array

    @staticmethod
    def of(rows: Block, layout: Layout, start: int) -> Panel:
        """The panel of rows that all have a series, and a step from `start` to the layout's end."""
        columns = layout.steps_of(rows.x) - start
        keys, series = np.unique(series_keys(rows.x, layout.key_features), return_inverse=True)
        by_time = np.argsort(columns, kind="stable")
        last = np.zeros(len(keys), np.int64)
        np.maximum.at(last, series[by_time], np.arange(rows.size))
        shape = np.empty((len(keys), layout.end - start))
        panel = Panel(rows, series, columns, start, shape, rows.x[by_time[last]])
        return panel._replace(labels=panel.dense(rows.y[:, None], np.nan)[:, :, 0])

    @property
    def series_count(self) -> int:
        """The number of series."""
        return len(self.labels)

    @property
    def end(self) -> int:
        """The step after the last column."""
        return self.start + self.labels.shape[1]

    def dense(self, values: Array, fill: float = 0.0) -> Array:
        """Values for each of the rows, as an array by series, step and value."""
        cells = self.series * self.labels.shape[1] + self.columns
        weights = np.bincount(cells, self.rows.w, self.labels.size)
        result = np.full((self.labels.size, values.shape[1]), fill)
        for k, column in enumerate(values.T):
            # A lone row has a share of exactly 1, and so keeps its value exactly.
            means = np.bincount(cells, column * (self.rows.w / weights[cells]), self.labels.size)
            np.copyto(result[:, k], means, where=weights > 0)
        return result.reshape(*self.labels.shape, values.shape[1])

    def between(self, start: int, end: int) -> Panel:
        """The same series in the steps from `start` to before `end`. Some may have no row there."""
        first = max(0, start - self.start)
        last = end - self.start
        kept = (self.columns >= first) & (self.columns < last)
        return Panel(
            rows=self.rows.take(kept),
            series=self.series[kept],
            columns=self.columns[kept] - first,
            start=self.start + first,
            labels=self.labels[:, first:last],
            last_rows=self.last_rows,
        )

    def constant_features(self) -> Array:
        """The mask of the features that do not change within any series."""
        is_constant: Array = (self.rows.x == self.last_rows[self.series]).all(axis=0)
        return is_constant


def gap_patterns(labels: Array) -> Iterator[tuple[Array, Array]]:
    """Each group of series with the same gaps, and its known columns. The largest comes first."""
    is_known = ~np.isnan(labels)
    patterns = np.unique(np.packbits(is_known, axis=1), axis=0, return_inverse=True)[1]
    for _, series in sorted(groups(patterns.ravel()), key=lambda group: -len(group[1])):
        columns = np.flatnonzero(is_known[series[0]])
        if len(columns):
            yield series, columns


def known_mean(values: Array, axis: int = -1) -> Array:
    """The mean of the values that are not NaN, or NaN if there are none. It gives no warning."""
    counts = np.count_nonzero(~np.isnan(values), axis=axis)
    means: Array = np.nansum(values, axis=axis) / np.where(counts, counts, np.nan)
    return means


def last_known_columns(labels: Array) -> Array:
    """For each series and column, the last column up to it that has a label, or -1."""
    columns = np.where(np.isnan(labels), -1, np.arange(labels.shape[1]))
    last: Array = np.maximum.accumulate(columns, axis=1)
    return last


def ending_at(values: Array, last_columns: Array, length: int) -> Array:
    """For each series, the `length` values up to its last column, with NaN before the first."""
    columns = last_columns[:, None] + np.arange(1 - length, 1)
    taken = np.take_along_axis(values, columns.clip(0), axis=1)
    return np.where(columns >= 0, taken, np.nan)
