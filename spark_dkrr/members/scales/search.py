"""A kernel's ridge and scales, in two stages whose cost does not grow with the table.

1. `search_scales` maximizes the marginal likelihood of a few small random blocks.
2. `refine_scales` goes on by the leave-one-out error of cells. Some features, such as a place or a
   time, only show their worth among close neighbours, which random blocks do not have.
   For the paper's mean, `refine_for_mean` goes on by its dGCV score instead. Averaging removes
   variance, so a mean of fits does best with a rougher kernel than one fit alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError

from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.machine import task_threads
from spark_dkrr.kernels import Array, Radial
from spark_dkrr.linalg.block import Block, copies
from spark_dkrr.members.local.cell_fit import Cell
from spark_dkrr.members.local.cells import build_cells
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.members.scales.kernel_matrix import keeps_distances, kernel_matrix
from spark_dkrr.members.scales.mean_objective import dgcv_loss
from spark_dkrr.members.scales.objectives import leave_one_out_loss, likelihood_loss
from spark_dkrr.members.scales.optimizer import Point, minimize_loss
from spark_dkrr.policy import scales as policy
from spark_dkrr.training.validation import distinct_observations

#: The cells of one refinement hold at most this much memory.
REFINEMENT_BYTES = 300 << 20
# These many rows are enough for the mean distance, which only sets where the search starts.
_DISTANCE_ROWS = 200


def without_copies(rows: Block) -> Block:
    """The rows without their exact copies, which a likelihood would take for a lack of noise."""
    first, _ = distinct_observations(rows)
    is_kept = np.isin(np.arange(rows.size), first) | (copies(rows) == 1)
    return rows.take(is_kept)


def search_rows(sample: Block) -> Block:
    """The rows of a sample, in random order, that the first stage takes."""
    return without_copies(sample).take(slice(policy.BLOCK_ROWS * policy.BLOCKS))


def blocks_of(rows: Block, count: int) -> list[Block]:
    """The rows in `count` blocks of about equal size."""
    return [rows.take(block) for block in np.array_split(np.arange(rows.size), count)]


def search_scales(
    kernel: Radial, rows: Block, groups: Array, starts_rough: bool = False
) -> tuple[ScaledKernel, Array]:
    """The first stage. Returns the best kernel, and the rows' leave-one-out residuals with it.

    `rows` has the coordinates, centred targets, and weights with a mean of about 1. `groups`
    numbers the scale of each coordinate. The search starts from equal scales and a smooth fit, or
    with `starts_rough` from a short bandwidth.
    """
    blocks = blocks_of(rows, max(1, round(rows.size / policy.BLOCK_ROWS)))
    some = blocks[0].x[:_DISTANCE_ROWS]
    mean_distance = (kernel.distance(some, some) ** (1 / kernel.power)).mean()
    first_bandwidth = policy.ROUGH_FIRST_BANDWIDTH if starts_rough else policy.FIRST_BANDWIDTH
    first_scale = kernel.bandwidth / (first_bandwidth * mean_distance or 1.0)

    matrices = [kernel_matrix(kernel, block.x, groups) for block in blocks]
    residuals_at: dict[tuple[float, bytes], Array] = {}

    def objective(ridge: float, scales: Array) -> tuple[float, Array]:
        loss, gradient, residuals = likelihood_loss(matrices, blocks, ridge, scales)
        residuals_at[ridge, scales.tobytes()] = residuals
        return loss, gradient

    with np.errstate(all="ignore"):
        ridge, scales = minimize_loss(
            objective,
            Point(policy.FIRST_RIDGE, np.full(groups.max() + 1, first_scale)),
            evaluations=policy.LIKELIHOOD_EVALUATIONS,
            shrinkage=policy.LIKELIHOOD_SHRINKAGE / rows.size,
        )
    # If no point could be evaluated, nothing of the targets is explained.
    residuals = residuals_at.get((ridge, scales.tobytes()), rows.y)
    return ScaledKernel(kernel, ridge, scales[groups]), residuals


def refine_for_mean(
    start: ScaledKernel, blocks: Sequence[Block], groups: Array
) -> tuple[ScaledKernel, float]:
    """The second stage for the mean of the blocks' fits. Returns the best kernel and its log dGCV.

    The blocks hold rows as `search_scales` takes them.
    """
    scored = min(len(blocks), policy.MEAN_SCORED_BLOCKS)
    evaluations = policy.MEAN_EVALUATIONS if groups.any() else policy.MEAN_SHARED_SCALE_EVALUATIONS
    losses = [np.inf]

    def stretched(ridge: float, factors: Array) -> ScaledKernel:
        return ScaledKernel(start.kernel, ridge, start.scales * factors[groups])

    def objective(ridge: float, factors: Array) -> tuple[float, Array]:
        loss, gradient = dgcv_loss(stretched(ridge, factors), blocks, scored)
        losses.append(loss)
        return loss, np.array([gradient[0], *np.bincount(groups, gradient[1:])])

    with np.errstate(all="ignore"):
        best = minimize_loss(
            objective,
            # A mean of m fits is as smooth as one fit of all their rows with m times the ridge.
            Point(start.ridge / len(blocks), np.ones(groups.max() + 1)),
            evaluations=evaluations,
            shrinkage=policy.REFINEMENT_SHRINKAGE / sum(block.size for block in blocks[:scored]),
        )
    return stretched(*best), min(losses)


def subsets_to_refine_on(subsets: Subsets, max_sites: int | None) -> int:
    """How many of the first subsets give the density of a model with `max_sites`."""
    wanted = max(policy.MAX_UNREFINED_ROWS + 1, max_sites or subsets.rows)
    return 1 + int(np.searchsorted(np.cumsum(subsets.sizes), wanted))


def refine_scales(subsets: Subsets, kernel: ScaledKernel, groups: Array, seed: int) -> ScaledKernel:
    """The second stage, on `subsets` that give the coordinates and the centred targets."""
    if subsets.rows <= policy.MAX_UNREFINED_ROWS:
        return kernel
    cell_count = _cell_count(subsets, kernel.kernel, groups)
    rounds = policy.MAX_ROUNDS if subsets.rows > policy.MIN_ROWS_FOR_ROUNDS else 1
    for round_number in range(1, rounds + 1):
        scaled = subsets.scaled(subsets.preprocessing.scaling.stretched(kernel.scales))
        with build_cells(scaled, seed + round_number, policy.BLOCK_ROWS, cell_count) as built:
            cells = built.parts.map(lambda _, cell: cell)
        with task_threads(1), np.errstate(all="ignore"):
            kernel, gain = _refine_on(cells, kernel, groups)
        if gain < policy.GAIN_FOR_A_ROUND:
            break
    return kernel


def _cell_count(subsets: Subsets, kernel: Radial, groups: Array) -> int:
    wanted = int(np.clip(subsets.rows // policy.ROWS_PER_REFINED_CELL, *policy.REFINED_CELLS))
    cell_bytes = 8 * policy.BLOCK_ROWS * subsets.width
    if keeps_distances(kernel, groups):
        cell_bytes = max(cell_bytes, 2 * policy.BLOCK_ROWS**2 * (int(groups.max()) + 1))
    return min(wanted, REFINEMENT_BYTES // cell_bytes)


def _refine_on(
    cells: Sequence[Cell], kernel: ScaledKernel, groups: Array
) -> tuple[ScaledKernel, float]:
    """A better kernel, and by how much it lowers the log squared error of these cells.

    The cells' coordinates have the kernel's scales already, so the search finds further factors.
    """
    # A cell has its own sites first, and the loss scores the last ones.
    reversed_sites = [cell.sites.take(slice(None, None, -1)) for cell in cells]
    matrices = [kernel_matrix(kernel.kernel, sites.x, groups) for sites in reversed_sites]
    log_losses: list[float] = []

    def objective(ridge: float, factors: Array) -> tuple[float, Array]:
        results = [
            leave_one_out_loss(matrix, sites, cell.own, ridge, factors)
            for matrix, sites, cell in zip(matrices, reversed_sites, cells, strict=True)
        ]
        total = sum(loss for loss, _ in results)
        if not total > 0:
            raise LinAlgError("the cells fit exactly")
        log_losses.append(float(np.log(total)))
        return log_losses[-1], np.sum([gradient for _, gradient in results], axis=0) / total

    ridge, factors = minimize_loss(
        objective,
        Point(min(kernel.ridge, policy.MAX_FIRST_REFINED_RIDGE), np.ones(groups.max() + 1)),
        evaluations=policy.REFINEMENT_EVALUATIONS,
        shrinkage=policy.REFINEMENT_SHRINKAGE / max(1, sum(cell.own for cell in cells)),
    )
    gain = log_losses[0] - min(log_losses) if log_losses else 0.0
    return ScaledKernel(kernel.kernel, ridge, kernel.scales * factors[groups]), gain
