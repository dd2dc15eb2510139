"""A working structure that moves the estimates far from the independence fit. Under a right mean model they agree."""

from typing import NamedTuple

import numpy as np
from scipy import special

from robustgee._checks.limits import INLIER_LIMIT
from robustgee._estimators.whitening import normal_equations
from robustgee._inference.covariance.cov_types import KauermannCarroll, Robust
from robustgee._inference.fit import Fit
from robustgee._numerics.linalg import gram, invert
from robustgee._typing import Array
from robustgee.exceptions import FitError

# The independence fit is far if some parameter differs by this many standard errors.
_VERY_FAR = 3.0
# This many standard errors are enough if the fitted means are far apart too.
_FAR = 2.5
# The fitted means are far apart if they differ by this share of a residual standard deviation, in root mean square.
_FAR_MEANS = 0.1
# The independence fit is worth computing if one step towards it moves some parameter by this many standard errors.
_WORTH_FITTING = 1.5


class Shift(NamedTuple):
    """The position of the parameter that differs most, and its estimates in the fit and under independence."""

    param: int
    fitted: float
    independent: float


def shift_from_independence(fit: Fit) -> Shift | None:
    """How the working structure has moved the fit from the independence fit, or None if that is not far."""
    if not (fit.solution.structure.correlates and len(fit.panel.predictor.origin)):
        return None
    predictor = fit.panel.predictor
    fitted_variance = Robust().covariance(fit).matrix
    try:
        step, step_variance = _step_towards_independence(fit)
        if _in_standard_errors(step, predictor.basis, fitted_variance, step_variance).max() < _WORTH_FITTING:
            return None
        independent = fit.refit(fit.solver.independent(), fit.panel, "independence fit")
        covariance = KauermannCarroll().covariance(independent)
    except FitError:
        return None

    difference = independent.solution.coef - fit.solution.coef
    t = _in_standard_errors(difference, predictor.basis, fitted_variance, covariance.matrix)
    # With few subjects the standard errors are themselves uncertain, so each t becomes the z with the same p-value.
    z = -special.ndtri(special.stdtr(covariance.df_each(predictor.basis), -t))
    param = int(z.argmax())

    distance = np.sqrt(np.mean(((fit.solution.mean - independent.solution.mean) / independent.solution.spread) ** 2))
    limit = _FAR if distance > _FAR_MEANS else _VERY_FAR
    if z[param] < limit:
        return None
    return Shift(param, predictor.params(fit.solution.coef)[param], predictor.params(independent.solution.coef)[param])


def _in_standard_errors(difference: Array, basis: Array, first_variance: Array, second_variance: Array) -> Array:
    """Each parameter's absolute difference between two fits, over the larger of its two standard errors.

    If the mean model and the working structure are about right, that exceeds the standard error of the difference.
    """
    first = ((basis @ first_variance) * basis).sum(axis=1)
    second = ((basis @ second_variance) * basis).sum(axis=1)
    larger = np.maximum(first, second)
    return np.abs(basis @ difference) / np.sqrt(np.maximum(larger, 1e-300))


def _step_towards_independence(fit: Fit) -> tuple[Array, Array]:
    """Roughly the move from the fit to the independence fit, and the covariance of the independence fit.

    The move is one scoring step under independence, ``sum_i B^-1 U_i``, with the residuals clipped to the inliers'
    range as scores. Those scores are crude and may be biased, so the step that they give under the fit's structure is
    taken off. The covariance is the sandwich of the centred ``B^-1 U_i``.
    """
    panel = fit.panel
    solution = fit.solution
    law = fit.solver.law
    if not law.links_mean:  # Such a fit's scores are bounded and unbiased as they are.
        equation = fit.solver.independent().evaluate(panel, solution.coef, solution)
        influences = Robust().influences(fit.with_equation(equation))
        return influences.sum(axis=0), gram(influences - influences.mean(axis=0))
    spread = solution.spread if np.ptp(solution.spread) else float(solution.spread[0])  # One number is faster.
    limit = INLIER_LIMIT * np.maximum(spread, law.least_step(panel.trials))
    root_weights = np.sqrt(panel.case_weights) / spread
    scores = np.clip(panel.endog - solution.mean, -limit, limit) * root_weights
    # The design under independence is the Jacobian with each row times this factor.
    row_factors = law.mean(panel, solution.coef)[1] * root_weights
    jacobian = panel.predictor.jacobian(solution.coef)
    weighted_factors = row_factors if panel.dropout_weights is None else row_factors * panel.dropout_weights

    inverse_bread = invert(gram(jacobian, weighted_factors * row_factors))
    subject_scores = panel.weighted_sums(weighted_factors * scores, jacobian)
    step = np.ones(panel.n_subjects) @ subject_scores @ inverse_bread
    sandwich = inverse_bread @ gram(subject_scores) @ inverse_bread
    sandwich -= np.outer(step, step) / panel.n_subjects  # This centres it.

    total_score, information = normal_equations(solution.structure, panel, jacobian, row_factors, scores)
    step_under_structure = invert(information) @ total_score
    return step - step_under_structure, sandwich
