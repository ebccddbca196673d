"""Prediction as a column, so that it is lazy, keeps every other column and works on a stream."""

from __future__ import annotations

import uuid
import warnings
import weakref
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from spark_dkrr.columns.cells import as_lists, mask
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.names import is_unnamed, match
from spark_dkrr.engine.protocol import Inline, Shared
from spark_dkrr.engine.publish import publish
from spark_dkrr.engine.session import owner, ship_package
from spark_dkrr.engine.udf import arrow_function
from spark_dkrr.errors import DataError
from spark_dkrr.ml import sources
from spark_dkrr.ml.batches import matrix
from spark_dkrr.ml.params import KernelRidgeParams
from spark_dkrr.model.answers import Question
from spark_dkrr.model.model import Model
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.training.settings import checked_probabilities

_OUTPUTS = ("predictionCol", "lowerCol", "upperCol", "quantilesCol", "contributionsCol")
_Served = tuple[Predictor, Encoding | None]
_published: weakref.WeakKeyDictionary[Predictor, tuple[Any, Shared[_Served]]] = (
    weakref.WeakKeyDictionary()
)


def _shared(spark: SparkSession, model: Model) -> Shared[_Served]:
    """Sent once, however often the model and its copies transform."""
    home, shared = _published.get(model.predictor, (None, None))
    if shared is None or home is not owner(spark):
        ship_package(spark)
        shared = publish(spark, (model.predictor, model.encoding))
        # An inline value holds the predictor, which would then never leave the dictionary.
        if not isinstance(shared, Inline):
            _published[model.predictor] = (owner(spark), shared)
    return shared


def _predict(
    shared: Shared[_Served], question: Question, several: bool, x: pa.Array, *cells: pa.Array
) -> pa.Array:
    """A double for each row, or with `several` an array. A row whose `x` is null gets null.

    `x` holds the features, unless there are `cells` to encode.
    """
    predictor, encoding = shared.value
    present = mask(x.is_valid())
    if not present.any():
        return pa.nulls(len(x), pa.list_(pa.float64()) if several else pa.float64())
    if cells and encoding:
        rows = encoding.encode([column.filter(pa.array(present)) for column in cells])
    else:
        rows = matrix(x, predictor.width)
    # A second function for the interval would get a second worker, with its own copy of the model.
    answers = question.answer(predictor, encoding, rows)
    values = as_lists(answers) if several else pa.array(answers[:, 0])
    return values.take(pa.array(np.cumsum(present) - 1, mask=~present))


def _once(value: Column) -> Column:
    """`value`, where Spark cannot copy it into a later filter or join and so compute it twice.

    Filters on other columns still pass a generator, as they would not a nondeterministic function.
    """
    return F.explode_outer(F.array(value))


def _is_bad(value: Column) -> Column:
    return value.isNull() | F.isnan(value) | (F.abs(value) == float("inf"))


def _has_bad(x: Column) -> Column:
    """As `exists(x, _is_bad)`, but compiled. A search that fails is null if any element is."""
    found = [F.array_contains(x, float(value)) for value in ("nan", "inf", "-inf")]
    return F.coalesce(found[0] | found[1] | found[2], F.lit(True))


def _refusal(x: Column, sources: list[str]) -> Column:
    """The error for a row with a bad value. The JVM raises it, so it has no Python traceback."""
    names = F.array(*(F.lit(repr(name)) for name in sources))
    first = F.array_position(F.transform(x, _is_bad), True).cast("int")
    name = F.element_at(names, first) if len(sources) > 1 else F.lit(repr(sources[0]))
    remedy = (
        " has null, NaN or infinity. Fill it in, or set handleInvalid to 'skip' to drop such "
        "rows or to 'keep' to predict null for them."
    )
    return F.raise_error(F.concat(F.lit("Column "), name, F.lit(remedy)))


def _check_outputs(frame: DataFrame, outputs: dict[str, str | None]) -> None:
    taken = {name.lower() for name in frame.columns}
    for param, name in outputs.items():
        if name and name.lower() in taken:
            raise DataError(f"{param}: column {name!r} already exists. Drop it, or change {param}.")
        taken.add((name or "").lower())


