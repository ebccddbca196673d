"""Measuring the model's error beside two baselines: a constant and a linear ridge regression."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_dkrr.columns.cells import as_matrix
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.engine.udf import arrow_function
from spark_dkrr.errors import DataError
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.scaling import Moments, Scaling
from spark_dkrr.ml.encoder import FEATURES
from spark_dkrr.ml.model import KernelRidgeRegressionModel
from spark_dkrr.ml.sources import quoted
from spark_dkrr.policy import columns as policy

#: The baselines are fitted on the driver, on a sample of about this many numbers,
_SAMPLE_NUMBERS = 2_000_000
#: but of at least this many rows, however wide they are,
_MIN_SAMPLE_ROWS = 1000
#: and of at most this many, which is ample for a linear fit.
_MAX_SAMPLE_ROWS = 50_000
#: Once codes have become flags, the sample is thinned to about this many numbers.
_DESIGN_NUMBERS = 4_000_000
#: Keeps a leave-one-out residual finite for a row that the fit interpolates.
_MIN_ONE_MINUS_LEVERAGE = 1e-9


class Baselines(NamedTuple):
    """The fitted constant and linear baselines."""

    mean: float
    #: By the position of a code, the levels that get a flag. A cycle is listed with no levels.
    flagged_levels: dict[int, Array]
    slopes: Array
    intercept: float
    #: The held-out RMSE of "constant" and "linear" on the sample.
    held_out_rmse: dict[str, float]

    def predict_linear(self, features: pa.Array) -> pa.Array:
        x = as_matrix(features, len(features[0]))
        return pa.array(_design_matrix(x, self.flagged_levels) @ self.slopes + self.intercept)


class ErrorsOnTestRows(NamedTuple):
    """What was measured on the test rows that have a label."""

    rows: int
    rmse: float
    #: The share of the labels that lie in their prediction intervals.
    coverage: float
    #: The RMSE of "constant" and "linear".
    baseline_rmse: dict[str, float]


def _flagged_levels(encoding: Encoding | None, x: Array) -> dict[int, Array]:
    """Choose the commonest levels of each feature that is a code, and list the cycles."""
    flagged = {}
    for position, feature in enumerate(encoding.features if encoding else ()):
        if feature.kind == "words":
            # No slot is negative, so this flag is constant and the linear fit ignores the words.
            flagged[position] = np.array([-1.0])
        elif feature.kind in ("code", "cycle"):
            levels, counts = np.unique(x[:, position], return_counts=True)
            commonest_first = levels[np.argsort(-counts, kind="stable")]
            flagged[position] = commonest_first[: min(feature.levels, policy.MAX_FLAGS)]
    return flagged


def _design_matrix(x: Array, flagged_levels: dict[int, Array]) -> Array:
    """Replace each code by flags, and each cycle by its cosine and sine."""
    columns = [np.delete(x, list(flagged_levels), axis=1)]
    for position, levels in flagged_levels.items():
        values = x[:, [position]]
        if len(levels):
            columns.append(values == levels)
        else:
            columns += [np.cos(2 * np.pi * values), np.sin(2 * np.pi * values)]
    return np.hstack(columns)


def _is_finite(column: Column) -> Column:
    return F.abs(column) < float("inf")


def _sample(frame: DataFrame, model: KernelRidgeRegressionModel) -> tuple[Array, Array, Array]:
    """Collect the features, labels and weights of a sample of the fitted rows."""
    label = quoted(model.getLabelCol())
    weight = quoted(model.getWeightCol()) if model.getWeightCol() else F.lit(1.0)
    size = int(np.clip(_SAMPLE_NUMBERS // model.numFeatures, _MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS))
    fitted = frame.where(_is_finite(label) & _is_finite(weight) & (weight > 0))
    sample = fitted.sample(fraction=min(1.0, size / model.summary.rows), seed=0)
    rows = sample.select(FEATURES, label, weight).collect()
    x, y, weights = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
    return x, y, weights


def _leave_one_out_rmse(residuals: Array, leverages: Array) -> Array:
    """Return the RMSE of the residuals e_i / (1 - h_i), for each column of the arguments."""
    one_minus_leverage = np.maximum(1 - leverages, _MIN_ONE_MINUS_LEVERAGE)
    return np.sqrt(np.mean((residuals / one_minus_leverage) ** 2, axis=0))


def fit_baselines(frame: DataFrame, model: KernelRidgeRegressionModel) -> Baselines:
    """Fit both baselines on a sample of the training rows. Leave-one-out chooses the ridge."""
    x, y, weights = _sample(frame, model)
    flagged_levels = _flagged_levels(model._model.encoding, x)
    step = 1
    if flagged_levels:
        width = x.shape[1] + sum(map(len, flagged_levels.values()))
        step = math.ceil(len(y) / max(_MIN_SAMPLE_ROWS, _DESIGN_NUMBERS // width))
    x = _design_matrix(x[::step], flagged_levels)
    y = y[::step]
    weights = weights[::step] / weights[::step].mean()

    mean = float(np.average(y, weights=weights))
    moments = Moments.of(x, weights)
    scaling = Scaling.dividing(moments.mean, moments.deviation, moments.varies())
    target = np.sqrt(weights) * (y - mean)
    leverage_of_mean = weights / len(y)
    # With √W X = U S Vᵀ, the ridge λ fits U diag(s² / (s² + nλ)) Uᵀ t. Each λ is a column below.
    u, s, vt = np.linalg.svd(scaling(x) * np.sqrt(weights)[:, None], full_matrices=False)
    penalties = len(y) * np.array(policy.BASELINE_RIDGES)
    shrinkage = s[:, None] ** 2 / np.add.outer(s**2, penalties)
    projected = target @ u
    residuals = target[:, None] - u @ (shrinkage * projected[:, None])
    leverages = leverage_of_mean[:, None] + u**2 @ shrinkage
    errors = _leave_one_out_rmse(residuals, leverages)
    best = int(np.argmin(errors))

    # β = V diag(s / (s² + nλ)) Uᵀ t, and then in the units of the features.
    slopes = (s * projected / (s**2 + penalties[best])) @ vt * scaling.factor
    intercept = mean - float(slopes @ scaling.offset)
    held_out_rmse = {
        "constant": float(_leave_one_out_rmse(target, leverage_of_mean)),
        "linear": float(errors[best]),
    }
    return Baselines(mean, flagged_levels, slopes, intercept, held_out_rmse)


def _rmse(prediction: Column) -> Column:
    return F.sqrt(F.avg((F.col("y") - prediction) ** 2))


def measure(
    frame: DataFrame, label: str, model: KernelRidgeRegressionModel, baselines: Baselines
) -> ErrorsOnTestRows:
    """Measure the model and both baselines in one pass over the test rows that have a label."""
    rows = frame.select(FEATURES, quoted(label).alias("y")).where(_is_finite(F.col("y")))
    model = model.copy().setPredictionCol("model").setLowerCol("lower").setUpperCol("upper")
    model.setQuantilesCol(None).setContributionsCol(None)
    linear = arrow_function(baselines.predict_linear, "double")(F.col(FEATURES))
    is_covered = F.col("y").between(F.col("lower"), F.col("upper"))
    totals = model.transform(rows).agg(
        F.count("y").alias("rows"),
        F.avg(is_covered.cast("double")).alias("coverage"),
        _rmse(F.col("model")).alias("model"),
        _rmse(F.lit(baselines.mean)).alias("constant"),
        _rmse(linear).alias("linear"),
    )
    result = totals.collect()[0]
    if not result["rows"]:
        raise DataError(f"--test has no rows with a value in {label!r}. Check that file.")
    baseline_rmse = {"constant": result["constant"], "linear": result["linear"]}
    return ErrorsOnTestRows(result["rows"], result["model"], result["coverage"], baseline_rmse)
