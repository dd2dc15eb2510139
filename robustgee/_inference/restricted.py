"""Tests that refit under the null hypothesis."""

from dataclasses import replace

import numpy as np

from robustgee._inference.covariance import LARGE_SAMPLE, bread_for
from robustgee._inference.fit import Fit
from robustgee._inference.hypotheses import HypothesisTest, wald
from robustgee._inference.leverage import Leverage
from robustgee._messages import warn
from robustgee._numerics.linalg import invert
from robustgee._typing import Array


def score_test(fit: Fit, matrix: Array, values: Array, null: str, cov_type: str) -> HypothesisTest:
    """How far the full equation, at the null fit, would move the coefficients off the null."""
    panel, cov_type = fit.panel, fit.sandwich_for(cov_type)
    restricted = Fit.solved(fit.solver, panel.restrict(matrix, values), "fit under the null hypothesis")
    coef = panel.predictor.coef(restricted.panel.predictor.params(restricted.solution.coef))
    equation = fit.solver.evaluate(panel, coef, restricted.solution)
    equation = equation.model_based() if cov_type == "naive" else equation
    total, contrasts = equation.subject_scores.sum(axis=0), matrix @ panel.predictor.basis
    if cov_type not in ("robust", "naive"):
        # Scores at the null fit still hold the effect under test, which would mask itself in few subjects.
        shares = Leverage(panel, equation.design).shares_of(total)
        equation = replace(equation, subject_scores=equation.subject_scores - shares)
    covariance = fit.covariance(cov_type, equation)
    if cov_type in LARGE_SAMPLE:
        covariance = replace(covariance, df=np.inf)
    test = wald("Score test", null, contrasts @ invert(bread_for(cov_type, equation)) @ total, contrasts, covariance)
    effect = matrix @ panel.predictor.params(fit.solution.coef) - values
    if test.pvalue > 0.01 and wald("", "", effect, contrasts, fit.covariance(cov_type)).pvalue < 1e-4 * test.pvalue:
        note = (
            "The estimate is far from this null, and the null fit may have absorbed the effect as outliers or as "
            "correlation. A large p-value is then no evidence for the null: use wald_test."
        )
        warn(note)
        return replace(test, note=note)
    return test


def drop_test(fit: Fit, matrix: Array, values: Array, null: str, cov_type: str) -> HypothesisTest:
    """The rise in the objective under the null.

    It is a weighted sum of chi-squares, the weights being the eigenvalues of the covariance in the
    metric of the bread. Two moments of that sum are matched to an F.
    """
    cov_type = fit.sandwich_for(cov_type)
    with np.errstate(all="ignore"):
        drop = fit.solver.drop(fit.panel, fit.solution, matrix, values)
    covariance, contrasts = fit.covariance(cov_type), np.linalg.qr((matrix @ fit.panel.predictor.basis).T)[0].T
    metric = contrasts @ invert(bread_for(cov_type, drop.equation)) @ contrasts.T
    weights = np.linalg.solve(metric, contrasts @ covariance.matrix @ contrasts.T)
    total = float(np.trace(weights))
    df_num = len(matrix) if cov_type == "naive" or len(matrix) == 1 else total**2 / float(np.sum(weights * weights.T))
    wishart_df = covariance.wishart_df(contrasts)
    df_denom = covariance.df if wishart_df is None else df_num * wishart_df
    statistic = max(drop.value, 0) / total * (df_num if df_denom == np.inf else 1)
    return HypothesisTest("Drop in dispersion test", null, statistic, df_num, df_denom)
