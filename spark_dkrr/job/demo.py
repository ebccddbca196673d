"""The demo command, which tunes on the paper's first simulated model with its kernel and grid."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
from pyspark.sql import SparkSession
from scipy.special import beta

from spark_dkrr.engine.journal import log
from spark_dkrr.job import flags, tune
from spark_dkrr.job.output import Output
from spark_dkrr.job.reading.table import Table
from spark_dkrr.kernels import Array

#: The standard deviation of the noise in the paper's simulation.
NOISE = 3.0
# The paper's grid: 30 values of lambda, whose logarithms are evenly spaced from -20 to -10.
_REG_PARAMS = np.exp(np.linspace(-20, -10, 30))
# These make subsets of 512 rows, which a laptop fits in seconds.
_TRAINING_ROWS = 8192
_NUM_SUBSETS = 16
# The model is compared with the true function at this many evenly spaced points.
_TEST_ROWS = 1000


def truth(x: Array) -> Array:
    """Return the paper's true function on [0, 1], a weighted sum of two beta densities."""
    return 2.4 * _beta_density(x, 30, 17) + 1.6 * _beta_density(x, 3, 11)


def plan(options: Namespace) -> Callable[[SparkSession], str]:
    """Return the function that runs the demo on a session."""
    return partial(_run, options)


def _run(options: Namespace, spark: SparkSession) -> str:
    """Simulate the rows, tune on them as the tune command would, and return its summary."""
    output = None
    if options.output:
        output = Output(spark, options.output, "tune", options.overwrite)
        output.check()
    tune_options = _tune_options()
    tune_options.output = options.output

    log.info("Simulating y = 2.4 beta(x, 30, 17) + 1.6 beta(x, 3, 11) + noise of deviation 3")
    random = np.random.default_rng(0)
    training_x = random.random(_TRAINING_ROWS)
    training_y = truth(training_x) + NOISE * random.normal(size=_TRAINING_ROWS)
    training = _as_table(spark, training_x, training_y)
    test_x = np.linspace(0, 1, _TEST_ROWS)
    test = _as_table(spark, test_x, truth(test_x))

    estimator = tune.estimator_for(tune_options)
    summary = tune.train(tune_options, estimator, training, test, output)
    return f"{summary}\nThe test rows are the true function, with no noise."


def _tune_options() -> Namespace:
    """Return the options of a tune command with the paper's settings. Its paths are not used."""
    reg_params = ",".join(map(str, _REG_PARAMS))
    command_line = (
        f"tune --input - --label y --output - --kernel periodic_sobolev --reg-param {reg_params} "
        f"--num-subsets {_NUM_SUBSETS} --standardization false --fit-intercept false"
    )
    return flags.parse(command_line.split())


def _as_table(spark: SparkSession, x: Array, y: Array) -> Table:
    rows = np.column_stack([x, y]).tolist()
    return Table(spark.createDataFrame(rows, "x double, y double"))


def _beta_density(x: Array, a: int, b: int) -> Array:
    """Return the density of Beta(a, b). Importing scipy.stats for it would slow the start."""
    return x ** (a - 1) * (1 - x) ** (b - 1) / beta(a, b)
