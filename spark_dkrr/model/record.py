"""What a fit tried, chose and found. `help(model.summary)` describes each public field."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NotRequired, TypedDict

import numpy as np

from spark_dkrr.columns.drift import Histogram
from spark_dkrr.columns.schema import ColumnDescription
from spark_dkrr.dgcv.diagnostics import Diagnostics
from spark_dkrr.dgcv.newton import NewtonStep
from spark_dkrr.dgcv.scoring import GridPoint
from spark_dkrr.ensemble.spec import EnsembleSpec
from spark_dkrr.series.errors import LeadError


def as_json(value: Any) -> Any:
    """`value` in plain types, with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def snake_case(name: str) -> str:
    """`regParam` as `reg_param`."""
    return re.sub("([A-Z])", r"_\1", name).lower()


def _camel_case(name: str) -> str:
    return re.sub("_(.)", lambda match: match[1].upper(), name)


class BestForCount(GridPoint):
    """The best point of the grid for one m."""

    numSubsets: int


class HeldOut(TypedDict):
    """Some held-out rows, and what the model predicts for each without it."""

    label: list[float]
    prediction: list[float]
    #: The ends of the 90% intervals. Format 1 has none.
    lower: list[float]
    upper: list[float]


class GroupError(TypedDict):
    """Of the held-out rows with one category, or in one period."""

    column: str
    value: str | float
    rows: int
    rmse: float
    bias: float
    coverage: float


class WordEffect(TypedDict):
    """What a word adds to the additive effects, and the share of the training rows that have it."""

    column: str
    word: str
    effect: float
    share: float


class LocalFit(TypedDict):
    """One kernel that is fitted in cells."""

    kernel: str
    bandwidth: float
    ridge: float
    weight: float


class LocalExperts(TypedDict):
    """All kernels that are fitted in cells, and the cells of the one with the most weight."""

    cells: int
    sharpness: float
    largestCell: int
    weight: float
    fits: list[LocalFit]


class Compression(TypedDict):
    """How a mean with few centres differs from the exact one."""

    numCenters: int
    originalCenters: int
    rmsError: float
    maxError: float
    relativeError: float
    tolerance: float | None


class MemberScore(TypedDict):
    """A member's error and weight, in the training period and on later rows."""

    name: str
    heldOutRmse: float | None
    weight: float
    forwardRmse: float | None
    forwardWeight: float | None


class Curve(TypedDict):
    """Values at times, which for dates are in days since 1970."""

    times: list[float]
    values: list[float]


class ForecastPlot(TypedDict):
    """One series, or a total, as the report draws it."""

    title: str
    history: Curve
    #: From an origin one horizon before the end. A refit has no backtest, and this is empty.
    backtest: Curve
    #: With changing covariates at their recent means.
    forecast: Curve
    #: The ends of the forecast's 90% intervals. A total has none.
    lower: list[float]
    upper: list[float]


class LastSearch(TypedDict):
    """The last fit that searched, which later refits are compared with."""

    rows: int
    #: Its held-out RMSE, and that of a constant.
    error: float
    constant: float
    #: The names of the features that it saw. Formats 1 and 2 have none.
    features: NotRequired[list[str]]


@dataclass(frozen=True)
class Record:
    """It is saved as JSON, with its fields' names in camel case. The first ones are the mean's."""

    kernel: str
    kernel_parameters: dict[str, Any]
    bandwidth: float | None
    reg_param: float
    subset_reg_params: list[float] | None
    criterion: str
    score: float
    scores: list[GridPoint]
    rows: int
    num_subsets: int
    num_validation_subsets: int
    subset_sizes: list[int]
    degrees_of_freedom: float
    label_deviation: float
    held_out_rmse: float
    held_out: HeldOut
    newton_path: list[NewtonStep] | None
    converged: bool | None
    #: The error of the label's mean on the held-out rows.
    constant_rmse: float | None = None
    subset_profile: list[BestForCount] | None = None
    diagnostics: Diagnostics | None = None
    feature_scales_kept: bool | None = None
    feature_relevance: list[float] | None = None
    local_experts: LocalExperts | None = None
    members: list[MemberScore] | None = None
    group_col: str | None = None
    new_group_rmse: float | None = None
    time_col: str | None = None
    forward_rmse: float | None = None
    last_period_rmse: float | None = None
    series_cols: list[str] | None = None
    num_series: int | None = None
    time_step: str | None = None
    seasons: list[int] | None = None
    horizon: int | None = None
    errors_by_lead: list[LeadError] | None = None
    forecast_plots: list[ForecastPlot] | None = None
    errors_by_group: list[GroupError] | None = None
    words: list[WordEffect] | None = None
    histograms: list[Histogram] | None = None
    #: All that the searches chose, which a refit takes as it is.
    spec: EnsembleSpec | None = None
    #: None if this fit was the last to search.
    last_search: LastSearch | None = None
    search_due: bool | None = None
    compression: Compression | None = None
    num_centers: int | None = None
    features: list[str] = field(default_factory=list)
    columns: list[ColumnDescription] | None = None
    #: For each column of numbers that was taken for a code, the number of its values.
    codes: dict[str, int] | None = None
    skipped_rows: int = 0
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The saved form."""
        return {_camel_case(f.name): as_json(getattr(self, f.name)) for f in fields(self)}

    @staticmethod
    def from_json(values: Mapping[str, Any]) -> Record:
        """The record that `to_json` wrote."""
        return Record(**{snake_case(name): value for name, value in values.items()})
