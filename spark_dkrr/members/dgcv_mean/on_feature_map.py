"""The member that is the paper's estimator, in the coordinates of the best local kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spark_dkrr.dgcv.search import Candidate
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.members.additive.member import AdditiveFit
from spark_dkrr.members.budget import budget_on_feature_maps
from spark_dkrr.members.dgcv_mean.fitting import MeanSearch, fit_chosen_mean, search_mean
from spark_dkrr.members.local.fitting import FittedCells
from spark_dkrr.members.local_kernels.member import LocalSearch
from spark_dkrr.members.local_kernels.problem import LocalProblem, LocalSpec, problem_from
from spark_dkrr.members.local_kernels.trials import Trial, run_trials
from spark_dkrr.members.member import EarlierMembers, Member, MemberFit, TunedMember
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.members.targets import TargetTransform
from spark_dkrr.policy import mean as policy
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.table import Table

# Up to this many subsets are fitted on the driver, where Spark's jobs would take longer than they
# do.
_MAX_SUBSETS_ON_THE_DRIVER = 4


class _Search(NamedTuple):
    problem: LocalProblem
    mean: MeanSearch


class MeanOnFeatureMap(Member):
    """The mean of the subsets' fits, with the kernel and scales of the best trial on the label.

    dGCV tunes its λ. `AdditiveEffects` and `LocalKernels` must come earlier. Its parameters are
    those of a local kernel, in which the `ridge` is N λ.
    """

    name = "mean on the feature map"
    is_required = True

    def tune(self, data: TrainingData, earlier: EarlierMembers) -> list[TunedMember]:
        params = _best_trial(data, earlier).params
        problem, kernel = problem_from(params, data, earlier.details(AdditiveFit))
        search = _search(data, earlier, problem, kernel, policy.MAX_MEMBER_SUBSETS)
        choice = search.mean.choice
        chosen = kernel._replace(ridge=choice.reg_param * choice.subsets.rows)
        return [TunedMember(problem.to_params(chosen), search)]

    def fit(
        self, data: TrainingData, tuned: Sequence[TunedMember], earlier: EarlierMembers
    ) -> list[MemberFit]:
        (variant,) = tuned
        problem, search = variant.details or _score_saved_point(data, earlier, variant)
        fit = fit_chosen_mean(
            data,
            search,
            problem.prepare(data.table.fold_of, data.held_out_rows),
            source=problem.feature_map.coordinates,
            sources=problem.feature_map.sources,
            has_learned_scales=True,
        )
        return [problem.additive.transform.inverse(fit, data.held_out_rows)]


def _best_trial(data: TrainingData, earlier: EarlierMembers) -> Trial:
    """With few rows for each feature, one shared scale makes the mean the blend's safe member."""
    if data.reserves_held_out_rows:
        smoothest = data.settings.radial_kernels()[-1]
        spec = LocalSpec(smoothest, TargetTransform.name, on_effects=False)
        with data.journal.phase("learning feature scales"):
            return run_trials(data, earlier, [spec], one_scale=True)[0]
    return next(
        trial
        for trial in earlier.details(LocalSearch)[0].trials
        if trial.spec.transform == TargetTransform.name and not trial.spec.on_effects
    )


def _score_saved_point(
    data: TrainingData, earlier: EarlierMembers, variant: TunedMember
) -> _Search:
    """A refit's stand-in for the search: one point, whose score goes in the summary."""
    problem, kernel = problem_from(variant.params, data, earlier.details(AdditiveFit))
    max_subsets = policy.MAX_MEMBER_SUBSETS
    if not variant.weight:
        # It serves the summary alone, for which the subsets with the held-out rows will do.
        # -(-a // b) is a / b, rounded up.
        max_subsets = -(-data.held_out_rows.size // min(data.divisions[0].sizes))
    return _search(data, earlier, problem, kernel, max_subsets)


def _search(
    data: TrainingData,
    earlier: EarlierMembers,
    problem: LocalProblem,
    kernel: ScaledKernel,
    max_subsets: int,
) -> _Search:
    """Search λ near the kernel's ridge over N. A refit takes that λ as it is."""
    settings = data.settings
    tables = _tables(data, max_subsets)
    divisions = [
        data.resources.enter_context(problem.prepared(table, settings.fit_intercept))
        for table in tables
    ]
    reg_param = kernel.ridge / divisions[0].rows
    scaling = Scaling(np.zeros(len(kernel.scales)), kernel.scales)
    grid_middle = reg_param if settings.sample_guides_reg_param else None
    candidate = Candidate(kernel.kernel, scaling, kernel.kernel.bandwidth, True, grid_middle)
    local_kernels = len(earlier.details(FittedCells))
    budget = budget_on_feature_maps(data, local_kernels, len(earlier.details(AdditiveFit)))
    fixed_reg_param = reg_param if data.is_refit else None
    return _Search(problem, search_mean(data, divisions, [candidate], budget.mean, fixed_reg_param))


def _tables(data: TrainingData, max_subsets: int) -> list[Table]:
    """The table for each m. Of subsets that the user has not chosen, only the first are taken."""
    tables = [data.table._replace(subsets=subsets) for subsets in data.divisions]
    if tables[0].subsets.count <= _MAX_SUBSETS_ON_THE_DRIVER:
        tables[0] = data.table
    if data.settings.sample_guides_reg_param:
        count = max(max_subsets, data.settings.num_validation_subsets or 0)
        return [table.first(count) for table in tables]
    return tables
