"""One column at a time: from the caller's types to plain numbers, labels or categories."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from robustgee._data.frames import has_lost_digits
from robustgee._messages import warn
from robustgee._numerics.ordering import sort_with_order
from robustgee._typing import Array

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
# Speed only: so many rows show whether the times are few or many.
_LOOKED_AT = 10_000


def plain(column: pd.Series) -> pd.Series:
    """A column without missing values, as float64, int64, bool, dates, durations or used categories."""
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        column = column.astype(object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = types.infer_dtype(column, skipna=False)
    if column.dtype.kind in "mM" or kind in ("datetime", "date", "timedelta"):
        values = column if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) else column.astype(object)
        if values.dtype.kind in "mM":
            return values
        return pd.to_timedelta(values) if column.dtype.kind == "m" or kind == "timedelta" else pd.to_datetime(values)
    if kind == "boolean":
        return column.astype(bool)
    if kind == "integer" and (column.empty or max(abs(int(column.min())), int(column.max())) < 2**63):
        return column.astype(np.int64)
    if kind in _NUMBERS:
        return column.astype(np.float64)
    if kind.startswith("mixed") and not column.map(type).eq(tuple).all():
        raise ValueError(_text_message(column))
    codes, levels = pd.factorize(column, sort=True)
    return pd.Series(
        pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)), index=column.index, name=column.name
    )


def _text_message(column: pd.Series) -> str:
    values = column.astype(object)
    words = values[pd.to_numeric(values, errors="coerce").isna()]
    text = words if len(words) else values[values.map(type).eq(str)]
    text = text if len(text) else values
    return (
        f"{column.name!r} must hold numbers, but holds text such as {text.iloc[0]!r} (row {label(text.index, 0)}). "
        "Convert it with pandas.to_numeric, or read the file with the right decimal and na_values."
    )


def label(index: pd.Index, position: int) -> str:
    value = index[position]
    return repr(value.item() if isinstance(value, np.generic) else value)


def is_missing(column: pd.Series) -> Array:
    """Blank text is missing too: it is how Stata, SAS and spreadsheets write a missing label."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind not in "OSU":
        return column.isna().to_numpy()
    codes, levels = pd.factorize(column)
    texts = pd.Series(np.asarray(levels, dtype=object))
    return np.append(texts.map(_is_blank).to_numpy(bool), True)[codes]


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str | bytes) and not value.strip())


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def look_like_numbers(texts: pd.Series) -> pd.Series:
    return texts.str.fullmatch(r"\s*[-+]?[\d.,]+\s*")


def numbers(column: pd.Series) -> Array:
    """The column as finite floats, in memory of its own."""
    column = plain(column)
    if is_categorical(column) and types.infer_dtype(column.cat.categories) not in _NUMBERS | {"boolean"}:
        raise ValueError(_text_message(column))
    if column.dtype.kind in "mM":
        raise ValueError(f"{column.name!r} holds dates or durations. Convert it to a number, such as days.")
    values = np.array(column, dtype=float)
    require(np.isfinite(values), column, "must be finite", "Correct the value, or set it to NaN to drop the row.")
    return values


def require(valid: Array, column: pd.Series, rule: str, remedy: str) -> None:
    """Raise, naming the column and its first offending row, unless every row is valid."""
    if not valid.all():
        first = int(np.argmin(valid))
        raise ValueError(
            f"{column.name!r} {rule}, but is {column.iloc[first]} in row {label(column.index, first)}. {remedy}"
        )


def response(column: pd.Series) -> tuple[Array, str | None]:
    """The response as floats. Of two categories the second is modelled, and its name is returned too."""
    column = plain(column)
    if is_categorical(column) and len(column.cat.categories) == 2:
        levels = pd.Series(column.cat.categories.astype(str))
        if not look_like_numbers(levels).any() or set(column.cat.categories) == {0, 1}:
            return column.cat.codes.to_numpy(float), levels[1]
    return numbers(column), "True" if column.dtype.kind == "b" else None


def subjects(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's subject number, and the labels in sorted order."""
    if has_lost_digits(column):
        warn(
            f"{column.name!r} holds floats too large to keep every digit, so different subjects may have merged. "
            "Read the column as text or as nullable integers (dtype='Int64')."
        )
    if column.dtype == np.int64 and column.is_monotonic_increasing:  # The usual case, which needs no hashing.
        codes, labels = _coded_in_order(column.to_numpy())
        return codes, labels.rename(column.name)
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        codes, labels = pd.factorize(column)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    return codes, labels.set_names(column.name) if labels.nlevels == 1 else labels.to_flat_index().rename(column.name)


def _coded_in_order(ordered: Array) -> tuple[Array, pd.Index]:
    """What ``pandas.factorize`` gives for sorted values."""
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    return np.cumsum(is_first) - 1, pd.Index(ordered[is_first])


def _coded_times(column: pd.Series) -> tuple[Array, pd.Index]:
    """Hashing is the fastest way with a few distinct times, and sorting where nearly every row has its own."""
    if column.dtype != float or column.iloc[:_LOOKED_AT].nunique() < _LOOKED_AT / 2:
        return pd.factorize(column, sort=True)
    (ordered, order), codes = sort_with_order(column.to_numpy()), np.empty(len(column), np.intp)
    codes[order], labels = _coded_in_order(ordered)
    return codes, labels


def visits(column: pd.Series) -> tuple[Array, Array, pd.Index]:
    """Each row's visit number, the distinct times as numbers, and their labels. Dates count in days."""
    if is_categorical(column) and column.cat.ordered and types.infer_dtype(column.cat.categories) not in _NUMBERS:
        used, codes = np.unique(column.cat.codes, return_inverse=True)
        return codes, used.astype(float), column.cat.categories[used].rename(column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        codes, periods = pd.factorize(column, sort=True)
        return codes, periods.asi8.astype(float), periods.rename(column.name)
    column = plain(column.astype(object) if is_categorical(column) else column)
    if is_categorical(column):
        raise ValueError(
            f"{column.name!r} holds text such as {column.iloc[0]!r}, which has no order in time. Use numbers or dates, "
            "or pandas.Categorical(..., categories=[...], ordered=True)."
        )
    if column.dtype.kind == "f":
        numbers(column)
    codes, labels = _coded_times(column)
    times: Any = labels
    if column.dtype.kind in "mM":
        times = (labels - labels[0]) / pd.Timedelta(days=1)
    times = np.asarray(times, dtype=float)
    # 0.1 + 0.2 and 0.3 are one visit.
    distinct = np.diff(times, prepend=-np.inf) > 1e-12 * np.ptp(times)
    return (np.cumsum(distinct) - 1)[codes], times[distinct], labels[distinct].rename(column.name)
