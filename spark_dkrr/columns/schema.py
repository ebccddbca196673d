"""Deciding from the profiles how each column of a training table is read, or why it is left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict

from spark_dkrr.columns.conventions import ProfiledTable
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.kinds import Category, Number, Text, Unused, kind_of, label_kind_of
from spark_dkrr.columns.kinds.scalar import Scalar
from spark_dkrr.columns.kinds.text import holds_words
from spark_dkrr.columns.kinds.vector import check_num_features
from spark_dkrr.columns.profile import Reading
from spark_dkrr.columns.recipe import Learned, LeftOut, Recipe
from spark_dkrr.columns.relations import with_relations
from spark_dkrr.columns.spec import ColumnSpec
from spark_dkrr.errors import DataError
from spark_dkrr.policy import columns as policy

LEFT_OUT = "left out"


class ColumnDescription(TypedDict):
    """How a column was read. It is a row of `summary.columns`."""

    name: str
    readAs: str
    missing: int
    detail: str


class Schema(NamedTuple):
    """How a table is read, and what the user is told of that."""

    encoding: Encoding
    columns: list[ColumnDescription]
    warnings: list[str]
    #: By role, the recipe that parses the label, a weight or the subset.
    roles: Mapping[str, Scalar] = {}


def _has_row_of_totals(reading: Reading) -> bool:
    """Return whether the largest value is the sum of the others: total = 2 * largest."""
    largest = reading.high[0]
    if reading.count < policy.MIN_VALUES_FOR_TOTAL or largest <= 0:
        return False
    return bool(abs(reading.total[0] / largest - 2) < policy.TOTAL_TOLERANCE)


def _learn_role(role: str, column: ColumnSpec, table: ProfiledTable) -> Scalar:
    """Return the recipe that parses a column that must hold numbers, such as the label."""
    name = column.name
    profile = table.profiles[name]
    if not profile.present:
        raise DataError(f"Column {name!r} ({role}) has no values. Check the file and --missing.")
    kind = label_kind_of(column, profile)
    if not (kind.can_be_label and issubclass(kind, Scalar)):
        cell = profile.reading(".").unreadable
        example = f", such as {cell!r}" if cell else ""
        raise DataError(
            f"Column {name!r} ({role}) must hold numbers, but is a {kind.kind}{example}. Choose "
            "another column, or convert this one."
        )
    recipe = kind.learn_parsing(column, table)
    reading = recipe.reading(table.profiles[name])
    if _has_row_of_totals(reading):
        table.warnings.append(
            f"One value of {name!r}, {reading.high[0]:g}, is the sum of the others. If that is a "
            "row of totals, remove it: it was used as data."
        )
    return recipe


def _has_words(column: ColumnSpec, table: ProfiledTable) -> bool:
    """Return whether a column is free text: by the user's word, or else by its cells."""
    if column.as_words is not None:
        return column.as_words
    profile = table.profiles[column.name]
    return not column.categorical and kind_of(column, profile) is Category and holds_words(profile)


def _learn_feature(column: ColumnSpec, table: ProfiledTable) -> Learned:
    """Let the column's kind learn its recipe, which is `Unused` if the kind leaves it out."""
    if column.excluded:
        return Learned(Unused(column.name), 0, [column.excluded])
    profile = table.profiles[column.name]
    if profile.present and _has_words(column, table):
        if table.coded:
            return Text.learn(column, table)
        table.warnings.append(
            f"Column {column.name!r} holds text, whose words this preset does not read. "
            'preset="accurate" would read them.'
        )
    try:
        if not profile.present and not column.strict:
            raise LeftOut("it is empty")
        learned = kind_of(column, profile).learn(column, table)
        recipe = replace(learned.recipe, stored_as=column.stored_as)
        is_text = column.stored_as == "string"
        return learned._replace(recipe=recipe.with_spelling(profile) if is_text else recipe)
    except LeftOut as reason:
        if column.asked:
            table.warnings.append(f"Column {column.name!r} is left out: {reason}.")
        return Unused.learn(column, table)._replace(details=[str(reason)])


