"""Choosing the terms and the ridge of each, on a sample.

In this module a row's key is its period: rows of one period may share their noise. Without a time
column, each row is a period of its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.solvers.direct import factorize, invert, substitute
from spark_dkrr.members.additive.bases import bases_for_pairs, main_terms, pair_term
from spark_dkrr.members.additive.codes import possible_codes, smooth_curve, without_implied
from spark_dkrr.members.additive.terms import Basis, Term, design_matrix, gram_matrix, offsets
from spark_dkrr.parts import Rows
from spark_dkrr.policy import additive as policy
from spark_dkrr.training.data import Features

# Added to a denominator that may be zero.
_TINY = 1e-300


class Prior(NamedTuple):
    """The terms of the effects, with the large ones last, and how far each is shrunk."""

    terms: tuple[Term, ...]
    #: For each term, the variance of the noise over that of the term.
    ridges: Array
    #: For each feature, the deviation of its own effect over that of the target.
    strengths: Array


class _PriorFit(NamedTuple):
    prior: Prior
    residuals: Array
    #: By feature, the sum of its own dense terms at each row.
    own_effects: dict[int, Array]

    @property
    def ridges(self) -> dict[Term, float]:
        return dict(zip(self.prior.terms, self.prior.ridges.tolist(), strict=True))


def choose_prior(features: Features, rows: Block) -> Prior:
    """The main terms, the codes and pairs that their residuals call for, and the ridges of all."""
    rows = _standardized(features, rows)
    terms = main_terms(features, rows)
    fit = _fit_prior(terms, rows, {terms[0]: policy.MIN_RIDGE})
    if codes := _choose_codes(possible_codes(features, rows), fit, rows):
        terms += codes
        fit = _fit_prior(terms, rows, fit.ridges)
    pairs = _choose_pairs(terms, fit.prior.strengths, rows, fit.residuals)
    if not pairs:
        return fit.prior
    with_pairs = _fit_prior(terms + pairs, rows, fit.ridges).prior
    return with_pairs._replace(strengths=fit.prior.strengths)


def find_codes(features: Features, rows: Block) -> list[int]:
    """The positions of the numbers that `choose_prior` would take for codes."""
    candidates = possible_codes(features, rows)
    if not candidates:
        return []
    rows = _standardized(features, rows)
    terms = main_terms(features, rows)
    fit = _fit_prior(terms, rows, {terms[0]: policy.MIN_RIDGE})
    return [term.features[0] for term in _choose_codes(candidates, fit, rows)]


def _standardized(features: Features, rows: Block) -> Block:
    return rows._replace(
        y=(rows.y - rows.y.mean()) / (rows.y.std() or 1.0),
        w=rows.w / rows.w.mean(),
        key=_periods(features, rows),
    )


def _periods(features: Features, rows: Block) -> Array:
    if features.time is None:
        return np.arange(rows.size)
    times = rows.x[:, features.time.feature]
    starts = np.quantile(times, np.linspace(0, 1, policy.PERIODS, endpoint=False))
    return np.searchsorted(starts, times, "right") - 1


def _fit_prior(terms: Sequence[Term], rows: Block, first_ridges: dict[Term, float]) -> _PriorFit:
    """The prior of these terms, and the residuals of its fit.

    The large terms count as noise while the dense ones are tuned. Each then takes its share of that
    noise, by the method of moments.
    """
    dense = tuple(term for term in terms if not term.is_large)
    large = tuple(term for term in terms if term.is_large)
    start = np.array([first_ridges.get(term, policy.FIRST_RIDGE) for term in dense])
    dense_ridges, coefficients = _mackay_ridges(dense, rows, start)
    residuals, own_effects = _residuals_and_own_effects(dense, coefficients, rows)
    strengths = np.zeros(rows.x.shape[1])
    for j, own_effect in own_effects.items():
        strengths[j] = own_effect.std()

    apparent_noise = float(rows.w @ residuals**2 / rows.size) + _TINY
    noise = apparent_noise
    variances = []
    for term in large:
        effect = _group_effect(term, rows, residuals)
        variance = max(effect.variance, policy.MIN_LARGE_TERM_SHARE * noise)
        variance = min(variance, policy.MAX_LARGE_TERM_SHARE * noise)
        variances.append(variance)
        noise -= variance
        residuals = effect.residuals
        for j in term.features:
            strengths[j] = np.hypot(strengths[j], variance**0.5)

    ridges = np.concatenate([dense_ridges * noise / apparent_noise, noise / np.array(variances)])
    ridges = ridges.clip(policy.MIN_RIDGE, policy.MAX_RIDGE)
    return _PriorFit(Prior(dense + large, ridges, strengths), residuals, own_effects)


def _residuals_and_own_effects(
    terms: tuple[Term, ...], coefficients: Array, rows: Block
) -> tuple[Array, dict[int, Array]]:
    """What the terms leave of the target, and each feature's own effect."""
    residuals = rows.y
    own_effects: dict[int, Array] = defaultdict(lambda: np.zeros(rows.size))
    for term, start in zip(terms, offsets(terms), strict=False):
        indices, values = term.evaluate(Rows(rows.x))
        effect = (values * coefficients[start + indices]).sum(axis=1)
        residuals = residuals - effect
        if len(term.bases) == 1:
            own_effects[term.features[0]] += effect
    return residuals, dict(own_effects)


