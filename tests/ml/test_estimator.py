import inspect
import pydoc
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from numpy.testing import assert_allclose, assert_array_equal
from pyspark.ml import Pipeline
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel, ParamGridBuilder
from pyspark.sql import functions as F
from reference import dgcv, kernel_function, smoother, table
from support import frame, predictions

from spark_dkrr import Kernel, KernelRidgeRegression, register_kernel
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.ml.specs import SPECS
from spark_dkrr.training.settings import Settings

X, Y = table(240)
FIXED = {"numSubsets": 3, "bandwidth": 2, "regParam": 1e-3}
EXPECTED = fit_arrays(X, Y, Settings(num_subsets=(3,), bandwidth=2.0, reg_param=1e-3)).predictor


@pytest.fixture(scope="module")
def data(spark):
    return frame(spark, X, Y)


@pytest.fixture(scope="module")
def model(data):
    return KernelRidgeRegression(**FIXED).fit(data)


@pytest.mark.main_path
def test_spark_matches_the_dense_formulas_with_unequal_subsets_and_both_weights(spark):
    random = np.random.default_rng(0)
    subset, (w, v) = (
        random.choice([-5, 2, 2**60], 240, p=[0.2, 0.3, 0.5]),
        random.random((2, 240)) + 0.1,
    )
    data = frame(spark, X, Y, part=subset, w=w, v=v)
    model = KernelRidgeRegression(
        subsetCol="part",
        weightCol="w",
        validationWeightCol="v",
        numValidationSubsets=2,
        bandwidth=np.array([0.5, 2, 30]),
        regParam=np.logspace(-6, 0, 5),
        standardization=False,
        fitIntercept=False,
    ).fit(data)
    summary = model.summary
    assert summary.subsetSizes == np.unique(subset, return_counts=True)[1].tolist()
    for point in summary.scores.itertuples():
        hat = smoother(
            kernel_function("gaussian", point.bandwidth), X, subset, point.regParam, weights=w
        )
        assert_allclose(point.score, dgcv(hat, Y, v * (subset < 3), w), rtol=1e-8)
    hat = smoother(
        kernel_function("gaussian", summary.bandwidth), X, subset, summary.regParam, weights=w
    )
    assert_allclose(predictions(model, data), hat @ Y, atol=1e-8)


@pytest.mark.main_path
@pytest.mark.parametrize(
    "params",
    [
        {"search": "newton", "numSubsets": [2, 3], "bandwidth": 2.0, "diagnostics": True},
        {"preset": "accurate", "kernel": "matern32", "numSubsets": 4},
    ],
)
def test_spark_gives_the_in_process_numbers(params, data):
    estimator = KernelRidgeRegression(**params)
    model, expected = estimator.fit(data), fit_arrays(X, Y, estimator._settings())
    assert_allclose(model.summary.score, expected.record.score, rtol=1e-6)
    assert_allclose(predictions(model, data), expected.predictor.predict(X), atol=1e-5)
    assert len(model.summary.plots()) >= 4 and "<table>" in model.summary._repr_html_()


def test_order_and_partitioning_do_not_matter_even_with_empty_partitions(data, model):
    again = KernelRidgeRegression(**FIXED).fit(
        data.orderBy("label").repartition(7, F.col("row") % 2)
    )
    assert_array_equal(again.predict(X), model.predict(X))


def test_without_shuffle_the_partitions_are_the_subsets(spark):
    data = spark.range(0, 100, 1, 4).where("id < 20 or id >= 50").withColumn("label", F.sin("id"))
    model = KernelRidgeRegression(featuresCols=["id"], shuffle=False, bandwidth=1).fit(data)
    assert model.summary.subsetSizes == [20, 25, 25]


