"""From other libraries' frames and from plain lists to pandas, without losing anything on the way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def is_foreign(values: object) -> bool:
    return hasattr(values, "to_pandas") and not isinstance(values, pd.Series | pd.DataFrame)


def has_lost_digits(column: pd.Series) -> bool:
    """Whether a column of floats is so large that it may have been distinct whole numbers."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind != "f":
        return False
    return bool((column.abs() >= 2.0 ** (np.finfo(column.dtype).nmant + 1)).any())


def as_series(values: Any) -> pd.Series:
    """A column of any library, or a list. Whole numbers beside a missing value stay exact."""
    if is_foreign(values):
        return _from_foreign(values)
    column = pd.Series(values)
    if isinstance(values, list | tuple | np.ma.MaskedArray) and has_lost_digits(column):
        return pd.Series(values.tolist() if isinstance(values, np.ndarray) else values, dtype=object)
    return column


def _from_foreign(values: Any) -> pd.Series:
    def listed() -> list[object]:
        return values.to_list() if hasattr(values, "to_list") else values.to_pylist()

    try:
        column = values.to_pandas()
    except (ImportError, TypeError):  # Polars converts through pyarrow, which may be absent or too old.
        column = as_series(listed()).rename(getattr(values, "name", None))
        if type(getattr(values, "dtype", None)).__name__ == "Enum":
            column = column.astype(pd.CategoricalDtype(values.dtype.categories.to_list(), ordered=True))
    if has_lost_digits(column) and column.hasnans:
        column = as_series(listed()).rename(column.name)
    return _sorted_categories(column)


def _sorted_categories(column: pd.Series) -> pd.Series:
    """Polars and Arrow list unordered categories as they come, which would let the order of the rows matter."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def to_pandas(values: Any) -> Any:
    """A Polars or Arrow frame or column as pandas' own. Anything else is returned as it is."""
    if not is_foreign(values):
        return values
    if not hasattr(values, "schema"):
        return (
            _from_foreign(values) if hasattr(values, "to_list") or hasattr(values, "to_pylist") else values.to_pandas()
        )
    names = getattr(values, "column_names", None) or values.columns
    return pd.DataFrame({name: _from_foreign(values[name]) for name in names}, copy=False)


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame, which may share memory with the caller's and must not be written to."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        if all(map(np.isscalar, data.values())):
            return pd.DataFrame(dict(data), index=[0])
        return pd.DataFrame({name: _unlabelled(values) for name, values in data.items()})
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(f"data must be a pandas or Polars DataFrame or a dict of columns, not {type(data).__name__}.")


def _unlabelled(values: object) -> object:
    return as_series(values).array if is_foreign(values) or isinstance(values, list | tuple) else values
