"""A refit of the accurate preset, from the choices in its record."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import Journal
from spark_dkrr.errors import DataError
from spark_dkrr.fit import accurate, choices
from spark_dkrr.fit.ahead import Outlook, fit_later
from spark_dkrr.fit.budget import for_accurate
from spark_dkrr.fit.forward import Clock, with_earlier_time
from spark_dkrr.fit.refit.staleness import HELD_OUT_ROWS
from spark_dkrr.members.views import views
from spark_dkrr.model.model import Model
from spark_dkrr.training.settings import Settings


def refit_accurate(
    earlier: Model, each: list[Subsets], encoding: Encoding, settings: Settings, journal: Journal
) -> Model:
    chosen, features, moments = earlier.record.choices or {}, encoding.features, each[0].moments
    clock = None if encoding.time is None else Clock.of(encoding)
    knots, logged = clock.knots if clock else np.zeros(0), len(chosen["bases"]) > 1
    if logged and (moments.low[-1] < 0 or moments.high[-1] <= 0):
        raise DataError(
            f"The earlier model fits the label's logarithm, but the new labels go down to "
            f"{moments.low[-1]:g}. Mend those rows, or fit without the earlier model."
        )
    with journal.phase("fitting the effects"):
        rows, sample, tables = accurate.tables_of(each, settings.seed, HELD_OUT_ROWS)
        table, seen = tables[0], views(rows.y, moments.low[-1], moments.high[-1], logged)
        jobs = [
            partial(choices.base_from, one, features, knots, sample, table, view)
            for one, view in zip(chosen["bases"], seen, strict=True)
        ]
        bases = table.run(journal.engine, jobs)
    drafted = partial(
        choices.draft_from, features=features, knots=knots, sample=sample, bases=bases
    )
    drafts, later = ([drafted(one) for one in chosen.get(key, ())] for key in ("drafts", "later"))
    plain, weights = drafted(chosen["mean"]), np.array(chosen["weights"])
    width = max(len(draft.stretch) for draft in (plain, *drafts, *later))
    budget = for_accurate(
        each[0].rows, width, max(1, len(drafts) + len(later)), table.small, settings
    )
    lineup = accurate.Lineup(bases, drafts, plain, weights)
    model = accurate.blend_of(tables, lineup, budget, encoding, settings, journal)
    if clock:
        ahead = bases[0].effects
        if later:
            outlook = Outlook(later, np.array(chosen["laterWeights"]), np.array(chosen["trend"]))
            with journal.phase("fitting the members"):
                ahead = fit_later(
                    journal.engine, table, clock, outlook, settings.seed, budget.cells
                )
        model = with_earlier_time(model, clock, ahead, earlier)
    model = model._replace(record=replace(model.record, choices=chosen))
    return accurate.without_folds(model, bases)
