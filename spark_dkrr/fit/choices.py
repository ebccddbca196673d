"""What the accurate preset's searches chose, by the features' names, as JSON and back.

New rows may have other categories and another calendar, so positions would not carry over.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spark_dkrr.columns.feature import Feature
from spark_dkrr.fit.drafts import Base, Draft, Idea, space_for
from spark_dkrr.fit.table import Table
from spark_dkrr.kernels import Array, Radial
from spark_dkrr.kernels.registry import kernel_from_json, kernel_to_json
from spark_dkrr.members.effects.choice import Prior, terms_with
from spark_dkrr.members.effects.terms import Term
from spark_dkrr.members.scales.likelihood import Scales
from spark_dkrr.members.views import View

Json = Mapping[str, Any]

# A term that the search never saw is shrunk as if by this many rows.
_NEW_RIDGE = 10.0


def _name(term: Term, features: Sequence[Feature]) -> str:
    return " x ".join(sorted(f"{features[one.feature].name} ({one.kind})" for one in term.bases))


def of_base(base: Base, features: Sequence[Feature]) -> Json:
    terms, ridges, strengths = base.prior
    return {
        "ridges": {_name(t, features): r for t, r in zip(terms, ridges.tolist(), strict=True)},
        "pairs": [[features[j].name for j in t.features] for t in terms if len(t.bases) == 2],
        "strengths": dict(zip((one.name for one in features), strengths.tolist(), strict=True)),
    }


def base_from(
    chosen: Json, features: Sequence[Feature], knots: Array, sample: Table, table: Table, view: View
) -> Base:
    rows, at = sample.first(sample.subsets.rows), {one.name: j for j, one in enumerate(features)}
    pairs = [(at[one], at[other]) for one, other in chosen["pairs"] if {one, other} <= set(at)]
    terms = terms_with(features, rows, knots, pairs)
    ridges = [chosen["ridges"].get(_name(term, features), _NEW_RIDGE) for term in terms]
    strengths = [chosen["strengths"].get(one.name, 0.0) for one in features]
    prior = Prior(terms, np.array(ridges), np.array(strengths))
    level = float(np.average(view(rows.y), weights=rows.w))
    return Base(view, prior, level, table.effects(view, prior, level))


def _sources(draft_features: Array, features: Sequence[Feature]) -> list[str]:
    """The effects' total has no name."""
    return [features[j].name if j >= 0 else "" for j in draft_features.tolist()]


def of_draft(draft: Draft, ridge: float, stretch: Array, features: Sequence[Feature]) -> Json:
    base, kernel, adds, ahead, _ = draft.idea
    return {
        "base": base,
        "kernel": kernel_to_json(kernel),
        "adds": adds,
        "later": ahead is not None,
        "ridge": ridge,
        "scales": dict(
            zip(_sources(draft.space.features, features), stretch.tolist(), strict=True)
        ),
    }


def draft_from(
    chosen: Json, features: Sequence[Feature], knots: Array, sample: Table, bases: Sequence[Base]
) -> Draft:
    kernel, kinds = kernel_from_json(chosen["kernel"]), [one.kind for one in features]
    assert isinstance(kernel, Radial)
    idea = Idea(
        chosen["base"], kernel, chosen["adds"], kinds.index("time") if chosen["later"] else None
    )
    space, faint = (
        space_for(features, knots, sample, bases[idea.base], idea),
        min(chosen["scales"].values()),
    )
    scales = [chosen["scales"].get(name, faint) for name in _sources(space.features, features)]
    space = space._replace(groups=np.arange(len(scales)))
    return Draft(idea, bases[idea.base], space, Scales(chosen["ridge"], np.array(scales)), True)
