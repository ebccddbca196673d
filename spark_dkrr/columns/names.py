"""Finding a column by its name, whatever its letter case and spacing."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from spark_dkrr.errors import DataError, suggest


def _normalized(name: str) -> str:
    words = unicodedata.normalize("NFC", name).split()
    return " ".join(words).casefold()


def match(name: str, available: Iterable[str]) -> str | None:
    """Return the column of this name, or else the only one that differs in case or spaces alone."""
    available = list(available)
    if name in available:
        return name
    alike = [other for other in available if _normalized(other) == _normalized(name)]
    return alike[0] if len(alike) == 1 else None


def require(name: str, available: Sequence[str]) -> str:
    """Return the column that matches one that a model needs, or raise a `DataError`."""
    column = match(name, available)
    if column is None:
        raise DataError(f"The model needs a column {name!r}. {suggest(name, available)}")
    return column


def is_unnamed(feature: str) -> bool:
    """Return whether a feature is known only by its place in a vector, as `features[3]` is."""
    return bool(re.search(r"\[\d+\]$", feature))
