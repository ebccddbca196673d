"""Rows in Python's own containers, as cells. `ml/sources.py` does the same for Spark's columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_dkrr.columns.cells import as_numpy
from spark_dkrr.columns.dates import SECONDS_PER_DAY
from spark_dkrr.columns.names import match, require
from spark_dkrr.columns.recipe import Recipe
from spark_dkrr.columns.spec import ColumnType
from spark_dkrr.errors import DataError

#: A Python integer above this may not fit in a double.
_MAX_DOUBLE = 1e300


def _check_distinct(names: Sequence[Any]) -> None:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns are named {repeated!r}. Rename or drop one.")


def _as_record(value: Any) -> Mapping[Any, Any] | None:
    """Return a dictionary, Row, named tuple, Series or NumPy record as a mapping, or else None."""
    for method in ("asDict", "_asdict"):
        if hasattr(type(value), method):
            return dict(getattr(value, method)())
    if isinstance(value, np.void):
        return {name: value[name] for name in value.dtype.names or ()}
    if hasattr(value, "iloc") and any(isinstance(name, str) for name in value.index):
        _check_distinct(list(value.index))
        return dict(value.items())
    return value if isinstance(value, Mapping) else None


class NamedColumns:
    """The columns of a local table, or of one row, by name."""

    def __init__(self, columns: Any, keys: Sequence[Any], is_single_row: bool = False) -> None:
        self._columns = columns
        self._keys = list(keys)
        self._key_by_name = {str(key): key for key in keys}
        #: Whether one row was given, and not a table. For a dictionary, `get` finds out.
        self.is_single_row = is_single_row

    @staticmethod
    def of(value: Any) -> NamedColumns | None:
        """Wrap a table, a row or a list of rows. Return None if it has no names."""
        if hasattr(type(value), "sparkSession"):
            raise DataError("predict takes local rows. For a Spark DataFrame, call transform.")
        for attribute in ("column_names", "columns"):
            if hasattr(type(value), attribute):
                return NamedColumns(value, getattr(value, attribute))
        if isinstance(value, np.ndarray) and value.dtype.names:
            return NamedColumns(np.atleast_1d(value), value.dtype.names)
        record = _as_record(value)
        if record is not None:
            return NamedColumns(record, list(record), is_single_row=True)
        if isinstance(value, list | tuple) and value and _as_record(value[0]) is not None:
            records = [_as_record(row) or {} for row in value]
            keys = list(dict.fromkeys(key for record in records for key in record))
            columns = {key: [record.get(key) for record in records] for key in keys}
            return NamedColumns(columns, keys)
        return None

    @property
    def names(self) -> list[str]:
        return list(self._key_by_name)

    def has(self, name: str) -> bool:
        return match(name, self._key_by_name) is not None

    def get(self, name: str, vector: bool = False) -> Any:
        """Return the values of a column, or of a struct's field that is named `struct.field`."""
        struct_name, _, field = name.rpartition(".")
        if struct_name and not self.has(name) and self.has(struct_name.partition(".")[0]):
            return [(_as_record(struct) or {}).get(field) for struct in self.get(struct_name)]
        key = self._key_by_name[require(name, self.names)]
        _check_distinct([other for other in self._keys if other == key])
        values = self._columns[key]
        # A dictionary may hold one row or whole columns.
        cell_dimensions = 1 if vector else 0
        if self.is_single_row and not hasattr(values, "toArray"):
            self.is_single_row = np.ndim(values) <= cell_dimensions
        return [values] if self.is_single_row else values


def _as_vectors(values: Any) -> pa.Array:
    """Convert lists, arrays or Spark's Vectors to lists of doubles."""
    if hasattr(values, "to_pylist"):
        values = values.to_pylist()
    rows = [row.toArray() if hasattr(row, "toArray") else row for row in values]
    return pa.array(rows, pa.list_(pa.float64()), from_pandas=True)


def _cell_text(value: Any) -> str | None:
    return None if value is None else str(getattr(value, "start_time", value))


def as_arrow(values: Any) -> pa.Array:
    """Convert a local column to one plain Arrow array. Values of mixed types become text.

    A pandas categorical becomes its values, as it does on its way into Spark. A pandas Period
    becomes its first moment.
    """
    if hasattr(values, "to_arrow"):
        values = values.to_arrow()
    try:
        array = values if hasattr(values, "null_count") else pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        if any(hasattr(value, "toArray") for value in values):
            return _as_vectors(values)
        return pa.array([_cell_text(value) for value in values], pa.string())
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if getattr(array.type, "extension_name", "") == "pandas.period":
        return pa.array(array.to_pandas().dt.start_time, from_pandas=True)
    return array


def _is_number(arrow_type: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(test(arrow_type) for test in tests)


def column_type_of(arrow_type: pa.DataType) -> ColumnType | None:
    """Return the column type that an Arrow type stands for, or None if it has no encoding."""
    if pa.types.is_boolean(arrow_type):
        return "boolean"
    if _is_number(arrow_type):
        return "number"
    if pa.types.is_timestamp(arrow_type) and arrow_type.tz:
        return "timestamp"
    if isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        is_numeric = column_type_of(arrow_type.value_type) in ("number", "boolean")
        return "vector" if is_numeric else None
    unusable = (pa.types.is_nested, pa.types.is_binary, pa.types.is_duration)
    if isinstance(arrow_type, pa.BaseExtensionType) or any(test(arrow_type) for test in unusable):
        return None
    return "text"


def _as_text(array: pa.Array) -> pa.Array:
    """Write the values as Spark casts them to strings."""
    if not pa.types.is_timestamp(array.type):
        return array.cast(pa.string())
    if array.type.tz:
        array = pc.local_timestamp(array)
    text = array.cast(pa.timestamp("us"), safe=False).cast(pa.string())
    # Arrow writes all six digits of the fraction of a second, and Spark no trailing zeros.
    return pc.utf8_rtrim(pc.utf8_rtrim(text, "0"), ".")


def as_cells(array: pa.Array, as_text: bool = False) -> pa.Array:
    """Convert an Arrow array to the cells of its column type, or to text."""
    column_type = column_type_of(array.type)
    if as_text or column_type in ("text", None):
        return _as_text(array)
    if column_type == "vector":
        return array.cast(pa.list_(pa.float64()))
    if column_type == "timestamp":
        moments = as_numpy(array).astype("datetime64[us]")
        seconds = (moments - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        return pa.array(seconds / SECONDS_PER_DAY)
    if pa.types.is_decimal(array.type):
        # Arrow's direct cast can miss the nearest double, which Spark and text both give.
        array = array.cast(pa.string())
    return array.cast(pa.float64(), safe=False)


def _is_one_number(values: Any) -> bool:
    if type(values) is not list or len(values) != 1:
        return False
    return isinstance(values[0], float | int) and abs(values[0]) < _MAX_DOUBLE


def cells_for(recipe: Recipe, values: Any) -> pa.Array:
    """Convert a local column to the cells that `recipe` takes."""
    if recipe.is_vector:
        return _as_vectors(values)
    # One request to a service takes this way, which is several times quicker.
    if recipe.takes_doubles("number") and _is_one_number(values):
        return pa.array(np.array(values, np.float64))
    array = as_arrow(values)
    return as_cells(array, as_text=not recipe.takes_doubles(column_type_of(array.type)))
