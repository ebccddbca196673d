"""Column statistics that merge across subsets, and the scaling of features made from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.policy import dgcv as policy

# Values that differ by no more than this share of their size may differ by rounding alone.
_ROUNDING = 4 * np.finfo(float).eps


def _root_mean_square(values: Array, shares: Array) -> Array:
    """Return `√(Σ_i shares_i values_ij²)` for each column j, without overflow or underflow."""
    largest = np.abs(values).max(axis=0)
    largest[largest == 0] = 1.0
    result: Array = largest * np.sqrt(shares @ (values / largest) ** 2)
    return result


class Moments(NamedTuple):
    """The weighted mean, the standard deviation and the range of each column of a table."""

    #: The sum of the rows' weights.
    weight: float
    mean: Array
    deviation: Array
    low: Array
    high: Array
    #: Whether each column holds no value but its lowest and highest.
    two_valued: Array

    @staticmethod
    def of(table: Array, weights: Array) -> Moments:
        """Return the moments of `table`, whose rows have these weights."""
        shares = weights / weights.sum()
        low = table.min(axis=0)
        high = table.max(axis=0)
        # Measuring from the lowest value keeps the mean of a constant column exact.
        mean = low + shares @ (table - low)
        deviation = _root_mean_square(table - mean, shares)
        two_valued = ((table == low) | (table == high)).all(axis=0)
        return Moments(float(weights.sum()), mean, deviation, low, high, two_valued)

    @staticmethod
    def merge(parts: Sequence[Moments]) -> Moments:
        """Return the moments of the table that the parts make up together."""
        weights = np.array([part.weight for part in parts])
        means = np.array([part.mean for part in parts])
        deviations = np.array([part.deviation for part in parts])
        # The variance is the variance of the parts' means plus the mean of their variances.
        between = Moments.of(means, weights)
        within = _root_mean_square(deviations, weights / weights.sum())
        deviation = np.hypot(between.deviation, within)

        lows = [part.low for part in parts]
        highs = [part.high for part in parts]
        extremes = Moments.of(np.array(lows + highs), np.ones(2 * len(parts)))
        two_valued = np.all([part.two_valued for part in parts], axis=0) & extremes.two_valued
        return Moments(
            between.weight, between.mean, deviation, extremes.low, extremes.high, two_valued
        )

    def varies(self) -> Array:
        """Tell for each column whether its values differ by more than their rounding."""
        magnitude = np.maximum(np.abs(self.low), np.abs(self.high))
        varies: Array = self.high - self.low > _ROUNDING * magnitude
        return varies


def _median_nonzero(deviations: Array) -> float:
    """Return the median of the deviations that are not zero, or infinity if all are."""
    return float(np.median(deviations[deviations > 0])) if deviations.any() else np.inf


class Scaling(NamedTuple):
    """The map `(x - offset) * factor`. A factor of zero leaves a feature out.

    A feature with heavy tails may first get a second copy, `asinh((x - pivot) / knee)`, which is
    linear near the pivot and logarithmic in the tails. The copies come after all the features.

    The names of the fields are part of a saved model's format.
    """

    offset: Array
    factor: Array
    #: The indices of the features that get a copy.
    bent: Array = np.zeros(0, dtype=np.int64)
    #: The median of each of those features.
    pivot: Array = np.zeros(0)
    #: Its median absolute deviation.
    knee: Array = np.zeros(0)

    @staticmethod
    def identity(width: int) -> Scaling:
        """Return the scaling that leaves `width` features as they are."""
        return Scaling(np.zeros(width), np.ones(width))

    @staticmethod
    def dividing(offset: Array, spread: Array, varies: Array) -> Scaling:
        """Return `(x - offset) / spread`, which leaves out the features that do not vary."""
        factor = np.divide(1.0, spread, out=np.zeros(len(spread)), where=varies)
        return Scaling(offset, factor)

    @property
    def width(self) -> int:
        """The number of features that go in."""
        return len(self.offset) - len(self.bent)

    def __call__(self, x: Array) -> Array:
        """Return the scaled features, for one row or many."""
        result: Array = (self._append_asinh_copies(x) - self.offset) * self.factor
        return result

    def stretched(self, scales: Array) -> Scaling:
        """Return this scaling with each of its outputs multiplied by its entry in `scales`."""
        return self._replace(factor=self.factor * scales)

    def with_asinh_copies(self, sample: Array, deviations: Array) -> Scaling:
        """Return this scaling plus a standardized asinh copy of each feature with heavy tails.

        `deviations` are the features' standard deviations.
        """
        medians = np.median(sample, axis=0)
        absolute_deviations = np.abs(sample - medians)
        median_deviations = np.array([_median_nonzero(column) for column in absolute_deviations.T])
        heavy = np.flatnonzero(deviations > policy.HEAVY_TAIL_RATIO * median_deviations)
        extended = self._replace(bent=heavy, pivot=medians[heavy], knee=median_deviations[heavy])
        copies = extended._append_asinh_copies(sample)[:, self.width :]
        return extended._replace(
            offset=np.concatenate([self.offset, copies.mean(axis=0)]),
            factor=np.concatenate([self.factor, 1 / copies.std(axis=0)]),
        )

    def _append_asinh_copies(self, x: Array) -> Array:
        if not len(self.bent):
            return x
        copies = np.arcsinh((x[..., self.bent] - self.pivot) / self.knee)
        return np.concatenate([x, copies], axis=-1)
