"""A formula's design matrix, and the same matrix for new data."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from robustgee._data import columns
from robustgee._data.formulas import caller_scope, factor_codes, missing_handled, sides, uses, variables
from robustgee._data.frames import as_frame
from robustgee._data.rows import column_of
from robustgee._messages import suggest, warn
from robustgee._typing import Array, Data, Values

#: A formula engine's record of a design: patsy's DesignInfo or formulaic's ModelSpec.
Spec: TypeAlias = patsy.DesignInfo


def current_engine() -> str:
    return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")


class _NoteMissing(patsy.NAAction):
    """Drops the rows in which a factor is missing, and remembers which."""

    complete: Array | slice = slice(None)

    def handle_NA(self, values: list[Any], is_NAs: list[Any], origins: list[Any]) -> list[Any]:
        if not np.any(is_NAs):
            return values
        self.complete = ~np.any(is_NAs, axis=0)
        return super().handle_NA(values, is_NAs, origins)


class _WholeColumns:
    """patsy's ``C`` codes a column row by row. While a design learns its levels, this hands over categories instead."""

    is_learning = True

    def __call__(self, data: object, contrast: object = None, levels: object = None) -> object:
        is_plain = isinstance(data, pd.Series) and (data.dtype.kind in "if" or columns.is_categorical(data))
        if not (self.is_learning and is_plain and levels is None):
            return patsy.builtins.C(data, contrast, levels)
        coded: Any = pd.Categorical(cast(pd.Series, data))
        coded.contrast = contrast
        return coded


def _with_patsy(
    side: str | Spec, frame: pd.DataFrame, scope: dict[str, Any]
) -> tuple[Array, Array | slice, list[str], Spec]:
    missing, coder = _NoteMissing(), _WholeColumns()
    matrix = patsy.dmatrix(side, frame, patsy.EvalEnvironment([scope, {"C": coder}]), missing)
    coder.is_learning = False
    return np.asarray(matrix), missing.complete, matrix.design_info.column_names, matrix.design_info


def _with_formulaic(
    side: str | Spec, frame: pd.DataFrame, scope: dict[str, Any]
) -> tuple[Array, Array | slice, list[str], Spec]:
    from formulaic.errors import DataMismatchWarning
    from statsmodels.formula._manager import FormulaManager

    frame = frame.loc[:, ~frame.columns.duplicated()].reset_index(drop=True)
    with warnings.catch_warnings():
        # Formulaic would code an unseen category as the reference level.
        warnings.simplefilter("error", DataMismatchWarning)
        if isinstance(side, str):
            matrix = FormulaManager("formulaic").get_matrices(side, frame, eval_env=scope, na_action="drop")
        else:
            matrix = side.get_model_matrix(frame, context=scope)
    return np.array(matrix, dtype=float, order="C"), matrix.index.to_numpy(), list(matrix.columns), matrix.model_spec


def evaluate(
    side: str | Spec, frame: pd.DataFrame, scope: Mapping[str, Any], engine: str
) -> tuple[Array, list[str], Spec]:
    """The matrix, column names and specification for one side of a formula, or for a specification.

    A row in which some term is undefined, as the log of a negative number is, comes back as NaN.
    """
    try:
        with np.errstate(all="ignore"):
            matrix, rows, names, spec = (_with_patsy if engine == "patsy" else _with_formulaic)(
                side, frame, dict(scope)
            )
        if len(matrix) == len(frame):
            return matrix, names, spec
        whole = np.full((len(frame), len(names)), np.nan)
        whole[rows] = matrix
        return whole, names, spec
    except Exception as error:
        unknown = re.search(r"(?:name|named) '([^']+)'|`([^`]+)` is not present", str(error))
        if unknown and (name := unknown.group(1) or unknown.group(2)) not in frame.columns:
            raise ValueError(
                f"The formula uses {name!r}, which is neither a column of the data nor a variable. "
                f"{suggest(name, frame.columns)}"
            ) from None
        raise ValueError(f"The formula cannot be evaluated. {error}") from error


