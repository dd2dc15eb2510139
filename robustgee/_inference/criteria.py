"""Robust criteria for choosing terms and working structures, after Pan (2001) and Hin and Wang (2009).

All estimators are scored by one bounded loss, so that their criteria can be compared and a growing
outlier changes none of them.
"""

import numpy as np

from robustgee._estimators.spread import inlier_scale
from robustgee._inference.fit import Fit
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.linalg import by_row, gram
from robustgee._typing import Array
from robustgee.norms import Hampel

# The deviance itself for 99% of normal residuals, and flat from six standard deviations on.
_LOSS = Hampel(2.5, 3.5, 6.0)
# E[z psi(z)] at the standard normal. The scale that minimises the criterion is then consistent.
_GRID = np.linspace(-8, 8, 4001)
_CONSISTENCY = float(np.average(_GRID * _LOSS.psi(_GRID), weights=np.exp(-(_GRID**2) / 2)))


def _standardize(fit: Fit, scale: float | None) -> tuple[Array, Array, float]:
    """Deviance residuals in robust standard deviations, each row's spread, and the price of the scale."""
    panel, solution, law = fit.panel, fit.solution, fit.law
    if law.discrete:
        residuals = law.deviance_residuals(solution.family, panel, solution.mean)
        if law.takes_trials and law.free_dispersion:
            residuals = residuals * np.sqrt(solution.mean * (1 - solution.mean) / panel.trials) / solution.spread
        return residuals / np.sqrt(scale or 1), solution.spread * np.sqrt(scale or 1), 0.0
    unit = law.spread(solution.mean, 1.0)
    relative = solution.spread / unit / np.sqrt(solution.scale)
    residuals = law.deviance_residuals(solution.family, panel, solution.mean) / relative
    if scale is not None:
        return residuals / np.sqrt(scale), relative * unit * np.sqrt(scale), float(2 * np.log(relative).sum())

    def update(log_size: Array) -> tuple[Array, Array]:
        z = residuals / np.exp(log_size[0])
        return np.log([z @ _LOSS.psi(z) / (_CONSISTENCY * (_LOSS.weights(z) > 0).sum())]) / 2, np.ones(1)

    size = float(np.exp(fixed_point(update, np.log([inlier_scale(residuals) or residuals.std()]), 100).value[0]))
    return residuals / size, relative * unit * size, float(2 * np.log(relative * size).sum())


def criteria(fit: Fit, covariance: Array, scale: float | None, is_held: bool) -> tuple[float, float, float]:
    """QIC, QICu and CIC. A structure that ``is_held`` is judged at its value, and has no parameters to pay for."""
    panel, solution = fit.panel, fit.solution
    z, spread, price = _standardize(fit, scale)
    weights = panel.relative_weights
    loss = float(2 * weights @ _LOSS.rho(z)) + price
    slope = fit.solver.law.mean(panel, solution.coef)[1]
    independent = gram(
        by_row(slope / spread, panel.predictor.jacobian(solution.coef)), weights * (_LOSS.weights(z) > 0)
    )
    cic = float(np.sum(independent * covariance))

    # CIC alone cannot prefer independence when it is true, since every structure nests it. So the
    # structure is also scored by the Gaussian likelihood of the scores, at log(K) a parameter.
    pearson = (panel.endog - solution.mean) / spread
    if solution.expected is not None:
        # An outlier within its subject is no outlier here, and would pass for a lack of correlation.
        lost = np.clip(
            panel.endog - solution.expected, *(sign * _LOSS.a * solution.judged_against[1] for sign in (-1, 1))
        )
        pearson = (solution.expected + lost - solution.mean) / spread
    scores = _LOSS.psi(pearson)
    scores /= np.sqrt(np.mean(scores**2))
    structure = solution.structure if is_held else solution.structure.estimate(panel, scores, pearson)
    dependence = structure.log_det(panel) + float((structure.whiten(panel, scores) ** 2).sum()) - panel.n_rows
    dependence += 0 if is_held else structure.n_params() * np.log(panel.n_subjects)
    return loss + 2 * cic + float(dependence), loss + 2 * len(solution.coef), cic
