"""Which columns matter to a model, and how, from its predictions for the examples that it keeps."""

from __future__ import annotations

from calendar import day_abbr
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns import drift
from spark_dkrr.columns.calendar import WEEK, WEEKDAY_OF_DAY_0
from spark_dkrr.columns.recipe import DecodedColumn, Recipe
from spark_dkrr.kernels import Array
from spark_dkrr.model.model import Model
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.policy import contributions as policy

#: The importances share about this many predictions, to keep a report quick,
_IMPORTANCE_PREDICTIONS = 2500
#: but each column gets at least this many rows.
_MIN_IMPORTANCE_ROWS = 16
#: The most columns that get a curve.
_MAX_CURVES = 6
#: A column gets no curve unless its importance is above this share of the largest.
_MIN_RELATIVE_IMPORTANCE = 0.02
#: A number's curve is drawn at these quantiles, which leave out its extremes.
_CURVE_QUANTILES = np.linspace(0.01, 0.99, 16)
#: A category's curve has its commonest levels.
_CURVE_LEVELS = 10
#: A prediction reads all centres of the mean. Above this many numbers in all, there are no plots.
_MAX_NUMBERS_READ = 30_000_000_000
_HOURS_PER_DAY = 24


class Curve(NamedTuple):
    """A partial dependence: the background rows' mean prediction as one column takes `values`."""

    column: str
    #: "number", "date", "category", or "sequence" for categories that have an order.
    kind: str
    values: list[float] | list[str]
    predictions: Array


class Influence(NamedTuple):
    """The importance of every column, and the curves of the most important."""

    #: By column, the largest first: the standard deviation of the prediction that is due to it.
    importance: dict[str, float]
    curves: list[Curve]


