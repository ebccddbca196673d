"""The predict command."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pyspark.sql import Column, DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_dkrr.engine import storage
from spark_dkrr.engine.journal import log
from spark_dkrr.job import drift, flags, prepare, trained
from spark_dkrr.job.failures import Drifted
from spark_dkrr.job.output import Output
from spark_dkrr.job.reading.source import read
from spark_dkrr.ml.encoder import FEATURES
from spark_dkrr.ml.sources import as_array, quoted
from spark_dkrr.training.settings import check_positive

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA_STARTS = "=+-@\t\r"
_FORMULA = r"^(?=[=+\-@\t\r])(?![+-]?[\d.,]*([eE][+-]?\d+)?$)"


def _cell(field: T.StructField) -> Column:
    column = quoted(field.name)
    if (array := as_array(column, field.dataType)) is not None:
        column = F.to_json(array)
    elif isinstance(field.dataType, T.StructType | T.ArrayType | T.MapType):
        column = F.to_json(column)
    elif isinstance(field.dataType, T.BinaryType):
        column = F.hex(column)
    elif isinstance(field.dataType, T.StringType):
        column = F.regexp_replace(column, _FORMULA, "'")
    return column.alias("'" * field.name.startswith(tuple(_FORMULA_STARTS)) + field.name)


def _as_one_file(frame: DataFrame) -> DataFrame:
    cells = frame.select(*map(_cell, frame.schema.fields))
    # Unlike coalesce, a shuffle lets all cores predict before one writes. The id keeps the order.
    ordered = cells.withColumn(FEATURES, F.monotonically_increasing_id()).repartition(1)
    return ordered.sortWithinPartitions(FEATURES).drop(FEATURES)


def _observed_rows(counted: Observation, source: DataFrame) -> int:
    """Connect 3.5 reports no metrics, and 4.0 drops those that come late."""
    with suppress(KeyError, NotImplementedError):
        return int(counted.get["rows"])
    return source.count()


def _write(frame: DataFrame, source: DataFrame, output: Output, as_csv: bool) -> int:
    """The number of rows that were written, and then found there."""
    counted, path, reader = Observation(), output.new.uri, frame.sparkSession.read
    frame = _as_one_file(frame) if as_csv else frame
    writer = frame.observe(counted, F.count(F.lit(1)).alias("rows")).write
    if as_csv:
        writer.csv(path, header=True, escape='"', ignoreLeadingWhiteSpace=False)
        reader = reader.format("csv").options(header=True, escape='"', multiLine=True)
    else:
        writer.parquet(path)
        reader = reader.format("parquet")
    rows = _observed_rows(counted, source)
    with output.reading_back():
        found = reader.schema("unread string").load(storage.literal(path)).count()
        if found != rows:
            raise ValueError(f"it has {found:,} of {rows:,} rows")
        if not any(name.startswith("part-") for name in output.new.children() or ()):
            raise ValueError("this process does not see the files that Spark wrote")
    return rows


def _run(options: Namespace, spark: SparkSession) -> str:
    as_csv = options.output.lower().endswith(".csv")
    output = Output(spark, options.output, "predict", options.overwrite, is_file=as_csv)
    output.check([options.input, options.model])
    log.info("Loading %s", options.model)
    encoder, model = trained.load(spark, "--model", options.model)
    model._assign(**flags.chosen_params(options, flags.PREDICT_PARAMS))
    log.info("Reading %s", options.input)
    wanted = [recipe.column for recipe in encoder._encoding().used]
    table = read(spark, options.input, options, wanted, model.numFeatures)
    output.check(table.files)
    scoring = prepare.for_scoring(
        table, encoder, model.getLabelCol(), options, needs_label=False, as_text=as_csv
    )
    for warning in scoring.schema.warnings:
        log.warning("%s", warning)
    drifted = drift.measure(scoring.frame, model._model, options.max_drift)
    if model.getContributionsCol():
        log.info("Contributions: %s, base value", ", ".join(model.contributionNames))
    log.info("Predicting")
    frame = model.transform(scoring.frame).drop(FEATURES)
    with output.staged():
        rows = _write(frame, scoring.frame, output, as_csv)
        output.write_beside("drift.json", json.dumps(drifted, indent=2) + "\n" if drifted else None)
    result = f"{rows:,} predictions written to {options.output}"
    if drifted and drifted["exceeded"]:
        raise Drifted(
            f"Column {drifted['columns'][0]['column']!r} has drifted by {drifted['maxDrift']:.2f}, "
            f"above --max-drift ({options.max_drift:g}). Check the input, or tune again. {result}."
        )
    return result


def plan(options: Namespace) -> Callable[[SparkSession], str]:
    check_positive("--max-drift", options.max_drift)
    return partial(_run, options)
