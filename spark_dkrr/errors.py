"""The errors that a user can mend, each with a message that says how."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

#: A longer list of valid names would bury the message.
_MAX_LISTED_NAMES = 20


class ParameterError(ValueError):
    """A parameter, or a combination of them, is not valid.

    It is raised when `fit` or `transform` starts. The message names the parameter and a remedy.

    Examples
    --------
    >>> from spark_dkrr import KernelRidgeRegression, ParameterError
    >>> try:
    ...     KernelRidgeRegression(kernel="gausian").fit(spark.range(10))
    ... except ParameterError as error:
    ...     print(error)
    kernel 'gausian' is not known. Did you mean 'gaussian'?
    """


class DataError(ValueError):
    """The rows cannot be used as they are. The message names the column and a remedy.

    Examples
    --------
    >>> from spark_dkrr import DataError, KernelRidgeRegression
    >>> try:
    ...     KernelRidgeRegression(featuresCols=["id"], labelCol="price").fit(spark.range(10))
    ... except DataError as error:
    ...     print("'price'" in str(error))
    True
    """


class ModelFormatError(ValueError):
    """A saved model is missing, damaged or from a newer release.

    Examples
    --------
    >>> from spark_dkrr import ModelFormatError, load_local
    >>> try:
    ...     load_local(f"{folder}/missing")
    ... except ModelFormatError as error:
    ...     print(str(error).replace(folder, "models"))
    There is no model at models/missing. Check the path.
    """


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that names the nearest valid name, or else lists the valid names."""
    typed = name.casefold()
    spellings = {option.casefold(): option for option in valid}
    nearest = difflib.get_close_matches(typed, spellings, n=1)
    if not nearest:
        # Two swapped letters leave too little in common in a short name, so try anagrams.
        nearest = [option for option in spellings if sorted(option) == sorted(typed)]
    if nearest:
        return f"Did you mean {spellings[nearest[0]]!r}?"
    listed = [repr(option) for option in spellings.values()]
    if len(listed) > _MAX_LISTED_NAMES:
        listed = [*listed[:_MAX_LISTED_NAMES], "..."]
    return f"Choose from {', '.join(listed)}."
