"""Choosing the terms and the ridge of each, on a sample."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from spark_dkrr.columns.feature import Feature
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.solvers.direct import factorize, invert, substitute
from spark_dkrr.members.effects.terms import Basis, Term, design, gram, offsets
from spark_dkrr.members.member import Rows

_KNOTS, _PAIR_KNOTS, _CYCLE_KNOTS = 32, 7, 24
#: The dense Gram matrix has at most about this many columns, before the pairs.
_COLUMNS = 1100
_PAIRS, _PAIRED_FEATURES, _PAIR_COLUMNS, _PAIR_LEVELS = 6, 16, 200, 100_000
_EVIDENCE = 3.5
#: Rows in one of this many spans of time are taken to share some of their noise.
_PERIODS = 50
_ROUNDS = 6
_RIDGES = (1e-6, 1e9)


class Prior(NamedTuple):
    """The large terms come last."""

    terms: tuple[Term, ...]
    #: For each term, the variance of the noise over that of the term.
    ridges: Array
    #: For each feature, the standard deviation of its own effect.
    strengths: Array


def quantile_knots(values: Array, count: int) -> Array:
    distinct = np.unique(values)
    if len(distinct) <= count:
        return distinct
    return np.unique(np.quantile(values, np.linspace(0, 1, count), method="nearest"))


def _line(feature: int, values: Array) -> Basis:
    """It goes on a little beyond the rows, and gives no leverage to the wildest."""
    low, high = np.quantile(values, [0.002, 0.998])
    low, high = (low, high) if high > low else (values.min(), values.max())
    return Basis(feature, "line", np.array([low, high]) + (high - low) * np.array([-0.3, 0.3]))


def _bases(j: int, feature: Feature, values: Array, knots: int, level: Array) -> list[Basis]:
    if feature.kind == "code":
        return [Basis(j, "levels", np.zeros(0), feature.levels)]
    if feature.kind == "cycle":
        count = min(_CYCLE_KNOTS, 2 * knots, max(2, len(np.unique(np.round(values * 48)))))
        return [Basis(j, "cycle", np.arange(count) / count)]
    if feature.kind == "time":
        return [Basis(j, "hats", level), Basis(j, "line", level[[0, -1]])][len(level) < 3 :]
    places = quantile_knots(values, knots)
    return [Basis(j, "hats", places), _line(j, values)][len(places) < 3 :]


def _main_terms(features: Sequence[Feature], rows: Block, level: Array) -> list[Term]:
    varying = np.flatnonzero(np.ptp(rows.x, axis=0) > 0)
    if len(varying) > _COLUMNS:
        x = rows.x[:, varying] - rows.x[:, varying].mean(axis=0)
        links = np.abs((rows.y - rows.y.mean()) @ x) / x.std(axis=0)
        varying = np.sort(varying[np.argsort(-links)[:_COLUMNS]])
    knots = int(np.clip(min(_COLUMNS, 0.7 * rows.size) // max(1, len(varying)), 1, _KNOTS))
    return [
        Term((basis,))
        for j in varying.tolist()
        for basis in _bases(
            j, features[j], rows.x[:, j], max(knots, 6 * (features[j].kind == "cycle")), level
        )
    ]


def _dependence(matrix: sparse.csr_matrix, rows: Block, residuals: Array, bounds: Array) -> Array:
    """For each term, how much more its noise weighs because rows of one period share it."""
    if rows.key.max() + 1 == rows.size:
        return np.ones(len(bounds) - 1)
    pulls = rows.w * residuals
    by_period = sparse.csr_matrix((pulls, (rows.key, np.arange(rows.size)))) @ matrix
    shared, alone = np.square(by_period.toarray()).sum(axis=0), matrix.power(2).T @ pulls**2
    sums = np.add.reduceat([shared, alone], bounds[:-1], axis=1)
    ratios: Array = np.maximum(sums[0] / (sums[1] + 1e-300), 1.0)
    return ratios


def _mackay(terms: tuple[Term, ...], rows: Block, ridges: Array) -> tuple[Array, Array]:
    """Ridges that raise the marginal likelihood, and the coefficients at the last but one.

    Each term's variance is drawn towards that of its like, as if by one more degree of freedom.
    """
    matrix, bounds = design(terms, rows.x), offsets(terms)
    square, right = gram(matrix, rows.w), matrix.T @ (rows.w * rows.y)
    precisions = [term.precision() for term in terms]
    blocks = [slice(*bounds[t : t + 2]) for t in range(len(terms))]
    kinds = np.unique([str([b.kind for b in term.bases]) for term in terms], return_inverse=True)[1]
    for _ in range(_ROUNDS):
        penalty = block_diag(*(ridge * p for ridge, p in zip(ridges, precisions, strict=True)))
        factor = factorize(square + penalty, 0.0, overwrite=True)
        beta, inverse = substitute(factor, right), invert(factor)
        used = np.array([b.stop - b.start - np.vdot(penalty[b, b], inverse[b, b]) for b in blocks])
        sizes = np.array([beta[b] @ p @ beta[b] for b, p in zip(blocks, precisions, strict=True)])
        residuals = rows.y - matrix @ beta
        noise = rows.w @ residuals**2 / max(1.0, rows.size - used.sum())
        own = np.log(np.maximum(sizes, 1e-12) / np.maximum(used, 1e-9))
        usual = np.exp(np.bincount(kinds, own) / np.bincount(kinds))[kinds]
        felt = noise * _dependence(matrix, rows, residuals, bounds)
        ridges = np.clip(felt * (np.maximum(used, 0) + 1) / (sizes + usual), *_RIDGES)
        ridges[0] = _RIDGES[0]
    return ridges, beta


class _Tally(NamedTuple):
    """What the residuals within the groups of a term have in common."""

    #: Their shared variance, the squared error that removing it would save, and its z-score.
    variance: float
    gain: float
    evidence: float
    rest: Array


def _tally(term: Term, rows: Block, residuals: Array) -> _Tally:
    indices, values = term.evaluate(Rows(rows.x))
    groups = np.take_along_axis(indices, values.argmax(axis=1)[:, None], 1)[:, 0]
    w = rows.w * values.any(axis=1)
    # Rows of one period share their noise, so only products between periods count.
    cells, cell = np.unique(groups.astype(np.int64) * rows.size + rows.key, return_inverse=True)
    owners, weights, sums = (
        cells // rows.size,
        np.bincount(cell, w),
        np.bincount(cell, w * residuals),
    )
    weight, weight2, total, squares, fourths = (
        np.bincount(owners, v) for v in (weights, weights**2, sums, sums**2, sums**4)
    )
    cross, damped = total**2 - squares, weight + 3
    variance = max(0.0, cross.sum() / max((weight**2 - weight2).sum(), 1e-9))
    gain, spread = (
        cross @ (1 / damped),
        np.sqrt(2 * np.maximum(squares**2 - fourths, 0) @ damped**-2),
    )
    means = total * variance / (weight * variance + residuals.var() + 1e-300)
    return _Tally(
        variance, float(gain), gain / (spread + 1e-300), residuals - means[groups] * (w > 0)
    )


def _crossed(one: Basis, other: Basis) -> Term | None:
    def coarse(basis: Basis, room: int) -> Basis:
        count = min(basis.size, _CYCLE_KNOTS if basis.kind == "cycle" else _PAIR_KNOTS, room)
        if basis.kind == "cycle":
            return Basis(basis.feature, "cycle", np.arange(count) / count)
        picks = np.unique(np.linspace(0, len(basis.knots) - 1, max(2, count)).round().astype(int))
        return basis if basis.kind == "levels" else Basis(basis.feature, "hats", basis.knots[picks])

    one, other = sorted(
        (one, other), key=lambda basis: (basis.kind != "levels", basis.kind != "hats")
    )
    one = coarse(one, 12)
    term = Term((one, coarse(other, max(2, _PAIR_COLUMNS // one.size))))
    return term if term.size <= (_PAIR_LEVELS if term.is_large else 2 * _PAIR_COLUMNS) else None


def _for_pairs(terms: Sequence[Term], rows: Block) -> dict[int, Basis]:
    bases = {term.bases[0].feature: term.bases[0] for term in reversed(terms) if term.bases}
    for j, basis in bases.items():
        if basis.kind == "line":
            bases[j] = Basis(j, "hats", np.array([rows.x[:, j].min(), rows.x[:, j].max()]))
    return bases


def _pairs(terms: Sequence[Term], strengths: Array, rows: Block, residuals: Array) -> list[Term]:
    bases = _for_pairs(terms, rows)
    leading = sorted(bases, key=lambda j: (-strengths[j], j))[:_PAIRED_FEATURES]
    crossed = (_crossed(bases[j], bases[k]) for j, k in combinations(leading, 2))
    candidates, chosen = [term for term in crossed if term], list[Term]()
    while len(chosen) < _PAIRS:
        tallies = ((_tally(term, rows, residuals), term) for term in candidates)
        clear = sorted((p for p in tallies if p[0].evidence > _EVIDENCE), key=lambda p: -p[0].gain)
        if not clear:
            break
        residuals, candidates = clear[0][0].rest, [term for _, term in clear[1 : 3 * _PAIRS]]
        chosen.append(clear[0][1])
    return chosen


def _prior(terms: Sequence[Term], rows: Block, known: dict[Term, float]) -> tuple[Prior, Array]:
    """Large terms count as noise at first, and then take their share of it, by moments."""
    dense = tuple(term for term in terms if not term.is_large)
    ridges, beta = _mackay(dense, rows, np.array([known.get(term, 3.0) for term in dense]))
    bounds, strengths, residuals = offsets(dense), np.zeros(rows.x.shape[1]), rows.y
    own: dict[int, Array] = {}
    for term, start in zip(dense, bounds, strict=False):
        indices, values = term.evaluate(Rows(rows.x))
        effect = (values * beta[start + indices]).sum(axis=1)
        residuals = residuals - effect
        if len(term.bases) == 1:
            own[term.features[0]] = own.get(term.features[0], 0.0) + effect
    strengths[list(own)] = [effect.std() for effect in own.values()]
    large, variances = tuple(term for term in terms if term.is_large), []
    before = noise = float(rows.w @ residuals**2 / rows.size) + 1e-300
    for term in large:
        found = _tally(term, rows, residuals)
        variances.append(float(np.clip(found.variance, 1e-3 * noise, 0.98 * noise)))
        noise, residuals = noise - variances[-1], found.rest
        strengths[list(term.features)] = np.hypot(
            strengths[list(term.features)], variances[-1] ** 0.5
        )
    all_ridges = np.array([*(ridges * noise / before), *(noise / v for v in variances)])
    return Prior(dense + large, all_ridges.clip(*_RIDGES), strengths), residuals


def terms_with(
    features: Sequence[Feature], rows: Block, level: Array, pairs: Sequence[tuple[int, int]]
) -> tuple[Term, ...]:
    """The terms for these rows, where the pairs are known."""
    terms = [Term(()), *_main_terms(features, rows, level)]
    bases = _for_pairs(terms, rows)
    crossed = [_crossed(bases[j], bases[k]) for j, k in pairs if j in bases and k in bases]
    return tuple(sorted([*terms, *filter(None, crossed)], key=lambda term: term.is_large))


def choose(features: Sequence[Feature], rows: Block, level: Array) -> Prior:
    """`level` has the knots of the slow level, for the feature that is the time."""
    rows = rows._replace(
        y=(rows.y - rows.y.mean()) / (rows.y.std() or 1.0), w=rows.w / rows.w.mean()
    )
    periods = np.arange(rows.size)
    for j in (j for j, feature in enumerate(features) if feature.kind == "time"):
        borders = np.quantile(rows.x[:, j], np.linspace(0, 1, _PERIODS, endpoint=False))
        periods = np.searchsorted(borders, rows.x[:, j], "right") - 1
    rows = rows._replace(key=periods)
    constant = Term(())
    terms = [constant, *_main_terms(features, rows, level)]
    prior, residuals = _prior(terms, rows, {constant: _RIDGES[0]})
    if not (pairs := _pairs(terms, prior.strengths, rows, residuals)):
        return prior
    known = dict(zip(prior.terms, prior.ridges.tolist(), strict=True))
    return _prior(terms + pairs, rows, known)[0]._replace(strengths=prior.strengths)
