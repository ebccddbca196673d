"""The record of a fitted ensemble, which becomes `model.summary`."""

from __future__ import annotations

import numpy as np

from spark_dkrr.columns import drift
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.placement import starts
from spark_dkrr.dgcv.scoring import LOO_OF_COPIES
from spark_dkrr.ensemble.recipe import Ensemble
from spark_dkrr.fit.training_profile import errors_by_group
from spark_dkrr.fit.word_effects import word_effects
from spark_dkrr.kernels.registry import kernel_to_json
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.additive.member import AdditiveFit
from spark_dkrr.members.dgcv_mean.fitting import MeanFit, MeanSearch
from spark_dkrr.members.local.fitting import FittedCells
from spark_dkrr.model import compression
from spark_dkrr.model.record import (
    BestForCount,
    HeldOut,
    LocalExperts,
    LocalFit,
    MemberScore,
    Record,
)
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.validation import rmse


def build_record(data: TrainingData, ensemble: Ensemble, held_out: HeldOut) -> Record:
    """All of the record that is known before the later rows and the warnings."""
    (mean,) = ensemble.members.details(MeanFit)
    choice = mean.search.choice
    subsets = choice.subsets
    kernel = choice.best.kernel
    subset_reg_params = choice.best.subset_reg_params()
    projection = mean.averaged.projection
    label_deviation = data.divisions[0].label_deviation
    rows = data.held_out_rows
    return Record(
        # The paper's mean.
        kernel=kernel.label(),
        kernel_parameters=kernel_to_json(kernel)["fields"],
        bandwidth=kernel.get_bandwidth(),
        reg_param=choice.reg_param,
        subset_reg_params=None if subset_reg_params is None else subset_reg_params.tolist(),
        criterion="loo" if choice.criterion == LOO_OF_COPIES else choice.criterion,
        score=choice.best.score,
        scores=choice.records,
        num_subsets=subsets.count,
        num_validation_subsets=int(
            np.searchsorted(starts(subsets.sizes), subsets.preprocessing.validation_limit)
        ),
        subset_sizes=list(subsets.sizes),
        subset_profile=_subset_profile(mean.search),
        degrees_of_freedom=mean.averaged.degrees_of_freedom,
        newton_path=choice.newton.path if choice.newton else None,
        converged=choice.newton.converged if choice.newton else None,
        diagnostics=mean.diagnostics,
        compression=projection
        and compression.describe(projection, subsets.rows, label_deviation, None),
        feature_scales_kept=mean.has_learned_scales,
        feature_relevance=_feature_relevance(mean, data.encoding),
        # The whole model.
        rows=data.row_count,
        features=data.encoding.inputs[0],
        label_deviation=label_deviation,
        constant_rmse=rmse(rows, np.average(rows.y, weights=rows.w)),
        held_out_rmse=rmse(rows, ensemble.blend.held_out),
        held_out=held_out,
        members=_member_scores(ensemble, rows),
        local_experts=_local_experts(ensemble),
        errors_by_group=errors_by_group(data.encoding, rows.x, held_out),
        words=word_effects(data, ensemble.members.details(AdditiveFit)),
        histograms=drift.histograms(data.encoding, data.divisions[0].sample),
        codes=_codes(ensemble, data.encoding),
        spec={**ensemble.spec, "groups": None},
    )


def _codes(ensemble: Ensemble, encoding: Encoding) -> dict[str, int] | None:
    codes = {
        encoding.features[j].name: count
        for additive in ensemble.members.details(AdditiveFit)
        for j, count in additive.effects.codes.items()
    }
    return codes or None


def _subset_profile(search: MeanSearch) -> list[BestForCount] | None:
    if len(search.by_subset_count) == 1:
        return None
    return [
        {"numSubsets": choice.subsets.count, **choice.best.records()[choice.best.best]}
        for choice in search.by_subset_count
    ]


def _feature_relevance(mean: MeanFit, encoding: Encoding) -> list[float] | None:
    """How far each column spreads the rows in the mean's coordinates, with the largest as 1."""
    if mean.has_learned_scales is None:
        return None
    names, column_of_feature = encoding.inputs
    variances = mean.averaged.rows.x.var(axis=0)
    spreads = np.sqrt(np.bincount(column_of_feature[mean.sources], variances, len(names)))
    relevance: list[float] = (spreads / (spreads.max() or 1.0)).tolist()
    return relevance


def _member_scores(ensemble: Ensemble, held_out_rows: Block) -> list[MemberScore] | None:
    """None for the paper's mean alone."""
    if len(ensemble.members.fits) == 1:
        return None
    return [
        MemberScore(
            name=fit.name,
            heldOutRmse=rmse(held_out_rows, fit.held_out),
            weight=weight,
            forwardRmse=None,
            forwardWeight=None,
        )
        for fit, weight in zip(ensemble.members.fits, ensemble.weights.tolist(), strict=True)
    ]


def _local_experts(ensemble: Ensemble) -> LocalExperts | None:
    weighted_cells = [
        (fit.details, weight)
        for fit, weight in zip(ensemble.members.fits, ensemble.weights.tolist(), strict=True)
        if isinstance(fit.details, FittedCells)
    ]
    if not weighted_cells:
        return None
    fits = []
    for cells, weight in weighted_cells:
        kernel, ridge, _ = cells.kernel
        fits.append(
            LocalFit(kernel=kernel.label(), bandwidth=kernel.bandwidth, ridge=ridge, weight=weight)
        )
    heaviest, _ = max(weighted_cells, key=lambda pair: pair[1])
    return LocalExperts(
        cells=len(heaviest.cell_index.centres),
        sharpness=heaviest.cell_index.sharpness,
        largestCell=int(np.diff(heaviest.cell_index.bounds).max()),
        weight=sum(fit["weight"] for fit in fits),
        fits=fits,
    )
