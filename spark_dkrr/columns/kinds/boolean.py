"""A column of booleans, typed or as words for yes and no."""

from __future__ import annotations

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
