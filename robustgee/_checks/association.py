"""Whether the outliers are spread evenly over the design.

Nothing in a residual says whether it is an error or a finding. But errors should fall anywhere, whereas a response to
treatment gathers in one arm. Every test here regresses a bounded score of the rows on a column, so that one gross value
cannot blind it.

A test takes the larger of two variances. The sandwich allows for any dependence within subjects, but is far too small
for a rare level that happens to have no outlier. The pooled variance is right there, but is too small when a few
outliers happen to fall in a rare level.
"""

import numpy as np
import pandas as pd

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import nesting_of
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.m.correction import Corrected
from robustgee._inference.fit import Fit
from robustgee._inference.testing.reference import two_sided
from robustgee._numerics.groups import Groups
from robustgee._numerics.linalg import by_row, gram, invert
from robustgee._typing import Array

# A row counts fully as an outlier once its residual is this many standard deviations out and it has lost its weight.
_FULL = 3.0
# Scores that are constant within subjects vary by this much there, so that no test is a ratio of rounding errors.
_LEAST_VARIANCE = 1e-6
# The score of a marginal residual is nearly linear between these points.
_KNOTS = np.concatenate([-np.linspace(4.5, 2.5, 9), np.linspace(2.5, 4.5, 9)])


def outlier_scores(fit: Fit, rows: Array | slice = slice(None)) -> Array:
    """For these rows: -1 for one that is rejected as too low, 0 for an ordinary one, and 1 for one that is too high.

    A fit that judges rows given their subject supplies its own weights. The other estimators' weights differ in how
    much they touch ordinary rows, so their residuals are given those of the conditional fit.
    """
    panel = fit.panel
    solution = fit.solution
    own_scores = fit.model.outlier_scores
    if own_scores is not None:
        return own_scores[rows]
    if solution.state.deviates is not None:
        return _score(solution.state.deviates[rows], DEFAULT_NORM.weights(solution.state.deviates[rows]))
    expected, spread = solution.judged_against
    z = (panel.endog[rows] - expected[rows]) / spread[rows]
    if solution.weights.min() == 1:
        return np.zeros(len(z))
    if solution.expected is not None:
        return _score(z, solution.weights[rows])

    scores = _score(z, DEFAULT_NORM.weights(z))
    if not fit.solver.law.symmetric:
        # A skewed family has more high residuals than low ones by itself, and more so at some means than at others.
        fitted = Corrected.of(panel, fit.solver.law, DEFAULT_NORM, solution.mean, solution.state.dispersion)
        trials = None if panel.trials is None else panel.trials[rows]
        scores -= fitted.law.expect(
            lambda x: _score(x, DEFAULT_NORM.weights(x)), _KNOTS, solution.mean[rows], fitted.dispersion, trials
        )
    return scores


def _score(z: Array, weights: Array) -> Array:
    return (1 - weights) * np.clip(z / _FULL, -1, 1)


def clusterings(layout: Layout, rows: Array | slice = slice(None)) -> list[Groups]:
    """The groups within which these rows may be dependent: the subjects, or every factor if the factors cross them."""
    codes = [layout.subject]
    if layout.crossed == "across subjects":
        codes = [groups.code for groups in nesting_of(layout).groups]
    numbered = [pd.factorize(code[rows]) for code in codes]
    return [Groups(code, len(levels)) for code, levels in numbered]


def column_tests(factors: list[Groups], several_scores: list[Array], columns: Array) -> list[tuple[Array, Array]]:
    """For each set of scores, the t statistics and p-values of its slope on each of the (N, c) columns by itself."""
    columns = columns - columns.mean(axis=0)
    sums_of_squares = np.maximum((columns**2).sum(axis=0), 1e-300)
    results = []
    for scores in several_scores:
        centred = scores - scores.mean()
        totals = centred @ columns
        terms = columns * (centred[:, None] - columns * (totals / sums_of_squares))
        results.append(_tests(factors, totals, terms, centred, columns))
    return results


def coefficient_tests(fit: Fit) -> Array:
    """The p-value of each parameter in the classical fit of the scores, under working independence."""
    panel = fit.panel
    solution = fit.solution
    root_weights = np.sqrt(panel.relative_weights)
    row_factors = root_weights
    if solution.state.deviates is None:  # Deviates have one spread on the scale of the predictor.
        row_factors = root_weights * fit.solver.law.mean(panel, solution.coef)[1] / solution.spread
    design = by_row(row_factors, panel.predictor.jacobian(solution.coef))
    scores = root_weights * outlier_scores(fit)
    inverse = invert(gram(design))
    residuals = scores - design @ (inverse @ (scores @ design))

    # Each parameter's estimate is the product of the scores with one of these columns.
    columns = design @ (inverse @ panel.predictor.basis.T)
    return _tests(clusterings(panel), scores @ columns, by_row(residuals, columns), residuals, columns)[1]


def _tests(factors: list[Groups], totals: Array, terms: Array, residuals: Array, columns: Array) -> tuple[Array, Array]:
    """The t tests of the ``totals``, whose errors are the sums of the rows' (N, c) ``terms``.

    With several factors, each one adds to the variance whatever it has beyond that of independent rows.
    """
    variances = np.array(
        [
            np.maximum((groups.sums(terms) ** 2).sum(axis=0), _pooled_variances(groups, residuals, columns))
            * groups.count
            / max(groups.count - 1, 1)
            for groups in factors
        ]
    )
    variance = variances[0]
    if len(factors) > 1:
        of_rows = np.minimum((terms**2).sum(axis=0), variances.min(axis=0))
        variance = of_rows + (variances - of_rows).sum(axis=0)
    statistics = totals / np.sqrt(variance + 1e-300)
    df = np.array([max(groups.count - 1.0, 1) for groups in factors])[variances.argmax(axis=0)]
    return statistics, two_sided(statistics, df)


def _pooled_variances(groups: Groups, residuals: Array, columns: Array) -> Array:
    """The variance of each column's product with the residuals, if all groups share one exchangeable covariance."""
    variance = residuals @ residuals / len(residuals)
    group_totals = groups.sums(residuals)
    n_pairs = max(groups.sizes @ (groups.sizes - 1), 1)
    covariance = np.clip((group_totals @ group_totals - residuals @ residuals) / n_pairs, 0, variance)
    of_rows = max(variance - covariance, _LEAST_VARIANCE) * (columns**2).sum(axis=0)
    return of_rows + covariance * (groups.sums(columns) ** 2).sum(axis=0)
