"""Lanczos iteration, in which one Krylov space serves all shifts. It gives no leverages."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, blas, eigh_tridiagonal

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import groups
from spark_dkrr.linalg.solvers import Path
from spark_dkrr.linalg.solvers.direct import factorize, substitute

#: The residual, relative to the right-hand side, at which a solution is as good as a direct one.
TOLERANCE = 5e-10
# A test of convergence costs a small eigendecomposition, so it is made only every so many steps.
_STEPS_PER_CHECK = 8
# A new direction this small, relative to the operator, is rounding: the space has no more.
_BREAKDOWN = 1e-14
# The iteration is given up once it has gained less than this share of the digits that a steady
# rate would need by then. The share is below 1 because Lanczos speeds up as it goes.
_MIN_PROGRESS = 0.6


def _solve_in_krylov_space(
    operator: Callable[[Array], Array], right: Array, offsets: Array, scales: Array, max_steps: int
) -> Array:
    """Solve `(offsets[j] I + scales[j] G) x = right` for each j, where `operator` applies `G`.

    Lanczos builds an orthonormal basis `Q`, in which `G` is a small tridiagonal matrix `T`. Then

        x = ‖right‖ Q (offsets[j] I + scales[j] T)⁻¹ e₁.
    """
    right_norm = float(np.linalg.norm(right))
    if not right_norm:
        return np.zeros((len(right), len(offsets)))
    basis = np.empty((max_steps + 1, len(right)))
    basis[0] = right / right_norm
    diagonal = np.empty(max_steps)
    off_diagonal = np.empty(max_steps)

    for step in range(max_steps):
        basis_so_far = basis[: step + 1]
        vector = operator(basis[step])
        diagonal[step] = basis[step] @ vector
        along_previous = off_diagonal[step - 1] * basis[step - 1] if step else 0
        vector -= diagonal[step] * basis[step] + along_previous
        # Rounding undoes the orthogonality of that recurrence, so it is restored in full.
        vector -= (basis_so_far @ vector) @ basis_so_far
        off_diagonal[step] = np.linalg.norm(vector)

        exhausted = not off_diagonal[step] > _BREAKDOWN * abs(diagonal[step])
        if exhausted or (step + 1) % _STEPS_PER_CHECK == 0:
            if not np.isfinite(off_diagonal[step]):
                break
            eigenvalues, eigenvectors = eigh_tridiagonal(diagonal[: step + 1], off_diagonal[:step])
            shifted_eigenvalues = offsets + np.outer(eigenvalues, scales)
            coordinates = eigenvectors @ (eigenvectors[0][:, None] / shifted_eigenvalues)
            # The whole residual lies along the next vector of the basis.
            residual = np.abs(scales * off_diagonal[step] * coordinates[-1]).max()
            if exhausted or residual < TOLERANCE:
                solutions: Array = right_norm * (basis_so_far.T @ coordinates)
                return solutions
            past_halfway = 2 * step > max_steps
            if past_halfway and residual > TOLERANCE ** (_MIN_PROGRESS * step / max_steps):
                break
        basis[step + 1] = vector / off_diagonal[step]
    raise LinAlgError("Lanczos did not converge within its steps")


def lanczos(
    matrix: Array, right: Array, shifts: Array, with_leverage: bool, *, max_steps: int
) -> Path:
    """Solve by Lanczos on the matrix itself, which must be well conditioned at every shift."""

    def multiply(vector: Array) -> Array:
        return blas.dsymv(1.0, matrix.T, vector, lower=1)

    return Path(_solve_in_krylov_space(multiply, right, shifts, np.ones(len(shifts)), max_steps))


def _solve_near_pole(
    matrix: Array, right: Array, shifts: Array, pole: float, max_steps: int
) -> Array:
    """Return `x = G (I + (s - pole) G)⁻¹ b` for each shift, where `G = (B + pole I)⁻¹`."""
    factor = factorize(matrix, pole)

    def multiply_by_inverse(vector: Array) -> Array:
        forward = blas.dtrsv(factor, vector, lower=1)
        return blas.dtrsv(factor, forward, lower=1, trans=1)

    ones = np.ones(len(shifts))
    inner = _solve_in_krylov_space(multiply_by_inverse, right, ones, shifts - pole, max_steps)
    return substitute(factor, inner)


def inverted_lanczos(
    matrix: Array, right: Array, shifts: Array, with_leverage: bool, *, poles: Array, max_steps: int
) -> Path:
    """Solve by Lanczos on `G = (B + pole I)⁻¹`, where `poles` names a pole near each shift.

    `B + s I = (I + (s - pole) G) G⁻¹`, so one Cholesky factor preconditions all shifts within a
    few decades of its pole.
    """
    solutions = np.empty((len(right), len(shifts)))
    for pole, columns in groups(poles):
        solutions[:, columns] = _solve_near_pole(matrix, right, shifts[columns], pole, max_steps)
    return Path(solutions)
