"""A fit on the in-process engine, for tests, experiments and benchmarks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spark_dkrr.columns.conventions import Conventions
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.frames import cells_for
from spark_dkrr.columns.profile import profile_cells
from spark_dkrr.columns.recipe import Recipe
from spark_dkrr.columns.schema import Schema, Wanted
from spark_dkrr.dgcv.survey import Chunk, Input, survey
from spark_dkrr.engine.journal import Journal
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.fit.refit import refit_settings
from spark_dkrr.fit.run import fit
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.tiles import spans
from spark_dkrr.model.model import Model
from spark_dkrr.training.settings import Settings

_CHUNK_ROWS = 50_000


def fit_arrays(
    x: Array,
    y: Array,
    settings: Settings,
    *,
    weights: Array | None = None,
    validation_weights: Array | None = None,
    subset: Array | None = None,
    engine: LocalEngine | None = None,
    encoding: Encoding | None = None,
    label: str = "y",
    earlier: Model | None = None,
) -> Model:
    engine = engine or LocalEngine()
    w, v = (np.ones(len(y)) if given is None else given for given in (weights, validation_weights))
    block = Block(x, y, w, v, np.zeros(len(y), dtype=np.int64) if subset is None else subset)
    chunks = engine.hold(
        Chunk(block.take(rows), (k, 0)) for k, rows in enumerate(spans(len(y), _CHUNK_ROWS))
    )
    found, names = survey(chunks), [f"x{index}" for index in range(x.shape[1])]
    encoding = encoding or Encoding.of_numbers(names, found.tails[:, :-1])
    return fit(Input(engine, chunks, found), encoding, label, settings, Journal(engine), earlier)


def fit_frame(
    frame: Any,
    label: str,
    settings: Settings,
    categorical: Sequence[str] = (),
    weights: Array | None = None,
    engine: LocalEngine | None = None,
    earlier: Model | None = None,
) -> Model:
    """Every other column is a feature, and missing values are filled in."""
    settings = refit_settings(earlier, settings) if earlier else settings
    kinds = {"b": "boolean", "i": "number", "u": "number", "f": "number"}
    wanted = [
        Wanted(name, kinds.get(frame[name].dtype.kind, "text"), categorical=name in categorical)
        for name in frame.columns.drop(label)
    ]
    profiles = {}
    for one in wanted:
        as_text = one.categorical or one.typed == "text"
        cells = cells_for(Recipe("", "category" if as_text else "number"), frame[one.name])
        profiles[one.name] = profile_cells(cells, (), one.categorical)
    schema = Schema(Conventions(profiles, None, None, False), coded=settings.accurate)
    for one in wanted:
        schema.add_feature(one)
    encoding, y = schema.finish(settings.time_col), frame[label].to_numpy(float)
    x = encoding.encode([cells_for(recipe, frame[recipe.column]) for recipe in encoding.used])
    model = fit_arrays(
        x,
        y,
        settings,
        weights=weights,
        engine=engine,
        encoding=encoding,
        label=label,
        earlier=earlier,
    )
    warnings = schema.warnings + model.record.warnings
    return model._replace(record=replace(model.record, columns=schema.columns, warnings=warnings))
