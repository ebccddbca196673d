"""Factors that make a fit's predicted totals match the real ones in each large category.

A fit of the logarithm misses the mean by a factor that grows with the noise, and a fit that is cut
off at zero is too high where the label is small. Both differ from one category to the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, positions_in
from spark_dkrr.members.member import MemberFit
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import targets as policy


@saved_as("LevelFactors")
class LevelFactors(NamedTuple):
    """A factor for some values of one feature, which ascend. Any other value has the factor 1."""

    feature: int
    values: Array
    factors: Array

    def at(self, x: Array) -> Array:
        """The factor of each row."""
        positions = positions_in(self.values, x[:, self.feature])
        return np.where(positions >= 0, self.factors[positions], 1.0)


@saved_as("Rescaled")
@dataclass(frozen=True, eq=False)
class Rescaled:
    """`low + (prediction - low) * factor`, times the factors of the row's levels."""

    prediction: Part[Array]
    low: float
    factor: float
    by_level: tuple[LevelFactors, ...]

    def evaluate(self, rows: Rows) -> Array:
        amounts: Array = self.factor * (rows.of(self.prediction) - self.low)
        for factors in self.by_level:
            amounts = amounts * factors.at(rows.x)
        return self.low + amounts


class _Mismatch(NamedTuple):
    """How the totals of one feature's large levels differ from the predicted ones."""

    #: The chance of such differences if the predictions are right, and their chi-squared.
    p_value: float
    chi_squared: float
    factors: LevelFactors
    #: For each row, the factor that the other rows of its level give.
    held_out_factors: Array


def with_matched_totals(
    fit: MemberFit, rows: Block, low: float, factor: float, features: Sequence[int]
) -> MemberFit:
    """The fit times `factor`, and times factors for the levels whose totals are clearly wrong.

    `rows` are the held-out ones, and no prediction is below `low`. Of the `features`, the one with
    the clearest mismatch is mended first, and the others are then tested again.
    """
    rows = rows._replace(y=rows.y - low)
    amounts = factor * (fit.held_out - low)
    levels = {j: _large_levels(rows.x[:, j]) for j in features}
    levels = {j: values for j, values in levels.items() if len(values)}
    by_level: list[LevelFactors] = []
    while levels and rows.y.any() and len(by_level) < policy.MAX_MATCHED_FEATURES:
        mismatches = [_mismatch(j, values, rows, amounts) for j, values in levels.items()]
        clearest = min(mismatches, key=lambda one: (one.p_value, -one.chi_squared))
        if not clearest.p_value * len(levels) < policy.MISMATCH_P_VALUE:
            break
        by_level.append(clearest.factors)
        amounts = amounts * clearest.held_out_factors
        del levels[clearest.factors.feature]
    if factor == 1 and not by_level:
        return fit
    part = Rescaled(fit.part, low, factor, tuple(by_level))
    return fit._replace(part=part, held_out=low + amounts)


def _large_levels(column: Array) -> Array:
    """The values with many rows, if the column holds whole numbers, as codes and flags do."""
    values, counts = np.unique(column[column % 1 == 0], return_counts=True)
    large: Array = values[counts >= policy.LARGE_LEVEL_ROWS]
    return large if len(values) > 1 else large[:0]


def _mismatch(feature: int, values: Array, rows: Block, amounts: Array) -> _Mismatch:
    """A random effects model of each level's ratio r = Σ w y / Σ w p, which has the variance v.

    If the true ratios have the variance τ² about 1, the factor is 1 + (r - 1) τ² / (τ² + v).
    """
    positions = positions_in(values, rows.x[:, feature])
    is_large = positions >= 0
    level = positions[is_large]
    real = (rows.w * rows.y)[is_large]
    predicted = (rows.w * amounts)[is_large]
    real_totals = np.bincount(level, real)
    # A level that is predicted as zero throughout has no ratio. This gives it a vast variance.
    least_total = 1e-9 * float(rows.w @ rows.y)
    predicted_totals = np.bincount(level, predicted) + least_total
    ratios = real_totals / predicted_totals

    squares = np.bincount(level, (real - ratios[level] * predicted) ** 2)
    # Where most labels are zero, a level that by chance has few events also has small residuals.
    # The events that it lacks count too, each with the size of a typical one.
    weighted = rows.w * rows.y
    event_sizes = np.full(len(values), weighted @ weighted / weighted.sum())
    np.divide(np.bincount(level, real**2), real_totals, out=event_sizes, where=real_totals > 0)
    zero_shares = np.bincount(level, real == 0) / np.bincount(level)
    squares += zero_shares * event_sizes * np.maximum(predicted_totals - real_totals, 0)
    variances = squares / predicted_totals**2 + policy.MIN_RATIO_ERROR**2

    squared_misses = (ratios - 1) ** 2
    chi_squared = float(np.sum(squared_misses / variances))
    # Two estimates of τ² by moments. The first is led by the precise levels, and would leave a
    # noisy level's large miss as it is.
    weighted_estimate = (chi_squared - len(values)) / np.sum(1 / variances)
    is_predicted = predicted_totals > 2 * least_total
    plain_estimate = np.mean((squared_misses - variances) * is_predicted)
    spread = max(weighted_estimate, plain_estimate, 0.0)
    trust = spread / (spread + variances)

    of_others = (real_totals[level] - real) / (predicted_totals[level] - predicted)
    held_out_factors = np.ones(rows.size)
    held_out_factors[is_large] = _bounded(1 + trust[level] * (of_others - 1))
    factors = LevelFactors(feature, values, _bounded(1 + trust * (ratios - 1)))
    p_value = float(chdtrc(len(values), chi_squared))
    return _Mismatch(p_value, chi_squared, factors, held_out_factors)


def _bounded(factors: Array) -> Array:
    return factors.clip(0, policy.MAX_LEVEL_FACTOR)
