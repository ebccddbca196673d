"""The coordinates that the accurate preset's kernels see: a few for each column, of range about 1.

| Column                       | Coordinates                                       |
| Number                       | One, by a rising function that draws the tails in |
| Number that is a code        | One more: its additive effect                     |
| Small category               | One-hot                                           |
| Large category               | One: its additive effect, treated as a number     |
| Text                         | One more than its category: its whole effect      |
| Time of day or of year       | Two: a point on a circle                          |

Each is flat beyond the sample's range, so no kernel swings far from the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.feature import Feature
from spark_dkrr.kernels import Array
from spark_dkrr.members.additive.bases import quantile_knots
from spark_dkrr.members.additive.member import AdditiveFit
from spark_dkrr.members.additive.terms import Effects, PartialEffects
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import scales as policy
from spark_dkrr.training.data import Features
from spark_dkrr.training.time_axis import TimeAxis

#: The source of the coordinate that is the effects' total. It indexes the end of a list.
_TOTAL = -1
# A step between two intervals of time rises over this share of the training period.
_STEP_WIDTH = 1e-6


@saved_as("Warped")
@dataclass(frozen=True, eq=False)
class Warped:
    """One coordinate: a piecewise linear function of a feature, or of what `source` predicts."""

    feature: int
    knots: Array
    heights: Array
    source: Part[Array] | None = None

    def evaluate(self, rows: Rows) -> Array:
        values = rows.x[:, self.feature] if self.source is None else rows.of(self.source)
        coordinate: Array = np.interp(values, self.knots, self.heights)[:, None]
        return coordinate


@saved_as("Spread")
@dataclass(frozen=True, eq=False)
class OneHotOrCircle:
    """A category as one coordinate for each level; or, with no levels, a cycle as a circle."""

    feature: int
    levels: int

    # Saved models depend on these two. They make a column's largest distance about 1.
    HEIGHT = 0.5
    RADIUS = 0.4

    def evaluate(self, rows: Rows) -> Array:
        values = rows.x[:, self.feature, None]
        if self.levels:
            return self.HEIGHT * (values == np.arange(self.levels))
        angles = 2 * np.pi * values
        return self.RADIUS * np.hstack([np.cos(angles), np.sin(angles)])


@saved_as("Stack")
@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinates of several parts side by side. With no parts, one that is always zero."""

    parts: tuple[Part[Array], ...]

    def evaluate(self, rows: Rows) -> Array:
        if not self.parts:
            return np.zeros((len(rows.x), 1))
        return np.concatenate([rows.of(part) for part in self.parts], axis=1)


class FeatureMap(NamedTuple):
    """A kernel's coordinates. Each field but the first has an entry for each coordinate."""

    coordinates: Coordinates
    #: The position of the feature that it comes from, and that feature's name. For the effects'
    #: total they are -1 and "".
    sources: Array
    names: list[str]
    #: The number of its scale. The coordinates of one feature share a scale.
    groups: Array


def build_feature_map(
    features: Features,
    sample: Rows,
    additive: AdditiveFit,
    *,
    by_rank: bool,
    with_total: bool,
    time_in_steps: bool,
) -> FeatureMap:
    """The map that suits the `sample`, whose folds must be those of the `additive` fit.

    `by_rank` spaces numbers mostly by their rank. `with_total` adds the effects' prediction as a
    coordinate. With `time_in_steps`, the time is only the interval of the slow level that it is in.
    """
    parts: dict[int, Part[Array]] = {}
    for j, feature in enumerate(features.columns):
        if feature.slots:
            parts[j] = _warped_prediction(_effect_of_text(additive.effects, j), sample, by_rank)
        if feature.kind == "words" or feature.is_additive or not np.ptp(sample.x[:, j]) > 0:
            continue
        if time_in_steps and features.time and j == features.time.feature:
            parts[j] = _time_steps(features.time)
        else:
            parts[j] = _coordinates_of(j, feature, sample, additive.effects, by_rank)
    # The second coordinate of the code j has the key j + count, and so a scale of its own.
    count = len(features.columns)
    for j in additive.effects.codes:
        parts[j + count] = _warped_prediction(additive.effects.of_feature(j), sample, by_rank)
    if with_total:
        parts[_TOTAL] = _warped_prediction(additive.effects, sample, by_rank)

    sources = []
    for j, part in parts.items():
        sources += [j] * sample.of(part).shape[1]
    # With no parts, the map is one coordinate of zeros, which no feature owns.
    sources = sources or [_TOTAL]
    names = [*features.names, *(f"{name} (values)" for name in features.names), ""]
    groups = _groups(sources, np.tile(additive.prior.strengths, 2))
    return FeatureMap(
        coordinates=Coordinates(tuple(parts.values())),
        sources=np.array([j - count if j >= count else j for j in sources]),
        names=[names[j] for j in sources],
        groups=groups,
    )


