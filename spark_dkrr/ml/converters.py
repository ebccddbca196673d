"""Type converters for the Params. They take NumPy values and give JSON ones.

Only types are checked here. Ranges are checked when `fit` or `transform` starts, as in MLlib.
"""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

Converter = Callable[[Any], Any]


def number(value: Any) -> float:
    """Return a real number as a float. A boolean does not count as one."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise TypeError(f"Give a number, not {value!r}.")
    return float(value)


def integer(value: Any) -> int:
    """Return a whole number, such as 4 or 4.0, as an int."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise TypeError(f"Give a whole number, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def boolean(value: Any) -> bool:
    """Return Python's or NumPy's True or False as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"Give True or False, not {value!r}.")
    return bool(value)


def text(value: Any) -> str:
    """Return Python's or NumPy's string as a str."""
    if not isinstance(value, str):
        raise TypeError(f"Give a string, not {value!r}.")
    return str(value)


def _is_sequence(value: Any) -> bool:
    """Return whether `value` holds several values, as a list, an array or a Vector does."""
    return not isinstance(value, str) and (hasattr(value, "__iter__") or hasattr(value, "toArray"))


def texts(value: Any) -> list[str]:
    """Return a sequence of strings as a list."""
    if not _is_sequence(value):
        raise TypeError(f"Give a list of names, not {value!r}.")
    return [text(item) for item in value]


def checked(convert: Converter, many: bool, value: Any) -> Any:
    """Convert one value, or with `many` also a list of values. None stays None."""
    if many and isinstance(value, np.ndarray):
        value = value.tolist()
    if many and _is_sequence(value):
        return [convert(item) for item in value]
    return None if value is None else convert(value)
