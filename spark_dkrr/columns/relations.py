"""How the other columns go with the time column, and which dates are measured from which."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.calendar import MONTHS, PARTS, WEEK, YEAR, month_start, months_of
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.conventions import ProfiledTable
from spark_dkrr.columns.kinds import Date
from spark_dkrr.columns.recipe import Recipe
from spark_dkrr.policy import columns as policy

_HOURS_PER_DAY = 24
_THURSDAY = 3
_MONTHS_PER_QUARTER = 3
#: Names such as `fiscal_year` and `weekNumber`, but not `weekly_price`.
_CALENDAR_NAME = re.compile(
    r"(?i)(year|season|quarter|month|week)(?!ly)|(^|[\W_])(yr|fy|qtr)($|[\W_])"
)


class _Field(NamedTuple):
    """A number that people derive from a date, up to a constant."""

    values: Array
    #: Tells apart the occasions on which a value recurs, such as the years of a month.
    occasions: Array


def _sampled_values(recipe: Recipe, table: ProfiledTable) -> Array | None:
    """Return a column's values in the sampled rows, with NaN where a row has none."""
    sample = table.profiles[recipe.column].sample if recipe.is_used else None
    if sample is None:
        return None
    values = recipe.known(recipe.values(sample.cells))
    return np.where(values < 0, np.nan, values) if recipe.is_category else values


