"""A clear shift in a series' level, as when a shop is enlarged.

A Gaussian process takes one jump for a sign of many, and so follows the noise and doubts the new
level. Therefore the labels before a clear shift are first moved to the new level.

The test is generalized least squares under a stiff kernel K: a line, a fixed season and noise. With
P = K⁻¹, and e the flag of the steps from some step on, the shift is δ = eᵀ P y / eᵀ P e, and it
lowers yᵀ P y by δ² eᵀ P e.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from spark_dkrr.kernels import Array
from spark_dkrr.policy import series as policy
from spark_dkrr.series.panel import gap_patterns


def level_shifts(labels: Array, phases: int) -> Array:
    """What moves each label to its series' present level. It is all zeros without a clear shift."""
    shifts = np.zeros(labels.shape)
    for series, columns in gap_patterns(labels):
        count = len(columns)
        if count < policy.STEPS_BEFORE_A_SHIFT + policy.STEPS_AFTER_A_SHIFT:
            continue
        precision = cho_solve(cho_factor(_stiff_kernel(columns, phases)), np.eye(count))
        y = labels[np.ix_(series, columns)]
        y = y - y[:, :1]
        # Column j of these is for the shift at the known step j: P e, eᵀ P e and eᵀ P y.
        by_flags = np.cumsum(precision[:, ::-1], axis=1)[:, ::-1]
        denominators = np.tril(by_flags).sum(axis=0)
        numerators = y @ by_flags
        allowed = slice(policy.STEPS_BEFORE_A_SHIFT, count - policy.STEPS_AFTER_A_SHIFT + 1)
        gains = np.square(numerators[:, allowed]) / denominators[allowed]
        best = allowed.start + gains.argmax(axis=1)
        sizes = numerators[np.arange(len(y)), best] / denominators[best]

        is_after = np.arange(count) >= best[:, None]
        unshifted = y - sizes[:, None] * is_after
        residuals = unshifted @ precision
        variances = np.sum(residuals * unshifted, axis=1) / count
        # One outlier near the end looks like a shift too, but leaves large residuals after it.
        variances_after = np.sum(np.square(residuals) * is_after, axis=1) / is_after.sum(axis=1)
        noise = np.sqrt(np.maximum(variances, variances_after) + policy.MIN_AMPLITUDE)
        is_clear = np.abs(sizes) > policy.SHIFT_IN_DEVIATIONS * noise
        # A bend in a smooth series is no shift: taking δ out must leave no jump where δ was.
        changes = np.square(np.diff(residuals))
        at_the_shift = changes[np.arange(len(y)), best - 1]
        is_clear &= (
            at_the_shift
            <= policy.JUMP_IN_DEVIATIONS**2 * changes.mean(axis=1) + policy.MIN_AMPLITUDE
        )
        is_before = np.arange(labels.shape[1]) < columns[best, None]
        shifts[series] = (sizes * is_clear)[:, None] * is_before
    return shifts


def _stiff_kernel(columns: Array, phases: int) -> Array:
    times = columns / columns[-1]
    line = policy.CONSTANT_VARIANCE * (1 + np.outer(times, times))
    season = policy.STIFF_SEASON * (np.subtract.outer(columns, columns) % phases == 0)
    kernel: Array = line + season + np.eye(len(columns))
    return kernel
