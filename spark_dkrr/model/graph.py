"""Writing a graph of parts as JSON and arrays, and reading it back. See docs/model-format.md."""

from __future__ import annotations

from typing import Any

import numpy as np

# A part enters the table of saved names when its module is imported, and the presets import all.
import spark_dkrr.ensemble.presets  # noqa: F401
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.kernels.registry import kernel_from_json, kernel_to_json
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.parts import SAVED_NAMES, fields_of


def flatten(root: Predictor) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """The parts, each after those that it refers to, and their arrays. Each is written once."""
    parts: list[dict[str, Any]] = []
    arrays: dict[str, Array] = {}
    references: dict[int, Any] = {}

    def write(value: Any, place: str) -> Any:
        """The JSON that stands for a value. `place` is the kind and the field that hold it."""
        if id(value) in references:
            return references[id(value)]
        if isinstance(value, np.ndarray):
            name = f"{len(arrays)}.{place}"
            arrays[name] = value
            return references.setdefault(id(value), {"array": name})
        if type(value) in SAVED_NAMES:
            kind, renamed = SAVED_NAMES[type(value)]
            fields = {renamed.get(name, name): item for name, item in fields_of(value).items()}
            written = {name: write(item, f"{kind}.{name}") for name, item in fields.items()}
            parts.append({"kind": kind, "fields": written})
            return references.setdefault(id(value), {"part": len(parts) - 1})
        if isinstance(value, Kernel):
            return {"kernel": kernel_to_json(value)}
        if isinstance(value, tuple):
            return [write(item, place) for item in value]
        if value is None or isinstance(value, str | int | float | np.generic):
            return value
        raise TypeError(
            f"{place} holds a {type(value).__name__}, which cannot be saved. If that is a part, "
            "mark its class with @saved_as."
        )

    write(root, "")
    return parts, arrays


def rebuild(parts: list[dict[str, Any]], arrays: dict[str, Array]) -> Predictor:
    """The graph that `flatten` wrote. A field that a saved part lacks takes its default."""
    classes = {name.kind: part_class for part_class, name in SAVED_NAMES.items()}
    built: list[Any] = []

    def read(value: Any) -> Any:
        match value:
            case {"array": name}:
                return arrays[name]
            case {"part": index}:
                return built[index]
            case {"kernel": kernel}:
                return kernel_from_json(kernel)
            case list():
                return tuple(read(item) for item in value)
        return value

    for part in parts:
        part_class = classes[part["kind"]]
        attributes = {saved: name for name, saved in SAVED_NAMES[part_class].fields.items()}
        fields = {attributes.get(name, name): read(value) for name, value in part["fields"].items()}
        built.append(part_class(**fields))
    predictor: Predictor = built[-1]
    return predictor
