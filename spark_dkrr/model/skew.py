"""Quantiles of scaled residuals that are not symmetric, by the level of the prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from spark_dkrr.kernels import Array
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import intervals as policy

# The logits of the probabilities at which a saved table has its quantiles.
_LOGITS = np.linspace(-9, 9, 145)


@saved_as("Skew")
@dataclass(frozen=True, eq=False)
class SkewedQuantiles:
    """A table of quantiles, which is interpolated in the prediction and in the logit."""

    #: Predictions, ascending, and a row of quantiles for each.
    levels: Array
    table: Array
    #: The lowest label, at which the quantiles of formats 1 and 2 stop.
    floor: float | None = None

    @staticmethod
    def of(predictions: Array, scaled_residuals: Array) -> SkewedQuantiles:
        """A level has the rows of its own share of the predictions, and half of its neighbours'."""
        order = np.argsort(predictions, kind="stable")
        count = int(np.clip(len(order) // policy.SKEW_LEVEL_ROWS, 1, policy.MAX_SKEW_LEVELS))
        halves = np.array_split(order, 2 * count)
        pooled = _quantiles(scaled_residuals)
        levels = []
        table = []
        for k in range(0, len(halves), 2):
            window = np.concatenate(halves[max(0, k - 1) : k + 3])
            weights = [len(window), policy.SKEW_POOLED_ROWS]
            table.append(np.average([_quantiles(scaled_residuals[window]), pooled], 0, weights))
            levels.append(predictions[halves[k + 1][0]])
        return SkewedQuantiles(np.array(levels), np.array(table))

    def at(self, predictions: Array, probabilities: Array) -> Array:
        """One row for each probability."""
        by_level = np.array([np.interp(logit(probabilities), _LOGITS, row) for row in self.table])
        return np.array([np.interp(predictions, self.levels, column) for column in by_level.T])


def skewed_quantiles_if_better(
    predictions: Array, residuals: Array, scales: Array
) -> SkewedQuantiles | None:
    """None, unless cross-validation clearly prefers them to quantiles that are symmetric."""
    if len(residuals) < policy.MIN_ROWS_FOR_SKEW:
        return None
    scaled = residuals / scales
    probabilities = np.array(policy.SKEW_PROBABILITIES)
    folds = np.arange(len(scaled)) % policy.SKEW_FOLDS
    gains = np.zeros(len(scaled))
    for fold in range(policy.SKEW_FOLDS):
        is_test = folds == fold
        training = scaled[~is_test]
        symmetric = np.quantile(np.concatenate([training, -training]), probabilities)[:, None]
        table = SkewedQuantiles.of(predictions[~is_test], training)
        skewed = table.at(predictions[is_test], probabilities)
        gains[is_test] = _pinball(scaled[is_test] - symmetric, probabilities)
        gains[is_test] -= _pinball(scaled[is_test] - skewed, probabilities)
    if not gains.mean() > policy.SKEW_Z_SCORE * gains.std() / np.sqrt(len(gains)):
        return None
    return SkewedQuantiles.of(predictions, scaled)


def _quantiles(values: Array) -> Array:
    return np.quantile(values, expit(_LOGITS), method="weibull")


def _pinball(errors: Array, probabilities: Array) -> Array:
    """Each row's loss e (p - [e < 0]), on average over the probabilities."""
    losses: Array = (errors * (probabilities[:, None] - (errors < 0))).mean(axis=0)
    return losses
