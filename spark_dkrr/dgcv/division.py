"""Choosing the number of subsets m and of validation subsets m*, and forming the subsets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import ceil

import numpy as np

from spark_dkrr.dgcv.placement import given_subsets, sort_rows, starts
from spark_dkrr.dgcv.settings import Division
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.dgcv.survey import Input, Survey
from spark_dkrr.errors import DataError, ParameterError
from spark_dkrr.policy import dgcv as policy


def default_count(rows: int) -> int:
    """Return the default m for a table of so many rows."""
    return 1 if rows <= policy.ONE_SUBSET_ROWS else ceil(rows / policy.SUBSET_ROWS)


def even_sizes(rows: int, count: int) -> list[int]:
    """Return `count` sizes that add up to `rows` and differ by at most one, the larger first."""
    size, remainder = divmod(rows, count)
    return [size + 1] * remainder + [size] * (count - remainder)


def layouts(survey: Survey, division: Division) -> list[list[int]]:
    """Return the sizes of the subsets for each m that is to be tried, by ascending m."""
    if not survey.rows:
        raise DataError("There are no rows to fit. Check the input and any filter on it.")
    if division.given_subsets:
        sizes = survey.given_sizes()
        if division.subset_counts not in (None, (len(sizes),)):
            raise ParameterError(
                f"numSubsets disagrees with the {len(sizes)} subsets that subsetCol or "
                "shuffle=False gives. Leave numSubsets unset."
            )
        return [sizes]

    counts = sorted(set(division.subset_counts or [default_count(survey.rows)]))
    if counts[-1] > survey.rows:
        raise ParameterError(
            f"numSubsets ({counts[-1]}) is more than the number of rows ({survey.rows}). "
            "Lower it, or leave it unset."
        )
    if division.subset_counts is None:
        _check_validation_subsets(division, counts[0])
    return [even_sizes(survey.rows, count) for count in counts]


def _check_validation_subsets(division: Division, subset_count: int) -> None:
    if division.validation_subsets is not None and division.validation_subsets > subset_count:
        raise ParameterError(
            f"numValidationSubsets ({division.validation_subsets}) is more than the number of "
            f"subsets ({subset_count}). Lower it, raise numSubsets, or leave it unset."
        )


def _validation_subset_count(
    sizes: Sequence[int], scorable_rows: Sequence[int], division: Division
) -> int:
    """Return m*. By default, it is the fewest subsets that hold the wanted validation rows."""
    if division.score_all_subsets:
        return len(sizes)
    if division.validation_subsets is not None:
        _check_validation_subsets(division, len(sizes))
        return division.validation_subsets
    default_rows = np.clip(
        sum(sizes) / policy.ROWS_PER_VALIDATION_ROW,
        policy.MIN_VALIDATION_ROWS,
        policy.MAX_VALIDATION_ROWS,
    )
    wanted_rows = division.validation_rows or default_rows
    last_needed = int(np.searchsorted(np.cumsum(scorable_rows), wanted_rows))
    return min(len(sizes), last_needed + 1)


def validation_limit(sizes: Sequence[int], scorable_rows: Sequence[int], division: Division) -> int:
    """Return the number of rows in the m* validation subsets, which are the first subsets.

    `scorable_rows` counts, for each subset, the rows whose validation weight is not zero.
    """
    count = _validation_subset_count(sizes, scorable_rows, division)
    if not sum(scorable_rows[:count]):
        raise DataError(
            f"validationWeightCol is zero in all of the first {count} subsets, so nothing can be "
            "scored. Raise numValidationSubsets, or give more rows a weight."
        )
    return int(starts(sizes)[count])


@contextmanager
def divided(source: Input, division: Division, centre: bool) -> Iterator[list[Subsets]]:
    """Form the subsets for each m, by ascending m, and release them afterwards.

    With `centre`, the label's mean is subtracted. Every m has the validation rows of the smallest,
    so that their scores can be compared.
    """
    engine = source.engine
    with ExitStack() as stack:
        sorted_rows = None if division.given_subsets else sort_rows(stack, source, division.seed)
        subsets_by_m = []
        for sizes in layouts(source.survey, division):
            if sorted_rows is None:
                parts = given_subsets(stack, source)
            else:
                parts = sorted_rows.random_subsets(stack, sizes, engine.parallelism)
            subsets_by_m.append(Subsets.of(engine, parts, sizes, centre))
        smallest_m = subsets_by_m[0]
        limit = validation_limit(smallest_m.sizes, smallest_m.scorable_rows, division)
        yield [subsets.with_validation_rows(limit) for subsets in subsets_by_m]
