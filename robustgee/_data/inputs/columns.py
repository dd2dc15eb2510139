"""One column at a time: from the caller's types to plain numbers, labels or categories."""

import numpy as np
import pandas as pd
from pandas.api import types

from robustgee._data.inputs.frames import has_lost_digits
from robustgee._data.inputs.spellings import spellings_message
from robustgee._messages import warn
from robustgee._numerics.ordering import sort_with_order
from robustgee._typing import Array

# The names that pandas' infer_dtype gives to columns of numbers.
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
# Speed only: this many rows are looked at to judge whether the times are few or many.
_LOOKED_AT = 10_000
# pandas reads a zero in a SAS transport file as this, which is the smallest positive number of the file's format.
_SAS_ZERO = 16.0**-65
# A text file may have rounded it to 5.4e-79, which is within this share of it.
_SAS_ZERO_ROUNDING = 1e-3
# A column with other values as small as this, such as p-values, may hold that number in its own right.
_TINY = 1e-60


def plain(column: pd.Series) -> pd.Series:
    """Convert a column without missing values to float64, int64, bool, dates, durations or categories.

    Text becomes categories, and categories that no row has are removed.
    """
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        column = column.astype(object)
    if is_categorical(column):
        return column.cat.remove_unused_categories()
    kind = types.infer_dtype(column, skipna=False)
    if column.dtype.kind in "mM" or kind in ("datetime", "date", "timedelta"):
        return _dates_or_durations(column, kind)
    if kind == "boolean":
        return column.astype(bool)
    if kind == "integer" and _fits_int64(column):
        return column.astype(np.int64)
    if kind in _NUMBERS:
        return with_sas_zeros(column.astype(np.float64))
    if kind.startswith("mixed") and not column.map(type).eq(tuple).all():
        raise ValueError(_text_message(column))
    codes, levels = pd.factorize(column, sort=True)
    categories = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
    return pd.Series(categories, index=column.index, name=column.name)


def with_sas_zeros(column: pd.Series) -> pd.Series:
    """The column with 0 in place of the 5.4e-79 that stands for it. A column that has none is returned itself."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy(float, na_value=np.nan)
    is_tiny = (values < _TINY) & (values > -_TINY) & (values != 0)
    if is_tiny.any() and np.allclose(np.abs(values[is_tiny]), _SAS_ZERO, rtol=_SAS_ZERO_ROUNDING, atol=0):
        return column.mask(is_tiny, 0.0)
    return column


def _dates_or_durations(column: pd.Series, kind: str) -> pd.Series:
    """Convert dates or durations, which may be Arrow's or Python's, to pandas' own types."""
    is_duration = column.dtype.kind == "m" or kind == "timedelta"
    if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        column = column.astype(object)
    if column.dtype.kind in "mM":
        return column
    if is_duration:
        return pd.to_timedelta(column)
    return pd.to_datetime(column)


def _fits_int64(column: pd.Series) -> bool:
    return column.empty or max(abs(int(column.min())), int(column.max())) < 2**63


def _text_message(column: pd.Series) -> str:
    """The error for text where numbers belong. Its example is a value that is no number, or else any text."""
    values = column.astype(object)
    examples = values[pd.to_numeric(values, errors="coerce").isna()]
    # A column of words only, or of numbers only, may be labels that have several spellings.
    misspelt = spellings_message(column) if len(examples) in (0, len(values)) else None
    if misspelt:
        return misspelt
    if examples.empty:
        examples = values[values.map(type).eq(str)]
    if examples.empty:
        examples = values
    row = label(examples.index, 0)
    return (
        f"{column.name!r} must hold numbers, but holds text such as {examples.iloc[0]!r} (row {row}). "
        "Read the file with the right decimal and na_values, or convert it with pandas.to_numeric, whose "
        "errors='coerce' makes such text missing."
    )


def label(index: pd.Index, position: int) -> str:
    """The label at a position of the index, written for a message: 3, and not np.int64(3)."""
    value = index[position]
    if isinstance(value, np.generic):
        value = value.item()
    return repr(value)


def is_missing(column: pd.Series) -> Array:
    """A mask of the missing values.

    Blank text is missing too: it is how Stata, SAS and spreadsheets write a missing label.
    """
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind not in "OSU":
        return column.isna().to_numpy()
    codes, levels = pd.factorize(column)
    is_blank = pd.Series(np.asarray(levels, dtype=object)).map(_is_blank).to_numpy(bool)
    # A missing value has the code -1, which picks the True at the end.
    return np.append(is_blank, True)[codes]


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str | bytes) and not value.strip())


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def look_like_numbers(texts: pd.Series) -> pd.Series:
    """Whether each text is made of digits, points and commas, with an optional sign."""
    return texts.str.fullmatch(r"\s*[-+]?[\d.,]+\s*")


def numbers(column: pd.Series) -> Array:
    """A copy of the column as floats. Raises on text, on dates and on values that are not finite."""
    column = plain(column)
    if is_categorical(column) and types.infer_dtype(column.cat.categories) not in _NUMBERS | {"boolean"}:
        raise ValueError(_text_message(column))
    if column.dtype.kind in "mM":
        raise ValueError(f"{column.name!r} holds dates or durations. Convert it to a number, such as days.")
    if is_categorical(column):
        column = with_sas_zeros(column.astype(float))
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


