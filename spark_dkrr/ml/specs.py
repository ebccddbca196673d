"""Every Param, and the step from Param values to the `Settings` of a fit.

The Spark estimator, its model and the job's flags are made from the table `SPECS`. Nothing here
needs PySpark, so the scikit-learn estimator takes the same step to its `Settings`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

from spark_dkrr.errors import ParameterError
from spark_dkrr.ml.converters import (
    Converter,
    boolean,
    checked,
    integer,
    number,
    text,
    texts,
)
from spark_dkrr.model.record import snake_case
from spark_dkrr.training.settings import (
    DEFAULT_SEED,
    Settings,
    check_choice,
    check_coverage,
    checked_probabilities,
)

_TYPE_NAMES: dict[Converter, str] = {
    boolean: "bool",
    integer: "int",
    number: "float",
    text: "str",
    texts: "list of str",
}


class Spec(NamedTuple):
    """The definition of one Param."""

    name: str
    #: The converter of one value.
    kind: Converter
    #: None means that the Param is unset by default.
    default: Any
    doc: str
    #: A valid value, which the help of the getter and the setter shows.
    example: Any
    #: Whether a list of values is allowed too.
    many: bool = False
    #: Whether it can be changed on a fitted model.
    on_model: bool = False

    @property
    def converter(self) -> Converter:
        """The Param's type converter. It is a `partial`, since a closure cannot be pickled."""
        return partial(checked, self.kind, self.many)

    @property
    def type_name(self) -> str:
        """The type of the Param's values, as a docstring gives it."""
        name = _TYPE_NAMES[self.kind]
        return f"{name} or list of {name}" if self.many else name


#: For each preset, the defaults that differ from those in `SPECS`.
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "accurate": {
        "kernel": ["product_laplace", "matern32", "gaussian"],
        "learnFeatureScales": True,
        "localExperts": True,
    },
}

