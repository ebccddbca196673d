"""The words that matter most in each text column, for the summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spark_dkrr.columns.kinds import Text
from spark_dkrr.columns.words import bucket_of, buckets_within
from spark_dkrr.kernels import Array
from spark_dkrr.members.additive.member import AdditiveFit
from spark_dkrr.members.additive.terms import offsets
from spark_dkrr.members.additive.word_basis import WordBasis
from spark_dkrr.model.record import WordEffect
from spark_dkrr.policy import words as policy
from spark_dkrr.training.data import TrainingData


def word_effects(data: TrainingData, additives: Sequence[AdditiveFit]) -> list[WordEffect] | None:
    """From the effects on the label itself, which come first. None with no text column."""
    if not additives:
        return None
    effects = additives[0].effects
    shown = []
    for term, start in zip(effects.terms, offsets(effects.terms), strict=False):
        match term.bases:
            case (WordBasis() as basis,):
                recipe = data.encoding.recipe_of(basis.feature)
                assert isinstance(recipe, Text)
                coefficients = effects.coefficients[-1, start : start + term.size]
                length = float(np.median(basis.lengths(data.divisions[0].sample)))
                words = sorted(_effects(recipe, basis, coefficients / length), key=_spread)
                shown += words[::-1][: policy.SHOWN_WORDS]
    return shown or None


def _effects(recipe: Text, basis: WordBasis, coefficients: Array) -> Iterator[WordEffect]:
    """A word's effect is that of its own term and of its parts, in a text of the usual length."""
    for word in recipe.common_words:
        position = basis.positions[bucket_of(word)]
        if position < 0:
            continue
        buckets = np.unique([bucket_of(word), *buckets_within(word, recipe.with_runs)])
        buckets = buckets[basis.positions[buckets] >= 0]
        yield WordEffect(
            column=recipe.column,
            word=word,
            effect=float(basis.weights[buckets] @ coefficients[basis.positions[buckets]]),
            share=float(basis.counts[position] / basis.row_count),
        )


def _spread(word: WordEffect) -> float:
    """The deviation that a word gives the predictions: |effect| √(p (1 - p))."""
    return abs(word["effect"]) * float(np.sqrt(word["share"] * (1 - word["share"])))
