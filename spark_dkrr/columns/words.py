"""The terms of a text, as hashes that are packed into doubles.

A term is a word, a pair of neighbouring words, or a run of letters. Its hash is one of `BUCKETS`
numbers, of which 0 stands for no term. A slot is a double that holds three hashes exactly.

Saved models depend on every rule and number in this file.
"""

from __future__ import annotations

import re
import unicodedata
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from spark_dkrr.columns.cells import Array

_HASH_BITS = 17
BUCKETS = 1 << _HASH_BITS
#: Three hashes take 51 bits, and a double holds whole numbers of up to 53.
TERMS_PER_SLOT = 3
_SHIFTS = _HASH_BITS * np.arange(TERMS_PER_SLOT)
_RUN_LENGTHS = (3, 4)
#: The rest of a longer text is not read, which bounds the time that a cell takes.
_MAX_CHARACTERS = 10_000

#: Scripts with no spaces between words: Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han.
_UNSPACED = re.compile(
    "([\u0e00-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff]+)"
)
_ACCENTS = re.compile("[\u0300-\u036f]")


class _Separators(dict[int, str]):
    """A table for `str.translate` that turns punctuation into spaces.

    Unlike `\\w`, it keeps the vowel marks of Indic scripts in their words. A pictograph or a
    currency sign becomes a word of its own.
    """

    def __missing__(self, code: int) -> str:
        character = chr(code)
        category = unicodedata.category(character)
        if category in ("So", "Sc"):
            self[code] = f" {character} "
        else:
            self[code] = character if category[0] in "LMN" else " "
        return self[code]


_SEPARATORS = _Separators()


def is_unspaced(text: str) -> bool:
    """Return whether the text has characters of a script that is written without spaces."""
    return not text.isascii() and bool(_UNSPACED.search(text))


def words_of(text: str) -> list[str]:
    """Return the words, without case or accents.

    In a script without spaces, every two neighbouring characters count as a word.
    """
    text = text[:_MAX_CHARACTERS]
    if text.isascii():
        return text.lower().translate(_SEPARATORS).split()
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", text).casefold())
    text = unicodedata.normalize("NFC", text).translate(_SEPARATORS)
    words = []
    for piece in _UNSPACED.sub(r" \1 ", text).split():
        if len(piece) > 1 and is_unspaced(piece):
            words += [first + second for first, second in pairwise(piece)]
        else:
            words.append(piece)
    return words


def bucket_of(term: str) -> int:
    """Return the hash of a term, which is the same in every process and is never 0."""
    return 1 + zlib.crc32(term.encode()) % (BUCKETS - 1)


@lru_cache(maxsize=20_000)
def buckets_within(word: str, with_runs: bool) -> tuple[int, ...]:
    """Return the hashes of a word's parts: its runs of letters, or its unspaced characters."""
    if is_unspaced(word):
        return tuple(map(bucket_of, word))
    if not with_runs:
        return ()
    padded = f"<{word}>"
    runs = [padded[k : k + size] for size in _RUN_LENGTHS for k in range(len(padded) - size + 1)]
    # The mark tells a run from the word with the same letters.
    return tuple(bucket_of("#" + run) for run in runs)


def buckets_of(text: str, with_runs: bool) -> list[int]:
    """Return the distinct hashes of a text's terms. The words come first, so a cut spares them.

    A text with no words has one term, the empty one, so that its absence can have an effect.
    """
    words = words_of(text) or [""]
    buckets = [bucket_of(word) for word in words]
    buckets += [bucket_of(f"{first} {second}") for first, second in pairwise(words)]
    for word in words:
        buckets += buckets_within(word, with_runs)
    return list(dict.fromkeys(buckets))


def pack(texts: Sequence[str], with_runs: bool, slots: int) -> Array:
    """Return a row of `slots` doubles for each text, with as many of its terms as they hold."""
    room = slots * TERMS_PER_SLOT
    buckets = np.zeros((len(texts), room), np.int64)
    for row, text in zip(buckets, texts, strict=True):
        kept = buckets_of(text, with_runs)[:room]
        row[: len(kept)] = kept
    shifted = buckets.reshape(len(texts), slots, TERMS_PER_SLOT) << _SHIFTS
    packed: Array = shifted.sum(axis=2).astype(float)
    return packed


def unpack(slots: Array) -> Array:
    """Return the hashes in each row of slots, with 0 where there is no term."""
    buckets = (slots.astype(np.int64)[:, :, None] >> _SHIFTS) & (BUCKETS - 1)
    unpacked: Array = buckets.reshape(len(slots), slots.shape[1] * TERMS_PER_SLOT)
    return unpacked