@dataclass(eq=False)
class Design:
    """The right-hand side of a formula, ready for new data.

    ``frame`` holds the columns that it reads, from which stateful terms such as splines learn.
    ``check`` is the matrix of the frame's first rows, against which a rebuilt design is verified.
    """

    formula: str
    engine: str
    frame: pd.DataFrame
    scope: dict[str, Any]
    check: Array
    #: Each term's name and its columns, and for a lone factor also its levels and their coding.
    terms: dict[str, list[int]] = field(default_factory=dict)
    factors: dict[str, tuple[list[str], Array]] = field(default_factory=dict)
    #: The columns of empty cells, in the order of their removal: name, place, and the combination of the others.
    left_out: list[tuple[str, int, Array]] = field(default_factory=list)

    @classmethod
    def build(
        cls, formula: str, frame: pd.DataFrame, used: list[str], scope: dict[str, Any], copies: Array | None = None
    ) -> tuple["Design", Array, list[str]]:
        """With ``copies``, the design learns from each row so many times, and the matrix has each once."""
        engine = current_engine()
        if copies is not None:
            frame = frame[used].iloc[np.repeat(np.arange(len(frame)), copies)]
        matrix, names, spec = evaluate(sides(formula)[1], frame, scope, engine)
        design = cls(formula, engine, frame[used].reset_index(drop=True), scope, matrix[:20].copy())
        design.spec = spec
        for term, span in spec.term_slices.items():
            name = term.name() if engine == "patsy" else str(term).replace("1", "Intercept", str(term) == "1")
            design.terms[name] = list(range(span.start, span.stop))
            if len(term.factors) == 1 and (levels := _levels(spec, term, engine, span.stop - span.start)):
                design.factors[name] = levels
        return design, matrix if copies is None else matrix[np.cumsum(copies) - 1], names

    def may_leave_out(self, column: int, name: str, is_zero: bool) -> bool:
        """Whether an empty cell explains a redundant column: a level's that is all zero, or one in an interaction."""
        term = next(term for term, span in self.terms.items() if column in span)
        return (name.endswith("]") or "]:" in name) and (is_zero or len(factor_codes(f"~ {term}") or ()) > 1)

    def without_column(self, column: int, name: str, combination: Array) -> "Design":
        terms = {term: [i - (i > column) for i in span if i != column] for term, span in self.terms.items()}
        other = replace(
            self,
            terms={term: span for term, span in terms.items() if span},
            factors={term: coded for term, coded in self.factors.items() if column not in self.terms[term]},
            left_out=[*self.left_out, (name, column, combination)],
        )
        other.spec = self.spec
        return other

    def has_interaction(self) -> bool:
        """Whether some column of the data enters more than one term."""
        used = [name for term in self.terms for name in variables(term) if name in self.frame]
        return len(used) > len(set(used))

    @cached_property
    def spec(self) -> Spec:
        """Formula engines cannot save their specifications, so a loaded design learns its own again."""
        wanted, values, seen = variables(self.formula, called=True), variables(self.formula), caller_scope()
        wanted = [name for name in wanted if name in seen and (name in values or callable(seen[name]))]
        self.scope = {name: seen[name] for name in wanted if name not in self.frame} | self.scope
        self.engine = self.engine if hasattr(statsmodels.formula, "options") else "patsy"
        matrix, _, spec = evaluate(sides(self.formula)[1], self.frame, self.scope, self.engine)
        if matrix[:20].shape != self.check.shape or not np.allclose(
            matrix[:20], self.check, rtol=1e-9, atol=0, equal_nan=True
        ):
            raise ValueError(
                f"The formula {self.formula!r} no longer gives the columns that were fitted. Restore the functions "
                "and variables that it uses, or pass a design matrix with transform=False."
            )
        return spec

    def transform(self, data: Data | Values) -> tuple[Array, pd.DataFrame]:
        """The design matrix for new data, with NaN in incomplete rows and empty cells, and those data as a frame."""
        given = data.to_frame() if isinstance(data, pd.Series) and data.name in self.frame.columns else data
        given = as_frame(given.to_frame().T if isinstance(given, pd.Series) else given)
        matrix, gaps = self.rows(given)
        for (name, _, _), empty in zip(self.left_out, np.abs(gaps.T) > 0, strict=True):
            if (empty := empty & ~np.isnan(matrix[:, 0])).any():
                warn(f"{empty.sum()} of the new rows are in a cell that the data lack (see {name!r}), and get NaN.")
                matrix[empty] = np.nan
        return matrix, given

    def rows(self, given: pd.DataFrame) -> tuple[Array, Array]:
        """The fitted columns; and how far each column that was left out is from what those imply.

        A combination of rows can be estimated if the same combination of these gaps is zero.
        """
        matrix, gaps = self._whole(given), np.zeros((len(given), len(self.left_out)))
        for place, (_, column, combination) in enumerate(self.left_out):
            values, matrix = matrix[:, column], np.delete(matrix, column, axis=1)
            gap, size = values - matrix @ combination, np.abs(values) + np.abs(matrix) @ np.abs(combination)
            gaps[:, place] = np.where(np.abs(gap) > 1e-8 * size, gap, 0)
        return matrix, gaps

    def _whole(self, given: pd.DataFrame) -> Array:
        found = {name: column_of(given, name, "The formula").reset_index(drop=True) for name in self.frame.columns}
        complete = np.ones(len(given), dtype=bool)
        for name in found.keys() - missing_handled(self.formula):
            complete &= ~columns.is_missing(found[name])
        frame = pd.DataFrame(
            {name: self._conform(column[complete]) for name, column in found.items()}, index=np.flatnonzero(complete)
        )
        matrix = np.full((len(given), self.check.shape[1]), np.nan)
        if complete.any():
            spec = self.spec
            matrix[complete] = evaluate(spec, frame, self.scope, self.engine)[0]
        return matrix

    @cached_property
    def is_row_wise(self) -> bool:
        """Whether a row's columns follow from that row alone, which those of ``I(x - x.mean())`` do not."""
        if all("computed" not in ways for name, ways in uses(self.formula).items() if name in self.frame):
            return True
        return np.allclose(self._whole(self.frame[1:3]), self.check[1:3], rtol=1e-9, atol=1e-12, equal_nan=True)

    def columns_read(self, term: str) -> set[str]:
        quoted = {self.scope[name] for name in variables(term) if isinstance(self.scope.get(name), str)}
        return {*variables(term), *quoted, *term.split(":")} & set(self.frame.columns)

    def _conform(self, column: pd.Series) -> pd.Series:
        fitted, column = self.frame[column.name], column.mask(columns.is_missing(column))
        if fitted.dtype.kind == "O" and not columns.is_categorical(fitted):
            return column.astype(object)
        column = columns.plain(column)
        if fitted.dtype.kind in "bif" and (column.dtype.kind != fitted.dtype.kind):
            values = pd.Series(columns.numbers(column), index=column.index)
            return values.astype(fitted.dtype) if (values.astype(fitted.dtype) == values).all() else values
        if not columns.is_categorical(fitted):
            return column
        known = column.isin(fitted.cat.categories).to_numpy()
        remedy = f"The fit saw only {', '.join(map(str, fitted.cat.categories[:10]))}."
        columns.require(known, column, "must be a category that was fitted", remedy)
        return column.astype(object).astype(fitted.dtype)

    def without_rows(self) -> "Design":
        """The same design from each column's few distinct values, where that is enough to rebuild it."""
        distinct = {name: column.drop_duplicates().sort_values() for name, column in self.frame.items()}
        distinct = {
            name: values if len(values) <= 50 or values.dtype.kind != "f" else values.iloc[[0, -1]]
            for name, values in distinct.items()
        }
        length = max(map(len, distinct.values()), default=1)
        frame = pd.DataFrame(
            {name: values.iloc[np.arange(length) % len(values)].array for name, values in distinct.items()},
            index=range(length),
        )
        try:
            matrix, _, spec = evaluate(sides(self.formula)[1], frame, self.scope, self.engine)
            again = evaluate(spec, self.frame[:20], self.scope, self.engine)[0]
        except ValueError:
            return self
        if again.shape != self.check.shape or not np.allclose(again, self.check, rtol=1e-12, atol=0, equal_nan=True):
            return self
        return replace(self, frame=frame, check=matrix[:20])


def _levels(spec: Spec, term: patsy.Term, engine: str, n_columns: int) -> tuple[list[str], Array] | None:
    factor = term.factors[0]
    if engine == "patsy":
        if spec.factor_infos[factor].type != "categorical":
            return None
        levels, coding = (
            spec.factor_infos[factor].categories,
            spec.term_codings[term][0].contrast_matrices[factor].matrix,
        )
    else:
        if factor not in spec.factor_contrasts:
            return None
        levels = spec.factor_contrasts[factor].levels
        coding = spec.factor_contrasts[factor].get_coding_matrix(reduced_rank=n_columns < len(levels))
    return [str(level) for level in levels], np.asarray(coding, dtype=float)
