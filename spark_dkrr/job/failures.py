"""Turns an exception into the job's exit code and a message of one line."""

from __future__ import annotations

import re

from spark_dkrr.errors import DataError, ModelFormatError, ParameterError

# Schedulers act on these codes, so they are part of the public interface.
EXIT_FAILED = 1
EXIT_USAGE = 2
EXIT_BAD_DATA = 3
EXIT_NOT_GOOD_ENOUGH = 4
EXIT_DRIFTED = 5
# The shell's convention for Ctrl-C: 128 plus the number of SIGINT.
EXIT_INTERRUPTED = 130


class NotGoodEnough(Exception):
    """The model's test RMSE is above `--max-test-rmse`."""


class Drifted(Exception):
    """A column of the new rows has drifted by more than `--max-drift`."""


# The package's own errors, whose messages are written for the user and are shown as they are.
_EXIT_CODES: dict[type[Exception], int] = {
    ParameterError: EXIT_USAGE,
    DataError: EXIT_BAD_DATA,
    ModelFormatError: EXIT_BAD_DATA,
    NotGoodEnough: EXIT_NOT_GOOD_ENOUGH,
    Drifted: EXIT_DRIFTED,
}
# What a Spark error says when the input is at fault. The last is our error, raised in a task.
_SIGNS_OF_BAD_DATA = (
    "FAILED_READ_FILE",
    "MALFORMED_RECORD",
    "is not a Parquet file",
    "DataError: ",
)
# A line of a stack trace that names an exception and has a message: "ValueError: bad cell".
_EXCEPTION_LINE = re.compile(r"(Error|Exception): \S")
# All of such a line up to the message of the last exception that it names.
_BEFORE_THE_MESSAGE = re.compile(r"^.*(Error|Exception): ")
# Spark may put a whole query plan in its message.
_MAX_CAUSE_CHARACTERS = 400


def root_cause(error: BaseException) -> str:
    """Return the one line of an error that says what went wrong.

    A Spark error holds whole stack traces, in which the last exception named is the first cause.
    """
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if not lines:
        return type(error).__name__
    exception_lines = [line for line in lines if _EXCEPTION_LINE.search(line)]
    line = exception_lines[-1] if exception_lines else lines[0]
    return _BEFORE_THE_MESSAGE.sub("", line)[:_MAX_CAUSE_CHARACTERS]


def exit_code_and_message(error: BaseException) -> tuple[int, str]:
    """Return the code that the job exits with after `error`, and what it tells the user."""
    if isinstance(error, KeyboardInterrupt):
        return EXIT_INTERRUPTED, "The job was stopped. Any earlier output is as it was."
    for error_type, exit_code in _EXIT_CODES.items():
        if isinstance(error, error_type):
            return exit_code, str(error)
    if isinstance(error, ModuleNotFoundError) and error.name:
        extra = "spark" if error.name == "pyspark" else "job"
        message = f"{error.name} is not installed. Install spark-dkrr with its extra '{extra}'."
        return EXIT_FAILED, message
    message = f"{root_cause(error)} (--verbose shows the whole error.)"
    if any(sign in str(error) for sign in _SIGNS_OF_BAD_DATA):
        return EXIT_BAD_DATA, message
    return EXIT_FAILED, message
