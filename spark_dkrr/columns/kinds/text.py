"""A column of free text, such as titles, names or descriptions, which is read as words."""

from __future__ import annotations

import heapq
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pyarrow as pa

from spark_dkrr.columns import numbers, words
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.conventions import ProfiledTable
from spark_dkrr.columns.feature import Feature
from spark_dkrr.columns.kinds.category import Category
from spark_dkrr.columns.novelty import Novelty
from spark_dkrr.columns.profile import Profile
from spark_dkrr.columns.recipe import Learned, LeftOut
from spark_dkrr.columns.spec import ColumnSpec
from spark_dkrr.policy import columns as columns_policy
from spark_dkrr.policy import words as policy

_DIGIT = re.compile(r"\d")
#: Such as an order number, an e-mail address or a URL.
_IDENTIFIER = re.compile(r"(?=.*(\d|@|://))\S+")


def _sampled_texts(profile: Profile) -> list[str]:
    """Return the distinct texts with the lowest hashes, which the rows' order does not change."""
    return heapq.nsmallest(
        policy.SAMPLED_TEXTS, profile.values, key=lambda text: (zlib.crc32(text.encode()), text)
    )


def _words_of_letters(text: str) -> set[str]:
    if not words.is_unspaced(text) and " " not in text and _IDENTIFIER.match(text):
        return set()
    return {word for word in words.words_of(text) if not _DIGIT.search(word)}


def holds_words(profile: Profile) -> bool:
    """Return whether many cells are rare as a whole, and are phrases that share words."""
    common_cells = sum(n for n in profile.values.values() if n >= policy.COMMON_TEXT_ROWS)
    has_few_levels = len(profile.values) <= columns_policy.FEW_LEVELS
    if has_few_levels or 1 - profile.share(common_cells) < policy.MIN_RARE_SHARE:
        return False
    texts = [_words_of_letters(text) for text in _sampled_texts(profile)]
    counts = Counter(word for text in texts for word in text)
    telling = {word for word, n in counts.items() if 1 < n <= policy.MAX_TELLING_SHARE * len(texts)}
    phrase_share = np.mean([len(text) > 1 for text in texts])
    sharing_share = np.mean([not telling.isdisjoint(text) for text in texts])
    return bool(
        phrase_share >= policy.MIN_PHRASE_SHARE and sharing_share >= policy.MIN_SHARING_SHARE
    )


def _commonest_words(texts: Sequence[str], profile: Profile) -> tuple[str, ...]:
    rows: Counter[str] = Counter()
    for text in texts:
        rows.update(dict.fromkeys(words.words_of(text), profile.values[text]))
    common = [word for word in rows if rows[word] >= policy.MIN_NAMED_WORD_ROWS]
    return tuple(sorted(common, key=lambda word: (-rows[word], word))[: policy.MAX_NAMED_WORDS])


@dataclass(frozen=True)
class Text(Category):
    """A category's code, and then slots that hold the hashes of the text's terms.

    If few whole texts recur there are no levels, and the code is always -1.
    """

    kind = "text"

    #: The number of features that hold the terms.
    slots: int = 1
    #: Whether runs of letters are terms too.
    with_runs: bool = False
    #: The commonest words, which the summary may name. No prediction depends on them.
    common_words: Sequence[str] = ()

    @classmethod
    def claimed_cells(cls, name: str, profile: Profile) -> int:
        """Claim none: only a column that would otherwise be a category is looked at for words."""
        return 0

    @classmethod
    def learn(cls, column: ColumnSpec, table: ProfiledTable) -> Learned:
        profile = table.profiles[column.name]
        # Other spellings of one text share its words, so the category's warnings do not apply.
        quiet_table = ProfiledTable(table.profiles, table.options, table.coded)
        try:
            category = Category.learn(column._replace(asked=False), quiet_table).recipe
        except LeftOut:
            category = Category(column.name, unknown=1.0)

        texts = _sampled_texts(profile)
        mean_words = np.mean([len(words.words_of(text)) for text in texts])
        with_runs = bool(mean_words < policy.SHORT_TEXT_WORDS)
        term_counts = [len(words.buckets_of(text, with_runs)) for text in texts]
        of_long_text = float(np.quantile(term_counts, policy.LONG_TEXT_QUANTILE))
        room = min(policy.SPARE_ROOM * of_long_text, policy.MAX_TERMS)
        recipe = cls(
            column.name,
            levels=category.levels,
            missing=table.options.missing,
            coded=True,
            unknown=category.unknown,
            slots=ceil(room / words.TERMS_PER_SLOT),
            with_runs=with_runs,
            common_words=_commonest_words(texts, profile),
        )
        terms = "words, pairs and runs of letters" if with_runs else "words and pairs of words"
        details = [f"{terms}, up to {recipe.slots * words.TERMS_PER_SLOT} in a row"]
        if recipe.levels:
            details.append(f"also {len(recipe.levels):,} categories")
        return Learned(recipe, profile.rows - profile.present, details)

    def features(self) -> list[Feature]:
        first = Feature(f"{self.column}: words", "words", slots=self.slots)
        others = [Feature(f"{self.column}: words {k}", "words") for k in range(1, self.slots)]
        return [*super().features(), first, *others]

    def values(self, cells: pa.Array) -> Array:
        """Return the position of each cell among the levels, or NaN, and then its slots."""
        texts = numbers.cleaned(cells, self.missing).fill_null("").dictionary_encode()
        slots = words.pack(texts.dictionary.to_pylist(), self.with_runs, self.slots)
        codes = super().values(cells) if self.levels else np.full(len(cells), np.nan)
        return np.column_stack([codes, slots[texts.indices.to_numpy()]])

    def known(self, values: Array) -> Array:
        return values[:, 0]

    def encode(self, values: Array) -> Array:
        return np.hstack([super().encode(values[:, 0]), values[:, 1:]])

    def examine(self, values: Array, cells: pa.Array | None = None) -> Novelty:
        return super().examine(values[:, 0], cells)

    def _unreadable_warnings(self, counts: Novelty) -> list[str]:
        """There are none, since a new text is read by its words."""
        return []
