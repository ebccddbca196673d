"""The spec of a model of format version 1 or 2, which have none.

The accurate preset of format 2 kept its searches' results in the summary's `choices`. For every
other model they are read off the predictor.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spark_dkrr.ensemble.spec import EnsembleSpec, MemberSpec
from spark_dkrr.kernels.registry import kernel_to_json
from spark_dkrr.members.local.prediction import LocalFits
from spark_dkrr.members.local_experts import coordinate_names
from spark_dkrr.members.member import Params
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.parts import parts_of_type

Json = Mapping[str, Any]

# Format 2 names a target transform by its position.
_TRANSFORMS = ("identity", "log")


def upgraded_summary(summary: Json, predictor: Predictor, feature_names: list[str]) -> Json:
    """The saved summary as format 3 has it. `feature_names` are those of the encoded features."""
    upgraded = dict(summary)
    choices = upgraded.pop("choices", None) or {}
    if "drafts" in choices:
        spec = _accurate_spec(choices)
    else:
        spec = _paper_spec(summary, choices, predictor, feature_names)
    return {**upgraded, "spec": spec, "lastSearch": choices.get("searched")}


def _accurate_spec(choices: Json) -> EnsembleSpec:
    members = [("local kernels", _local_kernel(draft)) for draft in choices["drafts"]]
    for transform, base in zip(_TRANSFORMS, choices["bases"], strict=False):
        members.append(("effects", {"transform": transform, **base}))
    members.append(("mean on the feature map", _local_kernel(choices["mean"])))
    forecaster = None
    if choices.get("later"):
        forecaster = {
            "kernels": [_local_kernel(draft) for draft in choices["later"]],
            "weights": choices["laterWeights"],
            "trend": choices["trend"],
        }
    specs = [
        MemberSpec(member=member, params=params, weight=weight)
        for (member, params), weight in zip(members, choices["weights"], strict=True)
    ]
    return EnsembleSpec(preset="accurate", members=specs, forecaster=forecaster)


def _local_kernel(draft: Json) -> Params:
    return {
        "transform": _TRANSFORMS[draft["base"]],
        "onEffects": draft["adds"],
        "kernel": draft["kernel"],
        "ridge": draft["ridge"],
        "scales": draft["scales"],
    }


def _paper_spec(
    summary: Json, choices: Json, predictor: Predictor, feature_names: list[str]
) -> EnsembleSpec:
    scaling = predictor.mean.coordinates.scaling
    has_learned_scales = summary.get("featureScalesKept")
    # A refit kept the relevance of the learned scales, and not whether they had been kept.
    if has_learned_scales is None and summary.get("featureRelevance"):
        has_learned_scales = True
    mean = {
        "kernel": kernel_to_json(predictor.mean.expansion.kernel),
        "regParam": summary["regParam"],
        "rows": None if summary["criterion"] == "ngcv" else summary["rows"],
        "features": feature_names,
        "scaling": {name: values.tolist() for name, values in scaling._asdict().items()},
        "hasLearnedScales": has_learned_scales,
    }
    names = coordinate_names(feature_names, [*range(scaling.width), *scaling.bent.tolist()])
    experts = _experts(summary, predictor, names)
    mean_weight = max(0.0, 1 - sum(expert["weight"] for expert in experts))
    return EnsembleSpec(
        preset="paper",
        members=[MemberSpec(member="mean", params=mean, weight=mean_weight), *experts],
        forecaster={"regParamFactor": choices["stiffer"]} if "stiffer" in choices else None,
    )


def _experts(summary: Json, predictor: Predictor, names: list[str]) -> list[MemberSpec]:
    """Those that have weight. The summary has their ridges and weights, by kernel."""
    specs = []
    for part in parts_of_type(predictor, LocalFits):
        fits = summary["localExperts"]["fits"]
        fit = next(fit for fit in fits if fit["kernel"] == part.kernel.label())
        if fit["weight"]:
            params = ScaledKernel(part.kernel, fit["ridge"], part.index.scales).to_params(names)
            specs.append(MemberSpec(member="local experts", params=params, weight=fit["weight"]))
    return specs
