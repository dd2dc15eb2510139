"""Type III tests: contrasts among the marginal means, which no coding of the factors can change."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from robustgee._analysis.analysis import Analysis
from robustgee._data.formula.factors import Term
from robustgee._messages import level_label, warn
from robustgee._reporting.estimates import warnings_of
from robustgee._reporting.grid.cells import Cells
from robustgee._reporting.grid.grid import Grid
from robustgee._reporting.grid.variables import distinct_rows
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._statsmodels.outputs import with_notes
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Among contrasts of unit length, a singular value under this is rounding error.
_NEGLIGIBLE = 1e-8
# A difference between design rows is rounding error if it is under this share of the column's largest value.
_CANCELLED = 1e-12
# A term is not tested if the sandwich misses more than this share of its contrasts' variance, on average.
_MOSTLY_UNSEEN = 0.5


def type_three(fits: Fits, at: Mapping[str, object] | None = None, by: Sequence[str] = ()) -> pd.DataFrame:
    """The table of ``anova()``, with an F test for each term, in each cell of ``by``."""
    # Imputed covariates have slightly different means, and those of the first data set serve for all.
    analysis = analyses_of(fits)[0]
    if analysis.study.specification.mean is not None:
        raise ValueError("A nonlinear mean has parameters and no terms. Use wald_test, or marginal_means.")
    grid = Grid(analysis, by, at)
    if by:
        cells = grid.cells(by).index.to_frame().to_dict("records")
        tables = {tuple(cell.values()): pd.DataFrame(type_three(fits, {**grid.at, **cell})) for cell in cells}
        table = pd.concat(tables, names=[*by, "term"])
    else:
        hypotheses = _hypotheses(grid)
        rows = [_test_term(fits, term, matrix) for term, matrix in hypotheses.items()]
        table = pd.DataFrame(
            rows, pd.Index(list(hypotheses), name="term"), ["statistic", "df_num", "df_denom", "pvalue"]
        )
    held = [f"{name} = {', '.join(map(level_label, values))}" for name, values in grid.at.items() if name not in by]
    return with_notes(table, [f"At {'; '.join(held)}."] * bool(held) + warnings_of(analyses_of(fits)))


def _test_term(fits: Fits, term: str, matrix: Array) -> tuple[float, int, float, float]:
    """A term's row of the table. Only the number of contrasts is filled in if they cannot be tested."""
    n_contrasts = len(matrix)
    untested = (np.nan, n_contrasts, np.nan, np.nan)
    if not n_contrasts:
        return untested
    contrasts = Linearized.coefficients(fits).combined(matrix)
    if contrasts.unseen_shares.mean() > _MOSTLY_UNSEEN:
        warn(
            f"Too few subjects inform the {n_contrasts} contrasts of {term!r}: they rest on coefficients that single "
            "subjects determine, whose variance a sandwich cannot estimate. Its row is NaN."
        )
        return untested
    try:
        test = contrasts.joint_test("", "")
    except FitError:
        warn(f"Too few subjects inform the {n_contrasts} contrasts of {term!r} for a joint test. Its row is NaN.")
        return untested
    return test.fvalue, n_contrasts, test.df_denom, test.pvalue


def _hypotheses(grid: Grid) -> dict[str, Array]:
    """The matrix of independent contrasts that tests each term.

    A term takes the interaction contrasts of its variables, and those of any subset of its variables that no lower
    term has taken. So in ``a + a:b`` the second term tests both the main effect of b and the interaction. A nested
    factor brings those that it is nested in, so in ``arm + site`` the second term compares the sites within each arm.
    """
    analysis = grid.analysis
    # The grid's design may spell the terms otherwise, but has them in the same order.
    assert grid.dataset.design is not None
    terms = dict(zip(grid.dataset.design.described, grid.design.described.values(), strict=True))
    n_fitted = len(grid.design.fitted_columns)
    columns_of = {}
    variables_of = {}
    for name, term in terms.items():
        if term.columns:  # The intercept reads none, and is not tested.
            columns_of[name] = _fitted_positions(grid, [term])
            variables_of[name] = frozenset(grid.nesting.closure(term.columns))

    taken = set(variables_of.values())
    lowest_first = sorted(variables_of, key=lambda name: (len(terms[name].columns), len(variables_of[name])))
    hypotheses = {}
    for variables in dict.fromkeys(variables_of[name] for name in lowest_first):
        subsets = [subset for subset in _subsets(grid, variables) if subset == variables or subset not in taken]
        taken.update(subsets)
        contrasts = np.vstack([_contrasts(grid, subset) for subset in subsets])
        # Only those combinations of the contrasts can be estimated whose gaps, in the last columns, are zero.
        contrasts = _eliminate(contrasts[:, :n_fitted], contrasts[:, n_fitted:])

        # Terms in the same variables, such as t and I(t**2), are each tested given the others.
        siblings = [name for name in variables_of if variables_of[name] == variables]
        for name in siblings:
            other_columns = [column for other in siblings if other != name for column in columns_of[other]]
            hypotheses[name] = _independent(analysis, _eliminate(contrasts, contrasts[:, other_columns]))
    # A term in a variable that is held at one value has nothing left to test.
    held = {name for name, values in grid.at.items() if len(values) == 1}
    is_shown = {name: len(columns_of[name]) and not held & variables for name, variables in variables_of.items()}
    return {name: hypotheses[name] for name in variables_of if len(hypotheses[name]) or is_shown[name]}


