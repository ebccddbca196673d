"""What both presets' refits share: their settings, their checks and their verdict."""

from __future__ import annotations

from dataclasses import replace

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import Journal
from spark_dkrr.errors import DataError
from spark_dkrr.fit.refit.accurate import refit_accurate
from spark_dkrr.fit.refit.paper import refit_paper
from spark_dkrr.fit.refit.staleness import reasons_to_search, standing
from spark_dkrr.model.model import Model
from spark_dkrr.training.settings import Settings

_VALIDATION_ROWS = 1000


def _is_accurate(earlier: Model) -> bool:
    return "drafts" in (earlier.record.choices or {})


def refit_settings(earlier: Model, settings: Settings) -> Settings:
    """The earlier model decides what is fitted, whatever the estimator would search."""
    record, several = earlier.record, len(settings.num_subsets or ()) > 1
    if settings.time_col and settings.time_col != record.time_col:
        raise DataError(
            f"timeCol is {settings.time_col!r}, but the earlier model's was {record.time_col!r}. "
            "Leave it unset, or fit without the earlier model."
        )
    both = _is_accurate(earlier)
    return replace(
        settings,
        preset="accurate" if both else "paper",
        learn_feature_scales=both,
        local_experts=both or bool(record.local_experts and record.local_experts["weight"]),
        standardization=both or settings.standardization,
        time_col=record.time_col or "",
        kernel=("gaussian",),
        reg_param=None,
        bandwidth=None,
        criterion=None,
        search="grid",
        num_subsets=(record.num_subsets,) if several else settings.num_subsets,
        validation_rows=_VALIDATION_ROWS,
    )


def check_columns(earlier: Model, encoding: Encoding) -> None:
    before = earlier.encoding.inputs[0] if earlier.encoding else earlier.record.features
    now = encoding.inputs[0]
    for name in (one for one in (*before, *now) if (one in before) != (one in now)):
        raise DataError(
            f"{name!r} is a feature of the {'earlier model' if name in before else 'new rows'} "
            "alone. Give a refit the same columns, or fit without the earlier model."
        )


def refit(
    earlier: Model, each: list[Subsets], encoding: Encoding, settings: Settings, journal: Journal
) -> Model:
    recipe = refit_accurate if _is_accurate(earlier) else refit_paper
    model = recipe(earlier, each, encoding, settings, journal)
    searched = (earlier.record.choices or {}).get("searched") or standing(earlier.record)
    reasons = reasons_to_search(searched, model.record)
    record = replace(
        model.record,
        choices={**(model.record.choices or {}), "searched": searched},
        search_due=bool(reasons),
        warnings=model.record.warnings + [f"A full search is due: {one}." for one in reasons],
    )
    return model._replace(record=record)
