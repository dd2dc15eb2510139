"""Tests that refit under the null hypothesis ``matrix @ params = values``. L is that matrix in working coefficients."""

from dataclasses import replace

import numpy as np

from robustgee._estimators.solution import Equation
from robustgee._inference.covariance.cov_types import Sandwich
from robustgee._inference.covariance.leverage import Leverage
from robustgee._inference.fit import Fit
from robustgee._inference.testing.hypotheses import HypothesisTest, wald
from robustgee._messages import warn
from robustgee._numerics.linalg import invert
from robustgee._typing import Array

# A score test is compared with the Wald test if its p-value is above this, and so would pass unremarked.
_UNREMARKABLE_PVALUE = 0.01
# It is suspect if the Wald test's p-value is then under this share of the score test's.
_SUSPECT_PVALUE_RATIO = 1e-4

_ABSORBED_EFFECT = (
    "The estimate is far from this null, and the null fit may have absorbed the effect as outliers or as "
    "correlation. A large p-value is then no evidence for the null: use wald_test."
)


def score_test(fit: Fit, matrix: Array, values: Array, null: str, sandwich: Sandwich) -> HypothesisTest:
    """The generalised score test: how far one Newton step from the null fit would move the contrasts off the null.

    With the scores, the bread and the sandwich Cov of the full model, all evaluated at the null fit::

        step = L B^-1 U,    U = sum_i U_i
        W = step' (L Cov L')^-1 step

    W is referred to an F as a Wald statistic is, or to chi-square(q) under a large-sample covariance.

    The scores at the null fit still hold the effect under test. With few subjects it would inflate Cov, and so mask
    itself. A corrected sandwich is therefore computed from the centred scores ``U_i - R' G_i R^-T U``.
    """
    equation = _equation_at_null(fit, matrix, values)
    if sandwich.model_based:
        equation = equation.model_based()
    total_score = equation.subject_scores.sum(axis=0)
    if sandwich.corrected:
        shares = Leverage(fit.panel, equation.design).shares_of(total_score)
        equation = replace(equation, subject_scores=equation.subject_scores - shares)
    covariance = sandwich.covariance(fit.with_equation(equation))
    if sandwich.large_sample:
        covariance = replace(covariance, df=np.inf)

    contrasts = matrix @ fit.panel.predictor.basis
    step = contrasts @ invert(sandwich.bread(equation)) @ total_score
    test = wald("Score test", null, step, contrasts, covariance)

    if test.pvalue > _UNREMARKABLE_PVALUE:
        effect = matrix @ fit.panel.predictor.params(fit.solution.coef) - values
        wald_test = wald("", "", effect, contrasts, sandwich.covariance(fit))
        if wald_test.pvalue < _SUSPECT_PVALUE_RATIO * test.pvalue:
            warn(_ABSORBED_EFFECT)
            return replace(test, note=_ABSORBED_EFFECT)
    return test


def _equation_at_null(fit: Fit, matrix: Array, values: Array) -> Equation:
    """The full model's estimating equation, at the coefficients and with the weighting of the fit under the null."""
    null_fit = fit.refit(fit.solver, fit.panel.restrict(matrix, values), "fit under the null hypothesis")
    null_params = null_fit.panel.predictor.params(null_fit.solution.coef)
    return fit.solver.evaluate(fit.panel, fit.panel.predictor.coef(null_params), null_fit.solution)


def drop_test(fit: Fit, matrix: Array, values: Array, null: str, sandwich: Sandwich) -> HypothesisTest:
    """The drop in dispersion test. Its statistic D is twice the rise in the objective under the null hypothesis.

    Under the null, D is a weighted sum of q chi-squares with one degree of freedom each. The weights are the
    eigenvalues of the covariance in the metric of the bread, which here is the curvature of the objective. Matching
    two moments of that sum gives::

        M = (L B^-1 L')^-1 L Cov L'
        df_num = tr(M)^2 / tr(M M)
        D / tr(M)  against  F(df_num, df_num * eta)

    A model-based covariance takes the weights as equal, so that ``df_num = q``. A covariance without eta supplies the
    denominator degrees of freedom itself. If they are infinite, ``df_num * D / tr(M)`` is referred to chi-square.
    """
    null_panel = fit.panel.restrict(matrix, values)
    with np.errstate(all="ignore"):
        drop = fit.solver.drop(fit.panel, fit.solution, null_panel, fit.start_for(null_panel))
    covariance = sandwich.covariance(fit)

    # The weights are the same for any basis of the contrasts, and an orthonormal one is well conditioned.
    contrasts = np.linalg.qr((matrix @ fit.panel.predictor.basis).T)[0].T
    metric = contrasts @ invert(sandwich.bread(drop.equation)) @ contrasts.T
    weight_matrix = np.linalg.solve(metric, contrasts @ covariance.matrix @ contrasts.T)
    sum_of_weights = float(np.trace(weight_matrix))

    df_num: float = len(matrix)
    if not sandwich.model_based and len(matrix) > 1:
        sum_of_squared_weights = float(np.sum(weight_matrix * weight_matrix.T))
        df_num = sum_of_weights**2 / sum_of_squared_weights
    wishart_df = covariance.wishart_df(contrasts)
    df_denom = covariance.df if wishart_df is None else df_num * wishart_df

    statistic = max(drop.value, 0) / sum_of_weights
    if df_denom == np.inf:
        statistic *= df_num
    return HypothesisTest("Drop in dispersion test", null, statistic, df_num, df_denom)
