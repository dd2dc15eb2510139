"""Finding the variables that a formula reads, in the data or the caller's scope, and preparing them for its engine."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustgee._data.formula.text import variables
from robustgee._data.inputs import columns
from robustgee._data.inputs.frames import as_frame
from robustgee._data.inputs.rows import align, column_of
from robustgee._messages import warn
from robustgee._typing import Array, Column, Data

# Text is taken for mistyped numbers only if it has more levels than this.
_FEW_LEVELS = 5
# More than this share of those levels must also look like numbers.
_MOSTLY_NUMBERS = 0.6


class FormulaInputs(NamedTuple):
    """All that a formula reads, by name."""

    #: Vectors with a value for each row, from the data or the caller's scope.
    columns: dict[str, pd.Series]
    #: The caller's functions and constants.
    constants: dict[str, Any]
    #: The caller's two-dimensional arrays and frames that have a row for each of the data's.
    tables: dict[str, Any]

    def scope_at(self, rows: Array) -> dict[str, Any]:
        """The constants, and the given rows of each table."""
        scope = dict(self.constants)
        for name, table in self.tables.items():
            scope[name] = table.iloc[rows] if hasattr(table, "iloc") else table[rows]
        return scope


def find_frame(
    data: Data | None, names: list[str], groups: Column, scope: Mapping[str, Any]
) -> tuple[pd.DataFrame, bool]:
    """The data as a frame. Without data, the frame holds those of the named variables that the caller has.

    Also returns whether the index is the caller's own, in which case a Series is matched to it by label.
    """
    if data is not None:
        frame = as_frame(data)
        holds_series = isinstance(data, Mapping) and any(isinstance(value, pd.Series) for value in data.values())
        return frame, frame is data or holds_series

    subjects: Any = scope.get(groups) if isinstance(groups, str) else groups
    if np.ndim(subjects) == 0:
        raise ValueError("With no data, groups must be an array, or the name of one in the calling scope.")
    in_scope = {name: scope[name] for name in names if name in scope}
    series = [value for value in (*in_scope.values(), subjects) if isinstance(value, pd.Series)]
    index = series[0].index if series else pd.RangeIndex(len(subjects))
    vectors = {}
    for name, value in in_scope.items():
        if _dimensions(value, len(index)) == 1:
            vectors[name] = align(value, index, name).array
    return pd.DataFrame(vectors, index=index), bool(series)


def _dimensions(value: object, n_rows: int) -> int:
    """The number of dimensions of a vector or table that has a value for each row, and 0 for anything else."""
    if isinstance(value, pd.Series):
        # A longer Series can still be matched by label.
        return 1 if len(value) >= n_rows else 0
    if not isinstance(value, np.ndarray | pd.DataFrame | pd.Index | pd.Categorical | list):
        return 0
    dimensions = np.ndim(value)
    if dimensions == 0 or len(value) != n_rows:
        return 0
    return dimensions


def find_inputs(formula: str, frame: pd.DataFrame, scope: Mapping[str, Any], by_label: bool) -> FormulaInputs:
    """Look up each name in the formula, first in the data and then in the caller's scope."""
    inputs = FormulaInputs({}, {}, {})
    read_as_values = variables(formula)
    for name in variables(formula, called=True):
        is_value = name in read_as_values
        if is_value and (name in frame.columns or name in frame.index.names):
            inputs.columns[name] = column_of(frame, name, "The formula")
            continue
        if name not in scope:
            continue
        value = scope[name]
        # Arrays from the caller's scope must lose the same rows as the data.
        dimensions = _dimensions(value, len(frame)) if is_value else 0
        if dimensions == 1:
            inputs.columns[name] = align(value, frame.index, name, by_label).rename(name)
        elif dimensions == 2:
            inputs.tables[name] = value if hasattr(value, "iloc") else np.asarray(value)
        elif is_value or callable(value):
            if isinstance(value, np.ndarray | list | dict):
                value = copy.copy(value)  # The caller may change it after the fit.
            inputs.constants[name] = value
            if isinstance(value, str) and f"Q({name})" in formula:
                inputs.columns[value] = column_of(frame, value, "The formula")
    return inputs


def term_column(
    column: pd.Series, ways: set[str], is_covariate: bool, handles_missing: bool
) -> pd.api.extensions.ExtensionArray | Array:
    """A copy of a column, in the type that the formula engine should see.

    ``ways`` says how the formula uses the column, as :func:`uses` reports it. Text becomes categories, which is faster
    and sheds unused levels, unless an expression computes with it and could notice the change.
    """
    name = column.name
    was_categorical = columns.is_categorical(column)
    if handles_missing:
        return column.mask(columns.is_missing(column)).array.copy()
    if was_categorical and "computed" in ways:
        return column.array.copy()

    is_only_coded = ways == {"coded"}
    if is_only_coded and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer"):
        column = column.astype(str)
    column = columns.plain(column)
    if "bare" in ways and column.dtype.kind in "mM":
        columns.numbers(column)  # Raises the error that asks for dates to be converted.
    if is_only_coded and isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.Categorical(column)  # patsy cannot read the time zone otherwise.

    is_text = columns.is_categorical(column) and not was_categorical
    if is_text and is_covariate and "bare" in ways:
        _warn_if_numbers(name, column.cat.categories)
    if is_text and "computed" in ways:
        return np.asarray(column, dtype=object)
    return column.array.copy()


def _warn_if_numbers(name: object, categories: pd.Index) -> None:
    """Warn if a column of text, which will be fitted as categories, seems to hold numbers."""
    levels = pd.Series(categories.astype(str))
    are_codes = levels.str.match(r"0\d").any()  # Leading zeros mark labels, such as those of sites.
    if len(levels) > _FEW_LEVELS and not are_codes and columns.look_like_numbers(levels).mean() > _MOSTLY_NUMBERS:
        warn(
            f"{name!r} holds numbers stored as text, such as {levels[0]!r}, and is fitted as {len(levels)} "
            f"categories. Convert it with pandas.to_numeric, or write C({name}) if categories are meant."
        )
