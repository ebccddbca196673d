"""Cells with more rows than sites. Each is fitted in Nyström form, from sums over all its rows:

    β = (K_nsᵀ W K_ns + ridge K_ss)⁻¹ K_nsᵀ W y

where K_ns is the kernel, with 1 added, between the cell's rows and its sites.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from spark_dkrr.dgcv.placement import row_bytes
from spark_dkrr.dgcv.shuffling import Shuffle, joined, shuffle_rows
from spark_dkrr.dgcv.subsets import Preprocessing, Subsets
from spark_dkrr.engine.protocol import Shared, waves
from spark_dkrr.kernels import Array, Radial
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.solvers.direct import factorize, inverse_diagonal, substitute
from spark_dkrr.linalg.tiles import gram, spans
from spark_dkrr.members.local.cell_fit import CellResult, Queries
from spark_dkrr.members.local.prediction import CellIndex
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.policy import local as policy

#: The rows of a cell are summed in shards of about this size.
SHARD_BYTES = 8 << 20
# A strip of K_ns with this many rows stays in the cache.
_STRIP_ROWS = 256
# Several tasks for each core even out cells of unequal cost.
_TASKS_PER_CORE = 3
# Added to the diagonal of K_ss, and the floor of one less a leverage, against rounding.
_JITTER = 1e-9
# The rounding of the sums, as a share of their trace. A smooth kernel's eigenvalues fall below it.
_RELATIVE_ROUNDING = 1e-14


class _Problem(NamedTuple):
    """What every task needs."""

    cell_index: CellIndex
    kernel: ScaledKernel
    shards_per_cell: int
    queries: Queries


def sites_per_cell(rows: int, sites: int) -> int:
    """The most sites in a cell, where a model of `rows` rows has `sites` in all."""
    if rows > policy.MANY_ROWS_PER_SITE * sites:
        return policy.NYSTROEM_SITES // 2
    return policy.NYSTROEM_SITES


def normal_equations(kernel: Radial, sites: Array, rows: Block) -> Array:
    """The lower triangle of [K_ns y]ᵀ W [K_ns y]."""
    size = len(sites) + 1
    total = np.zeros((size, size), order="F")
    buffer = np.empty((_STRIP_ROWS, size))
    root_weights = np.sqrt(rows.w[:, None])
    for strip in spans(rows.size, _STRIP_ROWS):
        augmented = buffer[: strip.stop - strip.start]
        np.add(gram(kernel, rows.x[strip], sites), 1.0, out=augmented[:, :-1])
        augmented[:, -1] = rows.y[strip]
        augmented *= root_weights[strip]
        total = blas.dsyrk(1.0, augmented.T, 1.0, total, lower=1, overwrite_c=1)
    return total


def solve(
    kernel: Radial, ridge: float, sites: Array, equations: Array, queries: Block, is_summed: Array
) -> CellResult:
    """The coefficients, and each query's prediction: without it, if it `is_summed`.

    Such a query has the leverage w kᵀ A⁻¹ k, where A is the matrix of the system.
    """
    site_matrix = gram(kernel, sites) + 1.0
    # What the sites cannot express of the kernel acts as more noise. It is estimated by the mean
    # variance of a site given all the others.
    lost_variance = np.mean(1 / inverse_diagonal(factorize(site_matrix, _JITTER), len(sites)))
    system = np.ascontiguousarray(equations[:-1, :-1].T + (ridge + lost_variance) * site_matrix)
    factor = factorize(system, _RELATIVE_ROUNDING * np.trace(system), overwrite=True)
    beta = substitute(factor, equations[-1, :-1])
    if not queries.size:
        return CellResult(beta, np.zeros(0))
    values = gram(kernel, queries.x, sites) + 1.0
    whitened = solve_triangular(factor, values.T, lower=True, check_finite=False)
    leverages = is_summed * queries.w * np.square(whitened).sum(axis=0)
    residuals = queries.y - values @ beta
    return CellResult(beta, queries.y - residuals / np.maximum(1 - leverages, _JITTER))


def fit_to_all_rows(
    subsets: Subsets, index: CellIndex, kernel: ScaledKernel, queries: Queries
) -> list[CellResult]:
    """The result of each cell. The preprocessing of `subsets` gives scaled coordinates."""
    engine = subsets.engine
    cell_count = len(index.centres)
    sent_rows = subsets.rows * min(cell_count, round(1 / policy.OWN_SHARE))
    sent_bytes = sent_rows * row_bytes(subsets.width)
    shards = min(subsets.count, -(-sent_bytes // (cell_count * SHARD_BYTES)))
    shuffle = Shuffle(sent_rows, row_bytes(subsets.width), subsets.count, cell_count * shards)
    # A cell that is sent no row predicts the intercept.
    results = [
        CellResult(np.zeros(site_count), np.zeros(queries.near(cell).size))
        for cell, site_count in enumerate(np.diff(index.bounds))
    ]
    with engine.share(_Problem(index, kernel, shards, queries)) as problem, ExitStack() as stack:
        assign = partial(_assign_to_shards, subsets.preprocessing, problem)
        if shards == 1:
            by_size = SHARD_BYTES * cell_count // sent_bytes
            by_cores = cell_count // (_TASKS_PER_CORE * engine.parallelism)
            cells_per_task = max(1, min(by_size, by_cores))
            merge = partial(_sum_and_solve, problem)
            solved = shuffle_rows(stack, subsets.parts, assign, merge, shuffle, cells_per_task)
        else:
            summed = shuffle_rows(
                stack, subsets.parts, assign, partial(_sum_shard, problem), shuffle
            )
            send = partial(_send_to_cell, shards)
            solved = summed.regroup(send, partial(_solve_cell, problem), cell_count)
            stack.callback(solved.release)
        for wave in waves(engine, range(cell_count), 8 * policy.NYSTROEM_SITES):
            for cell, result in solved.map(lambda task, result: (task.id, result), wave):
                results[cell] = result
    return results


def _cells_that_sum(index: CellIndex, x: Array) -> tuple[Array, Array]:
    """A row's nearest cells, and whether each sums it: the first, and any within a radius."""
    cells, squared = index.router(x, index.blended_cells)
    is_summed = squared <= index.radii[cells] ** 2
    is_summed[:, 0] = True
    return cells, is_summed


