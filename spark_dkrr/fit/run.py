"""A whole fit: from chunks of rows to a model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.division import divided
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.dgcv.survey import Input
from spark_dkrr.engine.journal import Journal
from spark_dkrr.fit import findings, plan, suspects
from spark_dkrr.fit.accurate import fit_accurate
from spark_dkrr.fit.paper import fit_paper
from spark_dkrr.fit.portrait import with_portrait
from spark_dkrr.fit.refit.recipe import check_columns, refit
from spark_dkrr.model.model import Model
from spark_dkrr.model.parts import centres_in
from spark_dkrr.training.settings import Settings

Recipe = Callable[[list[Subsets], Encoding, Settings, Journal], Model]


def _suspects(source: Input, subsets: Subsets, encoding: Encoding, label: str) -> list[str]:
    x, y, found = subsets.sample, subsets.sample_labels, source.survey
    wild = suspects.wild_values(encoding, label, found.tails, np.column_stack([x, y]), found.rows)
    return wild + suspects.leaks(encoding, label, x, y)


def fit(
    source: Input,
    encoding: Encoding,
    label: str,
    settings: Settings,
    journal: Journal,
    earlier: Model | None = None,
) -> Model:
    """With an `earlier` model, `settings` are those of `refit_settings`."""
    recipe: Recipe = fit_accurate if settings.accurate else fit_paper
    if earlier:
        check_columns(earlier, encoding)
        recipe = partial(refit, earlier)
    journal.warnings += plan.announce(source.engine, source.survey, settings, not earlier)
    with ExitStack() as stack:
        with journal.phase("forming subsets"):
            each = stack.enter_context(divided(source, settings.division, settings.fit_intercept))
        causes = _suspects(source, each[0], encoding, label)
        model = recipe(each, encoding, settings, journal)
        predictor, record, _ = with_portrait(model, each[0], encoding)
    # A cause that can be named says more than its symptom.
    warnings = journal.warnings + record.warnings + (causes or findings.optimism(record))
    warnings += [] if settings.accurate else suspects.codes(encoding)
    warnings += findings.precision(predictor) if settings.precision == "float32" else []
    warnings += findings.uselessness(record, label) + findings.tight_bound(record)
    record = replace(
        record,
        features=encoding.inputs[0],
        num_centers=centres_in(predictor),
        warnings=warnings,
        timings=journal.timings,
    )
    return Model(predictor, record, encoding)
