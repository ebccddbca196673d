"""The member that is the paper's estimator, on the standardized features."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spark_dkrr.dgcv.search import Candidate, candidates_for
from spark_dkrr.errors import DataError
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.kernels.additive import on_unit_interval
from spark_dkrr.kernels.registry import kernel_from_json, kernel_to_json
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.members.budget import paper_budget
from spark_dkrr.members.dgcv_mean.fitting import MeanSearch, fit_chosen_mean, search_mean
from spark_dkrr.members.dgcv_mean.learned_scales import with_learned_scales
from spark_dkrr.members.member import EarlierMembers, Member, MemberFit, Params, TunedMember
from spark_dkrr.training.data import TrainingData


class DgcvMean(Member):
    """The mean of the subsets' fits, with the kernel, bandwidth and λ that minimize dGCV.

    Parameters: the `kernel`; its `regParam`, and the `rows` that this suits; the `features`, and
    their `scaling`; and whether that `hasLearnedScales`.
    """

    name = "mean"
    is_required = True

    def tune(self, data: TrainingData, earlier: EarlierMembers) -> list[TunedMember]:
        settings = data.settings
        candidates = candidates_for(data.divisions[0], settings.kernels(), settings.standardization)
        has_learned_scales = None
        if settings.learn_feature_scales:
            with data.journal.phase("learning feature scales"):
                candidates, has_learned_scales = with_learned_scales(data, candidates)
        search = search_mean(data, data.divisions, candidates, _max_centers(data))
        choice = search.choice
        scaling = choice.subsets.preprocessing.scaling
        params = {
            "kernel": kernel_to_json(choice.best.kernel),
            "regParam": choice.reg_param,
            # The λ of "ngcv" suits one subset alone, however many rows there are.
            "rows": None if choice.criterion == "ngcv" else data.row_count,
            "features": data.features.names,
            "scaling": {name: values.tolist() for name, values in scaling._asdict().items()},
            "hasLearnedScales": has_learned_scales,
        }
        return [TunedMember(params, search)]

    def fit(
        self, data: TrainingData, tuned: Sequence[TunedMember], earlier: EarlierMembers
    ) -> list[MemberFit]:
        (variant,) = tuned
        search = variant.details or _score_saved_point(data, variant.params)
        scaling = search.choice.subsets.preprocessing.scaling
        fit = fit_chosen_mean(
            data,
            search,
            data.held_out_rows,
            source=None,
            sources=np.concatenate([np.arange(scaling.width), scaling.bent]),
            has_learned_scales=variant.params["hasLearnedScales"],
        )
        return [fit]


def _max_centers(data: TrainingData) -> int | None:
    return paper_budget(data.row_count, data.features.time is not None, data.settings).mean


def _score_saved_point(data: TrainingData, params: Params) -> MeanSearch:
    """A refit's stand-in for the search: one point, whose score goes in the summary."""
    kernel = kernel_from_json(params["kernel"])
    # A bandwidth and one more parameter, such as an offset, do not depend on the features.
    has_parameter_per_feature = len(kernel.log_parameters()) > 2
    if has_parameter_per_feature and params["features"] != data.features.names:
        raise DataError(
            f"kernel={kernel.label()!r} has a parameter for each feature, and the new rows have "
            "other categories. Fit without the earlier model."
        )
    # The same N λ keeps the mean as smooth as one fit of all rows with the same ridge.
    reg_param = params["regParam"] * ((params["rows"] or data.row_count) / data.row_count)
    scaling = _saved_scaling(data, kernel, params)
    candidate = Candidate(kernel, scaling, kernel.get_bandwidth(), True)
    return search_mean(data, data.divisions, [candidate], _max_centers(data), reg_param)


def _saved_scaling(data: TrainingData, kernel: Kernel, params: Params) -> Scaling:
    """The saved scaling, for features that may have come and gone."""
    fresh = candidates_for(data.divisions[0], [kernel], data.settings.standardization)[0].scaling
    if on_unit_interval(kernel):
        return fresh
    saved: dict[str, Array] = {name: np.array(values) for name, values in params["scaling"].items()}
    saved_positions = {name: j for j, name in enumerate(params["features"])}
    positions = np.array([saved_positions.get(name, -1) for name in data.features.names])
    is_known = positions >= 0
    offset = np.where(is_known, saved["offset"][positions], 0.0)
    factor = saved["factor"][positions]
    # Standardizing would make a rare new category's flag huge, so it is at most like the others.
    usual_factor = np.median(factor[is_known]) if is_known.any() else np.inf
    factor = np.where(is_known, factor, np.minimum(fresh.factor, usual_factor))

    # The bent copies follow the features, in the saved arrays and in the new ones.
    copies = np.flatnonzero(np.isin(saved["bent"], positions))
    copy_entries = len(saved_positions) + copies
    bent = [np.flatnonzero(positions == j)[0] for j in saved["bent"][copies]]
    return Scaling(
        np.concatenate([offset, saved["offset"][copy_entries]]),
        np.concatenate([factor, saved["factor"][copy_entries]]),
        np.array(bent, dtype=np.int64),
        saved["pivot"][copies],
        saved["knee"][copies],
    )
