"""Every Param, once. The estimator, the model and the job's flags are made from this table."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from spark_dkrr.ml.converters import Converter, boolean, checked, integer, number, text, texts
from spark_dkrr.training.settings import DEFAULT_SEED


class Spec(NamedTuple):
    name: str
    #: The converter of one value.
    kind: Converter
    default: Any
    doc: str
    #: Whether a list of values is allowed too.
    many: bool = False
    #: Whether it can be changed on a fitted model.
    on_model: bool = False

    @property
    def converter(self) -> Converter:
        """Not a closure, which could not be pickled with the Param."""
        return partial(checked, self.kind, self.many)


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
    Spec("featuresCol", text, "features", "a Vector or numeric array column", on_model=True),
    Spec("featuresCols", texts, None,
         "columns of numbers, text, booleans, dates, Vectors or arrays, in place of featuresCol",
         on_model=True),
    Spec("categoricalCols", texts, None, "those of featuresCols whose numbers are codes"),
    Spec("timeCol", text, None,
         "the row's time: a date, a timestamp or a number; unset, a date is found; '' for none"),
    Spec("labelCol", text, "label", "the numeric column to predict"),
    Spec("predictionCol", text, "prediction", "the column that transform adds", on_model=True),
    Spec("lowerCol", text, None, "a column for the prediction interval's lower end", on_model=True),
    Spec("upperCol", text, None, "a column for the prediction interval's upper end", on_model=True),
    Spec("coverage", number, 0.9, "the share of labels that intervals should hold", on_model=True),
    Spec("quantileProbabilities", number, [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99],
         "the probabilities of quantilesCol", many=True, on_model=True),
    Spec("quantilesCol", text, None, "a column for an array of quantiles", on_model=True),
    Spec("contributionsCol", text, None,
         "a column for an array of each input column's Shapley value, and then the base value",
         on_model=True),
    Spec("weightCol", text, None, "weights in the fit and in the score; only their ratios matter"),
    Spec("validationWeightCol", text, None, "the paper's w: weights in the score alone"),
    Spec("preset", text, "paper",
         "'paper', or 'accurate', which blends in effects and local fits, and changes the defaults "
         "of kernel, learnFeatureScales and localExperts"),
    Spec("kernel", text, "gaussian", "a kernel's name, or a list to choose from", many=True),
    Spec("regParam", number, None,
         "λ: a number fixes it, a list is a grid; unset, it comes from the data", many=True),
    Spec("bandwidth", number, None,
         "the kernel's length scale: a number fixes it, a list is a grid; unset, it comes from "
         "the data", many=True),
    Spec("degree", integer, 2, "the degree of the polynomial kernel"),
    Spec("order", integer, 2, "the order of the sobolev and periodic_sobolev kernels"),
    Spec("interactionOrder", integer, 1, "the most features in one term of an additive kernel"),
    Spec("numSubsets", integer, None,
         "m, the number of subsets, or a list to choose from; unset, it comes from the row count",
         many=True),
    Spec("subsetTolerance", number, 0.01,
         "a list in numSubsets gives the largest m whose score is within this share of the best"),
    Spec("numValidationSubsets", integer, None,
         "m*, the number of subsets that are scored; unset, it comes from the row count"),
    Spec("shuffle", boolean, True, "False takes the input's partitions as the subsets"),
    Spec("subsetCol", text, None, "an integer column that names each row's subset"),
    Spec("criterion", text, "dgcv", "the score to minimize: 'dgcv', 'ngcv', 'cp' or 'loo'"),
    Spec("noiseVariance", number, None, "the variance of the label's noise, for criterion 'cp'"),
    Spec("search", text, "grid", "'grid', or 'newton' for Newton-Raphson from a coarse scan"),
    Spec("standardization", boolean, True, "whether to scale the features"),
    Spec("fitIntercept", boolean, True, "whether to centre the label"),
    Spec("learnFeatureScales", boolean, False, "whether to learn one scale for each feature"),
    Spec("localExperts", boolean, False, "whether to blend in fits on overlapping local cells"),
    Spec("maxCenters", integer, None,
         "the most centres that the model holds, all parts together; unset, 'paper' holds every "
         "row and 'accurate' stays under 250 MB"),
    Spec("diagnostics", boolean, False, "whether to estimate the paper's conditions C1, C3 and C4"),
    Spec("precision", text, "float64",
         "'float32' scores and predicts in single precision where a check shows it safe",
         on_model=True),
    Spec("handleInvalid", text, "error",
         "for null, NaN or infinity: 'error'; 'skip' drops the row; 'keep' drops it from the fit "
         "and predicts null; 'impute' fills in the features", on_model=True),
    Spec("seed", integer, DEFAULT_SEED, "the seed of the random subsets"),
)
# fmt: on
DEFAULTS = {spec.name: spec.default for spec in SPECS if spec.default is not None}
