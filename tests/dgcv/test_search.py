import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import dgcv, differences, kernel_function, rmse, smoother, table

from spark_dkrr import DataError, ParameterError
from spark_dkrr.dgcv import criteria, derivatives, descent
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.kernels import make_kernel
from spark_dkrr.linalg.block import Block
from spark_dkrr.policy import dgcv as policy
from spark_dkrr.training.settings import Settings

X, Y = table(400)


def tuned(x=X, y=Y, **chosen):
    return fit_arrays(x, y, Settings(**chosen))


def test_an_automatic_grid_extends_to_a_far_bandwidth_and_a_tiny_ridge():
    x, new = np.random.default_rng(0).random((2, 600, 1))
    assert (
        rmse(tuned(x, np.sin(90 * x[:, 0])).predictor.predict(new), np.sin(90 * new[:, 0])) < 0.01
    )
    assert tuned(x, np.sin(3 * x[:, 0]), num_subsets=(2,)).record.reg_param < 1e-12


def test_a_given_grid_that_ends_too_soon_is_reported_and_kept():
    record = tuned(reg_param=(1.0, 10.0), bandwidth=(0.01, 0.1)).record
    assert len(record.scores) == 4
    assert "smaller" in record.warnings[0] and "regParam" in record.warnings[0]
    assert "larger" in record.warnings[1] and "bandwidth" in record.warnings[1]
    assert not tuned(reg_param=(1e-9, 1e-4, 10.0), bandwidth=2.0).record.warnings


def test_a_score_that_is_not_finite_never_wins():
    assert criteria.lowest(np.array([np.nan, 2.0, -np.inf, 3.0])) == 1
    huge = {"degree": 300, "standardization": False}
    assert tuned(100 * X, kernel=("polynomial", "gaussian"), **huge).record.kernel == "gaussian"
    with pytest.raises(DataError, match="finite score"):
        tuned(100 * X, kernel=("polynomial",), **huge)


def test_a_list_of_kernels_lets_the_data_choose():
    y = np.abs(X[:, 0]) + np.abs(X[:, 1]) + 0.05 * table(400, seed=5)[0][:, 0]
    assert (
        tuned(y=y, kernel=("linear", "additive_sobolev", "gaussian"), order=1).record.kernel
        == "additive_sobolev"
    )


@pytest.mark.parametrize("repeats", [1, 3])
def test_copied_rows_do_not_make_one_subset_interpolate(repeats):
    rows = np.concatenate([np.tile(np.arange(400), repeats), np.arange(30)])
    new, truth = table(500, seed=1, noise=0)
    fit = tuned(X[rows], Y[rows])
    assert rmse(fit.predictor.predict(new), truth) < 1.15 * rmse(
        tuned().predictor.predict(new), truth
    )
    assert "copies" in fit.record.warnings[0]


def test_a_lookup_table_is_reproduced():
    x = np.eye(5)[np.arange(500) % 5]
    assert_allclose(
        tuned(x, x @ [3, 9, 1, 7, 4]).predictor.predict(np.eye(5)), [3, 9, 1, 7, 4], atol=1e-3
    )


def test_a_doubled_table_with_uneven_weights_fools_neither_the_experts_nor_the_intervals():
    rows, (new, y) = np.tile(np.arange(400), 2), table(2000, seed=1)
    settings, weights = Settings(local_experts=True), np.repeat([1.0, 3.0], 400)
    predictor = fit_arrays(X[rows], Y[rows], settings, weights=weights).predictor
    found = predictor.predict(new)
    assert rmse(found, y) < 1.05 * rmse(tuned().predictor.predict(new), y)
    assert np.mean(np.abs(found - y) <= predictor.interval(new, 0.9)[2] - found) > 0.85
    assert "dropDuplicates" in tuned(X[rows], Y[rows], num_subsets=(4,)).record.warnings[-1]


def test_a_far_outlier_does_not_spoil_the_other_rows():
    x = np.vstack([X[:-1], [999999999.9, 1e12, 0.3]])
    far, plain = (tuned(rows, standardization=False).predictor.predict(X[:50]) for rows in (x, X))
    assert rmse(far, plain) < 0.03


