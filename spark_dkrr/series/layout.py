"""Finding whether a table is regular series: the columns that name a series, and the step."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.columns.names import match
from spark_dkrr.errors import DataError, suggest
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.linalg.shuffle import fingerprints
from spark_dkrr.policy import series as policy
from spark_dkrr.series.steps import Step, find_step, usual_gaps
from spark_dkrr.training.data import TrainingData
from spark_dkrr.training.time_axis import TimeAxis


class Layout(NamedTuple):
    """How the rows of a table are series."""

    #: The columns that name a row's series, and their features. There are none for one series.
    columns: list[str]
    key_features: Array
    #: The features of the keys that are codes, in which -1 is no known level.
    code_features: Array
    time: TimeAxis
    #: The feature that marks a row with no time, if there is one.
    no_time_feature: int | None
    step: Step
    #: About how many series have rows near the end.
    series_count: int

    @property
    def end(self) -> int:
        """The step after the last training row."""
        return int(self.step.number_of(np.array([self.time.end]))[0]) + 1

    @property
    def start(self) -> int:
        """The step of the first training row."""
        return int(self.step.number_of(np.array([self.time.start]))[0])

    def steps_of(self, x: Array) -> Array:
        """The step of each row."""
        return self.step.number_of(x[:, self.time.feature])

    def is_placed(self, x: Array) -> Array:
        """Which rows have a time and a known series."""
        return _has_time(x, self.no_time_feature) & (x[:, self.code_features] >= 0).all(axis=1)

    def hashes(self, x: Array) -> Array:
        """A hash of each row's series, from 0 to 2⁶³."""
        return fingerprints(x[:, self.key_features])


def _has_time(x: Array, no_time_feature: int | None) -> Array:
    return np.ones(len(x), bool) if no_time_feature is None else x[:, no_time_feature] == 0


class _Split(NamedTuple):
    """Some rows, when they are taken as series by some columns."""

    columns: tuple[str, ...]
    series_count: int
    #: The share of the rows that are the first of their series at their time.
    unique_share: float
    #: The positive gaps in time between consecutive rows of a series.
    gaps: Array
    #: How many of those are one step. The true columns have the most.
    links: int
    row_count: int

    @property
    def is_linked(self) -> bool:
        return self.links >= max(policy.MIN_LINKS, policy.MIN_LINK_SHARE * self.row_count)

    @property
    def is_unique(self) -> bool:
        return self.unique_share >= policy.MIN_UNIQUE_SHARE

    @property
    def is_regular(self) -> bool:
        return self.is_unique and self.is_linked


class _RecentRows(NamedTuple):
    """The latest rows of a table, in order of time."""

    times: Array
    #: For each column that may name a series, a code for each row's value.
    codes: dict[str, Array]

    def split(self, columns: Sequence[str]) -> _Split:
        series = np.zeros(len(self.times), np.int64)
        for name in columns:
            series = pd.factorize(series * len(series) + self.codes[name])[0]
        order = np.argsort(series, kind="stable")
        gaps = np.diff(self.times[order])[np.diff(series[order]) == 0]
        unique_share = 1 - np.count_nonzero(gaps == 0) / len(series)
        gaps = gaps[gaps > 0]
        links = len(usual_gaps(gaps))
        return _Split(tuple(columns), series.max() + 1, unique_share, gaps, links, len(series))

    def greedy_split(self, candidates: Sequence[str]) -> _Split:
        """Add the column that gives the most links while any does, and then drop idle ones.

        A column must tell apart rows of one time. The weekday does not, though it adds links where
        a shop is closed on Sundays.
        """
        best = self.split([])
        while best.unique_share < 1:
            rivals = [self.split([*best.columns, name]) for name in candidates]
            rivals = [split for split in rivals if split.unique_share > best.unique_share]
            rival = max(rivals, key=lambda split: split.links, default=best)
            # Where series have many gaps, the last column that is needed may lose links.
            is_needed = rival is not best and rival.is_linked and not best.is_unique
            if rival.links <= best.links and not is_needed:
                break
            best = rival
        for name in best.columns:
            without = self.split([other for other in best.columns if other != name])
            if without.unique_share >= best.unique_share:
                best = without
        return best

    def best_split(self) -> _Split:
        """A price that seldom changes can tell series apart too, so each choice is challenged."""
        candidates = list(self.codes)
        best = self.greedy_split(candidates)
        unchallenged = list(best.columns) if best.is_regular else []
        while unchallenged:
            suspect = unchallenged.pop()
            rival = self.greedy_split([name for name in candidates if name != suspect])
            if rival.is_regular and rival.links > best.links:
                best = rival
                candidates.remove(suspect)
                unchallenged = list(best.columns)
        return best


