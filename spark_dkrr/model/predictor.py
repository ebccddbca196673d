"""The root of a model's graph: its predictions, intervals and quantiles for encoded rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_dkrr.forecast.parts import with_time_held
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.expansion import Expansion
from spark_dkrr.members.dgcv_mean.fitting import Mean
from spark_dkrr.members.local.prediction import CellIndex
from spark_dkrr.model.intervals import Intervals, LaterIntervals, RangeWidening
from spark_dkrr.model.new_groups import NewGroups
from spark_dkrr.model.piles import Piles
from spark_dkrr.parts import Part, Rows, parts_of_type, saved_as
from spark_dkrr.policy import dgcv as policy
from spark_dkrr.series.index import SeriesIndex
from spark_dkrr.series.parts import SeriesForecast
from spark_dkrr.training.label_limits import LabelLimits

_NO_LIMITS = LabelLimits()


@saved_as("Predictor", range_widening="outside", later_intervals="later")
@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model, as arrays."""

    #: The number of encoded features.
    width: int
    label_deviation: float
    #: The paper's member, which the blend may or may not use.
    mean: Mean
    #: The part whose value is the prediction.
    blend: Part[Array]
    intervals: Intervals
    range_widening: RangeWidening | None = None
    later_intervals: LaterIntervals | None = None
    #: Some encoded training rows. The first are the background of the contributions.
    examples: Array | None = None
    #: The table's series, if it had any.
    series_index: SeriesIndex | None = None
    #: If the rows came in groups: what takes the place of the blend for a new one.
    new_groups: NewGroups | None = None
    #: What the label can be. They bound the intervals and the quantiles, and with
    #: `limits_predictions` the predictions too.
    limits: LabelLimits = _NO_LIMITS
    limits_predictions: bool = False
    piles: Piles | None = None

    @property
    def centre_count(self) -> int:
        """The centres of all means and the sites of all cells. Rows that they share count once."""
        arrays = [expansion.centres for expansion in parts_of_type(self, Expansion)]
        arrays += [index.sites for index in parts_of_type(self, CellIndex)]
        return sum({id(array): len(array) for array in arrays}.values())

    def dtype_for(self, precision: str) -> type:
        """float32 if that is asked for and its measured error is small enough, or else float64."""
        allowed = policy.FLOAT32_TOLERANCE * self.label_deviation
        if precision == "float32" and self.mean.expansion.float32_error <= allowed:
            return np.float32
        return np.float64

    def predict(self, x: Array, dtype: type = np.float64) -> Array:
        """A prediction for each row."""
        return self._predictions(Rows(x, dtype)) if len(x) else np.zeros(0)

    def _predictions(self, rows: Rows) -> Array:
        predictions = self._unlimited_predictions(rows)
        return self.limits.clip(predictions) if self.limits_predictions else predictions

    def _unlimited_predictions(self, rows: Rows) -> Array:
        if self.new_groups and (is_new := self._is_of_new_group(rows.x)).any():
            of_new = rows.of(self.new_groups.prediction)
            return of_new if is_new.all() else np.where(is_new, of_new, rows.of(self.blend))
        return rows.of(self.blend)

    def _is_of_new_group(self, x: Array) -> Array:
        """A model of series has its own forecast for all later rows."""
        assert self.new_groups
        is_new = self.new_groups.is_new(x)
        if isinstance(self.blend, SeriesForecast) and (later := self.later_intervals):
            is_new &= x[:, later.feature] <= later.end
        return is_new

    def interval(self, x: Array, coverage: float, dtype: type = np.float64) -> Array:
        """Three rows: the predictions, the lower ends and the upper ends."""
        return self.with_uncertainty(x, coverage, (), dtype) if len(x) else np.zeros((3, 0))

    def with_uncertainty(
        self, x: Array, coverage: float | None, probabilities: Sequence[float], dtype: type
    ) -> Array:
        """Rows: the predictions, the ends of the interval if one is asked for, the quantiles."""
        rows = Rows(x, dtype)
        predictions = self._predictions(rows)
        for_interval = [] if coverage is None else [-coverage, coverage]
        signed_coverages = np.concatenate([for_interval, 2 * np.array(probabilities) - 1])
        if not len(signed_coverages):
            return predictions[None]
        ends = self._ends(rows, predictions, signed_coverages)
        if for_interval:
            # Skewed quantiles may both lie on one side, and an interval holds its prediction.
            possible = self.limits.clip(predictions)
            ends[0] = np.minimum(ends[0], possible)
            ends[1] = np.maximum(ends[1], possible)
        return np.vstack([predictions, ends])

    def _ends(self, rows: Rows, predictions: Array, signed_coverages: Array) -> Array:
        x = rows.x
        later = self.later_intervals
        if later and (x[:, later.feature] > later.end).any():
            rows = with_time_held(x, later.feature, later.end)
        scales = self.intervals.scale(rows, predictions)
        ends = self.intervals.ends(predictions, scales, signed_coverages)
        if later and np.any(rows.horizon):
            later_scales = scales * later.growth(rows.horizon)
            later_ends = later.ends(predictions, later_scales, signed_coverages, self.intervals)
            ends = np.where(rows.horizon, later_ends, ends)
        if self.new_groups:
            offsets = self.new_groups.offsets(predictions, signed_coverages)
            # A later row keeps the interval of its horizon, if that is the wider.
            is_wider = np.greater(rows.horizon, 0) & (abs(ends - predictions) > abs(offsets))
            ends = np.where(self._is_of_new_group(x) & ~is_wider, predictions + offsets, ends)
        probabilities = (1 + signed_coverages) / 2
        is_forecast = np.zeros(len(x), bool)
        if isinstance(self.blend, SeriesForecast):
            is_forecast, series_ends = self.blend.ends(x, predictions, probabilities)
            ends[:, is_forecast] = series_ends
        if self.piles:
            ends = self.piles.quantiles(ends, probabilities, predictions, scales)
        if self.range_widening:
            ends = ends + self.range_widening.of(x, signed_coverages) * ~is_forecast
        return self.limits.nearest_labels(ends)
