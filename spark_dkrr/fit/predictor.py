"""The predictor of a fitted ensemble: its blend, with intervals and examples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_dkrr.columns.novelty import FAR
from spark_dkrr.ensemble.recipe import Ensemble
from spark_dkrr.fit.training_profile import example_rows
from spark_dkrr.forecast.parts import SplitAtTime
from spark_dkrr.members.additive.member import AdditiveFit
from spark_dkrr.members.additive.terms import Effects
from spark_dkrr.members.dgcv_mean.fitting import MeanFit
from spark_dkrr.model.intervals import RangeWidening, calibrate
from spark_dkrr.model.piles import find_piles
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.model.record import HeldOut
from spark_dkrr.parts import parts_of_type, substituted
from spark_dkrr.policy import intervals as policy
from spark_dkrr.training.data import TrainingData

# The summary shows this many held-out rows, with intervals of this coverage.
_SHOWN_ROWS = 2000
_SHOWN_COVERAGE = 0.9


def build_predictor(data: TrainingData, ensemble: Ensemble) -> tuple[Predictor, HeldOut]:
    """The predictor, and the held-out rows that the summary shows."""
    (mean,) = ensemble.members.details(MeanFit)
    labels = data.held_out_rows.y
    predictions = ensemble.blend.held_out
    # Nearness to the held-out rows is measured in the mean's coordinates, which every model has.
    intervals, scales = calibrate(
        mean.part.coordinates,
        mean.part.intercept,
        mean.averaged.rows.x,
        predictions,
        labels - predictions,
    )
    blend = ensemble.blend.part
    if forecast := ensemble.forecast:
        blend = SplitAtTime(forecast.time.feature, forecast.time.end, blend, forecast.part)
        if forecast.series:
            blend = replace(forecast.series.part, otherwise=blend)
    predictor = Predictor(
        width=len(data.features.columns),
        label_deviation=data.divisions[0].label_deviation,
        mean=mean.part,
        blend=blend,
        intervals=intervals,
        range_widening=_range_widening(data, ensemble),
        examples=example_rows(data.divisions[0], data.encoding),
        series_index=forecast.series_index if forecast else None,
        limits=data.label_limits,
        limits_predictions=data.limits_predictions,
        piles=find_piles(data.label_limits, labels, predictions, scales),
    )
    signed_coverages = np.array([-1, 1]) * _SHOWN_COVERAGE
    ends = intervals.ends(predictions, scales, signed_coverages)
    if predictor.piles:
        ends = predictor.piles.quantiles(ends, (1 + signed_coverages) / 2, predictions, scales)
    lower, upper = predictor.limits.nearest_labels(ends)
    shown = HeldOut(
        label=labels[:_SHOWN_ROWS].tolist(),
        prediction=predictions[:_SHOWN_ROWS].tolist(),
        lower=lower[:_SHOWN_ROWS].tolist(),
        upper=upper[:_SHOWN_ROWS].tolist(),
    )
    return _without_folds(predictor), shown


def _range_widening(data: TrainingData, ensemble: Ensemble) -> RangeWidening:
    """Outside a number's range, the label may change as fast as that number could make it inside.

    A feature map is flat from the end of the range, and its effects say how much each number
    matters. The paper's mean goes on smoothly for a while, and any of its numbers may matter.
    """
    subsets = data.divisions[0]
    low = subsets.moments.low[:-1]
    high = subsets.moments.high[:-1]
    spans = high - low
    strengths = np.ones(len(spans))
    margins = FAR * spans
    if additives := ensemble.members.details(AdditiveFit):
        strengths = np.maximum(additives[0].prior.strengths, policy.MIN_STRENGTH)
        margins = np.zeros(len(spans))
    is_number = np.array([feature.kind == "number" for feature in data.features.columns])
    widens = is_number & subsets.moments.varies()[:-1]
    change_over_a_range = policy.RANGE_IN_DEVIATIONS * subsets.label_deviation * strengths
    rates = np.divide(change_over_a_range, spans, out=np.zeros(len(spans)), where=widens)
    return RangeWidening(low - margins, high + margins, rates)


def _without_folds(predictor: Predictor) -> Predictor:
    """Only training needs the effects' fits without each fold."""
    for effects in parts_of_type(predictor, Effects):
        of_all_rows = effects.coefficients[-1:].copy()
        predictor = substituted(predictor, effects.coefficients, of_all_rows)
    return predictor
