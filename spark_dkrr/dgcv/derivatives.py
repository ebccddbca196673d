"""First and second derivatives of dGCV by log λ and the log kernel parameters.

Variable 0 is log λ, and the others are the kernel's. A subscript is a derivative by that variable.
A subset solves `M β = y`, where `M = K + R` and `R = diag(n λ / w)`. So

    M_0 = M_00 = R,    M_0b = 0,    M_a = K_a,    M_ab = K_ab    for a, b > 0.

A quantity travels *packed* along its last axis: the value, the first derivatives, and then the
second derivatives for a ≤ b. The formulas are derived from the linear system, not taken from the
paper, and are tested against finite differences.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.solvers.direct import factorize, invert, substitute
from spark_dkrr.linalg.tiles import COLUMNS, ROWS, spans


def packed_size(variables: int) -> int:
    """Return how many numbers a value and its first and second derivatives take."""
    return 1 + variables + variables * (variables + 1) // 2


def _second_order_columns(variables: int) -> Iterator[tuple[int, tuple[int, int]]]:
    """Yield the packed column of each second derivative, with its two variables `(a, b)`."""
    return enumerate(combinations_with_replacement(range(variables), 2), start=1 + variables)


def _unpack_symmetric(upper_triangle: Array, variables: int) -> Array:
    matrix = np.zeros((variables, variables))
    matrix[np.triu_indices(variables)] = upper_triangle
    return matrix + np.triu(matrix, 1).T


class LocalSystem:
    """One subset's `M = K + R`, factorized, with its coefficients `β = M⁻¹ y`."""

    def __init__(self, matrix: Array, block: Block, reg_param: float) -> None:
        self.block = block
        #: The diagonal of `R`.
        self.ridge = block.size * reg_param / block.w
        self.factor = factorize(matrix, self.ridge)
        self.coefficients = self.solve(block.y)

    def solve(self, right: Array) -> Array:
        """Return `M⁻¹ right`."""
        return substitute(self.factor, right)

    def residual_dof_terms(self) -> tuple[float, Array, Array]:
        """Return the residual degrees of freedom `d`, the inverse `M⁻¹`, and `P = M⁻¹ C M⁻¹`.

        With `C = diag(v) R`, `d = Σ v_i (1 - A_ii) = tr(C M⁻¹)`. A small change `E` of `M` changes
        `d` by `-tr(P E)`.
        """
        inverse = invert(self.factor)
        c_diagonal = self.block.v * self.ridge
        root_of_p = inverse * np.sqrt(c_diagonal)
        return float(c_diagonal @ np.diag(inverse)), inverse, root_of_p @ root_of_p.T


class _ResidualDof:
    """A subset's residual degrees of freedom `d = tr(C M⁻¹)`, and their derivatives.

    Through `M`, they are

        d_a = -tr(P M_a),    d_ab = 2 tr(P M_a M⁻¹ M_b) - tr(P M_ab).

    `C` is proportional to λ, so `C_0 = C`, which adds further terms where a = 0.
    """

    def __init__(self, system: LocalSystem, kernel_first: Sequence[Array]) -> None:
        self._ridge = system.ridge
        self._kernel_first = kernel_first
        self.value, inverse, self._p = system.residual_dof_terms()
        #: `tr(P M_a)` for each variable.
        self._traces = np.array(
            [self._ridge @ np.diag(self._p), *(np.vdot(self._p, k_a) for k_a in kernel_first)]
        )
        #: `M⁻¹ M_b` for each variable.
        self._inverse_products = [inverse * self._ridge, *(inverse @ k_b for k_b in kernel_first)]
        #: `M_a P` for the latest `a` alone, since each is as large as the kernel matrix.
        self._p_product: dict[int, Array] = {}

    def first(self) -> Array:
        """Return `d_a` for every variable."""
        derivatives = -self._traces
        derivatives[0] += self.value
        return derivatives

    def second(self, a: int, b: int, k_ab: Array | None) -> float:
        """Return `d_ab` for a ≤ b. `k_ab` is None where a = 0."""
        if a not in self._p_product:
            self._p_product.clear()
            if a == 0:
                self._p_product[a] = self._ridge[:, None] * self._p
            else:
                self._p_product[a] = self._kernel_first[a - 1] @ self._p
        twice_trace = 2 * np.vdot(self._p_product[a], self._inverse_products[b])
        if k_ab is not None:
            return float(twice_trace - np.vdot(self._p, k_ab))
        if b > 0:
            # M_0b is zero, and C_0 adds -tr(P M_b).
            return float(twice_trace - self._traces[b])
        # M_00 gives -tr(P R), C_0 gives that twice more, and C_00 gives d.
        return float(twice_trace + (self.value - 3 * self._traces[0]))