# fmt: off
SPECS = (
    Spec("featuresCol", text, "features", "a Vector or numeric array column",
         example="vector", on_model=True),
    Spec("featuresCols", texts, None,
         "columns of numbers, text, booleans, dates, Vectors or arrays, in place of featuresCol",
         example=["size", "town"], on_model=True),
    Spec("categoricalCols", texts, None, "those of featuresCols whose numbers are codes",
         example=["zip"]),
    Spec("textCols", texts, None,
         "those of featuresCols that preset 'accurate' reads as words; unset, they are found; [] "
         "for none",
         example=["title"]),
    Spec("timeCol", text, None,
         "the row's time: a date, a timestamp or a number; unset, a date is found; '' for none",
         example="day"),
    Spec("seriesCols", texts, None,
         "the columns that name a row's series; unset, they are found; [] for one series",
         example=["store", "item"]),
    Spec("horizon", integer, None,
         "how many steps ahead series are tuned and tested for; unset, it comes from the step of "
         "time",
         example=28),
    Spec("groupCol", text, None,
         "rows with one value belong to one patient, customer or machine; it need not be a "
         "feature; unset, groups are found; '' for none",
         example="patient"),
    Spec("labelCol", text, "label", "the numeric column to predict",
         example="price"),
    Spec("predictionCol", text, "prediction", "the column that transform adds",
         example="estimate", on_model=True),
    Spec("lowerCol", text, None, "a column for the prediction interval's lower end",
         example="low", on_model=True),
    Spec("upperCol", text, None, "a column for the prediction interval's upper end",
         example="high", on_model=True),
    Spec("coverage", number, 0.9, "the share of labels that intervals should hold",
         example=0.8, on_model=True),
    Spec("quantileProbabilities", number, [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99],
         "the probabilities of quantilesCol",
         example=[0.1, 0.5, 0.9], many=True, on_model=True),
    Spec("quantilesCol", text, None, "a column for an array of quantiles",
         example="quantiles", on_model=True),
    Spec("contributionsCol", text, None,
         "a column for an array of each input column's Shapley value, and then the base value",
         example="contributions", on_model=True),
    Spec("weightCol", text, None, "weights in the fit and in the score; only their ratios matter",
         example="weight"),
    Spec("validationWeightCol", text, None, "the paper's w: weights in the score alone",
         example="importance"),
    Spec("preset", text, "paper",
         "the method: 'paper' is the mean of kernel ridge fits on random subsets; 'accurate' is "
         "another method, a blend of additive effects, local kernel fits and that mean",
         example="accurate"),
    Spec("kernel", text, "gaussian",
         "a kernel's name, or a list to choose from; unset, 'accurate' uses product_laplace, "
         "matern32 and gaussian",
         example=["matern32", "gaussian"], many=True),
    Spec("regParam", number, None,
         "λ: a number fixes it, a list is a grid; unset, it comes from the data",
         example=0.001, many=True),
    Spec("bandwidth", number, None,
         "the kernel's length scale: a number fixes it, a list is a grid; unset, it comes from "
         "the data",
         example=[1.0, 2.0, 4.0], many=True),
    Spec("degree", integer, 2, "the degree of the polynomial kernel",
         example=3),
    Spec("order", integer, 2, "the order of the sobolev and periodic_sobolev kernels",
         example=1),
    Spec("interactionOrder", integer, 1, "the most features in one term of an additive kernel",
         example=2),
    Spec("numSubsets", integer, None,
         "m, the number of subsets, or a list to choose from; unset, it comes from the row count",
         example=[4, 8, 16], many=True),
    Spec("subsetTolerance", number, 0.01,
         "a list in numSubsets gives the largest m whose score is within this share of the best",
         example=0.05),
    Spec("numValidationSubsets", integer, None,
         "m*, the number of subsets that are scored; unset, it comes from the row count",
         example=2),
    Spec("shuffle", boolean, True, "False takes the input's partitions as the subsets",
         example=False),
    Spec("subsetCol", text, None, "an integer column that names each row's subset",
         example="subset"),
    Spec("criterion", text, "dgcv", "the score to minimize: 'dgcv', 'ngcv', 'cp' or 'loo'",
         example="loo"),
    Spec("noiseVariance", number, None, "the variance of the label's noise, for criterion 'cp'",
         example=0.25),
    Spec("search", text, "grid", "'grid', or 'newton' for Newton-Raphson from a coarse scan",
         example="newton"),
    Spec("standardization", boolean, True, "whether to scale the features",
         example=False),
    Spec("fitIntercept", boolean, True, "whether to centre the label",
         example=False),
    Spec("learnFeatureScales", boolean, False,
         "whether to learn one scale for each feature; unset, 'accurate' does",
         example=True),
    Spec("localExperts", boolean, False,
         "whether to blend in fits on overlapping local cells; unset, 'accurate' does",
         example=True),
    Spec("maxCenters", integer, None,
         "the most centres that the model holds, all parts together; unset, 'paper' holds every "
         "row and 'accurate' stays under 250 MB",
         example=5000),
    Spec("diagnostics", boolean, False, "whether to estimate the paper's conditions C1, C3 and C4",
         example=True),
    Spec("precision", text, "float64",
         "'float32' scores and predicts in single precision where a check shows it safe",
         example="float32", on_model=True),
    Spec("handleInvalid", text, "error",
         "for null, NaN or infinity: 'error'; 'skip' drops the row; 'keep' drops it from the fit "
         "and predicts null; 'impute' fills in the features",
         example="impute", on_model=True),
    Spec("seed", integer, DEFAULT_SEED, "the seed of the random subsets",
         example=7),
)
# fmt: on
PARAM_NAMES = [spec.name for spec in SPECS]
DEFAULTS = {spec.name: spec.default for spec in SPECS if spec.default is not None}


@dataclass(frozen=True)
class ParamValues:
    """The values of the Params, by name. None stands for a Param that is not set."""

    given: Mapping[str, Any]
    #: `DEFAULTS`, or for a loaded stage the defaults that it was saved with.
    defaults: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        """Return the value that was given, or else the preset's default, or else the default."""
        if self.given.get(name) is not None:
            return self.given[name]
        preset = self.given.get("preset") or self.defaults["preset"]
        return PRESETS.get(preset, {}).get(name, self.defaults.get(name))

    def check(self) -> None:
        """Check the Params that prediction needs too. `Settings` checks those of the fit."""
        check_choice("preset", self["preset"], tuple(PRESETS))
        check_choice("handleInvalid", self["handleInvalid"], ("error", "skip", "keep", "impute"))
        check_choice("precision", self["precision"], ("float64", "float32"))
        check_coverage(self["coverage"])
        checked_probabilities(self["quantileProbabilities"])
        if self["featuresCols"] == []:
            raise ParameterError("featuresCols is an empty list. Name at least one column.")

    def to_settings(self) -> Settings:
        """Return the checked settings of a fit, whose fields are the Params in snake case."""
        self.check()
        field_names = {field.name for field in fields(Settings)}
        values: dict[str, Any] = {}
        for name in PARAM_NAMES:
            value = self[name]
            if name in ("kernel", "numSubsets") and isinstance(value, str | int):
                value = [value]
            if snake_case(name) in field_names:
                values[snake_case(name)] = tuple(value) if isinstance(value, list) else value
        # Unless the user chose dGCV, a fit may leave it where duplicate rows would mislead it.
        values["criterion"] = self.given.get("criterion")
        values["given_subsets"] = bool(self["subsetCol"]) or not self["shuffle"]
        return Settings(**values)
