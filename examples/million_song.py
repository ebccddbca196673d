"""Repeat the paper's Million Song experiment.

    spark-submit --driver-memory 4g examples/million_song.py YearPredictionMSD.txt

The UCI file has no header: the year, then 90 features. Its first 463,715 rows are for training
and its last 51,630 for testing, a split that keeps each artist on one side.
"""

import argparse
import logging
import math

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_dkrr import KernelRidgeRegression

TRAINING_ROWS = 463_715
FEATURES = [f"x{index}" for index in range(90)]
# The paper's values of m, the number of subsets, and its grids of φ and of N λ.
SUBSET_COUNTS = [256, 128, 96, 64, 48, 38, 32]
PHIS = [2, 3, 4, 5, 6, 7]
RIDGES = [0.25, 0.5, 0.75, 1.0, 1.25, 1.5]
# The paper scores one subset in ten: m* = ceil(m / 10).
SUBSETS_PER_VALIDATION_SUBSET = 10


def read_split(spark, path, training_rows):
    """Return the first `training_rows` rows of the file, and the rest."""
    schema = ", ".join(f"{name} double" for name in ("year", *FEATURES))
    rows = spark.read.csv(path, schema=schema, mode="FAILFAST")
    # The pieces of a file have rising offsets, and the id rises within a piece.
    position = F.struct("_metadata.file_block_start", F.monotonically_increasing_id())
    rows = rows.select("*", position.alias("position"))
    order = sorted(row.position for row in rows.select("position").collect())
    if len(order) <= training_rows:
        raise SystemExit(f"{path} has {len(order):,} rows, too few for --training-rows.")
    first_test_row = F.struct(*(F.lit(part).cast("long") for part in order[training_rows]))
    is_training = F.col("position") < first_test_row.cast(rows.schema["position"].dataType)
    train = rows.where(is_training).drop("position")
    test = rows.where(~is_training).drop("position")
    return train, test


def estimator(rows, subsets, as_printed=False):
    """Return an estimator that searches the paper's 6 x 6 grid.

    Its kernel is printed as exp(-d² / φ), which is nearly 0 for every pair of rows at φ from 2 to
    7. The default here takes φ for a standard deviation instead: exp(-d² / (2 φ²)).
    """
    return KernelRidgeRegression(
        featuresCols=FEATURES,
        labelCol="year",
        numSubsets=subsets,
        numValidationSubsets=math.ceil(subsets / SUBSETS_PER_VALIDATION_SUBSET),
        regParam=[ridge / rows for ridge in RIDGES],
        bandwidth=[math.sqrt(phi) if as_printed else math.sqrt(2) * phi for phi in PHIS],
    )


def main(arguments=None):
    """Fit the file for each m, and print and return each fit's summary and test MSE."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--subsets", type=int, nargs="+", default=SUBSET_COUNTS)
    parser.add_argument("--training-rows", type=int, default=TRAINING_ROWS)
    parser.add_argument("--as-printed", action="store_true", help="use exp(-d² / φ)")
    options = parser.parse_args(arguments)
    spark = SparkSession.builder.getOrCreate()
    train, test = read_split(spark, options.path, options.training_rows)
    results = []
    for subsets in options.subsets:
        model = estimator(options.training_rows, subsets, options.as_printed).fit(train)
        squared_error = (F.col("year") - F.col("prediction")) ** 2
        error = model.transform(test).agg(F.avg(squared_error)).first()[0]
        summary = model.summary
        print(
            f"m = {subsets}: bandwidth {summary.bandwidth:.3g}, Nλ "
            f"{summary.regParam * summary.rows:.3g}, dGCV* {summary.score:.5g}, "
            f"test MSE {error:.5g}"
        )
        results.append((summary, error))
    return results


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("spark_dkrr").setLevel(logging.INFO)
    main()
