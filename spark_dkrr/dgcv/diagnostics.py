"""Estimates of the quantities in the paper's conditions for dGCV's optimality, from a few subsets.

`A_kl = K_kl (K_ll + n λ I)⁻¹` maps the labels of subset l to its fit's predictions on subset k.
"""

from __future__ import annotations

from functools import partial
from math import ceil
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.linalg import eigh, eigvalsh

from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.engine.protocol import Shared, Task
from spark_dkrr.kernels import Array, Kernel
from spark_dkrr.linalg.block import Block, concatenate
from spark_dkrr.linalg.tiles import gram
from spark_dkrr.policy import dgcv as policy


class Diagnostics(TypedDict):
    """The estimates, under the names that a model's summary gives them."""

    #: How much a subset's fit magnifies noise on all rows: the mean of `λmax(Σ_k A_klᵀ A_kl) / m`.
    c1: float
    #: `d_λ`: N times the largest leverage of one fit of all rows. It cannot exceed `sampleRows`.
    maxMarginalDegreesOfFreedom: float
    #: `m d_λ (log rank + log m) / N`, which is sufficient for C1 if it is small.
    c1Prime: float
    #: The largest validation weight, where the weights of all N rows have a mean of 1.
    c3MaxWeight: float
    #: The mean leverage of the averaged model, `Σ_l tr(A_ll) / (N m)`.
    c3Leverage: float
    #: `(tr(Ā) / N)² / (tr(Āᵀ Ā) / N)`, for the hat matrix `Ā` of the averaged model.
    c4: float
    #: The number of rows that stood in for the whole table.
    sampleRows: int
    advice: list[str]


class _SubsetTerms(NamedTuple):
    """What one subset l adds to the conditions."""

    #: `λmax(Σ_k A_klᵀ A_kl)`
    largest_eigenvalue: float
    #: `Σ_k ‖A_kl‖²`, in the Frobenius norm.
    squared_norm: float
    #: `tr(A_ll)`
    trace: float


def _weighted_spectrum(kernel: Kernel, block: Block) -> tuple[Array, Array]:
    """Return the eigenvalues, ascending, and the eigenvectors of `diag(√w) K diag(√w)`."""
    root_weights = np.sqrt(block.w)
    eigenvalues, eigenvectors = eigh(gram(kernel, block.x) * np.outer(root_weights, root_weights))
    return np.maximum(eigenvalues, 0.0), eigenvectors


def _subset_terms(
    kernel: Kernel, reg_param: float, rows: int, sample: Shared[Block], task: Task, block: Block
) -> _SubsetTerms:
    """Return one subset's terms. The sample stands in for the other subsets' rows."""
    eigenvalues, eigenvectors = _weighted_spectrum(kernel, block)
    reciprocals = 1 / (eigenvalues + block.size * reg_param)
    # Σ_k A_klᵀ A_kl is summed in the basis of the eigenvectors, where the term k = l is diagonal.
    total = np.diag((eigenvalues * reciprocals) ** 2)
    others = sample.value.take(~np.isin(sample.value.key, block.key))
    if others.size:
        cross = np.sqrt(others.w)[:, None] * gram(kernel, others.x, block.x) * np.sqrt(block.w)
        cross = cross @ eigenvectors * reciprocals
        rows_per_sample_row = (rows - block.size) / others.size
        total += cross.T @ cross * rows_per_sample_row
    return _SubsetTerms(
        largest_eigenvalue=float(eigvalsh(total)[-1]),
        squared_norm=float(np.trace(total)),
        trace=float(eigenvalues @ reciprocals),
    )


def _marginal_dof_and_rank(
    kernel: Kernel, reg_param: float, shared: Shared[Block], task: Task, block: Block
) -> tuple[float, int]:
    """Return `d_λ` and the kernel matrix's numerical rank, on the shared sample alone."""
    sample = shared.value
    eigenvalues, eigenvectors = _weighted_spectrum(kernel, sample)
    leverages = np.square(eigenvectors) @ (eigenvalues / (eigenvalues + sample.size * reg_param))
    rounding = sample.size * np.finfo(float).eps * eigenvalues[-1]
    rank = int(np.count_nonzero(eigenvalues > rounding))
    return float(sample.size * leverages.max()), max(1, rank)


