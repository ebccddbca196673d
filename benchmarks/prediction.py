"""Compare the accurate preset's error, size and speed of prediction with tuned XGBoost's.

Both predict on one thread. The folder is as for accuracy.py.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import baselines
import numpy as np
from common import CORES, arrays, markdown, rmse, table_path, timed, warm_spark
from threadpoolctl import threadpool_limits

from spark_dkrr import KernelRidgeRegression, load_local

# Spark's default for the rows of an Arrow batch, which is what `transform` predicts at once.
BATCH_ROWS = 10_000
# The time for a single row is the median over this many.
SINGLE_ROWS = 200
# The preset's own bound, and a tight one.
MAX_CENTERS = (None, 50_000)


def measure_prediction(predict, x, y, single_rows):
    """Return the RMSE, the seconds for a row within a batch, and the seconds for a single row."""
    batches = [x[start : start + BATCH_ROWS] for start in range(0, len(x), BATCH_ROWS)]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        predict(batches[0])  # The first call warms the caches, and is not timed.
        predictions, seconds = timed(lambda: [predict(batch) for batch in batches])
        single_seconds = np.median([timed(predict, row)[1] for row in single_rows])
    return rmse(np.concatenate(predictions), y), seconds / len(x), single_seconds


def save_and_load(model):
    """Return the model as `load_local` serves it, and the bytes of its files."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model")
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
        return load_local(f"{folder}/model"), size


def fit_xgboost(x, y, depths):
    """Tune and fit XGBoost on all cores, and leave it one thread to predict with."""
    tuned = baselines.tune_xgboost(x, y, threads=CORES, depths=depths)
    return tuned.model.fit(x, y).set_params(n_jobs=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--table", default="flights")
    parser.add_argument("--depths", type=int, nargs="+", default=baselines.XGBOOST_DEPTHS)
    options = parser.parse_args()

    x, y, names = arrays(options.folder, options.table)
    x_test, y_test, _ = arrays(options.folder, options.table, "test")
    lines = []

    def add_line(title, size, fit_seconds, predict, single_rows):
        error, row_seconds, single_seconds = measure_prediction(
            predict, x_test, y_test, single_rows
        )
        line = [
            title,
            f"{error / y.std():.4f}",
            f"{fit_seconds:.0f}",
            f"{size / 1e6:.1f}",
            f"{row_seconds * 1e6:.0f}",
            f"{single_seconds * 1e3:.2f}",
        ]
        print(line, flush=True)
        lines.append(line)

    train = warm_spark().read.parquet(table_path(options.folder, options.table))
    named_rows = [dict(zip(names, row, strict=True)) for row in x_test[:SINGLE_ROWS].tolist()]
    for bound in MAX_CENTERS:
        estimator = KernelRidgeRegression(featuresCols=names, preset="accurate", maxCenters=bound)
        model, seconds = timed(estimator.fit, train)
        served, size = save_and_load(model)
        add_line(f"accurate, maxCenters={bound}", size, seconds, served.predict, named_rows)

    trees, seconds = timed(fit_xgboost, x, y, options.depths)
    size = len(trees.get_booster().save_raw())
    add_line("XGBoost", size, seconds, trees.predict, x_test[:SINGLE_ROWS, None])
    print(markdown(["Model", "Error", "Fit, s", "MB", "µs for a row", "ms for one row"], lines))


if __name__ == "__main__":
    main()
