"""A kernel with its ridge and a scale for each coordinate: what the search for scales finds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spark_dkrr.kernels import Array, Radial
from spark_dkrr.kernels.registry import kernel_from_json, kernel_to_json
from spark_dkrr.members.member import Params


class ScaledKernel(NamedTuple):
    """The fit β = (K + 1 + ridge / w)⁻¹ y, where K_ij = kernel(scales * x_i, scales * x_j).

    The added 1 lets each block or cell find its own level. In the paper's terms the ridge is N λ.
    """

    kernel: Radial
    ridge: float
    scales: Array

    def to_params(self, names: Sequence[str]) -> Params:
        """As JSON. `names` has one for each coordinate; those with one name have one scale."""
        return {
            "kernel": kernel_to_json(self.kernel),
            "ridge": self.ridge,
            "scales": dict(zip(names, self.scales.tolist(), strict=True)),
        }

    @staticmethod
    def from_params(params: Params, names: Sequence[str]) -> ScaledKernel:
        """From JSON. A coordinate that the search never saw gets the smallest scale."""
        smallest = min(params["scales"].values())
        scales = np.array([params["scales"].get(name, smallest) for name in names])
        return ScaledKernel(kernel_in(params), params["ridge"], scales)


def kernel_in(params: Params) -> Radial:
    """The kernel that `ScaledKernel.to_params` wrote."""
    kernel = kernel_from_json(params["kernel"])
    assert isinstance(kernel, Radial)
    return kernel
