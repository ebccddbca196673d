"""Trying local kernels on the sample: the first stage of the search for each one's scales."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.members.additive.member import AdditiveFit, AdditiveSearch
from spark_dkrr.members.blend import winsorized_weights
from spark_dkrr.members.local_kernels.problem import LocalProblem, LocalSpec
from spark_dkrr.members.member import EarlierMembers, MemberFit, Params
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.members.scales.search import search_rows, search_scales
from spark_dkrr.training.data import Features, TrainingData
from spark_dkrr.training.table import Table


class Trial(NamedTuple):
    """A kernel with its scales, on the effects of the sample."""

    problem: LocalProblem
    kernel: ScaledKernel
    #: Its leave-one-out predictions of the labels of the rows that the search took.
    predictions: Array

    @property
    def spec(self) -> LocalSpec:
        """Which kernel was tried."""
        return self.problem.spec

    @property
    def params(self) -> Params:
        """The result, for a fit to all rows."""
        return self.problem.to_params(self.kernel)


def run_trials(
    data: TrainingData,
    earlier: EarlierMembers,
    specs: Sequence[LocalSpec],
    one_scale: bool = False,
) -> list[Trial]:
    """A trial of each spec, side by side. With `one_scale`, all coordinates share a scale."""
    additives = [search.on_sample for search in earlier.details(AdditiveSearch)]
    run = partial(run_trial, data.features, data.sample, additives, one_scale)
    return data.run_on_sample([partial(run, spec) for spec in specs])


def run_trial(
    features: Features,
    sample: Table,
    additives: Sequence[AdditiveFit],
    one_scale: bool,
    spec: LocalSpec,
) -> Trial:
    """Search for one kernel's scales on a table that is in this process."""
    sampled_rows = sample.all_rows()
    problem = LocalProblem.of(spec, features, additives, sample.out_of_fold(sampled_rows))
    rows = search_rows(sampled_rows)
    prepared = problem.prepare(sample.fold_of, rows)
    prepared = prepared._replace(
        y=prepared.y - np.average(prepared.y, weights=prepared.w),
        w=prepared.w / sample.subsets.preprocessing.mean_weight,
    )
    groups = problem.feature_map.groups
    if one_scale:
        groups = np.zeros_like(groups)
    kernel, residuals = search_scales(spec.kernel, prepared, groups)
    # A trial has no part of its own. Only the predictions go through the inverse.
    transform = problem.additive.transform
    of_target = MemberFit(spec.name, problem.additive.effects, transform(rows.y) - residuals)
    return Trial(problem, kernel, transform.inverse(of_target, rows).held_out)


def best_first(trials: Sequence[Trial], sample: Table) -> list[Trial]:
    """The trials by their squared error, in which no few wild labels decide."""
    rows = search_rows(sample.all_rows())
    predictions = np.array([trial.predictions for trial in trials])
    errors = np.square(predictions - rows.y) @ winsorized_weights(rows, predictions)
    return [trials[k] for k in np.argsort(errors, kind="stable")]
