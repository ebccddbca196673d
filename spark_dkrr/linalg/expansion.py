"""A kernel expansion: the weighted sum of kernels that a kernel ridge fit predicts with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.compiled import compiled_fill
from spark_dkrr.linalg.tiles import expand, float32_error, spans

# The tile loop copies the centres that it is given, so a large model goes in batches of about this
# many numbers.
_BATCH_NUMBERS = 1 << 20
# It also copies the rows for each batch, so even a very wide model has this many centres in one.
_MIN_BATCH_CENTRES = 4096
# Compiling takes a process about two seconds, which smaller products would seldom win back.
PAIRS_WORTH_COMPILING = 100_000_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """The function `f(x) = Σ_i coefficients[i] kernel(x, centres[i])`.

    The names of the fields are part of a saved model's format.
    """

    kernel: Kernel
    centres: Array
    coefficients: Array

    def __call__(self, x: Array, dtype: type = np.float64) -> Array:
        """Return `f` at each row of `x`, with the kernel computed in `dtype`."""
        fill = None
        if dtype is np.float64 and len(x) * len(self.centres) >= PAIRS_WORTH_COMPILING:
            fill = compiled_fill(self.kernel)
        batch_size = max(_MIN_BATCH_CENTRES, _BATCH_NUMBERS // self.centres.shape[1])
        total = np.zeros(len(x))
        for batch in spans(len(self.centres), batch_size):
            # `expand` has an axis for kernels and one for columns, and here there is one of each.
            weights = self.coefficients[None, batch, None]
            total += expand([self.kernel], x, self.centres[batch], weights, dtype, fill)[0, :, 0]
        return total

    @cached_property
    def float32_error(self) -> float:
        """The largest error of float32 on a sample of the centres."""
        weights = self.coefficients[None, :, None]
        return float32_error([self.kernel], self.centres, self.centres, weights)
