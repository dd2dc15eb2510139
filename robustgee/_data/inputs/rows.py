"""Which rows take part: alignment of every per-row argument, the subset, and missing values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.inputs.columns import is_missing, label, subjects
from robustgee._data.inputs.frames import as_frame, as_series, to_pandas
from robustgee._messages import choose, suggest
from robustgee._typing import Array


def column_of(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """A column of the frame, or a level of its index. ``role`` says in an error what asked for it."""
    if name in frame.columns:
        column = frame[name]
        if column.ndim > 1:
            raise ValueError(f"The data have more than one column named {name!r}. Rename or drop the extra ones.")
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise ValueError(f"{role} names {name!r}, which is not a column of the data. {suggest(name, frame.columns)}")


def align(values: Any, index: pd.Index, role: str, by_label: bool = True) -> pd.Series:
    """The values as a Series on the index, named after the role if they have no name of their own.

    With ``by_label``, a pandas object is matched to the index by its labels. Anything else is matched by position.
    """
    by_label = by_label and isinstance(values, pd.Series | pd.DataFrame)
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    name = getattr(values, "name", None)
    if not isinstance(name, str) or not name:
        name = role
    if isinstance(values, pd.Series) and by_label and not values.index.equals(index):
        values = _match_labels(values, index, role)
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


def _match_labels(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    """The value at each label of the index. Raises if the Series lacks a label or repeats one."""
    if values.index.is_unique:
        positions = values.index.get_indexer(index)
        if (positions >= 0).all():
            return values.iloc[positions]
    raise ValueError(
        f"{role} is a Series whose index does not match the data's, or matches only through repeated "
        "labels. Pass a column name, or .to_numpy() to match rows by position."
    )


def combined(parts: list[pd.Series]) -> pd.Series:
    """Combine columns that identify a subject together into one, whose labels are tuples.

    It is missing wherever any of the columns is.
    """
    if len(parts) == 1:
        return parts[0]
    known = ~np.any([is_missing(part) for part in parts], axis=0)
    part_codes, part_labels = zip(*(subjects(part[known]) for part in parts), strict=True)
    combinations, inverse = np.unique(np.column_stack(part_codes), axis=0, return_inverse=True)
    label_columns = [labels[column] for labels, column in zip(part_labels, combinations.T, strict=True)]
    tuples = pd.MultiIndex.from_arrays(label_columns).to_flat_index()

    codes = np.full(len(known), -1)
    codes[known] = inverse.ravel()
    name = ", ".join(str(part.name) for part in parts)
    return pd.Series(pd.Categorical.from_codes(codes, tuples), parts[0].index, name=name)


def by_name(table: Any, names: list[str]) -> Any:
    """A table's columns in the order of the names.

    A table that lacks some of the names is returned as it is, to be read by position. That is an error if it has one
    of the names in the wrong position.
    """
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
    """The positions of the rows that a mask, a slice or a list of index labels selects."""
    if subset is None:
        return np.arange(len(index))
    if isinstance(subset, slice):
        return np.arange(len(index))[index.slice_indexer(subset.start, subset.stop, subset.step)]
    if np.ndim(subset) == 0:
        raise TypeError(f"subset must be a boolean mask or a list of index labels, not {subset!r}.")
    if _is_mask(subset):
        mask = align(subset, index, "subset", by_label).astype("boolean")
        return np.flatnonzero(mask.to_numpy(bool, na_value=False))
    return _positions_of_labels(subset, index)


def _is_mask(subset: Any) -> bool:
    is_numpy_or_pandas = hasattr(subset, "dtype") and not hasattr(subset, "to_pandas")
    if not is_numpy_or_pandas:
        subset = list(subset)
    return pd.api.types.infer_dtype(subset) == "boolean"


def _positions_of_labels(subset: Any, index: pd.Index) -> Array:
    """The positions of the rows that have the listed labels. For a MultiIndex, those may be of its first level."""
    wanted = pd.Index(subset if isinstance(subset, pd.Index) else list(subset))
    looks_like_mask = len(wanted) == len(index) > 2 and wanted.nlevels == 1 and wanted.isin([0, 1]).all()
    if looks_like_mask:
        raise ValueError("subset holds only 0 and 1, which would be read as index labels. For a mask, use subset == 1.")
    if wanted.nlevels < index.nlevels:
        index = index.get_level_values(0)
    unknown = ~wanted.isin(index)
    if unknown.any():
        first = label(wanted, int(unknown.argmax()))
        raise ValueError(f"subset has the label {first}, which is not in the data's index.")
    return np.flatnonzero(index.isin(wanted))


def complete_rows(columns: list[pd.Series], positions: Array, missing: str) -> Array:
    """The positions at which no column is missing. Unless ``missing`` is "drop", a missing value is an error."""
    missing = choose("missing", missing, ("drop", "raise", "none"))
    complete = np.ones(len(positions), dtype=bool)
    uses_all_rows = bool(columns) and are_all(positions, len(columns[0]))
    for column in columns:
        absent = is_missing(column)
        if not uses_all_rows:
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


def are_all(rows: Array, count: int) -> bool:
    """Whether the positions are all ``count`` rows in their order, so that taking them needs no copy."""
    return len(rows) == count and bool((rows[1:] > rows[:-1]).all())


def take(values: pd.Series | pd.DataFrame, rows: Array) -> pd.Series | pd.DataFrame:
    """The rows at the given positions. If those are all the rows, the values are returned uncopied."""
    if are_all(rows, len(values)):
        return values
    return values.iloc[rows]
