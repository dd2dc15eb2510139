"""The starting values for counts and amounts. They come from the logs, where outliers in both tails are alike."""

from dataclasses import replace

import numpy as np
from statsmodels.genmod import families

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.search.iteration import Iteration, Unknowns
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.rates.judging import SubjectRule, least_allowance
from robustgee._estimators.rates.model import MANY_SUBJECTS, RateModel, Settings
from robustgee._estimators.rates.rows import WeightedRows
from robustgee._estimators.spread import inlier_scale
from robustgee._estimators.start import initial_coef
from robustgee._families.conditional import ConditionalLaw
from robustgee._families.continuous import Gaussian
from robustgee._numerics.linalg import gram, invert
from robustgee._numerics.scales import median, median_scale
from robustgee._typing import Array
from robustgee.norms import Tukey

# This is added to each count before its log is taken, which makes the log of a Poisson count nearly unbiased.
_ADDED_COUNT = 0.5
# The trimmed fit is inefficient, and is followed by so many steps towards the biweight fit.
_BIWEIGHT_STEPS = 6
# A row that the biweight rejects keeps this weight, so that every coefficient stays determined.
_LEAST_WEIGHT = 1e-6
# Each variance starts at no less than this share of a row's whole variance on the log scale.
_LEAST_SHARE = 0.05
# That whole variance is taken as at least this, for responses that the mean fits exactly.
_LEAST_VARIANCE = 1e-8
# The estimates first have at most this many rounds with the least allowance for high levels. Otherwise a poor start
# could make the wrong subjects look like a long tail.
_STRICT_ROUNDS = 4
# If subjects have no weights, the variances then have at most this many rounds to grow to include all of them.
_GROWING_ROUNDS = 15


def started_iteration(
    panel: Panel, law: ConditionalLaw, settings: Settings, within: float | None, seed: int, given: Array | None
) -> Iteration[RateModel]:
    """An iteration that is ready to solve for all the unknowns. ``within`` is phi, if that is not to be estimated."""
    logs = np.log(panel.endog + _ADDED_COUNT * law.poisson_share)
    coef = _geometric_coef(panel, law, logs, seed, given)
    theta = _starting_theta(panel, law, logs, coef, within)
    # The arithmetic mean of a gamma variable exceeds its median by about a third of its relative variance.
    design = panel.predictor.jacobian(coef)
    coef = coef + invert(gram(design)) @ design.sum(axis=0) * min(theta.sum(), 3) / 3

    rows = _with_first_weights(WeightedRows.unweighted(panel, law, coef, theta))
    iteration = Iteration(RateModel(rows, replace(settings, weighs_subjects=True, is_strict=True)))
    if panel.n_subjects < MANY_SUBJECTS:
        iteration.run(DEFAULT_NORM, _STRICT_ROUNDS)
    iteration = Iteration(replace(iteration.model, settings=settings), iteration.n_iter)
    if not settings.weighs_subjects:
        # A subject who is far out has been judged about its own level so far, and so has kept its rows.
        iteration.run(DEFAULT_NORM, _GROWING_ROUNDS, Unknowns.ALL_BUT_WEIGHTS)
    return iteration


def _counting_variances(law: ConditionalLaw, mean: Array) -> Array:
    """About the variance that counting gives to the logs, which is never much over a half."""
    return law.poisson_share / (mean + 2 * _ADDED_COUNT)


def _geometric_coef(panel: Panel, law: ConditionalLaw, logs: Array, seed: int, given: Array | None) -> Array:
    """Least trimmed squares of the logs, and then steps towards their biweight fit."""
    logged = replace(panel, endog=logs)
    gaussian = Gaussian(families.Gaussian())
    if panel.predictor.is_linear:
        coef = trimmed_coef(logged, gaussian, HALF, seed, given, is_rough=True)
    else:
        coef = initial_coef(logged, gaussian) if given is None else given
    for _ in range(_BIWEIGHT_STEPS):
        fitted = panel.predictor.value(coef)
        residuals = logs - fitted
        # Small counts are often tied, so their scale is kept above that of counting.
        variances = np.maximum(_counting_variances(law, np.exp(fitted)), median_scale(residuals) ** 2)
        weights = np.maximum(Tukey().weights(residuals / np.sqrt(variances + _LEAST_VARIANCE)), _LEAST_WEIGHT)
        design = panel.predictor.jacobian(coef)
        coef = coef + invert(gram(design, weights)) @ ((weights * residuals) @ design)
    return coef


def _starting_theta(panel: Panel, law: ConditionalLaw, logs: Array, coef: Array, within: float | None) -> Array:
    """phi from the differences between neighbouring logs, and tau from the rest of their variance."""
    fitted = panel.predictor.value(coef)
    residuals = logs - fitted
    counting = median(_counting_variances(law, np.exp(fitted)))
    whole = max(median_scale(residuals) ** 2, counting, _LEAST_VARIANCE)
    earlier, later = panel.neighbours()
    unshared = inlier_scale(residuals[later] - residuals[earlier]) ** 2 / 2 if len(later) else 0.0
    if within is None:
        within = _dispersion(max(unshared - counting, _LEAST_SHARE * whole))
    # The logs of small counts hide most of the variance between subjects, so it starts at no less than counting's.
    return np.array([within, _dispersion(max(whole - unshared, _LEAST_SHARE * whole, counting))])


def _dispersion(log_variance: float) -> float:
    """The alpha of a gamma variable whose log has this variance, which is about ``alpha + alpha^2 / 2``."""
    return float(np.sqrt(1 + 2 * log_variance) - 1)


def _median_levels(layout: Layout, ratios: Array) -> Array:
    """Each subject's median ratio. Of the values between two middle ones, it is that nearest to 1."""
    by_ratio = np.argsort(ratios)
    ordered = ratios[by_ratio[np.argsort(layout.subject[by_ratio], kind="stable")]]
    first = layout.bounds[:-1]
    return np.clip(1, ordered[first + (layout.sizes - 1) // 2], ordered[first + layout.sizes // 2])


def _with_first_weights(rows: WeightedRows) -> WeightedRows:
    """Judge each row by its subject's median, which no one row can spoil, and then each subject by the rows left."""
    panel = rows.panel
    mean = rows.mean.values
    expected = mean * panel.expand(_median_levels(panel, rows.mean.ratios))
    expected = np.maximum(expected, np.minimum(mean, _ADDED_COUNT) * rows.law.poisson_share)
    # The median of n normal rows has pi / (2 n) of their variance.
    noise = rows.law.relative_variance(expected, rows.within) * np.pi / 2 / panel.expand(panel.sizes)
    dispersion = rows.within + np.minimum(noise, rows.between)
    weights = DEFAULT_NORM.weights(
        rows.law.deviates_beyond(DEFAULT_NORM.a, rows.mean.ratios * mean, expected, dispersion)
    )
    rows = rows.with_weights(weights, rows.subject_weights, rows.theta)

    deviates = rows.law.deviates_beyond(DEFAULT_NORM.a * least_allowance(rows.between), *rows.judged_subjects)
    rule = SubjectRule.of(deviates, rows.between, None, is_strict=True)
    return rows.with_weights(weights, DEFAULT_NORM.weights(rule.statistics(deviates)), rows.theta)