def _mackay_ridges(terms: tuple[Term, ...], rows: Block, ridges: Array) -> tuple[Array, Array]:
    """Ridges that raise the marginal likelihood, and the coefficients before their last update.

    With A = Φᵀ W Φ + diag(r_t P_t), term t uses γ_t = size_t - tr(r_t P_t A⁻¹) degrees of freedom,
    and MacKay's update is r_t = σ² γ_t / (β_tᵀ P_t β_t).
    """
    design = design_matrix(terms, rows.x)
    gram = gram_matrix(design, rows.w)
    moments = design.T @ (rows.w * rows.y)
    starts = offsets(terms)
    blocks = [slice(starts[t], starts[t + 1]) for t in range(len(terms))]
    precisions = [term.precision() for term in terms]
    for _ in range(policy.RIDGE_ROUNDS):
        penalty = block_diag(*(r * p for r, p in zip(ridges, precisions, strict=True)))
        factor = factorize(gram + penalty, 0.0, overwrite=True)
        beta = substitute(factor, moments)
        inverse = invert(factor)
        traces = [np.vdot(penalty[block, block], inverse[block, block]) for block in blocks]
        freedom = np.diff(starts) - traces
        norms = np.array([beta[b] @ p @ beta[b] for b, p in zip(blocks, precisions, strict=True)])
        residuals = rows.y - design @ beta
        noise = rows.w @ residuals**2 / max(1.0, rows.size - freedom.sum())

        term_noise = noise * _design_effects(design, rows, residuals, starts)
        # The floors are for a term that the rows say nothing of, where both are rounding errors.
        ridges = term_noise * np.maximum(freedom, 1e-9) / np.maximum(norms, 1e-100)
        ridges = np.clip(ridges, policy.MIN_RIDGE, policy.MAX_RIDGE)
        ridges[0] = policy.MIN_RIDGE
    return ridges, beta


def _design_effects(
    design: sparse.csr_matrix, rows: Block, residuals: Array, starts: Array
) -> Array:
    """For each term, how much more its noise weighs because the rows of a period share theirs.

    It is the ratio of two estimates of the variance of Φ_tᵀ W e: clustered by period, and with
    independent rows. It is at least 1.
    """
    if rows.key.max() + 1 == rows.size:
        return np.ones(len(starts) - 1)
    weighted = rows.w * residuals
    by_period = sparse.csr_matrix((weighted, (rows.key, np.arange(rows.size)))) @ design
    clustered = np.add.reduceat(np.square(by_period.toarray()).sum(axis=0), starts[:-1])
    independent = np.add.reduceat(design.power(2).T @ weighted**2, starts[:-1])
    ratios: Array = np.maximum(clustered / (independent + _TINY), 1.0)
    return ratios


class _GroupEffect(NamedTuple):
    """What the residuals within each group of a term have in common."""

    #: The variance of the groups' effects.
    variance: float
    #: About the squared error that the term would save, and that over its standard error.
    gain: float
    z_score: float
    #: The residuals less each group's shrunken mean.
    residuals: Array


