"""Replacing a kernel expansion by a near one with few centres."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_dkrr.linalg.expansion import Expansion
from spark_dkrr.linalg.projection import MAX_PROJECTION_CENTRES, Projection, Projector
from spark_dkrr.linalg.shuffle import generator
from spark_dkrr.model.model import Model
from spark_dkrr.model.record import Compression
from spark_dkrr.parts import parts_of_type, substituted
from spark_dkrr.policy import dgcv as dgcv_policy
from spark_dkrr.policy import mean as policy

# The projection picks its centres and its points from at most this many of the original's centres.
_MAX_POOL_ROWS = 300_000
# The number of the random stream that picks them.
_CENTRE_STREAM = 3


def compressed(model: Model, centres: int | None, tolerance: float | None, seed: int) -> Model:
    """A model whose mean has few centres. Its record has the error, and any warning last."""
    if centres is None and tolerance is None:
        tolerance = policy.COMPRESSION_TOLERANCE
    predictor = model.predictor
    label_deviation = predictor.label_deviation or 1.0
    allowed_error = None if tolerance is None else tolerance * label_deviation
    results = []
    # The mean for later rows, if there is one, has an expansion of its own.
    for original in parts_of_type(predictor, Expansion):
        projection = _project(original, int(centres or MAX_PROJECTION_CENTRES), allowed_error, seed)
        predictor = substituted(predictor, original, projection.expansion)
        results.append(describe(projection, len(original.centres), label_deviation, tolerance))

    worst = max(results, key=lambda result: result["rmsError"])
    warnings = list(model.record.warnings)
    if allowed_error is not None and worst["rmsError"] > allowed_error:
        warnings.append(
            f"With {worst['numCenters']:,} centres the error of compression is "
            f"{worst['relativeError']:.2g}, above the tolerance. Allow more centres, or keep the "
            "full model."
        )
    record = replace(
        model.record, compression=worst, num_centers=predictor.centre_count, warnings=warnings
    )
    return model._replace(predictor=predictor, record=record)


def describe(
    projection: Projection, original_centres: int, label_deviation: float, tolerance: float | None
) -> Compression:
    """What `summary.compression` says of a projection."""
    return Compression(
        numCenters=len(projection.expansion.centres),
        originalCenters=original_centres,
        rmsError=projection.rms_error,
        maxError=float(np.abs(projection.errors).max()),
        relativeError=projection.rms_error / (label_deviation or 1.0),
        tolerance=tolerance,
    )


def _project(
    original: Expansion, max_centers: int, allowed_error: float | None, seed: int
) -> Projection:
    """The original stands if it is within `max_centers`, and no smaller one is near enough."""
    size = len(original.centres)
    unchanged = Projection(original, np.zeros(1))
    must_shrink = max_centers < size
    if not must_shrink:
        if allowed_error is None or size <= dgcv_policy.FIRST_CENTRES:
            return unchanged
        # The projector doubles its centres. This is the last doubling that is smaller than `size`.
        max_centers = 1 << ((size - 1).bit_length() - 1)

    random = generator(seed, _CENTRE_STREAM)
    order = random.permutation(size)
    check_count = min(policy.MAX_CHECK_ROWS, size // policy.CENTRES_PER_CHECK_ROW)
    pool = original.centres[order[check_count:][:_MAX_POOL_ROWS]]
    # With too few centres to spare any, the error is measured on all of them.
    checked = original.centres[order[:check_count] if check_count else order]
    check = checked, original(checked)
    projector = Projector(original.kernel, pool, lambda rows: original(pool[rows]), check, random)
    projection = projector.smallest(max_centers, allowed_error)
    if must_shrink or (allowed_error is not None and projection.rms_error <= allowed_error):
        return projection
    return unchanged
