"""The member that fits kernels in local cells, on the label and on the effects' residuals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from spark_dkrr.kernels import Radial
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.additive.member import AdditiveFit
from spark_dkrr.members.blend import weights_of
from spark_dkrr.members.budget import budget_on_feature_maps
from spark_dkrr.members.local.fitting import FittedCells
from spark_dkrr.members.local_kernels.problem import LocalProblem, LocalSpec, problem_from
from spark_dkrr.members.local_kernels.trials import Trial, best_first, run_trials
from spark_dkrr.members.member import EarlierMembers, Member, MemberFit, Params, TunedMember
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.members.scales.search import refine_scales, subsets_to_refine_on
from spark_dkrr.policy import local as policy
from spark_dkrr.policy import scales as scales_policy
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.table import Table


class LocalSearch(NamedTuple):
    """What `tune` leaves for later members: every trial, the best first."""

    trials: list[Trial]


class LocalKernels(Member):
    """A few kernels in local cells, chosen to differ. `AdditiveEffects` must come earlier.

    Parameters: the `transform`; whether it is `onEffects`; and its `kernel`, `ridge` and `scales`.
    """

    name = "local kernels"

    def tune(self, data: TrainingData, earlier: EarlierMembers) -> list[TunedMember]:
        kernels = data.settings.radial_kernels()
        additives = earlier.details(AdditiveFit)
        with data.journal.phase("learning feature scales"):
            trials = run_trials(data, earlier, _candidates(kernels, additives))
            trials = best_first(trials, data.sample)
            chosen = _shortlist(trials, kernels[0])
            if data.row_count > policy.SAMPLES_WORTH_A_TRIAL * data.sampled_rows.size:
                chosen = _with_weight_on_the_sample(data, chosen)
            refined = _refined_on_all_rows(data, additives, chosen)
        return [TunedMember(params, LocalSearch(trials)) for params in refined]

    def fit(
        self, data: TrainingData, tuned: Sequence[TunedMember], earlier: EarlierMembers
    ) -> list[MemberFit]:
        additives = earlier.details(AdditiveFit)
        max_sites = budget_on_feature_maps(data, len(tuned), len(additives)).cells
        with data.journal.phase("fitting the members"):
            problems = []
            jobs = []
            for variant in tuned:
                problem, kernel = problem_from(variant.params, data, additives)
                problems.append(problem)
                jobs.append(
                    partial(problem.fit_cells, data.table, kernel, data.settings.seed, max_sites)
                )
            return _label_fits(problems, data.run_on_table(jobs), data.table, data.held_out_rows)


def _candidates(kernels: Sequence[Radial], additives: Sequence[AdditiveFit]) -> list[LocalSpec]:
    """For each transform: the first kernel on the effects, and every kernel on the target."""
    specs = []
    for additive in additives:
        transform = additive.transform.name
        specs.append(LocalSpec(kernels[0], transform, on_effects=True))
        specs += [LocalSpec(kernel, transform, on_effects=False) for kernel in kernels]
    return specs


def _shortlist(trials: Sequence[Trial], first_kernel: Radial) -> list[Trial]:
    """From trials with the best first, a few that differ, since that is what a blend gains from.

    By default the first kernel is the rough product_laplace, and the others are smooth.
    """
    on_effects = [trial for trial in trials if trial.spec.on_effects]
    direct = [trial for trial in trials if not trial.spec.on_effects]
    smooth = [trial for trial in direct if trial.spec.kernel != first_kernel]
    chosen = on_effects[:1] + smooth[:1]
    for transform in sorted({trial.spec.transform for trial in direct}):
        rivals = [trial for trial in direct if trial.spec.transform == transform]
        (rough,) = (trial for trial in rivals if trial.spec.kernel == first_kernel)
        # Where every smooth kernel beats the rough one, the next best takes its place. That
        # gains nothing up to 4,000 rows, and about 1% of the RMSE on 9,000 rows of kin40k.
        is_outclassed = len(rivals) > 2 and rivals[-1] is rough and rivals[0] is smooth[0]
        chosen.append(rivals[1] if is_outclassed else rough)
    return chosen


def _with_weight_on_the_sample(data: TrainingData, trials: Sequence[Trial]) -> list[Trial]:
    """Those that count in a blend of their fits to the sample."""
    sample = data.sample
    jobs = [partial(_fit_to_the_sample, trial, sample, data.settings.seed) for trial in trials]
    held_out_rows = sample.held_out_rows()
    problems = [trial.problem for trial in trials]
    fits = _label_fits(problems, data.run_on_sample(jobs), sample, held_out_rows)
    weights = weights_of(fits, held_out_rows)
    return [trials[k] for k, weight in enumerate(weights) if weight >= policy.MIN_TRIAL_WEIGHT]


def _fit_to_the_sample(trial: Trial, sample: Table, seed: int) -> FittedCells:
    kernel = _refine(trial.problem, sample, trial.kernel, seed)
    return trial.problem.fit_cells(sample, kernel, seed, max_sites=None)


def _refined_on_all_rows(
    data: TrainingData, additives: Sequence[AdditiveFit], trials: Sequence[Trial]
) -> list[Params]:
    """The trials' parameters after the second stage of the search."""
    if data.row_count <= scales_policy.MAX_UNREFINED_ROWS:
        return [trial.params for trial in trials]
    max_sites = budget_on_feature_maps(data, len(trials), len(additives)).cells
    table = data.table.first(subsets_to_refine_on(data.table.subsets, max_sites))
    problems = []
    jobs = []
    for trial in trials:
        problem, kernel = problem_from(trial.params, data, additives)
        problems.append(problem)
        jobs.append(partial(_refine, problem, table, kernel, data.settings.seed))
    kernels = data.run_on_table(jobs)
    return [problem.to_params(kernel) for problem, kernel in zip(problems, kernels, strict=True)]


def _refine(problem: LocalProblem, table: Table, kernel: ScaledKernel, seed: int) -> ScaledKernel:
    with problem.prepared(table) as subsets:
        return refine_scales(subsets, kernel, problem.feature_map.groups, seed)


def _label_fits(
    problems: Sequence[LocalProblem],
    fitted_cells: Sequence[FittedCells],
    table: Table,
    held_out_rows: Block,
) -> list[MemberFit]:
    out_of_fold = table.out_of_fold(held_out_rows)
    fits = []
    for problem, cells in zip(problems, fitted_cells, strict=True):
        target_fit = problem.target_fit(cells, held_out_rows, out_of_fold)
        fits.append(problem.additive.transform.inverse(target_fit, held_out_rows))
    return fits