@pytest.mark.parametrize("accurate", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 3, 7, 100])
def test_tiny_and_constant_tables_work(rows, accurate):
    chosen = {"learn_feature_scales": accurate, "local_experts": accurate}
    for x, y in ((X[:rows], Y[:rows]), (np.ones((rows, 3)), Y[:rows])):
        predictor = tuned(x, y, **chosen).predictor
        assert np.isfinite(predictor.interval(X[:5], 0.9)).all()
    assert_allclose(tuned(X[:rows], np.full(rows, 0.1), **chosen).predictor.predict(X[:5]), 0.1)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"reg_param": (0.1, 0.0)}, "regParam must be positive"),
        ({"bandwidth": float("nan")}, "bandwidth must be positive"),
        ({"num_subsets": (401,)}, r"numSubsets \(401\) is more than the number of rows"),
        ({"num_subsets": (2,), "num_validation_subsets": 3}, "numValidationSubsets"),
        ({"num_validation_subsets": 3}, "numValidationSubsets"),
        ({"criterion": "cp"}, "needs noiseVariance"),
        ({"criterion": "ngcv", "search": "newton"}, "derivatives of dGCV"),
        ({"criterion": "ngcv", "num_subsets": (1, 2)}, "list in numSubsets"),
        ({"kernel": ("linear",), "local_experts": True}, "kernel of the distance"),
        ({"kernel": ("sobolev",), "standardization": False}, r"defined on \[0, 1\]"),
        ({"search": "newtn"}, "Did you mean 'newton'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(chosen, message):
    with pytest.raises(ParameterError, match=message):
        tuned(**chosen)


@pytest.mark.parametrize(
    "name", ["matern52", "polynomial", "anisotropic_gaussian", "additive_gaussian"]
)
def test_the_gradient_and_hessian_match_finite_differences(name):
    x, y, subset = X[:90], Y[:90], np.repeat([0, 1, 2], [20, 30, 40])
    w, v = np.random.default_rng(0).uniform(0.5, 2, (2, 90))
    w, v = w / w.mean(), v * (subset < 2)
    rows, family = Block(x, y, w, v, subset), make_kernel(name, interactions=2).released(3)

    def analytic(at):
        kernel, blocks = (
            family.with_log_parameters(at[1:]),
            [rows.take(subset == k) for k in range(3)],
        )
        beta, residual_dof = zip(
            *(derivatives.local_derivatives(kernel, b, np.exp(at[0]), True) for b in blocks),
            strict=True,
        )
        predictions = derivatives.predict_derivatives(kernel, x, x, np.vstack(beta)) / 3
        return derivatives.log_dgcv(rows, predictions, sum(residual_dof), 3, len(at))

    def dense(at):
        hat = smoother(family.with_log_parameters(at[1:]), x, subset, np.exp(at[0]), weights=w)
        return np.log(dgcv(hat, y, v, w))

    at = np.array([-4.0, *np.linspace(0.3, 0.8, len(family.log_parameters()))])
    value, gradient, hessian = analytic(at)
    assert_allclose(value, dense(at))
    assert_allclose(gradient, differences(dense, at), atol=1e-7)
    assert_allclose(hessian, differences(lambda t: analytic(t)[1], at), atol=1e-7)


@pytest.mark.parametrize(
    "name", ["gaussian", "matern32", "linear", "anisotropic_gaussian", "rational"]
)
def test_newton_converges_at_or_below_the_grid(name):
    chosen = {"kernel": (name,), "num_subsets": (4,), "num_validation_subsets": 3}
    record = tuned(search="newton", **chosen).record
    path = [step["score"] for step in record.newton_path]
    assert record.converged and path == sorted(path, reverse=True)
    assert record.score <= tuned(**chosen).record.score
    if name == "anisotropic_gaussian":
        assert np.argmax(record.kernel_parameters["stretch"]) == 1


def test_newton_leaves_a_fixed_parameter_alone():
    assert tuned(search="newton", bandwidth=1.3).record.bandwidth == pytest.approx(1.3)
    assert tuned(search="newton", reg_param=0.02).record.reg_param == pytest.approx(0.02)


def test_descent_is_safe_where_the_hessian_misleads():
    def bowl(hessian):
        return lambda at: descent.Point(at, float(at @ at), 2 * at, hessian)

    box = np.full(2, -50.0), np.full(2, 50.0)
    for hessian in (np.diag([2.0, -2.0]), np.zeros((2, 2))):
        path, _ = descent.minimize(bowl(hessian), np.array([9.0, 5.0]), *box)
        assert (
            np.abs(np.diff([p.position for p in path], axis=0)).max()
            <= policy.NEWTON_MAX_STEP + 1e-12
        )
        assert path[-1].value < 1e-2

    def walled(at):
        return bowl(np.diag([2.0, 1e9]))(at)._replace(
            value=at @ at if at[0] >= 1 or at[1] < 4.9 else np.nan
        )

    assert descent.minimize(walled, np.array([1.0, 5.0]), *box)[0][1].step == "steepest"


def test_the_profile_over_m_scores_the_same_rows_and_takes_the_largest_good_m():
    chosen = {"bandwidth": 2.0, "reg_param": 1e-3, "standardization": False, "fit_intercept": False}
    fit = tuned(num_subsets=(80, 2, 5), num_validation_subsets=1, subset_tolerance=0.5, **chosen)
    x = fit.predictor.mean.expansion.centres
    y = Y[[np.flatnonzero(X[:, 0] == first)[0] for first in x[:, 0]]]
    for point in fit.record.subset_profile:
        subset = np.arange(400) * point["numSubsets"] // 400
        hat = smoother(kernel_function("gaussian", 2.0), x, subset, 1e-3)
        assert_allclose(point["score"], dgcv(hat, y, 1.0 * (np.arange(400) < 200)), rtol=1e-8)
    assert fit.record.num_subsets == 5
