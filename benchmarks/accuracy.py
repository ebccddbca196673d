"""Compare the test error and the cost of both presets with three other systems, on numeric tables.

The folder holds NAME.train.parquet and NAME.test.parquet, with the target in `label`. Every system
may use all cores, and its cost is that of tuning and fitting. No peer is given the log label.
"""

import argparse
import json
import math
from dataclasses import asdict
from functools import partial

import baselines
import pandas as pd
from common import (
    CORES,
    arrays,
    markdown,
    metered,
    rmse,
    table_names,
    table_path,
    timed,
    warm_spark,
)
from matplotlib.figure import Figure

from spark_dkrr import KernelRidgeRegression

# Every system, with its marker in the plot.
MARKERS = {"accurate": "*", "paper": "o", "XGBoost": "s", "GBTRegressor": "D", "Nystroem": "^"}
SYSTEMS = list(MARKERS)
SEARCHES_ON_ARRAYS = {
    "XGBoost": partial(baselines.tune_xgboost, threads=CORES),
    "Nystroem": baselines.tune_nystroem,
}
# Compression is measured only where an exact model is slow to apply.
MIN_ROWS_TO_COMPRESS = 100_000


def measure_compression(model, x, y):
    """Return how much faster, and how much worse, the model predicts with 2,000 centres."""
    compressed, seconds = timed(model.compress, numCenters=2000)
    exact_predictions, exact_seconds = timed(model.predict, x)
    compressed_predictions, compressed_seconds = timed(compressed.predict, x)
    return {
        "speed-up": exact_seconds / compressed_seconds,
        "RMSE ratio": rmse(compressed_predictions, y) / rmse(exact_predictions, y),
        "seconds": seconds,
    }


def measure_on_arrays(folder, name, system):
    """Return the error and the cost of a system that runs in this process."""
    x, y, _ = arrays(folder, name)
    x_test, y_test, _ = arrays(folder, name, "test")
    with metered() as cost:
        tuned = SEARCHES_ON_ARRAYS[system](x, y)
        model = tuned.model.fit(x, y)
    return {"error": rmse(model.predict(x_test), y_test) / y.std(), **asdict(cost)}


def measure_on_spark(spark, folder, name, system):
    """Return the error and the cost of MLlib's trees or of a preset, and a preset's coverage."""
    _, y, features = arrays(folder, name)
    train = spark.read.parquet(table_path(folder, name))
    test = spark.read.parquet(table_path(folder, name, "test"))
    is_preset = system != "GBTRegressor"
    with metered() as cost:
        if is_preset:
            estimator = KernelRidgeRegression(
                featuresCols=features, preset=system, lowerCol="lower", upperCol="upper"
            )
            model = estimator.fit(train)
        else:
            model = baselines.fit_mllib_trees(train, features)
    scored = model.transform(test.repartition(CORES)).drop("features", *features).toPandas()
    result = {"error": rmse(scored.prediction, scored.label) / y.std(), **asdict(cost)}
    if is_preset:
        result["timings"] = model.summary.timings
        result["coverage"] = scored.label.between(scored.lower, scored.upper).mean()
    if system == "paper" and len(y) > MIN_ROWS_TO_COMPRESS:
        x_test, y_test, _ = arrays(folder, name, "test")
        result["compression"] = measure_compression(model, x_test, y_test)
    return result


def save_plot(results, path):
    """Draw error against time, with a panel for each table."""
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    tables = results.groupby("table", sort=False)
    panels = figure.subplots(2, math.ceil(len(tables) / 2), squeeze=False).ravel()
    for axes, (name, rows) in zip(panels, tables, strict=False):
        for row in rows.itertuples():
            axes.plot(
                row.seconds,
                row.error,
                MARKERS[row.system],
                color=f"C{SYSTEMS.index(row.system)}",
                label=row.system,
                markersize=13 if row.system == "accurate" else 7,
            )
        axes.set(title=name, xscale="log", xlim=(1, 1000))
        axes.margins(y=0.15)
    figure.supxlabel("seconds to tune and fit")
    figure.supylabel("test RMSE / label deviation")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(SYSTEMS))
    figure.savefig(path, dpi=90)


def print_report(results):
    """Print the errors and times as a Markdown table, then the ratios to XGBoost and coverage."""
    systems = list(results.system.unique())
    totals = results.groupby("system")[["seconds", "core_seconds"]].sum()
    lines = []
    for name, rows in results.groupby("table", sort=False):
        cells = [f"{row.error:.4f} ({row.seconds:.0f} s)" for row in rows.itertuples()]
        lines.append([name, *cells])
    lines.append(["Elapsed seconds", *(f"{total:,.0f}" for total in totals.seconds[systems])])
    lines.append(["Core-seconds", *(f"{total:,.0f}" for total in totals.core_seconds[systems])])
    print(markdown(["Table", *systems], lines))

    if "accurate" in systems and "XGBoost" in systems:
        errors = results.pivot(index="table", columns="system", values="error")
        error_ratios = errors.accurate / errors.XGBoost
        cost_ratios = totals.loc["accurate"] / totals.loc["XGBoost"]
        print("accurate / XGBoost, RMSE:", error_ratios.round(3).to_dict())
        print("accurate / XGBoost, cost:", cost_ratios.round(2).to_dict())
    if "coverage" in results:
        presets = results.dropna(subset="coverage")
        print(presets.pivot(index="table", columns="system", values="coverage").round(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--tables", nargs="+")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--plot", help="a PNG file for error against time")
    options = parser.parse_args()

    spark = warm_spark()
    records = []
    # The systems take turns, so that a drift in the machine's speed falls on all of them.
    for name in options.tables or table_names(options.folder):
        for system in options.systems:
            if system in SEARCHES_ON_ARRAYS:
                result = measure_on_arrays(options.folder, name, system)
            else:
                result = measure_on_spark(spark, options.folder, name, system)
            record = {"table": name, "system": system, **result}
            print(json.dumps(record), flush=True)
            records.append(record)

    results = pd.DataFrame(records)
    print_report(results)
    if options.plot:
        save_plot(results, options.plot)


if __name__ == "__main__":
    main()
