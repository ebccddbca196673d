"""Seeded randomness that every task can reproduce alone: generators, a permutation and a hash."""

from __future__ import annotations

import numpy as np

from spark_dkrr.kernels import Array

# Four rounds suffice in theory for long halves. A small table has short ones, so there are more.
_FEISTEL_ROUNDS = 8
# NumPy takes no negative seed, so a seed is reduced to 64 unsigned bits.
_SEED_MODULUS = 2**64


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Return a generator for `seed`. Each `stream` gives independent numbers."""
    return np.random.default_rng([seed % _SEED_MODULUS, *stream])


def _mix_bits(values: Array) -> Array:
    """Hash each uint64. The shifts and multipliers are those of SplitMix64's output function."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def permute(ranks: Array, count: int, seed: int) -> Array:
    """Return where a random permutation of `range(count)` sends `ranks`, without forming it.

    A Feistel network permutes the numbers below the next power of four. A value that lands at or
    beyond `count` goes through it again, which is known as cycle walking.
    """
    bits = (count - 1).bit_length()
    half_bits = np.uint64(max(1, (bits + 1) // 2))
    half_mask = np.uint64((1 << int(half_bits)) - 1)
    seeds = np.full(_FEISTEL_ROUNDS, seed % _SEED_MODULUS, dtype=np.uint64)
    round_numbers = np.arange(1, _FEISTEL_ROUNDS + 1, dtype=np.uint64)
    round_keys = _mix_bits(_mix_bits(_mix_bits(seeds)) + round_numbers)

    values = ranks.astype(np.uint64)
    pending = np.arange(len(values))
    while pending.size:
        left = values[pending] >> half_bits
        right = values[pending] & half_mask
        for key in round_keys:
            left ^= _mix_bits(right ^ key) & half_mask
            left, right = right, left
        values[pending] = (left << half_bits) | right
        pending = pending[values[pending] >= count]
    return values.astype(np.int64)


def fingerprints(table: Array) -> Array:
    """Return a hash of each row, as an int64 that is not negative. Equal rows get equal hashes."""
    hashes = np.zeros(len(table), np.uint64)
    # Adding zero turns -0.0 into 0.0, so that equal numbers have equal bits.
    for column in np.ascontiguousarray(table.T + 0.0).view(np.uint64):
        hashes = _mix_bits(hashes ^ column)
    return (hashes >> np.uint64(1)).astype(np.int64)
