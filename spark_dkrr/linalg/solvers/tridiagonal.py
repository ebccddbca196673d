"""One reduction to tridiagonal form, `B = Q T Qᵀ`, then a solve of linear cost for each shift."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError, lapack

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.solvers import Path

# LAPACK uses its blocked algorithms only if it is given workspace for blocks of this many columns.
_BLOCK_COLUMNS = 64


def _solve_shifted(diagonal: Array, off_diagonal: Array, right: Array, shifts: Array) -> Array:
    """Solve `(T + s I) x = right` for each shift."""
    solutions = np.empty((len(right), len(shifts)), order="F")
    for column, shift in enumerate(shifts):
        _, _, solution, info = lapack.dptsv(diagonal + shift, off_diagonal, right)
        if info:
            raise LinAlgError("the shifted kernel matrix is not positive definite")
        solutions[:, column] = solution
    return solutions


def tridiagonal(matrix: Array, right: Array, shifts: Array, with_leverage: bool) -> Path:
    """Solve by `x = Q (T + s I)⁻¹ Qᵀ b`. This gives the trace of `I - A`, but not its diagonal."""
    packed, diagonal, off_diagonal, reflector_scales, _ = lapack.dsytrd(
        matrix.T, lower=1, lwork=_BLOCK_COLUMNS * len(right)
    )
    reflectors = np.asfortranarray(packed[1:, :-1])

    def multiply_by_q(columns: Array, transpose: bool) -> Array:
        count = columns.shape[1]
        # A single column gains nothing from blocks.
        workspace = _BLOCK_COLUMNS * (count + _BLOCK_COLUMNS + 1) if count > 1 else 1
        mode = "T" if transpose else "N"
        # Q leaves the first row as it is.
        rest = lapack.dormqr("L", mode, reflectors, reflector_scales, columns[1:], workspace)[0]
        return np.vstack([columns[:1], rest])

    rotated = multiply_by_q(right[:, None], transpose=True)[:, 0]
    rotated_solutions = _solve_shifted(diagonal, off_diagonal, rotated, shifts)
    solutions = multiply_by_q(rotated_solutions, transpose=False)
    if not with_leverage:
        return Path(solutions)
    # tr(I - A) = Σ_j s / (e_j + s), over the eigenvalues e, which T shares with B.
    eigenvalues = np.maximum(lapack.dsterf(diagonal, off_diagonal)[0], 0.0)
    residual_dof = (shifts / np.add.outer(eigenvalues, shifts)).sum(axis=0)
    return Path(solutions, residual_dof)
