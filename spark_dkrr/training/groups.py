"""Groups: the rows of one patient, customer or machine. How they are told apart, and sampled."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spark_dkrr.dgcv.survey import Chunk, Input
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block, concatenate
from spark_dkrr.linalg.shuffle import fingerprints
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import groups as policy

#: The hash of a row whose group is missing or unknown. No other hash is negative.
NO_GROUP = -1


@saved_as("GroupKey")
class GroupKey(NamedTuple):
    """The features whose values tell one group from another."""

    features: tuple[int, ...]
    #: If they are one category: what each of them is for an unknown level, -1 or 0.
    unknown: float | None = None

    def hashes(self, x: Array) -> Array:
        """A hash of each row's values, or `NO_GROUP`."""
        values = x[:, list(self.features)]
        hashes = fingerprints(values)
        if self.unknown is not None:
            hashes[(values == self.unknown).all(axis=1)] = NO_GROUP
        return hashes

    def hidden(self, x: Array) -> Array:
        """The rows with an unknown level, if the key is a category."""
        if self.unknown is None:
            return x
        x = x.copy()
        x[:, list(self.features)] = self.unknown
        return x


def group_of(key: GroupKey | None, chunk: Chunk) -> Array:
    """Each row's group, from `groupCol` if that was read. A row with none is a group of its own."""
    block = chunk.block
    groups = chunk.groups
    if groups is None:
        assert key, "Groups that were not named were found by their key."
        groups = key.hashes(block.x)
    return np.where(groups == NO_GROUP, fingerprints(block.content()), groups)


def sample_groups(source: Input, key: GroupKey | None, max_rows: int) -> Block:
    """Random rows of random groups, with each row's group as its key.

    Both are those with the lowest hashes, so the input's order and partitions do not matter.
    """
    lowest = partial(_lowest_distinct, policy.MAX_SAMPLED_GROUPS)

    def lowest_groups(chunks: Iterator[Chunk]) -> Array:
        groups = (group_of(key, chunk) for chunk in chunks if chunk.block.size)
        return reduce(lowest, groups, np.zeros(0, np.int64))

    groups = source.chunks.fold(lowest_groups, lowest)
    assert groups is not None
    last_group = groups[-1]

    def join(first: list[Block], second: list[Block]) -> list[Block]:
        if not first + second:
            return []
        rows = concatenate(first + second)
        order = np.lexsort([rows.key, fingerprints(rows.content())])
        return [rows.take(order[:max_rows])]

    def sampled(chunks: Iterator[Chunk]) -> list[Block]:
        blocks = (c.block._replace(key=group_of(key, c)) for c in chunks if c.block.size)
        return reduce(join, ([rows.take(rows.key <= last_group)] for rows in blocks), [])

    return concatenate(source.chunks.fold(sampled, join) or [])


def known_hashes(source: Input, key: GroupKey) -> Array:
    """The key's distinct hashes in all rows, ascending."""
    lowest = partial(_lowest_distinct, policy.MAX_KNOWN_GROUPS)

    def of_chunks(chunks: Iterator[Chunk]) -> Array:
        hashes = (key.hashes(chunk.block.x) for chunk in chunks if chunk.block.size)
        return reduce(lowest, hashes, np.zeros(0, np.int64))

    max_bytes = 8 * min(source.survey.rows, policy.MAX_KNOWN_GROUPS)
    hashes = source.chunks.fold(of_chunks, lowest, max_bytes)
    assert hashes is not None
    known: Array = hashes[hashes != NO_GROUP]
    return known


def _lowest_distinct(count: int, first: Array, second: Array) -> Array:
    return np.union1d(first, second)[:count]
