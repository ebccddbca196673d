from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from blocks import subsets_of
from numpy.testing import assert_allclose
from reference import rmse, table

from spark_dkrr.dgcv.grid import GridSearch
from spark_dkrr.dgcv.scoring import Scorer
from spark_dkrr.dgcv.search import Candidate, search
from spark_dkrr.dgcv.settings import Axes, Criterion
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.kernels import make_kernel
from spark_dkrr.members.local.prediction import CellIndex
from spark_dkrr.parts import parts_of_type, substituted
from spark_dkrr.policy import dgcv as dgcv_policy
from spark_dkrr.policy import local
from spark_dkrr.training.settings import Settings


@pytest.mark.parametrize("guess", [1e-11, 1e-4, 1.0])
def test_a_short_grid_grows_to_the_score_of_the_full_one_from_a_poor_guess(guess):
    scorer = Scorer(subsets_of(*table(600), 4)[0], Criterion())
    full, short = (
        GridSearch(scorer, make_kernel("gaussian"), Axes(bandwidth=(2.0,)), None, middle).run().best
        for middle in (None, guess)
    )
    assert short.score == pytest.approx(full.score, rel=0.005)
    assert len(short.reg_params) < len(full.reg_params)


@pytest.mark.parametrize(
    ("chosen", "short"),
    [({}, True), ({"num_subsets": (2,)}, False), ({"criterion": "ngcv"}, False)],
)
def test_the_short_grid_is_only_for_subsets_like_the_samples(chosen, short):
    subsets = subsets_of(*table(200), 2)[0]
    settings = Settings(**chosen)
    near = 1e-3 if settings.sample_guides_reg_param else None
    settled = Candidate(make_kernel("gaussian"), subsets.preprocessing.scaling, 2.0, True, near)
    curve = search(subsets, settings.tuning, [settled]).best
    assert (len(curve.reg_params) < len(dgcv_policy.FIRST_EXPONENTS)) == short


def bumpy(rows, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, (rows, 4))
    noise = np.where(x[:, 0] > 0, 0.2, 0.04)
    return x, np.sin(3 * x[:, 0] ** 2) * np.cos(4 * x[:, 1]) + noise * random.normal(size=rows)


@pytest.fixture(scope="module")
def accurate():
    chosen = {"kernel": ("matern32",), "learn_feature_scales": True, "local_experts": True}
    with mock.patch.object(local, "MAX_SINGLE_CELL_ROWS", local.CELL_SITES):
        return fit_arrays(*bumpy(2400, 0), Settings(num_subsets=(8,), **chosen))


def test_scales_find_the_features_and_experts_lower_the_error(accurate):
    x, y = bumpy(2000, 1)
    relevance, predictor = accurate.record.feature_relevance, accurate.predictor
    assert min(relevance[:2]) > 5 * max(relevance[2:])
    error = rmse(predictor.predict(x), y)
    assert error < 0.98 * rmse(replace(predictor, blend=predictor.mean).predict(x), y)
    assert error == pytest.approx(accurate.record.held_out_rmse, rel=0.1)


def test_predictions_have_no_jump_and_fall_back_to_the_mean_far_away(accurate):
    predictor = accurate.predictor
    line = np.linspace([-2, -2, 0, 0], [2, 2, 0, 0], 120_000)
    (index,) = parts_of_type(predictor, CellIndex)
    nearest_only = substituted(predictor, index, replace(index, blended_cells=1))
    smooth, hard = (np.abs(np.diff(p.predict(line), 2)).max() for p in (predictor, nearest_only))
    assert smooth < hard / 20
    far = np.array([[30.0, 0, 0, 0]])
    assert_allclose(
        predictor.predict(far), replace(predictor, blend=predictor.mean).predict(far), rtol=1e-14
    )


def test_intervals_cover_and_widen_with_noise_and_distance(accurate):
    (x, y), predictor = bumpy(6000, 2), accurate.predictor
    middle = predictor.predict(x)
    for coverage in (0.5, 0.9):
        half = predictor.interval(x, coverage)[2] - middle
        assert np.mean(np.abs(y - middle) <= half) == pytest.approx(coverage, abs=0.025)
    assert half[x[:, 0] > 0].mean() > 2 * half[x[:, 0] < 0].mean()
    away = np.array([[3.0, 0, 0, 0], [30.0, 0, 0, 0]])
    near, far = predictor.interval(away, 0.9)[2] - predictor.predict(away)
    assert far > near > half.mean()
