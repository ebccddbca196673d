"""What a model keeps of its table: example rows, and its errors by period and by category."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spark_dkrr.columns import drift
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import groups
from spark_dkrr.model.record import GroupError, HeldOut
from spark_dkrr.model.shapley import representative_rows
from spark_dkrr.policy import contributions as contributions_policy
from spark_dkrr.policy import warnings as policy

# A model keeps this many example rows, or fewer to stay within this many numbers.
_MAX_EXAMPLE_ROWS = 200
_MAX_EXAMPLE_NUMBERS = 50_000
# The background is matched on this many features, since 16 rows cannot match more.
_MAX_MATCHED_FEATURES = 300
# As many as the report's plots have room for.
_MAX_PERIODS = 16
_MAX_CATEGORIES = 12
_MAX_LEVELS = 8


def example_rows(subsets: Subsets, encoding: Encoding) -> Array:
    """The background rows of the contributions, and then random ones for the plots."""
    x = subsets.sample
    quantities = np.flatnonzero(~encoding.holds_words)[:_MAX_MATCHED_FEATURES]
    matched = np.column_stack([x[:, quantities], subsets.sample_labels])
    with np.errstate(all="ignore"):
        background = representative_rows(matched, contributions_policy.BACKGROUND_ROWS)
    order = np.concatenate([background, np.setdiff1d(np.arange(len(x)), background)])
    min_count = 2 * contributions_policy.BACKGROUND_ROWS
    count = np.clip(_MAX_EXAMPLE_NUMBERS // x.shape[1], min_count, _MAX_EXAMPLE_ROWS)
    return x[order[:count]]


def errors_by_group(encoding: Encoding, x: Array, held_out: HeldOut) -> list[GroupError] | None:
    """`x` starts with the rows of `held_out`. None if there is no time column and no category."""
    if encoding.time is None and not encoding.from_category.any():
        return None
    labels = np.array(held_out["label"])
    errors = held_out["prediction"] - labels
    is_covered = (held_out["lower"] <= labels) & (labels <= held_out["upper"])
    x = x[: len(labels)]
    return [
        GroupError(
            column=column,
            value=value,
            rows=len(rows),
            rmse=float(np.sqrt(np.mean(errors[rows] ** 2))),
            bias=float(errors[rows].mean()),
            coverage=float(is_covered[rows].mean()),
        )
        for column, value, rows in (*_periods(encoding, x), *_common_levels(encoding, x))
    ]


def _periods(encoding: Encoding, x: Array) -> Iterator[tuple[str, str | float, Array]]:
    """For periods with equal numbers of rows: the column, the mean time and the rows."""
    if encoding.time is None:
        return
    times = x[:, encoding.time]
    min_period_rows = policy.PERIOD_ROWS_FACTOR * policy.MIN_GROUP_ROWS
    count = int(np.clip(len(x) // min_period_rows, 1, _MAX_PERIODS))
    borders = np.quantile(times, np.arange(1, count) / count)
    for _, rows in groups(np.searchsorted(borders, times)):
        yield encoding.features[encoding.time].name, float(times[rows].mean()), rows


def _common_levels(encoding: Encoding, x: Array) -> Iterator[tuple[str, str | float, Array]]:
    """For the commonest levels of the first categories: the column, the level and the rows."""
    for name, levels, codes in list(drift.categories(encoding, x))[:_MAX_CATEGORIES]:
        commonest_first = sorted(groups(codes), key=lambda group: -len(group[1]))
        for code, rows in commonest_first[:_MAX_LEVELS]:
            if code >= 0 and len(rows) >= policy.MIN_GROUP_ROWS:
                yield name, levels[int(code)], rows
