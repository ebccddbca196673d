"""A forecaster's backtest: fit the earlier rows of the sample, and predict the next ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_dkrr.forecast.parts import with_time_held
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, concatenate
from spark_dkrr.parts import Rows
from spark_dkrr.policy import validation as policy
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.time_axis import TimeAxis
from spark_dkrr.training.validation import BacktestFold, backtest_folds

#: It fits a fold's earlier rows and predicts the given later ones, by variant, member and row.
Candidate = Callable[[BacktestFold, Rows], Array]


class Backtest(NamedTuple):
    """The folds of the sample. There are none if it has too few rows or times."""

    time: TimeAxis
    folds: list[BacktestFold]

    @staticmethod
    def of(data: TrainingData, time: TimeAxis) -> Backtest:
        """The backtest of a table with a time column."""
        return Backtest(time, backtest_folds(data.sampled_rows, time.feature))

    @property
    def fold_weights(self) -> Array:
        """They sum to 1. A fold with more history is more like the final fit, and has more."""
        histories = np.array([fold.earlier.size for fold in self.folds], float)
        weights: Array = histories**policy.BACKTEST_HISTORY_POWER
        return weights / float(weights.sum())

    @property
    def later_rows(self) -> Block:
        """The later rows of all folds, with the folds' weights in their own."""
        weighted = zip(self.folds, self.fold_weights, strict=True)
        return concatenate([fold.later._replace(w=fold.later.w * w) for fold, w in weighted])

    def rows_to_predict(self, fold: BacktestFold) -> Rows:
        """A fold's later rows, with their time held at the fold's end."""
        return with_time_held(fold.later.x, self.time.feature, fold.end)

    def predict(self, data: TrainingData, candidates: Sequence[Candidate]) -> list[Array]:
        """For each fold, the predictions by variant, member and row. Each candidate is a task."""
        jobs = [
            partial(candidate, fold, self.rows_to_predict(fold))
            for fold in self.folds
            for candidate in candidates
        ]
        predictions = data.run_on_sample(jobs)
        count = len(candidates)
        return [np.hstack(predictions[k : k + count]) for k in range(0, len(jobs), count)]