def _assign_to_shards(
    preprocessing: Preprocessing, problem: Shared[_Problem], subset: int, block: Block
) -> tuple[Block, Array]:
    """A copy of each row for each cell that sums it, and the shard that the copy goes to."""
    rows = preprocessing(block)
    shards = problem.value.shards_per_cell
    cells, is_summed = _cells_that_sum(problem.value.cell_index, rows.x)
    return rows.take(is_summed.nonzero()[0]), cells[is_summed] * shards + subset % shards


def _sum_shard(problem: Shared[_Problem], shard: int, pieces: list[Block]) -> Array:
    index, kernel, shards_per_cell, _ = problem.value
    return normal_equations(kernel.kernel, index.sites_of(shard // shards_per_cell), joined(pieces))


def _send_to_cell(shards_per_cell: int, shard: int, sums: Array) -> Iterator[tuple[int, Array]]:
    yield shard // shards_per_cell, sums


def _solve_cell(problem: Shared[_Problem], cell: int, shard_sums: list[Array]) -> CellResult:
    index, kernel, _, queries = problem.value
    near = queries.near(cell)
    cells, is_summed = _cells_that_sum(index, near.x)
    is_summed_here = (is_summed & (cells == cell)).any(axis=1)
    equations = np.sum(shard_sums, axis=0)
    return solve(kernel.kernel, kernel.ridge, index.sites_of(cell), equations, near, is_summed_here)


def _sum_and_solve(problem: Shared[_Problem], cell: int, pieces: list[Block]) -> CellResult:
    return _solve_cell(problem, cell, [_sum_shard(problem, cell, pieces)])
