"""The intervals of a forecast: a scale for each row, times a quantile of the backtest's errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, stdtrit

from spark_dkrr.kernels import Array
from spark_dkrr.members.member import Params
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import series as policy
from spark_dkrr.series.members import Targets
from spark_dkrr.series.states import States

#: The quantiles are kept at these logits of the probability, from 0.03% to 99.97%.
_LOGITS = np.linspace(-8, 8, 65)


class Spreads(NamedTuple):
    """What the size of each row's error depends on, before the powers are known."""

    #: The noise of the row's series, in the label's units.
    noise: Array
    #: The logarithms of: the forecast's size over that noise; the lead, up to the horizon; the
    #: growth with that lead that the series' own fit expects; and the lead beyond the horizon.
    factors: Array

    @staticmethod
    def of(states: States, targets: Targets, forecasts: Array, horizon: int) -> Spreads:
        """For rows with these forecasts."""
        which = targets.which
        size = states.size[which]
        noise = size * states.noise[which]
        floor = policy.FORECAST_FLOOR * size * (states.level[which] + policy.MIN_LEVEL)
        log_leads = np.log(targets.leads(states))
        near = np.minimum(log_leads, np.log(horizon))
        factors = [np.log((np.abs(forecasts) + floor) / noise), near]
        factors += [near * states.growth[which], log_leads - near]
        return Spreads(noise, np.column_stack(factors))

    def scales(self, powers: Array) -> Array:
        """noise × Π factor^power"""
        scales: Array = self.noise * np.exp(self.factors @ powers)
        return scales


@saved_as("SeriesIntervals")
@dataclass(frozen=True, eq=False)
class SeriesIntervals:
    """An end of an interval is the forecast plus the row's scale times a quantile."""

    powers: Array
    #: Errors are more skewed where a forecast is small beside its noise. So the rows are put in
    #: classes by the first factor, at these borders, and each class has a row of quantiles.
    borders: Array
    quantiles: Array

    def offsets(self, spreads: Spreads, probabilities: Array) -> Array:
        """A row for each probability: what is added to the forecasts."""
        logits = logit(probabilities)
        by_class = np.array([np.interp(logits, _LOGITS, row) for row in self.quantiles])
        classes = np.searchsorted(self.borders, spreads.factors[:, 0])
        offsets: Array = by_class[classes].T * spreads.scales(self.powers)
        return offsets

    def to_params(self) -> Params:
        """The form in which a refit gets them."""
        return {name: getattr(self, name).tolist() for name in ("powers", "borders", "quantiles")}

    @staticmethod
    def from_params(params: Params) -> SeriesIntervals:
        """The intervals that `to_params` wrote."""
        return SeriesIntervals(**{name: np.array(values, float) for name, values in params.items()})


def _t_quantiles() -> Array:
    """Those of Student's t with a variance of 1."""
    freedom = policy.PRIOR_DEGREES_OF_FREEDOM
    quantiles: Array = stdtrit(freedom, expit(_LOGITS)) * np.sqrt((freedom - 2) / freedom)
    return quantiles


def untested_intervals() -> SeriesIntervals:
    """With no backtest: the errors that the local fits expect, with heavy tails."""
    return SeriesIntervals(np.array(policy.PRIOR_POWERS), np.zeros(0), _t_quantiles()[None])


def calibrate(spreads: Spreads, errors: Array, is_near: Array) -> SeriesIntervals:
    """The intervals that suit a backtest's errors, which are labels less forecasts.

    All rows set the powers. The quantiles are those of the rows within the horizon, `is_near`.
    """
    if not is_near.any():
        return untested_intervals()
    powers = _best_powers(spreads, errors)
    spreads = Spreads(spreads.noise[is_near], spreads.factors[is_near])
    scores = errors[is_near] / spreads.scales(powers)
    count = int(np.clip(len(scores) // policy.ROWS_PER_CLASS, 1, policy.MAX_CLASSES))
    borders = np.quantile(spreads.factors[:, 0], np.arange(1, count) / count)
    classes = np.searchsorted(borders, spreads.factors[:, 0])
    by_class = [scores[classes == k] for k in range(count)]
    quantiles = [_quantiles(own if len(own) else scores) for own in by_class]
    return SeriesIntervals(powers, borders, np.array(quantiles))


def _best_powers(spreads: Spreads, errors: Array) -> Array:
    """The most likely powers for Laplace errors, drawn towards the prior ones.

    At the best common factor, with centred factors f, the loss is log mean(|score| exp(-f · p)).
    """
    sizes = np.abs(errors) / spreads.noise
    sizes = sizes.clip(max=np.quantile(sizes, policy.SCORE_QUANTILE)) + policy.MIN_AMPLITUDE
    centred = spreads.factors - spreads.factors.mean(axis=0)
    prior = np.array(policy.PRIOR_POWERS)
    shrinkage = policy.POWER_SHRINKAGE_ROWS / len(sizes)

    def loss_and_gradient(powers: Array) -> tuple[float, Array]:
        scaled = sizes * np.exp(-centred @ powers)
        loss = np.log(scaled.mean()) + shrinkage * np.sum(np.square(powers - prior)) / 2
        return float(loss), shrinkage * (powers - prior) - scaled @ centred / scaled.sum()

    powers: Array = minimize(loss_and_gradient, prior, jac=True, bounds=policy.POWER_RANGES).x
    return powers


def _quantiles(scores: Array) -> Array:
    """The scores' quantiles about their mean, and those of a t where the scores are few.

    A backtest's bias is the luck of its periods. It says nothing of the sign of the next errors,
    but it does widen them.
    """
    limit = np.quantile(np.abs(scores), policy.SCORE_QUANTILE)
    tamed = scores.clip(-limit, limit)
    root_mean_square = np.sqrt(np.mean(np.square(tamed)))
    widening = root_mean_square / (tamed.std() or np.inf)
    empirical = np.quantile(scores - tamed.mean(), expit(_LOGITS)) * widening
    prior_share = policy.PRIOR_SCORES / (policy.PRIOR_SCORES + len(scores))
    quantiles: Array = (
        1 - prior_share
    ) * empirical + prior_share * root_mean_square * _t_quantiles()
    return quantiles
