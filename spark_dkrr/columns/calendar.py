"""The parts of a date that recur: the time of day, the week, the month, the season and holidays."""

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
_FRIDAY = 4
#: The days at a month's end that are told apart, and with them all codes of `_turn_of_month`.
_LAST_DAYS = 7
_TURN_LEVELS = 7 + _LAST_DAYS
#: About the years 53 and 9909. Days beyond them are clipped, so that they stay valid dates.
_DAY_LIMITS = (-7e5, 2.9e6)
#: A time of day is rounded to about a millisecond, so that it is the same on every date.
_TIME_OF_DAY_DIGITS = 8


def months_of(days: Array) -> Array:
    """Return the month that each day is in, counted from January 1970."""
    dates = np.floor(days.clip(*_DAY_LIMITS)).astype("datetime64[D]")
    return dates.astype("datetime64[M]").astype(np.int64)


def month_start(months: Array) -> Array:
    """Return the first day of each month, in days since 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(float)


def _month_and_day(days: Array) -> tuple[Array, Array]:
    """Return the month of the year and the day of the month, both counted from 0."""
    months = months_of(days)
    return months % MONTHS, np.floor(days) - month_start(months)


def _time_of_day(days: Array) -> Array:
    return np.round(days % 1, _TIME_OF_DAY_DIGITS) % 1


def _weekday(days: Array) -> Array:
    return (np.floor(days) + WEEKDAY_OF_DAY_0) % WEEK


def _time_of_year(days: Array) -> Array:
    return days / YEAR % 1


def _day_of_month(days: Array) -> Array:
    return _month_and_day(days)[1]


def _turn_of_month(days: Array) -> Array:
    """Return a code for the days that no day of the month stands for, and 0 for all others.

    They are the month's last days, counted back from its end, and the paydays that a weekend has
    moved: from the last day or the 15th back to Friday, and from the first on to Monday.
    """
    day = _day_of_month(days) + 1
    days_left = month_start(months_of(days) + 1) - np.floor(days) - 1
    is_friday = _weekday(days) == _FRIDAY
    is_monday = _weekday(days) == 0
    moved_paydays = [
        is_friday & np.isin(days_left, (1, 2)),
        is_friday & np.isin(day, (13, 14)),
        is_monday & np.isin(day, (2, 3)),
    ]
    on_weekend = _weekday(days) > _FRIDAY
    due_on_weekend = [on_weekend & due for due in (days_left == 0, day == 15, day == 1)]
    last_days = [days_left == count for count in range(_LAST_DAYS)]
    return np.select([*moved_paydays, *due_on_weekend, *last_days], range(1, _TURN_LEVELS))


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
        CalendarPart("day of the month", _day_of_month, _MAX_DAYS_IN_MONTH),
        CalendarPart("turn of the month", _turn_of_month, _TURN_LEVELS),
        # These two find fixed and moving holidays, with no list of them.
        CalendarPart("date in the year", _date_in_year, MONTHS * _MAX_DAYS_IN_MONTH),
        CalendarPart(
            "weekday of the month", _weekday_of_month, MONTHS * _MAX_WEEKS_IN_MONTH * WEEK
        ),
    )
}


MONTH_PARTS = ("day of the month", "turn of the month")


def parts_for(span: float, num_dates: int, whole_days: bool, coded: bool) -> tuple[str, ...]:
    """Return the parts that `num_dates` distinct dates over `span` days can inform."""
    is_daily = span < policy.DAILY_MAX_GAP_DAYS * num_dates
    names = []
    if not whole_days:
        names.append("time of day")
    if is_daily:
        names.append("weekday")
    names.append("time of year")
    # These have dozens or hundreds of levels, which only a fit that takes codes can afford.
    if is_daily and coded:
        names += MONTH_PARTS
        names += ["date in the year", "weekday of the month"]
    return tuple(name for name in names if span >= PARTS[name].needs)
