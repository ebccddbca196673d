"""The first pass over the input, which finds how much there is and what is wrong with it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from spark_dkrr.engine.machine import Machine, this_machine
from spark_dkrr.engine.protocol import Engine, Parts
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block

#: The columns that `Chunk.sortable` adds: the chunk's origin, and the row's index in the chunk.
TIE_BREAK_COLUMNS = 3

# The extreme values that are kept at each end of a column, for the warning about outliers.
_MAX_TAIL_ROWS = 32
# Every task sends its extremes, so a wide table keeps fewer: about this many over all columns.
_TAIL_NUMBERS = 4096
# It keeps at least this many, so that two outliers can be compared with an ordinary value.
_MIN_TAIL_ROWS = 3


class Chunk(NamedTuple):
    """Some usable rows of the input, in any order."""

    block: Block
    #: The id of the part that holds this chunk, and a number that tells it from the part's others.
    origin: tuple[int, int] = (0, 0)
    #: Counts of whatever the reader wants to report, such as the rows that it skipped.
    tally: Counter[tuple[str, str | int]] | None = None
    #: If `groupCol` is named: a hash of each row's value there, or -1 for none.
    groups: Array | None = None

    def sortable(self) -> Array:
        """Return the rows' content, followed by a tie-break that orders identical rows."""
        size = self.block.size
        origin = np.broadcast_to(self.origin, (size, len(self.origin)))
        return np.column_stack([self.block.content(), origin, np.arange(size)])


class Survey(NamedTuple):
    """What the driver knows of the input after one pass."""

    #: The number of rows with each `Block.key`.
    rows_by_key: Counter[int]
    #: The number of features.
    width: int
    #: The sum of the chunks' tallies.
    tally: Counter[tuple[str, str | int]]
    #: The worker with the least memory for each core.
    machine: Machine
    #: The lowest and the highest few values of each feature and, last, of the label, ascending.
    tails: Array
    #: One more than the highest id of a part that holds chunks.
    id_count: int = 1
    chunk_count: int = 1

    @property
    def rows(self) -> int:
        return sum(self.rows_by_key.values())

    def given_sizes(self) -> list[int]:
        """Return the sizes of the subsets that the rows' keys name, by ascending key."""
        return [self.rows_by_key[key] for key in sorted(self.rows_by_key)]


class Input(NamedTuple):
    """The rows of a fit as they were read, with the engine that holds them."""

    engine: Engine
    chunks: Parts[Chunk]
    survey: Survey


def _tails(table: Array) -> Array:
    """Return the lowest and the highest few values of each column, ascending."""
    count = int(np.clip(_TAIL_NUMBERS // table.shape[1], _MIN_TAIL_ROWS, _MAX_TAIL_ROWS))
    if len(table) > 2 * count:
        partitioned = np.partition(table, (count - 1, -count), axis=0)
        table = np.vstack([partitioned[:count], partitioned[-count:]])
    return np.sort(table, axis=0)


def _survey_chunk(chunk: Chunk) -> Survey:
    block = chunk.block
    keys, counts = np.unique(block.key, return_counts=True)
    return Survey(
        rows_by_key=Counter(dict(zip(keys.tolist(), counts.tolist(), strict=True))),
        width=block.x.shape[1] if block.size else 0,
        tally=chunk.tally or Counter(),
        machine=this_machine(),
        tails=_tails(np.column_stack([block.x, block.y])) if block.size else np.zeros((0, 1)),
        id_count=1 + chunk.origin[0],
    )


def _merge(first: Survey, second: Survey) -> Survey:
    """Return the survey of both inputs together."""
    # An empty chunk has no width. Any other difference is an error that the tally reports.
    width = max(first.width, second.width)
    tails = np.vstack([part.tails for part in (first, second) if part.width == width])
    machine = min(first.machine, second.machine, key=lambda worker: worker.memory / worker.cores)
    return Survey(
        rows_by_key=first.rows_by_key + second.rows_by_key,
        width=width,
        tally=first.tally + second.tally,
        machine=machine,
        tails=_tails(tails),
        id_count=max(first.id_count, second.id_count),
        chunk_count=first.chunk_count + second.chunk_count,
    )


def _survey_batch(chunks: Iterator[Chunk]) -> Survey:
    return reduce(_merge, map(_survey_chunk, chunks))


def survey(chunks: Parts[Chunk]) -> Survey:
    """Return the survey of all the chunks, from one pass over them."""
    result = chunks.fold(_survey_batch, _merge)
    if result is None:
        return Survey(Counter(), 0, Counter(), this_machine(), np.zeros((0, 1)))
    return result
