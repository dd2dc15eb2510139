"""The conditional estimating equation, linearised for the sandwich."""

import numpy as np

from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals
from robustgee._estimators.conditional.normal import NormalModel
from robustgee._estimators.conditional.weights import Deviates, LevelDeviates, full_weight_within, normal_mean
from robustgee._estimators.solution import Equation
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee._typing import Array
from robustgee.norms import Norm

# The slopes of the weights may take at most this share of the information in any direction. With a handful of subjects
# behind a coefficient, two on the falling part of the score function would otherwise leave the bread singular.
_CAP = 0.5
# A weight that falls more slowly than this counts as constant.
_FLAT = 1e-12


def linearize(model: NormalModel, norm: Norm) -> Equation:
    """The subjects' scores ``D'P r``, and the bread ``H - L``.

    ``H = sum of D'P D`` is the information with the weights held fixed. L is what is lost because a weight falls as
    its residual grows. A weight enters V* through a term of rank one, so it adds one outer product to L.
    """
    precision = model.precision
    design = model.design
    conditional, deviates = model.standardize(norm)
    conditional_design = precision.leave_one_out(design)
    loss = _loss_to_row_weights(model, norm, deviates, conditional_design)
    for layer, of_levels in deviates.levels.items():
        loss += _loss_to_level_weights(model, norm, layer, of_levels, conditional, conditional_design)
    del deviates  # This and the deletion below lower the peak memory.

    precision_times_design = conditional_design.rows
    precision_times_design *= precision.diagonal[:, None]
    if model.case_weights is not None:
        design = by_row(model.case_weights, design)
    information = model.design_sums(precision_times_design)
    information = (information + information.T) / 2
    subjects = model.parameters.terms[-1].groups
    subject_scores = subjects.products(precision.diagonal[:, None] * conditional.rows, design)[:, 0]

    meat = information
    if model.case_weights is not None:
        meat = by_row(model.case_weights, design).T @ precision_times_design

    del design, conditional, conditional_design
    effective_design = _effective_design(model, precision_times_design)

    # So far the coefficients have been in the unit of the residuals.
    unit = model.settings.unit
    effective_design /= unit
    subject_scores /= unit
    return equation_of(norm, effective_design, subject_scores, information / unit**2, loss / unit**2, meat / unit**2)


def equation_of(
    norm: Norm, design: Array, subject_scores: Array, information: Array, loss: Array, meat: Array
) -> Equation:
    """The equation with the bread ``H - L``. ``meat`` is the variance of the total score if the weights were fixed."""
    # The model-based covariance is that of weighted least squares, times the factor that the norm costs at the normal.
    mean_weight = normal_mean(norm.weights)
    mean_slope = normal_mean(lambda z: z * norm.psi(z)) / mean_weight
    mean_square = normal_mean(lambda z: norm.psi(z) ** 2) / mean_weight
    inverse = invert(information)
    return Equation(
        design=design,
        subject_scores=subject_scores,
        bread=_capped_bread(information, loss),
        naive=inverse @ meat @ inverse * mean_square / mean_slope**2,
        pooled=(subject_scores.sum(axis=0), mean_slope * information),
    )


def _weight_declines(norm: Norm, deviates: Array) -> Array:
    """``w(z) - psi'(z)``, which equals ``-z w'(z)``: how fast each weight falls as its deviate grows in proportion."""
    return np.clip(norm.weights(deviates), 0, 1) - norm.psi_deriv(deviates)


def _loss_to_row_weights(
    model: NormalModel, norm: Norm, deviates: Deviates, conditional_design: ConditionalResiduals
) -> Array:
    """The sum over rows of ``(w - psi'(z)) f f' / c``, where f is the row of D minus its prediction from the others."""
    far = np.flatnonzero(np.abs(deviates.rows) >= full_weight_within(norm))
    declines = _weight_declines(norm, deviates.rows[far])
    is_falling = declines > _FLAT
    falling = far[is_falling]
    factors = declines[is_falling] / model.precision.conditional_variances[falling]
    if model.case_weights is not None:
        factors *= model.case_weights[falling]
    return gram(conditional_design.rows[falling], factors)


def _loss_to_level_weights(
    model: NormalModel,
    norm: Norm,
    layer: int,
    deviates: LevelDeviates,
    conditional: ConditionalResiduals,
    conditional_design: ConditionalResiduals,
) -> Array:
    """The sum over the levels of ``-(du / dd) g g' / d``, where g is the gradient of half the squared distance d."""
    levels = model.precision.levels[layer]
    declines = _weight_declines(norm, deviates.statistics)
    falling = np.flatnonzero((declines > _FLAT) & (deviates.statistics > 0))
    scores = levels.standardized_effects(levels.estimated_effects(conditional.totals[layer]))
    gradients = (scores[falling] * levels.estimated_effects(conditional_design.totals[layer])[falling]).sum(axis=1)

    # The statistic s is a multiple d* of the distance, minus a constant.
    distances = deviates.distances[falling]
    weight_slopes = declines[falling] / deviates.statistics[falling] * deviates.adjusted_distances[falling] / distances
    if model.case_weights is not None:
        weight_slopes *= model.case_weights[model.parameters.terms[layer].groups.first_rows[falling]]
    return gram(gradients, weight_slopes / distances)


def _capped_bread(information: Array, loss: Array) -> Array:
    """``H - L``, with the eigenvalues of ``inverse(H) L`` cut at the cap."""
    root = inverse_root(information)
    lost_shares, eigenvectors = np.linalg.eigh(root.T @ loss @ root)
    factor = np.linalg.inv(root @ eigenvectors)
    return gram(factor, 1 - np.minimum(lost_shares, _CAP))


def _effective_design(model: NormalModel, precision_times_design: Array) -> Array:
    """The whitened design as the weights leave it, ``V^(1/2) P D``, in which a rejected row has no leverage.

    To save memory it overwrites ``P D``.
    """
    design = precision_times_design
    for rows, parameters in model.parameters.in_parts(design.shape[1]):
        covariance = parameters.covariance(model.theta)
        design[rows] = covariance.whiten(covariance.multiply(design[rows]))
    if model.case_weights is None:
        return design
    return by_row(np.sqrt(model.case_weights), design)
