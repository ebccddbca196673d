"""The scikit-learn estimator keeps scikit-learn's conventions, and fits the model of Spark."""

import inspect
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from spark_dkrr import DataError, ParameterError
from spark_dkrr.ml.specs import DEFAULTS, SPECS, ParamValues
from spark_dkrr.model.record import snake_case
from spark_dkrr.sklearn import KernelRidgeRegressor, _count_processes

# The fit warns of the checks' tables, many of which are noise.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PRESETS = ["paper", "accurate"]
CHECKS_THAT_CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A weight of 2 is not a repeated row. Only the weights' ratios matter, and the tuning "
        "holds a row out as a whole, whereas a copy of it would stay in the fit."
    ),
}


def homes(rows=120, seed=0):
    """A raw table with text, a categorical, codes, dates, booleans and gaps, and its labels."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "size": random.uniform(40, 200, rows),
            "town": random.choice(["Bern", "Graz", "Lyon"], rows).astype(object),
            "heating": pd.Categorical(random.choice(["gas", "oil"], rows)),
            "zip": random.choice([1010, 3000, 8020], rows),
            "garden": random.random(rows) < 0.5,
            "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(random.permutation(rows), "D"),
            "age": random.uniform(0, 60, rows),
        }
    )
    price = 2 * table["size"] + 80 * (table.town == "Bern") + 40 * (table.zip == 3000)
    price += 30 * table.garden + random.normal(0, 5, rows)
    table.loc[::11, "age"] = np.nan
    table.loc[::37, "town"] = None
    return table, price.rename("price")


X, Y = homes()
NUMBERS = X[["size", "zip", "garden"]].to_numpy(float)


@pytest.fixture(scope="module")
def fitted():
    return KernelRidgeRegressor().fit(X, Y)


@estimator_checks.parametrize_with_checks([KernelRidgeRegressor(preset=name) for name in PRESETS])
def test_scikit_learns_estimator_checks(estimator, check, request):
    name = getattr(check, "func", check).__name__
    if name in CHECKS_THAT_CANNOT_APPLY:
        request.applymarker(pytest.mark.xfail(reason=CHECKS_THAT_CANNOT_APPLY[name], strict=True))
    check(estimator)


def test_scikit_learns_checks_of_column_names_and_of_refusing_gaps():
    name = "KernelRidgeRegressor"
    estimator_checks.check_dataframe_column_names_consistency(name, KernelRidgeRegressor())
    estimator_checks.check_estimators_nan_inf(name, KernelRidgeRegressor(handle_invalid="error"))


@pytest.mark.parametrize("preset", PRESETS)
def test_the_parameters_and_their_defaults_are_those_of_spark(preset):
    regressor = KernelRidgeRegressor(preset=preset)
    on_spark = ParamValues({"preset": preset}, DEFAULTS).to_settings()
    assert regressor._param_values(["x"]).to_settings() == on_spark
    of_data_frames = {spec.name for spec in SPECS if spec.name.endswith("Col")}
    of_data_frames -= {"timeCol", "groupCol"}
    left_out = of_data_frames | {"featuresCols", "shuffle", "coverage", "quantileProbabilities"}
    expected = {snake_case(spec.name) for spec in SPECS if spec.name not in left_out}
    assert set(inspect.signature(KernelRidgeRegressor).parameters) == expected | {"n_jobs"}


@pytest.mark.main_path
@pytest.mark.parametrize("preset", PRESETS)
def test_both_estimators_give_the_same_answers_from_one_raw_table(spark, preset):
    from spark_dkrr import KernelRidgeRegression

    weights = np.arange(len(X)) % 4.0
    table = X.assign(price=Y, weight=weights, heating=X.heating.astype(str), sold=X.sold.dt.date)
    on_spark = KernelRidgeRegression(
        featuresCols=list(X.columns),
        labelCol="price",
        weightCol="weight",
        categoricalCols=["zip"],
        handleInvalid="impute",
        preset=preset,
    ).fit(spark.createDataFrame(table.astype(object).to_numpy().tolist(), list(table.columns)))
    regressor = KernelRidgeRegressor(preset=preset, categorical_cols=["zip"]).fit(X, Y, weights)
    new, _ = homes(30, seed=1)
    assert_allclose(regressor.predict(new), on_spark.predict(new), rtol=1e-6)
    assert_allclose(regressor.predict_interval(new), on_spark.predictInterval(new), rtol=1e-5)
    assert regressor.summary_.timeCol == on_spark.summary.timeCol == "sold"


def test_a_raw_table_is_learned_and_left_as_it_was(fitted):
    new, price = homes(60, seed=1)
    assert fitted.score(new, price) > 0.9
    assert fitted.feature_names_in_.tolist() == list(X.columns)
    assert fitted.n_features_in_ == 7
    pd.testing.assert_frame_equal(X, homes()[0])


def test_intervals_quantiles_and_contributions_agree(fitted):
    lower, upper = fitted.predict_interval(X[:5], coverage=0.8)
    assert_allclose(fitted.predict_quantiles(X[:5], [0.1, 0.9]), np.column_stack([lower, upper]))
    contributions = fitted.predict_contributions(X[:5])
    assert contributions.shape == (5, 8)
    assert_allclose(contributions.sum(axis=1), fitted.predict(X[:5]))


@pytest.mark.parametrize("preset", PRESETS)
def test_a_pickled_model_predicts_the_same_and_can_be_refitted(preset):
    first = KernelRidgeRegressor(preset=preset, time_col="").fit(X, Y)
    copy = pickle.loads(pickle.dumps(first))
    assert_array_equal(copy.predict(X), first.predict(X))
    more, price = homes(150, seed=2)
    assert copy.refit(more, price + 1000).score(X, Y + 1000) > 0.9
    assert copy.summary_.rows == 150
    assert copy.summary_.searchDue is not None


def test_the_index_and_the_names_of_the_columns_change_nothing(fitted):
    shuffled = np.random.default_rng(0).permutation(len(X))
    for names in (range(7), ["y", "price", 2, 3.5, "a.b", "price (label)", "Y"]):
        renamed = X.set_axis(names, axis=1).set_axis(shuffled)
        regressor = KernelRidgeRegressor().fit(renamed, Y)
        assert_allclose(regressor.predict(renamed), fitted.predict(X))


def test_arrays_and_lists_name_their_categorical_columns_by_position():
    frame = X[["size", "zip", "town"]]
    expected = KernelRidgeRegressor(categorical_cols=["zip"]).fit(frame, Y).predict(frame)
    for rows in (frame.to_numpy(), frame.to_numpy().tolist()):
        regressor = KernelRidgeRegressor(categorical_cols=[1]).fit(rows, Y)
        assert_allclose(regressor.predict(rows), expected)


def test_the_bins_of_pandas_cut_are_categories():
    binned = X.assign(size=pd.cut(X["size"], 8))
    assert KernelRidgeRegressor().fit(binned, Y).score(binned, Y) > 0.9
    assert isinstance(binned["size"][0], pd.Interval)


def test_a_row_of_weight_zero_changes_nothing():
    weights = np.arange(len(X)) < 100
    weighted = KernelRidgeRegressor().fit(X, Y.where(weights, 1e9), weights)
    assert_allclose(weighted.predict(X), KernelRidgeRegressor().fit(X[:100], Y[:100]).predict(X))


def test_pipelines_cross_validation_and_grid_searches():
    pipeline = make_pipeline(StandardScaler(), KernelRidgeRegressor())
    assert cross_val_score(pipeline, NUMBERS, Y, cv=2).min() > 0.7
    search = GridSearchCV(KernelRidgeRegressor(), {"reg_param": [1e3, 1e-4]}, cv=2).fit(X, Y)
    assert search.best_estimator_.summary_.regParam == 1e-4


@pytest.mark.parametrize("preset", PRESETS)
def test_the_model_does_not_depend_on_n_jobs(preset):
    regressor = KernelRidgeRegressor(preset=preset, num_subsets=3)
    in_parallel = clone(regressor).set_params(n_jobs=2).fit(NUMBERS, Y)
    assert_array_equal(in_parallel.predict(NUMBERS), regressor.fit(NUMBERS, Y).predict(NUMBERS))


def test_n_jobs_means_what_it_does_in_scikit_learn_where_forking_is_safe(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert [_count_processes(n) for n in (None, 3, -1)] == [1, 3, joblib.cpu_count()]
    with joblib.parallel_backend("threading", n_jobs=3):
        assert _count_processes(None) == 3
    with ThreadPoolExecutor(1) as threads:
        assert threads.submit(_count_processes, 3).result() == 1
    for backend in ("loky", "multiprocessing"):
        workers = joblib.Parallel(2, backend=backend)
        assert workers([joblib.delayed(_count_processes)(3)]) == [1]
    monkeypatch.setattr(sys, "platform", "win32")
    assert _count_processes(3) == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"reg_param": -1}, "reg_param must be positive"),
        ({"num_subsets": 2.5}, "num_subsets has the wrong type"),
        ({"preset": "acurate"}, "Did you mean 'accurate'"),
        ({"categorical_cols": ["zipp"]}, "categorical_cols: X has no column 'zipp'. Did you"),
        ({"categorical_cols": "zip"}, "must be a list"),
        ({"time_col": 7}, "time_col: X has no column 7"),
        ({"handle_invalid": "skip"}, "handle_invalid cannot be 'skip'"),
        ({"n_jobs": 0}, "n_jobs cannot be 0"),
    ],
)
def test_a_bad_parameter_is_named_in_snake_case(parameters, message):
    with pytest.raises(ParameterError, match=message):
        KernelRidgeRegressor(**parameters).fit(X, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y.where(Y > 200)), "y has NaN"),
        ((X, Y[:5]), "one value for each row"),
        ((X, X.heating), "y must hold numbers"),
        ((X, Y, -Y), "negative"),
        ((X, Y, 0), "zero in every row"),
        ((X[["size", "size"]], Y), "Two columns of X are named 'size'"),
        ((X[:0], Y[:0]), "at least one row"),
    ],
)
def test_bad_rows_are_refused_and_leave_no_model(fitted, arguments, message):
    regressor = pickle.loads(pickle.dumps(fitted))
    with pytest.raises(DataError, match=message):
        regressor.fit(*arguments)
    with pytest.raises(NotFittedError):
        regressor.predict(X)


def run_without(blocked, program):
    """Run a program in a Python that cannot import the package `blocked`."""
    command = [sys.executable, "-c", f"import sys; sys.modules[{blocked!r}] = None\n{program}"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_it_fits_without_pyspark():
    program = """
import pandas as pd
from spark_dkrr.sklearn import KernelRidgeRegressor
X = pd.DataFrame({"size": range(40), "town": ["Bern", "Graz"] * 20})
for preset in ("paper", "accurate"):
    print(KernelRidgeRegressor(preset=preset).fit(X, X["size"]).score(X, X["size"]) > 0.99)
"""
    result = run_without("pyspark", program)
    assert result.stdout.split() == ["True", "True"], result.stderr


def test_only_this_module_needs_scikit_learn_and_it_names_the_extra():
    program = "from spark_dkrr import load_local; print('served'); import spark_dkrr.sklearn"
    result = run_without("sklearn", program)
    assert result.stdout.split() == ["served"]
    assert "extra 'sklearn'" in result.stderr.splitlines()[-1]
