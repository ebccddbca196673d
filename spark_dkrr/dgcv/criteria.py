"""The tuning criteria, from residuals and traces. Lower is better, in the label's squared units."""

from __future__ import annotations

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.ridge import RidgePath


def mean_square(rows: Block, residuals: Array) -> Array:
    """Return `Σ w_i v_i r_i² / Σ w_i v_i`. The rows run along the second to last axis."""
    weights = rows.w * rows.v
    result: Array = weights @ np.square(residuals) / weights.sum()
    return result


def one_minus_mean_leverage(
    residual_dof: Array, validation_weight: float, subset_count: int
) -> Array:
    """Return one minus the mean leverage of the averaged model: the root of dGCV's denominator.

    The paper writes it `1 - Σ_k tr(A_kk W_k) / (N m)`. With `residual_dof = Σ v_i (1 - A_ii)` and
    `validation_weight = Σ v_i`, both summed over all subsets, that is

        1 - (1 - residual_dof / validation_weight) / m.
    """
    return (subset_count - 1 + residual_dof / validation_weight) / subset_count


def dgcv(mean_squared_residual: Array, one_minus_leverage: Array) -> Array:
    """Return dGCV: the mean squared residual over the square of one minus the mean leverage."""
    score: Array = mean_squared_residual / np.square(one_minus_leverage)
    return score


def cp(mean_squared_residual: Array, one_minus_leverage: Array, noise_variance: float) -> Array:
    """Return the paper's U, a Mallows' Cp: the mean squared residual + 2 σ² (mean leverage)."""
    score: Array = mean_squared_residual + 2 * noise_variance * (1 - one_minus_leverage)
    return score


def sub_gcv(block: Block, path: RidgePath) -> Array:
    """Return the classical GCV of one subset's fit, which is dGCV with m = 1."""
    one_minus_leverage = one_minus_mean_leverage(path.residual_dof, block.v.sum(), 1)
    return dgcv(mean_square(block, path.residuals), one_minus_leverage)


def lowest(scores: Array) -> int:
    """Return the index of the lowest finite score. Ties go to the last, the smoothest fit."""
    finite = np.where(np.isfinite(scores), scores, np.inf)
    return len(finite) - 1 - int(np.argmin(finite[::-1]))
