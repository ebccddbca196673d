"""Euclidean distances as one matrix product."""

from __future__ import annotations

import numpy as np

from spark_dkrr.kernels.base import Array

#: A median of about this many rows is central enough to subtract, and costs next to nothing.
_MEDIAN_ROWS = 31
#: The roundings in a squared distance, beyond one for each term of the product, with a margin.
_EXTRA_ROUNDINGS = 8


def median_point(z: Array) -> Array:
    """Return a central point that outliers do not move: the median of some evenly spaced rows."""
    step = max(1, len(z) // _MEDIAN_ROWS)
    centre: Array = np.median(z[::step], axis=0)
    return centre


def _augmented(rows: Array, centre: Array, norm_column: int) -> Array:
    """Return the centred rows and two more columns: the squared norm in one, and 1 in the other."""
    augmented = np.empty((len(rows), rows.shape[1] + 2))
    centred = np.subtract(rows, centre, out=augmented[:, :-2])
    augmented[:, -2:] = 1.0
    augmented[:, norm_column] = np.einsum("ij,ij->i", centred, centred)
    return augmented


def distance_factors(x: Array, z: Array) -> tuple[Array, Array]:
    """Return matrices `left` and `right` such that `left @ right.T` holds the squared distances.

        ‖x - z‖² = (-2x, ‖x‖², 1) · (z, 1, ‖z‖²)

    The product loses digits in proportion to the squared norms, so both sides are centred first.
    """
    centre = median_point(z)
    left = _augmented(x, centre, norm_column=-2)
    left[:, :-2] *= -2.0
    right = _augmented(z, centre, norm_column=-1)
    return left, right


def zero_rounding_errors(squared: Array, left: Array) -> None:
    """Set to zero the squared distances that are only rounding error.

    `left` is the first matrix of `distance_factors`.
    A square root turns an error of 1e-16 into 1e-8, which a kernel with a kink at zero would keep.
    """
    squared_norms = left[:, -2:-1]
    roundings = _EXTRA_ROUNDINGS + left.shape[1]
    rounding_error = roundings * np.finfo(squared.dtype).eps * squared_norms
    if not squared.min(initial=np.inf) >= rounding_error.max(initial=0.0):
        np.copyto(squared, 0.0, where=squared < rounding_error)


def squared_distances(x: Array, z: Array) -> Array:
    """Return the squared distance between each row of `x` and each row of `z`."""
    left, right = distance_factors(x, z)
    squared: Array = left @ right.T
    zero_rounding_errors(squared, left)
    return squared


def median_distance(x: Array) -> float:
    """Return the median distance between rows that differ, or 1 if none do."""
    squared = squared_distances(x, x)
    positive = squared[squared > 0]
    return float(np.sqrt(np.median(positive))) if positive.size else 1.0
