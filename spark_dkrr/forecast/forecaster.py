"""The interface of a forecaster, which predicts later rows with what the members found."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from spark_dkrr.forecast.backtest import Backtest
from spark_dkrr.kernels import Array
from spark_dkrr.members.member import EarlierMembers, Params
from spark_dkrr.parts import Part
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.time_axis import TimeAxis


class ForwardScore(NamedTuple):
    """One member's error in the backtest, and its weight for later rows."""

    name: str
    rmse: float
    weight: float


class TunedForecaster(NamedTuple):
    """What a backtest chose, and how that did."""

    #: They are saved with the model.
    params: Params
    #: What the forecaster predicts for `backtest.later_rows`, which the stated error rests on.
    predictions: Array
    scores: Sequence[ForwardScore] = ()


class Forecaster(ABC):
    """Like a member, it has `tune` and `fit`, and a refit calls `fit` alone."""

    @abstractmethod
    def tune(
        self, data: TrainingData, members: EarlierMembers, backtest: Backtest
    ) -> TunedForecaster:
        """Search by a backtest that has at least one fold."""

    @abstractmethod
    def fit(
        self, data: TrainingData, params: Params | None, members: EarlierMembers, time: TimeAxis
    ) -> Part[Array]:
        """The part for later rows, whose time it sees held. Without a backtest `params` is None."""
