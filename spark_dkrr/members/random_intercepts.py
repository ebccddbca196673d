"""Two fits for rows of new groups. Both are of y = f(x) + u_group + noise, and keep f alone.

Here a row's key is the number of its group, counted from 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from spark_dkrr.columns.feature import Feature
from spark_dkrr.kernels import Array
from spark_dkrr.kernels.radial import Gaussian
from spark_dkrr.linalg.block import Block, row_keys
from spark_dkrr.linalg.expansion import Expansion
from spark_dkrr.linalg.scaling import Moments, Scaling
from spark_dkrr.linalg.tiles import gram
from spark_dkrr.members.additive.fitting import fit_effects
from spark_dkrr.members.additive.selection import choose_prior
from spark_dkrr.members.additive.terms import Effects, offsets
from spark_dkrr.members.dgcv_mean.fitting import Mean, Scaled
from spark_dkrr.members.member import MemberFit
from spark_dkrr.parts import Rows
from spark_dkrr.policy import groups as policy
from spark_dkrr.training.data import Features
from spark_dkrr.training.table import Table
from spark_dkrr.training.validation import rmse

# Directions of the centres' kernel matrix below this share of the largest are rounding.
_MIN_EIGENVALUE_SHARE = 1e-10


def fit_shared_effects(features: Features, rows: Block, folds: Array) -> MemberFit:
    """The additive effects, with the group as one more category, whose terms are then dropped."""
    width = rows.x.shape[1]
    group = Feature("group", "code", int(rows.key.max()) + 1)
    centre = float(np.average(rows.y, weights=rows.w))
    with_group = rows._replace(
        x=np.column_stack([rows.x, rows.key]), y=rows.y - centre, w=rows.w / rows.w.mean()
    )
    prior = choose_prior(features._replace(columns=[*features.columns, group]), with_group)
    subsets = Table.in_process(with_group).subsets
    effects = fit_effects(
        subsets.engine, subsets.parts, lambda block: block._replace(key=folds[block.key]), prior
    )

    is_shared = [width not in term.features for term in effects.terms]
    terms = tuple(term for term, shared in zip(effects.terms, is_shared, strict=True) if shared)
    coefficients = effects.coefficients[:, np.repeat(is_shared, np.diff(offsets(effects.terms)))]
    # The first coefficient of each fit is the constant's.
    coefficients[:, 0] += centre
    held_out = Rows(rows.x, folds=folds).of(Effects(terms, coefficients))
    return MemberFit("shared effects", Effects(terms, coefficients[-1:].copy()), held_out)


def variance_ratio(rows: Block, residuals: Array) -> float:
    """Var(u) / Var(noise), by a one-way analysis of variance of held-out residuals."""
    sizes = np.bincount(rows.key)
    means = np.bincount(rows.key, residuals) / sizes
    within = np.square(residuals - means[rows.key]).sum() / max(1, rows.size - len(sizes))
    if not within > 0:
        return policy.MAX_VARIANCE_RATIO
    between = np.mean(means**2 - within / sizes)
    return float(np.clip(between / within, 0.0, policy.MAX_VARIANCE_RATIO))


class RidgePath(NamedTuple):
    """Fits of a constant and a design, with a column for each of `policy.RIDGES`."""

    #: The first row is the constant's.
    coefficients: Array
    #: Each row's prediction from the fit without its fold.
    held_out: Array


def ridge_path_by_group(design: Array, rows: Block, folds: Array, ratio: float) -> RidgePath:
    """Generalized least squares, in which the errors have the covariance V = W⁻¹ + ratio Z Zᵀ.

    Z has an indicator for each group. With n_g the weight of group g, Woodbury's identity gives

        V⁻¹ = W - W Z diag(ratio / (1 + ratio n_g)) Zᵀ W
    """
    table = np.column_stack([np.ones(rows.size), design, rows.y])
    products = {}
    for fold in np.unique(folds).tolist():
        inside = np.flatnonzero(folds == fold)
        weights = rows.w[inside]
        sums = sparse.csr_matrix((weights, (rows.key[inside], np.arange(len(inside)))))
        sums = sums @ table[inside]
        shrinkage = ratio / (1 + ratio * sums[:, :1])
        weighted = weights[:, None] * table[inside]
        products[fold] = table[inside].T @ weighted - sums.T @ (shrinkage * sums)

    total = np.sum(list(products.values()), axis=0)
    held_out = np.empty((rows.size, len(policy.RIDGES)))
    for fold, product in products.items():
        held_out[folds == fold] = table[folds == fold, :-1] @ _solve(total - product)
    return RidgePath(_solve(total), held_out)


def _solve(product: Array) -> Array:
    """The coefficients from [1 Φ y]ᵀ V⁻¹ [1 Φ y], for each ridge. The constant has no penalty."""
    means = product[0, 1:] / product[0, 0]
    centred = product[1:, 1:] - np.outer(product[0, 1:], means)
    values, vectors = eigh(centred[:-1, :-1])
    denominators = np.add.outer(np.maximum(values, 0.0), policy.RIDGES)
    slopes = vectors @ ((vectors.T @ centred[:-1, -1:]) / denominators)
    return np.vstack([means[-1] - means[:-1] @ slopes, slopes])


def fit_shared_kernel(features: Features, rows: Block, folds: Array, ratio: float) -> MemberFit:
    """A Gaussian kernel on few centres, with the bandwidth and ridge that suit held-out groups."""
    moments = Moments.of(rows.x, rows.w)
    kinds = np.array([feature.kind for feature in features.columns])
    is_used = moments.varies() & np.isin(kinds, ["number", "time", "flag"])
    # Standardizing would make a rare flag huge. One half is the deviation of an even one.
    spreads = np.where(kinds == "flag", 0.5, moments.deviation)
    factors = np.divide(1.0, spreads, out=np.zeros(len(kinds)), where=is_used)
    scaling = Scaling.identity(len(kinds))._replace(offset=moments.mean, factor=factors)
    points = scaling(rows.x)
    distinct = np.sort(np.unique(row_keys(points), return_index=True)[1])
    centres = points[distinct[: policy.CENTRES]]
    radius = float(np.sqrt(points.var(axis=0).sum())) or 1.0
    centre = float(np.average(rows.y, weights=rows.w))
    centred = rows._replace(y=rows.y - centre, w=rows.w / rows.w.mean())

    fits = []
    for bandwidth in policy.BANDWIDTHS:
        kernel = Gaussian(bandwidth=bandwidth * radius)
        # Nyström's features: φ(x) = k(x, centres) K^(-1/2), with K the centres' own matrix.
        values, vectors = eigh(gram(kernel, centres))
        is_kept = values > _MIN_EIGENVALUE_SHARE * values[-1]
        root = vectors[:, is_kept] / np.sqrt(values[is_kept])
        path = ridge_path_by_group(gram(kernel, points, centres) @ root, centred, folds, ratio)
        best = np.argmin([rmse(centred, predictions) for predictions in path.held_out.T])
        expansion = Expansion(kernel, centres, root @ path.coefficients[1:, best])
        part = Mean(Scaled(scaling), centre + float(path.coefficients[0, best]), expansion)
        fits.append(MemberFit("shared kernel", part, centre + path.held_out[:, best]))
    return min(fits, key=lambda fit: rmse(rows, fit.held_out))
