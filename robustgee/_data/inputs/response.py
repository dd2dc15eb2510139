"""The response: evaluating the left-hand side of a formula, and reading one column or two as numbers."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from robustgee._data.formula.dialect import check_response_arithmetic
from robustgee._data.formula.engines import current_engine, evaluate
from robustgee._data.formula.text import variables
from robustgee._data.inputs import columns
from robustgee._typing import Array


def evaluate_response(left: str, frame: pd.DataFrame, scope: dict[str, Any]) -> tuple[pd.DataFrame, str | None]:
    """The left-hand side of a formula as one column, or as successes and failures.

    Also returns the level that is modelled, if the formula itself makes a factor or a comparison.
    """
    names = [name for name in variables(left) if name in frame.columns]
    if len(names) == 1 and _is_just_column(left, names[0]):
        return frame[names[0]].to_frame(left.strip("`")), None
    check_response_arithmetic(left)
    try:
        matrix, column_names, _ = evaluate("0 + " + left, frame, scope, current_engine())
    except ValueError:
        for name in names:  # Text where a number belongs is the likeliest cause, and has a plainer message.
            columns.numbers(frame[name])
        raise
    if _are_two_levels(column_names, left):
        level = column_names[1].rpartition("[")[2].removesuffix("]").removeprefix("T.")
        return pd.DataFrame(matrix[:, 1:], frame.index, [left.strip()]), level
    # Formulaic turns a comparison into one column of numbers.
    is_comparison = re.search("[<>]|[=!]=", left) and matrix.shape[1] == 1 and np.isin(matrix, [0, 1]).all()
    return pd.DataFrame(matrix, frame.index, column_names), "True" if is_comparison else None


def _is_just_column(left: str, name: str) -> bool:
    """Whether the left-hand side is the name of a column, bare or quoted, and nothing more."""
    return left in (name, f"Q({name!r})", f'Q("{name}")', f"`{name}`")


def _are_two_levels(column_names: list[str], left: str) -> bool:
    """Whether the engine made two columns from the two levels of one factor.

    Those come out as "name[a]" and "name[b]". The columns of an array come out as "name[0]" and "name[1]".
    """
    if len(column_names) != 2:
        return False
    first_stem, second_stem = (name.rpartition("[")[0] for name in column_names)
    if not first_stem or first_stem != second_stem:
        return False
    return "C(" in left or not column_names[1].endswith("[1]")


class Response(NamedTuple):
    """A response as floats, with any numbers of trials, modelled level or ordered categories, as in a ``Dataset``."""

    values: Array
    trials: Array | None = None
    level: str | None = None
    categories: pd.Index | None = None


ResponseReader: TypeAlias = Callable[[list[pd.Series]], Response]


def read_response(parts: list[pd.Series]) -> Response:
    """Two columns are successes and failures, and the response is then the share of successes."""
    if len(parts) > 2:
        raise ValueError(f"The response has {len(parts)} columns. Give one, or successes and failures for a binomial.")
    response, level = columns.response(parts[0])
    if len(parts) == 1:
        return Response(response, level=level)
    _counts(parts[0])  # Only to check the successes, which are the response so far.
    trials = response + _counts(parts[1])
    columns.require(trials > 0, parts[1], "must leave at least one trial", "Drop the rows with no trials.")
    return Response(response / trials, trials, level)


def _counts(column: pd.Series) -> Array:
    counts = columns.numbers(column)
    is_count = (counts >= 0) & (counts == np.rint(counts))
    remedy = "To compute one response from several columns, wrap it in I()."
    columns.require(is_count, column, "must be a count of successes or failures", remedy)
    return counts
