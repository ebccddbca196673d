"""Sobolev kernels on [0, 1]. With several features, each is the product over the features."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from math import comb, factorial

import numpy as np
from scipy.special import bernoulli

from spark_dkrr.kernels.base import Array, Kernel
from spark_dkrr.kernels.registry import register_kernel

#: Features that were scaled to [0, 1] may lie this far outside it through rounding.
_RANGE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Spline(Kernel):
    """A product over the features, `k(x, z) = Π_j factor(x_j, z_j)`. ν is the `order`."""

    order: int = 2

    unit_interval = True

    @abstractmethod
    def factor(self, x: Array, z: Array) -> Array:
        """Return the kernel of one feature, whose values come as a column `x` and a row `z`."""

    def __call__(self, x: Array, z: Array) -> Array:
        product = self.factor(x[:, :1], z[:, 0])
        for j in range(1, x.shape[1]):
            product *= self.factor(x[:, j : j + 1], z[:, j])
        return product


@register_kernel("sobolev")
@dataclass(frozen=True)
class Sobolev(Spline):
    """The kernel of the Sobolev space of order ν on [0, 1].

        Σ_{k<ν} (x z)^k / k!² + ∫ (x - u)₊^(ν-1) (z - u)₊^(ν-1) du / (ν-1)!²

    Order 1 is `1 + min(x, z)`. A value outside [0, 1] counts as the nearer end.
    """

    def factor(self, x: Array, z: Array) -> Array:
        x = np.clip(x, 0.0, 1.0)
        z = np.clip(z, 0.0, 1.0)
        smaller = np.minimum(x, z)
        distance = np.abs(x - z)
        degree = self.order - 1
        total: Array = np.zeros_like(smaller)
        for k in range(self.order):
            total += x**k * (z**k / factorial(k) ** 2)
            # The integral is Σ_{k<ν} C(ν-1, k) |x - z|^(ν-1-k) min(x, z)^(ν+k) / (ν + k).
            weight = comb(degree, k) / ((self.order + k) * factorial(degree) ** 2)
            total += weight * distance ** (degree - k) * smaller ** (self.order + k)
        return total

    def objection(self, low: Array, high: Array) -> str | None:
        if low.min() >= -_RANGE_TOLERANCE and high.max() <= 1 + _RANGE_TOLERANCE:
            return None
        return (
            f"it is defined on [0, 1], and the features span [{low.min():g}, {high.max():g}]. "
            "Set standardization=True, or scale them yourself."
        )


@register_kernel("periodic_sobolev")
@dataclass(frozen=True)
class PeriodicSobolev(Spline):
    """The kernel of the Sobolev space of order ν with period 1.

        1 + (-1)^(ν-1) B_2ν({x - z}) / (2ν)!

    B_2ν is the Bernoulli polynomial, and {t} the fractional part. Standardization makes a feature's
    training range its period. The paper prints no constant, but its norm has a term for the mean.
    """

    def factor(self, x: Array, z: Array) -> Array:
        degree = 2 * self.order
        scale = (-1) ** (self.order - 1) / factorial(degree)
        # B_n(t) = Σ_k C(n, k) b_k t^(n-k), with the Bernoulli numbers b_k. Highest power first.
        coefficients = [scale * comb(degree, k) * b for k, b in enumerate(bernoulli(degree))]
        coefficients[-1] += 1
        # B_2ν(t) = B_2ν(1 - t), so the absolute difference stands in for the fractional part.
        distance = np.abs(x % 1.0 - z % 1.0)
        total: Array = np.full_like(distance, coefficients[0])
        for coefficient in coefficients[1:]:
            total *= distance
            total += coefficient
        return total