def find_layout(data: TrainingData, time: TimeAxis, given: Sequence[str] | None) -> Layout | None:
    """The table's series, by the `given` columns or else by those found. None if it has none."""
    encoding = data.encoding
    features_of = _features_by_column(encoding, time)
    no_time_feature = encoding.missing_flag_of(time.feature)
    if given is None:
        names = _candidates(data, features_of)
    else:
        names = [_feature_column(name, list(features_of)) for name in dict.fromkeys(given)]
    sample = data.sampled_rows.x
    times = sample[_has_time(sample, no_time_feature), time.feature]
    recent = _recent_rows(data, time, no_time_feature, times, {n: features_of[n] for n in names})
    split = recent.best_split() if given is None else recent.split(names)
    if not (split.is_regular if given is None else split.links):
        if given is not None:
            data.journal.warnings.append(
                f"With seriesCols={names}, no series has two rows among the table's latest "
                f"{len(recent.times):,}, so the rows are not forecast as series. Name other "
                f"columns, or fit at most {policy.MAX_SERIES:,} series at a time."
            )
        return None

    columns = [name for name in features_of if name in split.columns]
    key_features = [j for name in columns for j in features_of[name]]
    code_features = [j for j in key_features if encoding.features[j].kind == "code"]
    return Layout(
        columns=columns,
        key_features=np.array(key_features, np.int64),
        code_features=np.array(code_features, np.int64),
        time=time,
        no_time_feature=no_time_feature,
        step=find_step(split.gaps, np.union1d(times, recent.times), time.is_date),
        series_count=int(split.series_count),
    )


def _features_by_column(encoding: Encoding, time: TimeAxis) -> dict[str, list[int]]:
    """The features of each column that has one value for a row, but for the time column."""
    time_recipe = encoding.recipe_of(time.feature)
    features_of: dict[str, list[int]] = {}
    for j in range(len(encoding.features)):
        recipe = encoding.recipe_of(j)
        if encoding.holds_words[j]:
            continue
        if not (recipe is time_recipe or recipe.is_vector or encoding.features[j].is_duration):
            features_of.setdefault(recipe.column, []).append(j)
    return features_of


def _feature_column(name: str, available: Sequence[str]) -> str:
    column = match(name, available)
    if column is None:
        raise DataError(
            f"seriesCols has {name!r}, which is the time column, a vector, or no feature of the "
            f"model. Name columns such as a store or an item. {suggest(name, available)}"
        )
    return column


def _candidates(data: TrainingData, features_of: dict[str, list[int]]) -> list[str]:
    """The columns to try, and to prefer in a tie: full categories, whole numbers, the rest."""
    x = data.sampled_rows.x

    def rank(name: str) -> int:
        first = features_of[name][0]
        recipe = data.encoding.recipe_of(first)
        if recipe.is_category:
            (column,) = recipe.decode(x[:, features_of[name]])
            return 0 if column.is_known.all() else 2
        return 2 if (x[:, first] % 1).any() else 1

    return sorted(features_of, key=rank)[: policy.MAX_CANDIDATE_COLUMNS]


def _recent_rows(
    data: TrainingData,
    time: TimeAxis,
    no_time_feature: int | None,
    sampled_times: Array,
    features_of: dict[str, list[int]],
) -> _RecentRows:
    """All rows from a time on: enough for several steps of every series, within a bound."""
    latest_first = np.sort(sampled_times)[::-1]
    rows_per_sampled = data.row_count / len(latest_first)

    def time_with(rows: int) -> float:
        position = int(rows / rows_per_sampled)
        return float(latest_first[position]) if position < len(latest_first) else -np.inf

    several_times = float(np.unique(sampled_times)[-policy.RECENT_TIMES :][0])
    since = min(several_times, time_with(policy.MIN_RECENT_ROWS))
    since = max(since, time_with(policy.MAX_RECENT_ROWS))
    # A table that has few times is cut between them, so the bound may need the later one.
    if np.count_nonzero(sampled_times >= since) * rows_per_sampled > 2 * policy.MAX_RECENT_ROWS:
        since = np.nextafter(since, np.inf)

    def times_and_hashes(blocks: Iterator[Block]) -> list[tuple[Array, list[Array]]]:
        pieces = []
        for block in blocks:
            x = block.x[_has_time(block.x, no_time_feature) & (block.x[:, time.feature] >= since)]
            hashes = [fingerprints(x[:, features]) for features in features_of.values()]
            pieces.append((x[:, time.feature].copy(), hashes))
        return pieces

    pieces = data.table.subsets.parts.fold(times_and_hashes, operator.add) or []
    times = np.concatenate([piece_times for piece_times, _ in pieces])
    order = np.argsort(times, kind="stable")
    codes = {}
    for position, name in enumerate(features_of):
        hashes = np.concatenate([piece_hashes[position] for _, piece_hashes in pieces])
        codes[name] = pd.factorize(hashes[order])[0]
    # With no rows at all, one stands in, and has no gap.
    if not len(times):
        return _RecentRows(np.zeros(1), dict.fromkeys(features_of, np.zeros(1, np.int64)))
    return _RecentRows(times[order], codes)
