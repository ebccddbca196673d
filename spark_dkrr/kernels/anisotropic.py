"""A Gaussian kernel with one bandwidth for each feature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spark_dkrr.kernels.base import Array, Jet, Kernel
from spark_dkrr.kernels.radial import Gaussian
from spark_dkrr.kernels.registry import register_kernel


@register_kernel("anisotropic_gaussian")
@dataclass(frozen=True)
class AnisotropicGaussian(Kernel):
    """The kernel `k(x, z) = exp(-Σ_j (x_j - z_j)² / b_j²)`, with `b_j = bandwidth * stretch[j]`.

    A grid moves all `b_j` together. Newton's method moves each of them.
    """

    bandwidth: float = 1.0
    stretch: Sequence[float] = (1.0,)

    def _bandwidths(self) -> Array:
        return self.bandwidth * np.asarray(self.stretch)

    def __call__(self, x: Array, z: Array) -> Array:
        return Gaussian()(x / self._bandwidths(), z / self._bandwidths())

    def released(self, width: int) -> Kernel:
        stretch = np.broadcast_to(self.stretch, width)
        return self._with(stretch=tuple(stretch.tolist()))

    def log_parameters(self) -> Array:
        return np.log(self._bandwidths())

    def with_log_parameters(self, theta: Array) -> Kernel:
        # `bandwidth` is the geometric mean of the b_j.
        log_bandwidth = float(np.mean(theta))
        stretch = tuple(np.exp(theta - log_bandwidth).tolist())
        return self._with(bandwidth=float(np.exp(log_bandwidth)), stretch=stretch)

    def jet(self, x: Array, z: Array) -> Jet:
        value = self(x, z)
        bandwidths = self._bandwidths()

        def log_derivative(j: int) -> Array:
            """Return `g_j = ∂ log k / ∂ log b_j = 2 (x_j - z_j)² / b_j²`."""
            difference: Array = np.subtract.outer(x[:, j], z[:, j]) / bandwidths[j]
            return 2 * difference * difference

        first = [log_derivative(j) * value for j in range(len(bandwidths))]

        def second(a: int, b: int) -> Array:
            # ∂(g_a k) / ∂ log b_b = g_a k g_b, less 2 g_a k if a = b.
            factor = log_derivative(b) - 2 if a == b else log_derivative(b)
            return first[a] * factor

        return Jet(value, first, second)
