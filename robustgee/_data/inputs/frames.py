"""From other libraries' frames and from plain lists to pandas, without losing anything on the way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def is_foreign(values: object) -> bool:
    """Whether this is a frame or column of another library, such as Polars or Arrow."""
    return hasattr(values, "to_pandas") and not isinstance(values, pd.Series | pd.DataFrame)


def has_lost_digits(column: pd.Series) -> bool:
    """Whether a column holds floats so large that different whole numbers may have been rounded to the same one."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind != "f":
        return False
    exact_below = 2.0 ** (np.finfo(column.dtype).nmant + 1)
    return bool((column.abs() >= exact_below).any())


def as_series(values: Any) -> pd.Series:
    """A column of any library, or a list, as a Series.

    pandas turns whole numbers beside a missing value into floats. Where that would lose digits, they stay objects.
    """
    if is_foreign(values):
        return _from_foreign(values)
    column = pd.Series(values)
    if isinstance(values, list | tuple | np.ma.MaskedArray) and has_lost_digits(column):
        if isinstance(values, np.ma.MaskedArray):
            values = values.tolist()
        return pd.Series(values, dtype=object)
    return column


def _from_foreign(values: Any) -> pd.Series:
    """A Polars or Arrow column as a Series. It goes through a list if direct conversion fails or loses digits."""
    try:
        column = values.to_pandas()
    except (
        ImportError,
        TypeError,
        ValueError,
    ):  # Polars converts through pyarrow, which may be absent or lack the type.
        column = as_series(_as_list(values)).rename(getattr(values, "name", None))
        is_polars_enum = type(getattr(values, "dtype", None)).__name__ == "Enum"
        if is_polars_enum:
            column = column.astype(pd.CategoricalDtype(values.dtype.categories.to_list(), ordered=True))
    if has_lost_digits(column) and column.hasnans:
        column = as_series(_as_list(values)).rename(column.name)
    return _sorted_categories(column)


def _as_list(values: Any) -> list[object]:
    if hasattr(values, "to_list"):
        return values.to_list()
    return values.to_pylist()


def _sorted_categories(column: pd.Series) -> pd.Series:
    """Sort the categories of an unordered column.

    Polars and Arrow list them in order of appearance, which would let the order of the rows matter.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def to_pandas(values: Any) -> Any:
    """A Polars or Arrow frame or column as pandas' own. Anything else is returned as it is."""
    if not is_foreign(values):
        return values
    is_frame = hasattr(values, "schema")
    if is_frame:
        names = getattr(values, "column_names", None) or values.columns
        return pd.DataFrame({name: _from_foreign(values[name]) for name in names}, copy=False)
    if hasattr(values, "to_list") or hasattr(values, "to_pylist"):
        return _from_foreign(values)
    return values.to_pandas()


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame, which may share memory with the caller's and must not be written to."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        if all(map(np.isscalar, data.values())):
            return pd.DataFrame(dict(data), index=[0])
        return pd.DataFrame({name: _unlabelled(values) for name, values in data.items()})
    is_structured_array = bool(getattr(getattr(data, "dtype", None), "names", None))
    if is_structured_array:
        return pd.DataFrame(data)
    raise TypeError(f"data must be a pandas or Polars DataFrame or a dict of columns, not {type(data).__name__}.")


def _unlabelled(values: object) -> object:
    """Convert a list or a foreign column to an array without an index, so that it is matched by position."""
    if is_foreign(values) or isinstance(values, list | tuple):
        return as_series(values).array
    return values
