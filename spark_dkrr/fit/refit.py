"""What a refit needs besides the recipe: its settings, its check, and whether a search is due."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.names import match
from spark_dkrr.errors import DataError
from spark_dkrr.members.local_experts import LocalExperts
from spark_dkrr.model.model import Model
from spark_dkrr.model.record import LastSearch, Record
from spark_dkrr.policy import mean as mean_policy
from spark_dkrr.policy import warnings as policy
from spark_dkrr.training.settings import Settings

_QUOTED_FEATURES = 5


def refit_settings(earlier: Model, settings: Settings) -> Settings:
    """The earlier model decides what is fitted, whatever the estimator would search."""
    record = earlier.record
    assert record.spec is not None
    if settings.time_col and settings.time_col != record.time_col:
        raise DataError(
            f"timeCol is {settings.time_col!r}, but the earlier model's was {record.time_col!r}. "
            "Leave it unset, or fit without the earlier model."
        )
    _check_series(record, settings)
    is_accurate = record.spec["preset"] == "accurate"
    has_experts = any(spec["member"] == LocalExperts.name for spec in record.spec["members"])
    num_subsets = settings.num_subsets
    if num_subsets and len(num_subsets) > 1:
        num_subsets = (record.num_subsets,)
    series = record.spec.get("series")
    return replace(
        settings,
        preset=record.spec["preset"],
        learn_feature_scales=is_accurate,
        local_experts=is_accurate or has_experts,
        standardization=is_accurate or settings.standardization,
        time_col=record.time_col or "",
        series_cols=tuple(series["columns"]) if series else None,
        group_col=_group_col(record, settings),
        text_cols=_text_cols(earlier, settings),
        num_subsets=num_subsets,
        validation_rows=mean_policy.REFIT_VALIDATION_ROWS,
        # The spec replaces these. At their defaults, no check refuses them.
        kernel=("gaussian",),
        reg_param=None,
        bandwidth=None,
        criterion=None,
        search="grid",
    )


def _group_col(record: Record, settings: Settings) -> str | None:
    """The one that is set, or else the one that was named for the earlier model."""
    groups = record.spec.get("groups") if record.spec else None
    if settings.group_col is None and groups and groups["named"]:
        return groups["columns"][0]
    return settings.group_col


def _text_cols(earlier: Model, settings: Settings) -> tuple[str, ...]:
    """The saved ridges and scales are those of the earlier text columns."""
    before = earlier.encoding.text_columns if earlier.encoding else ()
    given = settings.text_cols
    # The default preset reads no words, whatever its fit was given.
    reads_words = earlier.record.spec is not None and earlier.record.spec["preset"] == "accurate"
    if reads_words and given is not None and {match(name, before) for name in given} != set(before):
        raise DataError(
            f"textCols is {list(given)}, but the earlier model's was {list(before)}. Leave it "
            "unset, or fit without the earlier model."
        )
    return before


def _check_series(record: Record, settings: Settings) -> None:
    """The weights and the intervals were chosen for the earlier series and horizon."""
    assert record.spec is not None
    spec = record.spec.get("series")
    remedy = "Leave it unset, or fit without the earlier model."
    if spec and settings.series_cols is not None:
        before = spec["columns"]
        if {match(name, before) for name in settings.series_cols} != set(before):
            now = list(settings.series_cols)
            raise DataError(f"seriesCols is {now}, but the earlier model's was {before}. {remedy}")
    if spec and settings.horizon not in (None, spec["horizon"]):
        earlier = f"the earlier model's was {spec['horizon']}"
        raise DataError(f"horizon is {settings.horizon}, but {earlier}. {remedy}")


def check_columns(earlier: Model, encoding: Encoding) -> None:
    """Refuse rows whose columns are not those of the earlier model."""
    before = earlier.encoding.inputs[0] if earlier.encoding else earlier.record.features
    now = encoding.inputs[0]
    for names, others, owner in (
        (before, set(now), "earlier model"),
        (now, set(before), "new rows"),
    ):
        for name in names:
            if name not in others:
                raise DataError(
                    f"{name!r} is a feature of the {owner} alone. Give a refit the same columns, "
                    "or fit without the earlier model."
                )


def with_search_due(model: Model, earlier: Model) -> Model:
    """The refitted model, with `search_due` set, and a warning for each reason."""
    last_search = earlier.record.last_search or _as_a_search(earlier.record)
    if "features" not in last_search and earlier.encoding:
        last_search = {**last_search, "features": _feature_names(earlier.encoding)}
    reasons = _reasons_to_search(last_search, model.record)
    if "features" in last_search and model.encoding:
        reasons += _unseen_features(last_search["features"], model.encoding)
    warnings = [f"A full search is due: {reason}." for reason in reasons]
    record = replace(
        model.record,
        last_search=last_search,
        search_due=bool(reasons),
        warnings=model.record.warnings + warnings,
    )
    return model._replace(record=record)


def _feature_names(encoding: Encoding) -> list[str]:
    """A category counts as one, since a refit learns new levels with no search.

    The flags of one part of the calendar share the name before their "=".
    """
    names = []
    for recipe in encoding.used:
        if recipe.is_category:
            names.append(recipe.column)
        else:
            names += [feature.name.partition("=")[0] for feature in recipe.features()]
    return list(dict.fromkeys(names))


def _unseen_features(searched: list[str], encoding: Encoding) -> list[str]:
    """The reason to search, if there are features that the saved parameters were not chosen for."""
    seen = set(searched)
    unseen = [name for name in _feature_names(encoding) if name not in seen]
    if not unseen:
        return []
    quoted = ", ".join(map(repr, unseen[:_QUOTED_FEATURES]))
    return [f"the rows give features that the last one never saw: {quoted}"]


def _as_a_search(record: Record) -> LastSearch:
    constant = record.constant_rmse or record.label_deviation
    return LastSearch(rows=record.rows, error=record.held_out_rmse, constant=constant)


def _reasons_to_search(then: LastSearch, record: Record) -> list[str]:
    """The error must have grown both in the label's units and beside a constant's."""
    now = _as_a_search(record)
    squares = np.square(np.subtract(record.held_out["label"], record.held_out["prediction"]))
    # The relative standard error of an RMSE is half that of its mean square.
    standard_error = squares.std() / (2 * (squares.mean() or 1.0) * np.sqrt(len(squares)))
    expected = then["error"] * max(1.0, now["constant"] / (then["constant"] or np.inf))
    allowed = policy.STALE_ERROR_RATIO * (1 + policy.STALE_Z_SCORE * standard_error) * expected
    # An exact fit's error is rounding, whose ratios mean nothing.
    allowed += 1e-6 * now["constant"]

    reasons = []
    if now["error"] > allowed:
        reasons.append(
            f"the held-out RMSE is {now['error']:.4g}, and was {then['error']:.4g} at the last one"
        )
    if not 1 / policy.STALE_ROWS_RATIO < now["rows"] / then["rows"] < policy.STALE_ROWS_RATIO:
        reasons.append(f"there are {now['rows']:,} rows, and the last one had {then['rows']:,}")
    return reasons
