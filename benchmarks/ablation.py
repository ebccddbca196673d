"""What each member and each threshold adds to the accurate preset, on training rows alone.

    python benchmarks/ablation.py FOLDER                          leaves out each sort of member
    python benchmarks/ablation.py FOLDER --set local.SHARPNESSES=4.0, blend.MIN_WEIGHT=0

Each NAME.train.parquet of the folder is split 80/20: by its order if the name ends in `_future`
and thresholds are changed, and otherwise at random. A figure is the error on the 20% after the
change, over the error without it. `--set` changes one threshold of spark_dkrr/policy at a time.
"""

import argparse
import ast
import importlib
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from common import markdown, rmse, table_names, table_path

from spark_dkrr.ensemble import recipe
from spark_dkrr.members.blend import blended, weights_of
from spark_dkrr.parts import Rows
from spark_dkrr.sklearn import KernelRidgeRegressor

TRAINING_SHARE = 0.8
MAX_TEST_ROWS = 5000
MEMBER_SORTS = {
    "effects alone": lambda name: name.startswith("effects"),
    "kernel on the effects": lambda name: "on the effects" in name,
    "product_laplace on the label": lambda name: "laplace" in name and "effects" not in name,
    "smooth kernel": lambda name: name.startswith(("matern", "gaussian")),
    "log label": lambda name: name.endswith("log"),
    "mean": lambda name: name == "mean",
}


def split(folder, name, max_rows, by_time):
    """The rows to fit, at most `max_rows`, and the rows to score."""
    table = pd.read_parquet(table_path(folder, name))
    if not by_time:
        table = table.sample(frac=1, random_state=0)
    cut = int(TRAINING_SHARE * len(table))
    test = table[cut:].sample(min(len(table) - cut, MAX_TEST_ROWS), random_state=0)
    return table[:cut].sample(min(cut, max_rows or cut), random_state=0), test


def fit(train, **params):
    regressor = KernelRidgeRegressor(preset="accurate", **params)
    return regressor.fit(train.drop(columns="label"), train.label)


def without_each_sort(train, test):
    """One fit, whose blend is weighed again without each sort of member."""
    with mock.patch.object(recipe, "weights_of", wraps=weights_of) as weighing:
        regressor = fit(train, time_col="")
    fits, held_out_rows = weighing.call_args.args
    with mock.patch("spark_dkrr.model.predictor.Rows", wraps=Rows) as encoding:
        regressor.predict(test.drop(columns="label"))
    test_rows = Rows(np.vstack([call.args[0] for call in encoding.call_args_list]))

    def error(is_left_out):
        kept = [member for member in fits if not is_left_out(member.name)]
        return rmse(test_rows.of(blended(kept, weights_of(kept, held_out_rows)).part), test.label)

    whole = error(lambda name: False)
    return [error(is_left_out) / whole for is_left_out in MEMBER_SORTS.values()]


def with_each_change(train, test, changes):
    """One fit for each change, such as "blend.MIN_WEIGHT=0"."""

    def error():
        return rmse(fit(train).predict(test.drop(columns="label")), test.label)

    unchanged = error()
    ratios = []
    for change in changes:
        threshold, value = change.split("=")
        module, name = threshold.split(".")
        policy = importlib.import_module(f"spark_dkrr.policy.{module}")
        with mock.patch.object(policy, name, ast.literal_eval(value)):
            ratios.append(error() / unchanged)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--tables", nargs="+")
    parser.add_argument("--rows", type=int, help="the most rows to fit")
    parser.add_argument("--set", nargs="+", dest="changes", metavar="MODULE.NAME=VALUE")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    by_table = []
    for name in options.tables or table_names(options.folder):
        by_time = bool(options.changes) and name.endswith("_future")
        train, test = split(options.folder, name, options.rows, by_time)
        if options.changes:
            by_table.append(with_each_change(train, test, options.changes))
        else:
            by_table.append(without_each_sort(train, test))
        print(name, np.round(by_table[-1], 4).tolist(), flush=True)

    lines = []
    for title, ratios in zip(options.changes or MEMBER_SORTS, np.transpose(by_table), strict=True):
        figures = np.exp(np.log(ratios).mean()), ratios.min(), ratios.max()
        lines.append([title, *(f"{figure:.3f}" for figure in figures)])
    print(
        markdown(
            ["With" if options.changes else "Without", "Geometric mean", "Best", "Worst"], lines
        )
    )


if __name__ == "__main__":
    main()
