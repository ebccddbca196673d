"""One reduction to band form, then a banded solve for each shift.

Half the work of a tridiagonal reduction is matrix-vector products, which wait on memory once the
matrix outgrows the cache. Stopping at a band leaves only matrix products.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, cho_solve_banded, cholesky_banded, lapack

from spark_dkrr.core.solvers.path import Path
from spark_dkrr.kernels import Array

WIDTH = 48


def _trailing(rest: Array, store: Array) -> Array:
    """The lower triangle of `rest` past its first panel, moved to the front of `store`.

    SciPy's BLAS needs a contiguous matrix. `rest` may lie in `store` itself, which keeps the
    work in cache: each strip lands before the place it came from.
    """
    size = len(rest) - WIDTH
    moved = store[: size * size].reshape(size, size).T
    for start in range(0, size, WIDTH):
        source = rest[start + WIDTH :, start + WIDTH : start + 2 * WIDTH]
        moved[start:, start : start + WIDTH] = source
    return moved


def _reduce(matrix: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """The lower band, and for each panel `(V, T)` with the reflection `I - V T Vᵀ`."""
    bands = np.zeros((WIDTH + 1, len(matrix)), order="F")
    reflections = []
    rest, store = matrix.T, np.empty(matrix.size)
    for start in range(0, len(matrix), WIDTH):
        panel = np.zeros((2 * WIDTH, min(WIDTH, len(rest))))
        panel[: min(WIDTH, len(rest))] = rest[:WIDTH, :WIDTH]
        if (count := min(WIDTH, len(rest) - WIDTH)) > 0:
            packed, t, _ = lapack.dgeqrt(count, rest[WIDTH:, :WIDTH])
            panel[WIDTH : WIDTH + count] = np.triu(packed[:count])
            v = packed[:, :count]
            v[:count] = np.tril(v[:count], -1) + np.eye(count)
            rest = _trailing(rest, store)
            u = blas.dgemm(1.0, v, t)
            w = blas.dsymm(1.0, rest, u, lower=1)
            w = blas.dgemm(-0.5, v, blas.dgemm(1.0, u, w, trans_a=1), 1.0, w, overwrite_c=1)
            rest = blas.dsyr2k(-1.0, v, w, 1.0, rest, lower=1, overwrite_c=1)
            reflections.append((v, t))
        columns = np.arange(panel.shape[1])
        bands[:, start + columns] = panel[np.add.outer(np.arange(WIDTH + 1), columns), columns]
    return bands, reflections


def _inverse_trace(factor: Array) -> float:
    """The trace of `(L Lᵀ)⁻¹` for a banded `L`, by Takahashi's recurrence over its blocks."""
    size = factor.shape[1]
    count = -(-size // WIDTH)
    # Ones fill up the last block. Rows one entry longer than a block pair shear the band upright.
    padded = np.zeros((count * WIDTH, 2 * WIDTH + 1))
    padded[:size, : WIDTH + 1], padded[size:, 0] = factor.T, 1.0
    blocks = padded.reshape(count, -1)[:, : 2 * WIDTH**2].reshape(count, WIDTH, 2 * WIDTH)
    diagonal, inverse = np.empty((count, WIDTH)), np.zeros((WIDTH, WIDTH))
    for index in reversed(range(count)):
        own = lapack.dtrtri(blocks[index, :, :WIDTH])[0]
        link = own @ blocks[index, :, WIDTH:]
        inverse = own @ own.T + link @ inverse @ link.T
        diagonal[index] = inverse.diagonal()
    return float(diagonal.ravel()[:size].sum())


def band(matrix: Array, right: Array, shifts: Array, slack: bool) -> Path:
    bands, reflections = _reduce(matrix)
    rotated = right.copy()
    for v, t in reflections:
        rotated[-len(v) :] -= v @ (rotated[-len(v) :] @ v @ t)
    solutions, slacks = np.empty((len(right), len(shifts))), np.empty(len(shifts))
    for column, shift in enumerate(shifts):
        shifted = bands.copy(order="F")
        shifted[0] += shift
        factor = cholesky_banded(shifted, overwrite_ab=True, lower=True, check_finite=False)
        solutions[:, column] = cho_solve_banded((factor, True), rotated, check_finite=False)
        if slack:
            slacks[column] = shift * _inverse_trace(factor)
    for v, t in reversed(reflections):
        solutions[-len(v) :] -= v @ (t @ (v.T @ solutions[-len(v) :]))
    return Path(solutions, slacks if slack else None)
