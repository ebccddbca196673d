"""The line that says what a fit will take, before it starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spark_dkrr.dgcv.division import layouts, validation_limit
from spark_dkrr.dgcv.placement import starts
from spark_dkrr.dgcv.survey import Survey
from spark_dkrr.engine.journal import log
from spark_dkrr.engine.protocol import Engine
from spark_dkrr.fit import cost, memory
from spark_dkrr.training.settings import Settings


def check_and_log(
    engine: Engine, survey: Survey, settings: Settings, searches: bool = True
) -> list[str]:
    """Check the memory for each m, and log what it will take. Returns the warnings."""
    warnings: list[str] = []
    for sizes in layouts(survey, settings.division):
        task_bytes = memory.check_memory(engine, survey, sizes, settings)
        if searches:
            log.info("%s", _plan(engine, survey, sizes, settings, task_bytes))
        else:
            log.info("Refitting %s rows with the earlier choices", f"{survey.rows:,}")
        warnings = warnings or memory.subset_warnings(engine, survey, sizes, settings)
    warnings += memory.prediction_warnings(engine, survey, settings)
    for warning in warnings:
        log.info("%s", warning)
    return warnings


def _plan(
    engine: Engine, survey: Survey, sizes: Sequence[int], settings: Settings, task_bytes: int
) -> str:
    scored_rows = validation_limit(sizes, sizes, settings.division)
    scored_subsets = np.searchsorted(starts(sizes), scored_rows)
    bandwidths, reg_params = memory.first_grid(settings)
    where = ", on a sample" if settings.sample_settles_bandwidth(survey.rows) else ""
    model_bytes = cost.model_bytes(survey.rows, survey.width, settings)
    seconds = cost.seconds(sizes, survey.width, scored_rows, settings, engine)
    facts = [
        f"Plan: {survey.rows:,} rows x {survey.width} features",
        f"m = {len(sizes)} subsets of up to {max(sizes):,} rows, m* = {scored_subsets}",
        ", ".join(settings.kernel),
        f"first grid of {bandwidths} bandwidth(s) x {reg_params} λ{where}",
        f"{memory.as_size(task_bytes)} for each task",
        f"a model of about {memory.as_size(model_bytes)}",
        f"roughly {as_duration(seconds)} on {engine.parallelism} cores",
    ]
    return "; ".join(facts)


def as_duration(seconds: float) -> str:
    """To the nearest five seconds; from 100 s in minutes; and from 100 minutes in hours."""
    if seconds < 100:
        return f"{5 * max(1, round(seconds / 5))} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
