"""Time and peak memory of saving, loading and predicting with a model larger than the JVM."""

import argparse
import tempfile
from dataclasses import replace

import numpy as np
from common import CORES, generated, markdown, peak_memory, timed, warm_spark

from spark_dkrr import KernelRidgeRegression, KernelRidgeRegressionModel
from spark_dkrr.parts import substituted


def enlarged(model, rows):
    """A model with random centres, because a fit of this size would take hours."""
    random, large, predictor = np.random.default_rng(0), model.copy(), model._model.predictor
    centres, coefficients = random.normal(size=(rows, 8)), random.normal(size=rows) / rows**0.5
    small = predictor.mean.expansion
    expansion = replace(small, centres=centres, coefficients=coefficients)
    large._model = model._model._replace(predictor=substituted(predictor, small, expansion))
    return large


def steps(spark, rows, parallelism, folder):
    def step(name, function, *arguments):
        with peak_memory() as peaks:
            result, seconds = timed(function, *arguments)
        lines.append({"Step": name, "Seconds": round(seconds, 1), **peaks})
        return result

    lines, data = [], generated(spark, 16, 8, seed=1).coalesce(CORES)
    small = KernelRidgeRegression(bandwidth=3, regParam=1e-4).fit(generated(spark, 2000, 8))
    if parallelism:
        # As on a cluster with that many cores. Spark reads the setting anew each time.
        spark.sparkContext._jsc.sc().conf().set("spark.default.parallelism", str(parallelism))
    model, x = enlarged(small, rows), [row.features for row in data.collect()]
    expected = model.predict(x)
    step("save", model.save, f"{folder}/model")
    del model
    model = step("load", KernelRidgeRegressionModel.load, f"{folder}/model")
    assert spark.sparkContext.defaultParallelism == (parallelism or CORES)
    found = step("transform", lambda: model.transform(data).collect())
    np.testing.assert_allclose([row.prediction for row in found], expected, atol=1e-9)
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=64_000_000)
    parser.add_argument("--parallelism", type=int)
    options = parser.parse_args()
    size = options.rows
    with tempfile.TemporaryDirectory() as scratch:
        results = steps(warm_spark("1g"), size, options.parallelism, scratch)
    print(f"A model of {size:,} x 8, {size * 9 * 8 >> 20:,} MB, with a heap of 1 GB")
    print(markdown(list(results[0]), [list(line.values()) for line in results]))
