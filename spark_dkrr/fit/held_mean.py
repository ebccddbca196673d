"""The default preset's prediction of later rows: the same mean, with elapsed time held at its end.

The calendar goes on while the time stands still, which no training row has done. A λ that suits the
training period can swing widely there, so later rows get the λ that does best going forward.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.division import default_count
from spark_dkrr.dgcv.mean import fit_mean
from spark_dkrr.dgcv.search import Choice
from spark_dkrr.dgcv.subsets import View
from spark_dkrr.engine.protocol import in_tasks
from spark_dkrr.fit.findings import rmse
from spark_dkrr.fit.forward import Clock, Origin, with_time
from spark_dkrr.fit.table import sample_of
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.ridge import ridge_path
from spark_dkrr.linalg.solvers.choice import Need
from spark_dkrr.linalg.tiles import expand
from spark_dkrr.members.mean import Mean
from spark_dkrr.model.model import Model
from spark_dkrr.training.settings import Settings

_LARGEST = 0.01
# The largest λ whose error is within this share of the least is taken.
_TOLERANCE = 0.05
_CHECK_ROWS = 1000


def _coefficients(kernel: Kernel, reg_params: Array, block: Block) -> Array:
    return ridge_path(kernel, block, reg_params, Need.NOTHING).coefficients


def _forecast(view: View, kernel: Kernel, reg_params: Array, clock: Clock, origin: Origin) -> Array:
    """For each λ, what the mean predicts from the rows before the origin."""
    earlier = origin.earlier
    level = float(np.average(earlier.y, weights=earlier.w)) if view.intercept else 0.0
    rows, x = view._replace(intercept=level)(earlier), view.scaling(clock.rows(origin).x)
    count = default_count(rows.size)
    each = [
        expand([kernel], x, block.x, _coefficients(kernel, reg_params, block)[None])[0].T
        for block in (rows.take(slice(k, None, count)) for k in range(count))
    ]
    forecasts: Array = level + np.mean(each, axis=0)
    return forecasts


def mean_at(mean: Mean, choice: Choice, stiffer: float, most: int | None) -> Mean:
    """The mean with `stiffer` times its λ."""
    if stiffer == 1:
        return mean
    fit = fit_mean(choice, _CHECK_ROWS, most, stiffer * choice.reg_param)
    centres = fit.expansion.centres if fit.projection else mean.expansion.centres
    return replace(mean, expansion=replace(fit.expansion, centres=centres))


def held_in_time(
    model: Model, choice: Choice, encoding: Encoding, settings: Settings, most: int | None
) -> Model:
    subsets, kernel, mean = choice.subsets, choice.best.kernel, model.predictor.mean
    clock = Clock.of(encoding, sample_of(subsets, settings.seed))
    if not clock.origins:
        return with_time(model, clock, mean, None)
    steps = 0 if settings.reg_param else max(0, int(np.log10(_LARGEST / choice.reg_param)))
    grid = choice.reg_param * 10.0 ** np.arange(1 + steps)
    jobs = [partial(_forecast, subsets.view, kernel, grid, clock, one) for one in clock.origins]
    forecasts = np.hstack(in_tasks(subsets.engine, jobs))
    errors = np.nan_to_num([rmse(clock.later, one) for one in forecasts], nan=np.inf)
    best = int(np.flatnonzero(errors <= (1 + _TOLERANCE) * errors.min())[-1])
    model = model._replace(record=replace(model.record, choices={"stiffer": 10.0**best}))
    return with_time(model, clock, mean_at(mean, choice, 10.0**best, most), forecasts[best])
