"""Cutting space into cells, and finding the cells near a row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import groups
from spark_dkrr.linalg.neighbours import nearest

# A few steps of each are enough, since a cell need only be compact and not optimal.
_POWER_STEPS = 4
_LLOYD_STEPS = 5
# Saved models route by these three. Up to this many centres, a row is compared with all of them.
_MAX_UNGROUPED_CENTRES = 1024
# Beyond that, centres are in groups of at least this many, and a row looks in this many groups.
_MIN_GROUP_CENTRES = 256
_SEARCHED_GROUPS = 4


def _along_principal_axis(x: Array) -> Array:
    """Each row's coordinate along the direction of the greatest spread, by power iteration."""
    centred = x - x.mean(axis=0)
    widest = np.argmax(np.square(centred).sum(axis=0))
    projections: Array = centred[:, widest]
    for _ in range(_POWER_STEPS):
        direction = projections @ centred
        projections = centred @ (direction / (np.abs(direction).max() or 1.0))
    return projections


def _bisected(x: Array, rows: Array, count: int) -> Iterator[Array]:
    """`rows` in `count` compact groups of equal size, whatever ties there are."""
    if count <= 1:
        yield rows
        return
    ordered = rows[np.argsort(_along_principal_axis(x[rows]), kind="stable")]
    left_count = count // 2
    cut = len(rows) * left_count // count
    yield from _bisected(x, ordered[:cut], left_count)
    yield from _bisected(x, ordered[cut:], count - left_count)


def even_groups(x: Array, size: int) -> list[Array]:
    """The positions of the rows, in compact groups of equal size, at most `size`."""
    count = -(-len(x) // size)
    return list(_bisected(x, np.arange(len(x)), count))


def group_means(x: Array, row_groups: list[Array]) -> Array:
    """The mean row of each group."""
    return np.array([x[rows].mean(axis=0) for rows in row_groups])


def cell_centres(x: Array, size: int) -> Array:
    """Centres of groups of about `size` rows, and never more than half as many again.

    Recursive bisection gives the first groups, k-means rounds them, and any that has grown is
    split.
    """
    row_groups = even_groups(x, size)
    for _ in range(_LLOYD_STEPS):
        nearest_centres, _ = nearest(x, group_means(x, row_groups), 1)
        row_groups = [rows for _, rows in groups(nearest_centres[:, 0])]
    split = [piece for rows in row_groups for piece in _bisected(x, rows, round(len(rows) / size))]
    return group_means(x, split)


class Router:
    """Finds the nearest centres to a row.

    Beyond a thousand centres it looks only in the few nearest groups of them, so that the cost
    for a row grows with the square root of their number.
    """

    def __init__(self, centres: Array) -> None:
        self.centres = centres
        self._groups: list[Array] = []
        if len(centres) > _MAX_UNGROUPED_CENTRES:
            self._groups = even_groups(centres, max(_MIN_GROUP_CENTRES, int(len(centres) ** 0.5)))
        self._group_means = group_means(centres, self._groups)

    def __call__(self, x: Array, count: int) -> tuple[Array, Array]:
        """For each row, the `count` nearest centres and their squared distances, ascending."""
        if not self._groups:
            return nearest(x, self.centres, count)
        # A visit is one row in one of its nearest groups.
        visited_groups = nearest(x, self._group_means, _SEARCHED_GROUPS)[0].ravel()
        indices = np.empty((len(visited_groups), count), np.int64)
        squared = np.empty((len(visited_groups), count))
        for group, visits in groups(visited_groups):
            in_group = self._groups[group]
            visitors = x[visits // _SEARCHED_GROUPS]
            positions, squared[visits] = nearest(visitors, self.centres[in_group], count)
            indices[visits] = in_group[positions]
        indices = indices.reshape(len(x), -1)
        squared = squared.reshape(len(x), -1)
        order = np.argsort(squared, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(indices, order, 1), np.take_along_axis(squared, order, 1)
