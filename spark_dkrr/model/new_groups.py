"""The predictions and intervals of rows whose group the model has not seen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.model.intervals import conformal_quantiles
from spark_dkrr.parts import Part, saved_as
from spark_dkrr.training.groups import GroupKey


@saved_as("NewGroups")
@dataclass(frozen=True, eq=False)
class NewGroups:
    """Which rows are of new groups, and what is said of them."""

    #: None if no features tell the groups apart. Every row then counts as new.
    key: GroupKey | None
    #: The key's hashes in the training rows, ascending.
    known: Array
    prediction: Part[Array]
    #: Some predictions, ascending, and the scale of the error at each.
    levels: Array
    scales: Array
    #: The held-out groups' absolute errors over their scales, ascending.
    scores: Array
    #: The number of those groups.
    group_count: int

    def is_new(self, x: Array) -> Array:
        """The mask of the rows whose group had no training row."""
        if self.key is None or not len(self.known):
            return np.ones(len(x), bool)
        hashes = self.key.hashes(x)
        places = np.minimum(np.searchsorted(self.known, hashes), len(self.known) - 1)
        is_new: Array = self.known[places] != hashes
        return is_new

    def offsets(self, predictions: Array, signed_coverages: Array) -> Array:
        """For each signed coverage, a row of each end less its prediction."""
        # Groups are exchangeable and rows are not, so the conformal correction counts groups.
        corrected = signed_coverages * (1 + 1 / self.group_count)
        scales = np.interp(predictions, self.levels, self.scales)
        return np.outer(conformal_quantiles(self.scores, corrected), scales)
