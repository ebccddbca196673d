"""How the members of a model share `maxCenters`."""

from __future__ import annotations

from typing import NamedTuple

from spark_dkrr.linalg.projection import MAX_PROJECTION_CENTRES
from spark_dkrr.members.feature_map import max_width
from spark_dkrr.policy import mean as policy
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.settings import Settings

#: The accurate preset's centres take no more than this, unless `maxCenters` says otherwise.
#: With the effects and the intervals, a model then stays under 250 MB.
DEFAULT_BYTES = 190_000_000
# A site is in about three cells, with an index and a coefficient in each. The mean may have one
# more.
_NUMBERS_BESIDE_A_SITE = 7
# With a time column, this many local kernels on each target transform predict the later rows.
_LATER_KERNELS_PER_TRANSFORM = 2


class Budget(NamedTuple):
    """The most centres of each mean, and the most sites of cells. None is one for every row."""

    mean: int | None = None
    cells: int | None = None


def site_bytes(width: int) -> int:
    """The size in a model of one site with `width` coordinates."""
    return 8 * (width + _NUMBERS_BESIDE_A_SITE)


def paper_budget(rows: int, has_time: bool, settings: Settings) -> Budget:
    """The default preset's budget. `cells` is for all of its experts together.

    Exact parts share the training rows as centres, so those count once.
    """
    max_centers = settings.max_centers
    if max_centers is None or rows <= max_centers:
        return Budget()
    # Later rows have a mean of their own.
    means = 2 if has_time else 1
    if not settings.local_experts:
        return Budget(max_centers // means)
    mean = min(MAX_PROJECTION_CENTRES, max_centers // (policy.CENTRES_PER_MEAN_CENTRE * means))
    return Budget(mean, max_centers - means * mean)


def accurate_budget(
    rows: int, width: int, local_kernels: int, is_small: bool, settings: Settings
) -> Budget:
    """The accurate preset's budget. `cells` is for each of its local kernels.

    Each member has `width` coordinates of its own, so a row counts once in each.
    """
    max_centers = settings.max_centers or DEFAULT_BYTES // site_bytes(width)
    members = local_kernels + 1
    if is_small and rows * members <= max_centers:
        return Budget()
    half_a_share = max(1, max_centers // (2 * members))
    mean = min(policy.MAX_MEMBER_CENTRES, half_a_share)
    return Budget(mean, (max_centers - mean) // max(1, local_kernels))


def budget_on_feature_maps(data: TrainingData, local_kernels: int, transforms: int) -> Budget:
    """`accurate_budget` for this table, with room for the kernels that predict later rows."""
    if data.features.time:
        local_kernels += _LATER_KERNELS_PER_TRANSFORM * transforms
    width = max_width(data.features.columns)
    return accurate_budget(data.row_count, width, local_kernels, data.is_small, data.settings)
