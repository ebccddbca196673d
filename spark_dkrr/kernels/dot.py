"""Kernels of the inner product."""

from __future__ import annotations

from dataclasses import dataclass

from spark_dkrr.kernels.base import Array, Kernel
from spark_dkrr.kernels.registry import register_kernel


@register_kernel("linear")
@dataclass(frozen=True)
class Linear(Kernel):
    """The linear kernel, `k(x, z) = x · z`."""

    def __call__(self, x: Array, z: Array) -> Array:
        product: Array = x @ z.T
        return product


@register_kernel("polynomial")
@dataclass(frozen=True)
class Polynomial(Kernel):
    """The polynomial kernel, `k(x, z) = (1 + x · z) ** degree`."""

    degree: int = 2

    def __call__(self, x: Array, z: Array) -> Array:
        product: Array = x @ z.T
        return (1.0 + product) ** self.degree
