"""The covariates of a forecast: the features that change within a series, as numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spark_dkrr.columns.feature import Feature
from spark_dkrr.kernels import Array
from spark_dkrr.members.feature_map import Warped
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import series as policy
from spark_dkrr.series.panel import Panel


@saved_as("Covariates")
@dataclass(frozen=True, eq=False)
class Covariates:
    """One column for each of the parts, of which there may be none."""

    parts: tuple[Part[Array], ...]

    def evaluate(self, rows: Rows) -> Array:
        return np.hstack([rows.x[:, :0], *(rows.of(part) for part in self.parts)])


def feature_covariates(
    panel: Panel, scaled_labels: Array, features: Sequence[Feature], usable: Array
) -> list[Warped]:
    """Standardized functions of the `usable` features, each flat beyond its training range.

    Of too many, those are kept whose changes go most with the label's.
    """
    x = panel.rows.x
    varying = [j for j in usable.tolist() if np.ptp(x[:, j]) > 0]
    functions = []
    for j in varying:
        for knots, heights in _shapes(features[j], x[:, j], len(varying)):
            values = np.interp(x[:, j], knots, heights)
            if values.std() > 0:
                functions.append(Warped(j, knots, (heights - values.mean()) / values.std()))
    if len(functions) <= policy.MAX_COVARIATES:
        return functions
    label_changes = np.diff(scaled_labels)
    is_known = ~np.isnan(label_changes)

    def relevance(function: Warped) -> float:
        changes = np.diff(panel.dense(function.evaluate(Rows(x)))[:, :, 0])[is_known]
        return float(abs(changes @ label_changes[is_known]) / (np.linalg.norm(changes) or 1.0))

    return sorted(functions, key=relevance, reverse=True)[: policy.MAX_COVARIATES]


def _shapes(feature: Feature, values: Array, feature_count: int) -> Iterator[tuple[Array, Array]]:
    """The knots and heights of a flag for each common level, or of a line and perhaps a hinge."""
    if feature.kind == "code":
        levels, counts = np.unique(values, return_counts=True)
        # The commonest level is the one that the others are compared with.
        for level in levels[np.argsort(-counts, kind="stable")][1 : policy.MAX_COVARIATE_LEVELS]:
            yield level + np.array([-1.0, 0.0, 1.0]), np.array([0.0, 1.0, 0.0])
        return
    ends = np.array([values.min(), values.max()])
    yield ends, ends
    median = np.median(values)
    if feature_count <= policy.MAX_FEATURES_WITH_HINGES and ends[0] < median < ends[1]:
        knots = np.array([ends[0], median, ends[1]])
        yield knots, np.abs(knots - median)
