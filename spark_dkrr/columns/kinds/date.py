"""A column of dates or timestamps, typed or as text."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Self

import numpy as np
import pyarrow as pa

from spark_dkrr.columns import dates, numbers
from spark_dkrr.columns.calendar import PARTS, parts_for
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.conventions import ProfiledTable
from spark_dkrr.columns.feature import Feature
from spark_dkrr.columns.kinds.number import Number
from spark_dkrr.columns.kinds.scalar import Scalar
from spark_dkrr.columns.profile import Profile, Reading
from spark_dkrr.columns.spec import ColumnSpec
from spark_dkrr.policy import columns as policy

#: A date such as 01/02/2024, which depends on the date order.
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
#: A date such as 24-02-01, in which any of the numbers may be the year.
_TWO_DIGIT_YEAR = re.compile(r"\d\d[-/.]\d\d?[-/.]\d\d?($|\D)")


class Date(Scalar):
    """Days since 1970 on the local clock, and then the parts of the calendar."""

    kind = "date"
    column_type = "timestamp"
    # A number comes as text, since a double stands for a timestamp with a zone.
    types_as_doubles = ("timestamp",)
    is_date = True
    can_be_time = True
    has_conventions = True

    @classmethod
    def claimed_cells(cls, name: str, profile: Profile) -> int:
        return max(profile.reading(order).count for order in dates.DATE_ORDERS)

    @classmethod
    def _initial(cls, column: ColumnSpec, table: ProfiledTable) -> Self:
        return cls(column.name, missing=table.options.missing, zone=column.zone)

    def with_conventions(self, table: ProfiledTable) -> Self:
        name = self.column
        profile = table.profiles[name]
        order = table.date_order_of(name, self.date_order if self.shown else None)
        short_date = next(filter(_TWO_DIGIT_YEAR.match, profile.values), None)
        year_may_be_first = profile.reading("ymd").count == profile.present
        if short_date and year_may_be_first and not table.options.date_order:
            table.warnings.append(
                f"Column {name!r} was read as {order}, but in {short_date!r} the year may come "
                f"first. If it does, {table.remedies.year_first}."
            )
        shown = table.known_convention(name, "date") is not None
        return replace(self, date_order=order, shown=shown)

    def reading(self, profile: Profile) -> Reading:
        return profile.reading(self.date_order)

    def _count_unreadable(self, profile: Profile) -> int:
        # Numbers among the dates are read as serials.
        serials = profile.reading(".").count if self.reading(profile).unreadable else 0
        return super()._count_unreadable(profile) - serials

    def _details(self, profile: Profile) -> list[str]:
        details = [f"{self.show(self.low[0])} to {self.show(self.high[0])}"]
        if any(map(_DAY_OR_MONTH_FIRST.match, profile.values)):
            details.append(f"read as {self.date_order}")
        return details

    def time_priority(self, table: ProfiledTable) -> float | None:
        """Return the mean date, so that the date of a sale comes before the date of building."""
        profile = table.profiles[self.column]
        varies = self.high[0] > self.low[0]
        nearly_complete = self.reading(profile).count >= policy.TIME_COLUMN_SHARE * profile.rows
        return self.fill[0] if varies and nearly_complete else None

    def with_calendar(self, table: ProfiledTable) -> Self:
        # As flags, a calendar is so wide that only the time column gets one.
        if not (self.is_time or table.coded):
            return self
        reading = self.reading(table.profiles[self.column])
        span = self.high[0] - self.low[0]
        parts = parts_for(span, len(reading.distinct_dates), reading.whole, table.coded)
        return replace(self, calendar=parts, coded=table.coded and bool(parts))

    def features(self) -> list[Feature]:
        features = super().features()
        for part in self.calendar:
            features += PARTS[part].features(self.column, self.coded)
        return features

    def values(self, cells: pa.Array) -> Array:
        days = super().values(cells)
        return dates.wall_clock(days, self.zone) if pa.types.is_floating(cells.type) else days

    def _parse(self, text: pa.Array) -> Array:
        days = dates.days(text, self.date_order, self.zone)
        if self.fill and numbers.has_unparsed(text, days):
            serials = Number(self.column, decimal=self.decimal, missing=self.missing).values(text)
            days = numbers.or_else(days, dates.from_numbers(serials, near=self.fill[0]))
        return days

    def encode(self, values: Array) -> Array:
        features = super().encode(values)
        days = features[:, 0]
        parts = [PARTS[part].encode(days, self.coded) for part in self.calendar]
        return np.hstack([features, *parts])

    def show(self, value: float) -> str:
        return dates.as_text(value)
