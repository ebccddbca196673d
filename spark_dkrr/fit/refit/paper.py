"""A refit of the default preset, whose choices are all in its predictor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.dgcv.search import Candidate, candidates_for
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.journal import Journal
from spark_dkrr.errors import DataError
from spark_dkrr.fit import paper
from spark_dkrr.fit.budget import for_paper
from spark_dkrr.fit.forward import Clock, with_earlier_time
from spark_dkrr.fit.held_mean import mean_at
from spark_dkrr.fit.refit.staleness import HELD_OUT_ROWS
from spark_dkrr.fit.steps import tuned_mean
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.kernels.additive import on_unit_interval
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.members.experts.member import Experts
from spark_dkrr.members.experts.search import Shape
from spark_dkrr.model.model import Model
from spark_dkrr.model.parts import every
from spark_dkrr.training.settings import Settings


def _places(earlier: Model, encoding: Encoding, bent: Array) -> Array:
    """For each new feature and then each bent copy, its earlier position or -1."""
    before = (
        [f.name for f in earlier.encoding.features] if earlier.encoding else earlier.record.features
    )
    at = {name: j for j, name in enumerate(before)}
    places = np.array([at.get(feature.name, -1) for feature in encoding.features])
    return np.r_[places, len(before) + np.flatnonzero(np.isin(bent, places))]


def _scaling(
    subsets: Subsets, kernel: Kernel, old: Scaling, places: Array, standard: bool
) -> Scaling:
    """The earlier one, in which a new category's flag is like the least of the others."""
    fresh = candidates_for(subsets, [kernel], standard)[0].scaling
    if on_unit_interval(kernel):
        return fresh
    known, copies = places >= 0, places[fresh.width :] - old.width
    factor = np.where(known, old.factor[places], 0.0)
    factor[~known] = np.minimum(
        fresh.factor[~known[: fresh.width]], np.median(factor[known]) if known.any() else np.inf
    )
    bent = np.array([np.flatnonzero(places == j)[0] for j in old.bent[copies]], dtype=np.int64)
    offset = np.where(known, old.offset[places], 0.0)
    return Scaling(offset, factor, bent, old.pivot[copies], old.knee[copies])


def refit_paper(
    earlier: Model, each: list[Subsets], encoding: Encoding, settings: Settings, journal: Journal
) -> Model:
    record, old, rows = earlier.record, earlier.predictor.mean, each[0].rows
    kernel, places = old.expansion.kernel, _places(earlier, encoding, old.space.scaling.bent)
    if len(kernel.log_parameters()) > 2 and places.tolist() != list(
        range(len(old.space.scaling.offset))
    ):
        raise DataError(
            f"kernel={record.kernel!r} has a parameter for each feature, and the new rows have "
            "other categories. Fit without the earlier model."
        )
    scaling = _scaling(each[0], kernel, old.space.scaling, places, settings.standardization)
    # The same N λ keeps the mean as smooth as one fit of all rows with the same ridge.
    change = 1.0 if record.criterion == "ngcv" else record.rows / rows
    budget = for_paper(rows, encoding.time is not None, settings)
    candidate = Candidate(kernel, scaling, kernel.get_bandwidth(), settled=True)
    fixed = replace(settings, reg_param=record.reg_param * change)
    mean = tuned_mean(each, [candidate], fixed, journal, HELD_OUT_ROWS, budget.mean)
    blend, cells = mean.fitted, None
    if record.local_experts and (experts := every(earlier.predictor, Experts)):
        ridges = {fit["kernel"]: fit["ridge"] for fit in record.local_experts["fits"]}
        shapes = [Shape(one.kernel, ridges[one.kernel.label()]) for one in experts]
        stretch = np.where(places >= 0, experts[0].atlas.stretch[places], 1.0)
        with journal.phase("fitting local experts"):
            blend, cells = paper.with_cells(mean, shapes, stretch, settings.seed, budget.cells)
    model = paper.finished(mean, blend, cells, encoding, journal)
    relevance = record.feature_relevance if record.features == encoding.inputs[0] else None
    model = model._replace(record=replace(model.record, feature_relevance=relevance))
    if encoding.time is None:
        return model
    stiffer = (record.choices or {}).get("stiffer", 1.0)
    ahead = mean_at(model.predictor.mean, mean.choice, stiffer, budget.mean)
    model = model._replace(record=replace(model.record, choices={"stiffer": stiffer}))
    return with_earlier_time(model, Clock.of(encoding), ahead, earlier)
