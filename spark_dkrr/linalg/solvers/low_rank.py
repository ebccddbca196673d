"""Pivoted Cholesky, for a matrix whose numerical rank is far below its size."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError, lapack, svd

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.solvers import Path

# A pivot this small, relative to the largest, is rounding noise.
_PIVOT_NOISE = 2e-15
# With fewer rows than this for each unit of rank, the SVD of the factor saves no time.
_MIN_ROWS_PER_RANK = 3


def pivoted_cholesky(matrix: Array) -> tuple[Array, Array, int]:
    """Return the factor as LAPACK packs it, the order of its rows, and the numerical rank."""
    tolerance = _PIVOT_NOISE * matrix.diagonal().max()
    factor, order_from_one, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, lower=1)
    return factor, order_from_one - 1, rank


def low_rank(matrix: Array, right: Array, shifts: Array, with_leverage: bool) -> Path:
    """Solve by `B = U diag(e) Uᵀ`, where `U` has only as many columns as `B` has rank.

    The solution is `x = U diag(1 / (e + s)) Uᵀ b + (b - U Uᵀ b) / s`.
    """
    packed, order, rank = pivoted_cholesky(matrix)
    if not 0 < rank <= len(matrix) // _MIN_ROWS_PER_RANK:
        raise LinAlgError("the rank is too high to gain from")
    factor = np.empty((len(matrix), rank))
    factor[order] = np.tril(packed[:, :rank])
    eigenvectors, singular_values, _ = svd(factor, full_matrices=False, check_finite=False)
    eigenvalues = singular_values**2

    coordinates = right @ eigenvectors
    remainder = right - eigenvectors @ coordinates
    # The remainder is divided by tiny shifts, so a second pass clears what rounding left along U.
    remainder -= eigenvectors @ (remainder @ eigenvectors)
    reciprocals = 1.0 / np.add.outer(eigenvalues, shifts)
    solutions = eigenvectors @ (reciprocals * coordinates[:, None])
    solutions += np.outer(remainder, 1.0 / shifts)
    if not with_leverage:
        return Path(solutions)
    # A_ii = Σ_j U_ij² e_j / (e_j + s)
    one_minus_leverage = 1 - np.square(eigenvectors) @ (reciprocals * eigenvalues[:, None])
    return Path(solutions, one_minus_leverage.sum(axis=0), one_minus_leverage)
