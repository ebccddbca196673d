"""One reduction to band form, `B = Q C Qᵀ`, then a banded solve for each shift.

Half the work of a tridiagonal reduction is matrix-vector products, which wait on memory once the
matrix outgrows the cache. Stopping at a band leaves only matrix products.

The lower triangle is stored as *strips* of `BANDWIDTH` columns, each from its diagonal block down.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cho_solve_banded, cholesky_banded, lapack

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.solvers import Path
from spark_dkrr.linalg.tiles import aligned

# The diagonals below the main one. More make the reduction faster and each banded solve slower.
BANDWIDTH = 48
# With AVX-512, OpenBLAS does a product of up to this many multiplications with no copying.
_SMALL_PRODUCT = 10**6
# So a strip is multiplied in pieces of this many rows.
_PIECE_ROWS = _SMALL_PRODUCT // (2 * BANDWIDTH**2)


class _Reflection(NamedTuple):
    """The block Householder reflection `I - V T Vᵀ`, which acts on the last `len(v)` rows."""

    v: Array
    t: Array


def _aligned_empty(*shape: int) -> Array:
    return aligned(math.prod(shape), np.float64).reshape(shape)


def _add_product(
    out: Array, factor: float, left: Array, right: Array, transpose_left: bool = False
) -> None:
    """Add `factor * left @ right`, or that with `left.T`, to `out` in place."""
    # The arrays are in C order and BLAS reads Fortran order, so it is given the transposed product.
    # The last four arguments are c, trans_a, trans_b and overwrite_c.
    blas.dgemm(factor, right.T, left.T, 1.0, out.T, 0, transpose_left, 1)


def _strips(matrix: Array, padded_size: int) -> list[Array]:
    """Return the lower triangle as contiguous strips, filled up to `padded_size` with zeros."""
    heights = np.arange(padded_size, 0, -BANDWIDTH)
    storage = _aligned_empty(heights.sum(), BANDWIDTH)
    strips = np.split(storage, heights.cumsum()[:-1])
    for start, strip in zip(range(0, padded_size, BANDWIDTH), strips, strict=True):
        rows = len(matrix) - start
        strip[:rows, :rows] = matrix[start:, start : start + BANDWIDTH]
        strip[rows:] = 0.0
        strip[:, rows:] = 0.0
    return strips


def _update_and_multiply(
    strips: list[Array], left: Array | None, right: Array, u: Array, product: Array
) -> None:
    """Subtract `left @ right` from a symmetric matrix, then set `product` to that matrix times `u`.

    `right` has a block for each strip. A piece of a strip is read once for all three products.
    """
    product[:] = 0.0
    for strip, right_block in zip(strips, right, strict=True):
        top = len(u) - len(strip)
        columns = slice(top, top + BANDWIDTH)
        for start in range(0, len(strip), _PIECE_ROWS):
            piece = strip[start : start + _PIECE_ROWS]
            rows = slice(top + start, top + start + _PIECE_ROWS)
            if left is not None:
                _add_product(piece, -1.0, left[rows], right_block)
            _add_product(product[rows], 1.0, piece, u[columns])
            # Add the piece's mirror image above the diagonal. The block on the diagonal has none.
            skip = BANDWIDTH if start == 0 else 0
            if len(piece) > skip:
                below = piece[skip:]
                _add_product(product[columns], 1.0, below, u[rows][skip:], transpose_left=True)


def _transposed_blocks(tall: Array) -> Array:
    """Return a view of `tall.T`, cut into one square block for each strip."""
    return tall.reshape(-1, BANDWIDTH, BANDWIDTH).swapaxes(1, 2)


def _reduce_to_band(matrix: Array) -> tuple[Array, list[_Reflection]]:
    """Return the band `C` in LAPACK's lower band storage, and the reflections that make up `Q`.

    For each strip, a QR decomposition gives the reflection that zeroes it below the band. Applied
    to both sides of the rest of the matrix, `R`, that reflection gives

        R - V Wᵀ - W Vᵀ,  where  U = V T  and  W = R U - V (Uᵀ R U) / 2.

    The subtraction waits, as `[V W] @ [W V]ᵀ`, until the next reflection has to read `R` anyway.
    """
    strip_count = math.ceil(len(matrix) / BANDWIDTH)
    padded_size = strip_count * BANDWIDTH
    strips = _strips(matrix, padded_size)
    bands = np.empty((BANDWIDTH + 1, padded_size), order="F")
    pending_left = _aligned_empty(padded_size, 2 * BANDWIDTH)
    pending_right = _aligned_empty(strip_count, 2 * BANDWIDTH, BANDWIDTH)
    workspace = _aligned_empty(2, padded_size, BANDWIDTH)
    # In band storage, entry (d, j) is the matrix's entry (j + d, j).
    band_columns = np.arange(BANDWIDTH)
    band_rows = np.add.outer(np.arange(BANDWIDTH + 1), band_columns)

    reflections = []
    for index, strip in enumerate(strips):
        start = index * BANDWIDTH
        stop = start + BANDWIDTH
        has_pending = index > 0
        if has_pending:
            _add_product(strip, -1.0, pending_left[start:], pending_right[index])
        # What is left of the strip: its diagonal block, and the triangle of the QR below that.
        reduced = np.zeros((2 * BANDWIDTH, BANDWIDTH))
        reduced[:BANDWIDTH] = strip[:BANDWIDTH]
        if stop < padded_size:
            # LAPACK packs the triangle into the top of V, whose own diagonal is all ones.
            v, t, _ = lapack.dgeqrt(BANDWIDTH, strip[BANDWIDTH:])
            reduced[BANDWIDTH:] = np.triu(v[:BANDWIDTH])
            v[:BANDWIDTH] = np.tril(v[:BANDWIDTH], -1) + np.eye(BANDWIDTH)
            reflections.append(_Reflection(v[: len(matrix) - stop], t))

            u, w = workspace[:, stop:]
            left = pending_left[stop:]
            right = pending_right[index + 1 :]
            np.matmul(v, t, out=u)
            _update_and_multiply(strips[index + 1 :], left if has_pending else None, right, u, w)
            _add_product(w, -0.5, v, u.T @ w)
            left[:, :BANDWIDTH] = v
            left[:, BANDWIDTH:] = w
            right[:, :BANDWIDTH] = _transposed_blocks(w)
            right[:, BANDWIDTH:] = _transposed_blocks(v)
        bands[:, start:stop] = reduced[band_rows, band_columns]
    return bands[:, : len(matrix)], reflections


def _inverse_trace(factor: Array) -> float:
    """Return the trace of `Z = (L Lᵀ)⁻¹` for a banded Cholesky factor `L`, without forming `Z`.

    `Lᵀ` has blocks `D_i` on its diagonal and `E_i` beside them. Takahashi's recurrence gives the
    diagonal blocks of `Z`, from the last to the first:

        Z_i = D_i⁻¹ D_i⁻ᵀ + (D_i⁻¹ E_i) Z_(i+1) (D_i⁻¹ E_i)ᵀ
    """
    size = factor.shape[1]
    block_count = math.ceil(size / BANDWIDTH)
    # Row j holds row j of Lᵀ from its diagonal on. Ones on the diagonal fill up the last block.
    padded = np.zeros((block_count * BANDWIDTH, 2 * BANDWIDTH + 1))
    padded[:size, : BANDWIDTH + 1] = factor.T
    padded[size:, 0] = 1.0
    # Reading those rows back one entry shorter moves each a step to the right of the one above,
    # which gives [D_i E_i].
    flat_blocks = padded.reshape(block_count, -1)[:, : 2 * BANDWIDTH**2]
    blocks = flat_blocks.reshape(block_count, BANDWIDTH, 2 * BANDWIDTH)

    diagonal = np.empty((block_count, BANDWIDTH))
    z_block = np.zeros((BANDWIDTH, BANDWIDTH))
    for index in reversed(range(block_count)):
        d_inverse = lapack.dtrtri(blocks[index, :, :BANDWIDTH])[0]
        coupling = d_inverse @ blocks[index, :, BANDWIDTH:]
        z_block = d_inverse @ d_inverse.T + coupling @ z_block @ coupling.T
        diagonal[index] = z_block.diagonal()
    return float(diagonal.ravel()[:size].sum())


def band(matrix: Array, right: Array, shifts: Array, with_leverage: bool) -> Path:
    """Solve by `x = Q (C + s I)⁻¹ Qᵀ b`. This gives the trace of `I - A`, but not its diagonal."""
    bands, reflections = _reduce_to_band(matrix)
    rotated = right.copy()
    for v, t in reflections:
        rotated[-len(v) :] -= v @ (rotated[-len(v) :] @ v @ t)

    solutions = np.empty((len(right), len(shifts)))
    residual_dof = np.empty(len(shifts))
    for column, shift in enumerate(shifts):
        shifted = bands.copy(order="F")
        shifted[0] += shift
        factor = cholesky_banded(shifted, overwrite_ab=True, lower=True, check_finite=False)
        solutions[:, column] = cho_solve_banded((factor, True), rotated, check_finite=False)
        if with_leverage:
            residual_dof[column] = shift * _inverse_trace(factor)

    for v, t in reversed(reflections):
        solutions[-len(v) :] -= v @ (t @ (v.T @ solutions[-len(v) :]))
    return Path(solutions, residual_dof if with_leverage else None)
