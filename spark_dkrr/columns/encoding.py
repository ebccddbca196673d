"""The recipes of all columns of a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.feature import Feature
from spark_dkrr.columns.recipe import Recipe
from spark_dkrr.errors import DataError

#: Sparse vectors are made dense, so their length is limited.
MAX_FEATURES = 20_000


@dataclass(frozen=True)
class Encoding:
    recipes: tuple[Recipe, ...]

    @staticmethod
    def of_numbers(names: Sequence[str], extremes: Array, vector: str = "") -> Encoding:
        """For features that need no encoding: columns, or the elements of the column `vector`."""
        lows, highs = extremes.min(axis=0).tolist(), extremes.max(axis=0).tolist()
        if vector:
            whole = Recipe(vector, "vector", lows, levels=names, strict=True, low=lows, high=highs)
            return Encoding((whole,))
        return Encoding(
            tuple(
                Recipe(name, "number", strict=True, low=[lowest], high=[highest])
                for name, lowest, highest in zip(names, lows, highs, strict=True)
            )
        )

    @staticmethod
    def from_json(recipes: Iterable[Mapping[str, Any]]) -> Encoding:
        return Encoding(tuple(Recipe(**one) for one in recipes))

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {key: list(v) if isinstance(v, tuple) else v for key, v in asdict(recipe).items()}
            for recipe in self.recipes
        ]

    @cached_property
    def used(self) -> list[Recipe]:
        return [recipe for recipe in self.recipes if recipe.kind != "unused"]

    @cached_property
    def is_plain(self) -> bool:
        """Whether the features came as numbers: in columns of their own, or all in featuresCol."""
        return all(
            r.strict and not r.is_time and (r.kind != "vector" or r.levels) for r in self.recipes
        )

    @cached_property
    def features(self) -> list[Feature]:
        return [feature for recipe in self.recipes for feature in recipe.features()]

    @cached_property
    def owners(self) -> Array:
        """For each feature, the position of its recipe."""
        return np.repeat(np.arange(len(self.recipes)), [len(r.features()) for r in self.recipes])

    @cached_property
    def inputs(self) -> tuple[list[str], Array]:
        """The names that a user knows, and for each feature the position of its name.

        They are the columns, unless all features are in one vector.
        """
        if [recipe.kind for recipe in self.used] == ["vector"]:
            return [feature.name for feature in self.features], np.arange(len(self.features))
        sizes = [len(recipe.features()) for recipe in self.used]
        return [recipe.column for recipe in self.used], np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def explained(self) -> tuple[list[str], Array]:
        """As `inputs`, with the columns that are left out too."""
        if len(self.recipes) == 1:
            return self.inputs
        return [recipe.column for recipe in self.recipes], self.owners

    @cached_property
    def time(self) -> int | None:
        """The position of the feature that is the row's time."""
        return next((j for j, feature in enumerate(self.features) if feature.kind == "time"), None)

    @property
    def time_range(self) -> tuple[float, float, bool]:
        """The first and the last time of the training rows, and whether those are dates."""
        assert self.time is not None
        recipe = self.recipes[self.owners[self.time]]
        return recipe.low[0], recipe.high[0], recipe.kind == "date"

    @cached_property
    def from_category(self) -> Array:
        """For each feature, whether its column is a category."""
        return np.array([self.recipes[owner].kind == "category" for owner in self.owners])

    def show(self, feature: int, value: float) -> str:
        """A value of one feature, as its column would have it."""
        return self.recipes[self.owners[feature]].show(value)

    def paired(self, names: Sequence[str]) -> list[tuple[str, Recipe]]:
        """Each used recipe with the column of its own name, or else with the one in its place."""
        if len(names) != len(self.recipes):
            raise DataError(
                f"featuresCols has {len(names)} columns, but the model was fitted on "
                f"{len(self.recipes)}. Name them as for the fit."
            )
        own = [recipe.column for recipe in self.recipes]
        pairs = zip(own if sorted(own) == sorted(names) else names, self.recipes, strict=True)
        return [(name, recipe) for name, recipe in pairs if recipe.kind != "unused"]

    def encode(self, columns: Sequence[pa.Array]) -> Array:
        """From the cells of each used column."""
        pairs = zip(self.used, columns, strict=True)
        return np.hstack([recipe.encode(recipe.values(cells)) for recipe, cells in pairs])
