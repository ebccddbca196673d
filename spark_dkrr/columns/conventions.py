"""A profiled table, and the decimal marks and date orders that its cells and the user imply."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from spark_dkrr.columns.profile import Profile
from spark_dkrr.errors import DataError
from spark_dkrr.policy import columns as policy

#: For each topic, the two conventions that can give one cell different values.
_RIVALS = {"decimal": (".", ","), "date": ("dmy", "mdy")}


class Remedies(NamedTuple):
    """The words that tell a user how to overrule a guess. The job replaces them with its flags."""

    decimal: str = "Cast the column to a number first."
    date_order: str = "Convert the column with to_date or to_timestamp first."
    year_first: str = "convert it with to_date first"
    missing: str = "replace them with null"
    code: str = "replace it with null"
    categorical: str = "categoricalCols"
    features: str = "featuresCols"
    exclude: str = "featuresCols"


class TextOptions(NamedTuple):
    """What the user or the file's format says of how the table's text is written."""

    decimal: str | None = None
    date_order: str | None = None
    #: Semicolons between the fields suggest that a point groups thousands.
    semicolons: bool = False
    #: The user's own codes for a missing value.
    missing: tuple[str, ...] = ()
    remedies: Remedies = Remedies()


def _evident_conventions(profiles: Iterable[Profile], topic: str) -> set[str]:
    """Return the conventions that the cells of at least one column clearly follow."""
    first, second = _RIVALS[topic]
    evident = set()
    for profile in profiles:
        lead = profile.forms[first] - profile.forms[second]
        ambiguous = profile.forms[f"either {topic}"]
        is_clear = policy.AMBIGUOUS_CELLS_PER_CLEAR_CELL * abs(lead) > ambiguous
        readable = max(profile.reading(first).count, profile.reading(second).count)
        if is_clear and profile.share(readable) > policy.READABLE_SHARE:
            evident.add(first if lead > 0 else second)
    return evident


@dataclass
class ProfiledTable:
    """What a kind of column consults when it learns a recipe, and where it leaves warnings."""

    profiles: dict[str, Profile]
    options: TextOptions = TextOptions()
    #: Whether the fit takes a category or a part of the calendar as one feature, a code.
    coded: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def remedies(self) -> Remedies:
        return self.options.remedies

    def known_convention(self, name: str, topic: str) -> str | None:
        """Return a column's convention for the topic "decimal" or "date", if anything shows it.

        The user's option counts first, then the column's own cells, then the rest of the table.
        """
        given = self.options.decimal if topic == "decimal" else self.options.date_order
        if given:
            return given
        for profiles in ([self.profiles[name]], self.profiles.values()):
            evident = _evident_conventions(profiles, topic)
            if len(evident) == 1:
                return evident.pop()
        return None

    def decimal_of(self, name: str, fallback: str | None = None) -> str:
        """Return a column's decimal mark, or raise a `DataError` if a guess could misread it."""
        if mark := self.known_convention(name, "decimal") or fallback:
            return mark
        cell = self.profiles[name].ambiguous.get("decimal")
        if cell is None or ("." in cell and not self.options.semicolons):
            return "."
        raise DataError(
            f"Column {name!r} is ambiguous: in {cell!r} the mark may be a decimal mark or a "
            f"thousands separator. {self.remedies.decimal}"
        )

    def date_order_of(self, name: str, fallback: str | None = None) -> str:
        """Return a column's date order, or raise a `DataError` if a guess could misread it."""
        if order := self.known_convention(name, "date") or fallback:
            return order
        cell = self.profiles[name].ambiguous.get("date")
        # Those who write a date with dots, as in 01.02.2024, put the day first.
        if cell is None or cell.count(".") >= 2:
            return "dmy"
        raise DataError(
            f"Column {name!r} is ambiguous: in {cell!r} the day or the month may come first. "
            + self.remedies.date_order
        )

    def warn_of_mixed_units(self, name: str) -> None:
        """Add a warning that quotes two units, if the column has measurements in several."""
        profile = self.profiles[name]
        units = profile.main_units()
        if len(units) > 1:
            first = min(profile.units[units[0]].values)
            second = min(profile.units[units[1]].values)
            self.warnings.append(
                f"Column {name!r} mixes units, as in {first!r} and {second!r}, and they are not "
                "converted. Write all its values in one unit."
            )
