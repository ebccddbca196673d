"""What a kernel sees of a raw table: every column as a few numbers with a range of about 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.feature import Feature
from spark_dkrr.kernels import Array
from spark_dkrr.members.effects.choice import quantile_knots
from spark_dkrr.members.effects.terms import Effects
from spark_dkrr.members.member import Part, Rows

_FLAGGED_LEVELS = 12
_KNOTS = 64
# The most scales that are learned. Beyond them, the weakest columns share one.
_MOST_GROUPS = 130
_RANK_SHARE = 0.7
# The 99% quantile of the distances from the median, over the 75% one. A Laplace density has 3.3.
_HEAVY_TAIL = 4.5


@dataclass(frozen=True, eq=False)
class Warped:
    """A rising function of one feature, or of what `source` predicts. Flat beyond its knots."""

    feature: int
    knots: Array
    heights: Array
    source: Part[Array] | None = None

    def evaluate(self, rows: Rows) -> Array:
        values = rows.x[:, self.feature] if self.source is None else rows.of(self.source)
        warped: Array = np.interp(values, self.knots, self.heights)[:, None]
        return warped


@dataclass(frozen=True, eq=False)
class Spread:
    """A code as one flag for each of its levels, or with no levels, a cycle as a circle."""

    feature: int
    levels: int

    def evaluate(self, rows: Rows) -> Array:
        values = rows.x[:, self.feature, None]
        if self.levels:
            return 0.5 * (values == np.arange(self.levels))
        return 0.4 * np.hstack([np.cos(2 * np.pi * values), np.sin(2 * np.pi * values)])


@dataclass(frozen=True, eq=False)
class Stack:
    parts: tuple[Part[Array], ...]

    def evaluate(self, rows: Rows) -> Array:
        return np.concatenate([rows.of(part) for part in self.parts] or [0 * rows.x[:, :1]], axis=1)


class Space(NamedTuple):
    stack: Stack
    #: For each of its numbers, the scale that it shares, and the feature that it comes from or -1.
    groups: Array
    features: Array
    #: A first guess at each scale.
    scales: Array


def warp(values: Array, by_rank: bool) -> tuple[Array, Array]:
    """Knots and heights. Ranks suit a rough kernel; a smooth one only has the tails drawn in."""
    tails = np.quantile(values, [0.001, 0.004, 0.996, 0.999], method="nearest")
    knots, ordered = np.union1d(quantile_knots(values, _KNOTS), tails), np.sort(values)
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    if len(knots) <= 2 or not high > low:
        return knots, np.linspace(0, 1, len(knots))
    z = (knots - middle) / (high - low)
    soft = z / np.sqrt(1 + (z / 4) ** 2)
    if by_rank:
        ranks = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")
        return knots, _RANK_SHARE * ranks / (2 * len(values)) + (1 - _RANK_SHARE) * soft
    gaps = np.abs(values - middle)
    typical, wide, far = np.quantile(gaps[gaps > 0], [0.5, 0.75, 0.99])
    # A crowd at the median makes the typical gap small too, where there is no tail to draw in.
    if values.std() <= 2 * typical or far <= _HEAVY_TAIL * wide:
        return knots, soft
    bent = np.arcsinh((np.array([low, high, *knots]) - middle) / (3 * typical))
    return knots, bent[2:] / (bent[1] - bent[0])


def space(
    features: Sequence[Feature],
    rows: Rows,
    effects: Effects,
    strengths: Array,
    by_rank: bool,
    with_total: bool,
    level: Array | None,
) -> Space:
    """With `level`, the time is only the number of the interval between those knots."""
    parts: dict[int, Part[Array]] = {}
    for j, feature in enumerate(features):
        values = rows.x[:, j]
        if not np.ptp(values) > 0:
            continue
        if feature.kind == "time" and level is not None:
            knots = np.repeat(level, 2)[1:-1] - np.resize(
                [0, 1e-6 * np.ptp(level)], 2 * len(level) - 2
            )
            parts[j] = Warped(j, knots, np.repeat(np.linspace(0, 1, len(level) - 1), 2))
        elif feature.kind == "cycle" or (
            feature.kind == "code" and 2 < feature.levels <= _FLAGGED_LEVELS
        ):
            parts[j] = Spread(j, feature.levels)
        elif feature.levels > _FLAGGED_LEVELS:
            effect = effects.of(j)
            parts[j] = Warped(0, *warp(rows.of(effect), by_rank), effect)
        else:
            parts[j] = Warped(j, *warp(values, by_rank))
    if with_total:
        parts[-1] = Warped(0, *warp(rows.of(effects), by_rank), effects)
    sources = np.array([j for j, part in parts.items() for _ in rows.of(part).T] or [-1])
    shares = np.append(strengths, strengths.max()) / (strengths.max() or 1.0)
    ranked = sorted(set(sources.tolist()), key=lambda j: (-shares[j], j))
    groups = np.minimum([ranked.index(j) for j in sources], _MOST_GROUPS - 1)
    guess = np.sqrt(shares[ranked[:_MOST_GROUPS]] + 0.1)
    return Space(Stack(tuple(parts.values())), groups, sources, guess)
