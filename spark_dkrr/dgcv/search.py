"""Choosing the kernel, its parameters and λ for one set of subsets, and then choosing m."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_dkrr.dgcv.grid import GridSearch
from spark_dkrr.dgcv.newton import NewtonResult, newton
from spark_dkrr.dgcv.scoring import LOO_OF_COPIES, Curve, GridPoint, Scorer, best_curve
from spark_dkrr.dgcv.settings import Tuning, as_tuple
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.errors import DataError, ParameterError
from spark_dkrr.kernels import Kernel
from spark_dkrr.linalg.block import copies
from spark_dkrr.linalg.scaling import Scaling


class Candidate(NamedTuple):
    """A kernel to tune, with its scaling of the features and any guess of where to look."""

    kernel: Kernel
    scaling: Scaling
    #: A guess of the bandwidth, which replaces the one from the median distance.
    bandwidth_guess: float | None = None
    #: Whether that guess is final, so that only λ is tuned.
    is_bandwidth_fixed: bool = False
    #: A guess of λ, around which a short grid replaces the wide one.
    reg_param_guess: float | None = None


class Choice(NamedTuple):
    """What a search chose, and all that it scored on the way."""

    #: The subsets, with the scaling of the kernel that won.
    subsets: Subsets
    #: The curve that holds the lowest score.
    best: Curve
    #: The name of the criterion that was used.
    criterion: str
    records: list[GridPoint]
    #: None unless Newton-Raphson ran.
    newton: NewtonResult | None
    warnings: list[str]

    @property
    def reg_param(self) -> float:
        """The chosen λ. For "ngcv", the geometric mean of the subsets' choices."""
        by_subset = self.best.subset_reg_params()
        if by_subset is not None:
            return float(np.exp(np.log(by_subset).mean()))
        return float(self.best.reg_params[self.best.best])


def candidates_for(subsets: Subsets, kernels: list[Kernel], standardize: bool) -> list[Candidate]:
    """Pair each kernel with its scaling. Refuse one that cannot take the features' range."""
    candidates = []
    for kernel in kernels:
        scaling = subsets.scaling_for(kernel, standardize)
        # The last column of the moments is the label.
        low = scaling(subsets.moments.low[:-1])
        high = scaling(subsets.moments.high[:-1])
        if objection := kernel.objection(low, high):
            raise ParameterError(f"kernel={kernel.label()!r} cannot be used: {objection}")
        candidates.append(Candidate(kernel, scaling))
    return candidates


def _choose_criterion(subsets: Subsets, tuning: Tuning) -> tuple[str, list[str]]:
    """Return the name of the criterion to use, and any warning about that choice.

    The default is dGCV. But with one subset, GCV falls to zero with λ as soon as one row is an
    exact copy of another, so an automatic search would always end by interpolating the noise.
    """
    if tuning.criterion.name:
        return tuning.criterion.name, []
    reg_param_is_fixed = len(as_tuple(tuning.axes.reg_param)) == 1
    if subsets.count > 1 or reg_param_is_fixed:
        return "dgcv", []
    (copied_rows,) = subsets.map(lambda task, block: np.count_nonzero(copies(block) > 1), [0])
    if not copied_rows:
        return "dgcv", []

    problem = f"{copied_rows:,} rows have exact copies, which can make GCV choose to interpolate."
    if tuning.axes.reg_param is not None:
        return "dgcv", [f"{problem} Leave regParam unset to guard against that."]
    remedy = "The grid was scored by leaving out each row with its copies"
    if tuning.newton:
        remedy += ", and Newton-Raphson did not run"
    return LOO_OF_COPIES, [f"{problem} {remedy}. Set criterion='dgcv' to use GCV all the same."]


def _tune_candidate(
    subsets: Subsets, tuning: Tuning, criterion: str, candidate: Candidate
) -> Choice:
    """Tune one kernel on a grid, and then by Newton-Raphson if that is asked for."""
    axes = tuning.axes
    if candidate.is_bandwidth_fixed:
        axes = axes._replace(bandwidth=candidate.bandwidth_guess)
    scorer = Scorer(subsets.scaled(candidate.scaling), tuning.criterion._replace(name=criterion))
    use_newton = tuning.newton and criterion == "dgcv"
    grid = GridSearch(
        scorer, candidate.kernel, axes, candidate.bandwidth_guess, candidate.reg_param_guess
    )
    grid.run(refine=not use_newton)

    curves = list(grid.curves)
    newton_result = None
    warnings = []
    has_finite_score = np.isfinite(grid.best.score)
    if has_finite_score and use_newton:
        newton_result = newton(scorer, grid)
        curves += newton_result.curves
        if not newton_result.converged:
            warnings.append(
                "Newton's method stopped before the gradient vanished; the model is the best "
                "point it reached. Compare it with search='grid'."
            )
    elif has_finite_score:
        warnings = grid.warnings()
    records = [record for curve in curves for record in curve.records()]
    return Choice(scorer.subsets, best_curve(curves), criterion, records, newton_result, warnings)


def search(subsets: Subsets, tuning: Tuning, candidates: list[Candidate]) -> Choice:
    """Tune every candidate, and return the one with the lowest score with the records of all."""
    criterion, criterion_warnings = _choose_criterion(subsets, tuning)
    choices = [_tune_candidate(subsets, tuning, criterion, candidate) for candidate in candidates]
    winner = min(choices, key=lambda choice: choice.best.score)
    if not np.isfinite(winner.best.score):
        raise DataError(
            "No point of the grid has a finite score: the kernel or the label overflows. Set "
            "standardization=True, lower degree, or raise regParam."
        )
    return winner._replace(
        records=[record for choice in choices for record in choice.records],
        warnings=criterion_warnings + winner.warnings,
    )


def recommend(choices: list[Choice], tolerance: float) -> Choice:
    """Return the choice of the largest m whose score is within `tolerance` of the lowest.

    `choices` run by ascending m, and their scores are the paper's profile dGCV_p(m). A score
    includes the noise, so on noisy data a small tolerance is a large share of the reducible error.
    """
    lowest_score = min(choice.best.score for choice in choices)
    acceptable = [
        choice for choice in choices if choice.best.score <= lowest_score * (1 + tolerance)
    ]
    return acceptable[-1]
