"""The forecasts that a series' state gives, and the fit of all that they share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.feature import Feature
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.shuffle import generator
from spark_dkrr.parts import Rows, saved_as
from spark_dkrr.policy import series as policy
from spark_dkrr.series.across import Columns, Correction, fit_correction
from spark_dkrr.series.covariates import Covariates
from spark_dkrr.series.history import History
from spark_dkrr.series.layout import Layout
from spark_dkrr.series.panel import Panel
from spark_dkrr.series.states import Design, StateModel, States, tune_state_model
from spark_dkrr.series.time_kernel import TimeKernel

#: The members' names in `summary.members`, in the order of their forecasts.
NAMES = ("each series", "each series, log", "across the series", "last season")
LAST_SEASON = NAMES.index("last season")
# The number of the random stream that draws the rows of the fit across the series.
_ROW_STREAM = 7


class Targets(NamedTuple):
    """Rows to forecast."""

    x: Array
    steps: Array
    #: The position of each row's series among some `States`.
    which: Array

    def leads(self, states: States) -> Array:
        """How many steps each row is after the last row of its series."""
        leads: Array = self.steps - states.last_step[self.which]
        return leads


class _LocalForecasts(NamedTuple):
    """In units of the series' sizes."""

    covariates: Array
    effects: Array
    log_effects: Array
    on_label: Array
    on_log: Array

    @property
    def mean(self) -> Array:
        mean: Array = (self.on_label + self.on_log) / 2
        return mean


@saved_as("SeriesMembers")
@dataclass(frozen=True, eq=False)
class SeriesMembers:
    """The function from a state and a row to each member's forecast."""

    kernel: TimeKernel
    history: History
    covariates: Covariates
    #: The logarithm is that of the label over its series' size, plus this.
    log_shift: float
    #: Whether no label was negative, so that no forecast is.
    is_nonnegative: bool
    correction: Correction | None = None

    def forecasts(self, states: States, targets: Targets) -> Array:
        """A row for each of `NAMES`, in the label's units."""
        which = targets.which
        local = self.local_forecasts(states, targets)
        across = local.mean
        if self.correction:
            corrections = self.correction(self.columns(states, targets, local))
            across = across + states.unit[which] * corrections
        last_season = states.last_season[which, targets.steps % self.kernel.phases]
        forecasts = np.array([local.on_label, local.on_log, self._floored(across), last_season])
        in_label_units: Array = forecasts * states.size[which]
        return in_label_units

    def local_forecasts(self, states: States, targets: Targets) -> _LocalForecasts:
        """Each series' own fits, plus the covariates' effects."""
        which = targets.which
        leads = targets.leads(states)
        covariates = Rows(targets.x).of(self.covariates)
        effects = np.sum(covariates * states.slopes[which], axis=1)
        in_time = self.kernel.forecast(states.coefficients, which, targets.steps, leads)
        on_label = self._floored(in_time + effects)
        if not states.smearing.shape[1]:
            return _LocalForecasts(covariates, effects, effects, on_label, on_label)
        log_effects = np.sum(covariates * states.log_slopes[which], axis=1)
        in_time = self.kernel.forecast(states.log_coefficients, which, targets.steps, leads)
        logs = np.minimum(in_time + log_effects, policy.MAX_LOG_FORECAST)
        on_log = self._floored(states.smearing[which, 0] * np.exp(logs) - self.log_shift)
        return _LocalForecasts(covariates, effects, log_effects, on_label, on_log)

    def columns(self, states: States, targets: Targets, local: _LocalForecasts) -> Columns:
        """The rows as the fit across the series sees them."""
        which = targets.which
        leads = targets.leads(states)
        from_history = self.history.forecasts(states.history, which, leads)
        # The covariates' effect beyond its recent mean lets the fit rescale that effect.
        unusual_effects = local.log_effects - states.recent_effect[which]
        differences = np.column_stack(
            [
                from_history + (local.effects - local.mean)[:, None],
                local.on_label - local.on_log,
                local.mean * unusual_effects,
            ]
        )
        level = states.level[which] + policy.MIN_LEVEL
        angles = 2 * np.pi * targets.steps / max(self.history.seasons, default=1)
        context = [
            np.log(leads),
            states.zero_share[which],
            np.log(states.noise[which] / level),
            np.log(states.size[which] * level),
            np.log(np.abs(local.mean) / level + policy.MIN_LEVEL),
            np.cos(angles),
            np.sin(angles),
            local.covariates,
        ]
        return Columns(
            np.nan_to_num(differences / states.unit[which, None]), np.column_stack(context)
        )

    def _floored(self, forecasts: Array) -> Array:
        return forecasts.clip(0) if self.is_nonnegative else forecasts


