"""A scoring step in the variance parameters that keeps them within their bounds.

The step maximises the quadratic model ``score' step - step' information step / 2`` under linear constraints. A variance
can therefore land exactly on zero, and leave zero again later.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import small_eigh
from robustgee._typing import Array

# In one step the variance of the errors keeps at least this share of its value.
_ERROR_VARIANCE_KEPT = 0.25
# In one step a serial correlation covers at most this share of its distance from 1 or -1.
_LONGEST_SERIAL_STEP = 0.6
# In one step a coefficient of the log spread moves at most this far.
_LONGEST_SPREAD_STEP = 0.5
# On the log scale, the variance of the errors rises at most this far in one step.
_LONGEST_LOG_STEP = 2.0
# The variance of the errors in one visit or stratum can tend to zero, which its log cannot reach. It stops at this
# share of its rows' conditional variance, the rest of which is the uncertainty about their random effects.
_LEAST_ERROR_SHARE = 1e-4
# At most so many constraints are added in turn to keep the covariance matrices positive semi-definite.
_MOST_CUTS = 60
# A negative eigenvalue under this share of the largest variance is a rounding error.
_ROUNDING = 1e-13
# Eigenvalues of the information, scaled to a unit diagonal, are raised to this, so that a flat direction has a step.
_LEAST_EIGENVALUE = 1e-8


class _Constraint(NamedTuple):
    """The requirement that ``direction @ step >= limit``."""

    direction: Array
    limit: float


def bounded_step(
    parameters: Parameters,
    theta: Array,
    score: Array,
    information: Array,
    kept_share: float,
    holds_structure: bool,
    conditional_variances: Array,
) -> Array:
    """The best step that leaves every matrix G at least ``kept_share`` times what it was.

    If the fit ``holds_structure``, only the overall scale and the spreads move.
    """
    if not (np.isfinite(score).all() and np.isfinite(information).all()):
        raise OutOfRange(
            "The covariance cannot be estimated from these data. Use a simpler one, or marginal residuals."
        )
    basis = _standardized_basis(_free_directions(parameters, theta, holds_structure), information)
    # In this basis the information is the identity, so the best free step is the score itself.
    free_step = score @ basis

    # A matrix is positive semi-definite if no direction has a negative variance. That is infinitely many constraints,
    # so the worst direction of each trial step is added until there is none.
    constraints = _step_limits(parameters, theta) + _vanishing_errors(parameters, theta, conditional_variances)
    for _ in range(_MOST_CUTS):
        directions = np.array([constraint.direction for constraint in constraints])
        limits = np.array([constraint.limit for constraint in constraints])
        step = basis @ free_step
        if (directions @ step < limits).any():
            step = basis @ _nearest_feasible(free_step, directions @ basis, limits)
        violated = _negative_variances(parameters, theta, step, kept_share)
        if not violated:
            break
        constraints += violated
    return step


def after_step(parameters: Parameters, theta: Array, step: Array) -> Array:
    """Theta plus the step. If the errors have their own spreads, their variance moves on the log scale as those do.

    A change in one stratum's variance then leaves the others exactly as they were.
    """
    moved = theta + step
    if parameters.for_errors_only and parameters.spread_design is not None:
        moved[0] = theta[0] * np.exp(min(step[0] / theta[0], _LONGEST_LOG_STEP))
    return moved


def _free_directions(parameters: Parameters, theta: Array, holds_structure: bool) -> Array:
    """Columns that span the steps that are allowed."""
    identity = np.eye(len(theta))
    if not holds_structure:
        return identity
    overall_scale = np.zeros(len(theta))
    overall_scale[: parameters.n_linear] = theta[: parameters.n_linear]
    return np.column_stack([overall_scale, identity[:, parameters.spread_slice]])


def _standardized_basis(directions: Array, information: Array) -> Array:
    """Combinations of the directions that are uncorrelated and one standard error long."""
    information = directions.T @ information @ directions
    sizes = np.sqrt(information.diagonal())
    eigenvalues, eigenvectors = small_eigh(information / sizes / sizes[:, None])
    return directions @ (eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE)) / sizes[:, None])


def _step_limits(parameters: Parameters, theta: Array) -> list[_Constraint]:
    """The limits on the variance of the errors, the serial correlation and the spreads."""
    identity = np.eye(len(theta))
    constraints = [_Constraint(identity[0], (_ERROR_VARIANCE_KEPT - 1) * theta[0])]
    if parameters.serial:
        lowest, highest = parameters.serial_range
        correlation = theta[parameters.serial_index]
        furthest_down = min(correlation - lowest, _LONGEST_SERIAL_STEP * (1 + correlation))
        furthest_up = min(highest - correlation, _LONGEST_SERIAL_STEP * (1 - correlation))
        constraints.append(_Constraint(identity[parameters.serial_index], -furthest_down))
        constraints.append(_Constraint(-identity[parameters.serial_index], -furthest_up))
    for direction in identity[parameters.spread_slice]:
        constraints.append(_Constraint(direction, -_LONGEST_SPREAD_STEP))
        constraints.append(_Constraint(-direction, -_LONGEST_SPREAD_STEP))
    return constraints


def _vanishing_errors(parameters: Parameters, theta: Array, conditional_variances: Array) -> list[_Constraint]:
    """For each visit or stratum, the limit on a further fall in the log variance of its errors."""
    error_spread = parameters.spreads(theta)[1]
    if error_spread is None or parameters.spread_design is None or not parameters.for_errors_only:
        return []
    log_shares = np.log(theta[0] * error_spread**2 / conditional_variances / _LEAST_ERROR_SHARE)
    rows, strata = parameters.spread_strata
    constraints = []
    for stratum, row in enumerate(rows):
        direction = np.zeros(len(theta))
        direction[0] = 1 / theta[0]
        direction[parameters.spread_slice] = 2 * row
        constraints.append(_Constraint(direction, -max(log_shares[strata == stratum].max(), 0)))
    return constraints


def _negative_variances(parameters: Parameters, theta: Array, step: Array, kept_share: float) -> list[_Constraint]:
    """A constraint for each term whose G the step takes below the kept share, in the direction where it is worst."""
    constraints = []
    for term, place in zip(parameters.terms, parameters.term_slices, strict=True):
        eigenvalues, eigenvectors = small_eigh(term.matrix((1 - kept_share) * theta[place] + step[place]))
        if eigenvalues[0] < -_ROUNDING * theta[: parameters.n_linear].max():
            worst = eigenvectors[:, 0]
            direction = np.zeros(len(theta))
            direction[place] = term.trace_gradient(np.outer(worst, worst))
            constraints.append(_Constraint(direction, float((kept_share - 1) * direction @ theta)))
    return constraints


def _nearest_feasible(point: Array, directions: Array, limits: Array) -> Array:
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
