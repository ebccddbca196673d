"""The methods of a fitted model that take local rows, and so need no Spark."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from spark_dkrr.errors import DataError, ParameterError
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.projection import MAX_PROJECTION_CENTRES
from spark_dkrr.ml.converters import integer, number
from spark_dkrr.ml.local_rows import local_rows, raw_width
from spark_dkrr.model.answers import RequestedOutputs, explained, sampling_error
from spark_dkrr.model.model import Model
from spark_dkrr.report.summary import Summary
from spark_dkrr.training.settings import check_coverage, check_positive, checked_probabilities


class LocalPrediction:
    """What the Spark model, the model of `load_local` and the scikit-learn estimator share.

    A subclass sets `_model` and implements `_value`.
    """

    _model: Model

    def _value(self, name: str) -> Any:
        """Return the value of a Param."""
        raise NotImplementedError

    @property
    def summary(self) -> Summary:
        """What the fit tried and chose, and how good it is. See `help(model.summary)`."""
        return Summary(self._model)

    @property
    def hasSummary(self) -> bool:
        """Always True, since the summary is saved and loaded with the model."""
        return True

    @property
    def numFeatures(self) -> int:
        """The number of values in a row that is given to `predict` without names."""
        encoding = self._model.encoding
        if encoding and self._takes_raw():
            return raw_width(encoding)
        return self._model.predictor.width

    @property
    def contributionNames(self) -> list[str]:
        """The names of the columns that `predictContributions` gives values for, in its order."""
        return list(explained(self._model.predictor, self._model.encoding))

    def predict(self, value: Any) -> Any:
        """Predict the label of local rows. For a Spark DataFrame, use `transform`.

        Parameters
        ----------
        value : row or table
            One row, such as a dict, a Row, a list or a Vector; or a table, such as a pandas
            frame, a matrix or a list of rows. Values with names are matched to the model's
            columns by name, and other values by position.

        Returns
        -------
        float or ndarray of shape (n_rows,)
            A float for one row, and an array for a table.

        Raises
        ------
        DataError
            If a column is missing, or holds a value that `handleInvalid` does not allow.

        Examples
        --------
        With `model` from the example of `KernelRidgeRegressionModel`:

        >>> round(model.predict({"size": 100, "town": "Bern"}))
        250
        >>> model.predict(pd.DataFrame({"size": [80, 120], "town": "Graz"})).round()
        array([160., 240.])
        """
        return _column(self._answer(value, RequestedOutputs()), 0)

    def predictInterval(self, value: Any, coverage: float | None = None) -> tuple[Any, Any]:
        """Give a prediction interval for local rows.

        Parameters
        ----------
        value : row or table
            One row or several, in any form that `predict` takes.
        coverage : float, optional
            The share of labels that the intervals should hold. The default is the Param's.

        Returns
        -------
        lower, upper : float or ndarray of shape (n_rows,)
            Floats for one row, and arrays for a table.

        Examples
        --------
        With `model` from the example of `KernelRidgeRegressionModel`:

        >>> lower, upper = model.predictInterval({"size": 100, "town": "Bern"}, coverage=0.8)
        >>> 240 < lower < upper < 260
        True
        """
        if coverage is None:
            coverage = self._value("coverage")
        check_coverage(coverage)
        answers = self._answer(value, RequestedOutputs(coverage=coverage))
        return _column(answers, 1), _column(answers, 2)

    def predictQuantiles(self, value: Any, probabilities: Sequence[float] | None = None) -> Any:
        """Give quantiles of the label of local rows.

        They never cross, and follow the skew of the held-out errors. So the median can differ
        from the prediction, which is a mean.

        Parameters
        ----------
        value : row or table
            One row or several, in any form that `predict` takes.
        probabilities : list of float, optional
            The default is the Param `quantileProbabilities`.

        Returns
        -------
        ndarray of shape (n_probabilities,) or (n_rows, n_probabilities)

        Examples
        --------
        With `model` from the example of `KernelRidgeRegressionModel`:

        >>> model.predictQuantiles({"size": 100, "town": "Bern"}, [0.1, 0.5, 0.9]).shape
        (3,)
        """
        if probabilities is None:
            probabilities = self._value("quantileProbabilities")
        requested = RequestedOutputs(probabilities=checked_probabilities(probabilities))
        return self._answer(value, requested)[..., 1:]

    def predictContributions(self, value: Any) -> Any:
        """Split the prediction of local rows into a Shapley value for each column.

        The values are interventional, against training rows that the model stores. The base value
        is the mean prediction of those rows.

        Parameters
        ----------
        value : row or table
            One row or several, in any form that `predict` takes.

        Returns
        -------
        ndarray of shape (n_columns + 1,) or (n_rows, n_columns + 1)
            A value for each of `contributionNames`, and then the base value. They sum to the
            prediction.

        Examples
        --------
        With `model` from the example of `KernelRidgeRegressionModel`:

        >>> model.contributionNames
        ['size', 'town']
        >>> size, town, base = model.predictContributions({"size": 100, "town": "Bern"})
        >>> round(size + town + base)
        250
        """
        return self._answer(value, RequestedOutputs(contributions=True))[..., 1:]

    def contributionError(self) -> float:
        """Estimate the error of `predictContributions`, which samples if there are many columns.

        Returns
        -------
        float
            The standard error of one contribution, in the label's units.

        Examples
        --------
        With `model` from the example of `KernelRidgeRegressionModel`, whose two columns need no
        sampling:

        >>> round(model.contributionError(), 6)
        0.0
        """
        return sampling_error(self._model.predictor, self._model.encoding)

    def _takes_raw(self) -> bool:
        """Return whether a row without names holds raw values, and not encoded features."""
        encoding = self._model.encoding
        return bool(self._value("featuresCols") and encoding and not encoding.is_plain)

    def _answer(self, value: Any, requested: RequestedOutputs) -> Array:
        """Return the prediction and then the `requested` outputs, as a vector for each row.

        One row gives a vector, and a table gives a matrix. An invalid row's answers are NaN.
        """
        x, is_single_row, messages = local_rows(
            self._model,
            value,
            self._value("featuresCol"),
            self._value("featuresCols"),
            self._takes_raw(),
        )
        valid = self._valid_rows(x)
        for message in messages:
            warnings.warn(message, stacklevel=3)
        predictor = self._model.predictor
        requested = requested._replace(dtype=predictor.dtype_for(self._value("precision")))
        valid_answers = requested.answer(predictor, self._model.encoding, x[valid])
        answers = np.full((len(x), valid_answers.shape[1]), np.nan)
        answers[valid] = valid_answers
        return answers[0] if is_single_row else answers

    def _valid_rows(self, x: Array) -> Array:
        """Return which rows are finite, or raise if `handleInvalid` allows no others."""
        finite = np.isfinite(x)
        if finite.all() or self._value("handleInvalid") not in ("error", "impute"):
            return np.asarray(finite.all(axis=1))
        position = int(np.argmin(finite.all(axis=0)))
        if self._model.encoding:
            name = self._model.encoding.features[position].name
        else:
            name = self._model.record.features[position]
        raise DataError(
            f"Feature {name!r} has NaN or infinity. Fill it in, or set handleInvalid='keep' "
            "to get NaN for such rows."
        )


def _column(answers: Array, index: int) -> Any:
    """Return one of the answers: a float for one row, and an array for a table."""
    if answers.ndim == 1:
        return float(answers[index])
    return answers[:, index].copy()


def check_compression(centres: int | None, tolerance: float | None) -> None:
    """Check the arguments of `compress`."""
    if tolerance is not None:
        check_positive("tolerance", number(tolerance))
    if centres is not None and not 0 < integer(centres) <= MAX_PROJECTION_CENTRES:
        raise ParameterError(
            f"numCenters must be from 1 to {MAX_PROJECTION_CENTRES:,}, not {centres}."
        )
