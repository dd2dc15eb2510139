"""Evaluating a formula with formulaic, which is imported only if it is used.

Two things differ from statsmodels' use of it. statsmodels orders the terms by printing them and parsing the text
again, which loses the braces of ``{x**2}`` and the backticks of a name, so here the parsed terms are ordered. And
formulaic only warns of an unknown category, which it codes as the reference level, so here that is looked for and
raised. A filter that turned its warning into an error would belong to the whole process, and to every thread.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula

from robustgee._data.formula.expressions import Expression
from robustgee._messages import listing
from robustgee._typing import Array


def parse(side: str, ordering: str = "none") -> Any:
    """formulaic's Formula for one side. By default its terms are in the order in which they were written."""
    import formulaic

    parser_class = formulaic.parser.DefaultFormulaParser
    parser = parser_class(feature_flags=parser_class.FeatureFlags.TWOSIDED)
    return formulaic.Formula(side, _parser=parser, _ordering=ordering)


def expressions(term: Any, scope: Mapping[str, Any]) -> dict[str, Expression]:
    """The factors of a term, by their text. A literal, such as the intercept's 1, is no factor."""
    factors = {}
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            factors[factor.expr] = Expression.of_name(factor.expr, scope)
        elif factor.eval_method.value == "python":
            factors[factor.expr] = Expression.parse(factor.expr, scope)
    return factors


def evaluate(side: Any, frame: pd.DataFrame, scope: dict[str, Any]) -> tuple[Array, Array, list[str], Any]:
    """The matrix of the rows in which every term is defined, those rows, the column names and the specification."""
    frame = frame.loc[:, ~frame.columns.duplicated()].reset_index(drop=True)
    context = {"C": _checked_coding} | scope
    if isinstance(side, str):
        matrix = _learn(side, frame, context)
    else:
        _check_categories(side, frame, context)
        matrix = side.get_model_matrix(frame, context=context)
    return np.array(matrix, dtype=float, order="C"), matrix.index.to_numpy(), list(matrix.columns), matrix.model_spec


def _learn(side: str, frame: pd.DataFrame, context: dict[str, Any]) -> Any:
    """The model matrix, with its terms in the order that statsmodels' option asks for."""
    import formulaic

    # As in statsmodels, columns of pandas' string type are read as objects, which formulaic knows for categories.
    frame = frame.astype({name: object for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.StringDtype)})
    ordering = statsmodels.formula.options.ordering
    formula = parse(side, "none" if ordering == "legacy" else ordering)
    matrix = formulaic.model_matrix(formula, frame, context=context, output="pandas", na_action="drop")
    if ordering != "legacy":
        return matrix
    # Which factors are categorical is known only once they have been evaluated.
    terms = _in_legacy_order(formula, set(matrix.model_spec.factor_contrasts))
    if terms == list(formula):
        return matrix
    formula = formulaic.Formula(terms, _ordering="none")
    return formulaic.model_matrix(formula, frame, context=context, output="pandas", na_action="drop")


def _in_legacy_order(terms: Iterable[Any], categorical: set[Any]) -> list[Any]:
    """The terms in patsy's order: grouped by their numeric factors, with none first, and by degree within a group."""
    groups: dict[frozenset[Any], list[Any]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(term.factors) - categorical if term.degree else frozenset()
        groups.setdefault(numeric, []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=lambda term: term.degree)]


def _checked_coding(data: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's ``C``, with an error for a value that is not among any levels that it is given."""
    from formulaic.transforms import C

    if options.get("levels") is not None:
        _require_known(data, options["levels"], "A call of C()")
    return C(data, *arguments, **options)


def _check_categories(spec: Any, frame: pd.DataFrame, context: dict[str, Any]) -> None:
    """Raise if a categorical factor has a value in these rows that it did not have in the fit."""
    from formulaic.utils.stateful_transforms import stateful_eval

    names = spec.get_materializer(frame, context).layered_context
    for factor, state in spec.factor_contrasts.items():
        if factor.eval_method.value == "lookup":
            values = names[factor.expr]
        else:
            values = stateful_eval(factor.expr, names, None, spec.transform_state, spec)
        _require_known(values, state.levels, factor.expr)


def _require_known(values: Any, levels: Iterable[object], label: str) -> None:
    distinct = pd.Series(getattr(values, "__wrapped__", values)).dropna().unique()
    unknown = set(distinct).difference(levels)
    if unknown:
        raise ValueError(f"{label} meets {listing(sorted(map(str, unknown)))}, which is not among its levels.")
