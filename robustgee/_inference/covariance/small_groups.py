"""A floor under the sandwich for a small group that has lost a subject.

The sandwich takes a group's variance from that group's own subjects. When one of a handful is rejected, the others are
few, and are the ones that happened to agree, so the standard error can collapse. The variance of that group's mean is
then kept at or above its model-based value, which pools the subjects of all groups.
"""

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.solution import Solution
from robustgee._families.laws import Law
from robustgee._numerics.linalg import by_row, inverse_root
from robustgee._typing import Array

# The floor applies in full to a subject whose mean weight is under the first of these, and not at all from the second.
_LOST = (0.25, 0.5)
# It applies in full if the subject's fitted level has at least the second of these shares of one subject's variance, as
# in a group with five left. It does not apply under the first, as in a group with ten left.
_SMALL_GROUP = (0.1, 0.2)


def variance_floor(panel: Panel, solution: Solution, law: Law) -> tuple[Array, Array] | None:
    """The least covariance of the coefficients, and the subjects that call for it; or None if none does."""
    mean_weights = panel.means(solution.weights)
    lost = np.flatnonzero(mean_weights < _LOST[1])
    if not len(lost):
        return None
    naive = solution.equation.naive
    link_slopes = law.mean(panel, solution.coef)[1]
    row_factors = link_slopes / solution.spread / panel.expand(panel.sizes)
    levels = panel.weighted_sums(row_factors, panel.predictor.jacobian(solution.coef))
    level_variances = np.einsum("kr,kr->k", levels @ naive, levels)
    # Correlated rows hold less information than independent ones, so this spares most fits the whitening below.
    if (level_variances * panel.sizes)[lost].max() <= _SMALL_GROUP[0]:
        return None

    whitened_ones = solution.structure.whiten(panel, np.ones(panel.n_rows))
    information = panel.sums(whitened_ones**2)
    shares = level_variances * information
    strengths = np.interp(mean_weights[lost], _LOST, (1, 0)) * np.interp(shares[lost], _SMALL_GROUP, (0, 1))
    subjects = lost[strengths > 0]
    if not len(subjects):
        return None

    # A working structure may understate how much subjects differ, so the floor follows the subjects that are left.
    residuals = solution.weights * (panel.endog - solution.mean) / solution.spread
    level_scores = panel.sums(whitened_ones * solution.structure.whiten(panel, residuals))
    df = max(mean_weights @ (1 - np.minimum(shares, 1)), 1)
    design_effect = max(float((level_scores**2 / information).sum()) / df, 1)

    # In coordinates where the model-based covariance is the identity, the floor is a projection on those levels.
    root = np.linalg.inv(inverse_root(naive))
    directions = by_row(np.sqrt(strengths[strengths > 0] / level_variances[subjects]), levels[subjects] @ root.T)
    sizes, axes = np.linalg.eigh(directions.T @ directions)
    back = axes.T @ root
    return design_effect * back.T @ by_row(np.clip(sizes, 0, 1), back), subjects


def raised_to(matrix: Array, floor: Array, naive: Array) -> Array:
    """The covariance plus whatever the floor has in excess of it, in the metric of the model-based covariance."""
    root = inverse_root(naive)
    excesses, axes = np.linalg.eigh(root.T @ (floor - matrix) @ root)
    back = np.linalg.inv(root @ axes)
    return matrix + back.T @ by_row(np.maximum(excesses, 0), back)
