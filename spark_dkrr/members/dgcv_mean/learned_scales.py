"""`learnFeatureScales`: the mean takes learned scales if unseen rows clearly prefer them."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from spark_dkrr.dgcv.search import Candidate
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import log
from spark_dkrr.kernels import Array, Radial
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.linalg.solvers.direct import factorize, substitute
from spark_dkrr.linalg.tiles import gram
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.members.scales.search import blocks_of, search_rows, search_scales, without_copies
from spark_dkrr.policy import scales as policy
from spark_dkrr.training.data import TrainingData


class _Trial(NamedTuple):
    """One kernel after the first stage of the search."""

    kernel: ScaledKernel
    #: The scaling that the kernel's scales come after.
    scaling: Scaling
    has_learned_scales: bool
    #: The squared leave-one-out error of the search's rows, and the loss of each unseen row.
    error: float
    unseen_losses: Array


def with_learned_scales(
    data: TrainingData, candidates: list[Candidate]
) -> tuple[list[Candidate], bool]:
    """The candidates for the dGCV search, and whether they have learned scales.

    The first kernel with one shared scale stands until the unseen rows clearly prefer another
    kernel, and that stands until they clearly prefer learned scales.
    """
    subsets = data.divisions[0]
    if subsets.rows < policy.MIN_ROWS_FOR_SCALES or not subsets.label_deviation:
        return candidates[:1], False
    if subsets.width < 2:
        return candidates, False

    seen, unseen = _seen_and_unseen(data)
    standard = candidates[0].scaling
    first = _first_scaling(subsets, standard) if data.settings.standardization else standard
    kernels = data.settings.radial_kernels()
    run = partial(_run_trial, seen, unseen)
    jobs = [partial(run, kernel, standard, learns_scales=False) for kernel in kernels]
    for kernel in kernels:
        jobs.append(partial(run, kernel, first, learns_scales=True))
        jobs.append(partial(run, kernel, first, learns_scales=True, starts_rough=True))
    trials = data.run_on_sample(jobs)

    best = trials[0]
    for rivals in (trials[: len(kernels)], trials[len(kernels) :]):
        rival = min(rivals, key=lambda trial: trial.error)
        if _is_clearly_lower(rival.unseen_losses, best.unseen_losses):
            best = rival
    log.info("  learned scales are %s", "kept" if best.has_learned_scales else "dropped")
    return [_candidate(data, best)], best.has_learned_scales


def _seen_and_unseen(data: TrainingData) -> tuple[Block, Block]:
    """Two parts of the sample, with weights of about 1, and labels centred on the first's mean."""
    rows = without_copies(data.sampled_rows)
    rows = rows._replace(w=rows.w / rows.w.mean())
    unseen_count = min(policy.MAX_UNSEEN_ROWS, int(policy.UNSEEN_SHARE * rows.size))
    unseen = rows.take(slice(unseen_count))
    seen = search_rows(rows.take(slice(unseen_count, None)))
    centre = np.average(seen.y, weights=seen.w)
    return seen._replace(y=seen.y - centre), unseen._replace(y=unseen.y - centre)


def _first_scaling(subsets: Subsets, standard: Scaling) -> Scaling:
    """Where the search starts.

    Standardizing makes a rare 0/1 feature huge, so such a feature starts with a range of 1. It
    also squeezes most rows of a skewed feature together, so that one gets a copy with its tails
    drawn in, and the search weighs the two.
    """
    moments = subsets.moments
    deviations = moments.deviation[:-1]
    ranges = (moments.high - moments.low)[:-1]
    is_flag = moments.two_valued[:-1] & moments.varies()[:-1]
    to_unit_range = np.divide(deviations, ranges, out=np.ones(len(ranges)), where=is_flag)
    scaling = standard.stretched(to_unit_range).with_asinh_copies(subsets.sample, deviations)
    # A feature and its copy each start with half of the variance.
    shares = np.ones(len(scaling.factor))
    shares[scaling.bent] = 0.5
    shares[scaling.width :] = 0.5
    return scaling.stretched(np.sqrt(shares))


def _run_trial(
    seen: Block,
    unseen: Block,
    kernel: Radial,
    scaling: Scaling,
    learns_scales: bool,
    starts_rough: bool = False,
) -> _Trial:
    rows = seen._replace(x=scaling(seen.x))
    width = rows.x.shape[1]
    groups = np.arange(width) if learns_scales else np.zeros(width, dtype=int)
    scaled_kernel, residuals = search_scales(kernel, rows, groups, np.ones(width), starts_rough)
    predictions = _mean_of_block_fits(scaled_kernel, rows, scaling(unseen.x))
    unseen_losses = unseen.w * (unseen.y - predictions) ** 2
    return _Trial(scaled_kernel, scaling, learns_scales, rows.w @ residuals**2, unseen_losses)


def _mean_of_block_fits(scaled_kernel: ScaledKernel, rows: Block, x: Array) -> Array:
    """What the search's blocks predict at `x`, on average."""
    kernel, ridge, scales = scaled_kernel
    predictions = []
    for block in blocks_of(rows):
        sites = block.x * scales
        factor = factorize(gram(kernel, sites) + 1.0, ridge / block.w, overwrite=True)
        predictions.append((gram(kernel, x * scales, sites) + 1.0) @ substitute(factor, block.y))
    mean: Array = np.mean(predictions, axis=0)
    return mean


def _is_clearly_lower(losses: Array, baseline: Array) -> bool:
    """A paired z-test of the rows' losses. With no rows there is no evidence."""
    if not len(losses):
        return False
    gains = baseline - losses
    z_score = policy.Z_SCORE_TO_KEEP
    if gains.mean() > policy.LARGE_GAIN * baseline.mean():
        z_score /= 2
    return bool(gains.mean() > z_score * gains.std() / np.sqrt(len(gains)))


def _candidate(data: TrainingData, trial: _Trial) -> Candidate:
    """dGCV goes on from the trial: it tunes λ, and the bandwidth unless the sample settles that."""
    kernel, ridge, scales = trial.kernel
    if not trial.has_learned_scales:
        return Candidate(kernel, trial.scaling)
    scaling = trial.scaling.stretched(scales)
    if not data.settings.sample_settles_bandwidth(data.row_count):
        return Candidate(kernel, scaling, kernel.bandwidth)
    reg_param = ridge / data.row_count if data.settings.sample_guides_reg_param else None
    return Candidate(kernel, scaling, kernel.bandwidth, True, reg_param)
