"""The equation for counts and amounts, linearised for the sandwich."""

from collections.abc import Callable

import numpy as np

from robustgee._estimators.conditional.equation import equation_of
from robustgee._estimators.rates.judging import Judged
from robustgee._estimators.rates.model import RateModel
from robustgee._estimators.rates.scores import LEAST_OBSERVED, Conditional
from robustgee._estimators.solution import Equation
from robustgee._families.conditional import ConditionalLaw
from robustgee._numerics.linalg import by_row, gram
from robustgee._typing import Array
from robustgee.norms import Norm

# The step in the log of a mean by which the slope of a weight is found.
_STEP = 1e-6


def linearize(model: RateModel, norm: Norm) -> Equation:
    """The subjects' scores, and the bread ``H - L``, where L is lost because a weight falls as its residual grows."""
    panel = model.panel
    terms = model.coef_terms
    conditional = model.standardize(norm)[0]
    subject_scores = panel.weighted_sums(terms.row_scores(conditional), model.rows.mean.design)
    loss = _loss_to_row_weights(model, norm) + _loss_to_subject_weights(model, norm, conditional)

    # The observed information of a level grows with the level. With the expected one, the small-sample sandwich would
    # miss how far a high subject pulls the mean that it is compared with, and would be too small.
    ratios = np.maximum(terms.level_ratios(conditional), LEAST_OBSERVED)
    level_information = panel.expand(terms.subject_factors * terms.level_information * ratios)
    # It is spread over the subject's rows, in a direction that is orthogonal to the comparisons of those.
    design = by_row(np.sqrt(terms.within_shares * level_information), panel.expand(terms.level_design))
    design += terms.within_design
    information = gram(design)
    meat = information if panel.weights is None else gram(design, panel.expand(terms.case_weights))
    return equation_of(norm, design, subject_scores, information, loss, meat)


def _weight_slopes(law: ConditionalLaw, judged: Judged, weights: Callable[[Array], Array]) -> Array:
    """The derivative of each weight with respect to the log of the mean that its value is judged by."""
    moved = judged._replace(mean=judged.mean * np.exp(_STEP))
    return (weights(law.deviates(*moved)) - weights(law.deviates(*judged))) / _STEP


def _loss_to_row_weights(model: RateModel, norm: Norm) -> Array:
    """The sum over rows of the slope of the weight, times the row's score, times ``f f'``.

    f is the derivative of the log of the row's conditional mean: its row of the design, less what the others predict.
    """
    rows = model.rows
    terms = model.coef_terms
    falling = np.flatnonzero((rows.weights > 0) & (rows.weights < 1))
    subjects = model.panel.subject[falling]
    judged = rows.judged_rows.at(falling)
    own = (rows.shares * rows.precisions)[falling]
    totals = model.panel.weighted_sums(rows.shares * rows.precisions, rows.mean.design)[subjects]
    design = rows.mean.design[falling]
    prior_variances = rows.prior_variances[subjects]
    shrinkage = prior_variances / (1 + prior_variances * (rows.pooled.precision[subjects] - own))
    gradients = design - by_row(shrinkage, totals - by_row(own, design))

    factors = _weight_slopes(rows.law, judged, norm.weights) * terms.subject_factors[subjects]
    if model.settings.is_exchangeable:
        scores = (judged.values / judged.mean - 1) / rows.law.relative_variance(judged.mean, judged.dispersion)
        return gram(gradients, factors * scores)
    scores = (rows.mean.ratios[falling] - 1) * terms.within[falling] / rows.weights[falling]
    loss = by_row(factors * scores, design).T @ gradients
    return (loss + loss.T) / 2


def _loss_to_subject_weights(model: RateModel, norm: Norm, conditional: Conditional) -> Array | float:
    """The same for the subjects, whose f is xbar."""
    rule = conditional.rule
    if rule is None:
        return 0.0
    terms = model.coef_terms
    weights = model.rows.subject_weights
    falling = np.flatnonzero((weights > 0) & (weights < 1))
    deletion = np.broadcast_to(rule.deletion, weights.shape)[falling]
    judged = model.rows.judged_subjects.at(falling)
    slopes = _weight_slopes(model.rows.law, judged, lambda z: norm.weights(rule.at_true_values(z / deletion)))
    return gram(terms.level_design[falling], slopes * (terms.level_scores(conditional) * terms.case_weights)[falling])
