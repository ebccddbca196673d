"""The default preset: the paper's mean, with feature scales and local experts where asked for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.novelty import FAR
from spark_dkrr.dgcv.mean import held_out_rows
from spark_dkrr.dgcv.search import Choice, candidates_for
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import Journal
from spark_dkrr.fit import findings
from spark_dkrr.fit.budget import for_paper
from spark_dkrr.fit.held_mean import held_in_time
from spark_dkrr.fit.steps import TunedMean, finish, outside, tuned_mean
from spark_dkrr.kernels import Array, Radial
from spark_dkrr.members.experts.cells import CELL_ROWS
from spark_dkrr.members.experts.fitting import Layout, fit_cells
from spark_dkrr.members.experts.member import SHARPNESSES, Atlas
from spark_dkrr.members.experts.search import Shape, search_cells
from spark_dkrr.members.member import Fitted
from spark_dkrr.members.scales.search import Learned, learn_scales
from spark_dkrr.model.blend import beside_the_first, blended
from spark_dkrr.model.model import Model
from spark_dkrr.model.record import LocalExperts
from spark_dkrr.training.settings import Settings

# The cells use this many kernels: the global mean's, and those that did best on the sample.
_EXPERT_KERNELS = 3


def _candidates(subsets: Subsets, settings: Settings, journal: Journal) -> Learned:
    candidates = candidates_for(subsets, settings.kernels(), settings.standardization)
    if not settings.learn_feature_scales:
        return Learned(candidates, False, [], subsets.rows)
    with journal.phase("learning feature scales"):
        learned = learn_scales(
            subsets, candidates, settings.scale_search_rows, settings.seed, settings.standardization
        )
    if not (learned.kept and settings.sample_settles_bandwidth(subsets.rows)):
        return learned
    near = learned.reg_param if settings.sample_guides_reg_param else None
    settled = [one._replace(settled=True, reg_param=near) for one in learned.candidates]
    return learned._replace(candidates=settled)


def _first_shapes(choice: Choice, learned: Learned) -> list[Shape]:
    """A ridge of N λ makes one fit of all rows as smooth as the mean of the subsets' fits."""
    winner = choice.best.kernel.label()
    leading = sorted(learned.curves, key=lambda curve: curve.score)
    guesses = [(choice.best, choice.subsets.rows)]
    guesses += [(curve, learned.rows) for curve in leading if curve.kernel.label() != winner]
    return [
        Shape(curve.kernel, rows * float(curve.reg_params[curve.best]))
        for curve, rows in guesses[:_EXPERT_KERNELS]
        if isinstance(curve.kernel, Radial)
    ]


def _for_cells(mean: TunedMean) -> Subsets:
    """The cells centre the label even where the global mean does not."""
    return mean.choice.subsets.centred().validating(mean.rows.size, weighted=False)


def with_cells(
    mean: TunedMean, shapes: list[Shape], stretch: Array, seed: int, most: int | None
) -> tuple[Fitted, LocalExperts]:
    """The blend of the mean and the cells, and its record."""
    sites = None if mean.fit.projection else mean.fit.expansion.centres
    layout = Layout(seed, CELL_ROWS, most)
    cells = fit_cells(_for_cells(mean), shapes, stretch, layout, mean.member.space, sites)

    def at(sharpness: float) -> tuple[Fitted, Array, Atlas]:
        fits = [mean.fitted, *cells.members(sharpness, mean.fitted)]
        weights = beside_the_first(fits, mean.rows)
        return blended(fits, weights), weights[1:], replace(cells.atlas, sharpness=sharpness)

    blend, weights, atlas = min(
        map(at, SHARPNESSES), key=lambda found: findings.rmse(mean.rows, found[0].held_out)
    )
    return blend, findings.describe_cells(atlas, shapes, weights)


def finished(
    mean: TunedMean, blend: Fitted, cells: LocalExperts | None, encoding: Encoding, journal: Journal
) -> Model:
    beyond = outside(mean.choice.subsets, encoding, FAR, np.ones(1))
    model = finish(mean, blend, beyond, encoding, journal)
    return model._replace(record=replace(model.record, local_experts=cells))


def _relevance(subsets: Subsets, stretch: Array, encoding: Encoding) -> list[float]:
    scaling = subsets.view.scaling.stretched(stretch)
    own, bent = scaling.factor[: scaling.width], scaling(subsets.sample)[:, scaling.width :]
    reach = np.concatenate([own * subsets.moments.deviation[:-1], bent.std(axis=0)])
    return findings.relevance(reach, np.array([*range(scaling.width), *scaling.bent]), encoding)


def fit_paper(
    each: list[Subsets], encoding: Encoding, settings: Settings, journal: Journal
) -> Model:
    learned, seed = _candidates(each[0], settings, journal), settings.seed
    held = held_out_rows(len(learned.candidates[0].scaling.offset))
    budget = for_paper(each[0].rows, encoding.time is not None, settings)
    mean = tuned_mean(each, learned.candidates, settings, journal, held, budget.mean)
    blend, cells, stretch = mean.fitted, None, np.ones(1)
    if settings.local_experts:
        with journal.phase("fitting local experts"):
            with _for_cells(mean).thinned(budget.cells or each[0].rows) as some:
                starts = _first_shapes(mean.choice, learned)
                shapes, stretch = search_cells(some, starts, seed, settings.learn_feature_scales)
            blend, cells = with_cells(mean, shapes, stretch, seed, budget.cells)
    model = finished(mean, blend, cells, encoding, journal)
    if settings.learn_feature_scales:
        stretch = stretch if cells and cells["weight"] > 0.5 else np.ones(1)
        relevance = _relevance(mean.choice.subsets, stretch, encoding)
        record = replace(
            model.record, feature_scales_kept=learned.kept, feature_relevance=relevance
        )
        model = model._replace(record=record)
    if encoding.time is None:
        return model
    with journal.phase("going forward in time"):
        return held_in_time(model, mean.choice, encoding, settings, budget.mean)
