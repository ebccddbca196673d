"""A fitted model is a graph of parts. Here are their interface and their saved names."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from spark_dkrr.kernels import Array

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Part(Protocol[T_co]):
    """A function of rows, as a frozen dataclass with `eq=False` that is marked with `saved_as`.

    Its fields are numbers, text, arrays of 64-bit numbers, kernels, other parts, or tuples of
    those. `Rows.of` keeps values by the part's identity, and with `eq=True` would hash its arrays.
    """

    def evaluate(self, rows: Rows) -> T_co: ...


class Rows:
    """Encoded rows to evaluate parts on. A part that several others use is evaluated once."""

    def __init__(
        self,
        x: Array,
        dtype: type = np.float64,
        folds: Array | None = None,
        horizon: Array | float = 0.0,
    ) -> None:
        #: One row for each row of the table, and one column for each encoded feature, unscaled.
        self.x = x
        #: The precision in which to sum a kernel expansion.
        self.dtype = dtype
        #: For training rows, the fold of each. The effects then predict a row without its fold.
        self.folds = folds
        #: For later rows, whose time in `x` is the last one of training, how much later they are.
        self.horizon = horizon
        self._values: dict[Part[Any], Any] = {}

    def of(self, part: Part[T]) -> T:
        """The value of `part` on these rows."""
        if part not in self._values:
            self._values[part] = part.evaluate(self)
        value: T = self._values[part]
        return value


class SavedName(NamedTuple):
    """What a class and its fields are called in a saved model."""

    kind: str
    #: The saved name of each field that has another name in the class.
    fields: Mapping[str, str]


#: The classes that a saved model may hold. A load builds no others.
SAVED_NAMES: dict[type, SavedName] = {}


def saved_as(kind: str, /, **fields: str) -> Callable[[type[T]], type[T]]:
    """A class decorator that enters a part in `SAVED_NAMES`.

    `kind` and the saved names of the fields are a format, and never change. To rename a field,
    give its saved name here: `saved_as("Atlas", site_ids="members")`.
    """

    def enter(part_class: type[T]) -> type[T]:
        for other, name in SAVED_NAMES.items():
            if name.kind == kind:
                raise ValueError(f"The saved name {kind!r} belongs to {other.__name__}.")
        SAVED_NAMES[part_class] = SavedName(kind, fields)
        return part_class

    return enter


def fields_of(part: Any) -> dict[str, Any]:
    """The fields of a dataclass or of a named tuple, by name."""
    if dataclasses.is_dataclass(part):
        return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    return dict(part._asdict())


def substituted(root: T, old: Any, new: Any) -> T:
    """The graph with `new` in every place of `old`. What does not hold `old` is shared."""
    results: dict[int, Any] = {id(old): new}

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            items = tuple(visit(item) for item in value)
            return value if all(map(operator.is_, items, value)) else items
        if type(value) in SAVED_NAMES and id(value) not in results:
            before = fields_of(value)
            after = {name: visit(item) for name, item in before.items()}
            unchanged = all(after[name] is before[name] for name in before)
            results[id(value)] = value if unchanged else type(value)(**after)
        return results.get(id(value), value)

    result: T = visit(root)
    return result


def parts_of_type(root: Any, part_class: type[T]) -> list[T]:
    """The graph's parts of one class, each once."""
    visited: dict[int, Any] = {}

    def visit(value: Any) -> None:
        if type(value) is tuple:
            for item in value:
                visit(item)
        elif type(value) in SAVED_NAMES and id(value) not in visited:
            visited[id(value)] = value
            visit(tuple(fields_of(value).values()))

    visit(root)
    return [part for part in visited.values() if isinstance(part, part_class)]
