"""A column of Vectors or numeric arrays, all of one length."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from spark_dkrr.columns import numbers
from spark_dkrr.columns.cells import MAX_FEATURES, Array, as_lists, as_mask, as_matrix, list_lengths
from spark_dkrr.columns.conventions import ProfiledTable, Remedies
from spark_dkrr.columns.feature import Feature
from spark_dkrr.columns.recipe import DecodedColumn, Learned, LeftOut, Recipe
from spark_dkrr.columns.spec import ColumnSpec
from spark_dkrr.errors import DataError

#: A model saves a histogram of each decoded element, so only the first ones are decoded.
_MAX_DECODED_ELEMENTS = 200
#: The wrong lengths that an error quotes.
_QUOTED_LENGTHS = 3


def check_num_features(count: int, remedies: Remedies) -> None:
    """Raise a `DataError` if a model cannot have this many features."""
    if count > MAX_FEATURES:
        raise DataError(
            f"The columns make {count:,} features, and the limit is {MAX_FEATURES:,}. Leave "
            f"some out with {remedies.exclude}."
        )


class Vector(Recipe):
    """One feature for each element, with its training mean for a missing value."""

    kind = "vector"
    column_type = "vector"
    is_vector = True

    @classmethod
    def learn(cls, column: ColumnSpec, table: ProfiledTable) -> Learned:
        profile = table.profiles[column.name]
        lengths = sorted(profile.vectors) or [0]
        if len(lengths) > 1:
            raise DataError(
                f"Column {column.name!r} is ragged: its rows have from {lengths[0]} to "
                f"{lengths[-1]} numbers. Give them one length, or leave it out with "
                f"{table.remedies.exclude}."
            )
        length = lengths[0]
        check_num_features(length, table.remedies)
        if not length:
            raise LeftOut("it is empty")
        reading = profile.vectors[length]
        low, high = reading.limits()
        recipe = cls(
            column.name,
            fill=reading.means(),
            missing=table.options.missing,
            strict=column.strict,
            low=low,
            high=high,
        )
        return Learned(recipe, profile.rows - profile.present, [f"{length} numbers"])

    @property
    def raw_width(self) -> int:
        return len(self.fill)

    @property
    def is_plain(self) -> bool:
        # Only the vector of featuresCol has `levels`, the names of its elements.
        return super().is_plain and bool(self.levels)

    def features(self) -> list[Feature]:
        names = self.levels or [f"{self.column}[{index}]" for index in range(self.raw_width)]
        return [Feature(name) for name in names]

    def values(self, cells: pa.Array) -> Array:
        rows = np.full((len(cells), self.raw_width), np.nan)
        if cells.null_count == len(cells):
            return rows
        lengths = list_lengths(cells)
        if lengths != [self.raw_width]:
            raise DataError(
                f"Column {self.column!r} must have {self.raw_width} numbers in each row, not "
                f"{' or '.join(map(str, lengths[:_QUOTED_LENGTHS]))}."
            )
        rows[as_mask(cells.is_valid())] = as_matrix(cells, self.raw_width)
        return numbers.without_codes(rows, self.missing)

    def encode(self, values: Array) -> Array:
        return values if self.strict else np.where(np.isnan(values), self.fill, values)

    def decode(self, features: Array) -> list[DecodedColumn]:
        elements = self.features()[:_MAX_DECODED_ELEMENTS]
        return [
            DecodedColumn(element.name, "number", features[:, index])
            for index, element in enumerate(elements)
        ]

    def write(self, values: Array) -> pa.Array:
        return as_lists(values)

    def restore(self, features: Array) -> pa.Array:
        return self.write(features)

    def _place_of(self, element: int) -> str:
        return f"Column {self.column!r}, at {self.features()[element].name}"