def _time_column(recipes: Sequence[Recipe], table: ProfiledTable, given: str | None) -> str:
    """Return the name of the time column, or "" for none. With `given` None, the data decides."""
    if given is None:
        priorities = {}
        for recipe in recipes:
            priority = recipe.time_priority(table)
            if priority is not None:
                priorities[recipe.column] = priority
        return max(priorities, key=lambda name: priorities[name], default="")
    if given and not any(recipe.column == given and recipe.can_be_time for recipe in recipes):
        raise DataError(
            f"timeCol: column {given!r} must hold dates, timestamps or numbers. Convert it, "
            "or choose another."
        )
    return given


def _describe_feature(recipe: Recipe, learned: Learned) -> ColumnDescription:
    details = list(learned.details)
    if recipe.is_time:
        details.append("the time column")
    if recipe.follows_time:
        details.append("moves with the time column")
    if recipe.since:
        details.append(f"measured from {', '.join(recipe.since)}")
    if recipe.calendar:
        details.append(f"with {', '.join(recipe.calendar)}")
    read_as = recipe.kind if recipe.is_used else LEFT_OUT
    detail = "; ".join(details)
    return ColumnDescription(
        name=recipe.column, readAs=read_as, missing=learned.missing, detail=detail
    )


def with_codes(
    columns: Sequence[ColumnDescription], codes: Mapping[str, int] | None
) -> list[ColumnDescription]:
    """Add what the fit found: the numbers that are `codes`, each with the count of its values."""
    described = []
    for column in columns:
        column = column.copy()
        if codes and column["name"] in codes:
            found = f"each of its {codes[column['name']]:,} values has an effect of its own"
            column["readAs"] += " and category"
            column["detail"] = "; ".join(filter(None, [column["detail"], found]))
        described.append(column)
    return described


def _warn_of_missing_codes(lowest_values: Sequence[float], table: ProfiledTable) -> None:
    """Warn of lowest values, such as -999, that are likely to stand for a missing value."""
    for value, count in Counter(lowest_values).items():
        is_shared = count >= policy.SHARED_MISSING_CODE_COLUMNS
        could_be_code = value <= policy.HIGHEST_MISSING_CODE and value % 1 == 0
        if value in policy.USUAL_MISSING_CODES or (is_shared and could_be_code):
            table.warnings.append(
                f"{value:g} is the lowest value of {count} column(s). If it is a code for a "
                f"missing value, {table.remedies.code.format(value)}."
            )


def build_schema(
    columns: Sequence[ColumnSpec],
    table: ProfiledTable,
    time_col: str | None,
    roles: Mapping[str, ColumnSpec] | None = None,
) -> Schema:
    """Learn the encoding of a training table. The estimator, the job and `fit_frame` all call this.

    `time_col` is None to let the data choose the time column, and "" for none. `roles` has the
    label and the like, by the name of their role, where those are still to be parsed.
    """
    notes = []
    lowest_values = []
    role_recipes = {}
    for role, column in (roles or {}).items():
        role_recipes[role] = _learn_role(role, column, table)
        profile = table.profiles[column.name]
        reading = role_recipes[role].reading(profile)
        lowest_values.append(reading.low[0])
        missing = profile.rows - reading.count
        notes.append(ColumnDescription(name=column.name, readAs=role, missing=missing, detail=""))

    learned_columns = [_learn_feature(column, table) for column in columns]
    time_col = _time_column([learned.recipe for learned in learned_columns], table, time_col)
    recipes = []
    for learned in learned_columns:
        is_time = bool(time_col) and learned.recipe.column == time_col
        recipes.append(replace(learned.recipe, is_time=is_time).with_calendar(table))
    recipes = with_relations(recipes, table)
    for recipe, learned in zip(recipes, learned_columns, strict=True):
        notes.append(_describe_feature(recipe, learned))

    encoding = Encoding(tuple(recipes))
    if not encoding.used:
        raise DataError(
            f"No column is usable as a feature. Name some with {table.remedies.features}."
        )
    check_num_features(len(encoding.features), table.remedies)
    lowest_values += [recipe.low[0] for recipe in recipes if isinstance(recipe, Number)]
    _warn_of_missing_codes(lowest_values, table)
    return Schema(encoding, notes, table.warnings, role_recipes)
