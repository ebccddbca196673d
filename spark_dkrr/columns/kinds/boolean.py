"""A column of booleans, typed or as words for yes and no."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
import pyarrow as pa

from spark_dkrr.columns import numbers
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.kinds.scalar import Scalar
from spark_dkrr.columns.profile import Profile, Reading


class Boolean(Scalar):
    """1 for yes and 0 for no. New rows may also have the numbers themselves."""

    kind = "boolean"
    column_type = "boolean"
    can_be_label = True

    @classmethod
    def claimed_cells(cls, name: str, profile: Profile) -> int:
        # One other answer, such as "maybe", makes the column a category.
        all_boolean = profile.reading("boolean").count == profile.present
        return profile.present if all_boolean else 0

    def reading(self, profile: Profile) -> Reading:
        words = profile.reading("boolean")
        # Typed booleans arrive as numbers.
        return words if words.count else profile.reading(".")

    def _parse(self, text: pa.Array) -> Array:
        values = numbers.or_else(numbers.booleans(text), numbers.numbers(text, self.decimal))
        return numbers.without_codes(values, self.missing)

    def with_spelling(self, profile: Profile) -> Self:
        words = sorted(profile.values, key=lambda word: (profile.values[word], word))
        commonest = dict(zip(self.values(pa.array(words, pa.string())), words, strict=True))
        return replace(self, spelling=(commonest.get(0, "false"), commonest.get(1, "true")))

    def write(self, values: Array) -> pa.Array:
        if not self.spelling:
            return super().write(values)
        positions = pa.array((values > 0).astype(np.int64), mask=np.isnan(values))
        return pa.array(self.spelling, pa.string()).take(positions)
