"""The shape of a fold: a few tasks make sums, and a tree adds those until they fit in a wave."""

from __future__ import annotations

from math import ceil

#: The size that a sum is taken to have where its caller does not say.
SUM_BYTES = 4 << 20
# Each task yields a sum, so they should be few. This many for each core even out their lengths.
_TASKS_PER_CORE = 4
# There is also a task for every so many items, so that a cluster which can grow sees a reason to.
_ITEMS_PER_TASK = 256
# The sums that a task of the tree holds at once.
_TREE_TASK_BYTES = 64 << 20
# Every level is a shuffle, so a task adds at least this many sums, however large they are.
_MIN_FAN_IN = 4
# A task adds its sums one after another, and so does the driver, so neither gets more than this.
_MAX_FAN_IN = 16


def fold_tasks(partitions: int, items: int, cores: int) -> int:
    """Return how many tasks make the first sums, from `items` held in `partitions`."""
    return min(partitions, max(_TASKS_PER_CORE * cores, items // _ITEMS_PER_TASK))


def fan_in(sum_bytes: int) -> int:
    """Return how many sums one task of the tree adds up."""
    sums_that_fit = _TREE_TASK_BYTES // max(1, sum_bytes)
    return max(_MIN_FAN_IN, min(sums_that_fit, _MAX_FAN_IN))


def tree_levels(tasks: int, sum_bytes: int, wave_bytes: int) -> list[int]:
    """Return the number of tasks at each level of the tree that adds up the sums of `tasks`.

    The driver adds the sums of the last level. There is no level if it can take them all.
    """
    sums_in_a_wave = wave_bytes // max(1, sum_bytes)
    max_driver_sums = max(1, min(sums_in_a_wave, _MAX_FAN_IN))
    levels = []
    while tasks > max_driver_sums:
        tasks = ceil(tasks / fan_in(sum_bytes))
        levels.append(tasks)
    return levels