@pytest.mark.main_path
def test_transform_keeps_every_column_and_takes_sparse_and_dense_vectors(spark, model):
    rows = [
        (i, Vectors.sparse(3, [0, 1, 2], x) if i % 2 else Vectors.dense(x), "a")
        for i, x in enumerate(X)
    ]
    data = spark.createDataFrame(rows, ["row", "features", "a.b c"])
    wide = model.copy().setLowerCol("low.er").setUpperCol("upper").setCoverage(0.8)
    result = wide.transform(data)
    assert result.columns == [*data.columns, "prediction", "low.er", "upper"]
    assert_df_equality(result.drop("prediction", "low.er", "upper"), data)
    found = np.array(sorted(result.select("row", "prediction", "`low.er`", "upper").collect()))
    assert_allclose(
        found[:, 1:].T, [EXPECTED.predict(X), *model.predictInterval(X, 0.8)], atol=1e-9
    )
    labelled = data.join(frame(spark, X, Y).drop("features"), "row")
    assert_array_equal(KernelRidgeRegression(**FIXED).fit(labelled).predict(X), model.predict(X))


def test_transform_is_lazy_and_works_on_a_stream(spark, data, model, tmp_path):
    spark.sparkContext.setJobGroup("lazy", "")
    model.copy().transform(data)
    assert not spark.sparkContext.statusTracker().getJobIdsForGroup("lazy")
    data.write.parquet(str(tmp_path / "in"))
    stream = model.transform(spark.readStream.schema(data.schema).parquet(str(tmp_path / "in")))
    stream = stream.where("prediction is not null")
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination()
    found = spark.read.parquet(str(tmp_path / "out")).orderBy("row").toPandas()
    assert_allclose(found.prediction, EXPECTED.predict(X), atol=1e-9)


@pytest.mark.main_path
@pytest.mark.parametrize("more", [{}, {"lowerCol": "lower"}])
def test_a_filter_or_a_join_on_the_prediction_computes_it_once(
    spark, data, model, tmp_path, capsys, more
):
    data.write.parquet(str(tmp_path / "in"))
    scored = model.copy()._assign(**more).transform(spark.read.parquet(str(tmp_path / "in")))
    chosen = scored.where("prediction > 0 and row < 100")
    for query in (scored.join(spark.range(3), F.col("id") == F.col("prediction")), chosen):
        query.explain()
        assert (plan := capsys.readouterr().out).count("ArrowEvalPython") == 1
    assert "LessThan(row,100)" in plan.partition("PushedFilters")[2]
    assert chosen.count() == (EXPECTED.predict(X[:100]) > 0).sum()


def test_predict_takes_vectors_matrices_and_frames(model):
    expected = EXPECTED.predict(X[:2])
    for one in (Vectors.dense(X[0]), Vectors.sparse(3, [0, 1, 2], X[0]), X[0], list(X[0])):
        assert model.predict(one) == pytest.approx(expected[0])
    assert_allclose(model.predict(pd.DataFrame({"features": list(X[:2])})), expected)
    assert model.predict(X[:0]).shape == (0,)


def test_any_numeric_type_and_any_column_name_work(spark):
    rows = [(i % 7, float(i % 5), Decimal(i) / 4, 3, i * i) for i in range(40)]
    data = spark.createDataFrame(
        rows, "`a.b` int, `c d` float, `e``f` decimal(9, 2), k short, `y.z` long"
    )
    names = ["a.b", "c d", "e`f", "k"]
    model = KernelRidgeRegression(
        featuresCols=names,
        labelCol="y.z",
        numSubsets=np.int64(2),
        bandwidth=np.float32(2),
        regParam=1,
        seed=np.int32(4),
    ).fit(data)
    values = np.array(rows, dtype=float)
    settings = Settings(num_subsets=(2,), bandwidth=2.0, reg_param=1.0, seed=4)
    expected = fit_arrays(values[:, :4], values[:, 4], settings).predictor.predict(values[:, :4])
    assert_allclose(model.transform(data).toPandas().prediction, expected)
    assert model.summary.features == names


