"""How far the columns of new rows are from those of the training rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.encoding import Encoding

_BINS, _LEVELS, _MOST_ELEMENTS = 10, 20, 200
# A bin's count is raised by this, so that an empty one has a logarithm.
_HALF_ROW = 0.5


class Histogram(TypedDict):
    """Of one column, or one element of a vector, in a sample of the training rows."""

    column: str
    #: A number's bins end at these. A category has a bin for each, and one for all others.
    marks: list[float]
    #: The last is that of missing values.
    counts: list[int]


class Drift(TypedDict):
    column: str
    #: The population stability index, less what chance alone would give.
    drift: float
    #: Whether it is a date or the time, which new rows are bound to move.
    expected: bool


class Values(NamedTuple):
    name: str
    kind: str
    #: Numbers or the positions of categories. NaN is missing, or for a category -1.
    values: Array


def decoded(encoding: Encoding, x: Array) -> Iterator[Values]:
    """One value for each column, from its features."""
    for position, recipe in enumerate(encoding.recipes):
        own = x[:, encoding.owners == position]
        if recipe.kind == "category":
            flagged = np.where(own.any(axis=1), own.argmax(axis=1), -1)
            yield Values(recipe.column, "category", own[:, 0] if recipe.coded else flagged)
        elif recipe.kind == "vector":
            for feature, values in zip(recipe.features()[:_MOST_ELEMENTS], own.T, strict=False):
                yield Values(feature.name, "number", values)
        elif recipe.kind != "unused":
            filled = own[:, 1] > 0 if recipe.indicator else np.zeros(len(x), bool)
            kind = "date" if recipe.kind == "date" or recipe.is_time else "number"
            yield Values(recipe.column, kind, np.where(filled, np.nan, own[:, 0]))


def categories(encoding: Encoding, x: Array) -> Iterator[tuple[str, Sequence[str], Array]]:
    """Each category's name, its levels, and the position of each row's level or -1."""
    levels = {recipe.column: recipe.levels for recipe in encoding.recipes}
    for column in decoded(encoding, x):
        if column.kind == "category":
            yield column.name, levels[column.name], column.values


def _counts(column: Values, marks: Sequence[float]) -> Array:
    values, size = column.values, 2 * len(marks) + 2
    if column.kind == "category":
        same = values[:, None] == np.array(marks)
        bins = np.where(same.any(axis=1), (same * np.arange(len(marks))).sum(axis=1), len(marks))
        return np.bincount(bins, minlength=len(marks) + 1)
    # A mark has a bin of its own, since much of a column may be one value.
    bins = np.searchsorted(marks, values) + np.searchsorted(marks, values, "right")
    return np.bincount(np.where(np.isnan(values), size - 1, bins), minlength=size)


def histograms(encoding: Encoding, x: Array) -> list[Histogram]:
    found = []
    for column in decoded(encoding, x):
        known = column.values[
            column.values >= 0 if column.kind == "category" else ~np.isnan(column.values)
        ]
        marks, counts = np.unique(known, return_counts=True)
        if column.kind == "category":
            common = np.argsort(-counts, kind="stable")[:_LEVELS]
            # A level that is common only by the luck of the sample would seem to fade.
            marks = marks[common[counts[common] >= min(10, len(x) / _LEVELS)]]
        elif len(known):
            marks = np.unique(np.quantile(known, np.arange(1, _BINS) / _BINS, method="nearest"))
        counted = _counts(column, marks.tolist()).tolist()
        found.append(Histogram(column=column.name, marks=marks.tolist(), counts=counted))
    return found


def count(encoding: Encoding, trained: Sequence[Histogram], x: Array) -> list[Array]:
    pairs = zip(decoded(encoding, x), trained, strict=True)
    return [_counts(column, histogram["marks"]) for column, histogram in pairs]


def _stability_index(old: Array, new: Array) -> float:
    """Each side is smoothed towards the pooled shares, so that a small batch is no drift."""
    used = old + new > 0
    old, new = old[used], new[used]
    pooled = (old + new) / (old + new).sum() * _HALF_ROW * len(old)
    p, q = ((counts + pooled) / (counts + pooled).sum() for counts in (old, new))
    chance = (len(old) - 1) * (1 / old.sum() + 1 / new.sum())
    return max(0.0, float((p - q) @ np.log(p / q) - 2 * chance))


def compare(
    encoding: Encoding, trained: Sequence[Histogram], counts: Sequence[Array]
) -> list[Drift]:
    """The largest first."""
    columns = decoded(encoding, np.zeros((0, len(encoding.features))))
    found = [
        Drift(
            column=column.name,
            drift=_stability_index(np.array(histogram["counts"]), new) if new.any() else 0.0,
            expected=column.kind == "date",
        )
        for column, histogram, new in zip(columns, trained, counts, strict=True)
    ]
    return sorted(found, key=lambda one: (one["expected"], -one["drift"]))