def max_width(features: Sequence[Feature]) -> int:
    """The most coordinates that a map of these features has, with the effects' total.

    The few that codes add are not counted, since no search has found those yet.
    """
    return 1 + sum(_width(feature) for feature in features if not feature.is_continuation)


def _width(feature: Feature) -> int:
    if feature.kind == "cycle":
        return 2
    # A category of two levels is one number, 0 or 1.
    return feature.levels if 2 < feature.levels <= policy.MAX_ONE_HOT_LEVELS else 1


def _coordinates_of(
    j: int, feature: Feature, sample: Rows, effects: Effects, by_rank: bool
) -> Part[Array]:
    if _width(feature) > 1:
        return OneHotOrCircle(j, feature.levels)
    if feature.levels > policy.MAX_ONE_HOT_LEVELS:
        return _warped_prediction(effects.of_feature(j), sample, by_rank)
    return Warped(j, *warp(sample.x[:, j], by_rank))


def _effect_of_text(effects: Effects, first_slot: int) -> PartialEffects:
    """The words share a text's effect with its code, which is the feature before them."""
    of_code = effects.of_feature(first_slot - 1)
    return PartialEffects(effects, of_code.positions + effects.of_feature(first_slot).positions)


def _warped_prediction(source: Part[Array], sample: Rows, by_rank: bool) -> Warped:
    knots, heights = warp(sample.of(source), by_rank)
    return Warped(0, knots, heights, source)


def _time_steps(time: TimeAxis) -> Warped:
    """A staircase from 0 to 1, with a step at each inner knot of the slow level."""
    starts = time.knots[:-1]
    ends = time.knots[1:] - _STEP_WIDTH * (time.end - time.start)
    knots = np.column_stack([starts, ends]).ravel()
    heights = np.repeat(np.linspace(0, 1, len(starts)), 2)
    return Warped(time.feature, knots, heights)


def _groups(sources: list[int], strengths: Array) -> Array:
    """Groups are numbered from the strongest feature. The effects' total is as strong as that."""
    with_total = np.append(strengths, strengths.max())
    strongest_first = sorted(set(sources), key=lambda j: (-with_total[j], j))
    ranks = {j: rank for rank, j in enumerate(strongest_first)}
    groups: Array = np.minimum([ranks[j] for j in sources], policy.MAX_SCALES - 1)
    return groups


def warp(values: Array, by_rank: bool) -> tuple[Array, Array]:
    """The knots and heights of a rising function that spreads these values over a range of about 1.

    Ranks suit a rough kernel. A smooth one needs a smooth function, and only has the tails drawn
    in.
    """
    tails = np.quantile(values, policy.TAIL_QUANTILES, method="nearest")
    knots = np.union1d(quantile_knots(values, policy.WARP_KNOTS), tails)
    low, median, high = np.quantile(values, [policy.RANGE_QUANTILE, 0.5, 1 - policy.RANGE_QUANTILE])
    if len(knots) <= 2 or not high > low:
        return knots, np.linspace(0, 1, len(knots))
    standardized = (knots - median) / (high - low)
    clipped = standardized / np.sqrt(1 + (standardized / policy.SOFT_CLIP) ** 2)
    if by_rank:
        ordered = np.sort(values)
        # Tied values share their middle rank.
        twice_ranks = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")
        rank_part = policy.RANK_SHARE * twice_ranks / (2 * len(values))
        return knots, rank_part + (1 - policy.RANK_SHARE) * clipped

    distances = np.abs(values - median)
    typical, wide, far = np.quantile(distances[distances > 0], [0.5, 0.75, 0.99])
    # A crowd at the median makes the first ratio large too, where there is no tail to draw in.
    if values.std() <= policy.HEAVY_DEVIATION * typical or far <= policy.HEAVY_TAIL * wide:
        return knots, clipped

    def bend(points: Array) -> Array:
        bent: Array = np.arcsinh((points - median) / (policy.ASINH_KNEE * typical))
        return bent

    return knots, bend(knots) / (bend(high) - bend(low))
