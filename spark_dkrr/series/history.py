"""A series' recent labels as columns: its means over several spans, and its earlier seasons."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_dkrr.kernels import Array
from spark_dkrr.parts import saved_as
from spark_dkrr.policy import series as policy


@saved_as("History")
@dataclass(frozen=True, eq=False)
class History:
    """Which of a series' last `length` steps are looked at."""

    length: int
    #: The numbers of last steps whose means are columns, ascending. The last but one is `recent`.
    spans: tuple[int, ...]
    #: The seasons, in steps, from which the same phase is looked up, and in how many cycles.
    seasons: tuple[int, ...]
    cycles: int
    #: For each season: the steps over which the level then is compared with the level now, and the
    #: steps on either side of the phase that are averaged.
    level_spans: tuple[int, ...]
    neighbours: tuple[int, ...]

    @staticmethod
    def of(seasons: list[int], phases: int, min_recent: int) -> History:
        """For a table with these seasons, of which the kernel in time has up to `phases` steps."""
        recent = phases * -(-min_recent // phases)
        spans = (1, 3, max(6, recent // 4), recent, 2 * recent)
        seasons = seasons[-policy.LAGGED_SEASONS :]
        level_spans = [int(np.clip(season // 4, *policy.LEVEL_SPANS)) for season in seasons]
        wanted = policy.LAGGED_CYCLES * max(seasons, default=0) + max(level_spans, default=0)
        return History(
            length=min(policy.MAX_HISTORY, max(wanted, spans[-1])),
            spans=spans,
            seasons=tuple(seasons),
            cycles=policy.LAGGED_CYCLES,
            level_spans=tuple(level_spans),
            # Around the same day of last year, whole weeks keep the weekdays in balance.
            neighbours=tuple(phases if season > phases else 1 for season in seasons),
        )

    @property
    def recent(self) -> int:
        """The steps that make a series' recent level: whole seasons, and not too few."""
        return self.spans[-2]

    def forecasts(self, labels: Array, which: Array, leads: Array) -> Array:
        """A column for each simple forecast of the rows' series `which`. It is NaN if unknown."""
        used, which = np.unique(which, return_inverse=True)
        is_known = ~np.isnan(labels[used])
        totals = np.pad(np.nancumsum(labels[used], axis=1), ((0, 0), (1, 0)))
        counts = np.pad(np.cumsum(is_known, axis=1), ((0, 0), (1, 0)))

        def mean(end: Array | int, span: int) -> Array:
            """Of the `span` steps before the column `end`."""
            first = np.clip(end - span, 0, self.length)
            last = np.clip(end, 0, self.length)
            count = counts[which, last] - counts[which, first]
            total = totals[which, last] - totals[which, first]
            means: Array = total / np.where(count, count, np.nan)
            return means

        columns = [mean(self.length, span) for span in self.spans]
        for season, level_span, around in zip(
            self.seasons, self.level_spans, self.neighbours, strict=True
        ):
            ends_of_cycles = [self.length - season * k for k in range(1, self.cycles + 1)]
            phase = (leads - 1) % season
            then = [mean(end + phase + 1, 1) for end in ends_of_cycles]
            level = mean(self.length, level_span)
            changes = [level - mean(end, level_span) for end in ends_of_cycles]
            moved = np.add(then, changes)
            position = ends_of_cycles[0] + phase
            columns += [
                then[0],
                moved[0],
                # One odd year, such as that of a strike, cannot move a median.
                _known_median(moved),
                # A holiday may fall a step earlier or later than it did.
                mean(position, around) + changes[0],
                mean(position + 1 + around, around) + changes[0],
            ]
        return np.column_stack(columns)


def _known_median(values: Array) -> Array:
    """The median of each column's values that are not NaN, or NaN."""
    ordered = np.sort(values, axis=0)
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    middles = np.array([(counts - 1).clip(0) // 2, counts // 2])
    medians: Array = np.take_along_axis(ordered, middles, axis=0).mean(axis=0)
    return medians
