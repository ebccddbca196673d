"""Approximating a function by a kernel expansion with few centres, by least squares."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.expansion import Expansion
from spark_dkrr.linalg.tiles import gram, spans
from spark_dkrr.policy import dgcv as policy

#: The most centres of a projection. The driver holds a square matrix of this size: 512 MB.
MAX_PROJECTION_CENTRES = 8192

# The rows of the least-squares problem that are held at once.
_STRIP_ROWS = 4096
# The block size of LAPACK's QR.
_QR_BLOCK = 64
# A ridge of this share of the kernel's size keeps nearly equal centres from making R singular.
_RELATIVE_JITTER = 1e-11
# This does the same for a kernel that is zero, and its square does not underflow.
_ABSOLUTE_JITTER = 1e-150
# The kernel's size is read from this many centres, since its magnitude is all that matters.
_JITTER_SAMPLE = 64
# A squared distance below this share of the squared norm is rounding noise.
_DISTANCE_NOISE = 1e-12


class Projection(NamedTuple):
    """A small expansion, and how well it matches the function that it stands for."""

    expansion: Expansion
    #: The expansion less the function, on the rows that check it.
    errors: Array

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


def _least_squares(kernel: Kernel, centres: Array, x: Array, y: Array, rows: Array) -> Array:
    """Return the β that minimizes `‖K(x[rows], centres) β - y[rows]‖² + jitter² ‖β‖²`.

    The normal equations would square a large condition number. So this updates the triangle R in
    the QR decomposition of `[K, y]`, a strip of rows at a time. Its last column is then `Qᵀ y`.
    """
    size = len(centres)
    kernel_size = np.abs(gram(kernel, centres[:_JITTER_SAMPLE])).max()
    triangle = np.zeros((size + 1, size + 1), order="F")
    triangle[range(size), range(size)] = _RELATIVE_JITTER * kernel_size + _ABSOLUTE_JITTER
    for strip in spans(len(rows), _STRIP_ROWS):
        kernel_values = gram(kernel, x[rows[strip]], centres)
        new_rows = np.column_stack([kernel_values, y[rows[strip]]])
        triangle = lapack.dtpqrt(0, min(_QR_BLOCK, size), triangle, new_rows, overwrite_a=1)[0]
    return solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])


class Projector:
    """Projects one function on more and more centres, and reuses its work between the sizes.

    The centres and the fitted rows come from `pool`, which is in random order. `values` gives the
    function at indices into `pool`. `check` is a pair of other rows and the function there.
    """

    def __init__(
        self,
        kernel: Kernel,
        pool: Array,
        values: Callable[[Array], Array],
        check: tuple[Array, Array],
        random: np.random.Generator,
    ) -> None:
        self._kernel = kernel
        self._pool = pool
        self._function = values
        self._check_x, self._check_values = check
        self._random = random
        #: The function at each row of the pool, or NaN where it has not been needed yet.
        self._values = np.full(len(pool), np.nan)
        #: The rows drawn so far, and each row's squared distance from the nearest of them.
        self._drawn: list[int] = []
        self._distance_to_drawn = np.full(len(pool), np.inf)
        self._centred = pool - pool.mean(axis=0)
        self._squared_norms = np.square(self._centred).sum(axis=1)

    def _draw_spread_rows(self, count: int) -> Array:
        """Return the indices of up to `count` distinct rows, drawn as k-means++ draws its seeds.

        A row's chance is its squared distance from those before it, so outliers get centres too.
        """
        norms = self._squared_norms
        while len(self._drawn) < count:
            # The pool is in random order, so its first row serves as the first draw.
            cumulative = np.cumsum(self._distance_to_drawn) if self._drawn else np.ones(1)
            if not cumulative[-1] > 0:
                break
            row = int(np.searchsorted(cumulative, self._random.random() * cumulative[-1], "right"))
            self._drawn.append(row)
            # ‖a - b‖² = ‖a‖² + ‖b‖² - 2 a·b
            squared = norms + norms[row] - 2 * (self._centred @ self._centred[row])
            squared[squared < _DISTANCE_NOISE * norms[row]] = 0.0
            np.minimum(self._distance_to_drawn, squared, out=self._distance_to_drawn)
        return np.array(self._drawn[:count])

    def project(self, count: int) -> Projection:
        """Return the projection on `count` centres, or on every distinct row if they are fewer."""
        # It is fitted on the centres, on as many rows that lie between them, and on random rows.
        spread_rows = self._draw_spread_rows(2 * count)
        centres = self._pool[spread_rows[:count]]
        random_count = max(policy.PROJECTION_MIN_ROWS, policy.PROJECTION_ROWS_PER_CENTRE * count)
        rows = np.union1d(spread_rows, np.arange(min(len(self._pool), random_count)))

        unevaluated = rows[np.isnan(self._values[rows])]
        self._values[unevaluated] = self._function(unevaluated)
        coefficients = _least_squares(self._kernel, centres, self._pool, self._values, rows)
        expansion = Expansion(self._kernel, centres, coefficients)
        return Projection(expansion, expansion(self._check_x) - self._check_values)

    def smallest(self, max_centers: int, tolerance: float | None) -> Projection:
        """Double the centres, up to `max_centers`, until the RMS error is within `tolerance`.

        Without a tolerance, return the projection on `max_centers`.
        """
        if tolerance is None:
            return self.project(max_centers)
        count = min(max_centers, policy.FIRST_CENTRES)
        while True:
            projection = self.project(count)
            if count == max_centers or projection.rms_error <= tolerance:
                return projection
            count = min(max_centers, 2 * count)
