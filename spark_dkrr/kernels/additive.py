"""Sums over features, and over products of features, of a one-dimensional kernel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from spark_dkrr.kernels.base import Array, Jet, Kernel

PREFIX = "additive_"

#: A truncated Taylor series of a matrix along one direction: its value, and then either nothing or
#: its first two Taylor coefficients.
Series = list[Array]

#: The rows of `x` that are computed together. The recursion keeps several matrices of this height.
_STRIP_ROWS = 128


def _multiply(a: Series, b: Series) -> Series:
    """Return the product of two series, `c_k = Σ_{i≤k} a_i b_{k-i}`."""
    product = []
    for k in range(len(a)):
        terms = (a[i] * b[k - i] for i in range(k + 1))
        product.append(reduce(np.add, terms))
    return product


def _add(total: Series | None, term: Series, weight: float = 1.0) -> Series:
    """Return `total + weight * term`, where None stands for zero."""
    if total is None:
        return [weight * coefficient for coefficient in term]
    return [old + weight * new for old, new in zip(total, term, strict=True)]


@dataclass(frozen=True)
class Additive(Kernel):
    """The kernel `e_1 + ... + e_interactions`.

    With `k_j = base(x_j, z_j)`, `e_d` is the sum of `Π_{j∈S} k_j` over all sets S of d features.
    The Newton-Girard recursion gets it from the power sums `s_i = Σ_j k_j^i`, at a cost that is
    linear in the number of features:

        e_d = Σ_{i=1..d} (-1)^(i-1) e_{d-i} s_i / d,  with e_0 = 1
    """

    base: Kernel
    interactions: int = 1

    def _combine(self, of_feature: Callable[[int], Series], width: int) -> Series:
        """Return the series of this kernel, from that of `base` on each of `width` features."""
        max_order = min(self.interactions, width)
        power_sums: dict[int, Series] = {}
        for j in range(width):
            term = of_feature(j)
            power = term
            for i in range(1, max_order + 1):
                if i > 1:
                    power = _multiply(power, term)
                power_sums[i] = _add(power_sums.get(i), power)
        elementary: dict[int, Series] = {}
        for d in range(1, max_order + 1):
            elementary[d] = _add(None, power_sums[d], (-1) ** (d - 1) / d)
            for i in range(1, d):
                product = _multiply(elementary[d - i], power_sums[i])
                elementary[d] = _add(elementary[d], product, (-1) ** (i - 1) / d)
        return reduce(_add, elementary.values())

    def _values(self, x: Array, z: Array) -> Array:
        def of_feature(j: int) -> Series:
            return [self.base(x[:, [j]], z[:, [j]])]

        return self._combine(of_feature, x.shape[1])[0]

    def __call__(self, x: Array, z: Array) -> Array:
        starts = range(0, len(x), _STRIP_ROWS)
        return np.vstack([self._values(x[start : start + _STRIP_ROWS], z) for start in starts])

    def _series_along(self, x: Array, z: Array, direction: tuple[int, ...]) -> Series:
        """Return the series in t, where t is added to each log parameter listed in `direction`."""

        def of_feature(j: int) -> Series:
            jet = self.base.jet(x[:, [j]], z[:, [j]])
            slope = reduce(np.add, (jet.first[a] for a in direction))
            curvature = reduce(np.add, (jet.second(a, b) for a in direction for b in direction))
            return [jet.value, slope, curvature / 2]

        return self._combine(of_feature, x.shape[1])

    def jet(self, x: Array, z: Array) -> Jet:
        series = [self._series_along(x, z, (a,)) for a in range(len(self.log_parameters()))]

        def second(a: int, b: int) -> Array:
            # The coefficient of t² is K_aa / 2 along a, and K_aa / 2 + K_ab + K_bb / 2 along both.
            if a == b:
                return 2 * series[a][2]
            mixed: Array = self._series_along(x, z, (a, b))[2] - series[a][2] - series[b][2]
            return mixed

        value = series[0][0] if series else self(x, z)
        first = [slope for _, slope, _ in series]
        return Jet(value, first, second)

    def label(self) -> str:
        return PREFIX + self.base.label()

    def get_bandwidth(self) -> float | None:
        return self.base.get_bandwidth()

    def with_bandwidth(self, bandwidth: float) -> Kernel:
        return self._with(base=self.base.with_bandwidth(bandwidth))

    def natural_bandwidth(self, median_distance: float, width: int) -> float:
        # A distance over p standardized features is about √p times that in one of them.
        return self.base.natural_bandwidth(median_distance / width**0.5, 1)

    def objection(self, low: Array, high: Array) -> str | None:
        return self.base.objection(low.min(keepdims=True), high.max(keepdims=True))

    def log_parameters(self) -> Array:
        return self.base.log_parameters()

    def with_log_parameters(self, theta: Array) -> Kernel:
        return self._with(base=self.base.with_log_parameters(theta))


def on_unit_interval(kernel: Kernel) -> bool:
    """Return whether the kernel needs its features scaled to [0, 1]."""
    if isinstance(kernel, Additive):
        return kernel.base.unit_interval
    return kernel.unit_interval
