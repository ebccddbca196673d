"""The choices that define a fit, checked before any work. Messages use the Params' names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_dkrr.dgcv.settings import Axes, Criterion, Division, Grid, Tuning, as_tuple
from spark_dkrr.errors import ParameterError, suggest
from spark_dkrr.kernels import Kernel, Radial, make_kernel
from spark_dkrr.policy import mean as policy
from spark_dkrr.policy import scales as scales_policy

DEFAULT_SEED = 20190101
#: The highest order of a spline kernel. Beyond it the polynomials lose their digits.
MAX_ORDER = 10
#: With fewer centres than this, some part of a model with many members would have none.
MIN_CENTRES = 20


def check_choice(name: str, value: str, valid: tuple[str, ...]) -> None:
    """Refuse a value of the Param `name` that is not one of the valid ones."""
    if value not in valid:
        raise ParameterError(f"{name} cannot be {value!r}. {suggest(value, valid)}")


def check_positive(name: str, value: Grid, remedy: str = "") -> None:
    """Refuse an empty list, and any number that is not positive and finite. None is allowed."""
    if value == ():
        raise ParameterError(f"{name} is an empty list. Give a value, or leave it unset.")
    for number in as_tuple(value):
        if not (math.isfinite(number) and number > 0):
            raise ParameterError(f"{name} must be positive and finite, not {number}.{remedy}")


def check_coverage(coverage: float) -> None:
    """Refuse a coverage that is not strictly between 0 and 1."""
    if not 0 < coverage < 1:
        raise ParameterError(f"coverage must lie between 0 and 1, such as 0.9, not {coverage}.")


def checked_probabilities(given: float | Sequence[float]) -> tuple[float, ...]:
    """The probabilities of quantiles as a tuple, if each is strictly between 0 and 1."""
    values = tuple(np.atleast_1d(given).tolist())
    if not values or not all(0 < value < 1 for value in values):
        raise ParameterError(
            f"quantileProbabilities must lie between 0 and 1, such as [0.05, 0.95], not {given}."
        )
    return values


@dataclass(frozen=True)
class Settings:
    """The Params that bear on a fit, in snake case, with the preset's defaults filled in."""

    preset: str = "paper"
    #: None finds it in the data, and "" is none.
    time_col: str | None = None
    #: None finds them in the data, and () is one series.
    series_cols: tuple[str, ...] | None = None
    #: None finds them in the data, and () is none.
    text_cols: tuple[str, ...] | None = None
    horizon: int | None = None
    #: None finds the groups in the data, and "" is none.
    group_col: str | None = None
    kernel: tuple[str, ...] = ("gaussian",)
    reg_param: Grid = None
    bandwidth: Grid = None
    degree: int = 2
    order: int = 2
    interaction_order: int = 1
    num_subsets: tuple[int, ...] | None = None
    subset_tolerance: float = 0.01
    num_validation_subsets: int | None = None
    #: Whether the rows' keys name their subsets. Otherwise subsets are random.
    given_subsets: bool = False
    #: None is dGCV, except where copied rows would fool it.
    criterion: str | None = None
    noise_variance: float | None = None
    search: str = "grid"
    standardization: bool = True
    fit_intercept: bool = True
    learn_feature_scales: bool = False
    local_experts: bool = False
    max_centers: int | None = None
    diagnostics: bool = False
    precision: str = "float64"
    seed: int = DEFAULT_SEED
    #: The rows to score, where that is not left to the preset.
    validation_rows: int | None = None

    def __post_init__(self) -> None:
        self._check_values()
        self._check_combinations()

    @property
    def accurate(self) -> bool:
        """Whether the accurate preset is fitted. With any of these off, the paper's is."""
        needs = self.learn_feature_scales, self.local_experts, self.standardization
        return self.preset == "accurate" and all(needs)

    @property
    def fitted_preset(self) -> str:
        """The name of the preset that is fitted."""
        return "accurate" if self.accurate else "paper"

    @property
    def tuning(self) -> Tuning:
        """What the dGCV search is told."""
        criterion = Criterion(self.criterion, self.noise_variance, self.precision == "float32")
        return Tuning(Axes(self.reg_param, self.bandwidth), criterion, self.search == "newton")

    @property
    def division(self) -> Division:
        """How the rows become subsets."""
        validation_rows = self.validation_rows
        if validation_rows is None and self.accurate:
            validation_rows = policy.MEMBER_VALIDATION_ROWS
        return Division(
            self.num_subsets,
            self.num_validation_subsets,
            self.given_subsets,
            self.criterion == "ngcv",
            self.seed,
            validation_rows,
        )

    @property
    def max_rows_for_mean_scales(self) -> int:
        """The most rows on which `learnFeatureScales` refines the scales of the paper's mean."""
        if self.local_experts:
            return scales_policy.MAX_MEAN_ROWS_WITH_EXPERTS
        return scales_policy.MAX_MEAN_ROWS

    def sample_settles_bandwidth(self, rows: int) -> bool:
        """On a large table the experts carry the detail, and the sample finds the bandwidth."""
        is_large = rows > policy.MAX_ROWS_TO_TUNE_BANDWIDTH
        return is_large and self.learn_feature_scales and self.local_experts

    @property
    def sample_guides_reg_param(self) -> bool:
        """The sample's λ is no guide to a few large subsets, or to what suits each one alone."""
        return self.num_subsets is None and not self.given_subsets and self.criterion != "ngcv"

    def kernels(self) -> list[Kernel]:
        """The listed kernels, each once."""
        return [
            make_kernel(
                name, degree=self.degree, order=self.order, interactions=self.interaction_order
            )
            for name in dict.fromkeys(self.kernel)
        ]

    def radial_kernels(self) -> list[Radial]:
        """Those of the listed kernels that are functions of a distance."""
        return [kernel for kernel in self.kernels() if isinstance(kernel, Radial)]

    def _check_values(self) -> None:
        unset = " Leave it unset to have it chosen from the data."
        check_positive("regParam", self.reg_param, unset)
        check_positive("bandwidth", self.bandwidth, unset)
        check_positive("numSubsets", self.num_subsets, unset)
        check_positive("numValidationSubsets", self.num_validation_subsets, unset)
        check_positive("horizon", self.horizon, unset)
        check_positive("degree", self.degree)
        check_positive("order", self.order)
        check_positive("interactionOrder", self.interaction_order)
        check_positive("noiseVariance", self.noise_variance)
        check_choice("criterion", self.criterion or "dgcv", ("dgcv", "ngcv", "cp", "loo"))
        check_choice("search", self.search, ("grid", "newton"))
        check_choice("precision", self.precision, ("float64", "float32"))
        if not self.subset_tolerance >= 0:
            raise ParameterError(f"subsetTolerance must be 0 or more, not {self.subset_tolerance}.")
        if self.order > MAX_ORDER:
            raise ParameterError(f"order must be at most {MAX_ORDER}, not {self.order}.")
        if self.max_centers is not None and self.max_centers < MIN_CENTRES:
            raise ParameterError(
                f"maxCenters must be at least {MIN_CENTRES}, not {self.max_centers}.{unset}"
            )
        if not self.kernel:
            raise ParameterError("kernel is an empty list. Name a kernel, such as 'gaussian'.")

    def _check_combinations(self) -> None:
        counts = self.num_subsets or ()
        validated = self.num_validation_subsets or 0
        naive = self.criterion == "ngcv"
        not_radial = [k.label() for k in self.kernels() if not isinstance(k, Radial)]
        refusals = [
            (
                counts and validated > min(counts),
                f"numValidationSubsets ({validated}) is more than numSubsets "
                f"({min(counts, default=0)}). Lower it, or leave it unset.",
            ),
            (
                self.criterion == "cp" and self.noise_variance is None,
                "criterion='cp' needs noiseVariance. Set it, or use 'dgcv', which does not.",
            ),
            (
                self.search == "newton" and self.criterion not in (None, "dgcv"),
                f"search='newton' follows the derivatives of dGCV, so it cannot minimize "
                f"criterion={self.criterion!r}. Use search='grid' or criterion='dgcv'.",
            ),
            (
                naive and len(counts) > 1,
                "criterion='ngcv' never scores the averaged model, so it cannot choose among a "
                "list in numSubsets. Give one number, or use criterion='dgcv'.",
            ),
            (
                naive and validated,
                "criterion='ngcv' scores every subset on its own rows, so numValidationSubsets "
                "has no meaning for it. Leave it unset.",
            ),
            (
                self.given_subsets and len(counts) > 1,
                "A list in numSubsets needs random subsets. Leave subsetCol unset and shuffle on.",
            ),
            (
                self.learn_feature_scales and self.bandwidth is not None,
                "learnFeatureScales (on in preset='accurate') changes the units that bandwidth "
                "is measured in. Leave bandwidth unset, or set learnFeatureScales=False.",
            ),
            (
                (self.learn_feature_scales or self.local_experts) and not_radial,
                f"learnFeatureScales and localExperts (on in preset='accurate') need a kernel of "
                f"the distance, such as 'matern32', not {', '.join(not_radial)}. Change kernel, "
                "or set both to False.",
            ),
        ]
        for applies, message in refusals:
            if applies:
                raise ParameterError(message)
