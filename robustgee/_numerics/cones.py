"""The nearest point that meets linear inequalities, or that keeps a matrix positive semi-definite."""

import numpy as np
from scipy import linalg, optimize

from robustgee._typing import Array

# The search ends when the duality gap is under this for each constraint, or after so many steps.
_GAP = 1e-13
_MOST_STEPS = 50
# A step goes this share of the way to the edge of the cone.
_TO_EDGE = 0.98
# It aims at no less than this share of the present gap.
_LEAST_CENTRING = 0.02


def nearest_feasible(point: Array, directions: Array, limits: Array) -> Array:
    """The nearest x to the point with ``directions @ x >= limits``.

    This is Lawson and Hanson's least distance programming: the move is read from the residual of one non-negative
    least squares problem. The constraints and their violations are scaled to unit size first.
    """
    lengths = np.linalg.norm(directions, axis=1) + 1e-300
    violations = (limits - directions @ point) / lengths
    largest = max(violations.max(), 1e-300)
    system = np.vstack([directions.T / lengths, np.maximum(violations / largest, -1e8)])
    target = np.eye(len(point) + 1)[-1]
    multipliers = optimize.lsq_linear(system, target, (0, np.inf), "bvls", tol=1e-14).x
    residual = system @ multipliers - target
    return point - largest * residual[:-1] / residual[-1]


def nearest_semidefinite(point: Array, constant: Array, slopes: Array) -> Array:
    """The nearest x to the point at which ``constant + sum of x_k slopes[k]`` is positive semi-definite.

    This is a primal-dual interior point method. It follows the path on which the slack S, which is that matrix, and
    the multiplier L have ``S L = mu I``, by Newton's steps towards ever smaller mu.
    """
    size = len(constant)
    flat_slopes = slopes.reshape(len(slopes), -1)
    scale = 1 + np.linalg.norm(point)
    x = np.zeros(len(point))
    slack = np.eye(size) * scale + np.diag(np.abs(constant).sum(axis=1))
    multiplier = scale**2 * np.linalg.inv(slack)
    centring = 0.1
    for _ in range(_MOST_STEPS):
        gap = np.vdot(slack, multiplier) / size
        if gap < _GAP * scale:
            break
        try:
            inverse = np.linalg.inv(slack)
            shortfall = constant + (x @ flat_slopes).reshape(size, size) - slack
            curvature = np.eye(len(x)) + flat_slopes @ (multiplier @ slopes @ inverse).reshape(len(x), -1).T
            target = centring * gap * inverse
            move = np.linalg.solve(
                curvature, point - x + flat_slopes @ (target - multiplier @ shortfall @ inverse).ravel()
            )
            slack_move = (move @ flat_slopes).reshape(size, size) + shortfall
            product = multiplier @ slack_move @ inverse
            multiplier_move = target - multiplier - (product + product.T) / 2
            length = min(_room(slack, slack_move), _room(multiplier, multiplier_move))
        except np.linalg.LinAlgError:  # Rounding has taken a matrix to the edge, which is as near as x can get.
            break
        x += length * move
        slack += length * slack_move
        multiplier += length * multiplier_move
        centring = max((1 - length) ** 2, _LEAST_CENTRING)
    return x


def _room(matrix: Array, move: Array) -> float:
    """The share of the move, at most all of it, that keeps the matrix well inside the cone."""
    lowest = linalg.eigvalsh(move, matrix, check_finite=False)[0]
    return float(min(_TO_EDGE / max(-lowest, 1e-300), 1))
