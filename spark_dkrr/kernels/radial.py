"""Kernels that are a function of the distance between two rows.

In the formulas, `d` is the distance, which is Euclidean unless a kernel says otherwise, and `r` is
`d / bandwidth`. An argument named `distance` holds `d ** power`. The arithmetic is in place, since
these lines are a fit's innermost loop.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import Polynomial
from scipy.spatial.distance import cdist

from spark_dkrr.kernels.base import Array, Jet, Kernel
from spark_dkrr.kernels.distance import squared_distances
from spark_dkrr.kernels.registry import register_kernel
from spark_dkrr.policy import kernels as policy

#: The polynomial p(t) = t, from which others are built.
_T = Polynomial([0.0, 1.0])

#: Lower exponents are raised to this. Values that underflow make `exp`, and every product after it,
#: many times slower.
EXPONENT_FLOOR = -80.0
#: The Manhattan distance from the centre, in bandwidths, up to which `ProductLaplace.factors`
#: serves a row. Products of factors then stay within exp(±600), and so do not overflow.
_MAX_FACTORED_DISTANCE = 150.0
#: Wendland's function of this degree is positive definite in at most this many dimensions.
_WENDLAND_MAX_FEATURES = 5
#: The coefficients of t⁵. Horner's rule is quicker than NumPy's power.
_FIFTH_POWER = (0, 0, 0, 0, 0, 1)


def _horner(coefficients: Sequence[Any], t: Array) -> Array:
    """Return the polynomial `Σ_k coefficients[k] t^k`, by Horner's rule."""
    total = np.full_like(t, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= t
        if coefficient:
            total += coefficient
    return total


@dataclass(frozen=True)
class Radial(Kernel):
    """A kernel that is a function of `d ** power`, so that all bandwidths share the distances."""

    bandwidth: float = 1.0

    tunable = ("bandwidth",)
    #: 2 for a function of the squared distance, which needs no square root.
    power: ClassVar[int] = 1
    #: Whether the slope at distance zero is not zero.
    has_kink: ClassVar[bool] = False
    #: Whether `d` is the sum of the features' absolute differences.
    manhattan: ClassVar[bool] = False

    @abstractmethod
    def fill(self, distance: Array, out: Array, spare: Array, largest: float = np.inf) -> Array:
        """Write the kernel's values at `distance` into `out`, and return it.

        `spare` is scratch space of the same shape. `largest` is an upper bound on `distance`, which
        can save a check for underflow.
        """

    @abstractmethod
    def derivative(self, distance: Array, order: int) -> Array:
        """Return the first or the second derivative by the log bandwidth."""

    def distance(self, x: Array, z: Array) -> Array:
        """Return `d ** power` between each row of `x` and each row of `z`."""
        squared = squared_distances(x, z)
        return squared if self.power == 2 else np.sqrt(squared, out=squared)

    def at(self, distance: Array) -> Array:
        """Return the kernel's values at `distance`, in a new array."""
        return self.fill(distance, np.empty_like(distance), np.empty_like(distance))

    def __call__(self, x: Array, z: Array) -> Array:
        distance = self.distance(x, z)
        return self.fill(distance, distance, np.empty_like(distance))

    def jet(self, x: Array, z: Array) -> Jet:
        distance = self.distance(x, z)
        first = self.derivative(distance, 1)
        return Jet(self.at(distance), [first], lambda a, b: self.derivative(distance, 2))

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        """Return the values, and their slope `G` for learning feature scales.

        Stretching feature j by `exp(t)` changes a value by `-G (x_j - z_j)² dt`, or for a
        Manhattan kernel by `-G |x_j - z_j| dt`.
        """
        # G = (∂k / ∂ log bandwidth) / d²
        first = self.derivative(distance, 1)
        squared = distance if self.power == 2 else distance * distance
        slope = np.divide(first, squared, out=first, where=squared > 0)
        return self.at(distance), slope


@dataclass(frozen=True)
class Exponential(Radial):
    """A kernel of the form `P(t) exp(t)`, with the exponent `t = -rate r ** power`."""

    rate: ClassVar[float] = 1.0
    #: The coefficients of the polynomial P, from the constant up.
    factor: ClassVar[tuple[float, ...]] = (1.0,)

    @property
    def multiplier(self) -> float:
        """The number that turns `d ** power` into the exponent `t`."""
        return -self.rate / self.bandwidth**self.power

    def _exponent(self, distance: Array, out: Array, largest: float) -> Array:
        """Write `t` into `out`, raised to a floor that keeps `exp(t)` from underflow."""
        floor = EXPONENT_FLOOR if out.dtype == np.float64 else EXPONENT_FLOOR / 2
        np.multiply(distance, self.multiplier, out=out)
        # Finding the minimum costs a quarter of what raising every value does.
        if not largest * self.multiplier > floor and not out.min(initial=0.0) > floor:
            np.maximum(out, floor, out=out)
        return out

    def fill(self, distance: Array, out: Array, spare: Array, largest: float = np.inf) -> Array:
        np.exp(self._exponent(distance, out, largest), out=out)
        return out

    def derivative(self, distance: Array, order: int) -> Array:
        # ∂t / ∂ log bandwidth = -power t, so each derivative turns P into -power t (P + P').
        factor = Polynomial(self.factor)
        for _ in range(order):
            factor = -self.power * _T * (factor + factor.deriv())
        t = self._exponent(distance, np.empty_like(distance), np.inf)
        result = _horner(factor.coef.tolist(), t)
        result *= np.exp(t, out=t)
        return result


@register_kernel("gaussian")
@dataclass(frozen=True)
class Gaussian(Exponential):
    """The Gaussian kernel, `exp(-r²)`. scikit-learn's `gamma` is `1 / bandwidth²`."""

    power = 2

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        # G = 2 k / bandwidth²
        values = self.at(distance)
        return values, values * (2 / self.bandwidth**2)


@register_kernel("laplacian")
@dataclass(frozen=True)
class Laplacian(Exponential):
    """The Laplacian kernel, `exp(-r)`, which is the Matérn kernel with ν = 1/2."""

    has_kink = True

    def natural_bandwidth(self, median_distance: float, width: int) -> float:
        return policy.LAPLACIAN_BANDWIDTH * median_distance

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        # G = k / (d bandwidth), and 0 at d = 0.
        values = self.at(distance)
        divisor = distance * self.bandwidth
        slope = np.divide(values, divisor, out=divisor, where=divisor > 0)
        return values, slope


@register_kernel("product_laplace")
@dataclass(frozen=True)
class ProductLaplace(Exponential):
    """The product of a Laplacian kernel on each feature, `exp(-Σ_j |x_j - z_j| / bandwidth)`.

    It follows steps and corners, as trees do.
    """

    has_kink = True
    manhattan = True

    def distance(self, x: Array, z: Array) -> Array:
        distances: Array = cdist(x, z, "cityblock")
        return distances

    def factors(self, x: Array, centre: Array) -> tuple[Array, Array]:
        """Return factors `a` for each row, and which rows are near enough to `centre` to use them.

        With `s = (x - centre) / bandwidth`, `a_0 = exp(-Σ_j s_j)` and `a_j = exp(2 s_j)`. Since
        `|s - t| = s + t - 2 min(s, t)`, a pair of rows then needs no `exp`:

            k(x, z) = a_0(x) a_0(z) Π_j min(a_j(x), a_j(z))
        """
        scaled = (x - centre) / self.bandwidth
        is_near = np.abs(scaled).sum(axis=1) < _MAX_FACTORED_DISTANCE
        scaled[~is_near] = 0.0
        exponents = np.column_stack([-scaled.sum(axis=1), 2 * scaled])
        return np.exp(exponents), is_near

    def natural_bandwidth(self, median_distance: float, width: int) -> float:
        return policy.PRODUCT_LAPLACE_BANDWIDTH * median_distance * float(width**0.5)

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        # G = k / bandwidth
        values = self.at(distance)
        return values, values / self.bandwidth


@register_kernel("matern32")
@dataclass(frozen=True)
class Matern32(Exponential):
    """The Matérn kernel with ν = 3/2, `(1 + √3 r) exp(-√3 r)`."""

    rate = 3**0.5
    factor = (1.0, -1.0)

    def natural_bandwidth(self, median_distance: float, width: int) -> float:
        return policy.MATERN32_BANDWIDTH * median_distance

    def with_slope(self, distance: Array) -> tuple[Array, Array]:
        # k = (1 - t) exp(t), and G = 3 exp(t) / bandwidth².
        t = self._exponent(distance, np.empty_like(distance), np.inf)
        exponential = np.exp(t)
        values = np.subtract(1.0, t, out=t)
        values *= exponential
        slope = np.multiply(exponential, 3 / self.bandwidth**2, out=exponential)
        return values, slope

    def fill(self, distance: Array, out: Array, spare: Array, largest: float = np.inf) -> Array:
        # (1 - t) exp(t)
        t = self._exponent(distance, out, largest)
        polynomial = np.subtract(1.0, t, out=spare)
        np.exp(t, out=out)
        out *= polynomial
        return out


@register_kernel("matern52")
@dataclass(frozen=True)
class Matern52(Exponential):
    """The Matérn kernel with ν = 5/2, `(1 + √5 r + 5 r² / 3) exp(-√5 r)`."""

    rate = 5**0.5
    factor = (1.0, -1.0, 1 / 3)

    def fill(self, distance: Array, out: Array, spare: Array, largest: float = np.inf) -> Array:
        # ((t / 3 - 1) t + 1) exp(t)
        t = self._exponent(distance, out, largest)
        polynomial = np.multiply(t, 1 / 3, out=spare)
        polynomial -= 1.0
        polynomial *= t
        polynomial += 1.0
        np.exp(t, out=out)
        out *= polynomial
        return out


@register_kernel("wendland")
@dataclass(frozen=True)
class Wendland(Radial):
    """Wendland's kernel, `(1 - r)₊⁵ (5 r + 1)`, which is 0 from one bandwidth on."""

    #: The coefficients of the polynomial after `(1 - r)₊⁵`, from the constant up.
    factor: ClassVar[tuple[float, ...]] = (1.0, 5.0)

    def fill(self, distance: Array, out: Array, spare: Array, largest: float = np.inf) -> Array:
        r = np.divide(distance, self.bandwidth, out=spare)
        np.minimum(r, 1.0, out=r)
        np.multiply(_horner(self.factor, r), _horner(_FIFTH_POWER, 1 - r), out=out)
        return out

    def derivative(self, distance: Array, order: int) -> Array:
        # ∂r / ∂ log bandwidth = -r, so each derivative turns the polynomial Q into -r Q'.
        polynomial = (1 - _T) ** 5 * Polynomial(self.factor)
        for _ in range(order):
            polynomial = -_T * polynomial.deriv()
        r = np.minimum(distance / self.bandwidth, 1.0)
        return _horner(polynomial.coef.tolist(), r)

    def natural_bandwidth(self, median_distance: float, width: int) -> float:
        return policy.WENDLAND_BANDWIDTH * median_distance

    def objection(self, low: Array, high: Array) -> str | None:
        width = len(low)
        if width <= _WENDLAND_MAX_FEATURES:
            return None
        return (
            f"it is positive definite for at most {_WENDLAND_MAX_FEATURES} features, not {width}. "
            f"Use 'matern32' or 'additive_{self.name}'."
        )


@register_kernel("wendland_paper")
@dataclass(frozen=True)
class PaperWendland(Wendland):
    """The kernel `(1 - r)₊⁵ (5 r² + 1)`, as the paper's multivariate simulation prints it."""

    factor = (1.0, 0.0, 5.0)
    has_kink = True
