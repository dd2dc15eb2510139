"""The order in time of visits that are written as text, such as "Week 2" and "Week 12"."""

import numpy as np
import pandas as pd
from pandas.api import types

from robustgee._data.inputs import columns
from robustgee._messages import listing, warn
from robustgee._typing import Array

# Text, one number, and more text.
_NUMBERED = r"^(\D*?)((?<![^\s(])-)?(\d+(?:\.\d+)?)(\D*)$"


def _has_chosen_order(column: pd.Series) -> bool:
    """Whether the column's categories are in an order that someone gave them, and not merely alphabetical."""
    return columns.is_categorical(column) and (column.cat.ordered or not column.cat.categories.is_monotonic_increasing)


def with_order_of_numbers(time: pd.Series) -> pd.Series:
    """Text as ordered categories, if it has an order of its own or its labels differ by one number alone."""
    if _has_chosen_order(time):
        return time.cat.as_ordered()
    if time.dtype.kind not in "OSU":
        return time
    labels = pd.Series(time[~columns.is_missing(time)].unique().tolist(), dtype=object)
    if types.infer_dtype(labels) != "string":
        return time
    parts = labels.str.extract(_NUMBERED)
    numbers = (parts[1].fillna("") + parts[2]).astype(float)
    if numbers.isna().any() or numbers.duplicated().any() or len(parts[[0, 3]].drop_duplicates()) > 1:
        return time
    order = pd.CategoricalDtype(labels[np.argsort(numbers)], ordered=True)
    return time.astype(object).where(~columns.is_missing(time)).astype(order)


def warn_if_alphabetical(time: pd.Series) -> None:
    """``pd.Categorical(ordered=True)`` sorts as text, which puts "Week 12" before "Week 2"."""
    if not (columns.is_categorical(time) and time.cat.ordered and time.cat.categories.is_monotonic_increasing):
        return
    given = time.cat.categories.tolist()
    by_number = with_order_of_numbers(pd.Series(given, dtype=object)).sort_values().tolist()
    if by_number != given:
        warn(
            f"The visits are ordered as {listing(given)}, which is not the order of their numbers. Give the "
            "Categorical its categories in order of time."
        )


def labels_in_time_order(column: pd.Series, subject: Array, times: Array) -> pd.Index | None:
    """The column's values in order of time, if every subject passes through them in that order. Otherwise None."""
    codes, labels = pd.factorize(column)
    order = np.argsort(np.bincount(codes, times) / np.bincount(codes), kind="stable")
    if column.dtype.kind == "f":  # Any measurement whose values all differ could be put in order of time.
        order = np.argsort(labels)
    rows = np.lexsort((times, subject))
    rises = np.diff(np.argsort(order)[codes[rows]])[np.diff(subject[rows]) == 0]
    if not (len(rises) and rises.min() > 0):
        return None
    return pd.Index(np.asarray(labels, dtype=object)[order], name=column.name)


def with_visits_in_order(frame: pd.DataFrame, names: list[str], groups: pd.Series, time: pd.Series) -> pd.DataFrame:
    """The frame in which each of these columns that labels the visits has its categories in order of time."""
    candidates = [name for name in names if columns.is_categorical(frame[name]) and not _has_chosen_order(frame[name])]
    if not candidates:
        return frame
    subject = pd.factorize(groups)[0]
    visit, visit_times, _ = columns.visits(time)
    frame = frame.copy(deep=False)
    for name in candidates:
        labels = labels_in_time_order(frame[name], subject, visit_times[visit])
        if labels is not None:
            frame[name] = frame[name].cat.reorder_categories(labels.rename(None))
    return frame
