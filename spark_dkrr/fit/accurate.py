"""The accurate preset: effects, kernels on them and beside them, and one blend of all."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.mean import HELD_OUT_ROWS, held_out_rows
from spark_dkrr.dgcv.search import Candidate
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import Journal
from spark_dkrr.engine.protocol import in_tasks
from spark_dkrr.fit import choices, findings, screening
from spark_dkrr.fit.ahead import with_later_rows
from spark_dkrr.fit.budget import MEAN_SUBSETS, Budget, for_accurate
from spark_dkrr.fit.drafts import Base, Draft, Idea, drafted, fit_draft
from spark_dkrr.fit.forward import Clock
from spark_dkrr.fit.steps import TunedMean, finish, outside, tuned_mean
from spark_dkrr.fit.table import Table, collected, is_crowded, sample_of, sample_rows
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.members.experts.fitting import CellFits
from spark_dkrr.members.views import views
from spark_dkrr.model.blend import blended
from spark_dkrr.model.model import Model
from spark_dkrr.model.parts import swapped
from spark_dkrr.training.settings import Settings

# Beyond this many samples, a member is first tried on one.
_SAMPLES_WORTH_A_TRIAL = 2
_CROWDED_SHARE = 0.3
# The least that any column is taken to matter outside its range, in deviations of the label.
_LEAST_STRENGTH = 0.1


class Lineup(NamedTuple):
    """The members of the training period."""

    bases: Sequence[Base]
    drafts: Sequence[Draft]
    #: The mean takes its kernel and scales.
    plain: Draft
    #: Of the drafts, the effects and the mean, if they are known.
    weights: Array | None = None


def tables_of(each: list[Subsets], seed: int, held: int) -> tuple[Block, Table, list[Table]]:
    """The sample, as rows and as a table, and the table for each m."""
    width = each[0].width
    small, held = each[0].rows <= sample_rows(width), min(held, held_out_rows(width))
    each = [collected(subsets) if small else subsets for subsets in each]
    # No search sees the held-out rows of a crowded table, or their errors would be far too small.
    crowded = is_crowded(min(each[0].rows, sample_rows(width)), width)
    held = min(held, int(_CROWDED_SHARE * each[0].rows)) if crowded else held
    sample = Table.local(rows := sample_of(each[0], seed, held * crowded), held)
    return rows, sample, [Table(subsets, sample.replicated, held, small) for subsets in each]


def _mean(
    each: Sequence[Table], settings: Settings, most: int | None, count: int, draft: Draft
) -> tuple[TunedMean, list[str]]:
    """The paper's estimator in the draft's space, on `count` automatic subsets. Also warnings."""
    if settings.sample_guides_reg_param:
        count = max(count, settings.num_validation_subsets or 0)
        each = [table._replace(subsets=table.subsets.leading(count)) for table in each]
    journal = Journal(each[0].subsets.engine, quiet=True)
    guess = draft.scales.ridge / each[0].subsets.rows
    settings = replace(settings, reg_param=guess) if draft.settled else settings
    scaling = Scaling(np.zeros(len(draft.stretch)), draft.stretch)
    near = guess if settings.sample_guides_reg_param else None
    with ExitStack() as stack:
        prepared, centre = partial(draft.prepared, each[0].folds), settings.fit_intercept
        seen = [stack.enter_context(table.derived(prepared, centre)) for table in each]
        candidate = Candidate(draft.idea.kernel, scaling, 1.0, True, near)
        found = tuned_mean(seen, [candidate], settings, journal, each[0].held, most)
    return found, journal.warnings


def _choices(
    lineup: Lineup, cells: Sequence[CellFits], mean: TunedMean, weights: Array, encoding: Encoding
) -> dict[str, Any]:
    features, count, plain = encoding.features, len(cells), lineup.plain
    ridge = mean.choice.reg_param * mean.choice.subsets.rows
    return {
        "bases": [choices.of_base(base, features) for base in lineup.bases],
        "drafts": [
            choices.of_draft(draft, own.shapes[0].ridge, own.atlas.stretch, features)
            for draft, own, weight in zip(lineup.drafts, cells, weights, strict=False)
            if weight
        ],
        "mean": choices.of_draft(plain, ridge, plain.stretch, features),
        "weights": [*filter(None, weights[:count].tolist()), *weights[count:].tolist()],
    }


def blend_of(
    tables: Sequence[Table],
    lineup: Lineup,
    budget: Budget,
    encoding: Encoding,
    settings: Settings,
    journal: Journal,
) -> Model:
    """The model of the training period."""
    table, (bases, drafts, plain, weights) = tables[0], lineup
    # A mean that is known to have no weight is only fitted to the held-out rows.
    idle = weights is not None and not weights[-1]
    count = -(-table.held // min(table.subsets.sizes)) if idle else MEAN_SUBSETS
    with journal.phase("fitting the members"):
        jobs = [partial(fit_draft, table, settings.seed, budget.cells, draft) for draft in drafts]
        last = partial(_mean, tables, settings, budget.mean, count, plain)
        *cells, (mean, warnings) = table.run(journal.engine, [*jobs, last])
    journal.warnings += warnings
    mean, held = mean.seen_through(plain.space.stack), table.held_out()
    fits = screening.in_label_units(drafts, cells, held)
    fits += [base.view.undone(base.member(held), held.rows) for base in bases]
    fits.append(bases[0].view.undone(mean.fitted, held.rows))
    weights = screening.weighed(fits, held) if weights is None else weights
    strengths = np.maximum(bases[0].prior.strengths, _LEAST_STRENGTH)
    beyond = outside(table.subsets, encoding, 0.0, strengths)
    model, own = (
        finish(mean, blended(fits, weights), beyond, encoding, journal),
        weights[: len(cells)],
    )
    shapes = [one.shapes[0] for one in cells]
    record = replace(
        model.record,
        rows=table.subsets.rows,
        members=findings.describe_members(fits, weights, held.rows),
        local_experts=findings.describe_cells(cells[own.argmax()].atlas, shapes, own)
        if cells
        else None,
        feature_scales_kept=True,
        feature_relevance=findings.relevance(mean.rows.x.std(0), plain.space.features, encoding),
        choices=_choices(lineup, cells, mean, weights, encoding),
    )
    return model._replace(record=record)


def without_folds(model: Model, bases: Sequence[Base]) -> Model:
    predictor = model.predictor
    for effects in (base.effects for base in bases):
        predictor = swapped(predictor, effects.coefficients, effects.coefficients[-1:].copy())
    return model._replace(predictor=predictor)


def fit_accurate(
    each: list[Subsets], encoding: Encoding, settings: Settings, journal: Journal
) -> Model:
    engine, features, moments = journal.engine, encoding.features, each[0].moments
    count, kernels, seed = each[0].rows, settings.radial_kernels(), settings.seed
    with journal.phase("fitting the effects"):
        rows, sample, tables = tables_of(each, seed, HELD_OUT_ROWS)
        clock, table = None if encoding.time is None else Clock.of(encoding, rows), tables[0]
        knots = clock.knots if clock else np.zeros(0)
        seen = views(rows.y, moments.low[-1], moments.high[-1])
        first = in_tasks(engine, [partial(Base.of, features, knots, sample, one) for one in seen])
        bases = table.run(engine, [partial(base.refitted, table) for base in first])
    with journal.phase("learning feature scales"):
        ideas = screening.ideas_for(kernels, len(bases), encoding.time)
        if is_crowded(min(count, sample_rows(len(features))), len(features)):
            ideas.append(Idea(0, kernels[-1], False, tied=True))
        jobs = [partial(drafted, features, knots, sample, first, idea) for idea in ideas]
        trials = in_tasks(engine, jobs)
        ranked = screening.ranked(sample, trials)
        drafts = screening.worth_fitting(ranked, kernels[0])
        if count > _SAMPLES_WORTH_A_TRIAL * rows.size:
            drafts = screening.with_weight(engine, sample, drafts, seed)
    direct = [draft for draft in ranked if not (draft.idea.base or draft.idea.adds)]
    plain = max(direct, key=lambda draft: draft.idea.tied)
    lineup = Lineup(bases, [d.on(bases[d.idea.base]) for d in drafts], plain.on(bases[0]))
    later = [d.on(bases[d.idea.base]) for d, _ in trials if d.idea.ahead is not None]
    width = max(len(draft.stretch) for draft in ranked)
    budget = for_accurate(count, width, len(drafts) + len(later), table.small, settings)
    model = blend_of(tables, lineup, budget, encoding, settings, journal)
    if clock:
        with journal.phase("going forward in time"):
            model = with_later_rows(model, engine, table, clock, later, seed, budget.cells)
    return without_folds(model, bases)
