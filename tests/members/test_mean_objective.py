"""The dGCV score that the search for the mean's scales minimizes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import differences, kernel_function, table

from spark_dkrr.kernels import make_kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.scaled_kernel import ScaledKernel
from spark_dkrr.members.scales.mean_objective import dgcv_loss, predict_mean
from spark_dkrr.members.scales.search import blocks_of


@pytest.mark.parametrize("name", ["product_laplace", "laplacian", "matern52", "gaussian"])
@pytest.mark.parametrize("scored", [2, 3])
def test_the_score_and_its_gradient_match_the_dense_hat_matrix(name, scored):
    x, y = table(60)
    w = np.random.default_rng(0).uniform(0.5, 2, 60)
    blocks = blocks_of(Block(x, y, w, np.ones(60), np.arange(60)), 3)
    same_block = np.equal.outer(np.arange(60) // 20, np.arange(60) // 20)
    rows = slice(20 * scored)

    def hat_matrix(at):
        scaled = x * np.exp(at[1:])
        gram = kernel_function(name, 1)(scaled, scaled)
        return gram @ np.linalg.inv(gram * same_block + np.diag(np.exp(at[0]) / w)) / 3

    def dense(at):
        hat = hat_matrix(at)
        error = np.average((y - hat @ y)[rows] ** 2, weights=w[rows])
        return np.log(error / (1 - hat.diagonal()[rows].mean()) ** 2)

    at = np.array([-2, -0.3, -1.0, 0.2])
    kernel = ScaledKernel(make_kernel(name), np.exp(at[0]), np.exp(at[1:]))
    value, gradient = dgcv_loss(kernel, blocks, scored)
    assert_allclose(value, dense(at), atol=1e-6)
    assert_allclose(gradient, differences(dense, at), atol=1e-5)
    assert_allclose(predict_mean(kernel, blocks, x), hat_matrix(at) @ y, atol=1e-6)
