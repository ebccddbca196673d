"""The tune command."""

from __future__ import annotations

import json
import platform
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import metadata
from typing import Any

from pyspark.sql import SparkSession

import spark_dkrr
from spark_dkrr.engine.journal import log
from spark_dkrr.errors import ParameterError
from spark_dkrr.fit.refit import refit_settings
from spark_dkrr.job import evaluate, flags, prepare, trained
from spark_dkrr.job.failures import NotGoodEnough
from spark_dkrr.job.output import Output
from spark_dkrr.job.reading.source import read
from spark_dkrr.job.reading.table import Table, parsed_once
from spark_dkrr.job.reading.totals import without_totals
from spark_dkrr.ml.encoder import FEATURES
from spark_dkrr.ml.estimator import KernelRidgeRegression
from spark_dkrr.ml.model import KernelRidgeRegressionModel
from spark_dkrr.ml.predicting import check_compression
from spark_dkrr.model.record import as_json
from spark_dkrr.report.page import render
from spark_dkrr.training.settings import check_positive

_FROM_SUMMARY = (
    *("rows", "skippedRows", "kernel", "kernelParameters", "bandwidth", "regParam", "criterion"),
    *("score", "numSubsets", "numValidationSubsets", "degreesOfFreedom", "heldOutRmse"),
    *("converged", "diagnostics", "localExperts", "compression"),
    *("timeCol", "forwardRmse", "lastPeriodRmse", "numCenters", "searchDue"),
)


def estimator_for(options: Namespace) -> KernelRidgeRegression:
    """The estimator, after every check that needs no Spark."""
    params = {"handleInvalid": "keep", **flags.chosen_params(options, flags.TUNE_PARAMS)}
    estimator = KernelRidgeRegression(featuresCol=FEATURES, **params)
    estimator._settings()
    check_compression(options.compress_centers, options.compress_tolerance)
    check_positive("--max-test-rmse", options.max_test_rmse)
    if options.max_test_rmse is not None and not options.test:
        raise ParameterError("--max-test-rmse needs rows to measure on. Add --test.")
    return estimator


def _facts(
    spark: SparkSession, model: KernelRidgeRegressionModel, training: prepare.Prepared
) -> dict[str, Any]:
    summary = model.summary
    tables = {
        name: getattr(summary, name)
        for name in ("subsetProfile", "newtonPath", "members", "errorsByGroup")
    }
    relevance = summary.featureRelevance
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "pyarrow", "pandas")}
    return {
        "label": model.getLabelCol(),
        "features": [recipe.column for recipe in training.encoder._encoding().used],
        **{name: getattr(summary, name) for name in _FROM_SUMMARY},
        **{name: None if t is None else t.to_dict("records") for name, t in tables.items()},
        "featureRelevance": None if relevance is None else relevance.to_dict(),
        "columns": training.schema.columns,
        "parameters": {param.name: model.getOrDefault(param) for param in model.params},
        "seed": model.getSeed(),
        "versions": {
            "spark-dkrr": spark_dkrr.__version__,
            "spark": spark.version,
            "python": platform.python_version(),
            **libraries,
        },
    }


def _announce(training: prepare.Prepared) -> None:
    for column in training.schema.columns:
        if column["readAs"] == "left out" and column["detail"] != "as asked":
            log.info("  %r is left out: %s", column["name"], column["detail"])
    for warning in training.schema.warnings:
        log.warning("%s", warning)


def train(
    options: Namespace,
    estimator: KernelRidgeRegression,
    table: Table,
    test: Table | None,
    output: Output | None,
    earlier: KernelRidgeRegressionModel | None = None,
) -> str:
    """Fit, measure and write. Returns the result as a few lines."""
    started = time.perf_counter()
    settings = estimator._settings()
    if earlier:
        settings = refit_settings(earlier._model, settings)
        options.timeCol = settings.time_col
    training = prepare.for_training(table, options, settings.accurate)
    _announce(training)
    label = training.roles["labelCol"]
    testing = test and prepare.for_scoring(test, training.encoder, label, options, True)
    later = [f"--test: {warning}" for warning in testing.schema.warnings] if testing else []
    timings = {"reading the columns": time.perf_counter() - started}
    with output.staged() if output else nullcontext():
        estimator.setParams(**training.roles)
        model = (
            estimator.refit(earlier, training.frame) if earlier else estimator.fit(training.frame)
        )
        if options.compress_centers or options.compress_tolerance:
            log.info("Compressing")
            model = model.compress(options.compress_centers, options.compress_tolerance)
        later += model.summary.warnings
        for warning in later:
            log.warning("%s", warning)
        log.info("Measuring")
        facts = _facts(table.frame.sparkSession, model, training)
        baselines = evaluate.fit_baselines(training.frame, model)
        facts["baselineHeldOutRmse"] = baselines.held_out
        lines = [repr(model.summary).partition("\nwarning ")[0]]
        if testing:
            rows, held, errors = evaluate.measure(
                testing.frame, testing.roles["labelCol"], model, baselines
            )
            rmse = errors.pop("model")
            facts |= {"testRows": rows, "testRmse": rmse, "baselineTestRmse": errors}
            facts["testCoverage"] = held
            others = ", ".join(f"{name} {error:.5g}" for name, error in errors.items())
            lines.append(f"{'test RMSE':<20}{rmse:.5g} ({others})")
            if options.max_test_rmse is not None and not rmse <= options.max_test_rmse:
                raise NotGoodEnough(
                    f"The test RMSE, {rmse:.6g}, is above --max-test-rmse "
                    f"({options.max_test_rmse:g}). Nothing was written."
                )
        facts["warnings"] = training.schema.warnings + later
        facts["timings"] = (
            timings | model.summary.timings | {"total": time.perf_counter() - started}
        )
        if output:
            log.info("Writing")
            trained.save(table.frame.sparkSession, output, training.encoder, model)
            output.write("scores.csv", model.summary.scores.to_csv(index=False))
            output.write("summary.json", json.dumps(as_json(facts), indent=2) + "\n")
            output.write("report.html", render(model.summary, facts))
            lines.append(f"{'written to':<20}{options.output} (see report.html)")
    return "\n".join(lines)


def _run(options: Namespace, estimator: KernelRidgeRegression, spark: SparkSession) -> str:
    output = Output(spark, options.output, "tune", options.overwrite)
    output.check([options.input, *filter(None, [options.test])])
    earlier = None
    if options.reuse:
        encoder, earlier = trained.load(spark, "--reuse", options.reuse)
        earlier._model = earlier._model._replace(encoding=encoder._encoding())
    log.info("Reading %s", options.input)
    wanted = [options.labelCol, *(options.features or ())]
    table = without_totals(read(spark, options.input, options, wanted), options)
    test = None
    if options.test:
        last = table.frame.schema.fields[-1].metadata or {}
        test = read(spark, options.test, options, wanted, last.get("numFeatures", 0))
        test = without_totals(test, options)
    output.check([*table.files, *(test.files if test else ())])
    with parsed_once(table):
        return train(options, estimator, table, test, output, earlier)


def plan(options: Namespace) -> Callable[[SparkSession], str]:
    return partial(_run, options, estimator_for(options))
