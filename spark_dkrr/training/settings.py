"""The choices that define a fit, checked before any work. Messages use the Params' names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_dkrr.dgcv.settings import Axes, Criterion, Division, Grid, Tuning, as_tuple
from spark_dkrr.errors import ParameterError, suggest
from spark_dkrr.kernels import Kernel, Radial, make_kernel

DEFAULT_SEED = 20190101
MAX_ORDER = 10
FEWEST_CENTRES = 20
# Where the mean is one member of many, and only its λ is tuned, these are enough to score it.
_MEMBER_VALIDATION_ROWS = 2500


def check_choice(name: str, value: str, valid: tuple[str, ...]) -> None:
    if value not in valid:
        raise ParameterError(f"{name} cannot be {value!r}. {suggest(value, valid)}")


def check_positive(name: str, value: Grid, remedy: str = "") -> None:
    if value == ():
        raise ParameterError(f"{name} is an empty list. Give a value, or leave it unset.")
    for number in as_tuple(value):
        if not (math.isfinite(number) and number > 0):
            raise ParameterError(f"{name} must be positive and finite, not {number}.{remedy}")


def check_coverage(coverage: float) -> None:
    if not 0 < coverage < 1:
        raise ParameterError(f"coverage must lie between 0 and 1, such as 0.9, not {coverage}.")


def checked_probabilities(given: float | Sequence[float]) -> tuple[float, ...]:
    values = tuple(np.atleast_1d(given).tolist())
    if not values or not all(0 < value < 1 for value in values):
        raise ParameterError(
            f"quantileProbabilities must lie between 0 and 1, such as [0.05, 0.95], not {given}."
        )
    return values


@dataclass(frozen=True)
class Settings:
    preset: str = "paper"
    #: None finds it in the data, and "" is none.
    time_col: str | None = None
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
        """With any of these off, the preset is the paper's recipe with what is left on."""
        needs = self.learn_feature_scales, self.local_experts, self.standardization
        return self.preset == "accurate" and all(needs)

    @property
    def tuning(self) -> Tuning:
        criterion = Criterion(self.criterion, self.noise_variance, self.precision == "float32")
        return Tuning(Axes(self.reg_param, self.bandwidth), criterion, self.search == "newton")

    @property
    def division(self) -> Division:
        counts, naive = (self.num_subsets, self.num_validation_subsets), self.criterion == "ngcv"
        scored = self.validation_rows or (_MEMBER_VALIDATION_ROWS if self.accurate else None)
        return Division(*counts, self.given_subsets, naive, self.seed, scored)

    @property
    def scale_search_rows(self) -> int:
        """The most rows for learning scales. Cells go on from the result, so they need fewer."""
        return 4800 if self.local_experts else 8000

    def sample_settles_bandwidth(self, rows: int) -> bool:
        """On a large table the experts carry the detail, and the sample finds the bandwidth."""
        both = self.learn_feature_scales and self.local_experts
        return both and rows > 2 * self.scale_search_rows

    @property
    def sample_guides_reg_param(self) -> bool:
        """The sample's λ is no guide to a few large subsets, or to what suits each one alone."""
        return self.num_subsets is None and not self.given_subsets and self.criterion != "ngcv"

    def kernels(self) -> list[Kernel]:
        return [
            make_kernel(
                name, degree=self.degree, order=self.order, interactions=self.interaction_order
            )
            for name in dict.fromkeys(self.kernel)
        ]

    def radial_kernels(self) -> list[Radial]:
        return [kernel for kernel in self.kernels() if isinstance(kernel, Radial)]

    def _check_values(self) -> None:
        unset = " Leave it unset to have it chosen from the data."
        check_positive("regParam", self.reg_param, unset)
        check_positive("bandwidth", self.bandwidth, unset)
        check_positive("numSubsets", self.num_subsets, unset)
        check_positive("numValidationSubsets", self.num_validation_subsets, unset)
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
        if self.max_centers is not None and self.max_centers < FEWEST_CENTRES:
            raise ParameterError(
                f"maxCenters must be at least {FEWEST_CENTRES}, not {self.max_centers}.{unset}"
            )
        if not self.kernel:
            raise ParameterError("kernel is an empty list. Name a kernel, such as 'gaussian'.")

    def _check_combinations(self) -> None:
        counts, validated = self.num_subsets or (), self.num_validation_subsets or 0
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
