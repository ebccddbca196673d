import numpy as np
import pytest
from blocks import subsets_of
from numpy.testing import assert_allclose
from reference import kernel_function, rmse, table

from spark_dkrr.kernels import make_kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.local import nystroem
from spark_dkrr.members.local.fitting import fit_cells
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.policy import local as policy


@pytest.mark.parametrize("name", ["product_laplace", "matern32"])
def test_a_cells_fit_and_its_leave_one_out_match_dense_least_squares(name):
    (x, y), w = table(80), np.random.default_rng(0).uniform(0.5, 2, 80)
    rows, sites, kernel = Block(x, y, w, w, np.arange(80)), x[:15], make_kernel(name)
    prior, values = (1 + kernel_function(name, 1)(some, sites) for some in (sites, x))
    ridge = 0.1 + np.mean(1 / np.diag(np.linalg.inv(prior)))

    def dense(kept):
        weighted = values[kept].T * w[kept]
        return np.linalg.solve(weighted @ values[kept] + ridge * prior, weighted @ y[kept])

    total = sum(
        nystroem.normal_equations(kernel, sites, rows.take(slice(k, None, 2))) for k in (0, 1)
    )
    inside = np.arange(80) % 2 == 0
    beta, found = nystroem.solve(kernel, 0.1, sites, total, rows, inside)
    assert_allclose(beta, dense(rows.key >= 0), atol=1e-6)
    wanted = [values[i] @ dense((rows.key != i) | ~inside) for i in range(80)]
    assert_allclose(found, wanted, atol=1e-6)


def test_every_row_informs_the_cells_and_shards_change_nothing(monkeypatch):
    monkeypatch.setattr(policy, "NYSTROEM_SITES", 60)
    x, y = table(12_000, 2, noise=1.0)
    truth = np.sin(1.5 * x[:500, 0]) + 0.4 * x[:500, 1]

    def cells(rows, max_sites):
        subsets = subsets_of(x[:rows], y[:rows], 6)[0].with_validation_rows(500)
        kernel = ScaledKernel(make_kernel("gaussian"), 1.0, np.full(2, 0.5))
        return fit_cells(subsets, kernel, seed=0, sites_per_cell=1200, max_sites=max_sites)

    bounded, sample = cells(12_000, 500), cells(600, None)
    assert len(bounded.cell_index.sites) == 500 and len(bounded.cell_index.centres) > 10
    assert rmse(bounded.held_out_by_cell[:, 0], truth) < 0.7 * rmse(
        sample.held_out_by_cell[:, 0], truth
    )
    monkeypatch.setattr(nystroem, "SHARD_BYTES", 20_000)
    assert_allclose(cells(12_000, 500).held_out_by_cell, bounded.held_out_by_cell, atol=1e-5)
