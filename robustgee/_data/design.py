"""Formulas: what they refer to, their design matrix, and the same matrix for new data."""

import ast
import inspect
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula

from robustgee._data import columns
from robustgee._data.rows import as_frame, column_of
from robustgee._messages import suggest
from robustgee._typing import Array

_QUOTED = re.compile(r"""Q\(\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')\s*\)|`([^`]+)`""")
_STRING = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)(?!\w|\s*=(?!=))(\s*\()?")
_HANDLES_MISSING = re.compile(
    r"(\w+)\.(?:fillna|isna|notna|isnull|notnull)\(|(?:isnan|isna|notna|isnull|notnull|nan_to_num)\((\w+)"
)


def variables(formula: str, called: bool = False) -> list[str]:
    """The names that a formula, or part of one, reads as values; with ``called``, its functions too."""
    quoted = [ast.literal_eval(text) if text else ticked for text, ticked in _QUOTED.findall(formula)]
    bare = _NAME.findall(_STRING.sub("''", _QUOTED.sub("''", formula)))
    return list(dict.fromkeys(quoted + [name for name, call in bare if called or not call]))


def missing_handled(formula: str) -> set[str]:
    """The names whose missing values the formula deals with itself, as in ``x.fillna(0)``."""
    return {name for pair in _HANDLES_MISSING.findall(formula) for name in pair if name}


def caller_scope(depth: int = 0) -> Mapping[str, Any]:
    """The names visible to the first caller outside this package and statsmodels, or ``depth`` frames above it."""
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "robustgee",
        "statsmodels",
        "functools",
    ):
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)


def current_engine() -> str:
    return getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")


def evaluate(side: Any, frame: pd.DataFrame, scope: Mapping[str, Any], engine: str) -> tuple[Array, list[str], Any]:
    """The matrix, column names and reusable specification for one side of a formula, or for a specification."""
    try:
        with np.errstate(all="ignore"):
            if engine == "patsy":
                keep = patsy.NAAction(NA_types=[])
                matrix = patsy.dmatrix(side, frame, patsy.EvalEnvironment([dict(scope)]), keep)
                return np.asarray(matrix), matrix.design_info.column_names, matrix.design_info
            from statsmodels.formula._manager import FormulaManager

            frame = frame.reset_index(drop=True)
            if isinstance(side, str):
                matrix = FormulaManager("formulaic").get_matrices(side, frame, eval_env=dict(scope), na_action="ignore")
            else:
                matrix = side.get_model_matrix(frame, context=dict(scope))
            return np.array(matrix, dtype=float, order="C"), list(matrix.columns), matrix.model_spec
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

    @classmethod
    def build(cls, formula: str, frame: pd.DataFrame, scope: dict[str, Any]) -> tuple["Design", Array, list[str]]:
        engine, side = current_engine(), formula.partition("~")[2]
        matrix, names, spec = evaluate(side, frame, scope, engine)
        if len(matrix) != len(frame):
            raise ValueError(f"The formula's terms have {len(matrix)} rows and the data {len(frame)}.")
        used = [name for name in variables(side) if name in frame.columns]
        design = cls(formula, engine, frame[used].reset_index(drop=True), scope, matrix[:20].copy())
        design.spec = spec
        for term, span in spec.term_slices.items():
            name = term.name() if engine == "patsy" else str(term).replace("1", "Intercept", str(term) == "1")
            design.terms[name] = list(range(span.start, span.stop))
            if len(term.factors) == 1 and (levels := _levels(spec, term, engine, span.stop - span.start)):
                design.factors[name] = levels
        return design, matrix, names

    @cached_property
    def spec(self) -> Any:
        """Formula engines cannot save their specifications, so a loaded design learns its own again."""
        wanted, seen = variables(self.formula, called=True), caller_scope()
        self.scope = {name: seen[name] for name in wanted if name in seen and name not in self.frame} | self.scope
        self.engine = self.engine if hasattr(statsmodels.formula, "options") else "patsy"
        matrix, _, spec = evaluate(self.formula.partition("~")[2], self.frame, self.scope, self.engine)
        if matrix[:20].shape != self.check.shape or not np.allclose(matrix[:20], self.check, rtol=1e-9, atol=0):
            raise ValueError(
                f"The formula {self.formula!r} no longer gives the columns that were fitted. Restore the functions "
                "and variables that it uses, or pass a design matrix with transform=False."
            )
        return spec

    def transform(self, data: Any) -> tuple[Array, pd.DataFrame]:
        """The design matrix for new data, with NaN in incomplete rows, and those data as a frame."""
        given = data.to_frame() if isinstance(data, pd.Series) and data.name in self.frame.columns else data
        given = as_frame(given.to_frame().T if isinstance(given, pd.Series) else given)
        found = {name: column_of(given, name, "The formula").reset_index(drop=True) for name in self.frame.columns}
        complete = np.ones(len(given), dtype=bool)
        for name in found.keys() - missing_handled(self.formula):
            complete &= found[name].notna().to_numpy()
        frame = pd.DataFrame(
            {name: self._conform(column[complete]) for name, column in found.items()}, index=np.flatnonzero(complete)
        )
        matrix = np.full((len(given), self.check.shape[1]), np.nan)
        if complete.any():
            spec = self.spec
            if self.engine == "formulaic":
                _reject_new_levels(spec, frame)
            matrix[complete] = evaluate(spec, frame, self.scope, self.engine)[0]
        return matrix, given

    def _conform(self, column: pd.Series) -> pd.Series:
        fitted, column = self.frame[column.name], columns.plain(column)
        if not columns.is_categorical(fitted):
            return (
                column.astype(fitted.dtype)
                if fitted.dtype == bool and column.isin([0, 1]).all()
                else (
                    pd.Series(columns.numbers(column), index=column.index) if columns.is_categorical(column) else column
                )
            )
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
            matrix, _, spec = evaluate(self.formula.partition("~")[2], frame, self.scope, self.engine)
            again = evaluate(spec, self.frame[:20], self.scope, self.engine)[0]
        except ValueError:
            return self
        if again.shape != self.check.shape or not np.allclose(again, self.check, rtol=1e-12, atol=0):
            return self
        return Design(self.formula, self.engine, frame, self.scope, matrix[:20], self.terms, self.factors)


def _levels(spec: Any, term: Any, engine: str, n_columns: int) -> tuple[list[str], Array] | None:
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


def _reject_new_levels(spec: Any, frame: pd.DataFrame) -> None:
    """Formulaic codes an unseen level of ``C(x)`` as the reference level, with only a warning."""
    for factor, contrasts in spec.factor_contrasts.items():
        names = [name for name in variables(str(factor)) if name in frame.columns]
        if len(names) == 1 and re.match(rf"C\(\s*{re.escape(names[0])}\s*[,)]", str(factor)):
            known = frame[names[0]].isin(contrasts.levels).to_numpy()
            columns.require(known, frame[names[0]], "must be a category that was fitted", "Drop that row.")
