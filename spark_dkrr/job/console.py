"""Writes the job's log lines and its progress to standard error."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

# With the clock and the count of tasks, a bar and a step's name fit a terminal of 80 characters.
_BAR_WIDTH = 24
_STEP_NAME_WIDTH = 40
# A bar is redrawn often enough to look alive. A log file needs no such pace.
_POLL_SECONDS_ON_TERMINAL = 0.5
_POLL_SECONDS_IN_LOG = 5
# A log file gets a line of progress only after this long a silence, so that it stays short.
_MAX_SILENT_SECONDS = 20
# The terminal's codes for going to the start of the line and erasing it.
_ERASE_LINE = "\r\x1b[K"


def under_spark_submit() -> bool:
    """Return whether spark-submit started this process, so that its JVM is already running."""
    # Databricks has a gateway too, but shows a task's own standard error and not the JVM's.
    return "PYSPARK_GATEWAY_PORT" in os.environ and "DATABRICKS_RUNTIME_VERSION" not in os.environ


class _Stream(NamedTuple):
    """Where the log goes, and whether a person is watching it on a terminal."""

    write: Callable[[str], Any]
    is_terminal: bool


def _standard_error() -> _Stream:
    """Return the stream that the user sees as standard error.

    spark-submit joins Python's standard error to standard output, so there it is the JVM's.
    """
    if under_spark_submit():
        with suppress(Exception):
            return _jvm_standard_error()

    def write(text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)

    return _Stream(write, sys.stderr.isatty())


def _jvm_standard_error() -> _Stream:
    from pyspark import SparkContext

    SparkContext._ensure_initialized()
    java_stream = SparkContext._jvm.java.lang.System.err  # type: ignore[union-attr]

    def write(text: str) -> None:
        java_stream.write(bytearray(text.encode()))

    return _Stream(write, _parent_writes_to_terminal())


def _parent_writes_to_terminal() -> bool:
    """Return whether the parent process's standard error is a terminal. Only Linux can tell."""
    try:
        device = os.readlink(f"/proc/{os.getppid()}/fd/2")
    except OSError:
        return False
    return device.startswith(("/dev/pts", "/dev/tty"))


class Console(logging.Handler):
    """A log handler that puts the elapsed time before each line, and shows Spark's progress.

    A log message that is not indented announces a step of the job, and labels the progress bar.
    """

    def __init__(self) -> None:
        super().__init__()
        self._stream = _standard_error()
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._step_name = "Starting"

    def emit(self, record: logging.LogRecord) -> None:
        """Write one record of the log."""
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            message = f"warning: {message}"
        elif not message.startswith(" "):
            self._step_name = message[:_STEP_NAME_WIDTH]
        self.write_line(f"{self._elapsed()} {message}")

    def write_line(self, text: str) -> None:
        """Write `text` and a line break, in place of the progress bar if one is showing."""
        self._last_line_time = time.monotonic()
        # A column's name or a cell must not be able to steer the terminal.
        printable = "".join(char if char.isprintable() or char == "\n" else " " for char in text)
        erase_bar = _ERASE_LINE if self._stream.is_terminal else ""
        self._stream.write(f"{erase_bar}{printable}\n")

    @contextmanager
    def showing_progress(self, status_tracker: Any) -> Iterator[None]:
        """Show how far Spark's running stages are, for as long as the block runs.

        Spark Connect has no status tracker. With None, nothing is shown.
        """
        if status_tracker is None:
            yield
            return
        stop = threading.Event()
        thread = threading.Thread(target=self._poll, args=(status_tracker, stop), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            if self._stream.is_terminal:
                self._stream.write(_ERASE_LINE)

    def _poll(self, status_tracker: Any, stop: threading.Event) -> None:
        """Show the task counts of the active stages at intervals, until `stop` is set."""
        interval = _POLL_SECONDS_ON_TERMINAL if self._stream.is_terminal else _POLL_SECONDS_IN_LOG
        # A failure to show progress is no reason to disturb the job.
        with suppress(Exception):
            while not stop.wait(interval):
                stages = map(status_tracker.getStageInfo, status_tracker.getActiveStageIds())
                known_stages = [stage for stage in stages if stage]
                done_tasks = sum(stage.numCompletedTasks for stage in known_stages)
                all_tasks = sum(stage.numTasks for stage in known_stages)
                self._show_progress(done_tasks, all_tasks)

    def _show_progress(self, done_tasks: int, all_tasks: int) -> None:
        """Redraw the bar on a terminal. Elsewhere, write a line if the log has long been silent."""
        elapsed = self._elapsed()
        if self._stream.is_terminal:
            done_width = _BAR_WIDTH * done_tasks // max(1, all_tasks)
            bar = ("#" * done_width).ljust(_BAR_WIDTH, ".")
            counts = f"{done_tasks}/{all_tasks}"
            self._stream.write(f"{_ERASE_LINE}{elapsed} [{bar}] {counts} {self._step_name}")
        elif all_tasks and time.monotonic() - self._last_line_time > _MAX_SILENT_SECONDS:
            self.write_line(f"{elapsed}   {done_tasks} of {all_tasks} tasks of this step are done")

    def _elapsed(self) -> str:
        """Return the time since the job started, as minutes and seconds."""
        minutes, seconds = divmod(int(time.monotonic() - self._start_time), 60)
        return f"{minutes:2}:{seconds:02}"
