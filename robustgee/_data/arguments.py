"""The arguments that have a value for each row: finding them, and the rows that they leave."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from robustgee._data import columns
from robustgee._data.frames import to_pandas
from robustgee._data.levels import level_names
from robustgee._data.rows import align, column_of, combined, complete_rows, take
from robustgee._typing import Array, Column, Values

# Frequency weights are expanded, and this many rows take some tens of gigabytes.
_MOST_ROWS = 50_000_000


class PerRow(NamedTuple):
    """The arguments that have a value for each row."""

    groups: Column
    time: Column | None = None
    offset: Column | None = None
    exposure: Column | None = None
    weights: Column | None = None
    freq_weights: Column | None = None
    dep_data: Column | None = None

    def given(self) -> dict[str, Column]:
        return {role: value for role, value in zip(self._fields, self, strict=True) if value is not None}


def find_arguments(per_row: PerRow, frame: pd.DataFrame, by_label: bool) -> dict[str, pd.Series]:
    """Each argument as a column on the frame's index. The levels of ``dep_data`` are "level 0", "level 1", ..."""
    given = per_row._replace(dep_data=None).given()
    found = {role: _find(value, frame, role, by_label) for role, value in given.items()}
    if per_row.dep_data is None:
        return found
    if (names := level_names(per_row.dep_data, frame)) is not None:
        parts = [column_of(frame, name, "dep_data") for name in names]
    else:
        parts = columns_of(per_row.dep_data, frame.index, "dep_data", by_label)
    return found | {f"level {number}": part for number, part in enumerate(parts)}


def _find(value: Column, frame: pd.DataFrame, role: str, by_label: bool) -> pd.Series:
    if isinstance(value, str):
        return column_of(frame, value, role)
    is_short = isinstance(value, list | tuple) and 0 < len(value) < min(
        len(frame), frame.shape[1] + frame.index.nlevels
    )
    if role == "groups" and is_short and isinstance(value, list | tuple) and isinstance(value[0], str):
        return combined([column_of(frame, str(name), role) for name in value])
    if role == "groups":
        return combined(columns_of(value, frame.index, role, by_label))
    return align(value, frame.index, role, by_label)


def columns_of(values: Values, index: pd.Index, role: str, by_label: bool) -> list[pd.Series]:
    """The columns of a table, or the one of a vector."""
    table = to_pandas(values)
    if isinstance(table, np.ndarray | pd.DataFrame) and table.ndim == 2:
        by_label = by_label and isinstance(values, pd.DataFrame)
        return [align(column, index, role, by_label) for _, column in pd.DataFrame(table).items()]
    return [align(values, index, role, by_label)]


def implied_visits(arguments: dict[str, pd.Series], positions: Array) -> pd.Series:
    """The times, or each row's place among its subject's. A row that will be dropped keeps its place."""
    if "time" in arguments:
        return arguments["time"]
    subject, places = pd.factorize(take(arguments["groups"], positions))[0], np.zeros(len(arguments["groups"]), int)
    places[positions] = pd.Series(subject).groupby(subject).cumcount()
    return pd.Series(places, name="visit")


def frequencies(column: pd.Series) -> Array:
    counts = columns.numbers(column)
    columns.require(
        counts == np.rint(counts), column, "must be a whole number of rows", "For other weights, use weights=."
    )
    if counts.sum() > _MOST_ROWS:
        raise ValueError(
            f"{column.name!r} stands for {counts.sum():,.0f} rows, and at most {_MOST_ROWS:,} can be fitted. For a "
            "binary outcome, write 'successes + failures ~ ...'."
        )
    return counts.astype(np.int64)


def usable_rows(
    used: list[pd.Series], arguments: dict[str, pd.Series], positions: Array, missing: str
) -> tuple[Array, int]:
    """The complete rows that have any weight, and how many have none."""
    if "groups" not in arguments:
        raise ValueError("groups is required: it says which subject each row belongs to.")
    rows = complete_rows([*used, *arguments.values()], positions, missing)
    n_complete = len(rows)
    for role in ("weights", "freq_weights"):
        if role in arguments:
            column = take(arguments[role], rows)
            weights, remedy = columns.numbers(column), "Correct the weight, or use 0 to leave the row out."
            columns.require(weights >= 0, column, "must not be negative", remedy)
            if not weights.any():
                raise ValueError(f"No rows are left: {column.name!r} is 0 in all {len(rows)}.")
            rows = rows[weights > 0]
    return rows, n_complete - len(rows)
