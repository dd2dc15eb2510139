"""A scoring step in the variance parameters that keeps them within their bounds.

The step maximises the quadratic model ``score' step - step' information step / 2`` within those bounds. A variance
can therefore land exactly on zero, and leave zero again later.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._numerics.cones import nearest_feasible, nearest_semidefinite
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
    if not (np.isfinite(score).all() and np.isfinite(information).all() and (information.diagonal() > 0).all()):
        raise OutOfRange("The covariance cannot be estimated from these data. Use a simpler one.")
    basis = _standardized_basis(_free_directions(parameters, theta, holds_structure), information)
    # In this basis the information is the identity, so the best free step is the score itself.
    free_step = score @ basis

    constraints = _step_limits(parameters, theta) + _vanishing_errors(parameters, theta, conditional_variances)
    directions = np.array([constraint.direction for constraint in constraints])
    limits = np.array([constraint.limit for constraint in constraints])
    spare = (1 - kept_share) * theta
    # Most bounds that are met are linear ones, such as that of a single variance, and those have an exact solution.
    variances = np.eye(len(theta))[parameters.variance_indices]
    all_directions = np.vstack([directions, variances])
    all_limits = np.append(limits, -variances @ spare)
    step = basis @ free_step
    if (all_directions @ step < all_limits).any():
        step = basis @ nearest_feasible(free_step, all_directions @ basis, all_limits)
    if _are_semidefinite(parameters, spare + step, theta):
        return step
    return basis @ _nearest_within_cones(parameters, spare, free_step, basis, directions, limits)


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


def _are_semidefinite(parameters: Parameters, values: Array, theta: Array) -> bool:
    """Whether each G that these values of the parameters give is positive semi-definite, but for rounding."""
    least = -_ROUNDING * theta[: parameters.n_linear].max()
    return all(len(matrix) == 1 or small_eigh(matrix)[0][0] >= least for matrix in parameters.matrices(values))


def _nearest_within_cones(
    parameters: Parameters, spare: Array, free_step: Array, basis: Array, directions: Array, limits: Array
) -> Array:
    """The best step in the basis that meets the linear limits, and takes no more than is ``spare`` from any G.

    All the conditions are one: that a matrix with a block for each G and an entry for each limit is semi-definite.
    """

    def matrix(values: Array, linear: Array) -> Array:
        blocks = [block for term, block in zip(parameters.terms, parameters.matrices(values), strict=True) if term.free]
        return linalg.block_diag(*blocks, np.diag(linear))

    slopes = np.array([matrix(column, directions @ column) for column in basis.T])
    # Each diagonal entry is measured in its own standard errors.
    units = (np.einsum("kaa,kaa->a", slopes, slopes) + 1e-300) ** -0.25
    scaling = np.outer(units, units)
    return nearest_semidefinite(free_step, matrix(spare, -limits) * scaling, slopes * scaling)
