"""The estimator."""

from __future__ import annotations

import inspect
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from spark_dkrr.engine.choose import engine_for
from spark_dkrr.engine.journal import Journal
from spark_dkrr.fit.refit import refit_settings
from spark_dkrr.fit.run import fit
from spark_dkrr.ml.model import KernelRidgeRegressionModel
from spark_dkrr.ml.params import KernelRidgeParams, add_setters
from spark_dkrr.ml.persistence import StageReader, StageWriter
from spark_dkrr.ml.predicting import Predicting
from spark_dkrr.ml.specs import SPECS
from spark_dkrr.ml.training_input import (
    TrainingInput,
    explaining_missing_libraries,
    with_time_column,
)
from spark_dkrr.model.model import Model


class KernelRidgeRegression(
    Estimator[KernelRidgeRegressionModel],
    KernelRidgeParams,
    MLReadable["KernelRidgeRegression"],
    MLWritable,
):
    """Divide-and-conquer kernel ridge regression, tuned by distributed GCV.

    The rows are split at random into subsets, each subset gets its own kernel ridge fit, and
    the model is the mean of the fits. One λ and one bandwidth are chosen for all of them, by the
    score of that mean. `preset="accurate"` blends it with additive effects and local fits.

    Every Param is a keyword argument; `explainParams()` lists them.
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._assign(**params)

    def setParams(self, **params: Any) -> KernelRidgeRegression:
        """Set several Params by keyword."""
        self._assign(**params)
        return self

    def refit(
        self, model: KernelRidgeRegressionModel, dataset: DataFrame
    ) -> KernelRidgeRegressionModel:
        """Fit `dataset` with the kernels, scales, ridges and weights that `model` chose.

        The result is a fit of `dataset` alone, and learns its new categories.
        `summary.searchDue` says whether a full `fit` would be better.
        """
        if not isinstance(model, Predicting):
            raise TypeError(
                f"refit takes a KernelRidgeRegressionModel and then a DataFrame, not a "
                f"{type(model).__name__}. Of a PipelineModel, give it stages[-1]."
            )
        return self._fit(dataset, model._model)

    def _fit(self, dataset: DataFrame, earlier: Model | None = None) -> KernelRidgeRegressionModel:
        settings, params = self._settings(), self
        if earlier:
            settings = refit_settings(earlier, settings)
            params = self.copy()._assign(timeCol=settings.time_col, preset=settings.preset)
        params = with_time_column(dataset, params)
        columns = TrainingInput(dataset, params)
        engine = engine_for(dataset.sparkSession)
        journal, by_partition = Journal(engine), settings.given_subsets and not self.getSubsetCol()
        with explaining_missing_libraries(), ExitStack() as stack:
            with journal.phase("reading the input"):
                reading = columns.read(engine, by_partition, settings.accurate)
                source, encoding = stack.enter_context(reading)
            journal.warnings += columns.schema.warnings if columns.schema else []
            fitted = fit(source, encoding, self.getLabelCol(), settings, journal, earlier)
        record = replace(
            fitted.record,
            columns=columns.schema.columns if columns.schema else None,
            skipped_rows=source.survey.tally["skipped", "rows"],
        )
        for warning in record.warnings:
            warnings.warn(warning, stacklevel=3)
        model = KernelRidgeRegressionModel._of(fitted._replace(record=record))
        model._resetUid(self.uid)
        return params._copyValues(model)

    def write(self) -> MLWriter:
        return StageWriter(self)

    @classmethod
    def read(cls) -> MLReader[KernelRidgeRegression]:
        return StageReader(cls)


add_setters(KernelRidgeRegression, SPECS)
# So that help() and a notebook's completion show the keywords.
KernelRidgeRegression.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [inspect.Parameter(s.name, inspect.Parameter.KEYWORD_ONLY, default=s.default) for s in SPECS]
)
