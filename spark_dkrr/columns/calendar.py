"""The parts of a date that recur: the time of day, the weekday, the season and holidays."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.feature import Feature
from spark_dkrr.policy import columns as policy

#: The mean length of a Gregorian year, in days.
YEAR = 365.2425
WEEK = 7
MONTHS = 12
#: Day 0, the first of January 1970, was a Thursday. Monday is weekday 0.
WEEKDAY_OF_DAY_0 = 3
_MAX_DAYS_IN_MONTH = 31
_MAX_WEEKS_IN_MONTH = 5
#: About the years 53 and 9909. Days beyond them are clipped, so that they stay valid dates.
_DAY_LIMITS = (-7e5, 2.9e6)
#: A time of day is rounded to about a millisecond, so that it is the same on every date.
_TIME_OF_DAY_DIGITS = 8


def _month_and_day(days: Array) -> tuple[Array, Array]:
    """Return the month of the year and the day of the month, both counted from 0."""
    dates = np.floor(days).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    return months.astype(np.int64) % MONTHS, (dates - months).astype(np.int64)


def _time_of_day(days: Array) -> Array:
    return np.round(days % 1, _TIME_OF_DAY_DIGITS) % 1


def _weekday(days: Array) -> Array:
    return (np.floor(days) + WEEKDAY_OF_DAY_0) % WEEK


def _time_of_year(days: Array) -> Array:
    return days / YEAR % 1


def _date_in_year(days: Array) -> Array:
    month, day = _month_and_day(days)
    return _MAX_DAYS_IN_MONTH * month + day


def _weekday_of_month(days: Array) -> Array:
    """Return a code for a day such as the fourth Thursday of November.

    A month's last Monday always counts as its fifth, since several holidays are defined so.
    """
    month, day = _month_and_day(days)
    weekday = _weekday(days)
    month_a_week_later, _ = _month_and_day(days + WEEK)
    is_last_monday = (weekday == 0) & (month_a_week_later != month)
    week = np.where(is_last_monday, _MAX_WEEKS_IN_MONTH - 1, day // WEEK)
    return (month * _MAX_WEEKS_IN_MONTH + week) * WEEK + weekday


class CalendarPart(NamedTuple):
    """One recurring part of a date."""

    name: str
    #: Gives the part's value for days since 1970.
    of: Callable[[Array], Array]
    #: The number of its values, or 0 for a place on a circle, from 0 to 1.
    levels: int = 0

    @property
    def needs(self) -> float:
        """The days that the training rows must span for this part to become a feature."""
        return policy.CALENDAR_MIN_DAYS[self.name]

    def features(self, column: str, coded: bool) -> list[Feature]:
        """Name the columns that `encode` returns."""
        title = f"{column}: {self.name}"
        if coded:
            return [Feature(title, "code" if self.levels else "cycle", self.levels)]
        # A place on a circle takes two columns, its cosine and its sine.
        return [Feature(f"{title}={index}", "flag") for index in range(self.levels or 2)]

    def encode(self, days: Array, coded: bool) -> Array:
        """Return one column if `coded`, and otherwise flags or a point on the unit circle."""
        values = self.of(days.clip(*_DAY_LIMITS))[:, None].astype(float)
        if coded:
            return values
        if self.levels:
            return (values == np.arange(self.levels)).astype(float)
        angles = 2 * np.pi * values
        return np.hstack([np.cos(angles), np.sin(angles)])


PARTS = {
    part.name: part
    for part in (
        CalendarPart("time of day", _time_of_day),
        CalendarPart("weekday", _weekday, WEEK),
        CalendarPart("time of year", _time_of_year),
        # These two find fixed and moving holidays, with no list of them.
        CalendarPart("date in the year", _date_in_year, MONTHS * _MAX_DAYS_IN_MONTH),
        CalendarPart(
            "weekday of the month", _weekday_of_month, MONTHS * _MAX_WEEKS_IN_MONTH * WEEK
        ),
    )
}


def parts_for(span: float, num_dates: int, whole_days: bool, coded: bool) -> tuple[str, ...]:
    """Return the parts that `num_dates` distinct dates over `span` days can inform."""
    is_daily = span < policy.DAILY_MAX_GAP_DAYS * num_dates
    names = []
    if not whole_days:
        names.append("time of day")
    if is_daily:
        names.append("weekday")
    names.append("time of year")
    # Holidays have hundreds of levels, which only a fit that takes codes can afford.
    if is_daily and coded:
        names += ["date in the year", "weekday of the month"]
    return tuple(name for name in names if span >= PARTS[name].needs)
