"""The default preset's forecaster: the same mean, with elapsed time held at its end."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spark_dkrr.dgcv.division import default_count
from spark_dkrr.dgcv.mean import fit_mean
from spark_dkrr.dgcv.subsets import Preprocessing
from spark_dkrr.forecast.backtest import Backtest
from spark_dkrr.forecast.forecaster import Forecaster, TunedForecaster
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.ridge import ridge_path
from spark_dkrr.linalg.solvers.choice import LeverageOutput
from spark_dkrr.linalg.tiles import expand
from spark_dkrr.members.dgcv_mean.fitting import MeanFit
from spark_dkrr.members.member import EarlierMembers, Params
from spark_dkrr.parts import Part, Rows
from spark_dkrr.policy import forecast as policy
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.time_axis import TimeAxis
from spark_dkrr.training.validation import BacktestFold, rmse


class HeldMean(Forecaster):
    """The paper's mean, with the λ that does best going forward.

    The calendar goes on while the time stands still, which no training row has done. A λ that suits
    the training period can swing widely there. Its parameter is the `regParamFactor` on that λ.
    """

    def tune(
        self, data: TrainingData, members: EarlierMembers, backtest: Backtest
    ) -> TunedForecaster:
        (mean,) = members.details(MeanFit)
        choice = mean.search.choice
        decades = max(0, int(np.log10(policy.MAX_REG_PARAM / choice.reg_param)))
        if data.settings.reg_param:
            decades = 0
        factors = 10.0 ** np.arange(decades + 1)
        reg_params = choice.reg_param * factors
        candidate = partial(_forecast, choice.subsets.preprocessing, choice.best.kernel, reg_params)
        by_factor = np.concatenate(backtest.predict(data, [candidate]), axis=2)[:, 0]
        errors = np.nan_to_num([rmse(backtest.later_rows, row) for row in by_factor], nan=np.inf)
        best = np.flatnonzero(errors <= (1 + policy.REG_PARAM_TOLERANCE) * errors.min())[-1]
        return TunedForecaster({"regParamFactor": float(factors[best])}, by_factor[best])

    def fit(
        self, data: TrainingData, params: Params | None, members: EarlierMembers, time: TimeAxis
    ) -> Part[Array]:
        (mean,) = members.details(MeanFit)
        if params is None or params["regParamFactor"] == 1:
            return mean.part
        choice = mean.search.choice
        reg_param = params["regParamFactor"] * choice.reg_param
        check_rows = data.held_out_rows.take(slice(policy.HELD_OUT_ROWS))
        averaged = fit_mean(choice, check_rows, mean.search.max_centers, reg_param)
        expansion = averaged.expansion
        if not averaged.projection:
            # Both means have the training rows as centres, and the model holds them once.
            expansion = replace(expansion, centres=mean.part.expansion.centres)
        return replace(mean.part, expansion=expansion)


def _forecast(
    preprocessing: Preprocessing, kernel: Kernel, reg_params: Array, fold: BacktestFold, later: Rows
) -> Array:
    """For each λ, what the mean of the earlier rows' subsets predicts."""
    intercept = 0.0
    if preprocessing.intercept:
        intercept = float(np.average(fold.earlier.y, weights=fold.earlier.w))
    rows = preprocessing._replace(intercept=intercept)(fold.earlier)
    x = preprocessing.scaling(later.x)
    m = default_count(rows.size)
    by_subset = []
    for k in range(m):
        subset = rows.take(slice(k, None, m))
        coefficients = ridge_path(kernel, subset, reg_params, LeverageOutput.NONE).coefficients
        by_subset.append(expand([kernel], x, subset.x, coefficients[None])[0].T)
    predictions: Array = intercept + np.mean(by_subset, axis=0)
    return predictions[:, None]
