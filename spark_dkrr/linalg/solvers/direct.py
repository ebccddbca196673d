"""The Cholesky factorization and the eigendecomposition, which both give every row's leverage.

LAPACK reads Fortran order. The transpose of a symmetric matrix in C order is the same matrix in
Fortran order, so the solvers pass `matrix.T` and save a copy.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError, lapack

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.solvers import Path


def factorize(matrix: Array, ridge: Array | float, overwrite: bool = False) -> Array:
    """Return the Cholesky factor `L` of `matrix + diag(ridge)`.

    Only the lower triangle of the result is `L`. The upper one is not cleared.
    """
    shifted = matrix if overwrite else matrix.copy()
    diagonal = slice(None, None, len(matrix) + 1)
    shifted.flat[diagonal] += ridge
    factor: Array
    factor, info = lapack.dpotrf(shifted.T, lower=1, clean=0, overwrite_a=1)
    if info:
        raise LinAlgError("the shifted kernel matrix is not positive definite")
    return factor


def substitute(factor: Array, right: Array) -> Array:
    """Solve `L Lᵀ x = right`, given the Cholesky factor `L`."""
    solution: Array = lapack.dpotrs(factor, right, lower=1)[0]
    return solution


def _lower_triangle(factor: Array) -> Array:
    """Return a copy of the lower triangle in Fortran order, which LAPACK can overwrite."""
    return np.triu(factor.T).T


def inverse_corner(factor: Array, count: int) -> Array:
    """Return the last `count` columns of `L⁻¹`, without the zeros above them."""
    start = len(factor) - count
    corner = _lower_triangle(factor[start:, start:])
    inverse: Array = lapack.dtrtri(corner, lower=1, overwrite_c=1)[0]
    return inverse


def inverse_diagonal(factor: Array, count: int) -> Array:
    """Return the last `count` diagonal entries of `(L Lᵀ)⁻¹`, at a cost of `count` cubed."""
    # Entry j is the squared norm of column j of L⁻¹.
    inverse = inverse_corner(factor, count)
    diagonal: Array = np.einsum("ij,ij->j", inverse, inverse)
    return diagonal


def invert(factor: Array) -> Array:
    """Return `(L Lᵀ)⁻¹`, given the Cholesky factor `L`."""
    lower = lapack.dpotri(_lower_triangle(factor), lower=1, overwrite_c=1)[0]
    inverse: Array = lower + lower.T
    diagonal = slice(None, None, len(inverse) + 1)
    inverse.flat[diagonal] /= 2
    return inverse


def cholesky(matrix: Array, right: Array, shifts: Array, with_leverage: bool) -> Path:
    """Solve by one factorization for each shift, which is the cheapest way where they are few."""
    solutions = np.empty((len(right), len(shifts)))
    one_minus_leverage = np.empty_like(solutions)
    for column, shift in enumerate(shifts):
        factor = factorize(matrix, shift)
        solutions[:, column] = substitute(factor, right)
        if with_leverage:
            one_minus_leverage[:, column] = shift * inverse_diagonal(factor, len(right))
    if not with_leverage:
        return Path(solutions)
    return Path(solutions, one_minus_leverage.sum(axis=0), one_minus_leverage)


def spectral(matrix: Array, right: Array, shifts: Array, with_leverage: bool) -> Path:
    """Solve by the eigendecomposition `B = U diag(e) Uᵀ`, which is slow but works for any shift.

    Eigenvalues that rounding made negative count as zero.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    # x = U diag(1 / (e + s)) Uᵀ b
    reciprocals = 1.0 / np.add.outer(np.maximum(eigenvalues, 0.0), shifts)
    solutions = eigenvectors @ (reciprocals * (right @ eigenvectors)[:, None])
    if not with_leverage:
        return Path(solutions)
    # 1 - A_ii = Σ_j U_ij² s / (e_j + s)
    squares = np.square(eigenvectors, out=eigenvectors)
    one_minus_leverage = squares @ (reciprocals * shifts)
    return Path(solutions, one_minus_leverage.sum(axis=0), one_minus_leverage)