def local_derivatives(
    kernel: Kernel, block: Block, reg_param: float, with_dof: bool
) -> tuple[Array, Array]:
    """Return one subset's packed coefficients, and its packed residual degrees of freedom.

    The latter are zero unless `with_dof`. Differentiating `M β = y` gives

        β_a = -M⁻¹ M_a β,    β_ab = -M⁻¹ (M_a β_b + M_b β_a + M_ab β).
    """
    jet = kernel.jet(block.x, block.x)
    system = LocalSystem(jet.value, block, reg_param)
    beta = system.coefficients
    variables = 1 + len(jet.first)

    def times_m(a: int, vector: Array) -> Array:
        """Return `M_a @ vector`."""
        product: Array = system.ridge * vector if a == 0 else jet.first[a - 1] @ vector
        return product

    beta_first = [-system.solve(times_m(a, beta)) for a in range(variables)]
    packed_dof = np.zeros(packed_size(variables))
    dof = _ResidualDof(system, jet.first) if with_dof else None
    if dof is not None:
        packed_dof[0] = dof.value
        packed_dof[1 : 1 + variables] = dof.first()

    # One loop serves both results, so that each K_ab is computed once and then dropped.
    beta_second = []
    for column, (a, b) in _second_order_columns(variables):
        k_ab = None if a == 0 else jet.second(a - 1, b - 1)
        right = times_m(a, beta_first[b]) + times_m(b, beta_first[a])
        if k_ab is not None:
            right += k_ab @ beta
        elif b == 0:
            right += system.ridge * beta
        beta_second.append(-system.solve(right))
        if dof is not None:
            packed_dof[column] = dof.second(a, b, k_ab)
    return np.column_stack([beta, *beta_first, *beta_second]), packed_dof


def predict_derivatives(kernel: Kernel, x: Array, z: Array, coefficients: Array) -> Array:
    """Return the packed predictions `f = K(x, z) β`, from the packed coefficients `β`.

    By the product rule, where `K_0 = 0` because the kernel does not depend on λ,

        f_a = K β_a + K_a β,    f_ab = K β_ab + K_b β_a + K_a β_b + K_ab β.
    """
    variables = 1 + len(kernel.log_parameters())
    result = np.zeros((len(x), coefficients.shape[1]))
    for rows in spans(len(x), ROWS):
        out = result[rows]
        for columns in spans(len(z), COLUMNS):
            jet = kernel.jet(x[rows], z[columns])
            beta = coefficients[columns]
            out += jet.value @ beta
            # Column 0 of products[a] is K_a β, and column 1 + b is K_a β_b.
            up_to_first = beta[:, : 1 + variables]
            products = {a: k_a @ up_to_first for a, k_a in enumerate(jet.first, start=1)}
            for a, product in products.items():
                out[:, 1 + a] += product[:, 0]
            for column, (a, b) in _second_order_columns(variables):
                if b > 0:
                    out[:, column] += products[b][:, 1 + a]
                if a > 0:
                    out[:, column] += products[a][:, 1 + b] + jet.second(a - 1, b - 1) @ beta[:, 0]
    return result


def log_dgcv(
    rows: Block, predictions: Array, residual_dof: Array, subset_count: int, variables: int
) -> tuple[float, Array, Array]:
    """Return the value, the gradient and the Hessian of log dGCV.

    `predictions` and `residual_dof` are packed. With weights `u` that sum to 1,

        log dGCV = log E - 2 log(D / (m Σ v_i)),
        E = Σ u_i (y_i - f_i)²,    D = residual_dof + (m - 1) Σ v_i.

    For either of them, `(log E)_a = E_a / E` and `(log E)_ab = E_ab / E - E_a E_b / E²`.
    """
    first = slice(1, 1 + variables)
    second = slice(1 + variables, None)
    weights = rows.w * rows.v / (rows.w @ rows.v)
    residuals = rows.y - predictions[:, 0]
    weighted_residuals = weights * residuals
    jacobian = predictions[:, first]

    # E_a = -2 Σ u r f_a and E_ab = 2 Σ u (f_a f_b - r f_ab). Both are divided by E here.
    error = weights @ residuals**2
    error_first = -2 * weighted_residuals @ jacobian / error
    curvature = _unpack_symmetric(weighted_residuals @ predictions[:, second], variables)
    error_second = 2 * ((jacobian.T * weights) @ jacobian - curvature) / error

    # D has the derivatives of the residual degrees of freedom. They are divided by D here.
    dof = residual_dof[0] + (subset_count - 1) * rows.v.sum()
    dof_first = residual_dof[first] / dof
    dof_second = _unpack_symmetric(residual_dof[second], variables) / dof

    value = np.log(error) - 2 * np.log(dof / (subset_count * rows.v.sum()))
    gradient = error_first - 2 * dof_first
    hessian = error_second - np.outer(error_first, error_first)
    hessian -= 2 * (dof_second - np.outer(dof_first, dof_first))
    return float(value), gradient, hessian
