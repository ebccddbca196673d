"""Prediction intervals: conformal quantiles of held-out residuals, times a local scale.

An end is named by its signed coverage c: the upper end of an interval that holds the share c of the
labels, or for a negative c the lower end. It is the quantile at the probability (1 + c) / 2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.neighbours import nearest
from spark_dkrr.model.skew import SkewedQuantiles, skewed_quantiles_if_better
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import intervals as policy


@saved_as("Intervals", coordinates="space", intercept="level")
@dataclass(frozen=True, eq=False)
class Intervals:
    """The half-width at a row is a quantile of `scores` times its scale, noise^a × sparsity^b.

    The noise is the mean absolute residual of the nearest anchors, and the sparsity grows with the
    distance to them. The prediction counts as one more coordinate of that distance.
    """

    coordinates: Part[Array]
    #: As a coordinate, the prediction is measured from this.
    intercept: float
    #: Some held-out rows, and their absolute residuals.
    anchors: Array
    errors: Array
    #: The weight of the prediction among the coordinates, the typical distance to an anchor, a, b.
    constants: Array
    #: The held-out rows' absolute residuals over their scales, ascending.
    scores: Array
    #: Where the residuals are clearly not symmetric, it takes the place of the scores.
    skew: SkewedQuantiles | None = None

    def scale(self, rows: Rows, predictions: Array) -> Array:
        """The local scale of each row's error."""
        prediction_weight, typical_distance = self.constants[:2]
        heights = prediction_weight * (predictions - self.intercept)
        points = np.column_stack([rows.of(self.coordinates), heights])
        noise, distances = _noise_and_distance(points, self.anchors, self.errors)
        scales: Array = np.exp(
            _log_factors(noise, distances, typical_distance) @ self.constants[2:]
        )
        return scales

    def ends(self, predictions: Array, scales: Array, signed_coverages: Array) -> Array:
        """One row for each signed coverage."""
        if self.skew is None:
            return predictions + np.outer(
                conformal_quantiles(self.scores, signed_coverages), scales
            )
        ends: Array = predictions + scales * self.skew.at(predictions, (1 + signed_coverages) / 2)
        if self.skew.floor is None:
            return ends
        floors = np.where(predictions > self.skew.floor, self.skew.floor, -np.inf)
        floored: Array = np.maximum(ends, floors)
        return floored


def conformal_quantiles(scores: Array, signed_coverages: Array) -> Array:
    """For each signed coverage c, the ⌈|c| (n + 1)⌉th of n ascending scores, with the sign of c."""
    ranks = np.ceil(np.abs(signed_coverages) * (len(scores) + 1)).astype(int)
    quantiles: Array = np.sign(signed_coverages) * scores[np.minimum(ranks, len(scores)) - 1]
    return quantiles


@saved_as("Later", doubling_horizon="doubling", is_nonnegative="positive")
@dataclass(frozen=True, eq=False)
class LaterIntervals:
    """The intervals of rows after the time `end`, which widen with the horizon."""

    feature: int
    end: float
    #: The horizon at which an interval is twice as wide as at `end`.
    doubling_horizon: float
    #: The backtest's absolute errors over their scales, ascending.
    scores: Array
    #: Whether no label was negative. The ends then stop at zero.
    is_nonnegative: bool = False

    def growth(self, horizon: Array | float) -> Array:
        """The factor on a row's scale."""
        return 1 + np.asarray(horizon) / self.doubling_horizon

    def ends(
        self, predictions: Array, scales: Array, signed_coverages: Array, inside: Intervals
    ) -> Array:
        """One row for each signed coverage. They are symmetric, and no narrower than `inside`."""
        coverages = np.abs(signed_coverages)
        quantiles = np.maximum(
            conformal_quantiles(self.scores, coverages),
            conformal_quantiles(inside.scores, coverages),
        )
        ends = predictions + np.outer(np.sign(signed_coverages) * quantiles, scales)
        floors = np.where(self.is_nonnegative & (predictions >= 0), 0.0, -np.inf)
        floored: Array = np.maximum(ends, floors)
        return floored


