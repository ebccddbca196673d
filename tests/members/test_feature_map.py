import numpy as np

from spark_dkrr.members.feature_map import warp


def bend(values):
    """The warp's slope at the 98% quantile, over its slope at the median."""
    knots, heights = warp(values, by_rank=False)
    slopes = np.diff(heights) / np.diff(knots)
    middle, high = slopes[np.searchsorted(knots, np.quantile(values, [0.5, 0.98]), "right") - 1]
    return high / middle


def test_a_heavy_tail_is_drawn_in():
    assert bend(np.random.default_rng(0).lognormal(0, 1.5, 5000)) < 0.2


def test_a_crowd_at_the_median_is_not_taken_for_a_heavy_tail():
    random = np.random.default_rng(0)
    values = np.r_[random.normal(0, 1, 3000), random.uniform(0, 100, 2000)]
    assert bend(values) > 0.8
