"""Counts of what new rows hold that the training rows did not. A recipe makes warnings of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_dkrr.columns import numbers
from spark_dkrr.columns.cells import Array, as_mask, examples
from spark_dkrr.policy import columns as policy

FAR = policy.FAR_OUTSIDE_RANGE
#: The cells that a warning quotes.
_EXAMPLES = 3
#: A constant column's range counts as this share of its value, so that rounding is not far.
_MIN_RELATIVE_RANGE = 1e-9
#: Keeps the range of a column of zeros above 0.
_MIN_RANGE = 1e-300


class Outlier(NamedTuple):
    """A value outside the training range."""

    #: How far outside it is, in lengths of that range.
    distance: float = 0.0
    #: Its position in a vector, or 0.
    element: int = 0
    value: float = 0.0


class Novelty(NamedTuple):
    """The counts for one column, which add up over batches."""

    rows: int = 0
    #: The cells that are not missing.
    present: int = 0
    #: Those of them that are unknown categories or cannot be parsed.
    unreadable: int = 0
    examples: tuple[str, ...] = ()
    #: The rows with a value far outside the training range.
    far: int = 0
    farthest: Outlier = Outlier()

    def plus(self, other: Novelty) -> Novelty:
        """Return the counts of both batches together."""
        return Novelty(
            rows=self.rows + other.rows,
            present=self.present + other.present,
            unreadable=self.unreadable + other.unreadable,
            examples=tuple(sorted({*self.examples, *other.examples})[:_EXAMPLES]),
            far=self.far + other.far,
            farthest=max(self.farthest, other.farthest),
        )

    @property
    def quoted_examples(self) -> str:
        return ", ".join(map(repr, self.examples))


def count_unreadable(cells: pa.Array, has_no_value: Array, codes: Sequence[str]) -> Novelty:
    """Count the cells that gave no value, though they do not spell a missing one."""
    text = numbers.cleaned(cells, codes)
    unreadable = has_no_value & as_mask(text.is_valid()) & ~numbers.is_missing_code(text, codes)
    count = int(unreadable.sum())
    quoted = tuple(examples(text, unreadable, _EXAMPLES))
    return Novelty(present=count, unreadable=count, examples=quoted)


def count_far(values: Array, low: Array, high: Array) -> Novelty:
    """Count the rows of a matrix in which a value is far outside its column's training range."""
    length = np.maximum(high - low, _MIN_RELATIVE_RANGE * np.abs(high)) + _MIN_RANGE
    with np.errstate(all="ignore"):
        # distance = max(low - x, x - high, 0) / (high - low), and 0 for a missing value
        distances = np.fmax(np.fmax(low - values, values - high) / length, 0.0)
    far = int((distances > policy.FAR_OUTSIDE_RANGE).any(axis=1).sum())
    if not far:
        return Novelty()
    row, element = divmod(int(distances.argmax()), values.shape[1])
    farthest = Outlier(float(distances[row, element]), element, float(values[row, element]))
    return Novelty(far=far, farthest=farthest)
