"""A column that was left out of the model."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.conventions import ProfiledTable
from spark_dkrr.columns.feature import Feature
from spark_dkrr.columns.recipe import DecodedColumn, Learned, Recipe
from spark_dkrr.columns.spec import ColumnSpec


class Unused(Recipe):
    """No features. The recipe only keeps the column's place among `featuresCols`."""

    kind = "unused"
    is_used = False

    @classmethod
    def learn(cls, column: ColumnSpec, table: ProfiledTable) -> Learned:
        profile = table.profiles[column.name]
        return Learned(cls(column.name), profile.rows - profile.present, [])

    def features(self) -> list[Feature]:
        return []

    def values(self, cells: pa.Array) -> Array:
        return np.full(len(cells), np.nan)

    def encode(self, values: Array) -> Array:
        return np.zeros((len(values), 0))

    def decode(self, features: Array) -> list[DecodedColumn]:
        return []

    def write(self, values: Array) -> pa.Array:
        return pa.nulls(len(values))
