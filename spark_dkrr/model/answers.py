"""All that a model can say of rows, for `transform` and for local rows alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.errors import ModelFormatError
from spark_dkrr.kernels import Array
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.model.shapley import Explainer
from spark_dkrr.policy import contributions as policy


def _examples(predictor: Predictor, encoding: Encoding | None) -> tuple[Array, Encoding]:
    if predictor.examples is None or encoding is None:
        raise ModelFormatError(
            "This model was saved without the background rows that contributions need. Fit it "
            "again, or refit it."
        )
    return predictor.examples, encoding


def explained(predictor: Predictor, encoding: Encoding | None) -> list[str]:
    """The names of the columns that get a contribution."""
    _, encoding = _examples(predictor, encoding)
    names, _ = encoding.explained
    return names


def explainer(predictor: Predictor, encoding: Encoding | None, seed: int = 0) -> Explainer:
    """The model's contributions, against its stored background rows."""
    examples, encoding = _examples(predictor, encoding)
    names, owners = encoding.explained
    background = examples[: policy.BACKGROUND_ROWS]
    return Explainer(predictor.predict, background, owners, len(names), seed)


def sampling_error(predictor: Predictor, encoding: Encoding | None) -> float:
    """The standard error of a contribution, from other seeds on some training rows."""
    examples, _ = _examples(predictor, encoding)
    x = examples[-policy.ERROR_ROWS :]
    predictions = predictor.predict(x)
    explainers = [explainer(predictor, encoding, seed) for seed in range(policy.ERROR_SEEDS)]
    variances = np.var([explain(x, predictions) for explain in explainers], axis=0, ddof=1)
    # The last column is the base value.
    return float(np.sqrt(variances[:, :-1].mean()))


class RequestedOutputs(NamedTuple):
    """The outputs that are wanted besides the prediction."""

    dtype: type = np.float64
    coverage: float | None = None
    probabilities: tuple[float, ...] = ()
    contributions: bool = False

    def sizes(self, predictor: Predictor, encoding: Encoding | None) -> dict[str, int]:
        """The numbers of each answer, in their order."""
        ends = int(self.coverage is not None)
        return {
            "prediction": 1,
            "lower": ends,
            "upper": ends,
            "quantiles": len(self.probabilities),
            "contributions": 1 + len(explained(predictor, encoding)) if self.contributions else 0,
        }

    def answer(self, predictor: Predictor, encoding: Encoding | None, x: Array) -> Array:
        """One row for each of `x`."""
        if not len(x):
            return np.zeros((0, sum(self.sizes(predictor, encoding).values())))
        answers = predictor.with_uncertainty(x, self.coverage, self.probabilities, self.dtype).T
        if not self.contributions:
            return answers
        contributions = explainer(predictor, encoding)(x, answers[:, 0])
        return np.hstack([answers, contributions])
