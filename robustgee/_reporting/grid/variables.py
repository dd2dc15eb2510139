"""The variables over which marginal means are taken, and what kind each one is.

A variable is a column of the data that the formula reads, or a factor that the formula computes, such as
``C(t % 3)`` or ``I(t > 3)``. Such a factor counts as if it had been stored as a column, so that both spellings give
the same means and tests. It follows its columns instead if the caller names one of them, or if they are factors of
the formula themselves.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from robustgee._data.formula.design import Design
from robustgee._data.formula.factors import Factor
from robustgee._data.formula.text import sides
from robustgee._messages import listing
from robustgee._typing import Array

# Speed only: this many rows rule out most covariates as having two values, without a pass over all the rows.
_FIRST_ROWS = 20


class Variables:
    """A design, and the values of its variables in the fitted rows.

    ``labels`` has the formula's text for each variable that stands for a computed factor.
    """

    def __init__(self, design: Design, data: pd.DataFrame, labels: dict[str, str] | None = None) -> None:
        self.design = design
        self.data = data
        self.labels = labels or {}

    @classmethod
    def of(cls, design: Design, rows: pd.DataFrame, named: Collection[str]) -> "Variables":
        """The variables of a design that was fitted to the rows, if the caller gives values to the ``named`` ones."""
        as_written = cls(design, rows[list(design.frame.columns)].reset_index(drop=True))
        stored = [factor for factor in design.all_factors if as_written._stands_alone(factor, named)]
        variables = as_written._with_stored(stored) if stored else as_written
        for factor in variables.design.all_factors:
            variables._require_value(factor)
        return variables

    @cached_property
    def names(self) -> list[str]:
        """The variables that some term reads."""
        read = {name for factor in self.design.all_factors for name in factor.columns}
        return [name for name in self.data.columns if name in read]

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    @cached_property
    def _codings(self) -> dict[str, list[Factor]]:
        """For each column, the categorical factors that have a level for each of its values."""
        codings: dict[str, list[Factor]] = {}
        for factor in self.design.all_factors:
            if len(factor.columns) != 1 or not factor.is_categorical or factor.values is None:
                continue
            name = factor.columns[0]
            if factor.plain_column or (factor.values.nunique() == factor.frame[name].nunique() and factor.is_row_wise):
                codings.setdefault(name, []).append(factor)
        return codings

    def is_coded(self, name: str) -> bool:
        """Whether a variable's values are categories: they are not numbers or times, or the formula codes each one."""
        return self.data[name].dtype.kind not in "fiumM" or name in self._codings

    def is_factor(self, name: str) -> bool:
        """Whether a variable is averaged over its levels. As in emmeans, a numeric one with two values is."""
        if self.is_coded(name):
            return True
        column = self.data[name]
        return column.iloc[:_FIRST_ROWS].nunique() <= 2 and column.nunique() <= 2

    def has_slope(self, name: str) -> bool:
        """Whether a variable is a number that some term changes with smoothly."""
        if self.is_coded(name) or self.data[name].dtype.kind in "mM":
            return False
        return any(name in factor.columns and not factor.has_levels for factor in self.design.all_factors)

    def distinct_values(self, name: str) -> pd.Index:
        """The values that a variable takes in the data: in the order that the formula gives them, or else sorted."""
        values = pd.Index(np.asarray(pd.factorize(self.data[name], sort=True)[1]), tupleize_cols=False)
        for factor in self._codings.get(name, ()):
            if factor.sets_order and factor.values is not None:
                is_first = ~factor.frame[name].duplicated().to_numpy()
                ranks = pd.Index(factor.levels, tupleize_cols=False).get_indexer(factor.values[is_first])
                learned_values = pd.Index(np.asarray(factor.frame[name][is_first]), tupleize_cols=False)
                return values[np.argsort(ranks[learned_values.get_indexer(values)])]
        return values

    def _is_own_factor(self, name: str) -> bool:
        """Whether the formula has a column as a factor by itself."""
        is_plain = any(factor.plain_column == name for factor in self.design.all_factors)
        return name in self._codings or (is_plain and self.is_factor(name))

    def _stands_alone(self, factor: Factor, named: Collection[str]) -> bool:
        """Whether a factor is computed, and counts as a variable of its own."""
        if factor.plain_column or not factor.columns or any(name in named for name in factor.columns):
            return False
        if not factor.has_levels or factor.values is None:
            return False
        follows = any(map(self._is_own_factor, factor.columns)) and all(map(self.is_factor, factor.columns))
        return not (follows and factor.is_row_wise)

    def _with_stored(self, factors: list[Factor]) -> "Variables":
        """The same design from another formula, which reads the values of these factors from new columns."""
        design = self.design
        learned = design.frame.copy(deep=False)
        fitted = self.data.copy(deep=False)
        labels: dict[str, str] = {}
        names_by_code: dict[str, str] = {}
        expressions = {factor: factor.expression for factor in design.all_factors}
        for factor in factors:
            # Factors that code the same values in two ways share one column.
            name = names_by_code.setdefault(factor.argument.code, f"_computed_factor_{len(names_by_code)}")
            expressions[factor] = factor.expression.with_values_from(name)
            if name not in labels:
                labels[name] = factor.label
                learned[name] = _as_column(factor)
                fitted[name] = learned[name].array.take(_matching_rows(factor, self.data))

        terms = [":".join(expressions[factor].source for factor in term.factors) for term in design.described.values()]
        right = " + ".join(["0", *(term or "1" for term in terms)])
        read = {name for expression in expressions.values() for name in expression.names}
        names = [name for name in learned.columns if name in read]
        # When it is first used, the new design verifies that it gives the matrix that was fitted.
        respelled = replace(design, formula=f"{sides(design.formula)[0]} ~ {right}", frame=learned[names])
        return Variables(respelled, fitted, labels)

    def _require_value(self, factor: Factor) -> None:
        """Raise unless the factor has one clear value at each point of the grid."""
        if not factor.is_row_wise:
            raise _depends_on_other_rows(factor)
        if factor.levels is not None and factor.values is None and not all(map(self.is_factor, factor.columns)):
            raise ValueError(f"The levels of {factor.label} cannot be read. Compute it as a column first.")

    def require_values_of_covariates(self, named: Collection[str]) -> None:
        """Raise if holding some covariate at its mean would put every cell in one level of a computed factor."""
        for factor in self.design.all_factors:
            held = [name for name in factor.columns if name not in named and not self.is_factor(name)]
            if held and factor.has_levels:
                raise ValueError(
                    f"The level of {factor.label} depends on {listing(held)} too. Choose values, as in "
                    f"at={{{held[0]!r}: [...]}}, or use over='observed'."
                )


