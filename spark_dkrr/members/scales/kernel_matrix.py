"""The kernel matrix of fixed rows as a function of scales, and its gradient by their logarithms.

Stretching coordinate j by exp(t) changes an entry by -G (x_j - z_j)² dt, or for a Manhattan kernel
by -G |x_j - z_j| dt, where G is the kernel's slope. So the gradient of any weighted sum of the
entries is a few matrix products, however many scales there are.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.spatial.distance import pdist, squareform

from spark_dkrr.kernels import Array, Radial
from spark_dkrr.kernels.distance import distance_factors, zero_rounding_errors
from spark_dkrr.kernels.radial import EXPONENT_FLOOR
from spark_dkrr.linalg.tiles import COLUMNS, ROWS, spans, symmetric
from spark_dkrr.policy import scales as policy

# A strip of a matrix has the size of a tile, but at least this many rows.
_MIN_STRIP_ROWS = 32


class KernelMatrix(Protocol):
    """Call `at`, and then `gradient` once."""

    def at(self, scales: Array) -> Array:
        """The matrix, with one scale for each group of coordinates."""

    def gradient(self, weights: Array) -> Array:
        """The gradient of Σ_ik weights_ik K_ik by the log scales, at those last given."""


def kernel_matrix(kernel: Radial, x: Array, groups: Array) -> KernelMatrix:
    """The quickest form for many evaluations. `groups` has the scale of each coordinate."""
    if keeps_distances(kernel, groups):
        return _FromKeptDistances(kernel, x, groups)
    return FromCoordinates(kernel, x, groups)


def keeps_distances(kernel: Radial, groups: Array) -> bool:
    """Whether a matrix of n rows holds 2 n² bytes for each group between evaluations."""
    return kernel.manhattan and bool(groups.max() < policy.MAX_SCALES)


class FromCoordinates:
    """It computes the distances anew for each set of scales."""

    def __init__(self, kernel: Radial, x: Array, groups: Array) -> None:
        self._kernel = kernel
        self._x = x
        self._groups = groups

    def at(self, scales: Array) -> Array:
        self._scaled = self._x * scales[self._groups]
        matrix, self._slopes = _values_and_slopes(self._kernel, self._scaled)
        return matrix

    def gradient(self, weights: Array) -> Array:
        self._slopes *= weights
        by_coordinate = _weighted_gaps(self._kernel, self._slopes, self._scaled, self._scaled)
        # A search holds many of these objects, and only one at a time needs its matrices.
        del self._slopes, self._scaled
        return -np.bincount(self._groups, by_coordinate)


class _FromKeptDistances:
    """For the Manhattan kernel exp(-Σ_g scale_g d_g / bandwidth), with each group's d_g kept.

    Single precision is enough for a search, because this kernel's matrix is far from singular.
    """

    def __init__(self, kernel: Radial, x: Array, groups: Array) -> None:
        self._bandwidth = kernel.bandwidth
        pair_count = len(x) * (len(x) - 1) // 2
        self._distances = np.empty((groups.max() + 1, pair_count), np.float32)
        for group in range(len(self._distances)):
            self._distances[group] = pdist(x[:, groups == group], "cityblock")

    def at(self, scales: Array) -> Array:
        self._rates = (-scales / self._bandwidth).astype(np.float32)
        # Half the floor keeps a product of two values clear of underflow in single precision.
        exponents = np.maximum(self._rates @ self._distances, EXPONENT_FLOOR / 2)
        self._values = np.exp(exponents)
        return symmetric(self._values, 1.0)

    def gradient(self, weights: Array) -> Array:
        pair_weights = squareform(weights + weights.T, checks=False).astype(np.float32)
        by_group = self._distances @ (pair_weights * self._values)
        gradient: Array = (self._rates * by_group).astype(np.float64)
        return gradient


def expansion_gradient(
    kernel: Radial, x: Array, weights: Array, sites: Array, coefficients: Array
) -> tuple[Array, Array]:
    """The gradients of weightsᵀ K(x, sites) coefficients, by the coefficients and the log scales.

    `x` and `sites` are scaled already, and each coordinate has a scale of its own.
    """
    by_coefficient = np.zeros(len(sites))
    by_scale = np.zeros(x.shape[1])
    for rows, values, slopes in _strips(kernel, x, sites, lower_only=False):
        by_coefficient += weights[rows] @ values
        slopes *= weights[rows, None]
        slopes *= coefficients
        by_scale -= _weighted_gaps(kernel, slopes, x[rows], sites)
    return by_coefficient, by_scale


def _values_and_slopes(kernel: Radial, x: Array) -> tuple[Array, Array]:
    """K and G. The lower triangle is computed, and mirrored."""
    values = np.empty((len(x), len(x)))
    slopes = np.empty_like(values)
    for rows, *strips in _strips(kernel, x, x, lower_only=True):
        for matrix, strip in zip((values, slopes), strips, strict=True):
            matrix[rows, : rows.stop] = strip
            matrix[: rows.start, rows] = strip[:, : rows.start].T
    return values, slopes


def _strips(
    kernel: Radial, x: Array, z: Array, lower_only: bool
) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of the rows of `x` with their K and G against `z`, small enough to stay in the cache."""
    left, right = distance_factors(x, z)
    right = np.ascontiguousarray(right.T)
    for rows in spans(len(x), max(_MIN_STRIP_ROWS, ROWS * COLUMNS // len(z))):
        columns = slice(rows.stop if lower_only else None)
        if kernel.manhattan:
            distances = kernel.distance(x[rows], z[columns])
        else:
            distances = left[rows] @ right[:, columns]
            zero_rounding_errors(distances, left[rows])
            if kernel.power == 1:
                np.sqrt(distances, out=distances)
        yield rows, *kernel.with_slope(distances)


def _weighted_gaps(kernel: Radial, weights: Array, x: Array, z: Array) -> Array:
    """Σ_ik weights_ik (x_ij - z_kj)² for each j, or with |x_ij - z_kj| for a Manhattan kernel."""
    if kernel.manhattan:
        # No matrix product serves here.
        gaps = (np.abs(np.subtract.outer(a, b)) for a, b in zip(x.T, z.T, strict=True))
        return np.array([np.vdot(weights, gap) for gap in gaps])
    # The square is multiplied out, about a centre that keeps its terms small.
    centre = x.mean(axis=0)
    x = x - centre
    z = z - centre
    products = np.einsum("ij,ij->j", x, weights @ z)
    total: Array = weights.sum(axis=1) @ x**2 + weights.sum(axis=0) @ z**2 - 2 * products
    return total
