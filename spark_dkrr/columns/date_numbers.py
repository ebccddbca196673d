"""Reading a time column of numbers, such as 202401 or seconds since 1970, as dates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa

from spark_dkrr.columns.calendar import MONTHS, PARTS, WEEK, month_start, months_of
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.dates import SECONDS_PER_DAY, instants, moments, wall_clock

#: Every form gives a larger number, and a timestamp in days since 1970 a smaller one.
MIN_NUMBER = 1e5
#: What people write for no date.
PLACEHOLDERS = (-1, 0, 999912, 999999, 99991231, 99999999)
#: Digits that start with another year are not a date.
_YEARS = (1800, 2099)
#: A count since 1970 is a date from 1973 to 2100. A smaller one is more likely a step number.
_EPOCH_SECONDS = (1e8, 4.1e9)
#: For hours, minutes and seconds: how many there are, and the seconds in each.
_CLOCK = ((24, 3600), (60, 60), (60, 1))
_NANOSECONDS_IN = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 1000, "nanoseconds": 1}


def _year_and_pairs(values: Array, count: int) -> tuple[Array, list[Array], Array]:
    """Split numbers into a year and `count` pairs of digits. The mask is of those that can be."""
    first, last = _YEARS
    is_valid = (values >= first * 100.0**count) & (values < (last + 1) * 100.0**count)
    whole = np.where(is_valid, values, 0).astype(np.int64)
    pairs = [whole // 100**place % 100 for place in reversed(range(count))]
    return whole // 100**count, pairs, is_valid & (whole == values)


def _from_digits(count: int, values: Array, zone: str) -> Array:
    """Read a year and then `count` of the month, day, hour, minute and second."""
    years, (month, *rest), is_valid = _year_and_pairs(values, count)
    months = MONTHS * (years - 1970) + month - 1
    days = month_start(months) + (rest[0] - 1 if rest else 0)
    is_valid &= (month >= 1) & (month <= MONTHS) & (months_of(days) == months)
    seconds = days * SECONDS_PER_DAY
    for pair, (limit, length) in zip(rest[1:], _CLOCK, strict=False):
        is_valid &= pair < limit
        seconds += pair * length
    return np.where(is_valid, seconds / SECONDS_PER_DAY, np.nan)


def _from_weeks(values: Array, zone: str) -> Array:
    """Read a year and an ISO week as its Monday. Week 1 is that of the 4th of January."""
    years, (week,), is_valid = _year_and_pairs(values, 1)
    fourth = month_start(MONTHS * (years - 1970)) + 3
    mondays = fourth - PARTS["weekday"].of(fourth) + WEEK * (week - 1)
    return np.where(is_valid & (week <= 53), mondays, np.nan)


def _from_epoch(per_second: float, values: Array, zone: str) -> Array:
    lowest, highest = _EPOCH_SECONDS
    seconds = values / per_second
    seconds = np.where((seconds >= lowest) & (seconds < highest), seconds, np.nan)
    return wall_clock(seconds / SECONDS_PER_DAY, zone)


#: Each gives days since 1970, or NaN, for numbers and a time zone. The first that fits is taken.
FORMS: dict[str, Callable[[Array, str], Array]] = {
    "yyyymm": partial(_from_digits, 1),
    "yyyyww": _from_weeks,
    "yyyymmdd": partial(_from_digits, 2),
    "yyyymmddhh": partial(_from_digits, 3),
    "yyyymmddhhmm": partial(_from_digits, 4),
    "yyyymmddhhmmss": partial(_from_digits, 5),
    "seconds": partial(_from_epoch, 1),
    "milliseconds": partial(_from_epoch, 1e3),
    "microseconds": partial(_from_epoch, 1e6),
    "nanoseconds": partial(_from_epoch, 1e9),
}


def write(days: Array, form: str, zone: str) -> pa.Array:
    """Write days since 1970 as whole numbers in one of the `FORMS`. No day may be missing."""
    if form in _NANOSECONDS_IN:
        nanoseconds = 1000 * instants(days, zone).cast(pa.int64()).to_numpy()
        return pa.array(nanoseconds // _NANOSECONDS_IN[form])
    pattern = "%G%V" if form == "yyyyww" else "%Y%m%d%H%M%S"
    digits = [moment.strftime(pattern)[: len(form)] for moment in moments(days).to_pylist()]
    return pa.array(digits, pa.string()).cast(pa.int64())