def _importances(predictor: Predictor, examples: Array, owners: Array) -> Array:
    """Return the root of Sobol's total effect of each column. `owners` has each feature's column.

    Jansen's estimate of that effect is mean((f(x) - f(x'))²) / 2, where x' takes the column from
    another row: here, from the row before.
    """
    columns = np.unique(owners)
    num_rows = max(_MIN_IMPORTANCE_ROWS, _IMPORTANCE_PREDICTIONS // len(columns))
    # The last examples are random rows, and the first are the background.
    x = examples[-num_rows:]
    predictions = predictor.predict(x)
    previous_rows = np.roll(x, 1, axis=0)
    importances = np.zeros(owners.max() + 1)
    for column in columns:
        changed = predictor.predict(np.where(owners == column, previous_rows, x))
        importances[column] = np.sqrt(np.mean((changed - predictions) ** 2) / 2)
    return importances


def _predict_with(
    predictor: Predictor, background: Array, in_column: Array, replacements: Array
) -> Array:
    """Predict the background rows with the features of the mask `in_column` replaced.

    `replacements` has the axes (setting, background row or 1, feature), and the result the axes
    (setting, background row).
    """
    rows = np.broadcast_to(background, (len(replacements), *background.shape)).copy()
    rows[..., in_column] = replacements
    predictions = predictor.predict(rows.reshape(-1, background.shape[1]))
    return predictions.reshape(len(replacements), -1)


def _calendar_curves(
    predictor: Predictor, background: Array, in_column: Array, recipe: Recipe
) -> list[Curve]:
    """Return a date's curves by week, weekday and hour, from whole weeks through its period."""
    # There are as many weeks, and as many hours of the day, as background rows.
    count = len(background)
    days_in_weeks = np.linspace(recipe.low[0] + WEEK - 1, recipe.high[0] - WEEK, count)
    mondays = (days_in_weeks + WEEKDAY_OF_DAY_0) // WEEK * WEEK - WEEKDAY_OF_DAY_0
    # A Latin square: over the weeks, each row is predicted once at each hour.
    hour_index = np.add.outer(np.arange(count), np.arange(count)) % count
    has_hours = "time of day" in recipe.calendar
    time_of_day = hour_index / count if has_hours else np.zeros((count, count))
    # The axes are (week, weekday, background row).
    days = mondays[:, None, None] + np.arange(WEEK)[:, None] + time_of_day[:, None, :]
    features = recipe.encode(days.ravel()).reshape(count * WEEK, count, -1)
    predictions = _predict_with(predictor, background, in_column, features).reshape(days.shape)

    name = recipe.column
    midweeks = mondays + WEEK // 2
    curves = [
        Curve(name, "date", midweeks.tolist(), predictions.mean(axis=(1, 2))),
        Curve(f"{name}: weekday", "sequence", list(day_abbr), predictions.mean(axis=(0, 2))),
    ]
    if has_hours:
        hours = _HOURS_PER_DAY * np.arange(count) / count
        by_hour = np.bincount(hour_index.ravel(), predictions.mean(axis=1).ravel()) / count
        curves.append(Curve(f"{name}: hour", "number", hours.tolist(), by_hour))
    return curves


def _curves(
    predictor: Predictor, examples: Array, in_column: Array, recipe: Recipe, column: DecodedColumn
) -> list[Curve]:
    """Return the curves of a column, whose features the mask `in_column` marks."""
    background = examples[: policy.BACKGROUND_ROWS]
    # The features of a date that is measured from another cannot be made from it alone.
    if "weekday" in recipe.calendar and not recipe.since:
        return _calendar_curves(predictor, background, in_column, recipe)
    known = column.is_known
    values, first_rows, counts = np.unique(
        column.values[known], return_index=True, return_counts=True
    )
    if len(values) < 2:
        return []
    if column.is_category:
        shown = np.argsort(-counts, kind="stable")[:_CURVE_LEVELS]
    else:
        shown = np.unique(np.searchsorted(np.cumsum(counts), _CURVE_QUANTILES * counts.sum()))
    # The features of a value are taken from an example that has it.
    features = examples[known][first_rows[shown]][:, in_column]
    means = _predict_with(predictor, background, in_column, features[:, None, :]).mean(axis=1)
    if column.is_category:
        levels = [recipe.levels[int(code)] for code in values[shown]]
        return [Curve(column.name, "category", levels, means)]
    name = recipe.features()[0].name if recipe.relative else column.name
    return [Curve(name, column.kind, values[shown].tolist(), means)]


def _is_too_slow(predictor: Predictor, num_columns: int) -> bool:
    for_importances = max(_IMPORTANCE_PREDICTIONS, _MIN_IMPORTANCE_ROWS * num_columns)
    for_curves = _MAX_CURVES * len(_CURVE_QUANTILES) * policy.BACKGROUND_ROWS
    numbers_per_prediction = predictor.mean.expansion.centres.size
    return (for_importances + for_curves) * numbers_per_prediction > _MAX_NUMBERS_READ


def influence(model: Model) -> Influence | None:
    """Return the importances and curves, or None if the model kept no examples or is too slow."""
    predictor, _, encoding = model
    examples = predictor.examples
    if examples is None or encoding is None:
        return None
    names, owners = encoding.inputs
    if _is_too_slow(predictor, len(names)):
        return None
    importances = _importances(predictor, examples, owners)
    ranking = np.argsort(-importances, kind="stable").tolist()
    decoded = {column.name: column for column in drift.decoded(encoding, examples)}
    threshold = _MIN_RELATIVE_IMPORTANCE * importances.max()
    plotted = [
        index for index in ranking if names[index] in decoded and importances[index] > threshold
    ]
    curves = []
    for index in plotted[:_MAX_CURVES]:
        in_column = owners == index
        recipe = encoding.recipe_of(int(in_column.argmax()))
        curves += _curves(predictor, examples, in_column, recipe, decoded[names[index]])
    return Influence({names[index]: float(importances[index]) for index in ranking}, curves)
