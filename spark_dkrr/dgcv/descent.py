"""Newton-Raphson inside a box, with safeguards after Wood (2004) for a non-convex function.

The Hessian's eigenvalues are made positive, a step is capped and then halved until the value falls,
and steepest descent is the fallback.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.policy import dgcv as policy

# Eigenvalues are raised to this share of the largest, so that a flat direction does not swamp the
# step with rounding noise.
_MIN_RELATIVE_EIGENVALUE = 1e-7
# This floor serves a Hessian that is zero.
_MIN_EIGENVALUE = 1e-12


class Point(NamedTuple):
    """A position, with the function's value and derivatives there."""

    position: Array
    value: float
    gradient: Array
    hessian: Array
    #: How the point was reached: "start", "newton" or "steepest".
    step: str = "start"

    def is_finite(self) -> bool:
        return bool(np.isfinite([self.value, *self.gradient, *self.hessian.ravel()]).all())


def _newton_direction(gradient: Array, hessian: Array) -> Array:
    """Return `-H⁻¹ g`, where `H` is the Hessian with its eigenvalues made positive."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    magnitudes = np.abs(eigenvalues)
    floor = max(_MIN_RELATIVE_EIGENVALUE * magnitudes.max(), _MIN_EIGENVALUE)
    direction: Array = -eigenvectors @ (gradient @ eigenvectors / np.maximum(magnitudes, floor))
    return direction


def _movable(point: Point, low: Array, high: Array) -> Array:
    """Tell for each variable whether it can go downhill without leaving the box."""
    stopped_below = (point.position <= low) & (point.gradient >= 0)
    stopped_above = (point.position >= high) & (point.gradient <= 0)
    movable: Array = ~(stopped_below | stopped_above)
    return movable


def _step_down(
    evaluate: Callable[[Array], Point], point: Point, low: Array, high: Array
) -> Point | None:
    """Return a point with a lower value, or None if neither direction leads to one."""
    movable = _movable(point, low, high)
    gradient = point.gradient[movable]
    hessian = point.hessian[np.ix_(movable, movable)]
    slope = np.abs(gradient).max()
    directions = [("newton", _newton_direction(gradient, hessian)), ("steepest", -gradient / slope)]
    for name, direction in directions:
        step = np.zeros(len(movable))
        step[movable] = direction * min(1.0, policy.NEWTON_MAX_STEP / np.abs(direction).max())
        for _ in range(policy.NEWTON_MAX_TRIALS):
            trial = evaluate(np.clip(point.position + step, low, high))
            if trial.is_finite() and trial.value < point.value:
                return trial._replace(step=name)
            # Where the function is already flat, shorter steps are not worth their evaluations.
            if slope < policy.NEWTON_GRADIENT_TOLERANCE:
                return None
            step /= 2
    return None


def minimize(
    evaluate: Callable[[Array], Point], start: Array, low: Array, high: Array
) -> tuple[list[Point], bool]:
    """Return the accepted points, from `start` on, and whether the search converged.

    It has converged if the gradient is small, and the value has stopped falling.
    """
    path = [evaluate(start)]
    while path[-1].is_finite():
        point = path[-1]
        slope = np.abs(point.gradient[_movable(point, low, high)]).max(initial=0.0)
        is_flat = bool(slope < policy.NEWTON_GRADIENT_TOLERANCE)
        last_gain = path[-2].value - point.value if len(path) > 1 else np.inf
        if slope == 0 or (is_flat and last_gain < policy.NEWTON_SCORE_TOLERANCE):
            return path, True
        if len(path) > policy.NEWTON_MAX_ITERATIONS:
            break
        lower = _step_down(evaluate, point, low, high)
        if lower is None:
            return path, is_flat
        path.append(lower)
    return path, False
