"""Type III tests: contrasts among the marginal means, which no coding of the factors can change."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from robustgee._analysis.analysis import Analysis
from robustgee._messages import warn
from robustgee._reporting.grid import Grid, Levels, crossed
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Singular values under this, among contrasts of unit length, are rounding.
_NEGLIGIBLE = 1e-8


def type_three(fits: Fits) -> pd.DataFrame:
    # Imputed covariates have slightly different means, and the first data set's serve for all.
    hypotheses, rows = _hypotheses(analyses_of(fits)[0]), {}
    for term, matrix in hypotheses.items():
        rows[term] = (np.nan, len(matrix), np.nan, np.nan)
        if not len(matrix):
            continue
        try:
            test = Linearized.coefficients(fits).combined(matrix).joint_test("", "")
        except FitError:
            warn(f"Too few subjects inform the {len(matrix)} contrasts of {term!r} for a joint test. Its row is NaN.")
        else:
            rows[term] = (test.fvalue, len(matrix), test.df_denom, test.pvalue)
    columns = ["statistic", "df_num", "df_denom", "pvalue"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def _hypotheses(analysis: Analysis) -> dict[str, Array]:
    """A term takes the interaction contrasts of its columns, and of any subset of them that no lower term has taken."""
    if analysis.study.specification.mean is not None:
        raise ValueError("A nonlinear mean has parameters and no terms. Use wald_test, or marginal_means.")
    grid, taken, found = Grid(analysis), set[frozenset[str]](), {}
    terms = grid.design.terms
    read = {term: frozenset(used) for term in terms if (used := grid.design.columns_read(term))}
    for names in sorted(dict.fromkeys(read.values()), key=len):
        subsets = [frozenset(some) for size in range(len(names)) for some in combinations(sorted(names), size + 1)]
        partners = frozenset().union(*(others for others in read.values() if others & names))
        own, siblings = [each for each in subsets if each not in taken], [term for term in read if read[term] == names]
        width = sum(len(terms[term]) for term in read if read[term] & names)
        matrix = _estimable(
            np.vstack([_contrasts(grid, each, partners, width) for each in own]), len(grid.design.left_out)
        )
        taken.update(own)
        for term in siblings:
            # Terms in the same columns, such as t and I(t**2), are each tested given the others.
            rest = [column for other in siblings if other != term for column in terms[other]]
            found[term] = _independent(analysis, _without(matrix, matrix[:, rest]))
    return {term: found[term] for term in read}


def _contrasts(grid: Grid, names: frozenset[str], partners: frozenset[str], width: int) -> Array:
    """Rows of the design and then of its gaps. A covariate takes enough values to show every bend of its terms."""
    levels: Levels = {}
    for name in sorted(names):
        values = pd.Index(np.asarray(pd.factorize(grid.data[name], sort=True)[1]), tupleize_cols=False)
        count = len(values) if grid.is_coded(name) else min(len(values), 2 * width + 1)
        levels[name] = values[np.linspace(0, len(values) - 1, count).round().astype(int)]
    # A column that shares no term with these cancels, wherever it is held.
    others = {name: values if name in partners else values[:1] for name, values in grid.others(sorted(names)).items()}
    table = np.hstack(grid.design.rows(crossed(levels | others)))
    table = table.reshape(*map(len, levels.values()), -1, table.shape[1]).mean(axis=-2)
    size = np.abs(table).max(axis=tuple(range(len(levels))))
    for axis in range(len(levels)):
        table = np.diff(table, axis=axis)
    table = table.reshape(-1, len(size))
    return np.where(np.abs(table) > 1e-12 * size, table, 0)[np.isfinite(table).all(axis=1)]


def _estimable(matrix: Array, n_gaps: int) -> Array:
    size = matrix.shape[1] - n_gaps
    return _without(matrix[:, :size], matrix[:, size:])


def _without(matrix: Array, columns: Array) -> Array:
    """The part of the rows' span that is zero in these further columns."""
    if not columns.any():
        return matrix
    basis = linalg.orth(columns / np.maximum(np.abs(columns).max(axis=0), 1e-300), _NEGLIGIBLE)
    rest = matrix - basis @ (basis.T @ matrix)
    return np.where(np.abs(rest) > _NEGLIGIBLE * np.abs(matrix).max(axis=0), rest, 0)


def _independent(analysis: Analysis, matrix: Array) -> Array:
    contrasts = matrix @ analysis.estimates.basis
    size = np.linalg.norm(contrasts, axis=1)
    matrix, contrasts = (each[size > 0] / size[size > 0, None] for each in (matrix, contrasts))
    if not len(matrix):
        return matrix
    triangle, order = linalg.qr(contrasts.T, mode="r", pivoting=True)
    return matrix[np.sort(order[: (np.abs(triangle.diagonal()) > _NEGLIGIBLE).sum()])]