def _calendar_fields(times: Array) -> dict[str, _Field]:
    days = np.floor(times)
    months = months_of(days)
    years = months // MONTHS
    weekdays = PARTS["weekday"].of(days)
    # An ISO week belongs to the year of its Thursday.
    thursdays = days - weekdays + _THURSDAY
    iso_years = months_of(thursdays) // MONTHS
    return {
        "year": _Field(years, days),
        "ISO year": _Field(iso_years, days),
        "quarter": _Field(months % MONTHS // _MONTHS_PER_QUARTER, years),
        "month": _Field(months % MONTHS, years),
        "week": _Field((thursdays - month_start(MONTHS * iso_years)) // WEEK, iso_years),
        "date in the year": _Field(PARTS["date in the year"].of(days), years),
        "day of the month": _Field(PARTS["day of the month"].of(days), months),
        "weekday": _Field(weekdays, days),
        "hour": _Field(np.round(_HOURS_PER_DAY * PARTS["time of day"].of(times), 3) // 1, days),
    }


def _ranks(values: Array) -> Array:
    """Return twice the ranks, so that ties have their middle one as a whole number."""
    ordered = np.sort(values)
    return np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")


def _distinct_rows(*columns: Array) -> Array:
    """Return the columns of the distinct rows, which are sorted by the first column."""
    ordered = np.array(columns)[:, np.lexsort(columns[::-1])]
    return ordered[:, np.diff(ordered, prepend=np.nan).any(axis=0)]


def _count_unusual(values: Array) -> int:
    """Count all but the commonest value, which shows nothing: a rare flag is nearly always 0."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))


def _rank_correlation(one: Array, other: Array) -> float:
    if not (np.ptp(one) and np.ptp(other)):
        return 0.0
    return float(np.corrcoef(_ranks(one), _ranks(other))[0, 1])


def _is_function_of(field: Array, values: Array, occasions: Array) -> bool:
    """Return whether rows of different occasions agree where the field does, beyond chance."""
    field, values, _ = _distinct_rows(field, values, occasions)
    repeats = np.diff(field) == 0
    if np.diff(values)[repeats].any():
        return False
    return _count_unusual(values[1:][repeats]) >= policy.MIN_AGREEING_ROWS


def _is_monotone(values: Array, times: Array) -> bool:
    """Return whether each time has one value, which only rises or only falls, as a count does."""
    times, values = _distinct_rows(times, values)
    steps = np.diff(values)
    is_one_way = (steps >= 0).all() or (steps <= 0).all()
    is_borne_out = _count_unusual(values) >= policy.MIN_AGREEING_ROWS
    return bool(is_one_way and np.diff(times).all() and is_borne_out)


def _is_explained_by(values: Array, *columns: Array) -> bool:
    """Return whether the values are all but a linear function of the columns."""
    design = np.column_stack([column - column.mean() for column in columns])
    centred = values - values.mean()
    residuals = centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0]
    return bool(residuals.var() < policy.DERIVED_UNEXPLAINED * centred.var())


def _is_wave(values: Array, days: Array) -> bool:
    """Return whether the values are a sine or a cosine of the time of year."""
    angles = 2 * np.pi * days / YEAR
    harmonics = range(1, policy.DERIVED_HARMONICS + 1)
    return any(_is_explained_by(values, np.cos(k * angles), np.sin(k * angles)) for k in harmonics)


def _is_constant_of_calendar(recipe: Recipe, value: float, days: Array) -> bool:
    """Return whether a column with one value is likely to be the year or the like."""
    written = recipe.levels[int(value)] if recipe.is_category else recipe.show(value)
    year = 1970 + int(months_of(days).max()) // MONTHS
    names_the_year = re.search(rf"(?<![\d.]){year}(?![\d.])", written)
    is_plausible = names_the_year or _CALENDAR_NAME.search(recipe.column)
    return bool(is_plausible and np.ptp(days) <= YEAR + 1)


def _follows(recipe: Recipe, values: Array, times: Array, time_is_date: bool) -> bool:
    """Return whether a column that is no date is a function of the time, or moves with it."""
    if not np.ptp(values):
        return time_is_date and _is_constant_of_calendar(recipe, values[0], times)
    if _is_monotone(values, times):
        return True
    fields = list(_calendar_fields(times).values()) if time_is_date else []
    # A price that is set each month is no function of the month, unless it recurs each year.
    is_plausible = recipe.is_category or _CALENDAR_NAME.search(recipe.column)
    for field in fields:
        if _is_function_of(field.values, values, times if is_plausible else field.occasions):
            return True
    if recipe.is_category:
        return time_is_date and _is_function_of(months_of(times), values, times)
    if abs(_rank_correlation(values, times)) > policy.TRENDING_CORRELATION:
        return True
    if any(_is_explained_by(values, field.values) for field in fields):
        return True
    return time_is_date and _is_wave(values, times)


def _counts_time(values: Array, days: Array) -> bool:
    """Return whether a column that follows the time is the year, or a count of elapsed time."""
    years = months_of(days) // MONTHS
    return not np.ptp(values) or _is_explained_by(values, years) or _is_explained_by(values, days)


def _related(recipe: Recipe, time: Recipe, all_times: Array, table: ProfiledTable) -> Recipe:
    all_values = _sampled_values(recipe, table)
    if all_values is None:
        return recipe
    has_both = np.isfinite(all_values) & np.isfinite(all_times)
    if has_both.sum() < policy.MIN_RELATED_ROWS:
        return recipe
    values = all_values[has_both]
    times = all_times[has_both]
    if recipe.is_date:
        # The rank correlation of n unrelated pairs has a standard error of about 1 / √n.
        by_chance = policy.MOVING_DATE_Z_SCORE / np.sqrt(len(times))
        needed = max(policy.MOVING_DATE_CORRELATION, float(by_chance))
        return replace(recipe, follows_time=_rank_correlation(values, times) > needed)
    if not _follows(recipe, values, times, time.is_date):
        return recipe
    # The paper's kernel falls back to the mean beyond the range. The accurate preset's are flat.
    can_be_held = time.is_date and not (table.coded or recipe.is_category)
    return replace(recipe, follows_time=True, held=can_be_held and _counts_time(values, times))


def _with_time_between_dates(recipes: Sequence[Recipe]) -> list[Recipe]:
    """Measure each date from the time column and, if they are few, from the dates before it."""
    dates = [recipe for recipe in recipes if isinstance(recipe, Date)]
    dates.sort(key=lambda date: not date.is_time)
    all_pairs = len(dates) <= policy.MAX_PAIRED_DATES
    measured: dict[str, Recipe] = {}
    for position, date in enumerate(dates):
        others = [other for other in dates[:position] if all_pairs or other.is_time]
        measured[date.column] = replace(
            date,
            since=tuple(other.column for other in others),
            relative=date.follows_time and dates[0].is_time,
        )
    return [measured.get(recipe.column, recipe) for recipe in recipes]


def with_relations(recipes: Sequence[Recipe], table: ProfiledTable) -> list[Recipe]:
    """Return the recipes with what the sampled rows show of their relation to the time column."""
    time = next((recipe for recipe in recipes if recipe.is_time), None)
    times = _sampled_values(time, table) if time else None
    if time and times is not None:
        recipes = [one if one is time else _related(one, time, times, table) for one in recipes]
    return _with_time_between_dates(recipes)
