"""A whole fit: from chunks of encoded rows to a model."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.division import divided
from spark_dkrr.dgcv.survey import Input
from spark_dkrr.engine.journal import Journal
from spark_dkrr.ensemble.recipe import fit_ensemble
from spark_dkrr.errors import DataError
from spark_dkrr.fit import model_warnings, plan, refit, table_warnings
from spark_dkrr.fit.later_rows import with_later_rows
from spark_dkrr.fit.predictor import build_predictor
from spark_dkrr.fit.record import build_record
from spark_dkrr.model.model import Model
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.settings import Settings


def fit(
    source: Input,
    encoding: Encoding,
    label: str,
    settings: Settings,
    journal: Journal,
    earlier: Model | None = None,
) -> Model:
    """Fit the rows. With an `earlier` model it is a refit, whose settings are `refit_settings`."""
    if earlier:
        refit.check_columns(earlier, encoding)
    journal.warnings += plan.check_and_log(
        source.engine, source.survey, settings, searches=not earlier
    )

    if encoding.time is None and (settings.series_cols is not None or settings.horizon):
        raise DataError(
            "seriesCols and horizon need a time column, and the table has none. Name it in timeCol."
        )

    with ExitStack() as resources:
        with journal.phase("forming subsets"):
            dividing = divided(source, settings.division, settings.fit_intercept)
            divisions = resources.enter_context(dividing)
        data = TrainingData(divisions, encoding, settings, journal, resources, bool(earlier))
        ensemble = fit_ensemble(data, earlier.record.spec if earlier else None)

    with journal.phase("calibrating intervals"):
        predictor, held_out = build_predictor(data, ensemble)
    model = Model(predictor, build_record(data, ensemble, held_out), encoding.for_new_rows())
    if ensemble.forecast:
        model = with_later_rows(model, data, ensemble.forecast, earlier)
    if earlier:
        model = refit.with_search_due(model, earlier)

    faults = table_warnings.find(data, source.survey, label)
    # A cause that can be named says more than its symptom.
    warnings = journal.warnings + model.record.warnings
    warnings += faults or model_warnings.optimism(model.record)
    warnings += table_warnings.codes_taken_as_numbers(data)
    warnings += model_warnings.find(model, label, settings)
    record = replace(
        model.record,
        num_centers=model.predictor.centre_count,
        warnings=warnings,
        timings=journal.timings,
    )
    return model._replace(record=record)
