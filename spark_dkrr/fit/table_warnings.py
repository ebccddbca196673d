"""Signs that the table is not what its owner takes it for."""

from __future__ import annotations

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.survey import Survey
from spark_dkrr.kernels import Array
from spark_dkrr.members.additive.selection import find_codes
from spark_dkrr.policy import warnings as policy
from spark_dkrr.training.data import TrainingData

# Of each sort, this many warnings are enough to read.
_MAX_WARNINGS = 5


def find(data: TrainingData, survey: Survey, label: str) -> list[str]:
    """Warnings of outliers, and of features that give the label away."""
    if survey.rows < policy.MIN_ROWS:
        return []
    x = data.divisions[0].sample
    y = data.divisions[0].sample_labels
    outliers = _outliers(data.encoding, label, survey, np.column_stack([x, y]))
    return outliers[:_MAX_WARNINGS] + _leaks(data.encoding, label, x, y)[:_MAX_WARNINGS]


def codes_taken_as_numbers(data: TrainingData) -> list[str]:
    """The default preset takes every feature as a number, even a category's code."""
    codes = [feature.name for feature in data.encoding.features if feature.kind == "code"]
    if data.settings.accurate or not codes:
        return []
    return [
        f"The ColumnEncoder was made for preset='accurate', and gives {codes[0]!r} as a code, "
        "which this fit takes as a number. Use that preset, or name the raw columns in "
        "featuresCols."
    ]


def numbers_that_are_codes(data: TrainingData) -> list[str]:
    """The default preset takes a store's number as a quantity."""
    if data.settings.accurate or all(recipe.kind != "number" for recipe in data.encoding.used):
        return []
    return [
        f"Column {data.encoding.features[j].name!r} is read as a quantity, but its values have "
        "effects of their own, as codes do. If it is a code, name it in categoricalCols "
        "(--categorical in the job), or use preset='accurate', which finds codes."
        for j in find_codes(data.features, data.held_out_rows)
        if data.encoding.recipe_of(j).kind == "number"
    ]


def _outliers(encoding: Encoding, label: str, survey: Survey, sample: Array) -> list[str]:
    """The sample and the survey's tails have a column for each feature, and then the label's."""
    label_column = len(encoding.features)
    numbers = [j for j, feature in enumerate(encoding.features) if feature.kind == "number"]
    medians = np.median(sample, axis=0)
    warnings = []
    for j in [label_column, *numbers]:
        count, farthest = _count_outliers(survey.tails[:, j], medians[j], survey.rows)
        if not count or len(np.unique(sample[:, j])) < policy.MIN_DISTINCT_VALUES:
            continue
        if j == label_column:
            name = f"{label!r} (the label)"
            example = f"{farthest:.10g}"
            median = f"{medians[j]:.10g}"
        else:
            name = repr(encoding.features[j].name)
            example = encoding.show(j, farthest)
            median = encoding.show(j, medians[j])
        warnings.append(
            f"Column {name} has {count} value(s), such as {example}, far beyond all its others, "
            f"whose median is {median}. So few rows can spoil the whole fit: if they are slips or "
            "codes, mend or remove them."
        )
    return warnings


def _count_outliers(tails: Array, median: float, rows: int) -> tuple[int, float]:
    """How many values stand beyond a wide gap in distance from the median; and the farthest."""
    farthest_first = tails[np.argsort(-np.abs(tails - median))]
    considered = min(len(tails) // 2, 2 + int(policy.OUTLIER_SHARE * rows))
    distances = np.abs(farthest_first[:considered] - median)
    is_gap = (distances[:-1] > policy.OUTLIER_GAP * distances[1:]) & (distances[1:] > 0)
    count = int(np.flatnonzero(is_gap)[-1]) + 1 if is_gap.any() else 0
    return count, float(farthest_first[0])


def _leaks(encoding: Encoding, label: str, x: Array, y: Array) -> list[str]:
    """Features that are the label: copied, rounded, with gaps, in other units or as a logarithm."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2:
        return []
    # A label that is mostly one value is near any feature that is mostly the same.
    is_unusual = y != values[counts.argmax()]
    robust_deviation = policy.DEVIATIONS_PER_MAD * np.median(np.abs(values - np.median(y)))
    tolerance = policy.LEAK_DISTANCE * min(y.std(), robust_deviation)
    label_ranks = _ranks(y)
    warnings = []
    for feature, column in zip(encoding.features, x.T, strict=True):
        if feature.kind == "words":
            continue
        is_near = np.abs(column - y) <= tolerance
        is_copy = min(is_near.mean(), is_near[is_unusual].mean()) > policy.LEAK_SHARE
        is_linear = _unexplained(column, y) < policy.LEAK_UNEXPLAINED
        is_monotone = _unexplained(_ranks(column), label_ranks) < policy.LEAK_RANK_UNEXPLAINED
        if is_copy or is_linear or is_monotone:
            warnings.append(
                f"Column {feature.name!r} all but equals the label, {label!r}, or is the label in "
                "other units. If it is not known before the label is, the error shown is too "
                "good to be true: leave it out."
            )
    return warnings


def _ranks(values: Array) -> Array:
    """Twice the ranks, so that ties have their middle one as a whole number."""
    ordered = np.sort(values)
    ranks: Array = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return ranks


def _unexplained(x: Array, y: Array) -> float:
    """1 - R² of a line. It is NaN for a constant."""
    with np.errstate(all="ignore"):
        return float(1 - np.corrcoef(x, y)[0, 1] ** 2)
