"""A rough model of a fit's time and memory. docs/performance.md checks it against runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from spark_dkrr.dgcv.grid import FIRST_BANDWIDTHS, FIRST_EXPONENTS, SHORT_EXPONENTS
from spark_dkrr.dgcv.mean import HELD_OUT_ROWS, projection_points
from spark_dkrr.dgcv.settings import as_tuple
from spark_dkrr.dgcv.sweep import takes_sums
from spark_dkrr.engine.protocol import Engine, wave_size
from spark_dkrr.fit.budget import DEFAULT_BYTES, for_paper, site_bytes
from spark_dkrr.linalg.projection import MOST_CENTRES
from spark_dkrr.linalg.tiles import ROWS
from spark_dkrr.training.settings import Settings

GRID_MATRICES = 4

# Seconds of one core.
_INPUT_ROW, _INPUT_NUMBER = 2e-5, 1e-6
_REDUCTION, _ITERATION, _CHOLESKY = 6e-11, 3e-11, 2e-11  # times n³, for a subset and a bandwidth
_PAIR = 2e-9  # for a pair of rows and a bandwidth
_PAIR_COLUMN = 6e-11  # for each feature of that pair, and for each λ of that bandwidth
_EXPERT_ROW = 3.8e-4
_SCALE_SEARCH_ROW, _EXPERT_SEARCH_ROW = 7e-3, 4e-3  # for each row of their samples
_EXPERT_SEARCH_ROWS, _SEARCHING_CORES = 10_000, 8
# The accurate preset: for each row of its sample, then for each row of a larger table by exact
# cells and by bounded ones, and the refinement of scales, which the driver does.
_SAMPLE_ROW, _MEMBER_ROW, _BOUNDED_ROW, _REFINEMENT = 2.5e-3, 3e-4, 2e-4, 25.0
_SAMPLE_ROWS, _MEMBERS = 24_000, 3
_START = 3.0
# Rows and coefficients pass through the driver, which more cores do not speed up.
_DRIVER_BYTES_A_SECOND = 1e8

# An automatic bandwidth grid ends with about this many points.
_AUTOMATIC_BANDWIDTHS = 5
_NEWTON_FACTOR = 4
# Up to this ratio of the largest λ to the smallest, a subset with no trace needs no reduction.
_NARROW = 1e4
# A row is in about three cells, with an index and up to three coefficients in each.
_EXPERT_NUMBERS = 12


class _Pass(NamedTuple):
    """One sweep over the subsets."""

    bandwidths: int
    reg_params: int
    scored_rows: int
    #: The cost of a solve for subsets that are scored, and for the others.
    solves: tuple[float, float]
    bounded: bool = False
    #: Whether its coefficients are the model's, and so go to the driver.
    kept: bool = False

    def seconds(self, sizes: Sequence[int], width: int, engine: Engine) -> float:
        rows, columns = sum(sizes), width + self.bandwidths * self.reg_params
        share = min(1.0, self.scored_rows / rows)
        solve = share * self.solves[0] + (1 - share) * self.solves[1]
        matrix = 2 * _PAIR + width * _PAIR_COLUMN
        fitting = self.bandwidths * sum(solve * size**3 + matrix * size**2 for size in sizes)
        scoring = rows * self.scored_rows * (self.bandwidths * _PAIR + columns * _PAIR_COLUMN)
        if not self.kept and takes_sums(engine, sizes, columns, self.bounded):
            return (fitting + scoring) / min(engine.parallelism, len(sizes))
        in_a_wave = wave_size(engine, 8 * columns * max(sizes))
        return (
            fitting / min(engine.parallelism, len(sizes), in_a_wave)
            + scoring / min(engine.parallelism, 1 + self.scored_rows // ROWS)
            + 8 * rows * columns / _DRIVER_BYTES_A_SECOND
        )


def _tuning_passes(rows: int, validation_rows: int, settings: Settings) -> list[_Pass]:
    given, settled = as_tuple(settings.reg_param), settings.sample_settles_bandwidth(rows)
    short = settled and settings.sample_guides_reg_param
    count = len(given) or len(SHORT_EXPONENTS if short else FIRST_EXPONENTS)
    narrow = max(given) <= _NARROW * min(given) if given else short
    solves = (_REDUCTION, _ITERATION if narrow else _REDUCTION)
    if count <= 2:
        solves = (2 * count * _CHOLESKY, count * _CHOLESKY)
    if settings.criterion == "ngcv":
        # Every subset needs its trace, and none predicts another's rows.
        validation_rows, solves = 0, (solves[0], solves[0])
    kernels = settings.kernels()
    widths: list[int] = []
    for kernel in kernels[:1] if settings.learn_feature_scales else kernels:
        if settled or kernel.get_bandwidth() is None:
            widths += [1]
        elif settings.bandwidth is not None:
            widths += [len(as_tuple(settings.bandwidth))]
        else:
            first = len(FIRST_BANDWIDTHS)
            widths += [first] + [1] * (_AUTOMATIC_BANDWIDTHS - first)
    passes = [_Pass(bandwidths, count, validation_rows, solves) for bandwidths in widths]
    return passes * (_NEWTON_FACTOR if settings.search == "newton" else 1)


def _accurate_seconds(rows: int, width: int, settings: Settings, cores: int) -> float:
    total = _SAMPLE_ROW * min(rows, _SAMPLE_ROWS) / min(cores, 1 + _MEMBERS)
    if rows <= _SAMPLE_ROWS:
        return total
    exact = model_bytes(rows, width, settings) >= rows * site_bytes(width)
    return total + _REFINEMENT + rows * (_MEMBER_ROW if exact else _BOUNDED_ROW) / cores


def seconds(
    sizes: Sequence[int], width: int, validation_rows: int, settings: Settings, engine: Engine
) -> float:
    rows, cores = sum(sizes), engine.parallelism
    total = _START + rows * (_INPUT_ROW + width * _INPUT_NUMBER) / cores
    if settings.accurate:
        return total + _accurate_seconds(rows, width, settings, cores)
    most = for_paper(rows, False, settings).mean
    scored = HELD_OUT_ROWS + (projection_points(most, width) if most else 0)
    final = _Pass(1, 1, min(rows, scored), (2 * _CHOLESKY, _CHOLESKY), kept=not most)
    for one in (*_tuning_passes(rows, validation_rows, settings), final):
        total += one._replace(bounded=bool(most)).seconds(sizes, width, engine)
    searching = min(cores, _SEARCHING_CORES)
    if settings.learn_feature_scales:
        total += _SCALE_SEARCH_ROW * min(rows, settings.scale_search_rows) / searching
    if settings.local_experts:
        total += _EXPERT_SEARCH_ROW * min(rows, _EXPERT_SEARCH_ROWS) / searching
        total += rows * (_EXPERT_ROW / cores + 8 * _EXPERT_NUMBERS / _DRIVER_BYTES_A_SECOND)
    return total


def model_bytes(rows: int, width: int, settings: Settings) -> int:
    if settings.accurate:
        most = settings.max_centers or DEFAULT_BYTES // site_bytes(width)
        return min(_MEMBERS * rows, most) * site_bytes(width)
    if rows > (settings.max_centers or rows):
        rows = min(settings.max_centers or rows, rows if settings.local_experts else MOST_CENTRES)
    return 8 * rows * (width + 1 + _EXPERT_NUMBERS * settings.local_experts)


def driver_bytes(rows: int, width: int, settings: Settings) -> int:
    """The model, and two copies of it while it is collected and joined."""
    return 3 * model_bytes(rows, width, settings)


def in_words(duration: float) -> str:
    if duration < 100:
        return f"{5 * max(1, round(duration / 5))} s"
    return f"{duration / 60:.0f} min" if duration < 6000 else f"{duration / 3600:.1f} h"
