"""One number that a column's encoding gives to the fit."""

from __future__ import annotations

from typing import NamedTuple


class Feature(NamedTuple):
    name: str
    #: "number", "flag" (0 or 1), "gap" (1 where the feature before it was filled in), "code",
    #: "cycle" (a place on a circle, from 0 to 1), or "time" for the number that is the row's time.
    kind: str = "number"
    #: The number of a code's levels. Any other value is -1.
    levels: int = 0
