"""The memory, cores and threads of the process that this runs in."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import ceil
from pathlib import Path
from typing import NamedTuple

# Where Linux shows a container's limits. Version 2 of cgroups has other files than version 1.
_CGROUP = Path("/sys/fs/cgroup")
_MEMORY_LIMIT_FILES = ("memory.max", "memory/memory.limit_in_bytes")
# Each of these groups of files holds two numbers: a CPU time, and the period that it is allowed in.
_CPU_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
# A guess for a system that does not tell its memory. It can cause a warning, but never a refusal.
_ASSUMED_BYTES = 16 << 30
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


class Machine(NamedTuple):
    """The resources of a machine, or of the container that a process is confined to."""

    #: In bytes.
    memory: int
    cores: int
    #: Whether the cores are a container's own. If not, they may be those of a much larger host.
    has_quota: bool = False
    #: Whether the system told its memory.
    measured: bool = True


def _cgroup_numbers(*names: str) -> list[int]:
    """Return the numbers in these files of the container, or none if they set no limit."""
    try:
        numbers = [int(word) for name in names for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        # Version 2 writes "max" for no limit.
        return []
    # Version 1 writes -1.
    return numbers if all(number > 0 for number in numbers) else []


def _memory_limits() -> list[int]:
    """Return the container's and the machine's memory in bytes, as far as they can be read."""
    limits = [limit for name in _MEMORY_LIMIT_FILES for limit in _cgroup_numbers(name)]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return limits


def _cpu_quotas() -> list[int]:
    """Return the container's limits on CPU time, in whole cores."""
    quotas = []
    for names in _CPU_QUOTA_FILES:
        numbers = _cgroup_numbers(*names)
        if len(numbers) == 2:
            cpu_time, period = numbers
            quotas.append(ceil(cpu_time / period))
    return quotas


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def this_machine() -> Machine:
    """Return the memory and the cores that this process may use."""
    memory_limits = _memory_limits()
    quotas = _cpu_quotas()
    return Machine(
        memory=min(memory_limits, default=_ASSUMED_BYTES),
        cores=min([_visible_cores(), *quotas]),
        has_quota=bool(quotas),
        measured=bool(memory_limits),
    )


@contextmanager
def task_threads(cpus: int) -> Iterator[None]:
    """Hold BLAS to a task's CPUs inside the context.

    Spark sets OMP_NUM_THREADS for its workers, but a library's own variable overrides that.
    Executors need not have threadpoolctl; without it Spark's setting stands.
    """
    thread_settings = {os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    limiter = None
    if thread_settings != {str(cpus)}:
        with suppress(ImportError):
            from threadpoolctl import threadpool_limits

            limiter = threadpool_limits(cpus)
    try:
        yield
    finally:
        if limiter is not None:
            limiter.__exit__(None, None, None)
