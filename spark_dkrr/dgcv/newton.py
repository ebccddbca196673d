"""Newton-Raphson on log dGCV, over log λ and the log kernel parameters.

A *position* holds log λ and then those parameters. One pass over the subsets gives the score, the
gradient and the Hessian there: the derivatives travel as further columns of the coefficients.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from spark_dkrr.dgcv import criteria, derivatives, descent
from spark_dkrr.dgcv.grid import GridSearch
from spark_dkrr.dgcv.scoring import Curve, GridPoint, Scorer
from spark_dkrr.dgcv.sweep import sweep
from spark_dkrr.engine.journal import log
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.policy import dgcv as policy


class NewtonStep(GridPoint):
    """One accepted point, under the names that a model's summary gives it."""

    #: How it was reached: "start", "newton" or "steepest".
    step: str
    #: The largest absolute derivative, among the variables that are not fixed.
    gradientNorm: float


class NewtonResult(NamedTuple):
    """Where the search went, and whether it converged."""

    #: A curve of a single λ for each accepted point after the start.
    curves: list[Curve]
    #: Every accepted point, the start included.
    path: list[NewtonStep]
    converged: bool


def _fit_subset(
    kernel: Kernel, reg_param: float, subset: int, block: Block
) -> tuple[Array, Array | None]:
    """Return the packed coefficients and, for a validation subset, the packed residual dof."""
    is_scored = bool(block.v.any())
    try:
        beta, residual_dof = derivatives.local_derivatives(kernel, block, reg_param, is_scored)
    except LinAlgError:
        # λ is too small for this subset. NaN makes the search reject the step.
        size = derivatives.packed_size(1 + len(kernel.log_parameters()))
        return np.full((1, block.size, size), np.nan), np.full(size, np.nan)
    return beta[None], residual_dof if residual_dof.any() else None


def _predict(kernel: Kernel, x: Array, centres: Array, coefficients: Array) -> Array:
    """Return the packed predictions. A sweep's first axis is for kernels, and there is one."""
    return derivatives.predict_derivatives(kernel, x, centres, coefficients[0])[None]


def _evaluate(scorer: Scorer, family: Kernel, position: Array) -> tuple[descent.Point, Curve]:
    """Return log dGCV with its gradient and Hessian at `position`, and dGCV there as a curve."""
    reg_param = float(np.exp(position[0]))
    kernel = family.with_log_parameters(position[1:])
    variables = len(position)
    rows = scorer.validation_rows
    m = scorer.subsets.count
    result = sweep(
        scorer.subsets,
        partial(_fit_subset, kernel, reg_param),
        partial(_predict, kernel),
        derivatives.packed_size(variables),
    )
    predictions = result.predictions[0]
    residual_dof = np.sum(result.extras, axis=0)
    with np.errstate(all="ignore"):
        value, gradient, hessian = derivatives.log_dgcv(
            rows, predictions, residual_dof, m, variables
        )
        error = criteria.mean_square(rows, rows.y[:, None] - predictions[:, :1])
        one_minus_leverage = criteria.one_minus_mean_leverage(residual_dof[:1], rows.v.sum(), m)
        score = criteria.dgcv(error, one_minus_leverage)
    point = descent.Point(position, value, gradient, hessian)
    return point, Curve(kernel, np.array([reg_param]), score, error, one_minus_leverage)


def _bounds(grid: GridSearch, family: Kernel, start: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest position. What the user gave as one number stays fixed."""
    low = start - policy.NEWTON_MAX_DISTANCE
    high = start + policy.NEWTON_MAX_DISTANCE
    low[0] = min(start[0], np.log(grid.reg_param_unit * 10**policy.MIN_EXPONENT))
    high[0] = max(start[0], np.log(grid.reg_param_unit * 10**policy.MAX_EXPONENT))

    fixed = np.zeros(len(start), dtype=bool)
    fixed[0] = isinstance(grid.given.reg_param, float | int)
    bandwidth = grid.given.bandwidth
    if isinstance(bandwidth, float | int) and family.get_bandwidth() is not None:
        # The parameters that stand for the bandwidth are those that change when it does.
        fixed[1:] = family.with_bandwidth(2 * bandwidth).log_parameters() != start[1:]
    return np.where(fixed, start, low), np.where(fixed, start, high)


def newton(scorer: Scorer, grid: GridSearch) -> NewtonResult:
    """Minimize dGCV, starting from the best point of a grid search that has been run."""
    best = grid.best
    family = best.kernel.released(scorer.subsets.width)
    start = np.array([np.log(best.reg_params[best.best]), *family.log_parameters()])
    low, high = _bounds(grid, family, start)
    curve_at: dict[bytes, Curve] = {}

    def evaluate(position: Array) -> descent.Point:
        point, curve = _evaluate(scorer, family, position)
        curve_at[position.tobytes()] = curve
        log.info("  Newton: score %.8g at regParam %.3g", np.exp(point.value), curve.reg_params[0])
        return point

    points, converged = descent.minimize(evaluate, start, low, high)
    curves = [curve_at[point.position.tobytes()] for point in points]
    path: list[NewtonStep] = []
    for point, curve in zip(points, curves, strict=True):
        slope = float(np.abs(point.gradient[low < high]).max(initial=0.0))
        path.append({**curve.records()[0], "step": point.step, "gradientNorm": slope})
    # A score of zero has no logarithm, but nothing is lower.
    return NewtonResult(curves[1:], path, converged or best.score == 0)
