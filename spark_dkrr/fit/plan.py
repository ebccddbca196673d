"""What a fit will cost, and whether it can run at all."""

from __future__ import annotations

from collections.abc import Sequence
from math import isqrt, prod

import numpy as np

from spark_dkrr.dgcv.division import default_count, layouts, validation_limit
from spark_dkrr.dgcv.grid import FIRST_BANDWIDTHS, FIRST_EXPONENTS
from spark_dkrr.dgcv.placement import BUCKET_BYTES, row_bytes, starts
from spark_dkrr.dgcv.settings import as_tuple
from spark_dkrr.dgcv.survey import Survey
from spark_dkrr.dgcv.sweep import goes_by_sums
from spark_dkrr.engine.folding import fan
from spark_dkrr.engine.journal import log
from spark_dkrr.engine.machine import this_machine
from spark_dkrr.engine.protocol import Engine
from spark_dkrr.errors import DataError, ParameterError
from spark_dkrr.fit import cost
from spark_dkrr.fit.table import sample_rows
from spark_dkrr.members.experts.refinement import HELD_BYTES
from spark_dkrr.training.settings import Settings

# LAPACK indexes its workspace with 32-bit integers.
_LAPACK_ROWS = 32_000
_USABLE_MEMORY = 0.8
_MAX_NEWTON_PARAMETERS = 24
_UNWIELDY_ROWS = 500_000
# Python with PySpark, NumPy, SciPy, PyArrow and pandas.
_INTERPRETER_BYTES = 170 << 20
# A bucket is held as pieces, pickled and not, and then joined, keyed, sorted and pickled.
_BUCKET_COPIES = 8
# A sum is held with the term that is added to it, and then with its pickle.
_SUM_COPIES = 3
# On Connect a wave comes inside the function, whose pickle is held beside it.
_INLINE_BYTES = 32 << 20
# The accurate preset searches in tasks, which hold distances, a cell and copies of the sample.
_SEARCH_BYTES, _SAMPLE_COPIES = HELD_BYTES + (100 << 20), 4


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{max(1, count / 2**20):.0f} MB"


def _matrices(found: Survey, settings: Settings) -> int:
    """How many n x n matrices a task holds at its peak."""
    if settings.search != "newton":
        return cost.GRID_MATRICES
    moved = max(len(k.released(found.width).log_parameters()) for k in settings.kernels())
    if moved > _MAX_NEWTON_PARAMETERS:
        raise ParameterError(
            f"search='newton' handles up to {_MAX_NEWTON_PARAMETERS} kernel parameters, and this "
            f"kernel has {moved}. Use kernel='gaussian' with learnFeatureScales=True."
        )
    return cost.GRID_MATRICES + 4 + 2 * moved


def _task_bytes(engine: Engine, found: Survey, tasks: int) -> int:
    """A task's likely share of the memory."""
    at_once = min(tasks, engine.parallelism, engine.slots or found.machine.cores)
    return engine.task_bytes or int(_USABLE_MEMORY * found.machine.memory / at_once)


def _most_task_bytes(engine: Engine, found: Survey, tasks: int) -> int | None:
    """What a task is known not to exceed. Where its neighbours are a guess, it may have none."""
    if not (engine.task_bytes or found.machine.measured):
        return None
    return _task_bytes(engine, found, tasks if engine.slots or found.machine.has_quota else 1)


