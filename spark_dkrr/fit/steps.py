"""The steps that every preset takes: the mean that dGCV tunes, and the finish."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.diagnostics import Diagnostics, diagnose
from spark_dkrr.dgcv.mean import MeanFit, fit_mean
from spark_dkrr.dgcv.search import Candidate, Choice, recommend, search
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import Journal
from spark_dkrr.fit import findings
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.mean import Mean, Scaled
from spark_dkrr.members.member import Fitted, Part
from spark_dkrr.model.intervals import Outside, calibrate
from spark_dkrr.model.model import Model
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.training.settings import Settings

_RANGE_IN_DEVIATIONS = 3.5


class TunedMean(NamedTuple):
    #: The best point for each m, and the one that was fitted.
    choices: list[Choice]
    choice: Choice
    fit: MeanFit
    member: Mean
    diagnostics: Diagnostics | None

    @property
    def rows(self) -> Block:
        """The held-out rows, with their features scaled and their labels as they came."""
        return self.fit.rows._replace(y=self.fit.rows.y + self.member.intercept)

    @property
    def fitted(self) -> Fitted:
        return Fitted("mean", self.member, self.fit.held_out + self.member.intercept)

    def seen_through(self, source: Part[Array]) -> TunedMean:
        """For a mean that was fitted to what `source` makes of the rows."""
        space = replace(self.member.space, source=source)
        return self._replace(member=replace(self.member, space=space))


def tuned_mean(
    each: list[Subsets],
    candidates: list[Candidate],
    settings: Settings,
    journal: Journal,
    held_out: int,
    most: int | None,
) -> TunedMean:
    each = [replace(subsets, bounded=most is not None and subsets.rows > most) for subsets in each]
    with journal.phase("tuning"):
        choices = [search(subsets, settings.tuning, candidates) for subsets in each]
    choice = recommend(choices, settings.subset_tolerance)
    with journal.phase("fitting the chosen model"):
        fit = fit_mean(choice, held_out, most)
    journal.warnings += choice.warnings
    if not fit.projection or fit.rows.size == choice.subsets.rows:
        rows = fit.rows.x if fit.projection else fit.expansion.centres
        journal.warnings += findings.replication(choice, rows)
    view, found = choice.subsets.view, None
    if settings.diagnostics:
        with journal.phase("checking the conditions"):
            found = diagnose(choice.subsets, choice.best.kernel, choice.reg_param)
        journal.warnings += found["advice"]
    member = Mean(Scaled(view.scaling), view.intercept, fit.expansion)
    return TunedMean(choices, choice, fit, member, found)


def finish(
    mean: TunedMean, blend: Fitted, outside: Outside, encoding: Encoding, journal: Journal
) -> Model:
    rows, member = mean.rows, mean.member
    held_out = np.where(np.isfinite(blend.held_out), blend.held_out, member.intercept)
    with journal.phase("calibrating intervals"):
        intervals, scales = calibrate(
            member.space, member.intercept, rows.x, held_out, rows.y - held_out
        )
    ends = intervals.ends(held_out, scales, np.array([-0.9, 0.9]))
    record = findings.describe(mean.choices, mean.choice, mean.fit, rows, held_out, ends)
    width, deviation = len(encoding.features), record.label_deviation
    predictor = Predictor(width, deviation, member, blend.member, intervals, outside)
    return Model(predictor, replace(record, diagnostics=mean.diagnostics), encoding)


def outside(subsets: Subsets, encoding: Encoding, margin: float, strengths: Array) -> Outside:
    """Intervals widen from `margin` ranges beyond each number's own. `strengths` is the share of
    the label's deviation that each feature may account for."""
    low, high = subsets.moments.low[:-1], subsets.moments.high[:-1]
    numbers = np.array([feature.kind == "number" for feature in encoding.features])
    reach, span = _RANGE_IN_DEVIATIONS * subsets.label_deviation * strengths, high - low
    rates = np.divide(reach, span, out=0 * span, where=numbers & subsets.moments.varies()[:-1])
    return Outside(low - margin * span, high + margin * span, rates)
