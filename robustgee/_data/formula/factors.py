"""What one factor of a formula is: the columns that it reads, its levels, and whether it is computed row by row.

As in the formula engines, a term is a product of factors, and a factor is any one expression, numeric or not.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustgee._data.formula.engines import evaluate
from robustgee._data.formula.expressions import Expression
from robustgee._data.inputs import columns
from robustgee._typing import Array

# A factor's values in a part of the data are those that it has in the whole if they agree to this share of its size.
_ROUNDING = 1e-9
# The name under which a formula is handed the function that keeps a factor's values.
_KEEP = "_keep_values"


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor, with the rows from which its design learned. Whatever needs those rows is worked out on demand."""

    #: The factor as the engine writes it in the name of a term.
    label: str
    expression: Expression
    #: The categories in the order of their coding, or None if the engine takes the factor for numbers.
    levels: list[Any] | None
    frame: pd.DataFrame
    engine: str

    @cached_property
    def columns(self) -> list[str]:
        """The columns of the data that the factor reads."""
        return [name for name in self.expression.names if name in self.frame.columns]

    @property
    def argument(self) -> Expression:
        """The expression for the factor's values, before any coding by ``C()``."""
        return (self.expression.coded or self.expression).unwrapped

    @property
    def plain_column(self) -> str | None:
        """The column whose own values the factor has, as in ``arm`` or ``C(arm, Sum)``. A computed factor has none."""
        name = self.argument.name
        return name if name in self.frame.columns else None

    @cached_property
    def values(self) -> pd.Series | None:
        """The value in each row, before coding. It is None for a factor with several, such as a spline's basis."""
        if self.plain_column is not None:
            return self.frame[self.plain_column]
        kept: list[Any] = []

        def keep(values: object) -> Array:
            kept.append(getattr(values, "__wrapped__", values))  # Formulaic wraps some values in a proxy.
            return np.zeros(len(self.frame))

        evaluate(f"0 + {_KEEP}({self.argument.code})", self.frame, {**self.expression.scope, _KEEP: keep}, self.engine)
        values = kept[-1]
        if np.shape(values) != (len(self.frame),):
            return None
        return pd.Series(getattr(values, "array", values), self.frame.index)

    @cached_property
    def is_categorical(self) -> bool:
        """Whether the values are categories. True and False are, although formulaic codes them as numbers."""
        if self.levels is not None:
            return True
        return bool(self.columns) and self.values is not None and self.values.dtype.kind == "b"

    @cached_property
    def has_levels(self) -> bool:
        """Whether the factor sorts the rows into classes: it is categorical, or an indicator like ``1 * (t > 3)``."""
        if self.is_categorical:
            return True
        if not self.columns or not self.expression.only_classifies(self.columns):
            return False
        return self.values is not None and self.values.nunique() == 2

    @cached_property
    def codes(self) -> Array | None:
        """For a categorical factor, a number for each row's level, or -1 where the factor is undefined."""
        if not self.is_categorical or self.values is None:
            return None
        return pd.factorize(self.values)[0]

    @property
    def sets_order(self) -> bool:
        """Whether the formula chose the order of the levels, by ``levels=`` or by making a pandas Categorical."""
        if self.levels is None or self.values is None:
            return False
        return self.expression.lists_levels or (self.plain_column is None and columns.is_categorical(self.values))

    @cached_property
    def is_row_wise(self) -> bool:
        """Whether a row's value follows from that row of the data alone. In ``I(t > t.mean())`` it does not.

        The syntax settles most cases. A method or a function of the caller's is evaluated again on parts of the
        data, which must leave each row's value as it was.
        """
        if self.expression.is_elementwise(self.columns):
            return True
        scope = self.expression.scope
        try:
            whole, _, spec = evaluate(f"0 + {self.expression.source}", self.frame, scope, self.engine)
            tolerance = _ROUNDING * np.abs(whole[np.isfinite(whole)]).max(initial=0)
            # Rows in which the factor is undefined count too, since a lag makes some.
            for rows in self._telling_parts():
                part, _, _ = evaluate(spec, self.frame.iloc[rows].reset_index(drop=True), scope, self.engine)
                if not np.allclose(part, whole[rows], rtol=0, atol=tolerance, equal_nan=True):
                    return False
        except ValueError:  # A part has other levels than the whole, or a table in the scope has too many rows.
            return False
        return True

    def _telling_parts(self) -> Iterator[Array]:
        """The positions of parts of the data that differ from the whole in order, in size and in every summary.

        They are every second row in reverse, and for each column its lower and upper half and its two extremes.
        """
        yield np.arange(len(self.frame))[::-2]
        for name in self.columns:
            ranks, _ = pd.factorize(self.frame[name], sort=True)
            order = np.argsort(ranks, kind="stable")
            yield from np.array_split(order, min(2, len(order)))
            # An extreme row comes twice, because some functions return one value as a scalar.
            yield order[[0, 0]]
            yield order[[-1, -1]]


class Term(NamedTuple):
    """A term of the formula, with the positions of its columns in the full matrix, before any were left out."""

    factors: tuple[Factor, ...]
    span: slice

    @property
    def width(self) -> int:
        return self.span.stop - self.span.start

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the term reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each level of one factor occurs with only one level of another. Both are given as codes of the rows."""
    is_defined = (inner >= 0) & (outer >= 0)
    inner = inner[is_defined]
    outer = outer[is_defined]
    outer_of_level = np.empty(inner.max(initial=0) + 1, dtype=outer.dtype)
    outer_of_level[inner] = outer
    return bool((outer_of_level[inner] == outer).all())


def stand_ins_for(arm: str, frame: pd.DataFrame, subject: Array) -> list[str]:
    """The columns that never change in some arm, but do within the subjects of another, as a flag of treatment does."""
    arms = pd.factorize(frame[arm])[0]
    series = pd.factorize(subject * (arms.max() + 1) + arms)[0]
    names = []
    for name in frame:
        codes = pd.factorize(frame[name])[0]
        if pd.Series(codes).groupby(arms).nunique().min() == 1 and not is_nested(series, codes):
            names.append(name)
    return names
