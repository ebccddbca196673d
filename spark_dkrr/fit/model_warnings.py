"""The warnings that the results of a fit call for."""

from __future__ import annotations

import numpy as np

from spark_dkrr.linalg.projection import MAX_PROJECTION_CENTRES
from spark_dkrr.model.model import Model
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.model.record import Record
from spark_dkrr.policy import warnings as policy
from spark_dkrr.series.members import LAST_SEASON, NAMES
from spark_dkrr.training.settings import Settings


def find(model: Model, label: str, settings: Settings) -> list[str]:
    """Those that hold whatever is known of the table."""
    return [
        *_unsafe_precision(model.predictor, settings),
        *_no_better_than_a_constant(model.record, label),
        *_found_groups(model.record, settings),
        *_tight_bound(model.record),
        *_no_better_than_last_period(model.record, settings),
        *_untested_leads(model.record),
    ]


def optimism(record: Record) -> list[str]:
    """dGCV gives every row the mean leverage, so it misses a fit that hangs on outliers."""
    others_have_weight = any(m["weight"] for m in record.members or () if m["name"] != "mean")
    if record.criterion != "dgcv" or others_have_weight:
        return []
    suggested = record.score**0.5
    limit = max(policy.OPTIMISM_RATIO * suggested, policy.NEGLIGIBLE_ERROR * record.label_deviation)
    if not record.held_out_rmse > limit:
        return []
    return [
        f"The held-out RMSE, {record.held_out_rmse:.3g}, is far above the {suggested:.3g} that "
        "dGCV suggests; skewed features are the usual cause. Try criterion='loo' or "
        "preset='accurate'."
    ]


def _no_better_than_a_constant(record: Record, label: str) -> list[str]:
    constant = record.constant_rmse
    if not constant or record.held_out_rmse < policy.NO_GAIN_RATIO * constant:
        return []
    return [
        f"The model is no better than a constant: its held-out RMSE is "
        f"{record.held_out_rmse:.4g}, and that of the mean of {label!r} is {constant:.4g}. Look "
        "for wild labels and misread columns, or add columns that bear on the label."
    ]


def _found_groups(record: Record, settings: Settings) -> list[str]:
    """The default preset is the paper's estimator, so it says where it departs from that."""
    if record.group_col is None or settings.group_col or settings.accurate:
        return []
    return [
        f"Rows with the same {record.group_col!r} look like one entity. The RMSE is "
        f"{record.held_out_rmse:.3g} for a known one and {record.new_group_rmse:.3g} for a new "
        "one, which gets a fit tuned on whole groups. Name the entity's column in groupCol, or set "
        "groupCol='' for the paper's estimator on every row."
    ]


def _no_better_than_last_period(record: Record, settings: Settings) -> list[str]:
    if record.forward_rmse is None or record.last_period_rmse is None:
        return []
    if not record.forward_rmse > record.last_period_rmse + policy.ROUNDING * record.label_deviation:
        return []
    facts = (
        f"Repeating the last season did better in the backtest than the model: its RMSE is "
        f"{record.last_period_rmse:.4g}, and the model's is {record.forward_rmse:.4g}."
    )
    if not settings.accurate:
        return [f"{facts} For forecasts, use preset='accurate', which fits each series' history."]
    if record.horizon is None:
        return [f"{facts} If the rows are series, name the columns of one in seriesCols."]
    weight = next(
        m["forwardWeight"] for m in record.members or () if m["name"] == NAMES[LAST_SEASON]
    )
    return [f"{facts} So {weight:.0%} of the forecast is the last season. More history may help."]


def _untested_leads(record: Record) -> list[str]:
    if not (record.horizon and record.errors_by_lead):
        return []
    tested = record.errors_by_lead[-1]["lead"]
    if tested >= policy.TESTED_SHARE_OF_HORIZON * record.horizon:
        return []
    return [
        f"The history is long enough to test {tested} of the horizon's {record.horizon} steps, so "
        "forwardRmse is for those alone. Later steps will have larger errors. Add history, or "
        "lower horizon."
    ]


def _tight_bound(record: Record) -> list[str]:
    """For a model that is its mean alone."""
    bounded = record.compression
    if record.members or not bounded:
        return []
    if bounded["rmsError"] <= policy.COSTLY_BOUND * record.held_out_rmse:
        return []
    return [
        f"With {bounded['numCenters']:,} centres the model differs from the exact mean by "
        f"{bounded['rmsError']:.3g}, of a held-out RMSE of {record.held_out_rmse:.3g}. Raise "
        f"maxCenters, which the mean uses up to {MAX_PROJECTION_CENTRES:,}, "
        "or use preset='accurate'."
    ]


def _unsafe_precision(predictor: Predictor, settings: Settings) -> list[str]:
    if settings.precision != "float32" or predictor.dtype_for("float32") is np.float32:
        return []
    return [
        f"float32 would move predictions by up to {predictor.mean.expansion.float32_error:.2g}, so "
        "this model predicts in float64. A larger regParam makes float32 safe."
    ]
