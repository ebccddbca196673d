"""Parsing text as days since 1970 or as hours since midnight, and reading a zone's clock."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser, tz

from spark_dkrr.columns import periods
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.numbers import with_ascii_digits

SECONDS_PER_DAY = 86_400
#: The orders of day, month and year in a date of three numbers.
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_FORMS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2024-02-01
    r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",  # 1.2.24
    rf"\d\d?[a-z.]{{0,2}}[- ]{_MONTH}[-,. ]+\d{{2,4}}",  # 1st Feb 2024
    rf"{_MONTH}\.? \d\d?[a-z]{{0,2}},? \d{{4}}",  # Feb 1, 2024
)
#: A date, perhaps after the name of its weekday, and perhaps before a time.
_DATE = rf"(?i)^([a-z]{{3,9}},? )?({'|'.join(_DATE_FORMS)})($|,?[ T]\d)"
_THREE_NUMBERS = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{2,4})(.*)")
#: 18:30, 18:30:15.5 or 18.30.15, perhaps with am or pm.
_TIME = r"(?i)^(\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?|\.(\d\d)\.(\d\d)) ?([ap]m)?$"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAMES_OF_UTC = re.compile(r"(Etc/)?(UTC|UCT|GMT|Universal|Zulu)|Z|[+-]00:?00")
#: Clocks change on a quarter of an hour, so a zone's offset is looked up once for each quarter.
_SECONDS_PER_QUARTER = 900
#: About the years 259 and 9955, which Python's dates can hold in any zone.
_QUARTER_LIMITS = (-6e7, 2.8e8)
_MICROSECOND_DIGITS = 6
_MICROSECONDS_PER_DAY = SECONDS_PER_DAY * 10**_MICROSECOND_DIGITS
#: A spreadsheet counts days from the end of 1899.
_SERIAL_OF_1970 = 25_569
#: The numbers that may be a date written as 20240201.
_COMPACT_DATES = (1e7, 3e7)
#: A smaller number is not taken for seconds or milliseconds since 1970: any would be near 1970.
_MIN_EPOCH_SECONDS = 1e8


def canonical_zone(zone: str) -> str:
    """Return "UTC" for each of its names, so that a recipe does not depend on the one in use."""
    return "UTC" if _NAMES_OF_UTC.fullmatch(zone) else zone


@cache
def _zone_rules(zone: str) -> tzinfo:
    """Return the rules of a zone such as `Europe/Berlin` or `+02:00`, or UTC if it is unknown."""
    name = f"UTC{zone}" if zone.startswith(("+", "-")) else zone
    return tz.gettz(name) or UTC


def wall_clock(instants: Array, zone: str) -> Array:
    """Convert days since 1970 in UTC to the days that the clocks of `zone` show."""
    if zone == "UTC":
        return instants
    # Whole microseconds give the very double that the same clock time gives as text.
    seconds = np.round(instants * SECONDS_PER_DAY, _MICROSECOND_DIGITS)
    quarters = np.nan_to_num(seconds) // _SECONDS_PER_QUARTER
    distinct, positions = np.unique(quarters.clip(*_QUARTER_LIMITS), return_inverse=True)
    offsets = np.zeros(len(distinct))
    for index, quarter in enumerate(distinct.tolist()):
        moment = _EPOCH + timedelta(seconds=quarter * _SECONDS_PER_QUARTER)
        offset = moment.astimezone(_zone_rules(zone)).utcoffset() or timedelta()
        offsets[index] = offset.total_seconds()
    return (seconds + offsets[positions]) / SECONDS_PER_DAY


def moments(days: Array) -> pa.Array:
    """Convert days since 1970 to timestamps with no zone. NaN becomes null."""
    whole, fraction = np.divmod(np.nan_to_num(days), 1)
    microseconds = whole.astype(np.int64) * _MICROSECONDS_PER_DAY
    microseconds += (fraction * _MICROSECONDS_PER_DAY).round().astype(np.int64)
    return pa.array(microseconds, pa.timestamp("us"), mask=np.isnan(days))


def instants(days: Array, zone: str) -> pa.Array:
    """Undo `wall_clock`. A time that the clocks skip moves on, and a repeated one is the first."""
    encoded = moments(days).dictionary_encode()
    rules = _zone_rules(zone)
    in_utc = [
        tz.resolve_imaginary(moment.replace(tzinfo=rules)).astimezone(UTC)
        for moment in encoded.dictionary.to_pylist()
    ]
    return pa.array(in_utc, pa.timestamp("us", "UTC")).take(encoded.indices)


def _parse_distinct(text: pa.Array, pattern: str, parse: Callable[[str], float]) -> Array:
    """Parse each distinct cell that matches `pattern` once. Any other cell is NaN."""
    encoded = with_ascii_digits(text).dictionary_encode()
    # A null cell takes the extra last entry.
    values = np.full(len(encoded.dictionary) + 1, np.nan)
    matching = pc.indices_nonzero(pc.match_substring_regex(encoded.dictionary, pattern))
    cells = encoded.dictionary.take(matching).to_pylist()
    for index, cell in zip(matching.to_pylist(), cells, strict=True):
        with suppress(ValueError, OverflowError):
            values[index] = parse(cell)
    return values[encoded.indices.fill_null(-1).to_numpy()]


def _in_iso_order(cell: str, order: str) -> str:
    """Rewrite a date of three numbers as year-month-day. Any other cell stays as it is."""
    parts = _THREE_NUMBERS.fullmatch(cell)
    if parts is None:
        return cell
    fields = dict(zip(order, map(int, parts.groups()[:3]), strict=True))
    year = periods.full_year(fields["y"])
    return datetime(year, fields["m"], fields["d"]).date().isoformat() + parts[4]


def _parse_day(order: str, zone: str, cell: str) -> float:
    cell = _in_iso_order(cell, order)
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        moment = parser.parse(cell)
    if moment.tzinfo:
        moment = moment.astimezone(_zone_rules(zone))
    return moment.replace(tzinfo=UTC).timestamp() / SECONDS_PER_DAY


def days(text: pa.Array, order: str, zone: str = "UTC") -> Array:
    """Parse dates and timestamps as days since 1970. The rest are NaN.

    `order` matters only for a date of three numbers whose first is below 100. A timestamp with an
    offset is read on the clock of `zone`, and one without is taken as it is written.
    """
    return _parse_distinct(text, _DATE, partial(_parse_day, order, zone))


def period_starts(text: pa.Array) -> Array:
    """Parse periods such as 2024-01 and 2024Q1 as their first days. The rest are NaN."""
    return _parse_distinct(text, periods.MAYBE_PERIOD, periods.first_day)


def _compact_dates(values: Array) -> Array:
    """Read numbers such as 20240201 as days since 1970. The rest are NaN."""
    lowest, highest = _COMPACT_DATES
    plausible = (values >= lowest) & (values < highest) & (values % 1 == 0)
    text = pa.array(np.where(plausible, values, 0).astype(np.int64)).cast(pa.string())
    return _parse_distinct(text, r"^\d{8}$", partial(_parse_day, "ymd", "UTC"))


def from_numbers(values: Array, near: float) -> Array:
    """Read dates that were stored as numbers, as days since 1970.

    A number may be a spreadsheet's serial, days, seconds or milliseconds since 1970, or 20240201.
    Those readings lie at least 70 years apart, so the right one is within 35 of the day `near`.
    """
    large = np.where(np.abs(values) < _MIN_EPOCH_SECONDS, np.nan, values)
    candidates = np.array(
        [
            values - _SERIAL_OF_1970,
            values,
            large / SECONDS_PER_DAY,
            large / (1000 * SECONDS_PER_DAY),
            _compact_dates(values),
        ]
    )
    distances = np.nan_to_num(np.abs(candidates - near), nan=np.inf)
    nearest = candidates[distances.argmin(axis=0), np.arange(len(values))]
    return np.where(distances.min(axis=0) < _SERIAL_OF_1970 / 2, nearest, np.nan)


def as_text(day: float) -> str:
    """Write days since 1970 as a date, with its time unless that is midnight."""
    moment = np.datetime64(round(SECONDS_PER_DAY * day), "s")
    return str(moment).replace("T", " ").removesuffix(" 00:00:00")


def _parse_hour(cell: str) -> float:
    parts = re.match(_TIME, cell)
    assert parts is not None
    hour = int(parts[1])
    minute = int(parts[2] or parts[4])
    second = float(parts[3] or parts[5] or 0)
    # Both 24:00 and a leap second are valid.
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError(cell)
    if half_of_day := parts[6]:
        hour %= 12
        if half_of_day.lower() == "pm":
            hour += 12
    return hour + minute / 60 + second / 3600


def hours(text: pa.Array) -> Array:
    """Parse times of day as hours since midnight. The rest are NaN."""
    return _parse_distinct(text, _TIME, _parse_hour)
