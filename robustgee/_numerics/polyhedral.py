"""Exact minimisation of convex piecewise-linear functions of residuals.

The corners are rounded off over a width, Newton's method finds the minimum of the rounded function,
and the width shrinks until the duality gap shows that nothing is left to gain. Where the minimum is
a flat face, the path ends inside that face, at a point that does not depend on the order of the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustgee._numerics.fixed_point import Root
from robustgee._numerics.linalg import gram
from robustgee._typing import Array

_SHRINK = 0.1
_NARROWEST = 1e-8
_MANY_ROWS = 50_000


@dataclass(frozen=True)
class Rounded:
    """A rounded function at one point.

    ``scores`` is its gradient in the residuals and ``gap`` the duality gap once those scores are
    orthogonal to the design. ``curvature(design)`` is the Hessian in the coefficients.
    """

    scores: Array
    gap: float
    curvature: Callable[[Array], Array]


Objective = Callable[[Array, float], Rounded]


def absolute_deviations(weights: Array | None) -> Objective:
    """The sum of weighted absolute residuals."""
    row_weights = 1.0 if weights is None else weights / weights.mean()

    def objective(residuals: Array, width: float) -> Rounded:
        scores = row_weights * np.clip(residuals / width, -1, 1)
        inside = np.abs(residuals) < width
        gap = (row_weights * np.sign(residuals) - scores)[inside] @ residuals[inside]
        return Rounded(scores, float(gap), lambda design: gram(design[inside], (row_weights * inside)[inside]) / width)

    return objective


def minimize(objective: Objective, design: Array, response: Array, scale: float) -> Root:
    """Minimise ``objective(response - design @ coef)``.

    The columns of the design should be orthogonal with mean square 1, and ``scale`` the rough size
    of the residuals at the minimum.
    """
    n_rows, n_coef = design.shape
    coef = np.zeros(n_coef)
    if n_coef == 0:
        return Root(coef, True, 0)
    response = response / scale
    width, previous, n_iter = min(0.3, 300 / n_rows**0.75), None, 0
    while True:
        root, gap = _newton(objective, design, response, coef, width)
        n_iter += root.n_iter
        # Once the set of rounded corners has settled, the minimum moves linearly in the width.
        drift = 0.0 if previous is None else _SHRINK * (root.value - previous)
        if gap < 1e-13 * n_rows or width < _NARROWEST:
            # The last stretch to zero width makes ties exact. Over a long one the corners could change.
            rest = drift / (1 - _SHRINK) if width < 1e-6 and gap > 0 else 0.0
            return Root(scale * (root.value + rest), root.converged, n_iter)
        coef, previous, width = root.value + drift, root.value, width * _SHRINK


def _newton(objective: Objective, design: Array, response: Array, coef: Array, width: float) -> tuple[Root, float]:
    n_rows, n_coef = design.shape
    residuals = response - design @ coef
    point = objective(residuals, width)
    for n_iter in range(1, 50 * n_coef + 100):
        gradient = point.scores @ design
        step = np.linalg.solve(_steadied(point.curvature(design), n_rows), gradient)
        gain = float(gradient @ step)
        if gain <= max(1e-8 * point.gap, 1e-19 * n_rows):
            return Root(coef + step, True, n_iter), point.gap
        length, residuals, point = _line_search(objective, residuals, design @ step, gain, width)
        coef = coef + length * step
    return Root(coef, False, n_iter), point.gap


def _steadied(curvature: Array, n_rows: int) -> Array:
    """A direction that few rows inform seldom meets a rounded corner, though among many rows corners are close by.

    It gets the curvature that is usual over a longer step. This sets the path to the minimum, and not the minimum.
    """
    if n_rows < _MANY_ROWS:
        return curvature + 1e-4 * n_rows * np.eye(len(curvature))
    values, vectors = np.linalg.eigh(curvature)
    return (vectors * np.where(values < 0.1 * n_rows, n_rows, values)) @ vectors.T


def _line_search(
    objective: Objective, residuals: Array, direction: Array, gain: float, width: float
) -> tuple[float, Array, Rounded]:
    """Find where the slope along the direction, which starts at ``-gain``, is nearly zero; and the residuals."""
    low, low_slope, high, high_slope, length = 0.0, -gain, np.inf, np.inf, 1.0
    for attempt in range(60):
        taken, moved = length, residuals - length * direction
        point = objective(moved, width)
        slope = -float(point.scores @ direction)
        if -0.2 * gain <= slope <= 0.1 * gain:
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        if high == np.inf:
            length *= 4
        elif attempt % 2:
            length = (low + high) / 2 if low else high / 8
        else:
            length = low + (high - low) * low_slope / (low_slope - high_slope)
    return taken, moved, point
