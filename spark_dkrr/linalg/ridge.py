"""Kernel ridge regression on one subset, for every λ of a grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.solvers.choice import LeverageOutput, solve
from spark_dkrr.linalg.tiles import gram


class RidgePath(NamedTuple):
    """The solutions of `(K + n λ diag(1 / w)) β = y`, with one column or entry for each λ.

    `A = K (K + n λ diag(1 / w))⁻¹` is the hat matrix, and `A_ii` is the leverage of row i.
    """

    coefficients: Array
    #: `y - K β`: the label less this subset's fit.
    residuals: Array
    #: The residual degrees of freedom, with the validation weights: `Σ v_i (1 - A_ii)`.
    #: They are NaN unless they were asked for.
    residual_dof: Array
    #: `1 - A_ii`, if it was asked for.
    one_minus_leverage: Array | None

    def loo_shift(self, copies: Array | None = None) -> Array:
        """Return how much each residual grows when its row is left out of the fit.

        The leave-one-out residual is `r_i / (1 - c_i A_ii)`. Here `c_i` is 1, or `copies[i]` if a
        row's exact copies are left out with it.
        """
        assert self.one_minus_leverage is not None
        count = 1 if copies is None else copies[:, None]
        # 1 - c A_ii = c (1 - A_ii) - (c - 1)
        denominator = count * self.one_minus_leverage - (count - 1)
        denominator = np.where(denominator > 0, denominator, np.nan)
        growth: Array = self.residuals / denominator - self.residuals
        return growth


def ridge_path(
    kernel: Kernel, block: Block, reg_params: Array, leverage_output: LeverageOutput
) -> RidgePath:
    """Fit `block` for each λ in `reg_params`, with as much of the hat matrix as `need` says."""
    if leverage_output == LeverageOutput.TRACE and np.ptp(block.v) > 0:
        # Unequal validation weights make the trace a weighted one, which needs every term.
        leverage_output = LeverageOutput.DIAGONAL

    # With D = diag(√w), the system is (D K D + n λ I) u = D y, and β = D u.
    shifts = block.size * reg_params
    root_weights = np.sqrt(block.w)[:, None]
    matrix = gram(kernel, block.x)
    if (block.w != 1).any():
        matrix *= root_weights
        matrix *= root_weights.T
    path = solve(matrix, root_weights[:, 0] * block.y, shifts, leverage_output)
    coefficients = root_weights * path.solutions
    # y - K β = n λ β / w
    residuals = shifts * path.solutions / root_weights

    if path.one_minus_leverage is not None:
        residual_dof = block.v @ path.one_minus_leverage
    elif path.residual_dof is not None:
        residual_dof = block.v[0] * path.residual_dof
    else:
        residual_dof = np.full(len(shifts), np.nan)
    return RidgePath(coefficients, residuals, residual_dof, path.one_minus_leverage)
