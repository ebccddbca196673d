"""A rough model of a fit's time and memory. docs/performance.md checks it against runs."""

from __future__ import annotations

from collections.abc import Sequence

from spark_dkrr.tuning.settings import Settings, as_tuple

GRID_MATRICES = 4

# Seconds of one core.
_DECOMPOSITION = 8.5e-11  # times n³, for a subset and a bandwidth
_PAIR = 3.2e-9  # for a pair of rows and a bandwidth
_PAIR_FEATURE = 2.0e-11  # and for each feature of that pair
_EXPERT_ROW = 3.5e-4
_SCALE_SEARCH_ROW, _EXPERT_SEARCH_ROW = 7e-3, 3.5e-3  # for each row of their samples
_EXPERT_SEARCH_ROWS = 10_000
_START = 2.0
# Rows and coefficients pass through the driver, which more cores do not speed up. An assumption.
_DRIVER_BYTES_A_SECOND, _AUTOMATIC_REG_PARAMS = 1e8, 27

# An automatic bandwidth grid ends with about this many points.
_AUTOMATIC_BANDWIDTHS = 5
_NEWTON_FACTOR = 4
# A pass over a few λ, as a share of a whole one.
_SHORT_GRID = 0.5


def seconds(
    sizes: Sequence[int], width: int, validation_rows: int, settings: Settings, cores: int
) -> float:
    rows = sum(sizes)
    passes = [
        len(as_tuple(settings.bandwidth)) or _AUTOMATIC_BANDWIDTHS if k.get_bandwidth() else 1
        for k in settings.kernels()
    ]
    total: float = max(passes) if settings.learn_feature_scales else sum(passes)
    if settings.sample_settles_bandwidth(rows):
        total = _SHORT_GRID
    if settings.search == "newton":
        total *= _NEWTON_FACTOR
    one_pass = _DECOMPOSITION * sum(size**3 for size in sizes)
    one_pass += rows * validation_rows * (_PAIR + width * _PAIR_FEATURE)
    work = (total + 0.5) * one_pass / min(cores, len(sizes))
    columns = width + (len(as_tuple(settings.reg_param)) or _AUTOMATIC_REG_PARAMS)
    work += 8 * total * rows * columns / _DRIVER_BYTES_A_SECOND
    searching = min(cores, 8)
    if settings.learn_feature_scales:
        work += _SCALE_SEARCH_ROW * min(rows, settings.scale_search_rows) / searching
    if settings.local_experts:
        work += _EXPERT_SEARCH_ROW * min(rows, _EXPERT_SEARCH_ROWS) / searching
        work += _EXPERT_ROW * rows / cores
    return _START + work


def driver_bytes(rows: int, width: int, settings: Settings) -> int:
    """The model, and two copies of it while it is joined or broadcast."""
    numbers = width + 1 + (width + 6) * settings.local_experts
    return 3 * 8 * rows * numbers


def in_words(duration: float) -> str:
    if duration < 100:
        return f"{5 * max(1, round(duration / 5))} s"
    return f"{duration / 60:.0f} min" if duration < 6000 else f"{duration / 3600:.1f} h"