def _subsets(grid: Grid, variables: frozenset[str]) -> list[frozenset[str]]:
    """The subsets, smallest first, but for the empty one and those that hold a nested factor without its outer ones."""
    sizes = range(1, len(variables) + 1)
    subsets = [frozenset(subset) for size in sizes for subset in combinations(sorted(variables), size)]
    return [subset for subset in subsets if subset.issuperset(grid.nesting.closure(subset))]


def _contrasts(grid: Grid, variables: frozenset[str]) -> Array:
    """The interaction contrasts of the variables: differences from a reference in each, averaged over other factors.

    A variable that another of them is nested in is not differenced, so the contrasts lie within each of its levels.
    Each row holds a contrast's weights on the design columns, followed by its gaps.
    """
    names = sorted(variables)
    cells = Cells.crossing({name: _telling_values(grid, name) for name in names}).observed(grid.nesting)
    # Any other term is the same in every cell, and cancels.
    terms = [
        name for name, term in grid.design.described.items() if variables & set(grid.nesting.closure(term.columns))
    ]
    table = np.hstack(grid.mean_rows(cells, terms=terms))
    codes = cells.codes
    outer = {name for inner in names for name in grid.nesting.outer.get(inner, ())}
    differenced = [name for name in names if name not in outer]
    is_defined = np.isfinite(table).all(axis=1)
    # The reference is the first of the values at which the formula is most often defined.
    n_defined = {name: np.bincount(codes[name], is_defined) for name in differenced}
    if len(differenced) == 1:
        # No difference is then taken of differences, so the groups need not have the same reference.
        table = table[is_defined]
        codes = codes[is_defined]

    column_sizes = np.abs(np.where(np.isfinite(table), table, 0)).max(axis=0, initial=0)
    for name in differenced:
        held = [other for other in names if other != name]
        rows, references = _with_references(codes, held, n_defined[name][codes[name]])
        table = table[rows] - table[references]
        codes = codes.iloc[rows]
    is_defined = np.isfinite(table).all(axis=1)
    return np.where(np.abs(table) > _CANCELLED * column_sizes, table, 0)[is_defined]


def _with_references(codes: pd.DataFrame, held: list[str], priorities: Array) -> tuple[Array, Array]:
    """The rows that are not references, and the reference of each.

    Among rows with the same values of the ``held`` variables, the reference is the first with the highest priority.
    """
    groups, _ = distinct_rows(codes, held)
    order = np.argsort(-priorities, kind="stable")
    _, firsts = np.unique(groups[order], return_index=True)
    references = order[firsts][groups]
    rows = np.flatnonzero(references != np.arange(len(codes)))
    return rows, references[rows]


def _telling_values(grid: Grid, name: str) -> pd.Index:
    """Enough values of a variable to show all that its terms do: a factor's levels, or some of a covariate's values.

    A straight line needs the two extremes. Any other function also gets values that are spread evenly over the data,
    and those of a set of rows in which its terms' columns are linearly independent, which finds even a rare step.
    """
    variables = grid.variables
    if name in grid.at:
        return grid.at[name]
    if variables.is_factor(name):
        return variables.distinct_values(name)
    column = grid.data[name]
    if all(factor.plain_column for factor in grid.design.all_factors if name in factor.columns):
        return pd.Index([column.min(), column.max()])

    terms = [term for term in grid.design.described.values() if name in term.columns]
    matrix = grid.dataset.exog[:, _fitted_positions(grid, terms)]
    values = variables.distinct_values(name)
    spread_evenly = values[np.linspace(0, len(values) - 1, 2 * matrix.shape[1] + 1).round().astype(int)]
    # Gaussian elimination picks as its pivots rows that are independent, if any are.
    places, *_ = linalg.lu(np.column_stack([np.ones(len(matrix)), matrix]), p_indices=True)
    in_pivots = pd.Index(column[places <= matrix.shape[1]].dropna())
    return spread_evenly.append(in_pivots).unique().sort_values()


def _fitted_positions(grid: Grid, terms: Iterable[Term]) -> Array:
    """The positions among the fitted columns of those that belong to the terms."""
    is_chosen = np.zeros(grid.design.check.shape[1], dtype=bool)
    for term in terms:
        is_chosen[term.span] = True
    return np.flatnonzero(is_chosen[grid.design.fitted_columns])


def _eliminate(matrix: Array, unwanted: Array) -> Array:
    """Rows that span the combinations ``c @ matrix`` for which ``c @ unwanted`` is zero."""
    if not unwanted.any():
        return matrix
    column_sizes = np.maximum(np.abs(unwanted).max(axis=0), 1e-300)
    basis = linalg.orth(unwanted / column_sizes, _NEGLIGIBLE)
    remainder = matrix - basis @ (basis.T @ matrix)
    return np.where(np.abs(remainder) > _NEGLIGIBLE * np.abs(matrix).max(axis=0), remainder, 0)


def _independent(analysis: Analysis, matrix: Array) -> Array:
    """A largest set of the rows that are linearly independent in the fit's free coefficients.

    The rows keep their scale. Satterthwaite's degrees of freedom for a joint test depend a little on how its contrasts
    are written, and plain differences from the first level give those of lmerTest.
    """
    contrasts = matrix @ analysis.estimates.basis
    lengths = np.linalg.norm(contrasts, axis=1)
    is_nonzero = lengths > 0
    matrix = matrix[is_nonzero]
    contrasts = contrasts[is_nonzero] / lengths[is_nonzero, None]
    if not len(matrix):
        return matrix
    triangle, pivots = linalg.qr(contrasts.T, mode="r", pivoting=True)
    rank = (np.abs(triangle.diagonal()) > _NEGLIGIBLE).sum()
    return matrix[np.sort(pivots[:rank])]
