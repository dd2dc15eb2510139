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

# Each stage multiplies the width by this.
_SHRINK = 0.1
# A stage whose width is under this, in units of the residuals' scale, is the last.
_NARROWEST = 1e-8
# From a width under this, the minimum is extrapolated to width zero. From a wider one, the corners could change.
_EXTRAPOLATE_BELOW = 1e-6
# Speed only: from this many rows, a small curvature is replaced and not just given a ridge.
_MANY_ROWS = 50_000
# The most step lengths that one line search tries.
_MOST_ATTEMPTS = 60


@dataclass(frozen=True)
class Rounded:
    """A function with rounded corners, evaluated at one point.

    ``scores`` is its gradient with respect to the residuals. ``gap`` is the duality gap once those scores are
    orthogonal to the design. ``curvature(design)`` is the Hessian with respect to the coefficients.
    """

    scores: Array
    gap: float
    curvature: Callable[[Array], Array]


#: Evaluates a function at the given residuals, with its corners rounded over the given width.
Objective = Callable[[Array, float], Rounded]


def absolute_deviations(weights: Array | None, tilt: float = 0.0) -> Objective:
    """The weighted sum of ``|r| + tilt r``. Rounding its corners gives Huber's loss, divided by the width."""
    row_weights = 1.0 if weights is None else weights / weights.mean()

    def objective(residuals: Array, width: float) -> Rounded:
        scores = row_weights * np.clip(residuals / width, -1, 1)
        inside = np.abs(residuals) < width
        gap = (row_weights * np.sign(residuals) - scores)[inside] @ residuals[inside]

        def curvature(design: Array) -> Array:
            return gram(design[inside], (row_weights * inside)[inside]) / width

        return Rounded(scores + tilt * row_weights, float(gap), curvature)

    return objective


def minimize(objective: Objective, design: Array, response: Array, scale: float) -> Root:
    """Minimise ``objective(response - design @ coef)``.

    The columns of the design should be orthogonal with mean square 1, and ``scale`` the rough size
    of the residuals at the minimum.
    """
    n_rows, n_coef = design.shape
    start = np.zeros(n_coef)
    if n_coef == 0:
        return Root(start, True, 0)
    response = response / scale
    width = min(0.3, 300 / n_rows**0.75)
    previous = None
    n_iter = 0
    while True:  # The width shrinks in every round, so this ends at the narrowest.
        root, gap = _newton(objective, design, response, start, width)
        n_iter += root.n_iter
        # Once the set of rounded corners has settled, the minimum is linear in the width. That predicts its next move.
        next_move = 0.0 if previous is None else _SHRINK * (root.value - previous)
        if gap < 1e-13 * n_rows or width < _NARROWEST:
            break
        previous = root.value
        start = root.value + next_move
        width *= _SHRINK

    coef = root.value
    if width < _EXTRAPOLATE_BELOW and gap > 0:
        # The remaining moves form a geometric series. Their sum leads to width zero, where ties are exact.
        coef = coef + next_move / (1 - _SHRINK)
    return Root(scale * coef, root.converged, n_iter)


def _newton(objective: Objective, design: Array, response: Array, coef: Array, width: float) -> tuple[Root, float]:
    """The minimum at one width, and the duality gap there."""
    n_rows, n_coef = design.shape
    residuals = response - design @ coef
    point = objective(residuals, width)
    for n_iter in range(1, 50 * n_coef + 100):
        descent = point.scores @ design  # Minus the gradient with respect to the coefficients.
        step = np.linalg.solve(_regularize(point.curvature(design), n_rows), descent)
        gain = float(descent @ step)
        if gain <= max(1e-8 * point.gap, 1e-19 * n_rows):
            return Root(coef + step, True, n_iter), point.gap
        length, residuals, point = _line_search(objective, residuals, design @ step, gain, width)
        coef = coef + length * step
    return Root(coef, False, n_iter), point.gap


def _regularize(curvature: Array, n_rows: int) -> Array:
    """Make the Hessian positive definite. This changes the path to the minimum, and not the minimum.

    A direction that few rows inform seldom meets a rounded corner, and so has almost no curvature. Among many rows
    the corners are close by all the same, so such a direction gets the curvature that is usual over a longer step.
    """
    if n_rows < _MANY_ROWS:
        return curvature + 1e-4 * n_rows * np.eye(len(curvature))
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    eigenvalues = np.where(eigenvalues < 0.1 * n_rows, n_rows, eigenvalues)
    return (eigenvectors * eigenvalues) @ eigenvectors.T


def _line_search(
    objective: Objective, residuals: Array, direction: Array, gain: float, width: float
) -> tuple[float, Array, Rounded]:
    """Find a step length at which the slope along the direction is nearly zero. At length 0 the slope is ``-gain``.

    Returns the length, with the residuals and the rounded function there.
    """
    low = 0.0
    low_slope = -gain
    high = np.inf
    high_slope = np.inf
    next_length = 1.0
    for attempt in range(_MOST_ATTEMPTS):
        length = next_length
        moved = residuals - length * direction
        point = objective(moved, width)
        slope = -float(point.scores @ direction)
        if -0.2 * gain <= slope <= 0.1 * gain:
            break
        if slope < 0:
            low = length
            low_slope = slope
        else:
            high = length
            high_slope = slope

        # Lengthen the step until the minimum is bracketed. Then secant steps and bisection take turns.
        if high == np.inf:
            next_length = 4 * length
        elif attempt % 2 == 0:
            next_length = low + (high - low) * low_slope / (low_slope - high_slope)
        elif low == 0:
            next_length = high / 8
        else:
            next_length = (low + high) / 2
    return length, moved, point
