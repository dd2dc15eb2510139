"""Which rows take part: alignment of every per-row argument, the subset, and missing values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.columns import is_missing, label, subjects
from robustgee._data.frames import as_frame, as_series, to_pandas
from robustgee._messages import choose, suggest
from robustgee._typing import Array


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
    by_label, values = by_label and isinstance(values, pd.Series | pd.DataFrame), to_pandas(values)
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
    if isinstance(values, np.ma.MaskedArray):
        values = as_series(values.ravel())
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) == 0 and role in ("offset", "exposure"):
        values = np.full(len(index), values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise ValueError(
            f"{role} must have one value for each of the {len(index)} rows, but has shape {np.shape(values)}."
        )
    return as_series(values).rename(name).set_axis(index)


def combined(parts: list[pd.Series]) -> pd.Series:
    """Columns that identify a subject together, as one whose labels are tuples. It is missing where any of them is."""
    if len(parts) == 1:
        return parts[0]
    known = ~np.any([is_missing(part) for part in parts], axis=0)
    found, codes = [subjects(part[known]) for part in parts], np.full(len(known), -1)
    distinct, inverse = np.unique(np.column_stack([own for own, _ in found]), axis=0, return_inverse=True)
    labels = pd.MultiIndex.from_arrays([own[column] for (_, own), column in zip(found, distinct.T, strict=True)])
    codes[known], name = inverse.ravel(), ", ".join(str(part.name) for part in parts)
    return pd.Series(pd.Categorical.from_codes(codes, labels.to_flat_index()), parts[0].index, name=name)


def by_name(table: Any, names: list[str]) -> Any:
    """A table's columns in the order of the names. One without those names is left to be read by position."""
    table = as_frame(table) if isinstance(table, Mapping) else to_pandas(table)
    if isinstance(table, pd.Series) and set(table.index) == set(names):
        table = table.to_frame().T
    if not isinstance(table, pd.DataFrame):
        return table
    given = [str(name) for name in table.columns]
    if set(names) <= set(given):
        return table.set_axis(given, axis=1)[names]
    if any(name in names and name != wanted for name, wanted in zip(given, names, strict=False)):
        raise ValueError(f"The columns must be {names}, but are {given}. Rename them, or pass an array.")
    return table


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
    complete, is_whole = np.ones(len(positions), dtype=bool), bool(columns) and are_all(positions, len(columns[0]))
    for column in columns:
        absent = is_missing(column) if is_whole else is_missing(column)[positions]
        if missing != "drop" and absent.any():
            row = label(column.index, positions[absent.argmax()])
            raise ValueError(f"{column.name!r} is missing in row {row}. Use missing='drop' to leave such rows out.")
        if len(absent) and absent.all():
            raise ValueError(f"No rows are left: {column.name!r} is missing in all {len(absent)}.")
        complete &= ~absent
    if not complete.any():
        raise ValueError(f"No rows are left: the data and subset give {len(positions)}, and 0 of them are complete.")
    return positions[complete]


def are_all(rows: Array, count: int) -> bool:
    """Whether these are all of so many rows, in order, so that taking them needs no copy."""
    return len(rows) == count and bool((rows[1:] > rows[:-1]).all())


def take(values: pd.Series | pd.DataFrame, rows: Array) -> pd.Series | pd.DataFrame:
    return values if are_all(rows, len(values)) else values.iloc[rows]
