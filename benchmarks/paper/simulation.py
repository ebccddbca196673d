"""The paper's simulated models, and one trial of each way to choose λ, on the product's code."""

from functools import partial
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.stats import norm

from spark_dkrr.dgcv import criteria
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.dgcv.sweep import sweep
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.job.demo import NOISE, truth
from spark_dkrr.kernels import make_kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.ridge import ridge_path
from spark_dkrr.linalg.solvers.choice import LeverageOutput
from spark_dkrr.linalg.tiles import expand

SWEPT_ROWS = 4096


class Outcome(NamedTuple):
    loss: float
    reg_param: float
    score: float = np.nan


def first_model(rows, seed, order=2):
    """x, y, the true function at x, the kernel and the grid of λ."""
    random = np.random.default_rng([seed, rows])
    x = random.random((rows, 1))
    exact, grid = truth(x[:, 0]), np.exp(np.linspace(-10 * order, -5 * order, 30))
    return (
        x,
        exact + NOISE * random.normal(size=rows),
        exact,
        make_kernel("periodic_sobolev", order=order),
        grid,
    )


def multivariate_model(rows, seed, width, correlation):
    random = np.random.default_rng([seed, rows, width])
    shared, own = random.normal(size=(rows, 1)), random.normal(size=(rows, width))
    x = norm.cdf(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)
    r = np.linalg.norm(x, axis=1) / width**0.5
    exact, kernel = 20 * (1 - r) ** 7 * (16 * r**2 + 7 * r + 1), make_kernel("wendland_paper")
    y = exact + NOISE * random.normal(size=rows)
    return x, y, exact, kernel.with_bandwidth(width**0.5), np.exp(np.linspace(-14, -2, 30))


def periodic_sum(kernel, x, beta):
    """`kernel(x, x) @ beta` from running sums, since this kernel is a polynomial of {x - z}.

    The tiled product would take a minute for each trial at N = 65,536, so it checks a sample.
    """
    t, nodes = x[:, 0], np.linspace(0, 0.99, 2 * kernel.order + 1)
    curve = Polynomial.fit(nodes, kernel(nodes[:, None], np.zeros((1, 1)))[:, 0], len(nodes) - 1)
    order, total = np.argsort(t), np.zeros_like(beta)
    for k in range(len(nodes)):
        below = np.cumsum(beta[order] * (-t[order, None]) ** k / factorial(k), axis=0)
        slope, at = curve.deriv(k), t[order, None]
        total[order] += slope(at) * below + slope(at + 1) * (below[-1] - below)
    np.testing.assert_allclose(total[:64], expand([kernel], x[:64], x, beta[None])[0], atol=1e-3)
    return total


def predictions(x, y, kernel, grid, count):
    """The mean's fit for each λ and then nGCV's; each subset's residual dof; and its best λ."""

    def fit(_, block):
        block = block._replace(v=block.w)
        path = ridge_path(kernel, block, grid, LeverageOutput.TRACE)
        best = criteria.lowest(criteria.sub_gcv(block, path))
        coefficients = path.coefficients[None][..., [*range(len(grid)), best]]
        return coefficients, (path.residual_dof, grid[best])

    # The rows are independent draws, so runs of them are random subsets.
    engine, ones = LocalEngine(), np.ones(len(y))
    table = Block(x, y, ones, ones, np.arange(len(y)))
    blocks = [table.take(part) for part in np.split(table.key, count)]
    subsets = Subsets.of(engine, engine.hold(blocks), [b.size for b in blocks], centre=False)
    if len(y) > SWEPT_ROWS:
        found = subsets.map(lambda task, block: fit(task.id, block), range(count))
        beta, extras = zip(*found, strict=True)
        fitted = periodic_sum(kernel, x, np.concatenate(beta, axis=1)[0] / count)
    else:
        result = sweep(subsets, fit, partial(expand, [kernel]), len(grid) + 1)
        fitted, extras = result.predictions[0], result.extras
    return fitted, *map(np.array, zip(*extras, strict=True))


def trial(x, y, exact, kernel, grid, count, shares=()):
    """The outcome of each way to choose λ; dGCV* is listed under each m*/m in `shares`."""
    fitted, residual_dof, own = predictions(x, y, kernel, grid, count)
    losses = np.mean((fitted - exact[:, None]) ** 2, axis=0)

    def by_dgcv(scored):
        rows = len(y) // count * scored
        errors = np.mean((y[:rows, None] - fitted[:rows, :-1]) ** 2, axis=0)
        one_minus_leverage = criteria.one_minus_mean_leverage(
            residual_dof[:scored].sum(axis=0), rows, count
        )
        scores = criteria.dgcv(errors, one_minus_leverage)
        best = criteria.lowest(scores)
        return Outcome(losses[best], grid[best], scores[best])

    best = np.argmin(losses[:-1])
    return {
        "dGCV": by_dgcv(count),
        "nGCV": Outcome(losses[-1], own.mean()),
        "true loss": Outcome(losses[best], grid[best]),
        **{share: by_dgcv(max(1, round(share * count))) for share in shares},
    }
