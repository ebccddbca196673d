"""A sample of whole rows, which shows how columns go together.

It has the distinct rows with the lowest hashes, so it does not depend on their order or batches.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_dkrr.columns.cells import Array, as_numpy
from spark_dkrr.policy import columns as policy

#: Every task sends its sample to the driver, so that of a wide table has fewer rows.
_MAX_CELLS = 200_000
#: Any large odd number makes a row's hash depend on which column has which value.
_MULTIPLIER = np.uint64(1_000_003)


class SampledCells(NamedTuple):
    """One column of the sample. All columns have the same hashes."""

    hashes: Array
    cells: pa.Array
    max_rows: int

    def plus(self, other: SampledCells) -> SampledCells:
        """Return the sample of the rows of both."""
        hashes = np.concatenate([self.hashes, other.hashes])
        cells = pa.concat_arrays([self.cells, other.cells.cast(self.cells.type)])
        kept = _lowest(hashes, self.max_rows)
        return SampledCells(hashes[kept], cells.take(kept), self.max_rows)


def _lowest(hashes: Array, count: int) -> Array:
    return np.unique(hashes, return_index=True)[1][:count]


def sample_rows(columns: Sequence[pa.Array]) -> list[SampledCells]:
    """Sample a batch, whose columns hold text or doubles."""
    # Only a fit needs pandas, which is slow to import.
    from pandas.util import hash_array

    max_rows = min(policy.SAMPLED_ROWS, _MAX_CELLS // len(columns))
    hashes = np.zeros(len(columns[0]), np.uint64)
    for cells in columns:
        hashes = hashes * _MULTIPLIER + hash_array(as_numpy(cells))
    kept = _lowest(hashes, max_rows)
    return [SampledCells(hashes[kept], cells.take(kept), max_rows) for cells in columns]
