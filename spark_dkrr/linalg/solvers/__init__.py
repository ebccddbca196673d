"""Solvers of `(B + s I) x = b` for one positive semidefinite matrix `B` and many shifts `s`.

In a ridge fit, `B` is the kernel matrix, `b` the label and `s = n λ`. The hat matrix is then
`A = B (B + s I)⁻¹`. Solvers compute `I - A = s (B + s I)⁻¹` and not `A`, because that keeps its
digits when the fit nearly interpolates.

`choice.solve` is the way in. Each other module holds one method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from spark_dkrr.kernels import Array


class Path(NamedTuple):
    """What a solver returns. It leaves out what it was not asked for, or cannot give."""

    #: `x`, with one column for each shift.
    solutions: Array
    #: The residual degrees of freedom `tr(I - A)`, for each shift.
    residual_dof: Array | None = None
    #: The diagonal of `I - A`, with one column for each shift.
    one_minus_leverage: Array | None = None


#: `solver(matrix, right, shifts, with_leverage)`, where `right` is `b`, and `with_leverage` asks
#: for as much of `I - A` as it can give. It raises LinAlgError if the system does not suit it.
Solver = Callable[[Array, Array, Array, bool], Path]