def _sample(subsets: Subsets) -> Block:
    """Return the first rows of the first subsets, or all the rows of a small table."""
    wanted = policy.DIAGNOSTIC_SAMPLE_ROWS
    # One subset more than is needed, so that every subset finds rows of others in the sample.
    source_count = min(subsets.count, 1 + ceil(wanted / min(subsets.sizes)))
    rows_per_source = ceil(wanted / source_count) if subsets.rows > wanted else subsets.rows
    first_rows = slice(rows_per_source)
    return concatenate(subsets.map(lambda task, block: block.take(first_rows), range(source_count)))


def _advice(estimates: Diagnostics) -> list[str]:
    """Return a message for each condition that looks doubtful."""
    advice = []
    if estimates["c1"] > policy.C1_LIMIT:
        evidence = f"C1 is {estimates['c1']:.3g}"
        if estimates["c1Prime"] > policy.C1_PRIME_LIMIT:
            evidence += f", and C1' is {estimates['c1Prime']:.3g}"
        advice.append(
            f"The subsets are too unlike each other for this λ ({evidence}). "
            "numSubsets may be too large: compare smaller values by giving it a list."
        )
    if estimates["c3MaxWeight"] > policy.C3_WEIGHT_LIMIT:
        advice.append(
            f"A validation row counts for up to {estimates['c3MaxWeight']:.3g} rows (C3). "
            "numValidationSubsets may be too small: the paper advises a fifth of the subsets."
        )
    leverage = estimates["c3Leverage"]
    if leverage > policy.C3_LEVERAGE_LIMIT or estimates["c4"] > policy.C4_LIMIT:
        advice.append(
            f"The fit comes close to interpolating (mean leverage {leverage:.2g}, C4 is "
            f"{estimates['c4']:.2g}), so dGCV may misjudge it. Compare criterion='loo'."
        )
    return advice


def diagnose(subsets: Subsets, kernel: Kernel, reg_param: float) -> Diagnostics:
    """Estimate the conditions at one kernel and λ, and advise on those that look doubtful."""
    m = subsets.count
    rows = subsets.rows
    evenly_spaced = np.linspace(0, m - 1, min(m, policy.DIAGNOSTIC_SUBSETS))
    ids = np.unique(evenly_spaced.astype(int)).tolist()
    sample = _sample(subsets)
    with subsets.engine.share(sample) as shared:
        terms = subsets.map(partial(_subset_terms, kernel, reg_param, rows, shared), ids)
        # This needs no subset. It is mapped over one so that an executor does the work.
        on_sample = partial(_marginal_dof_and_rank, kernel, reg_param, shared)
        marginal_dof, rank = subsets.map(on_sample, [0])[0]
    mean = _SubsetTerms(*np.mean(terms, axis=0).tolist())
    validation_weights = subsets.validation_rows().v

    # Ā is made of the blocks A_kl / m, so tr(Ā) = mean.trace and tr(Āᵀ Ā) = mean.squared_norm / m.
    estimates: Diagnostics = {
        "c1": mean.largest_eigenvalue / m,
        "maxMarginalDegreesOfFreedom": marginal_dof,
        "c1Prime": float(m * marginal_dof * np.log(rank * m) / rows),
        "c3MaxWeight": float(rows * validation_weights.max() / validation_weights.sum()),
        "c3Leverage": mean.trace / rows,
        "c4": m * mean.trace**2 / (rows * mean.squared_norm) if mean.squared_norm else 0.0,
        "sampleRows": sample.size,
        "advice": [],
    }
    estimates["advice"] = _advice(estimates)
    return estimates
