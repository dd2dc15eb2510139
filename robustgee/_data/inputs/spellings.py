"""Labels that differ only in type, spaces or letter case, and so are probably one label spelt in several ways."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from robustgee._messages import warn
from robustgee._typing import Array

# All the labels are joined by this character and simplified as one text, which is far faster than one at a time.
_SEPARATOR = "\0"
# Spaces of any kind, including the invisible ones that spreadsheets leave.
_SPACES = re.compile(r"[\s\u200b\ufeff]+")
# A space tells labels apart only between digits: "1 11" and "11 1" are different subjects.
_IDLE_SPACE = re.compile(r" (?:(?<!\d )|(?!\d))")
# The decimals that a whole number gains as a float, as in "7.0".
_ZERO_DECIMAL = re.compile(r"\.0(?<=\d\.0)(?=\0|$)")
# A message shows at most this many sets of spellings.
_MOST_SHOWN = 3


def warn_of_spellings(columns: Iterable[pd.Series]) -> None:
    """Warn once for each column in which some label has several spellings.

    This is no error, because such labels can be meant, as the genotypes "Aa" and "AA" are.
    """
    by_name = {column.name: column for column in columns}
    for column in by_name.values():
        message = spellings_message(column)
        if message:
            warn(f"{message} If they do differ, as genotypes may, nothing needs to change.")


def spellings_message(column: pd.Series) -> str | None:
    """A message that shows the labels with several spellings and how to merge them, or None if there are none."""
    if column.dtype.kind not in "OSU":
        return None
    labels = np.asarray(column.unique(), dtype=object)
    labels = labels[pd.notna(labels)]
    codes = _codes(labels)
    repeated = np.flatnonzero(np.bincount(codes) > 1)
    if not len(repeated):
        return None
    examples = [[_as_python(label) for label in labels[codes == code]] for code in repeated[:_MOST_SHOWN]]
    shown = "; ".join(" and ".join(map(repr, spellings)) for spellings in examples)
    if len(repeated) > _MOST_SHOWN:
        shown += f"; and {len(repeated) - _MOST_SHOWN} more"
    return (
        f"{column.name!r} has labels that differ only in type, spaces or letter case, and are read as different: "
        f"{shown}. {_remedy(labels, codes.max() + 1, examples[0])}"
    )


def _codes(labels: Array) -> Array:
    """A number for each of the distinct labels, which is the same for all the spellings of one label."""
    if not len(labels):
        return np.empty(0, dtype=int)
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string":
        return _text_codes(labels.tolist())
    if kind in ("integer", "floating", "boolean"):
        return np.arange(len(labels))
    if set(map(type, labels)) == {tuple}:
        return _tuple_codes(labels)
    return _text_codes(list(map(_as_text, _numbers_for_their_texts(labels))))


def _text_codes(texts: list[str]) -> Array:
    joined = _SPACES.sub(" ", _SEPARATOR.join(texts).casefold())
    joined = _ZERO_DECIMAL.sub("", _IDLE_SPACE.sub("", joined))
    simplified = joined.split(_SEPARATOR)
    if len(simplified) != len(texts):  # Some labels hold the separator, which pads text in files of fixed width.
        return _text_codes([text.replace(_SEPARATOR, " ") for text in texts])
    return pd.factorize(np.array(simplified, dtype=object))[0]


def _tuple_codes(labels: Array) -> Array:
    """Tuples, which come from several columns, are one label if each of their parts is."""
    codes = np.zeros(len(labels), dtype=int)
    for _, part in pd.DataFrame(labels.tolist(), dtype=object).items():
        positions, distinct = pd.factorize(part.to_numpy(), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + _codes(distinct)[positions])[0]
    return codes


def _numbers_for_their_texts(labels: Array) -> Array:
    """Put a number in place of each text that spells it, such as "007", if that number is a label too."""
    values = pd.Series(labels, dtype=object)
    is_text = values.map(type).eq(str).to_numpy()
    is_number = values.map(pd.api.types.is_number).to_numpy(bool)
    numbers = pd.Index(values[is_number], dtype=object)
    positions = numbers.get_indexer(pd.to_numeric(values[is_text], errors="coerce").astype(object))
    replaced = labels.copy()
    replaced[np.flatnonzero(is_text)[positions >= 0]] = numbers[positions[positions >= 0]]
    return replaced


def _as_text(label: object) -> str:
    """SAS files give bytes, which are read here in an encoding that accepts every byte."""
    if isinstance(label, bytes):
        return label.decode("latin-1")
    return str(label)


def _as_python(label: object) -> object:
    """A NumPy scalar as Python's own, so that a message shows 7 and not np.int64(7)."""
    if isinstance(label, np.generic):
        return label.item()
    return label


def _remedy(labels: Array, n_meant: int, spellings: list[object]) -> str:
    """The simplest conversion that leaves ``n_meant`` labels, or else a replacement for one set of spellings."""
    values = pd.Series(labels, dtype=object)
    if isinstance(spellings[0], tuple):
        return "Give each label one spelling, in each of those columns."
    kinds = set(map(type, labels))
    if bytes in kinds:
        return "Read the file with encoding=, so that its labels are text, and give each label one spelling."
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all() and numbers.nunique() == n_meant:
        return "To merge them, convert the column with pandas.to_numeric."
    if values.astype("string").str.strip().str.lower().nunique() == n_meant:
        return "To merge them, convert the column with .astype('string').str.strip().str.lower()."
    first, *others = spellings
    return f"To merge them, convert the column with .astype(object).replace({dict.fromkeys(others, first)}), and so on."
