"""Compare the forecasts of `tune --preset accurate` with LightGBM on lags and with last season.

The folder holds NAME.train.parquet and NAME.test.parquet, whose rows are the last steps of time.
If it has a peers.jsonl, with a line of `table`, `lightgbm` and `chronos` for each table, those
recorded errors are shown too. Every result is added to a JSON Lines file as it comes, and a run
skips what that file already holds.
"""

import argparse
import json
import warnings
from pathlib import Path

import lagged_trees
import numpy as np
import pandas as pd
from common import markdown, metered, table_names
from raw_tables import Table, run_job, start_spark
from scipy.stats import gmean

PEERS = {
    "last_season": "Last season",
    "lagged_trees": "LightGBM, run here",
    "lightgbm": "LightGBM, recorded",
    "chronos": "Chronos-2, recorded",
}


def measure(table):
    """Return our errors, coverage and cost on one table, and the peers'."""
    start_spark()
    model, _, fit_cost = run_job(table.path)
    summary = model.summary
    with warnings.catch_warnings(action="ignore"):
        predictions = model.predict(table.test)
        lower, upper = model.predictInterval(table.test)
    with metered() as peer_cost:
        season = min(summary.seasons, default=1)
        by_trees, last_season = lagged_trees.forecast(
            table.train, table.test, summary.seriesCols, summary.timeCol, season
        )
    return {
        "table": table.name,
        "series": summary.numSeries,
        "columns": summary.seriesCols,
        "step": summary.timeStep,
        "error": table.error(predictions),
        "claimed_error": summary.forwardRmse / table.y.std(),
        "coverage": np.mean((lower <= table.y_test) & (table.y_test <= upper)),
        "last_season": table.error(last_season),
        "lagged_trees": table.error(by_trees),
        "core_seconds": fit_cost.core_seconds,
        "peer_core_seconds": peer_cost.core_seconds,
        "timings": summary.timings,
    }


def read_lines(path):
    """Return the records of a JSON Lines file by table, or none if there is no such file."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {record["table"]: record for record in map(json.loads, filter(None, lines))}


def print_table(results):
    """Print a line for each table, and one of our error over each peer's in geometric mean."""
    peers = [peer for peer in PEERS if peer in results]
    header = ["Table", "Series", "Step", "Ours", *(PEERS[peer] for peer in peers)]
    header += ["Claimed", "In 90% intervals"]
    lines = []
    for _, row in results.iterrows():
        errors = [f"{row[name]:.3g}" for name in ("error", *peers, "claimed_error")]
        lines.append([row.table, f"{row.series:,}", row.step, *errors, f"{row.coverage:.0%}"])
    ratios = [f"{gmean(results.error / results[peer]):.2f}" for peer in peers]
    lines.append(["Ours over each", "", "", "", *ratios, "", f"{results.coverage.mean():.0%}"])
    print(markdown(header, lines))
    cost = results.core_seconds.sum() / results.peer_core_seconds.sum()
    print(f"Our fits took {cost:.1f} times LightGBM's core-seconds.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--results", type=Path, required=True, help="the JSON Lines file")
    parser.add_argument("--tables", nargs="+", help="default: all in the folder")
    options = parser.parse_args()
    names = options.tables or table_names(options.folder)
    if not names:
        parser.error(f"{options.folder} holds no file named NAME.train.parquet")

    for name in names:
        if name not in read_lines(options.results):
            line = json.dumps(measure(Table(options.folder, name)))
            with options.results.open("a") as file:
                print(line, file=file)
            print(line, flush=True)

    recorded = read_lines(options.folder / "peers.jsonl")
    measured = read_lines(options.results)
    print_table(
        pd.DataFrame({**recorded.get(name, {}), **measured[name]} for name in sorted(names))
    )


if __name__ == "__main__":
    main()
