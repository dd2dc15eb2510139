"""Tests that refit under the null hypothesis."""

from dataclasses import replace

import numpy as np

from robustgee._inference.cov_types import Sandwich
from robustgee._inference.fit import Fit
from robustgee._inference.hypotheses import HypothesisTest, wald
from robustgee._inference.leverage import Leverage
from robustgee._messages import warn
from robustgee._numerics.linalg import invert
from robustgee._typing import Array

# A score test is suspect if its p-value is unremarkable, and the Wald test's is under this share of it.
_UNREMARKABLE, _DISCORD = 0.01, 1e-4


def score_test(fit: Fit, matrix: Array, values: Array, null: str, sandwich: Sandwich) -> HypothesisTest:
    """How far the full equation, at the null fit, would move the coefficients off the null."""
    panel = fit.panel
    restricted = fit.refit(fit.solver, panel.restrict(matrix, values), "fit under the null hypothesis")
    coef = panel.predictor.coef(restricted.panel.predictor.params(restricted.solution.coef))
    equation = fit.solver.evaluate(panel, coef, restricted.solution)
    equation = equation.model_based() if sandwich.model_based else equation
    total, contrasts = equation.subject_scores.sum(axis=0), matrix @ panel.predictor.basis
    if sandwich.corrected:
        # Scores at the null fit still hold the effect under test, which would mask itself in few subjects.
        shares = Leverage(panel, equation.design).shares_of(total)
        equation = replace(equation, subject_scores=equation.subject_scores - shares)
    covariance = sandwich.covariance(fit.with_equation(equation))
    if sandwich.large_sample:
        covariance = replace(covariance, df=np.inf)
    test = wald("Score test", null, contrasts @ invert(sandwich.bread(equation)) @ total, contrasts, covariance)
    effect = matrix @ panel.predictor.params(fit.solution.coef) - values
    if (
        test.pvalue > _UNREMARKABLE
        and wald("", "", effect, contrasts, sandwich.covariance(fit)).pvalue < _DISCORD * test.pvalue
    ):
        note = (
            "The estimate is far from this null, and the null fit may have absorbed the effect as outliers or as "
            "correlation. A large p-value is then no evidence for the null: use wald_test."
        )
        warn(note)
        return replace(test, note=note)
    return test


def drop_test(fit: Fit, matrix: Array, values: Array, null: str, sandwich: Sandwich) -> HypothesisTest:
    """The rise in the objective under the null.

    It is a weighted sum of chi-squares, the weights being the eigenvalues of the covariance in the
    metric of the bread. Two moments of that sum are matched to an F.
    """
    null_panel = fit.panel.restrict(matrix, values)
    with np.errstate(all="ignore"):
        drop = fit.solver.drop(fit.panel, fit.solution, null_panel, fit.start_for(null_panel))
    covariance, contrasts = sandwich.covariance(fit), np.linalg.qr((matrix @ fit.panel.predictor.basis).T)[0].T
    metric = contrasts @ invert(sandwich.bread(drop.equation)) @ contrasts.T
    weights = np.linalg.solve(metric, contrasts @ covariance.matrix @ contrasts.T)
    total = float(np.trace(weights))
    df_num = len(matrix) if sandwich.model_based or len(matrix) == 1 else total**2 / float(np.sum(weights * weights.T))
    wishart_df = covariance.wishart_df(contrasts)
    df_denom = covariance.df if wishart_df is None else df_num * wishart_df
    statistic = max(drop.value, 0) / total * (df_num if df_denom == np.inf else 1)
    return HypothesisTest("Drop in dispersion test", null, statistic, df_num, df_denom)
