"""The information criteria of an ordinal fit, and its test of proportional odds.

The test is Brant's (1990) comparison of the binary models of ``Y > y``, as a score test.

Each binary model takes one scoring step from the ordinal fit, so none can fail to converge. Let d hold the q
differences between the slopes of neighbouring cuts, and let ``D_i`` be the part of d that comes from subject i. The
statistic is ``W = d' M^-1 d``, where M is the model's variance of d for independent rows.

The sandwich ``S = sum_i D_i D_i'`` does not take the place of M, because it collapses where a cell happens to have no
row beyond a cut. It corrects the reference distribution instead. W is a weighted sum of chi-squares whose weights are
the eigenvalues of ``A = M^-1 S``, and matching two moments gives::

    W / tr(A)  against  F(v, v (K - 1)),    v = tr(A)^2 / tr(A A)
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import linalg

from robustgee._estimators.dropout import allow_for_dropout
from robustgee._estimators.ordinal.problem import Problem
from robustgee._estimators.ordinal.solver import FittedOrdinal
from robustgee._inference.criteria import dependence_term
from robustgee._inference.fit import Fit
from robustgee._inference.testing.hypotheses import HypothesisTest, nothing_to_test
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee._numerics.ordering import even_cuts
from robustgee._typing import Array

# The test compares all the cuts of a scale that has at most this many, as one from 0 to 10 does.
_ORDINARY_CUTS = 10
# Of a longer scale or a measurement it compares this many, since each further one costs power.
_MOST_CUTS = 4
# It uses a cut only if each side has at least this many rows.
_FEWEST_ROWS = 10

_NAME = "Test of proportional odds"
_NULL = "the slopes are the same at each cut"


def _described(fit: Fit) -> FittedOrdinal:
    return cast(FittedOrdinal, fit.model)


def proportional_odds_test(fit: Fit, params: list[int]) -> tuple[HypothesisTest, Array]:
    """The test for the slopes at these positions, and the positions of the cuts that it compared."""
    panel = fit.panel
    problem = _described(fit).problem
    n_below = np.bincount(problem.category).cumsum()[:-1]
    usable = np.flatnonzero(np.minimum(n_below, panel.n_rows - n_below) >= _FEWEST_ROWS)
    if len(problem.values) == 2:
        return nothing_to_test(_NAME, _NULL, "two categories have one cut"), usable
    if len(usable) < 2:
        return nothing_to_test(_NAME, _NULL, f"fewer than two cuts have {_FEWEST_ROWS} rows on each side"), usable
    cuts = usable
    if len(problem.values) - 1 > _ORDINARY_CUTS:
        cuts = usable[even_cuts(problem.cumulative_shares[usable], _MOST_CUTS)]
    slopes = panel.predictor.basis[params, :-1]
    slopes = linalg.orth(by_row(1 / np.maximum(np.linalg.norm(slopes, axis=1), 1e-300), slopes).T).T
    if not len(slopes):
        return nothing_to_test(_NAME, _NULL, "there is no free slope"), cuts

    influences, model_variance = _binary_steps(fit, problem, cuts)
    differencing = np.kron(np.diff(np.eye(len(cuts)), axis=0), slopes)
    # In these coordinates M is the identity.
    parts = influences @ differencing.T @ inverse_root(differencing @ model_variance @ differencing.T)
    total = parts.sum(axis=0)
    n_subjects = panel.n_subjects
    sandwich = gram(parts - total / n_subjects) * n_subjects / (n_subjects - 1)
    df = _effective_df(sandwich, n_subjects - 1)
    statistic = float(total @ total / np.trace(sandwich))
    return HypothesisTest(_NAME, _NULL, statistic, df, df * (n_subjects - 1)), cuts


def _effective_df(sandwich: Array, n: int) -> float:
    """v, at most q. Both traces are biased by the sandwich's noise, which is taken off as for a Wishart on n df."""
    squared_trace = float(np.trace(sandwich)) ** 2
    trace_of_square = float(np.sum(sandwich**2))
    numerator = (n + 1) * squared_trace - 2 * trace_of_square
    denominator = max(n * trace_of_square - squared_trace, 1e-300)
    return float(np.clip(numerator / denominator, 1, len(sandwich)))


def _binary_steps(fit: Fit, problem: Problem, cuts: Array) -> tuple[Array, Array]:
    """Each subject's part of the steps in the slopes, cut after cut, and the steps' variance for independent rows."""
    distribution = fit.model.distribution.whole
    latent = distribution.latent
    distances = distribution.thresholds[cuts, None] - fit.model.linear_predictor
    below = latent.below(distances)
    above = latent.above(distances)
    density = latent.density(distances)
    factors = problem.row_weights * density / np.maximum(below * above, 1e-300)

    # A step is the product of the residuals at its cut with these columns.
    columns = []
    for factor, of_cut in zip(factors, density, strict=True):
        inverse_information = invert(gram(problem.design, factor * of_cut))
        columns.append(by_row(factor, problem.design @ inverse_information[:, :-1]))
    residuals: Array = (problem.category > cuts[:, None]) - above
    row_terms = np.hstack([by_row(*pair) for pair in zip(residuals, columns, strict=True)])
    equation = replace(fit.equation, subject_scores=fit.panel.sums(row_terms))
    influences = allow_for_dropout(fit.panel, equation, lambda: row_terms).subject_scores

    def covariance(first: int, second: int) -> Array:
        of_residuals = below[min(first, second)] * above[max(first, second)]
        return columns[first].T @ by_row(of_residuals, columns[second])

    positions = range(len(cuts))
    return influences, np.block([[covariance(first, second) for second in positions] for first in positions])


def ordinal_criteria(fit: Fit, covariance: Array, is_held: bool) -> tuple[float, float, float]:
    """QIC, QICu and CIC, as for other fits. The loss is minus twice the log likelihood under independence.

    That loss depends on the ranks alone, so it needs no bound. CIC covers the slopes and the location. Each of the
    other J - 2 thresholds costs 2 in both criteria.
    """
    solver = _described(fit).solver
    solution = fit.solution
    panel = fit.panel
    problem = _described(fit).problem
    working = solver.revisit(problem, solution.coef, solution)
    rows = working.likelihood.rows
    loss = -2 * panel.relative_weights @ rows.log_likelihood + 2 * (len(problem.values) - 2)
    information = solver.independence_profile(problem, solution.state).bread / np.mean(problem.row_weights)
    cic = float(np.sum(information * covariance))
    scores = rows.score / working.weighting.spread
    qic = loss + 2 * cic + dependence_term(fit, scores, is_held)
    return float(qic), float(loss + 2 * len(solution.coef)), cic
