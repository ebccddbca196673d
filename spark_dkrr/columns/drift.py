"""How far the columns of new rows are from those of the training rows.

A model keeps a histogram of each column. New rows are counted into the same bins, and the two
counts are compared by the population stability index.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypedDict

import numpy as np

from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.recipe import DecodedColumn
from spark_dkrr.policy import columns as policy


class Histogram(TypedDict):
    """The counts of one column, or one element of a vector, in a sample of the training rows."""

    column: str
    #: For a number, the quantiles that bound the bins. For a category, the codes that have a bin.
    marks: list[float]
    #: The last count is that of missing values, and for a category of all other levels too.
    counts: list[int]


class Drift(TypedDict):
    """The verdict on one column, as the job writes it."""

    column: str
    #: The population stability index, less what chance alone would give.
    drift: float
    #: Whether it is a date or the time, which new rows are bound to move.
    expected: bool


def decoded(encoding: Encoding, x: Array) -> Iterator[DecodedColumn]:
    """Yield the values of each column, recovered from the feature matrix `x`."""
    for position, recipe in enumerate(encoding.recipes):
        yield from recipe.decode(x[:, encoding.owners == position])


def categories(encoding: Encoding, x: Array) -> Iterator[tuple[str, Sequence[str], Array]]:
    """Yield each category's name, its levels, and the position of each row's level or -1."""
    levels = {recipe.column: recipe.levels for recipe in encoding.recipes}
    for column in decoded(encoding, x):
        if column.is_category:
            yield column.name, levels[column.name], column.values


def _common_levels(column: DecodedColumn) -> list[float]:
    """Return the codes of the levels that are common enough for a bin of their own."""
    codes, counts = np.unique(column.values[column.is_known], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[: policy.DRIFT_LEVELS]
    min_rows = min(policy.DRIFT_MIN_LEVEL_ROWS, len(column.values) / policy.DRIFT_LEVELS)
    return codes[commonest[counts[commonest] >= min_rows]].tolist()


def _quantiles(column: DecodedColumn) -> list[float]:
    """Return the distinct values at which a number's bins end."""
    values = column.values[column.is_known]
    if not len(values):
        return []
    probabilities = np.arange(1, policy.DRIFT_QUANTILE_BINS) / policy.DRIFT_QUANTILE_BINS
    return np.unique(np.quantile(values, probabilities, method="nearest")).tolist()


def _bin_counts(column: DecodedColumn, marks: Sequence[float]) -> Array:
    values = column.values
    if column.is_category:
        counts = [int((values == code).sum()) for code in marks]
        return np.array([*counts, len(values) - sum(counts)])
    # Bin 2k lies just below mark k. Bin 2k + 1 is the mark itself, since much of a column may be
    # one value. After the bin above the last mark comes that of missing values.
    bins = np.searchsorted(marks, values, "left") + np.searchsorted(marks, values, "right")
    missing_bin = 2 * len(marks) + 1
    return np.bincount(np.where(column.is_known, bins, missing_bin), minlength=missing_bin + 1)


def histograms(encoding: Encoding, x: Array) -> list[Histogram]:
    """Choose the bins of each column from a sample of the training rows, and count that sample."""
    result = []
    for column in decoded(encoding, x):
        marks = _common_levels(column) if column.is_category else _quantiles(column)
        counts = _bin_counts(column, marks).tolist()
        result.append(Histogram(column=column.name, marks=marks, counts=counts))
    return result


def count(encoding: Encoding, trained: Sequence[Histogram], x: Array) -> list[Array]:
    """Count new rows into the bins of each training histogram. The counts add up over batches."""
    pairs = zip(decoded(encoding, x), trained, strict=True)
    return [_bin_counts(column, histogram["marks"]) for column, histogram in pairs]


def _stability_index(old: Array, new: Array) -> float:
    """Return the population stability index of two sets of counts, less what chance would give."""
    occupied = old + new > 0
    old = old[occupied]
    new = new[occupied]
    num_bins = len(old)
    # Both sides are smoothed towards the pooled shares, so that a small batch is not drift.
    prior = (old + new) / (old + new).sum() * policy.DRIFT_PSEUDO_COUNT * num_bins
    old_shares = (old + prior) / (old + prior).sum()
    new_shares = (new + prior) / (new + prior).sum()
    # PSI = Σ (p - q) log(p / q)
    index = (old_shares - new_shares) @ np.log(old_shares / new_shares)
    # For samples of n and m rows from one population, PSI ≈ (1/n + 1/m) χ² with bins - 1 degrees.
    by_chance = (num_bins - 1) * (1 / old.sum() + 1 / new.sum())
    return max(0.0, float(index - policy.DRIFT_CHANCE_MULTIPLE * by_chance))


def compare(
    encoding: Encoding, trained: Sequence[Histogram], counts: Sequence[Array]
) -> list[Drift]:
    """Return the drift of each column: the largest first, and those expected to move last."""
    no_rows = np.zeros((0, len(encoding.features)))
    drifts = []
    for column, histogram, new in zip(decoded(encoding, no_rows), trained, counts, strict=True):
        index = _stability_index(np.array(histogram["counts"]), new) if new.any() else 0.0
        drifts.append(Drift(column=column.name, drift=index, expected=column.moves_with_time))
    return sorted(drifts, key=lambda drift: (drift["expected"], -drift["drift"]))
