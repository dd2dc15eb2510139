"""Evaluating a formula with patsy or formulaic, whichever statsmodels is set to use."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from robustgee._data.formula import with_formulaic
from robustgee._data.formula.expressions import Expression
from robustgee._data.inputs import columns
from robustgee._messages import suggest
from robustgee._typing import Array

#: A formula engine's record of a design: patsy's DesignInfo or formulaic's ModelSpec.
Spec: TypeAlias = patsy.DesignInfo
#: The matrix of the rows in which every term is defined, which rows those are, the column names and the specification.
_Evaluated: TypeAlias = tuple[Array, Array | slice, list[str], Spec]

# Finds the name in either engine's message about an unknown variable.
_UNKNOWN_NAME = re.compile(r"(?:name|named) '([^']+)'|`([^`]+)` is not present")


def current_engine() -> str:
    """The name of statsmodels' formula engine. Versions that have no such option use patsy."""
    options = getattr(statsmodels.formula, "options", None)
    return getattr(options, "formula_engine", "patsy")


def available_engine(engine: str) -> str:
    """The engine to use for a formula that was saved with the given one."""
    return engine if hasattr(statsmodels.formula, "options") else "patsy"  # An older statsmodels has no other.


def evaluate(
    side: str | Spec, frame: pd.DataFrame, scope: Mapping[str, Any], engine: str
) -> tuple[Array, list[str], Spec]:
    """The matrix, column names and specification for one side of a formula, or for a specification.

    A row in which some term is undefined, as the log of a negative number is, comes back as NaN.
    """
    run_engine = _with_patsy if engine == "patsy" else with_formulaic.evaluate
    try:
        with np.errstate(all="ignore"):
            matrix, defined_rows, names, spec = run_engine(side, frame, dict(scope))
        if len(matrix) == len(frame):
            return matrix, names, spec
        padded = np.full((len(frame), len(names)), np.nan)
        padded[defined_rows] = matrix
        return padded, names, spec
    except Exception as error:
        match = _UNKNOWN_NAME.search(str(error))
        if match:
            name = match[1] or match[2]
            if name not in frame.columns:
                raise ValueError(
                    f"The formula uses {name!r}, which is neither a column of the data nor a variable. "
                    f"{suggest(name, frame.columns)}"
                ) from None
        of_bytes = [name for name, column in frame.items() if len(column) and isinstance(column.iloc[0], bytes)]
        if of_bytes and re.search("not found|is not in|not among", str(error)):
            raise ValueError(
                f"{of_bytes[0]!r} holds bytes, as read_sas gives without an encoding, so no level written as text "
                "matches. Convert it with .str.decode('utf-8')."
            ) from None
        raise ValueError(f"The formula cannot be evaluated. {error}") from error


class _NoteMissing(patsy.NAAction):
    """Drops the rows in which a factor is missing, and records in ``complete`` which rows are left."""

    complete: Array | slice = slice(None)

    def is_numerical_NA(self, arr: Array | pd.DataFrame) -> Array:
        return super().is_numerical_NA(np.asarray(arr))  # That is far faster than on a DataFrame.

    def handle_NA(self, values: list[Any], is_NAs: list[Any], origins: list[Any]) -> list[Any]:
        if not np.any(is_NAs):
            return values
        self.complete = ~np.any(is_NAs, axis=0)
        return super().handle_NA(values, is_NAs, origins)


class _WholeColumns:
    """A faster replacement for patsy's ``C``, which codes a column row by row.

    While a design learns its levels, this hands patsy a pandas Categorical, which is coded all at once.
    """

    is_learning = True

    def __call__(self, data: object, contrast: object = None, levels: object = None) -> object:
        is_plain = isinstance(data, pd.Series) and (data.dtype.kind in "if" or columns.is_categorical(data))
        if not (self.is_learning and is_plain and levels is None):
            return patsy.builtins.C(data, contrast, levels)
        coded: Any = pd.Categorical(cast(pd.Series, data))
        coded.contrast = contrast
        return coded


def _with_patsy(side: str | Spec, frame: pd.DataFrame, scope: dict[str, Any]) -> _Evaluated:
    missing = _NoteMissing()
    coder = _WholeColumns()
    matrix = patsy.dmatrix(side, frame, patsy.EvalEnvironment([scope, {"C": coder}]), missing)
    coder.is_learning = False  # The specification keeps the coder, and calls it again for new data.
    return np.asarray(matrix), missing.complete, matrix.design_info.column_names, matrix.design_info


def parse_terms(side: str, scope: Mapping[str, Any], engine: str) -> dict[str, dict[str, Expression]]:
    """The factors of each term, by the names that the engine gives to both. Nothing is evaluated."""
    terms = {}
    if engine == "patsy":
        for term in patsy.ModelDesc.from_formula(side).rhs_termlist:
            terms[term.name()] = {factor.code: Expression.parse(factor.code, scope) for factor in term.factors}
        return terms
    for term in with_formulaic.parse(side):
        terms[term_name(term, engine)] = with_formulaic.expressions(term, scope)
    return terms


def categorical_levels(spec: Spec, engine: str) -> dict[str, list[Any]]:
    """The levels of each factor that the engine takes for categorical, in the order of their coding."""
    if engine == "patsy":
        infos = spec.factor_infos.items()
        return {factor.code: list(info.categories) for factor, info in infos if info.type == "categorical"}
    return {factor.expr: list(state.levels) for factor, state in spec.factor_contrasts.items()}


def term_spec(spec: Spec, name: str, engine: str) -> Spec:
    """The specification of one term alone, with the coding that it has among the others."""
    terms = [term for term in spec.term_slices if term_name(term, engine) == name]
    return spec.subset([name] if engine == "patsy" else terms)


def term_name(term: patsy.Term, engine: str) -> str:
    """The name of a term. The intercept has patsy's name under both engines."""
    if engine == "patsy":
        return term.name()
    if str(term) == "1":
        return "Intercept"
    return str(term)


def factor_coding(spec: Spec, term: patsy.Term, engine: str, n_columns: int) -> tuple[list[str], Array] | None:
    """The levels of a term that is one categorical factor, and a row of the term's columns for each level.

    It is None for any other term.
    """
    if len(term.factors) != 1:
        return None
    factor = term.factors[0]
    if engine == "patsy":
        if spec.factor_infos[factor].type != "categorical":
            return None
        levels = spec.factor_infos[factor].categories
        coding = spec.term_codings[term][0].contrast_matrices[factor].matrix
    else:
        if factor not in spec.factor_contrasts:
            return None
        levels = spec.factor_contrasts[factor].levels
        coding = spec.factor_contrasts[factor].get_coding_matrix(reduced_rank=n_columns < len(levels))
    return [str(level) for level in levels], np.asarray(coding, dtype=float)