def test_every_param_has_a_keyword_a_getter_a_setter_and_help():
    estimator = KernelRidgeRegression()
    assert {p.name for p in estimator.params} == set(
        inspect.signature(KernelRidgeRegression).parameters
    )
    for spec in SPECS:
        title = spec.name[0].upper() + spec.name[1:]
        assert getattr(estimator, f"get{title}")() == spec.default
        assert getattr(estimator, f"set{title}")(spec.default) is estimator
        assert f"{spec.name}: {spec.doc}" in estimator.explainParams()
    estimator = KernelRidgeRegression()
    accurate = estimator.copy({estimator.preset: "accurate", estimator.localExperts: False})
    assert accurate.getLearnFeatureScales() and not accurate.getLocalExperts()
    assert estimator.getPreset() == "paper"
    assert accurate.extractParamMap()[accurate.learnFeatureScales]
    with pytest.raises(TypeError, match="Did you mean 'regParam'"):
        KernelRidgeRegression(regparm=1)
    with pytest.raises(TypeError, match="numSubsets"):
        KernelRidgeRegression(numSubsets=2.5)


@pytest.mark.main_path
def test_cross_validation_of_a_pipeline_picks_the_better_fit_and_saves(spark, tmp_path):
    data = frame(spark, X[:, 0], Y, b=X[:, 1], c=X[:, 2]).withColumnRenamed("features", "a")
    estimator = KernelRidgeRegression(numSubsets=1, bandwidth=2)
    pipeline = Pipeline(
        stages=[VectorAssembler(inputCols=list("abc"), outputCol="features"), estimator]
    )
    grid = ParamGridBuilder().addGrid(estimator.regParam, [10, 1e-3]).build()
    chosen = CrossValidator(
        estimator=pipeline,
        estimatorParamMaps=grid,
        evaluator=RegressionEvaluator(),
        numFolds=2,
        parallelism=2,
    ).fit(data)
    chosen.save(str(tmp_path / "cv"))
    loaded = CrossValidatorModel.load(str(tmp_path / "cv"))
    best = loaded.bestModel.stages[1]
    assert (best.uid, best.summary.regParam, best.summary.features) == (
        estimator.uid,
        1e-3,
        list("abc"),
    )
    assert_array_equal(predictions(loaded, data), predictions(chosen, data))


@pytest.mark.main_path
def test_an_input_that_is_not_repeatable_is_read_once(spark, tmp_path):
    def draw(row):
        with open(tmp_path / "reads", "a") as log:
            log.write("x")
        return float(np.random.default_rng().random())

    data = spark.range(0, 90, 1, 2).select(
        F.udf(draw, "double").asNondeterministic()("id").alias("x")
    )
    model = KernelRidgeRegression(featuresCols=["x"], labelCol="x", numSubsets=3, bandwidth=2).fit(
        data
    )
    assert len((tmp_path / "reads").read_text()) == 90
    assert model.predict([0.5]) == pytest.approx(0.5, abs=1e-3)


def test_two_fits_at_once_do_not_disturb_each_other(data, model):
    with ThreadPoolExecutor(2) as pool:
        same, other = pool.map(
            lambda seed: KernelRidgeRegression(**FIXED, seed=seed).fit(data), [None, 1]
        )
    assert_array_equal(same.predict(X), model.predict(X))
    assert not np.allclose(other.predict(X), model.predict(X))


@pytest.mark.main_path
def test_a_kernel_defined_in_a_notebook_fits_predicts_saves_and_loads(data, tmp_path):
    @register_kernel("cauchy")
    class Cauchy(Kernel):
        bandwidth: float = 1.0

        def __call__(self, x, z):
            return 1 / (1 + ((x[:, None] - z[None]) ** 2).sum(axis=2) / self.bandwidth**2)

    model = KernelRidgeRegression(
        kernel="cauchy", standardization=False, fitIntercept=False, **FIXED | {"numSubsets": 1}
    ).fit(data)
    model.save(str(tmp_path / "model"))
    loaded = type(model).load(str(tmp_path / "model"))
    assert_allclose(predictions(loaded, data), smoother(Cauchy(2.0), X, 0 * Y, 1e-3) @ Y, atol=1e-8)


def test_help_lists_every_param_with_its_default():
    text = pydoc.render_doc(KernelRidgeRegression, renderer=pydoc.plaintext)
    estimator = KernelRidgeRegression()
    for param in estimator.params:
        (line,) = [line for line in text.splitlines() if line.startswith(f" |  {param.name} : ")]
        assert line.endswith(f", default {estimator.getOrDefault(param)!r}")