def _most_rows(limit: int | None, matrices: int) -> int:
    return min(_LAPACK_ROWS, isqrt(limit // (8 * matrices))) if limit else _LAPACK_ROWS


def _first_grid(settings: Settings) -> tuple[int, int]:
    """The numbers of bandwidths and of λ."""
    bandwidths = len(as_tuple(settings.bandwidth) or FIRST_BANDWIDTHS)
    if all(kernel.get_bandwidth() is None for kernel in settings.kernels()):
        bandwidths = 1
    return bandwidths, len(as_tuple(settings.reg_param) or FIRST_EXPONENTS)


def _peak_bytes(
    engine: Engine, found: Survey, sizes: Sequence[int], settings: Settings, matrices: int
) -> int:
    """Of a worker: in a shuffle, in a search, or with its `matrices` and what a sweep sends it."""
    scored, columns = validation_limit(sizes, sizes, settings.division), prod(_first_grid(settings))
    numbers = found.width + columns
    bounded = settings.accurate or found.rows > (settings.max_centers or found.rows)
    shuffling = _BUCKET_COPIES * min(BUCKET_BYTES, found.rows * row_bytes(found.width))
    wave = min(engine.wave_bytes, 8 * found.rows * numbers)
    sweeping = matrices + wave + min(wave, _INLINE_BYTES)
    if goes_by_sums(engine, sizes, scored, numbers, bounded):
        total, rows = 8 * scored * columns, 8 * scored * found.width
        summing = max(matrices, fan(total) * total) + _SUM_COPIES * total + 2 * rows
        # The last pass of an exact model sends waves all the same.
        sweeping = summing if bounded else max(summing, sweeping)
    sample = min(found.rows, sample_rows(found.width)) * row_bytes(found.width)
    searching = _SEARCH_BYTES + _SAMPLE_COPIES * sample if settings.accurate else 0
    return _INTERPRETER_BYTES + max(shuffling, sweeping, searching)


def check_memory(engine: Engine, found: Survey, sizes: Sequence[int], settings: Settings) -> int:
    """The bytes that a task's worker needs. Refuses only matrices or a model that cannot fit."""
    limit = _most_task_bytes(engine, found, len(sizes))
    matrices = _matrices(found, settings)
    most = _most_rows(limit, matrices)
    needed = 8 * matrices * max(sizes) ** 2
    if max(sizes) > most:
        how = "Leave subsetCol unset and shuffle on; then " if settings.given_subsets else ""
        count = max(default_count(found.rows), -(-2 * found.rows // most))
        room = f", with {_size(limit)} for each task" if limit else ""
        raise ParameterError(
            f"A subset of {max(sizes):,} rows needs {_size(needed)} of memory. The limit is "
            f"{most:,} rows{room}. {how}numSubsets={count} would "
            f"give subsets of {-(-found.rows // count):,} rows."
        )
    model, driver = cost.driver_bytes(found.rows, found.width, settings), this_machine()
    if driver.measured and model > _USABLE_MEMORY * driver.memory:
        raise DataError(
            f"A model of {found.rows:,} rows and {found.width} features needs {_size(model)} on "
            f"the driver, which has {_size(driver.memory)}. Set maxCenters, or use a larger "
            "driver."
        )
    return _peak_bytes(engine, found, sizes, settings, needed)


def memory_warnings(
    engine: Engine, found: Survey, sizes: Sequence[int], settings: Settings
) -> list[str]:
    """Of matrices that `check_memory` allows, but that a guess says may not fit."""
    likely = _task_bytes(engine, found, len(sizes))
    needed = 8 * _matrices(found, settings) * max(sizes) ** 2
    if needed <= likely:
        return []
    return [
        f"A subset of {max(sizes):,} rows needs {_size(needed)} of memory. If an executor runs a "
        f"task on each of its machine's {found.machine.cores} cores, each has {_size(likely)}. "
        "Set spark.executor.cores to say how many it runs, or raise numSubsets."
    ]


def prediction_warnings(engine: Engine, found: Survey, settings: Settings) -> list[str]:
    """A model that can be fitted may still be too large, or too slow, to predict with."""
    model = cost.model_bytes(found.rows, found.width, settings)
    limit = _task_bytes(engine, found, engine.parallelism)
    if model > limit:
        return [
            f"Each task of transform holds the model, about {_size(model)}, but has "
            f"{_size(limit)}. To predict on Spark, set maxCenters, or give each task more memory."
        ]
    if settings.accurate or settings.max_centers or found.rows < _UNWIELDY_ROWS:
        return []
    return [
        f"The model will hold all {found.rows:,} rows, {_size(model)}, and a prediction will cost "
        "a kernel value for each. Set maxCenters, to 5000 say, for a small and quick one."
    ]


def _announce(engine: Engine, found: Survey, sizes: Sequence[int], settings: Settings) -> None:
    needed = check_memory(engine, found, sizes, settings)
    limit = validation_limit(sizes, sizes, settings.division)
    log.info(
        "Plan: %s rows x %d features; m = %d subsets of up to %s rows, m* = %d; %s; first grid of "
        "%d bandwidth(s) x %d λ%s; %s for each task; a model of about %s; "
        "roughly %s on %d cores",
        f"{found.rows:,}",
        found.width,
        len(sizes),
        f"{max(sizes):,}",
        np.searchsorted(starts(sizes), limit),
        ", ".join(settings.kernel),
        *_first_grid(settings),
        ", on a sample" if settings.sample_settles_bandwidth(found.rows) else "",
        _size(needed),
        _size(cost.model_bytes(found.rows, found.width, settings)),
        cost.in_words(cost.seconds(sizes, found.width, limit, settings, engine)),
        engine.parallelism,
    )


def announce(engine: Engine, found: Survey, settings: Settings, searches: bool = True) -> list[str]:
    """Check each m and log what it will take. Returns the warnings."""
    warnings: list[str] = []
    for sizes in layouts(found, settings.division):
        if searches:
            _announce(engine, found, sizes, settings)
        else:
            check_memory(engine, found, sizes, settings)
            log.info("Refitting %s rows with the earlier choices", f"{found.rows:,}")
        warnings = warnings or memory_warnings(engine, found, sizes, settings)
    warnings += prediction_warnings(engine, found, settings)
    for warning in warnings:
        log.info("%s", warning)
    return warnings
