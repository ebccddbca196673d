"""The grid search over the bandwidth and λ, for one kernel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spark_dkrr.dgcv.scoring import Curve, Scorer, best_curve
from spark_dkrr.dgcv.settings import Axes, as_tuple
from spark_dkrr.engine.journal import log
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.kernels.distance import median_distance
from spark_dkrr.linalg.tiles import gram
from spark_dkrr.policy import dgcv as policy

# The kernel's mean value at (x, x) is taken from about this many rows: only its magnitude matters.
_DIAGONAL_ROWS = 128
# An exponent is recovered from λ by a logarithm, so it is compared with its bounds this loosely.
_EXPONENT_ROUNDING = 0.1


def _mean_diagonal(kernel: Kernel, sample: Array) -> float:
    """Return the kernel's mean value at (x, x), or 1 if that is zero or not finite."""
    rows = sample[:: max(1, len(sample) // _DIAGONAL_ROWS)]
    with np.errstate(all="ignore"):
        mean = float(np.mean(np.diag(gram(kernel, rows))))
    return mean if 0 < mean < np.inf else 1.0


def _first_reg_params(unit: float, guess: float | None) -> Array:
    """Return the automatic grid of λ: a short one around `guess`, or a wide one without."""
    exponents = np.array(policy.FIRST_EXPONENTS)
    if guess is not None:
        guessed = np.clip(np.log10(guess / unit), exponents[0], exponents[-1])
        on_the_grid = np.round(guessed / policy.EXPONENT_STEP) * policy.EXPONENT_STEP
        exponents = on_the_grid + np.array(policy.SHORT_EXPONENTS)
    return unit * 10**exponents


def _direction_to_extend(scores: Array) -> int:
    """Return -1 or 1 if the first or the last score is the lowest and still falling, or else 0."""
    if len(scores) < 2 or not np.isfinite(scores).any():
        return 0
    best = np.nanargmin(scores)
    required_ratio = 1 - policy.MIN_GRID_GAIN
    if best == 0 and scores[0] < required_ratio * scores[1]:
        return -1
    if best == len(scores) - 1 and scores[-1] < required_ratio * scores[-2]:
        return 1
    return 0


def _edge_warnings(name: str, best_value: float | None, scores: Array) -> list[str]:
    """Return a warning if the lowest of the scores along the Param `name` is at either end."""
    best = int(np.nanargmin(scores))
    if len(scores) < 2 or 0 < best < len(scores) - 1:
        return []
    side = "smaller" if best == 0 else "larger"
    return [
        f"The best {name}, {best_value:.3g}, is at the edge of the grid you gave. "
        f"Add {side} values, or leave {name} unset."
    ]


class GridSearch:
    """Scores a first grid, and extends an automatic axis while its best point is on an edge.

    An axis that the user has `given` is never changed. An automatic one is centred on its guess,
    if there is one.
    """

    def __init__(
        self,
        scorer: Scorer,
        kernel: Kernel,
        given: Axes,
        bandwidth_guess: float | None = None,
        reg_param_guess: float | None = None,
    ) -> None:
        self._scorer = scorer
        self._kernel = kernel
        self.given = given
        subsets = scorer.subsets
        sample = subsets.preprocessing.scaling(subsets.sample)

        has_bandwidth = kernel.get_bandwidth() is not None
        self._bandwidth_is_automatic = has_bandwidth and given.bandwidth is None
        bandwidths = as_tuple(given.bandwidth)
        if self._bandwidth_is_automatic:
            if not bandwidth_guess:
                bandwidth_guess = kernel.natural_bandwidth(median_distance(sample), subsets.width)
            bandwidths = tuple(bandwidth_guess * factor for factor in policy.FIRST_BANDWIDTHS)
        self._first_kernels = [kernel]
        if has_bandwidth:
            self._first_kernels = [kernel.with_bandwidth(bandwidth) for bandwidth in bandwidths]

        #: The natural unit of λ: multiplying the kernel and λ by one number changes no fit.
        self.reg_param_unit = _mean_diagonal(self._first_kernels[0], sample)
        self._reg_params = np.array(as_tuple(given.reg_param))
        if not self._reg_params.size:
            self._reg_params = _first_reg_params(self.reg_param_unit, reg_param_guess)
        #: One curve for each bandwidth that has been scored, by ascending bandwidth.
        self.curves: list[Curve] = []

    @property
    def best(self) -> Curve:
        """The curve with the lowest score so far."""
        return best_curve(self.curves)

    def run(self, refine: bool = True) -> GridSearch:
        """Do the search and return this object. With `refine`, end on half a step in bandwidth."""
        self._score(self._first_kernels)
        for _ in range(policy.MAX_GRID_EXTENSIONS):
            extended = self._extend_reg_params() or self._extend_bandwidths()
            if not extended:
                break
        if refine and self._bandwidth_is_automatic:
            self._refine_bandwidth()
        return self

    def warnings(self) -> list[str]:
        """Return a warning for each axis that the user gave and whose best point is on an edge."""
        best = self.best
        warnings = []
        if self.given.reg_param is not None:
            warnings += _edge_warnings("regParam", best.reg_params[best.best], best.scores)
        if self.given.bandwidth is not None:
            bandwidth = best.kernel.get_bandwidth()
            warnings += _edge_warnings("bandwidth", bandwidth, self._scores_by_bandwidth())
        return warnings

    def _scores_by_bandwidth(self) -> Array:
        """Return each bandwidth's score at its best λ."""
        return np.array([curve.score for curve in self.curves])

    def _score(self, kernels: Sequence[Kernel]) -> None:
        """Score the kernels at every λ of the grid, and keep their curves."""
        for curve in self._scorer(kernels, self._reg_params):
            description = curve.kernel.label()
            bandwidth = curve.kernel.get_bandwidth()
            if bandwidth is not None:
                description += f", bandwidth {bandwidth:.3g}"
            reg_param = curve.reg_params[curve.best]
            log.info("  %s: score %.6g at regParam %.2g", description, curve.score, reg_param)
            self.curves.append(curve)
        self.curves.sort(key=lambda curve: curve.kernel.get_bandwidth() or 0.0)

    def _extend_reg_params(self) -> bool:
        """Score further λ for the best bandwidth if they promise a gain, and say if any were."""
        best = self.best
        direction = _direction_to_extend(best.scores)
        if self.given.reg_param is not None or direction == 0:
            return False
        edge = best.reg_params[0] if direction < 0 else best.reg_params[-1]
        steps = policy.EXPONENT_STEP * np.arange(1, policy.REG_PARAMS_PER_EXTENSION + 1)
        exponents = np.sort(np.log10(edge / self.reg_param_unit) + direction * steps)
        exponents = exponents[exponents > policy.MIN_EXPONENT - _EXPONENT_ROUNDING]
        exponents = exponents[exponents < policy.MAX_EXPONENT + _EXPONENT_ROUNDING]
        if not exponents.size:
            return False
        (extension,) = self._scorer([best.kernel], self.reg_param_unit * 10**exponents)
        extended = best.merge(extension)
        self.curves = [extended if curve is best else curve for curve in self.curves]
        self._reg_params = extended.reg_params
        return True

    def _extend_bandwidths(self) -> bool:
        """Score one further bandwidth if it promises a gain, and say if it was."""
        direction = _direction_to_extend(self._scores_by_bandwidth())
        if not self._bandwidth_is_automatic or direction == 0:
            return False
        self._score_neighbour(self.curves[0] if direction < 0 else self.curves[-1], direction)
        return True

    def _refine_bandwidth(self) -> None:
        """Try half a step towards the best bandwidth's better neighbour, if it promises a gain."""
        scores = self._scores_by_bandwidth()
        best = int(np.argmin(scores))
        has_two_neighbours = 0 < best < len(scores) - 1
        if not (has_two_neighbours and scores[best] > 0 and np.isfinite(scores).all()):
            return
        # A parabola through three evenly spaced values has its minimum below the central one by
        # (after - before)² / (8 curvature).
        before, here, after = np.log(scores[best - 1 : best + 2])
        curvature = before - 2 * here + after
        if (after - before) ** 2 > 8 * policy.MIN_GRID_GAIN * curvature:
            self._score_neighbour(self.best, 0.5 if after < before else -0.5)

    def _score_neighbour(self, curve: Curve, steps: float) -> None:
        """Score the bandwidth that is so many steps of the grid above that of `curve`."""
        bandwidth = curve.kernel.get_bandwidth() or 1.0
        self._score([self._kernel.with_bandwidth(bandwidth * policy.BANDWIDTH_RATIO**steps)])
