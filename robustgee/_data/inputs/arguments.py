"""The arguments that have a value for each row: finding their columns, and the rows that can be used."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustgee._data.formula.text import variables
from robustgee._data.inputs import columns
from robustgee._data.inputs.frames import to_pandas
from robustgee._data.inputs.rows import align, column_of, combined, complete_rows, take
from robustgee._messages import suggest
from robustgee._typing import Array, Column, Values

# A row is repeated as often as its frequency weight says, and this many rows take some tens of gigabytes.
_MOST_ROWS = 50_000_000

#: A column with at most so many values gets a spread for each.
MOST_STRATA = 20


class PerRow(NamedTuple):
    """The arguments that have a value for each row."""

    groups: Column
    time: Column | None = None
    offset: Column | None = None
    exposure: Column | None = None
    weights: Column | None = None
    freq_weights: Column | None = None
    dep_data: Column | None = None
    var_weights: Column | None = None
    scale_by: Column | None = None
    cov_by: Column | None = None

    def given(self) -> dict[str, Column]:
        """The arguments that are not None, by role. The role of an argument is its name here."""
        return {role: value for role, value in zip(self._fields, self, strict=True) if value is not None}


def find_arguments(per_row: PerRow, frame: pd.DataFrame, by_label: bool) -> dict[str, pd.Series]:
    """Each argument as a column on the frame's index, by role.

    The columns of ``dep_data`` get the roles "level 0", "level 1", ... With ``by_label``, a Series is matched to the
    frame by its index and not by position.
    """
    given = per_row._replace(dep_data=None).given()
    arguments = {role: _find(value, frame, role, by_label) for role, value in given.items()}
    if per_row.dep_data is None:
        return arguments
    names = level_names(per_row.dep_data, frame)
    if names is None:
        levels = columns_of(per_row.dep_data, frame.index, "dep_data", by_label)
    else:
        levels = [column_of(frame, name, "dep_data") for name in names]
    return arguments | {f"level {number}": labels for number, labels in enumerate(levels)}


def _find(value: Column, frame: pd.DataFrame, role: str, by_label: bool) -> pd.Series:
    """The column for one argument. ``groups`` may be several columns that identify a subject together."""
    if role == "scale_by" and isinstance(value, str) and value not in [*frame.columns, *frame.index.names]:
        choices = ["visit", "mean", *frame.columns]
        raise ValueError(f"scale_by must be 'visit', 'mean' or a column, not {value!r}. {suggest(value, choices)}")
    if callable(value):
        name = getattr(value, "__name__", "id")
        raise TypeError(f"{role} is Python's function {name}. For the column of that name, write {role}={name!r}.")
    if isinstance(value, str):
        return column_of(frame, value, role)
    if role != "groups":
        return align(value, frame.index, role, by_label)
    if isinstance(value, list | tuple) and _are_column_names(value, frame):
        return combined([column_of(frame, str(name), role) for name in value])
    return combined(columns_of(value, frame.index, role, by_label))


def _are_column_names(items: Sequence[object], frame: pd.DataFrame) -> bool:
    """Whether a list names columns. It must hold text, and have fewer items than the frame has rows or columns."""
    n_columns = frame.shape[1] + frame.index.nlevels
    return 0 < len(items) < min(len(frame), n_columns) and isinstance(items[0], str)


def columns_of(values: Values, index: pd.Index, role: str, by_label: bool) -> list[pd.Series]:
    """The columns of a table, or a vector as one column, each on the given index."""
    table = to_pandas(values)
    if isinstance(table, np.ndarray | pd.DataFrame) and table.ndim == 2:
        by_label = by_label and isinstance(values, pd.DataFrame)
        return [align(column, index, role, by_label) for _, column in pd.DataFrame(table).items()]
    return [align(values, index, role, by_label)]


def implied_visits(arguments: dict[str, pd.Series], positions: Array) -> pd.Series:
    """The times if they are given, and otherwise each row's place among its subject's rows.

    Places are counted over all the ``positions``, so a row that is dropped later leaves a gap.
    """
    if "time" in arguments:
        return arguments["time"]
    groups = arguments["groups"]
    subject, _ = pd.factorize(take(groups, positions))
    places = np.zeros(len(groups), int)
    places[positions] = pd.Series(subject).groupby(subject).cumcount()
    return pd.Series(places, name="visit")


def frequencies(column: pd.Series) -> Array:
    """Frequency weights as checked whole numbers."""
    counts = columns.numbers(column)
    remedy = "For other weights, use weights=."
    columns.require(counts == np.rint(counts), column, "must be a whole number of rows", remedy)
    if counts.sum() > _MOST_ROWS:
        raise ValueError(
            f"{column.name!r} stands for {counts.sum():,.0f} rows, and at most {_MOST_ROWS:,} can be fitted. For a "
            "binary outcome, write 'successes + failures ~ ...'."
        )
    return counts.astype(np.int64)


def usable_rows(
    used: list[pd.Series], arguments: dict[str, pd.Series], positions: Array, missing: str
) -> tuple[Array, int]:
    """The positions that are complete and have a positive weight, and the number of complete ones with weight 0."""
    if "groups" not in arguments:
        raise ValueError("groups is required: it says which subject each row belongs to.")
    rows = complete_rows([*used, *arguments.values()], positions, missing)
    n_complete = len(rows)
    for role in ("weights", "var_weights", "freq_weights"):
        if role in arguments:
            column = take(arguments[role], rows)
            weights = columns.numbers(column)
            remedy = "Correct the weight, or use 0 to leave the row out."
            columns.require(weights >= 0, column, "must not be negative", remedy)
            if not weights.any():
                raise ValueError(f"No rows are left: {column.name!r} is 0 in all {len(rows)}.")
            rows = rows[weights > 0]
    return rows, n_complete - len(rows)


class Given(Enum):
    """What a model from a formula passes to its constructor in place of a column that it has already read."""

    COLUMN = "column"


def scale_kind(scale_by: Column | Given | None) -> str | None:
    """None, "visit", "mean" or "column"."""
    if scale_by is None:
        return None
    if isinstance(scale_by, str) and scale_by.lower() in ("visit", "mean"):
        return scale_by.lower()
    return "column"


def column_to_read(scale_by: Column | Given | None) -> Column | None:
    """The argument if it is a column that has yet to be read, and otherwise None."""
    if isinstance(scale_by, Given) or scale_kind(scale_by) != "column":
        return None
    return scale_by


def scale_column(column: pd.Series) -> tuple[Array, pd.Index]:
    """The codes and labels of a column with few values. Many positive numbers come back as they are, with no labels.

    The labels have the column's name in either case.
    """
    n_values = column.nunique()
    if n_values <= MOST_STRATA:
        return columns.subjects(column)
    is_numeric = column.dtype.kind in "fiu"
    if not is_numeric or column.min() <= 0:
        raise ValueError(
            f"scale_by={column.name!r} has {n_values} values. A column can have a spread for each of at most "
            f"{MOST_STRATA}, or else hold positive numbers, of which the spread is a power. Merge or bin its values."
        )
    return columns.numbers(column), pd.Index([], name=column.name)


def arm_column(column: pd.Series) -> tuple[Array, pd.Index]:
    """The codes and labels of the column of ``cov_by``."""
    codes, labels = columns.subjects(column)
    if len(labels) > MOST_STRATA:
        raise ValueError(
            f"{column.name!r} has {len(labels)} values, and at most {MOST_STRATA} can each have a covariance. Give "
            "cov_by= the arm."
        )
    return codes, labels


def level_names(dep_data: object, frame: pd.DataFrame) -> list[str] | None:
    """The columns that ``dep_data`` names, by one name, a list or a formula like "0 + a + b".

    It is None if ``dep_data`` holds the labels themselves.
    """
    if isinstance(dep_data, str):
        if dep_data in frame.columns:
            return [dep_data]
        return variables(dep_data)
    if isinstance(dep_data, list | tuple) and 0 < len(dep_data) < len(frame) and isinstance(dep_data[0], str):
        return list(dep_data)
    return None
