"""Compare a refit's time and test error with those of a full fit of the same rows.

The folder is as for raw_tables.py.
"""

import argparse
import warnings

import pandas as pd
from common import markdown, rmse, table_path, timed, warm_spark

from spark_dkrr import KernelRidgeRegression

# The model that is refitted saw this share of the rows: the first ones.
EARLIER_SHARE = 0.8
DEFAULT_TABLES = ["deliveries", "kings_county", "vic_elec_future"]


def measure(spark, folder, name, preset):
    """Return the line of the printed table for one table and one preset."""
    train = spark.read.parquet(table_path(folder, name))
    test = pd.read_parquet(table_path(folder, name, "test"))
    columns = [column for column in train.columns if column != "label"]
    estimator = KernelRidgeRegression(featuresCols=columns, preset=preset, handleInvalid="impute")
    earlier = estimator.fit(train.limit(int(EARLIER_SHARE * train.count())))
    fitted, fit_seconds = timed(estimator.fit, train)
    refitted, refit_seconds = timed(estimator.refit, earlier, train)
    fit_rmse = rmse(fitted.predict(test), test.label)
    refit_rmse = rmse(refitted.predict(test), test.label)
    return [
        name,
        preset,
        f"{fit_seconds:.0f} s",
        f"{refit_seconds:.0f} s",
        f"{refit_seconds / fit_seconds:.2f}",
        f"{refit_rmse / fit_rmse:.3f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--tables", nargs="+", default=DEFAULT_TABLES)
    parser.add_argument("--presets", nargs="+", default=["paper", "accurate"])
    options = parser.parse_args()

    spark = warm_spark()
    warnings.simplefilter("ignore")
    lines = []
    for name in options.tables:
        for preset in options.presets:
            line = measure(spark, options.folder, name, preset)
            print(line, flush=True)
            lines.append(line)
    print(markdown(["Table", "Preset", "Fit", "Refit", "Time ratio", "Error ratio"], lines))


if __name__ == "__main__":
    main()
