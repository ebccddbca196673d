"""The part that forecasts the rows of known series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_dkrr.forecast.parts import with_time_held
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.tiles import spans
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import series as policy
from spark_dkrr.series.index import SeriesIndex
from spark_dkrr.series.intervals import SeriesIntervals, Spreads
from spark_dkrr.series.members import LAST_SEASON, NAMES, SeriesMembers, Targets
from spark_dkrr.series.panel import known_mean
from spark_dkrr.series.states import States

# The history's columns copy each series' labels a few times, so rows go in batches of this many.
_BATCH_ROWS = 10_000


@saved_as("LeadWeights")
class LeadWeights(NamedTuple):
    """The members' weights at a few leads. Between those they are linear in the lead's log."""

    leads: Array
    #: A row for each lead, and a column for each of `NAMES` and then for the regression.
    weights: Array

    def at(self, leads: Array) -> Array:
        """A row for each member, and a column for each of the `leads`."""
        knots = np.log(self.leads)
        return np.array([np.interp(np.log(leads), knots, column) for column in self.weights.T])


def blend(forecasts: Array, weights: LeadWeights, states: States, targets: Targets) -> Array:
    """The weighted mean of the members' forecasts, or 0 for a series that has stopped.

    The last season and the regression know nothing of a shift in a series' level. After one, their
    weight goes to the series' own fit. So does the regression's for a series that is far smaller
    than the others, which its errors would swamp.
    """
    forecasts = forecasts.copy()
    has_shifted = states.has_shifted[targets.which] == 1
    forecasts[LAST_SEASON:, has_shifted] = forecasts[0, has_shifted]
    if weights.weights[:, -1].any():
        typical_size = np.sqrt(known_mean(np.square(states.size)))
        is_small = states.size[targets.which] < policy.MIN_SIZE_FOR_REGRESSION * typical_size
        forecasts[-1, is_small] = forecasts[0, is_small]
    blended = np.sum(weights.at(targets.leads(states)) * forecasts, axis=0)
    return np.where(states.has_stopped[targets.which], 0.0, blended)


@saved_as("BySeries")
@dataclass(frozen=True, eq=False)
class SeriesForecast:
    """A row after the last one of its series is forecast. Any other goes to `otherwise`."""

    index: SeriesIndex
    #: One for each series of the index.
    states: States
    members: SeriesMembers
    #: The fit on the calendar and the covariates, if it has weight. Its time is held at `end`.
    regression: Part[Array] | None
    end: float
    weights: LeadWeights
    intervals: SeriesIntervals
    horizon: int
    otherwise: Part[Array]

    @property
    def typical_unit(self) -> float:
        """The root mean square of the live series' error scales, in the label's units."""
        units = (self.states.size * self.states.unit)[self.index.is_live == 1]
        return float(np.sqrt(np.mean(np.square(units))))

    def evaluate(self, rows: Rows) -> Array:
        is_forecast, targets = self._targets(rows.x)
        if not is_forecast.any():
            return rows.of(self.otherwise)
        forecasts = np.zeros((len(NAMES) + 1, len(targets.x)))
        for batch in spans(len(targets.x), _BATCH_ROWS):
            some = Targets(*(field[batch] for field in targets))
            forecasts[:-1, batch] = self.members.forecasts(self.states, some)
        if self.regression:
            held = with_time_held(targets.x, self.index.time_feature, self.end, rows.dtype)
            forecasts[-1] = held.of(self.regression)
        predictions = np.empty(len(rows.x))
        predictions[is_forecast] = self._floored(
            blend(forecasts, self.weights, self.states, targets)
        )
        if not is_forecast.all():
            predictions[~is_forecast] = Rows(rows.x[~is_forecast], rows.dtype).of(self.otherwise)
        return predictions

    def ends(self, x: Array, predictions: Array, probabilities: Array) -> tuple[Array, Array]:
        """Which rows are forecasts, and a row of their quantiles for each probability."""
        is_forecast, targets = self._targets(x)
        forecasts = predictions[is_forecast]
        spreads = Spreads.of(self.states, targets, forecasts, self.horizon)
        return is_forecast, self._floored(
            forecasts + self.intervals.offsets(spreads, probabilities)
        )

    def _targets(self, x: Array) -> tuple[Array, Targets]:
        which = self.index.find(x)
        steps = self.index.step.number_of(x[:, self.index.time_feature])
        is_forecast = (which >= 0) & (steps > self.states.last_step[which])
        return is_forecast, Targets(x[is_forecast], steps[is_forecast], which[is_forecast])

    def _floored(self, values: Array) -> Array:
        return values.clip(0) if self.members.is_nonnegative else values
