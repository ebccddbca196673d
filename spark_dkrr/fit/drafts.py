"""A draft is a kernel member whose scales are known, and which is not yet fitted to all rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.feature import Feature
from spark_dkrr.fit.table import HeldOut, Table
from spark_dkrr.kernels import Array, Radial
from spark_dkrr.linalg.block import Block, copies, row_keys
from spark_dkrr.members import features as feature_maps
from spark_dkrr.members.effects.choice import Prior, choose
from spark_dkrr.members.effects.terms import Effects
from spark_dkrr.members.experts.cells import CELL_ROWS
from spark_dkrr.members.experts.fitting import CellFits, Layout, fit_cells
from spark_dkrr.members.experts.member import SHARPNESSES
from spark_dkrr.members.experts.refinement import refine
from spark_dkrr.members.experts.search import Shape
from spark_dkrr.members.features import Space
from spark_dkrr.members.member import Fitted, Member, Rows
from spark_dkrr.members.scales.likelihood import Scales, learn
from spark_dkrr.members.views import View
from spark_dkrr.model.parts import swapped

_BLOCK_ROWS, _BLOCKS = 450, 6
#: Up to this many rows, one exact fit takes the place of cells.
ONE_CELL_ROWS = 2500
# Up to this many rows, the subsets on which scales are learned are dense enough.
_UNREFINED_ROWS = 5000
# Later rows have no close neighbours, and smaller cells serve them as well.
_AHEAD_CELL_ROWS = 800
# A cell with less than this share of the nearest one's weight is not evaluated.
_FLOOR = 0.02


class Base(NamedTuple):
    """The effects in one view of the label."""

    view: View
    prior: Prior
    level: float
    effects: Effects

    @staticmethod
    def of(features: Sequence[Feature], knots: Array, sample: Table, view: View) -> Base:
        rows = sample.first(sample.subsets.rows)
        rows = rows._replace(y=view(rows.y))
        prior, level = choose(features, rows, knots), float(np.average(rows.y, weights=rows.w))
        return Base(view, prior, level, sample.effects(view, prior, level))

    def member(self, held: HeldOut) -> Fitted:
        """In the view's units."""
        return Fitted("effects", self.effects, held.unseen.of(self.effects))

    def refitted(self, table: Table) -> Base:
        return self._replace(effects=table.effects(self.view, self.prior, self.level))


class Idea(NamedTuple):
    #: The position of its base.
    base: int
    kernel: Radial
    #: Whether it fits what the effects leave, with their total as one more feature.
    adds: bool
    #: For later rows, the time feature. The kernel then fits at most what the slow level leaves,
    #: and never sees elapsed time.
    ahead: int | None = None
    #: Whether all features have one scale.
    tied: bool = False

    @property
    def name(self) -> str:
        return self.kernel.label() + " on the effects" * self.adds


class Draft(NamedTuple):
    idea: Idea
    base: Base
    space: Space
    scales: Scales
    #: Whether the scales are final.
    settled: bool = False

    def on(self, base: Base) -> Draft:
        """The same, with another fit of the effects."""
        stack = swapped(self.space.stack, self.base.effects, base.effects)
        return self._replace(base=base, space=self.space._replace(stack=stack))

    @property
    def below(self) -> Member | None:
        effects, time = self.base.effects, self.idea.ahead
        return effects if self.idea.adds else None if time is None else effects.of(time)

    def prepared(self, folds: Callable[[Block], Array], block: Block) -> Block:
        """The features and the labels that its kernel is fitted to."""
        rows, y = Rows(block.x, folds=folds(block)), self.base.view(block.y)
        y = y - rows.of(self.below) if self.below else y
        return block._replace(x=rows.of(self.space.stack), y=y)

    @property
    def stretch(self) -> Array:
        return self.scales.scales[self.space.groups]

    def member(self, cells: CellFits, held: HeldOut) -> Fitted:
        """In the view's units, with the sharpness that suits the held-out rows."""
        fallback, y = self.base.member(held), self.base.view(held.rows.y)
        below = Fitted("", self.below, held.unseen.of(self.below)) if self.below else None
        cells = cells._replace(atlas=replace(cells.atlas, space=self.space.stack, floor=_FLOOR))
        each = [cells.members(sharpness, fallback, below)[0] for sharpness in SHARPNESSES]
        best = min(each, key=lambda fit: held.rows.w @ (y - fit.held_out) ** 2)
        return best._replace(name=self.idea.name)


def search_rows(sample: Table) -> Block:
    """The rows on which scales are learned. A copy of a row would look like a lack of noise."""
    rows = sample.first(sample.subsets.rows)
    first = np.unique(row_keys(rows.content()[:, :-2]), return_index=True)[1]
    kept = np.isin(np.arange(rows.size), first) | (copies(rows) == 1)
    return rows.take(np.flatnonzero(kept)[: _BLOCK_ROWS * _BLOCKS])


def space_for(
    features: Sequence[Feature], knots: Array, sample: Table, base: Base, idea: Idea
) -> Space:
    rows = sample.first(sample.subsets.rows)
    return feature_maps.space(
        features,
        Rows(rows.x, folds=sample.folds(rows)),
        base.effects,
        base.prior.strengths,
        by_rank=idea.kernel.manhattan,
        with_total=idea.adds,
        level=None if idea.ahead is None else knots,
    )


def drafted(
    features: Sequence[Feature], knots: Array, sample: Table, bases: Sequence[Base], idea: Idea
) -> tuple[Draft, Array]:
    """The draft, and its leave-one-out predictions of the labels of the search rows."""
    base, rows = bases[idea.base], search_rows(sample)
    space = space_for(features, knots, sample, base, idea)
    draft = Draft(idea, base, space, Scales(1.0, space.scales))
    seen = draft.prepared(sample.folds, rows)
    seen = seen._replace(
        y=seen.y - np.average(seen.y, weights=seen.w), w=seen.w / sample.subsets.view.mean_weight
    )
    pieces = np.array_split(np.arange(rows.size), max(1, round(rows.size / _BLOCK_ROWS)))
    with np.errstate(all="ignore"):
        scales, residuals = learn(
            idea.kernel,
            [seen.take(p) for p in pieces],
            space.groups,
            None if idea.tied else space.scales,
        )
    trial = Fitted(idea.name, base.effects, base.view(rows.y) - residuals)
    return draft._replace(scales=scales), base.view.undone(trial, rows).held_out


def fit_draft(table: Table, seed: int, most: int | None, draft: Draft) -> CellFits:
    """Its cells on all rows. For the training period, its scales are first tuned on some."""
    scales, kernel, inside = draft.scales, draft.idea.kernel, draft.idea.ahead is None
    with table.derived(partial(draft.prepared, table.folds)) as subsets:
        if inside and not draft.settled and subsets.rows > _UNREFINED_ROWS:
            with subsets.thinned(max(_UNREFINED_ROWS, most or subsets.rows)) as some:
                scales = refine(some, kernel, draft.space.groups, scales, seed)
        size = CELL_ROWS if inside else _AHEAD_CELL_ROWS
        return fit_cells(
            subsets.validating(table.held, weighted=False),
            [Shape(kernel, scales.ridge)],
            scales.scales[draft.space.groups],
            Layout(seed, size if subsets.rows > ONE_CELL_ROWS else ONE_CELL_ROWS, most),
            draft.space.stack,
        )
