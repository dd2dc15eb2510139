"""A formula's design matrix, and the same matrix for new data."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.formula.engines import (
    Spec,
    available_engine,
    categorical_levels,
    current_engine,
    evaluate,
    factor_coding,
    parse_terms,
    term_name,
    term_spec,
)
from robustgee._data.formula.expressions import Expression
from robustgee._data.formula.factors import Factor, Term, is_nested
from robustgee._data.formula.text import caller_scope, missing_handled, sides, variables
from robustgee._data.formula.transformations import Transformation, parse_response
from robustgee._data.inputs import columns
from robustgee._data.inputs.frames import as_frame
from robustgee._data.inputs.rows import column_of
from robustgee._messages import warn
from robustgee._typing import Array, Data, Values

# A design keeps this many rows of its matrix, to verify itself when it is rebuilt.
_CHECKED_ROWS = 20
# When the data are removed, a column of floats with more distinct values than this keeps only its two extremes.
_FEW_VALUES = 50
# A gap is rounding error if it is at most this share of the sizes of the values that it was computed from.
_NEGLIGIBLE_GAP = 1e-8


@dataclass(eq=False)
class Design:
    """The right-hand side of a formula, ready for new data.

    An empty cell is a level, or a combination of levels, that no row of the data has. It makes a column of the matrix
    redundant, and that column is left out of the fit. So does a factor that is nested in another.

    ``expressions`` and ``described`` say what the terms are. They are worked out from the fields when they are first
    needed, so a design that any version saved has them too.
    """

    formula: str
    engine: str
    #: The columns of the data that the formula reads, from which stateful terms such as splines learn.
    frame: pd.DataFrame
    #: The caller's functions and variables that the formula reads.
    scope: dict[str, Any]
    #: The matrix of the frame's first rows, against which a rebuilt design is verified.
    check: Array
    #: The positions of each term's columns. A term that has lost all its columns is not listed.
    terms: dict[str, list[int]] = field(default_factory=dict)
    #: For each term that is one categorical factor, its levels and their coding.
    factors: dict[str, tuple[list[str], Array]] = field(default_factory=dict)
    #: The columns of empty cells, in the order of their removal. Each has its name, its position at that time, and
    #: the combination of the other columns that it equals.
    left_out: list[tuple[str, int, Array]] = field(default_factory=list)
    #: Whether the first column, which is the intercept, is left out too, since thresholds take its place.
    omits_intercept: bool = False

    @classmethod
    def build(
        cls, formula: str, frame: pd.DataFrame, used: list[str], scope: dict[str, Any], copies: Array | None = None
    ) -> tuple["Design", Array, list[str]]:
        """The design, its matrix and its column names. ``used`` names the columns that the formula reads.

        With ``copies``, stateful terms learn from each row that many times. The matrix still has each row once.
        """
        engine = current_engine()
        if copies is not None:
            frame = frame[used].iloc[np.repeat(np.arange(len(frame)), copies)]
        _, right = sides(formula)
        matrix, names, spec = evaluate(right, frame, scope, engine)
        design = cls(formula, engine, frame[used].reset_index(drop=True), scope, matrix[:_CHECKED_ROWS].copy())
        design.spec = spec
        for term, span in spec.term_slices.items():
            name = term_name(term, engine)
            design.terms[name] = list(range(span.start, span.stop))
            coding = factor_coding(spec, term, engine, span.stop - span.start)
            if coding is not None:
                design.factors[name] = coding
        if copies is not None:
            last_copies = np.cumsum(copies) - 1
            matrix = matrix[last_copies]
        return design, matrix, names

    @cached_property
    def expressions(self) -> dict[str, dict[str, Expression]]:
        """The factors of each term, as the formula writes them. This needs none of the caller's functions."""
        _, right = sides(self.formula)
        return parse_terms(right, self.scope, available_engine(self.engine))

    @cached_property
    def described(self) -> dict[str, Term]:
        """Every term with its factors, in the order of their columns."""
        spec = self.spec  # This comes first, because learning it can change the scope and the engine.
        levels = categorical_levels(spec, self.engine)
        factors: dict[str, Factor] = {}
        terms = {}
        for term, span in spec.term_slices.items():
            name = term_name(term, self.engine)
            for label, written in self.expressions[name].items():
                expression = Expression(written.tree, self.scope)
                factors.setdefault(label, Factor(label, expression, levels.get(label), self.frame, self.engine))
            terms[name] = Term(tuple(factors[label] for label in self.expressions[name]), span)
        return terms

    @cached_property
    def transformation(self) -> Transformation | None:
        """What the formula does to the response, or None if that is not known."""
        left, _ = sides(self.formula)
        return parse_response(left, self.scope, self.engine)

    @property
    def all_factors(self) -> list[Factor]:
        """Each factor of the formula, once."""
        return list(dict.fromkeys(factor for term in self.described.values() for factor in term.factors))

    def _term_of(self, column: int) -> Term:
        """The term that a fitted column belongs to."""
        position = self.fitted_columns[column]
        return next(term for term in self.described.values() if term.span.start <= position < term.span.stop)

    def may_leave_out(self, column: int, others: list[int]) -> bool:
        """Whether an empty cell or nesting explains why this column is a combination of the others, or is zero."""
        term = self._term_of(column)
        if not (term.width > 1 or any(factor.is_categorical for factor in term.factors)):
            return False
        return not others or len(term.factors) > 1 or self.is_due_to_nesting(column, others)

    def is_due_to_nesting(self, column: int, others: list[int]) -> bool:
        """Whether, of a column's factors and those of some other columns, one is nested in another with fewer levels.

        Two factors with the same classes are one factor that was entered twice, and that is not nesting.
        """
        other_factors = {factor for other in others for factor in self._term_of(other).factors}
        for first in self._term_of(column).factors:
            for second in other_factors:
                if first.codes is None or second.codes is None:
                    continue
                if is_nested(first.codes, second.codes) != is_nested(second.codes, first.codes):
                    return True
        return False

    def without_column(self, column: int, name: str, combination: Array) -> "Design":
        """The design without a column that equals the given combination of the others."""
        return self._without(column, left_out=[*self.left_out, (name, column, combination)])

    def without_intercept(self) -> "Design":
        """The design without its first column. The columns of any empty cells must have been left out before."""
        return self._without(0, omits_intercept=True)

    def _without(self, column: int, **changes: Any) -> "Design":
        terms = {}
        for term, span in self.terms.items():
            renumbered = [position - 1 if position > column else position for position in span if position != column]
            if renumbered:
                terms[term] = renumbered
        factors = {term: coding for term, coding in self.factors.items() if column not in self.terms[term]}
        smaller = replace(self, terms=terms, factors=factors, **changes)
        smaller.spec = self.spec
        smaller.described = self.described
        return smaller

    def has_interaction(self) -> bool:
        """Whether some column of the data enters more than one term."""
        used: list[str] = []
        for factors in self.expressions.values():
            used += {name for factor in factors.values() for name in factor.names if name in self.frame}
        return len(used) > len(set(used))

    def only_codes(self, name: str) -> bool:
        """Whether the formula reads a column only as the argument of ``C()``, so that its values are mere labels."""
        readers = [factor for term in self.expressions.values() for factor in term.values() if name in factor.names]
        return all(factor.coded is not None and factor.coded.name == name for factor in readers)

    def interacting_factors(self, term: str) -> list[str]:
        """The other factors of the interactions that contain this term."""
        own = set(self.expressions.get(term, ()))
        interacting = set()
        for factors in self.expressions.values():
            if own and own < set(factors):
                interacting |= set(factors) - own
        return sorted(interacting)

    @cached_property
    def spec(self) -> Spec:
        """The engine's specification. Engines cannot save theirs, so a loaded design learns it again from ``frame``."""
        self.scope = self._names_from_caller() | self.scope
        self.engine = available_engine(self.engine)
        _, right = sides(self.formula)
        matrix, _, spec = evaluate(right, self.frame, self.scope, self.engine)
        if not self._matches_check(matrix[:_CHECKED_ROWS], rtol=1e-9):
            raise ValueError(
                f"The formula {self.formula!r} no longer gives the columns that were fitted. Restore the functions "
                "and variables that it uses, or pass a design matrix with transform=False."
            )
        return spec

    def __getstate__(self) -> dict[str, Any]:
        """A design goes to a worker with its whole scope, but without what it learnt from the engine."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _names_from_caller(self) -> dict[str, Any]:
        """The formula's functions and variables as the present caller has them, for any that were not saved."""
        visible = caller_scope()
        read_as_values = variables(self.formula)
        names = {}
        for name in variables(self.formula, called=True):
            if name in self.frame or name not in visible:
                continue
            if name in read_as_values or callable(visible[name]):
                names[name] = visible[name]
        return names

    def _matches_check(self, first_rows: Array, rtol: float) -> bool:
        if first_rows.shape != self.check.shape:
            return False
        return np.allclose(first_rows, self.check, rtol=rtol, atol=0, equal_nan=True)

    def transform(self, data: Data | Values) -> tuple[Array, pd.DataFrame]:
        """The design matrix for new data, and those data as a frame. Incomplete rows and empty cells get NaN."""
        frame = self._as_frame(data)
        usable = self._usable_rows(frame, self.frame.columns)
        self._require_meaning_in(usable)
        matrix, gaps = self.split(self._evaluated(usable, len(frame)))
        for (name, _, _), gap in zip(self.left_out, gaps.T, strict=True):
            empty = (np.abs(gap) > 0) & ~np.isnan(matrix[:, 0])
            if empty.any():
                warn(f"{empty.sum()} of the new rows are in a cell that the data lack (see {name!r}), and get NaN.")
                matrix[empty] = np.nan
        return matrix, frame

    def _require_meaning_in(self, new: pd.DataFrame) -> None:
        """Raise if a factor depends on other rows, unless the columns that it reads are the fitted ones."""
        for factor in self.all_factors:
            if factor.is_row_wise:
                continue
            if not new[factor.columns].reset_index(drop=True).equals(self.frame[factor.columns]):
                raise ValueError(
                    f"{factor.label} depends on the other rows, so in new data it would not mean what it meant in the "
                    "fit. Write center(x) or standardize(x), or compute it as a column first."
                )

    def _as_frame(self, data: Data | Values) -> pd.DataFrame:
        """New data as a frame. A Series is one column if it has the name of one, and otherwise one row."""
        if not isinstance(data, pd.Series):
            return as_frame(data)
        if data.name in self.frame.columns:
            return data.to_frame()
        return data.to_frame().T

    def rows(self, given: pd.DataFrame) -> tuple[Array, Array]:
        """The fitted columns for the given rows, and a gap for each column that was left out.

        The gap is the column's value minus the combination of the others that it equalled in the data. A combination
        of rows can be estimated if the same combination of their gaps is zero.
        """
        return self.split(self._evaluated(self._usable_rows(given, self.frame.columns), len(given)))

    @cached_property
    def fitted_columns(self) -> Array:
        """The positions of the fitted columns in the full matrix."""
        positions = list(range(self.check.shape[1]))
        for _, column, _ in self.left_out:
            del positions[column]
        return np.array(positions[1:] if self.omits_intercept else positions, dtype=int)

    @cached_property
    def _gap_weights(self) -> Array:
        """The matrix by which the full matrix is multiplied to give the gaps."""
        positions = np.arange(self.check.shape[1])
        weights = np.zeros((len(positions), len(self.left_out)))
        for gap, (_, column, combination) in enumerate(self.left_out):
            weights[positions[column], gap] = 1
            positions = np.delete(positions, column)
            weights[positions, gap] = -combination
        return weights

    def split(self, full: Array) -> tuple[Array, Array]:
        """The fitted columns and the gaps, for rows of the full matrix."""
        if not self.left_out and not self.omits_intercept:
            return full, np.zeros((len(full), 0))
        gaps = full @ self._gap_weights
        rounding = _NEGLIGIBLE_GAP * np.abs(full) @ np.abs(self._gap_weights)
        return full[:, self.fitted_columns], np.where(np.abs(gaps) > rounding, gaps, 0)

    def term_matrix(self, name: str, given: pd.DataFrame) -> Array:
        """One term's columns of the full matrix, for rows that need hold only the columns that the term reads."""
        term = self.described[name]
        matrix = np.full((len(given), term.width), np.nan)
        usable = self._usable_rows(given, term.columns)
        if len(usable):
            spec = term_spec(self.spec, name, self.engine)
            matrix[usable.index] = evaluate(spec, usable, self.scope, self.engine)[0]
        return matrix

    def _usable_rows(self, given: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        """The complete rows, with each column as the engine saw it in the fit. Their index is their positions."""
        used = {name: column_of(given, name, "The formula").reset_index(drop=True) for name in names}
        complete = np.ones(len(given), dtype=bool)
        for name in used.keys() - missing_handled(self.formula):
            complete &= ~columns.is_missing(used[name])
        conformed = {name: self._conform(column[complete]) for name, column in used.items()}
        return pd.DataFrame(conformed, index=np.flatnonzero(complete))

    def _evaluated(self, usable: pd.DataFrame, n_rows: int) -> Array:
        """The full matrix, which has the columns that were left out too. Rows that are not usable are NaN."""
        matrix = np.full((n_rows, self.check.shape[1]), np.nan)
        if len(usable):
            spec = self.spec  # This comes first, because learning it can change the scope and the engine.
            matrix[usable.index] = evaluate(spec, usable, self.scope, self.engine)[0]
        return matrix

    def _conform(self, column: pd.Series) -> pd.Series:
        """Give a column of new data the type, and any categories, that it had in the fit."""
        fitted = self.frame[column.name]
        if column.dtype == fitted.dtype and column.dtype in (np.int64, np.float64, bool) and not column.hasnans:
            return columns.with_sas_zeros(column)
        is_ready = columns.is_categorical(fitted) and (column.dtype == object or column.dtype is fitted.dtype)
        if is_ready and column.isin(fitted.cat.categories).all():
            return column.astype(fitted.dtype)  # The categories may mix text and numbers, as SPSS's labels do.
        column = column.mask(columns.is_missing(column))
        if fitted.dtype.kind == "O" and not columns.is_categorical(fitted):
            return column.astype(object)
        column = columns.plain(column)
        if fitted.dtype.kind in "bif" and column.dtype.kind != fitted.dtype.kind:
            values = pd.Series(columns.numbers(column), index=column.index)
            converted = values.astype(fitted.dtype)
            is_exact = (converted == values).all()
            return converted if is_exact else values
        if not columns.is_categorical(fitted):
            return column
        known = column.isin(fitted.cat.categories).to_numpy()
        remedy = f"The fit saw only {', '.join(map(str, fitted.cat.categories[:10]))}."
        columns.require(known, column, "must be a category that was fitted", remedy)
        return column.astype(object).astype(fitted.dtype)

    def without_rows(self) -> "Design":
        """The design with only a few distinct values of each column, or unchanged if those cannot rebuild it."""
        frame = _distinct_values(self.frame)
        try:
            if not all(factor.is_row_wise for factor in self.all_factors):
                return self
            _, right = sides(self.formula)
            matrix, _, spec = evaluate(right, frame, self.scope, self.engine)
            first_rows, _, _ = evaluate(spec, self.frame[:_CHECKED_ROWS], self.scope, self.engine)
        except ValueError:
            return self
        if not self._matches_check(first_rows, rtol=1e-12):
            return self
        return replace(self, frame=frame, check=matrix[:_CHECKED_ROWS])


def _distinct_values(frame: pd.DataFrame) -> pd.DataFrame:
    """A short frame of each column's distinct values, repeated as needed to give the columns one length."""
    distinct = {}
    for name, column in frame.items():
        values = column.drop_duplicates().sort_values()
        if values.dtype.kind == "f" and len(values) > _FEW_VALUES:
            values = values.iloc[[0, -1]]
        distinct[name] = values
    length = max(map(len, distinct.values()), default=1)
    repeated = {name: values.iloc[np.arange(length) % len(values)].array for name, values in distinct.items()}
    return pd.DataFrame(repeated, index=range(length))
