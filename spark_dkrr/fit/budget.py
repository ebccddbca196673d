"""How the parts of a model share `maxCenters`."""

from __future__ import annotations

from typing import NamedTuple

from spark_dkrr.linalg.projection import MOST_CENTRES
from spark_dkrr.training.settings import Settings

#: The centres of the accurate preset take no more than this, unless `maxCenters` says otherwise.
DEFAULT_BYTES = 190_000_000
# Every prediction costs all of the mean's centres, and only a few cells' sites.
_MEMBER_MEAN_CENTRES = 1024
#: Beside cells that see every row, a mean of more automatic subsets than this adds nothing.
MEAN_SUBSETS = 32


class Budget(NamedTuple):
    """The most centres of each mean and of each member of cells. None is one for every row."""

    mean: int | None = None
    cells: int | None = None


def site_bytes(width: int) -> int:
    """A site is in about three cells, with an index and a coefficient in each."""
    return 8 * (width + 7)


def for_paper(rows: int, timed: bool, settings: Settings) -> Budget:
    """Exact parts share their centres. With a time column there are two means."""
    most, means = settings.max_centers, 1 + timed
    if most is None or rows <= most:
        return Budget()
    if not settings.local_experts:
        return Budget(most // means)
    mean = min(MOST_CENTRES, most // (4 * means))
    return Budget(mean, most - means * mean)


def for_accurate(rows: int, width: int, members: int, small: bool, settings: Settings) -> Budget:
    """`members` have cells, in `width` features. The mean of a `small` table stays exact."""
    most = settings.max_centers or DEFAULT_BYTES // site_bytes(width)
    if small and rows * (members + 1) <= most:
        return Budget()
    mean = min(_MEMBER_MEAN_CENTRES, max(1, most // (2 * members + 2)))
    return Budget(mean, (most - mean) // members)