def _group_effect(term: Term, rows: Block, residuals: Array) -> _GroupEffect:
    """A one-way random effects model, by moments. A row's group is its largest basis function.

    Let s_p be the weighted sum of a group's residuals in period p, and w_p their weight. Only
    products between periods count, since the rows of one period may share their noise:

        c = Σ_{p≠q} s_p s_q          has the mean   variance × Σ_{p≠q} w_p w_q
        gain = Σ_groups c / (w + damping)
        Var c = 2 Σ_{p≠q} s_p² s_q²  if the groups have no effect
    """
    indices, values = term.evaluate(Rows(rows.x))
    row_groups = np.take_along_axis(indices, values.argmax(axis=1)[:, None], 1)[:, 0]
    # A row with an unknown level is in no group.
    row_weights = rows.w * values.any(axis=1)

    keys = row_groups.astype(np.int64) * rows.size + rows.key
    distinct_keys, row_periods = np.unique(keys, return_inverse=True)
    period_groups = distinct_keys // rows.size
    period_weights = np.bincount(row_periods, row_weights)
    period_sums = np.bincount(row_periods, row_weights * residuals)

    def by_group(period_values: Array) -> Array:
        return np.bincount(period_groups, period_values)

    def between_periods(period_values: Array) -> Array:
        """For each group, Σ_{p≠q} v_p v_q."""
        products: Array = by_group(period_values) ** 2 - by_group(period_values**2)
        return products

    products = between_periods(period_sums)
    variance = max(0.0, products.sum() / max(between_periods(period_weights).sum(), 1e-9))
    group_weights = by_group(period_weights)
    damped = group_weights + policy.PAIR_DAMPING_ROWS
    gain = float(products @ (1 / damped))
    standard_error = np.sqrt(2 * np.maximum(between_periods(period_sums**2), 0) @ damped**-2)

    means = by_group(period_sums) * variance / (group_weights * variance + residuals.var() + _TINY)
    left = residuals - means[row_groups] * (row_weights > 0)
    return _GroupEffect(variance, gain, gain / (standard_error + _TINY), left)


def _choose_codes(candidates: Sequence[Term], fit: _PriorFit, rows: Block) -> list[Term]:
    """The numbers whose values have large and clear effects beyond a smooth curve.

    The largest is taken out of the residuals, and the next must still be clear on what is left.
    """
    effects = {}
    for term in candidates:
        if term.features[0] in fit.own_effects:
            targets = fit.residuals + fit.own_effects[term.features[0]]
            effect, is_large = _effect_of_values(term, rows, targets)
            if is_large and effect.z_score > policy.CODE_Z_SCORE:
                effects[term] = effect

    residuals = fit.residuals
    chosen: list[Term] = []
    for term in sorted(effects, key=lambda term: -effects[term].gain):
        effect, _ = _effect_of_values(term, rows, residuals + fit.own_effects[term.features[0]])
        if effect.z_score > policy.CODE_Z_SCORE:
            chosen.append(term)
            residuals = effect.residuals
    kept = without_implied(chosen, fit.prior.terms, rows)
    return [term for term in chosen if term in kept][: policy.MAX_CODES]


def _effect_of_values(term: Term, rows: Block, targets: Array) -> tuple[_GroupEffect, bool]:
    """What the values add to a smooth curve through the `targets`, and whether that is much."""
    (basis,) = term.bases
    assert isinstance(basis, Basis)
    curve = smooth_curve(basis, rows, targets)
    tails = np.quantile(targets - curve, [policy.CODE_TAIL_SHARE, 1 - policy.CODE_TAIL_SHARE])
    residuals = np.clip(targets - curve, *tails)
    residuals -= np.average(residuals, weights=rows.w)
    effect = _group_effect(term, rows, residuals)
    of_curve, of_noise = policy.MIN_CODE_SHARES
    if basis.size <= policy.MAX_KNOTS:
        of_curve, of_noise = policy.MIN_CODE_SHARES_OF_FEW
    return effect, effect.variance > max(of_curve * curve.var(), of_noise * residuals.var())


def _choose_pairs(
    terms: Sequence[Term], strengths: Array, rows: Block, residuals: Array
) -> list[Term]:
    """Greedily, the pair with the largest clear gain on what the earlier ones leave."""
    bases = bases_for_pairs(terms, rows)
    bases.sort(key=lambda basis: (-strengths[basis.feature], basis.feature))
    both = combinations(bases[: policy.PAIRED_FEATURES], 2)
    pairs = (pair_term(one, other) for one, other in both if one.feature != other.feature)
    candidates = [term for term in pairs if term]
    chosen: list[Term] = []
    while len(chosen) < policy.MAX_PAIRS:
        clear = {}
        for term in candidates:
            effect = _group_effect(term, rows, residuals)
            if effect.z_score > policy.PAIR_Z_SCORE:
                clear[term] = effect
        if not clear:
            break
        best, *others = sorted(clear, key=lambda term: -clear[term].gain)
        chosen.append(best)
        residuals = clear[best].residuals
        candidates = others[: policy.PAIRS_KEPT_IN_PLAY]
    return chosen
