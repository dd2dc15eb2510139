"""Which rows take part: alignment of every per-row argument, the subset, and missing values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.columns import label
from robustgee._messages import choose, suggest
from robustgee._typing import Array


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame, which may share memory with the caller's and must not be written to."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif hasattr(data, "to_pandas"):
        try:
            frame = data.to_pandas()
        except ImportError:  # Polars converts through pyarrow, which may be absent.
            frame = pd.DataFrame(data.to_dict(as_series=False))
    elif isinstance(data, Mapping):
        frame = pd.DataFrame(dict(data), index=[0] if all(map(np.isscalar, data.values())) else None)
    elif getattr(getattr(data, "dtype", None), "names", None):
        frame = pd.DataFrame(data)
    else:
        raise TypeError(f"data must be a pandas or Polars DataFrame or a dict of columns, not {type(data).__name__}.")
    return frame


def column_of(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """A column of the frame, or a level of its index."""
    if name in frame.columns:
        column = frame[name]
        if column.ndim > 1:
            raise ValueError(f"The data have more than one column named {name!r}. Rename or drop the extra ones.")
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise ValueError(f"{role} names {name!r}, which is not a column of the data. {suggest(name, frame.columns)}")


def align(values: Any, index: pd.Index, role: str, by_label: bool = True) -> pd.Series:
    """One value per row of the index. A Series is matched by label, anything else by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    name = getattr(values, "name", None)
    name = name if isinstance(name, str) and name else role
    if isinstance(values, pd.Series) and by_label and not values.index.equals(index):
        positions = values.index.get_indexer(index) if values.index.is_unique else np.full(1, -1)
        if (positions < 0).any():
            raise ValueError(
                f"{role} is a Series whose index does not match the data's, or matches only through repeated "
                "labels. Pass a column name, or .to_numpy() to match rows by position."
            )
        values = values.iloc[positions]
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.ravel())
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) == 0 and role in ("offset", "exposure"):
        values = np.full(len(index), values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise ValueError(
            f"{role} must have one value for each of the {len(index)} rows, but has shape {np.shape(values)}."
        )
    return pd.Series(values, name=name).set_axis(index)


def subset_positions(subset: Any, index: pd.Index, by_label: bool) -> Array:
    """Positions of the rows that a mask, a slice or a list of index labels selects."""
    if subset is None:
        return np.arange(len(index))
    if isinstance(subset, slice):
        return np.arange(len(index))[index.slice_indexer(subset.start, subset.stop, subset.step)]
    if np.ndim(subset) == 0:
        raise TypeError(f"subset must be a boolean mask or a list of index labels, not {subset!r}.")
    if (
        pd.api.types.infer_dtype(
            subset if hasattr(subset, "dtype") and not hasattr(subset, "to_pandas") else list(subset)
        )
        == "boolean"
    ):
        return np.flatnonzero(align(subset, index, "subset", by_label).astype("boolean").to_numpy(bool, na_value=False))
    wanted = pd.Index(subset if isinstance(subset, pd.Index) else list(subset))
    if len(wanted) == len(index) > 2 and wanted.nlevels == 1 and wanted.isin([0, 1]).all():
        raise ValueError("subset holds only 0 and 1, which would be read as index labels. For a mask, use subset == 1.")
    if wanted.nlevels < index.nlevels:
        index = index.get_level_values(0)
    unknown = ~wanted.isin(index)
    if unknown.any():
        raise ValueError(
            f"subset has the label {label(wanted, int(unknown.argmax()))}, which is not in the data's index."
        )
    return np.flatnonzero(index.isin(wanted))


def complete_rows(columns: list[pd.Series], positions: Array, missing: str) -> Array:
    """Those of the positions at which no column is missing."""
    missing = choose("missing", missing, ("drop", "raise", "none"))
    complete = np.ones(len(positions), dtype=bool)
    for column in columns:
        absent = column.isna().to_numpy()
        if isinstance(column.dtype, pd.ArrowDtype | pd.Float32Dtype | pd.Float64Dtype) and column.dtype.kind == "f":
            absent = np.isnan(column.to_numpy(float, na_value=np.nan))
        absent = absent[positions]
        if missing != "drop" and absent.any():
            row = label(column.index, positions[absent.argmax()])
            raise ValueError(f"{column.name!r} is missing in row {row}. Use missing='drop' to leave such rows out.")
        if len(absent) and absent.all():
            raise ValueError(f"No rows are left: {column.name!r} is missing in all {len(absent)}.")
        complete &= ~absent
    if not complete.any():
        raise ValueError(f"No rows are left: the data and subset give {len(positions)}, and 0 of them are complete.")
    return positions[complete]
