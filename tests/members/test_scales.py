import numpy as np
import pytest
from blocks import subsets_of
from numpy.testing import assert_allclose
from reference import dgcv, differences, kernel_function, smoother, table

from spark_dkrr.engine.protocol import Inline
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.kernels import make_kernel
from spark_dkrr.linalg.scaling import Scaling
from spark_dkrr.members.scales import gradient as scale_gradient
from spark_dkrr.members.scales import search as scales
from spark_dkrr.training.settings import Settings

RADIAL = ["gaussian", "laplacian", "matern32", "matern52"]


@pytest.mark.parametrize("name", RADIAL)
def test_the_adjoint_gradient_matches_finite_differences_of_dense_dgcv(name, monkeypatch):
    # The scored rows go in several runs, as those of a wide table do.
    monkeypatch.setattr(scale_gradient, "_RUN_NUMBERS", 75)
    monkeypatch.setattr(scale_gradient, "ROWS", 1)
    (x, y), w = table(90), np.random.default_rng(0).uniform(0.5, 2, 90)
    subsets, rows = subsets_of(x, y, 3, w)

    def dense(at):
        hat = smoother(
            kernel_function(name, 1), x * np.exp(at[1:]), rows.key // 30, np.exp(at[0]), weights=w
        )
        return np.log(dgcv(hat, y, 1.0 * (rows.key < 60), w))

    at = np.array([-4, 0.1, -0.8, -0.3])
    view = subsets.validating(60).scaled(Scaling(np.zeros(3), np.exp(at[1:])))
    value, gradient = scales.log_dgcv(
        view, make_kernel(name), Inline(rows.take(slice(60))), np.exp(-4)
    )
    assert_allclose(value, dense(at))
    assert_allclose(gradient, differences(dense, at), atol=1e-7)


def test_scales_that_only_fit_noise_are_dropped():
    x, y = table(400, 30)[0], np.random.default_rng(9).normal(size=400)
    assert not fit_arrays(x, y, Settings(learn_feature_scales=True)).record.feature_scales_kept
