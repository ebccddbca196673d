"""What a fitted model does with no Spark."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from spark_dkrr.errors import DataError, ParameterError
from spark_dkrr.linalg.projection import MOST_CENTRES
from spark_dkrr.ml.converters import integer, number
from spark_dkrr.ml.local_rows import local_rows, raw_width
from spark_dkrr.model.answers import Question, explained, sampling_error
from spark_dkrr.model.model import Model
from spark_dkrr.report.summary import Summary
from spark_dkrr.training.settings import check_coverage, check_positive, checked_probabilities


class Predicting:
    _model: Model

    def _value(self, name: str) -> Any:
        """The value of a Param."""
        raise NotImplementedError

    @property
    def summary(self) -> Summary:
        """What was tried, what was chosen and how good it is."""
        return Summary(self._model)

    @property
    def hasSummary(self) -> bool:
        return True

    @property
    def numFeatures(self) -> int:
        """The length of a row with no names."""
        encoding = self._model.encoding
        return (
            raw_width(encoding) if encoding and self._takes_raw() else self._model.predictor.width
        )

    def _takes_raw(self) -> bool:
        encoding = self._model.encoding
        return bool(self._value("featuresCols") and encoding and not encoding.is_plain)

    def _answer(self, value: Any, question: Question) -> Any:
        """The answers for one row, or a matrix with those of each."""
        names = self._value("featuresCol"), self._value("featuresCols")
        x, single, doubts = local_rows(self._model, value, *names, self._takes_raw())
        finite = np.isfinite(x)
        valid = finite.all(axis=1)
        if not valid.all() and self._value("handleInvalid") in ("error", "impute"):
            at, encoding = int(np.argmin(finite.all(axis=0))), self._model.encoding
            name = encoding.features[at].name if encoding else self._model.record.features[at]
            raise DataError(
                f"Feature {name!r} has NaN or infinity. Fill it in, or set handleInvalid='keep' "
                "to get NaN for such rows."
            )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        predictor, _, encoding = self._model
        question = question._replace(dtype=predictor.dtype_for(self._value("precision")))
        found = question.answer(predictor, encoding, x[valid])
        results = np.full((len(x), found.shape[1]), np.nan)
        results[valid] = found
        return results[0] if single else results

    def predict(self, value: Any) -> Any:
        """A float for one row, with or without names; an array for a matrix or a table."""
        return _column(self._answer(value, Question()), 0)

    def predictInterval(self, value: Any, coverage: float | None = None) -> tuple[Any, Any]:
        """The lower and upper ends of the prediction interval, in the form that `predict` gives."""
        coverage = self._value("coverage") if coverage is None else coverage
        check_coverage(coverage)
        found = self._answer(value, Question(coverage=coverage))
        return _column(found, 1), _column(found, 2)

    def predictQuantiles(self, value: Any, probabilities: Sequence[float] | None = None) -> Any:
        """An array for one row, or a matrix. By default they are at `quantileProbabilities`."""
        given = self._value("quantileProbabilities") if probabilities is None else probabilities
        return self._answer(value, Question(probabilities=checked_probabilities(given)))[..., 1:]

    def predictContributions(self, value: Any) -> Any:
        """For each row, the Shapley value of each of `contributionNames`, then the base value."""
        return self._answer(value, Question(why=True))[..., 1:]

    @property
    def contributionNames(self) -> list[str]:
        return list(explained(self._model.predictor, self._model.encoding))

    def contributionError(self) -> float:
        """The standard error that sampling gives a contribution, in the label's units."""
        return sampling_error(self._model.predictor, self._model.encoding)


def _column(answers: Any, index: int) -> Any:
    return float(answers[index]) if answers.ndim == 1 else answers[:, index].copy()


def check_compression(centres: int | None, tolerance: float | None) -> None:
    check_positive("tolerance", tolerance if tolerance is None else number(tolerance))
    if centres is not None and not 0 < integer(centres) <= MOST_CENTRES:
        raise ParameterError(f"numCenters must be from 1 to {MOST_CENTRES:,}, not {centres}.")
