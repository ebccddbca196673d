"""The chance that a label is exactly at a limit, such as zero, and the quantiles that follow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from spark_dkrr.kernels import Array
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import intervals as policy
from spark_dkrr.training.label_limits import LabelLimits, is_pile


@saved_as("Piles")
@dataclass(frozen=True, eq=False)
class Piles:
    """For each limit that many rows are at, a logistic regression of being there.

    Its inputs are the prediction, the logarithm of its distance from each limit, and the logarithm
    of the error's local scale. The last tells a rare large sale from steady small ones.
    """

    limits: LabelLimits
    #: It is added to a distance before the logarithm.
    margin: float
    #: Each input is held within its range on the held-out rows, which is mapped to -1 to 1.
    lowest_inputs: Array
    highest_inputs: Array
    #: The coefficients for each limit, with the intercept last. None where there is no pile.
    at_low: Array | None = None
    at_high: Array | None = None

    def quantiles(
        self, quantiles: Array, probabilities: Array, predictions: Array, scales: Array
    ) -> Array:
        """The `quantiles`, a row for each probability, with those in a pile put at its limit."""
        low, high, is_whole = self.limits
        design = self.design(predictions, scales)
        below = probabilities[:, None]
        # Outside its pile, a whole number is at least 1 from the limit.
        step = float(is_whole)
        if self.at_high is not None and high is not None:
            is_in_pile = 1 - below < expit(design @ self.at_high)
            quantiles = np.where(is_in_pile, high, np.minimum(quantiles, high - step))
        if self.at_low is not None and low is not None:
            is_in_pile = below <= expit(design @ self.at_low)
            quantiles = np.where(is_in_pile, low, np.maximum(quantiles, low + step))
        return quantiles

    def design(self, predictions: Array, scales: Array) -> Array:
        """The regressions' design matrix."""
        inputs = _inputs(self.limits, self.margin, predictions, scales)
        spans = self.highest_inputs - self.lowest_inputs
        shares = (inputs - self.lowest_inputs) / np.where(spans > 0, spans, np.inf)
        return np.column_stack([2 * shares.clip(0, 1) - 1, np.ones(len(inputs))])


def find_piles(
    limits: LabelLimits, labels: Array, predictions: Array, scales: Array
) -> Piles | None:
    """The piles of the held-out rows, or None if they have none."""
    piled = [end is not None and is_pile(labels, end) for end in (limits.low, limits.high)]
    if not any(piled):
        return None
    distances = [np.abs(labels - end).mean() for end in limits[:2] if end is not None]
    margin = policy.PILE_MARGIN * float(min(distances)) or 1.0
    inputs = _inputs(limits, margin, predictions, scales)
    piles = Piles(limits, margin, inputs.min(axis=0), inputs.max(axis=0))
    design = piles.design(predictions, scales)
    return replace(
        piles,
        at_low=_logistic_regression(design, labels == limits.low) if piled[0] else None,
        at_high=_logistic_regression(design, labels == limits.high) if piled[1] else None,
    )


def _inputs(limits: LabelLimits, margin: float, predictions: Array, scales: Array) -> Array:
    predictions = limits.clip(predictions)
    distances = [np.abs(predictions - end) for end in limits[:2] if end is not None]
    logarithms = [np.log(distance + margin) for distance in distances]
    return np.column_stack([predictions, *logarithms, np.log(scales)])


def _logistic_regression(design: Array, outcomes: Array) -> Array:
    """The β that minimizes Σ [log(1 + exp(z)) - outcome z] + ridge |β|² / 2, where z = design β."""

    def loss_and_gradient(beta: Array) -> tuple[float, Array]:
        logits = design @ beta
        loss = np.sum(np.logaddexp(0, logits) - outcomes * logits)
        gradient = (expit(logits) - outcomes) @ design
        return loss + policy.PILE_RIDGE * beta @ beta / 2, gradient + policy.PILE_RIDGE * beta

    coefficients: Array = minimize(loss_and_gradient, np.zeros(design.shape[1]), jac=True).x
    return coefficients
