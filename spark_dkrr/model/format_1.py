"""Reading the predictor of format version 1, which had a mean, and at most one set of cells."""

from __future__ import annotations

from typing import Any

import numpy as np

from spark_dkrr.kernels import Array, Radial
from spark_dkrr.kernels.registry import kernel_from_json
from spark_dkrr.linalg.expansion import Expansion
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.members.blend import Blend
from spark_dkrr.members.dgcv_mean.fitting import Mean, Scaled
from spark_dkrr.members.local.prediction import CellIndex, LocalFits
from spark_dkrr.model.intervals import Intervals
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.parts import Part


def read_predictor(content: dict[str, Any], arrays: dict[str, Array]) -> Predictor:
    """The parts that the fixed names of format 1 stand for."""
    coordinates = Scaled(Scaling(**_arrays_of("scaling", arrays)))
    kernel = kernel_from_json(content["mean"]["kernel"])
    mean = Mean(coordinates, content["intercept"], Expansion(kernel, **_arrays_of("mean", arrays)))
    blend: Part[Array] = mean
    if content["experts"]:
        blend = _with_experts(mean, content["experts"], _arrays_of("experts", arrays))
    intervals = Intervals(coordinates, mean.intercept, **_arrays_of("intervals", arrays))
    return Predictor(coordinates.scaling.width, content["labelDeviation"], mean, blend, intervals)


def _arrays_of(group: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """The arrays named `group.field`, by field."""
    prefix = f"{group}."
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _with_experts(mean: Mean, experts: dict[str, Any], arrays: dict[str, Array]) -> Blend:
    index = CellIndex(
        coordinates=mean.coordinates,
        scales=arrays["stretch"],
        sites=arrays.get("rows", mean.expansion.centres),
        centres=arrays["centres"],
        radii=arrays["radii"],
        bounds=arrays["bounds"],
        site_ids=arrays["members"],
        sharpness=experts["sharpness"],
    )
    intercept = experts["level"] + mean.intercept
    fits = []
    for saved_kernel, coefficients in zip(experts["kernels"], arrays["coefficients"], strict=True):
        kernel = kernel_from_json(saved_kernel)
        assert isinstance(kernel, Radial)
        fits.append(LocalFits(index, kernel, coefficients, intercept, mean))
    weights = arrays["weights"]
    return Blend((mean, *fits), np.array([1 - weights.sum(), *weights]))