def _check_names(found: sources.Features, model: Model) -> None:
    """Warn of features that are named, and not as they were in the fit."""
    encoding, given = model.encoding, found.names or []
    trained = [one.name for one in encoding.features] if encoding else model.record.features
    if found.sources == given and sorted(given) != sorted(trained):
        return  # Other columns in featuresCols are the user's own choice.
    for index, (new, old) in enumerate(zip(given, trained, strict=False)):
        if match(new, [old]) is None and not any(map(is_unnamed, (new, old))):
            warnings.warn(
                f"Feature {index} of the input is {new!r}, but the model was fitted with {old!r} "
                "there. Features are taken by position: assemble them as for the fit.",
                stacklevel=5,
            )
            return


class _Inputs(NamedTuple):
    #: The numbers that must all be there, and the column of each, or of all.
    x: Column
    sources: list[str]
    #: The error for a row whose `x` has not the length `width`.
    width: int
    refusal: tuple[str, str]
    cells: list[Column]


def _encoded_inputs(frame: DataFrame, model: Model, single: str, several: list[str]) -> _Inputs:
    found, width = sources.features(frame, single, several), model.predictor.width
    source = "featuresCols" if several else f"Column {found.sources[0]!r}"
    expected = f" features, but the model was fitted on {width}. Assemble them as for the fit."
    if found.names is not None and len(found.names) != width:
        raise DataError(f"{source} has {len(found.names)}{expected}")
    _check_names(found, model)
    return _Inputs(found.column, found.sources, width, (f"{source} has ", expected), [])


def _raw_inputs(frame: DataFrame, encoding: Encoding, several: list[str]) -> _Inputs:
    cells, numbers, names = [], [F.array().cast("array<double>")], []
    for name, recipe in encoding.paired(several):
        cells.append(sources.source(frame, name).cells_for(recipe))
        if recipe.strict:
            nulls = F.array_repeat(F.lit(None).cast("double"), len(recipe.features()))
            vector = recipe.kind == "vector"
            numbers.append(F.coalesce(cells[-1], nulls) if vector else F.array(cells[-1]))
            names += [name] * len(recipe.features())
    expected = f" numbers, but the model was fitted on {len(names)}. Check its Vectors and arrays."
    return _Inputs(F.concat(*numbers), names, len(names), ("featuresCols has ", expected), cells)


def _inputs(frame: DataFrame, model: Model, single: str, several: list[str]) -> _Inputs:
    if several and model.encoding and not model.encoding.is_plain:
        return _raw_inputs(frame, model.encoding, several)
    return _encoded_inputs(frame, model, single, several)


def transform(frame: DataFrame, model: Model, params: KernelRidgeParams) -> DataFrame:
    outputs = {param: params.getOrDefault(param) for param in _OUTPUTS}
    _check_outputs(frame, outputs)
    inputs = _inputs(frame, model, params.getFeaturesCol(), params.getFeaturesCols() or [])
    x_name, result_name = (f"dkrr_{uuid.uuid4().hex}" for _ in range(2))
    x, result, handling = F.col(x_name), F.col(result_name), params.getHandleInvalid()
    frame, bad = frame.withColumn(x_name, inputs.x), _has_bad(x)
    if handling == "skip":
        frame = frame.where(~bad)
    before, after = map(F.lit, inputs.refusal)
    other_width = F.raise_error(F.concat(before, F.size(x).cast("string"), after))
    refused = handling in ("error", "impute") and inputs.sources
    checked = (
        F.when(x.isNotNull() & (F.size(x) != inputs.width), other_width)
        .when(bad, _refusal(x, inputs.sources) if refused else F.lit(None))
        .otherwise(x)
    )

    question = Question(
        model.predictor.dtype_for(params.getPrecision()),
        params.getCoverage() if outputs["lowerCol"] or outputs["upperCol"] else None,
        checked_probabilities(params.getQuantileProbabilities()) * bool(outputs["quantilesCol"]),
        bool(outputs["contributionsCol"]),
    )
    sizes = question.sizes(model.predictor, model.encoding)
    several, added, start = sum(sizes.values()) > 1, {}, 0
    predict = partial(_predict, _shared(frame.sparkSession, model), question, several)
    function = arrow_function(predict, "array<double>" if several else "double")
    frame = frame.withColumn(result_name, _once(function(checked, *inputs.cells)))
    for answer, size in sizes.items():
        if name := outputs[f"{answer}Col"]:
            is_array = answer in ("quantiles", "contributions")
            one = F.slice(result, start + 1, size) if is_array else result[start]
            added[name] = one if several else result
        start += size
    return frame.withColumns(added).drop(x_name, result_name)
