"""The usual way to forecast many series with trees: one LightGBM on each series' history.

Every training row gets a random lead, and as columns only what was known that many steps before.
Labels and lags are divided by the series' recent size. The peer is told the series, the season and
the horizon, and stops early on the latest 15% of the steps.
"""

import numpy as np
import pandas as pd
from baselines import VALIDATION_SHARE, encode_for_trees
from lightgbm import LGBMRegressor, early_stopping

MAX_ROWS = 150_000
LAGGED_SEASONS = 4


class Histories:
    """The training labels by series and step, and the series and the step of every row."""

    def __init__(self, train, test, series_columns, time_column):
        rows = pd.concat([train, test], ignore_index=True)
        self.series = np.zeros(len(rows), int)
        if series_columns:
            self.series = rows.groupby(series_columns, dropna=False).ngroup().to_numpy()
        times = rows[time_column]
        days = ((times - times.min()) / pd.Timedelta(days=1)).to_numpy()
        gaps = np.diff(np.unique(days))
        self.steps = np.round(days / gaps[gaps < 1.5 * gaps.min()].mean()).astype(int)
        self.end = self.steps[: len(train)].max() + 1
        self.labels = np.full((self.series.max() + 1, self.end), np.nan)
        self.labels[self.series[: len(train)], self.steps[: len(train)]] = train.label

    def mean(self, rows, ends, span, of=lambda labels: labels):
        """Return each row's mean label over the `span` steps before its entry of `ends`."""
        totals = np.pad(np.nancumsum(of(self.labels), axis=1), ((0, 0), (1, 0)))
        counts = np.pad(np.cumsum(~np.isnan(self.labels), axis=1), ((0, 0), (1, 0)))
        series = self.series[rows]
        last = ends.clip(0, self.end)
        first = (ends - span).clip(0, self.end)
        count = counts[series, last] - counts[series, first]
        return (totals[series, last] - totals[series, first]) / np.where(count, count, np.nan)

    def same_phase(self, rows, origins, season, cycle):
        """Return the label at each row's phase, in the `cycle`th season before its origin."""
        steps = self.steps[rows]
        cycles_back = (steps - origins) // season + cycle
        return self.mean(rows, steps - cycles_back * season + 1, 1)

    def columns(self, rows, origins, season):
        """Return the history's columns and the series' recent size, as known at the origins."""
        recent = max(season, 12)
        sizes = self.mean(rows, origins, recent, np.abs)
        sizes += 0.05 * self.mean(rows, origins, self.end, np.abs) + 1e-9
        spans = (1, 3, max(6, season // 4), recent, 2 * recent)
        lags = [self.mean(rows, origins, span) for span in spans]
        lags += [self.same_phase(rows, origins, season, k + 1) for k in range(LAGGED_SEASONS)]
        lags.append(lags[2] - self.mean(rows, origins - season, spans[2]))
        zero_share = self.mean(rows, origins, recent, lambda labels: labels == 0)
        others = [self.steps[rows] - origins, zero_share, np.log(sizes)]
        return np.column_stack([*(lag / sizes for lag in lags), *others]), sizes


def forecast(train, test, series_columns, time_column, season):
    """Return the forecasts of the test rows by LightGBM, and by repeating the last season."""
    histories = Histories(train, test, series_columns, time_column)
    table = pd.concat(encode_for_trees(train, test), ignore_index=True)

    def features(rows, origins):
        columns, sizes = histories.columns(rows, origins, season)
        return table.iloc[rows].reset_index(drop=True).join(
            pd.DataFrame(columns).add_prefix("h")
        ), sizes

    test_rows = len(train) + np.arange(len(test))
    test_origins = np.full(len(test), histories.end)
    horizon = histories.steps.max() + 1 - histories.end
    random = np.random.default_rng(0)
    rows = np.resize(random.permutation(len(train)), min(MAX_ROWS, 4 * len(train)))
    x, sizes = features(rows, histories.steps[rows] - random.integers(0, horizon, len(rows)))
    y = train.label.to_numpy()[rows] / sizes
    is_known = ~np.isnan(sizes)
    is_late = histories.steps[rows] >= np.quantile(histories.steps[rows], 1 - VALIDATION_SHARE)
    early = is_known & ~is_late
    late = is_known & is_late

    def trees(count):
        settings = {"learning_rate": 0.05, "num_leaves": 63, "colsample_bytree": 0.8}
        return LGBMRegressor(n_estimators=count, n_jobs=1, random_state=0, verbose=-1, **settings)

    trial = trees(2000).fit(
        x[early],
        y[early],
        sample_weight=sizes[early] / sizes[early].mean(),
        eval_set=[(x[late], y[late])],
        eval_sample_weight=[sizes[late]],
        callbacks=[early_stopping(50, verbose=False)],
    )
    weights = sizes[is_known] / sizes[is_known].mean()
    model = trees(trial.best_iteration_).fit(x[is_known], y[is_known], sample_weight=weights)
    x_test, test_sizes = features(test_rows, test_origins)
    last_season = pd.Series(histories.same_phase(test_rows, test_origins, season, 1))
    last_season = last_season.fillna(pd.Series(histories.mean(test_rows, test_origins, season)))
    forecasts = model.predict(x_test) * test_sizes, last_season.to_numpy()
    # A series with no recent row gets the median label.
    return [np.nan_to_num(values, nan=train.label.median()) for values in forecasts]