def _as_column(factor: Factor) -> pd.Series:
    """A computed factor's values, in a type that each engine codes as it did those."""
    assert factor.values is not None
    if factor.values.dtype.kind == "O":
        return factor.values.astype("category")
    return factor.values


def _matching_rows(factor: Factor, fitted: pd.DataFrame) -> Array:
    """For each fitted row, a row that the design learned from and in which the factor has the same value.

    The two sets of rows differ if some were repeated for their frequencies, or dropped for an undefined term. So
    they are matched by the columns that the factor reads, which must decide its value.
    """
    assert factor.values is not None
    n_learned = len(factor.frame)
    both = pd.concat([factor.frame[factor.columns], fitted[factor.columns]], ignore_index=True)
    codes, _ = distinct_rows(both, factor.columns)
    example = np.zeros(codes.max() + 1, dtype=int)
    example[codes[:n_learned]] = np.arange(n_learned)
    levels = pd.factorize(factor.values)[0]
    if (levels[example[codes[:n_learned]]] != levels).any():
        raise _depends_on_other_rows(factor)
    return example[codes[n_learned:]]


def _depends_on_other_rows(factor: Factor) -> ValueError:
    return ValueError(
        f"{factor.label} depends on the other rows, and has no value at a chosen point. Write center(x) or "
        "standardize(x), or compute it as a column first."
    )


def distinct_rows(data: pd.DataFrame, names: list[str]) -> tuple[Array, Array]:
    """Number the distinct combinations of some columns. Return each row's number, and one row for each number."""
    if names:
        data = data.reset_index(drop=True)
        codes = data.groupby(names, sort=False, observed=True, dropna=False).ngroup().to_numpy()
    else:
        codes = np.zeros(len(data), dtype=int)
    representatives = np.empty(codes.max(initial=-1) + 1, dtype=int)
    representatives[codes] = np.arange(len(codes))
    return codes, representatives