def require_finite(matrix: Array, index: pd.Index, names: list[str]) -> None:
    """Raise, naming the first offending column and its row, unless the whole matrix is finite."""
    if not np.isfinite(matrix).all():
        first = int(np.argmin(np.isfinite(matrix).all(axis=0)))
        numbers(pd.Series(matrix[:, first], index, name=names[first]))


def response(column: pd.Series) -> tuple[Array, str | None]:
    """The response as floats, and the name of the level that is coded as 1 if there is one.

    Of two categories the second is modelled. Categories that are numbers other than 0 and 1 count as numbers.
    """
    column = plain(column)
    if is_categorical(column) and len(column.cat.categories) == 2:
        levels = pd.Series(column.cat.categories.astype(str))
        if not look_like_numbers(levels).any() or set(column.cat.categories) == {0, 1}:
            return column.cat.codes.to_numpy(float), levels[1]
    if is_categorical(column):
        _refuse_several_words(column)
    level = "True" if column.dtype.kind == "b" else None
    return numbers(column), level


def _refuse_several_words(column: pd.Series) -> None:
    """Raise if a response has more than two categories that are not numbers."""
    levels = column.cat.categories
    if len(levels) > 2 and column.cat.ordered and types.infer_dtype(levels) not in _NUMBERS:
        raise ValueError(
            f"{column.name!r} holds {len(levels)} ordered categories, from {levels[0]!r} to {levels[-1]!r}. To model "
            "them, use robust_gee with family='ordinal'."
        )
    if len(levels) > 2 and not look_like_numbers(pd.Series(levels.astype(str))).any():
        raise ValueError(
            spellings_message(column)
            or f"{column.name!r} must hold numbers or two categories, but holds text such as {levels[0]!r} in "
            f'{len(levels)} categories. To model one of them, write "I({column.name} == {levels[0]!r}) ~ ..." with '
            "family='binomial' in robust_gee. If they have an order, give it with pandas.Categorical(values, "
            "categories=[...], ordered=True), and use family='ordinal'."
        )


def subjects(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's subject number, and the labels in sorted order."""
    if has_lost_digits(column):
        warn(
            f"{column.name!r} holds floats too large to keep every digit, so different subjects may have merged. "
            "Read the column as text or as nullable integers (dtype='Int64')."
        )
    column = with_sas_zeros(column)
    if column.dtype == np.int64 and column.is_monotonic_increasing:  # The usual case, which needs no hashing.
        codes, labels = _coded_in_order(column.to_numpy())
        return codes, labels.rename(column.name)
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:  # Labels of mixed types may have no order.
        codes, labels = pd.factorize(column)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories.take(labels.codes)
    if labels.nlevels > 1:
        return codes, labels.to_flat_index().rename(column.name)
    return codes, labels.set_names(column.name)


def _coded_in_order(ordered: Array) -> tuple[Array, pd.Index]:
    """The codes and distinct values that ``pandas.factorize`` gives, for values that are sorted."""
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    return np.cumsum(is_first) - 1, pd.Index(ordered[is_first])


def _coded_times(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's code, and the distinct times in order.

    Hashing is faster if the distinct times are few, and sorting is faster if nearly every row has its own.
    """
    if column.dtype != float or column.iloc[:_LOOKED_AT].nunique() < _LOOKED_AT / 2:
        return pd.factorize(column, sort=True)
    ordered, order = sort_with_order(column.to_numpy())
    codes = np.empty(len(column), np.intp)
    codes[order], labels = _coded_in_order(ordered)
    return codes, labels


def visits(column: pd.Series) -> tuple[Array, Array, pd.Index]:
    """Each row's visit number, the distinct times as numbers, and their labels.

    Dates count in days, periods in their own unit, and ordered categories that are not numbers by their position.
    """
    if is_categorical(column) and column.cat.ordered and types.infer_dtype(column.cat.categories) not in _NUMBERS:
        used, codes = np.unique(column.cat.codes, return_inverse=True)
        return codes, used.astype(float), column.cat.categories[used].rename(column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        codes, periods = pd.factorize(column, sort=True)
        return codes, periods.asi8.astype(float), periods.rename(column.name)

    if is_categorical(column):
        column = column.astype(object)  # The categories may be numbers or dates.
    column = plain(column)
    if is_categorical(column):
        raise ValueError(
            f"{column.name!r} holds text such as {column.iloc[0]!r}, which has no order in time. Use numbers or dates, "
            "or pandas.Categorical(..., categories=[...], ordered=True)."
        )
    if column.dtype.kind == "f":
        numbers(column)  # Raises on an infinite time.

    codes, labels = _coded_times(column)
    if column.dtype.kind in "mM":
        times = np.asarray((labels - labels[0]) / pd.Timedelta(days=1), dtype=float)
    else:
        times = np.asarray(labels, dtype=float)
    # Times that differ by rounding alone, such as 0.1 + 0.2 and 0.3, are one visit.
    is_new = np.diff(times, prepend=-np.inf) > 1e-12 * np.ptp(times)
    return (np.cumsum(is_new) - 1)[codes], times[is_new], labels[is_new].rename(column.name)
