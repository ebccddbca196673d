"""The settings of the paper's method: how to divide the rows, and how to tune."""

from __future__ import annotations

from typing import NamedTuple

#: A number fixes a value, a tuple is a grid, and None leaves it to the data.
Grid = float | tuple[float, ...] | None


def as_tuple(value: Grid) -> tuple[float, ...]:
    """Return the distinct values of a grid, ascending. An automatic grid has none."""
    if value is None:
        return ()
    if isinstance(value, tuple):
        return tuple(sorted(set(value)))
    return (value,)


class Axes(NamedTuple):
    """The two axes of the grid, as the user gave them."""

    reg_param: Grid = None
    bandwidth: Grid = None


class Criterion(NamedTuple):
    """How a point of the grid is scored."""

    #: "dgcv", "cp", "loo" or "ngcv". None is dGCV, except where copied rows would mislead it.
    name: str | None = None
    #: The σ² of "cp".
    noise_variance: float | None = None
    #: Whether to score in float32 where that is accurate enough.
    allow_float32: bool = False


class Tuning(NamedTuple):
    """How the kernel's parameters and λ are searched."""

    axes: Axes = Axes()
    criterion: Criterion = Criterion()
    #: Whether Newton-Raphson goes on from the best point of the grid.
    newton: bool = False


class Division(NamedTuple):
    """How rows become subsets. What is None comes from the number of rows."""

    #: The values of m to try.
    subset_counts: tuple[int, ...] | None = None
    #: m*, the number of subsets whose rows are scored.
    validation_subsets: int | None = None
    #: Whether the rows' keys name their subsets. Otherwise subsets are random.
    given_subsets: bool = False
    #: Whether m* is m whatever else is set, as "ngcv" needs.
    score_all_subsets: bool = False
    seed: int = 0
    #: The number of rows to score where `validation_subsets` is None.
    validation_rows: int | None = None
