"""Writing dates as a column of text has them, such as 2024Q1, Jan 2024 or 31.01.2024."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime

from spark_dkrr.columns.periods import MONTH_NAMES

_TOKEN = re.compile(r"\d+|[^\W\d_]+|.")
_MONTHS_IN_QUARTER = 3
_MONTHS_IN_HALF = 6


def _fields(moment: datetime) -> dict[str, str]:
    """Return the ways to write each part of a date, the likeliest first, by their saved names."""
    week_year, week, _ = moment.isocalendar()
    fields = {"year": f"{moment.year}", "week_year": f"{week_year}"}
    numbers = {
        "month": moment.month,
        "day": moment.day,
        "hour": moment.hour,
        "minute": moment.minute,
        "second": moment.second,
        "week": week,
    }
    fields |= {f"{name}_padded": f"{number:02}" for name, number in numbers.items()}
    fields["year_short"] = f"{moment.year % 100:02}"
    fields["quarter"] = f"{(moment.month - 1) // _MONTHS_IN_QUARTER + 1}"
    fields["half"] = f"{(moment.month - 1) // _MONTHS_IN_HALF + 1}"
    fields |= {name: f"{number}" for name, number in numbers.items()}
    month = MONTH_NAMES[moment.month - 1]
    for name, word in (("month_short", month[:3]), ("month_name", month)):
        fields[name] = word.title()
        fields[f"{name}_lower"] = word
        fields[f"{name}_upper"] = word.upper()
    return fields


def find_template(cells: Sequence[str], moments: Sequence[datetime]) -> str | None:
    """Return a template such as "{year}Q{quarter}" that writes each moment as its cell, if any."""
    tokens = [_TOKEN.findall(cell) for cell in cells]
    if len({len(row) for row in tokens}) != 1:
        return None
    fields = [_fields(moment) for moment in moments]
    unused = list(fields[0])
    pieces = []
    for written in zip(*tokens, strict=True):
        fitting = [name for name in unused if tuple(row[name] for row in fields) == written]
        if fitting:
            unused.remove(fitting[0])
            pieces.append(f"{{{fitting[0]}}}")
        elif len(set(written)) == 1 and written[0] not in "{}":
            pieces.append(written[0])
        else:
            return None
    template = "".join(pieces)
    # The year of a week is that of its Thursday, which the cells may not have shown yet.
    return template.replace("{year}", "{week_year}") if "{week" in template else template


def write(template: str, moment: datetime) -> str:
    """Write a moment by a template of `find_template`."""
    return template.format_map(_fields(moment))
