"""How one raw column becomes features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_dkrr.columns import calendar, dates, numbers, units
from spark_dkrr.columns.categories import Lookup
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.feature import Feature
from spark_dkrr.errors import DataError


@dataclass(frozen=True)
class Recipe:
    column: str
    #: "number", "boolean", "date", "time", "category", "vector", or "unused" for no feature.
    kind: str
    #: What a missing value becomes: one number, or one for each element of a vector.
    fill: Sequence[float] = ()
    #: Whether one more feature says that the value was missing.
    indicator: bool = False
    #: The known categories, or the names of a vector's elements if it has any.
    levels: Sequence[str] = ()
    decimal: str = "."
    date_order: str = "dmy"
    #: Whether the decimal mark or date order was shown by text, and is not just the default.
    shown: bool = False
    missing: Sequence[str] = ()
    #: Whether a missing value stays NaN, for `handleInvalid` to decide on.
    strict: bool = False
    #: Whether a category or a part of the calendar is one feature, and not flags or a point.
    coded: bool = False
    unit: str = ""
    zone: str = "UTC"
    #: The training range of the value, or of each element.
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    #: The share of unknown categories to expect in new rows.
    unknown: float = 0.0
    #: The parts of the calendar that follow a date's own features.
    calendar: Sequence[str] = ()
    is_time: bool = False

    def features(self) -> list[Feature]:
        name = self.column
        if self.kind == "unused":
            return []
        if self.kind == "category" and self.coded:
            return [Feature(name, "code", len(self.levels))]
        if self.kind == "category":
            return [Feature(f"{name}={level}", "flag") for level in self.levels]
        if self.kind == "vector":
            names = self.levels or [f"{name}[{index}]" for index in range(len(self.fill))]
            return [Feature(element) for element in names]
        own = [Feature(name, "time" if self.is_time else "number")]
        own += [Feature(f"{name} is missing", "gap")] * self.indicator
        for part in self.calendar:
            title, levels = f"{name}: {part}", calendar.PARTS[part].levels
            if self.coded:
                own.append(Feature(title, "code" if levels else "cycle", levels))
            else:
                own += [Feature(f"{title}={k}", "flag") for k in range(levels or 2)]
        return own

    def show(self, value: float) -> str:
        return dates.as_text(value) if self.kind == "date" else f"{value:.10g}"

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.levels)

    def _dates(self, text: pa.Array) -> Array:
        days = dates.days(text, self.date_order, self.zone)
        if self.fill and np.isnan(days).sum() > text.null_count:
            serials = dates.from_numbers(self._numbers(text), self.fill[0])
            return np.where(np.isnan(days), serials, days)
        return days

    def _numbers(self, text: pa.Array) -> Array:
        text = units.without_unit(text, self.unit) if self.unit else text
        values = numbers.numbers(text, self.decimal)
        if np.isnan(values).sum() > text.null_count:
            mark = numbers.other_mark(self.decimal)
            other = numbers.truths(text) if self.kind == "boolean" else numbers.numbers(text, mark)
            values = np.where(np.isnan(values), other, values)
        return numbers.without_codes(values, self.missing)

    def _elements(self, cells: pa.Array) -> Array:
        result = np.full((len(cells), len(self.fill)), np.nan)
        if cells.null_count < len(cells):
            lengths = pc.unique(pc.list_value_length(cells).drop_null()).to_pylist()
            if lengths != [len(self.fill)]:
                raise DataError(
                    f"Column {self.column!r} must have {len(self.fill)} numbers in each row, not "
                    f"{' or '.join(map(str, lengths[:3]))}."
                )
            flat = cells.flatten().cast(pa.float64()).to_numpy(zero_copy_only=False)
            present = cells.is_valid().to_numpy(zero_copy_only=False)
            result[present] = flat.reshape(-1, len(self.fill))
        return numbers.without_codes(result, self.missing)

    def values(self, cells: pa.Array) -> Array:
        """A number for each cell, or a row of them for a vector. NaN where there is none."""
        if self.kind == "vector":
            return self._elements(cells)
        if pa.types.is_floating(cells.type):
            typed = numbers.without_codes(cells.to_numpy(zero_copy_only=False), self.missing)
            return dates.wall_clock(typed, self.zone)
        text = numbers.cleaned(cells, self.missing)
        if self.kind == "category":
            return self._lookup(text)
        if self.kind == "time":
            return dates.hours(text)
        return self._dates(text) if self.kind == "date" else self._numbers(text)

    def encode(self, values: Array) -> Array:
        """The features of what `values` read."""
        values = values if values.ndim == 2 else values[:, None]
        absent = np.isnan(values)
        if self.kind == "category" and self.coded:
            return np.where(absent, -1.0, values)
        if self.kind == "category":
            return (values == np.arange(len(self.levels))).astype(float)
        filled = values if self.strict else np.where(absent, self.fill, values)
        if not (self.calendar or self.indicator):
            return filled
        parts = [calendar.features(part, filled[:, 0], self.coded) for part in self.calendar]
        return np.hstack([filled, *[absent] * self.indicator, *parts])
