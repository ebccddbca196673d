"""One number that a column's encoding gives to the fit."""

from __future__ import annotations

from typing import NamedTuple


class Feature(NamedTuple):
    """The name of one column of the feature matrix, and the way in which a fit may use it."""

    name: str
    #: - "number": any quantity.
    #: - "time": the number that is the row's time.
    #: - "flag": 0 or 1.
    #: - "gap": 1 where the feature before it was missing and was filled in, and otherwise 0.
    #: - "code": the position of a level, or -1 for any other value.
    #: - "cycle": a place on a circle, from 0 to 1.
    #: - "words": a slot of packed hashes, which is no quantity. See `columns/words.py`.
    kind: str = "number"
    #: The number of a code's levels.
    levels: int = 0
    #: Whether it is the days between two dates.
    is_duration: bool = False
    #: Whether it is for the additive effects alone, and not for a kernel.
    is_additive: bool = False
    #: For the first slot of a text, the number of its slots.
    slots: int = 0

    @property
    def is_continuation(self) -> bool:
        """Whether it is a later slot of a text, which counts as one feature with its first."""
        return self.kind == "words" and not self.slots
