"""The interface of a kernel, which is also the base class for a user's own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: The step of the central differences. It is near eps ** (1 / 4), which balances rounding against
#: truncation in a second difference.
_STEP = 2e-4


class Jet(NamedTuple):
    """A kernel matrix K with its first and second derivatives by the log parameters θ.

    `first[a]` is ∂K/∂θ_a, and `second(a, b)` is ∂²K/∂θ_a∂θ_b. That one is a function, so that only
    one of those matrices is in memory at a time.
    """

    value: Array
    first: list[Array]
    second: Callable[[int, int], Array]


@dataclass(frozen=True)
class Kernel(ABC):
    """A positive semi-definite function of two rows. Derive from it for a kernel of your own.

    A subclass defines `__call__`, and is decorated with `register_kernel`, which makes it a frozen
    dataclass. The other methods have defaults. Its fields must be JSON values with defaults. Fields
    named `bandwidth`, `degree` or `order` are set from the Params of those names.

    Attributes
    ----------
    name : str
        The name that `register_kernel` gave the class.
    tunable : tuple of str
        The positive fields that `search="newton"` moves. By default it is `bandwidth`, if the
        kernel has that field.
    unit_interval : bool, default False
        Whether standardization maps each feature to [0, 1], and not to unit variance.

    Examples
    --------
    >>> from scipy.spatial.distance import cdist
    >>> from spark_dkrr import Kernel, register_kernel
    >>> @register_kernel("cauchy")
    ... class Cauchy(Kernel):
    ...     bandwidth: float = 1.0
    ...
    ...     def __call__(self, x, z):
    ...         return 1 / (1 + cdist(x, z, "sqeuclidean") / self.bandwidth**2)
    >>> kernel = Cauchy(bandwidth=2.0)
    >>> kernel(np.array([[0.0]]), np.array([[2.0]]))
    array([[0.5]])
    """

    name: ClassVar[str]
    tunable: ClassVar[tuple[str, ...]] = ()
    unit_interval: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, x: Array, z: Array) -> Array:
        """Compute the kernel between each row of `x` and each row of `z`.

        Parameters
        ----------
        x : ndarray of shape (n, p)
        z : ndarray of shape (m, p)

        Returns
        -------
        ndarray of shape (n, m)

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel(np.array([[0.0]]), np.array([[0.0], [2.0], [4.0]]))
        array([[1. , 0.5, 0.2]])
        """

    def label(self) -> str:
        """Give the name by which the Param `kernel` asks for this kernel.

        Returns
        -------
        str

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.label()
        'cauchy'
        """
        return self.name

    def get_bandwidth(self) -> float | None:
        """Give the kernel's length scale.

        Returns
        -------
        float or None
            None if the kernel has no bandwidth. The search then tunes λ alone.

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.get_bandwidth()
        2.0
        """
        return getattr(self, "bandwidth", None)

    def with_bandwidth(self, bandwidth: float) -> Kernel:
        """Make a copy with another length scale.

        Parameters
        ----------
        bandwidth : float

        Returns
        -------
        Kernel

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.with_bandwidth(3)
        Cauchy(bandwidth=3.0)
        """
        return self._with(bandwidth=float(bandwidth))

    def natural_bandwidth(self, median_distance: float, width: int) -> float:
        """Give the middle of the automatic grid of bandwidths.

        Parameters
        ----------
        median_distance : float
            The median Euclidean distance between the scaled rows.
        width : int
            The number of features.

        Returns
        -------
        float
            By default, `median_distance`.

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.natural_bandwidth(median_distance=1.5, width=4)
        1.5
        """
        return median_distance

    def objection(self, low: Array, high: Array) -> str | None:
        """Say why the kernel is not defined on features with these ranges, if it is not.

        Parameters
        ----------
        low, high : ndarray of shape (p,)
            The least and the greatest value of each scaled feature.

        Returns
        -------
        str or None
            The reason and a remedy, for the user to read. By default, None.

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> print(kernel.objection(low=np.zeros(3), high=np.ones(3)))
        None
        """
        return None

    def released(self, width: int) -> Kernel:
        """Give the same function, with every parameter that Newton's method may move made separate.

        For example, `anisotropic_gaussian` goes from one bandwidth to one for each feature.

        Parameters
        ----------
        width : int
            The number of features.

        Returns
        -------
        Kernel
            By default, this kernel.

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.released(width=3)
        Cauchy(bandwidth=2.0)
        """
        return self

    def log_parameters(self) -> Array:
        """Give θ, the logarithms of the fields in `tunable`.

        Returns
        -------
        ndarray of shape (n_parameters,)

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> np.exp(kernel.log_parameters())
        array([2.])
        """
        return np.log([float(getattr(self, field)) for field in self.tunable])

    def with_log_parameters(self, theta: Array) -> Kernel:
        """Make a copy whose fields in `tunable` are exp(θ).

        Parameters
        ----------
        theta : ndarray of shape (n_parameters,)

        Returns
        -------
        Kernel

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.with_log_parameters(np.array([0.0]))
        Cauchy(bandwidth=1.0)
        """
        values = np.exp(theta).tolist()
        return self._with(**dict(zip(self.tunable, values, strict=True)))

    def jet(self, x: Array, z: Array) -> Jet:
        """Compute the kernel matrix K with its derivatives by θ, for Newton's method.

        The default takes central differences. The built-in kernels have exact derivatives.

        Parameters
        ----------
        x : ndarray of shape (n, p)
        z : ndarray of shape (m, p)

        Returns
        -------
        Jet
            A named tuple: `value` is K, `first[a]` is ∂K/∂θ_a, and `second(a, b)` is ∂²K/∂θ_a∂θ_b.

        Examples
        --------
        With `kernel` from the example of `Kernel`:

        >>> kernel.jet(np.array([[0.0]]), np.array([[2.0]])).first[0].round(4)
        array([[0.5]])
        """
        theta = self.log_parameters()
        steps = _STEP * np.eye(len(theta))

        def at(step: Array) -> Array:
            return self.with_log_parameters(theta + step)(x, z)

        def second(a: int, b: int) -> Array:
            # With steps u and v of length h: (K(u + v) + K(-u - v) - K(u - v) - K(v - u)) / 4h².
            along = steps[a] + steps[b]
            across = steps[a] - steps[b]
            return (at(along) + at(-along) - at(across) - at(-across)) / (4 * _STEP**2)

        first = [(at(step) - at(-step)) / (2 * _STEP) for step in steps]
        return Jet(self(x, z), first, second)

    def _with(self, **fields: Any) -> Kernel:
        return replace(self, **fields)