class SharedFit(NamedTuple):
    """All that is fitted to the sample of series."""

    state_model: StateModel
    members: SeriesMembers


class SeriesProblem(NamedTuple):
    """What a fit needs besides its rows. A backtest fits the same problem to earlier rows."""

    layout: Layout
    design: Design
    features: Sequence[Feature]
    #: The features that may become covariates.
    usable: Array
    is_nonnegative: bool
    seed: int

    def fit(self, panel: Panel) -> SharedFit:
        """Tune and fit on the rows of `panel`, and on nothing else."""
        design = self.design
        model = tune_state_model(panel, self.layout, design, self.features, self.usable)
        members = SeriesMembers(
            design.kernel, design.history, model.covariates, policy.LOG_SHIFT, self.is_nonnegative
        )
        correction = self._fit_correction(panel, model, members)
        return SharedFit(model, replace(members, correction=correction))

    def _fit_correction(
        self, panel: Panel, model: StateModel, members: SeriesMembers
    ) -> Correction | None:
        """Forecast the panel's own rows from earlier origins, and fit the errors."""
        origins = self._training_origins(panel)
        if not origins:
            return None
        states = model.states(panel, origins, panel.end)
        rows, which = pairs_of(
            panel, origins, states, np.arange(panel.rows.size), self.design.horizon
        )
        # Before a shift, a series' states are at a level that its labels did not have.
        is_usual = (states.has_stopped + states.has_shifted)[which] == 0
        rows = rows[is_usual]
        which = which[is_usual]
        if not len(rows):
            return None

        # Large series and recent steps matter most, so rows are drawn in proportion to both.
        steps = panel.start + panel.columns[rows]
        longest_season = max(members.history.recent, *members.history.seasons, 0)
        half_life = max(policy.HALF_LIFE_SEASONS * longest_season, (panel.end - origins[0]) / 2)
        weights = panel.rows.w[rows] * (states.size * states.unit)[which]
        weights = weights * 0.5 ** ((panel.end - steps) / half_life)
        chosen, weights = _weighted_sample(weights, policy.CORRECTION_ROWS, self.seed)
        targets = Targets(panel.rows.x[rows[chosen]], steps[chosen], which[chosen])

        local = members.local_forecasts(states, targets)
        labels = panel.rows.y[rows[chosen]] / states.size[targets.which]
        errors = (labels - local.mean) / states.unit[targets.which]
        columns = members.columns(states, targets, local)
        own_origins = states.last_step[targets.which] + 1
        return fit_correction(columns, errors, weights, own_origins, targets.steps)

    def _training_origins(self, panel: Panel) -> list[int]:
        """Origins over the last window; or over several, if the series are few."""
        design = self.design
        wanted = policy.CORRECTION_ROWS / panel.series_count
        span = int(np.clip(wanted, design.window, policy.MAX_TRAINING_WINDOWS * design.window))
        # A local fit needs a few steps, and if it can have them, a season.
        length = panel.end - panel.start
        warm_up = max(policy.MIN_WARM_UP, min(design.kernel.phases, length // 3))
        first = max(panel.start + warm_up, panel.end - span)
        if first >= panel.end:
            return []
        count = int(np.clip(wanted / design.horizon, *policy.TRAINING_ORIGINS))
        origins: list[int] = np.unique(
            np.linspace(first, panel.end - 1, count).astype(int)
        ).tolist()
        return origins


def pairs_of(
    panel: Panel, origins: Sequence[int], states: States, rows: Array, max_steps: int
) -> tuple[Array, Array]:
    """Pair each origin with those of the panel's `rows` in its next steps, if they have a state.

    Returns the row of each pair, and the position of its state.
    """
    steps = panel.start + panel.columns[rows]
    paired_rows = []
    positions = []
    for k, origin in enumerate(origins):
        following = rows[(steps >= origin) & (steps < origin + max_steps)]
        which = k * panel.series_count + panel.series[following]
        has_state = ~np.isnan(states.size[which])
        paired_rows.append(following[has_state])
        positions.append(which[has_state])
    return np.concatenate(paired_rows), np.concatenate(positions)


def _weighted_sample(weights: Array, count: int, seed: int) -> tuple[Array, Array]:
    """Up to `count` positions in random order, and the weights with which they stand for all.

    This is priority sampling: it keeps the largest of weight / uniform, and gives each at least the
    next priority as its weight.
    """
    random = generator(seed, _ROW_STREAM)
    priorities = weights / (1 - random.random(len(weights)))
    order = np.argsort(-priorities, kind="stable")
    threshold = priorities[order[count]] if len(order) > count else 0.0
    chosen = random.permutation(order[:count])
    return chosen, np.maximum(weights[chosen], threshold)
