"""What the estimators of a whole visit covariance share."""

from typing import Any

import numpy as np

from robustgee._data.panel import Panel
from robustgee._numerics.fixed_point import Root
from robustgee._solvers.solution import Equation, Solution
from robustgee._solvers.spread import Limits, robust_spread
from robustgee._typing import Array
from robustgee.cov_struct import Cholesky


def visit_scales(panel: Panel, residuals: Array, limits: Limits) -> Array:
    """(m,): a robust standard deviation for each visit."""
    scales = np.empty(panel.grid.n_visits)
    scales[panel.grid.column] = robust_spread(panel, residuals, residuals, "visit", limits.floor)[1]
    limits.check(scales)
    return scales


def matrix_solution(
    panel: Panel, coef: Array, weights: Array, equation: Equation, root: Root, details: dict[str, Any]
) -> Solution:
    """The Solution of a linear model whose details hold its ``covariance``."""
    variances = details["covariance"].diagonal()
    scale = float(variances.mean())
    structure = Cholesky(details["covariance"] / scale)
    spread = np.sqrt(variances)[panel.grid.column]
    cautions = tuple(Limits.of(panel).cautions(spread))
    mean = panel.predictor.value(coef)
    return Solution(
        coef, mean, spread, scale, weights, structure, equation, root.converged, root.n_iter, details, cautions
    )


def is_skewed(panel: Panel, solution: Solution) -> bool:
    """Whether the residuals within 3.5 standard deviations are clearly and materially skewed."""
    z = (panel.endog - solution.mean) / solution.spread
    inside = np.abs(z) < 3.5
    z = np.where(inside, (z - z[inside].mean()) / z[inside].std(), 0)
    by_subject = panel.sums(z**3 - 3 * z)
    return bool(abs(by_subject.sum()) > max(0.4 * inside.sum(), 3 * by_subject.std() * np.sqrt(len(by_subject))))