@saved_as("Outside")
@dataclass(frozen=True, eq=False)
class RangeWidening:
    """Beyond the training range the label may go on changing, and the intervals allow for that."""

    low: Array
    high: Array
    #: The deviation of the further error, for one unit of each feature beyond those bounds.
    rates: Array

    def of(self, x: Array, signed_coverages: Array) -> Array:
        """What is added to each end: the normal quantile of that further error."""
        beyond = np.maximum(np.maximum(self.low - x, x - self.high), 0.0)
        return np.outer(ndtri((1 + signed_coverages) / 2), beyond @ self.rates)


def calibrate(
    coordinates: Part[Array], intercept: float, x: Array, predictions: Array, residuals: Array
) -> tuple[Intervals, Array]:
    """Intervals from the held-out rows, whose `coordinates` are `x`. Also the scale of each."""
    spread = float(np.sqrt(x.var(axis=0).sum())) or 1.0
    label_deviation = float(np.sqrt(predictions.var() + np.mean(residuals**2)))
    prediction_weight = 0.0
    if label_deviation > 0:
        prediction_weight = policy.PREDICTION_WEIGHT * spread / label_deviation
    points = np.column_stack([x, prediction_weight * (predictions - intercept)])
    errors = np.abs(residuals)
    anchors = points[: policy.MAX_ANCHORS]
    anchor_errors = errors[: policy.MAX_ANCHORS]

    noise, distances = _noise_and_distance(points, anchors, anchor_errors, are_anchors=True)
    # If all rows are at one point, any distance is still not infinitely far.
    typical_distance = max(float(distances.mean()), 1e-6 * spread)
    log_factors = _log_factors(noise, distances, typical_distance)
    powers = _best_powers(log_factors, errors)
    scales = np.exp(log_factors @ powers)
    intervals = Intervals(
        coordinates=coordinates,
        intercept=intercept,
        anchors=anchors,
        errors=anchor_errors,
        constants=np.array([prediction_weight, typical_distance, *powers]),
        scores=np.sort(errors / scales),
    )
    skew = skewed_quantiles_if_better(predictions, residuals, scales)
    return replace(intervals, skew=skew), scales


def _noise_and_distance(
    points: Array, anchors: Array, errors: Array, are_anchors: bool = False
) -> tuple[Array, Array]:
    """The mean error of each point's nearest anchors over that of all, and their mean distance.

    With `are_anchors`, the first points are the anchors themselves, and none is its own neighbour.
    """
    count = int(np.clip(len(anchors) // policy.ANCHORS_PER_NEIGHBOUR, *policy.NEIGHBOURS))
    neighbours, squared = nearest(points, anchors, count + 1)
    farthest = squared[:, -1:]
    relative = np.divide(squared, farthest, out=np.ones_like(squared), where=farthest > 0)
    weights = policy.NEIGHBOUR_WEIGHT - relative**4
    if are_anchors:
        weights[neighbours == np.arange(len(points))[:, None]] = 0.0
    # A lone anchor has no neighbour with any weight.
    totals = np.maximum(weights.sum(axis=1), 1e-12)
    local_errors = (weights * errors[neighbours]).sum(axis=1) / totals
    distances = (weights * np.sqrt(squared)).sum(axis=1) / totals
    return local_errors / (errors.mean() or 1.0) + policy.NOISE_FLOOR, distances


def _log_factors(noise: Array, distances: Array, typical_distance: float) -> Array:
    """Two columns: log noise, and log sparsity = log(1 + distance / typical distance)."""
    return np.column_stack([np.log(noise), np.log1p(distances / typical_distance)])


def _best_powers(log_factors: Array, errors: Array) -> Array:
    """The a and b most likely for Laplace errors with the scale s × noise^a × sparsity^b.

    At the best s, with centred log factors f, they minimize log mean(error × exp(-f · (a, b))).
    """
    centred = log_factors - log_factors.mean(axis=0)
    sizes = errors / (errors.mean() or 1.0) + 1e-12

    def loss_and_gradient(powers: Array) -> tuple[float, Array]:
        scaled = sizes * np.exp(-centred @ powers)
        return float(np.log(scaled.mean())), -(scaled @ centred) / scaled.sum()

    bounds = policy.NOISE_POWERS, policy.SPARSITY_POWERS
    powers: Array = minimize(loss_and_gradient, [1.0, 0.5], jac=True, bounds=bounds).x
    return powers
