"""How far out each subject is: from the distance d of its effects to a statistic s, on the scale of a normal residual.

With few subjects, a subject has helped to set the coefficients and the variances that it is judged by, and the
variances are uncertain. The distance is therefore studentised as if the subject had been left out, and is referred to
Hotelling's distribution. Both allowances vanish as the subjects become many.

The levels of any other factor in a mixed model are judged in the same way, so "subject" here stands for them too.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import special, stats

from robustgee._estimators.conditional.covariance.level_effects import LevelEffects
from robustgee._estimators.conditional.weights import DEFAULT_NORM, LevelDeviates
from robustgee._numerics.linalg import small_eigh
from robustgee._numerics.scales import median_scale
from robustgee._typing import Array

# The tail shift matches a distance over several effects with one normal residual at this upper tail probability.
_SHIFT_TAIL = 0.01
# The allowance for few subjects matches Hotelling's distribution with the chi-square at the tail beyond four standard
# deviations. That is near the end of the default norm, where a subject is lost.
_FEW_SUBJECTS_TAIL = 2 * float(special.ndtr(-4))
# A subject's leverage counts as at most this, which is that of one in a pair. Nothing can judge a subject that is
# alone.
_MOST_LEVERAGE = 0.5
# A subject's share in the variance of the effects counts as at most this, since the share is only approximate.
_MOST_SHARE = 0.999
# Hotelling's distribution is given at least so many degrees of freedom in its denominator.
_LEAST_DF = 1.0
# Expectations over the falling part of the norm are sums at these Gauss-Legendre points.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)
# Expectations over a distance are sums over these midpoints.
_DISTANCES = np.linspace(0.0025, 11.9975, 2400)
# The slopes of the weights may take at most this share of the information on a variance, as for the coefficients.
_MOST_LOST = 0.5
# So many degrees of freedom are as good as infinitely many.
_MANY_DF = 1e7


@dataclass(frozen=True, eq=False)
class SubjectInfluence:
    """How much the current estimates rest on each subject.

    ``weights`` holds the u under which they were made. ``prediction_variances`` holds g, the variance of a subject's
    fitted effects as a share of the variance C of its estimated effects.
    """

    weights: Array
    prediction_variances: Array

    @cached_property
    def leverages(self) -> Array:
        """h: the share of a subject's effects that the fitted coefficients take up."""
        return np.minimum(self.weights * self.prediction_variances, _MOST_LEVERAGE)

    @cached_property
    def df(self) -> float:
        """nu: the number of other subjects, less the coefficients that the subjects must carry."""
        return len(self.weights) - 1 - float(self.weights @ self.prediction_variances)


def prediction_variances(levels: LevelEffects, design_totals: Array, coef_root: Array) -> Array:
    """g for each subject, from the totals of the design and a root of the coefficients' covariance."""
    n_subjects, n_effects, n_coef = design_totals.shape
    totals = (design_totals.reshape(n_subjects * n_effects, n_coef) @ coef_root).reshape(design_totals.shape)
    effects = levels.estimated_effects(totals)
    traces = np.einsum("kar,kar->k", effects, levels.standardized_effects(effects))
    return traces / np.maximum(levels.ranks, 1)


def subject_deviates(
    levels: LevelEffects, totals: Array, influence: SubjectInfluence | None, is_working: bool
) -> LevelDeviates:
    """The distances d, the distances d* after the rescaling and any allowance for few subjects, and the statistics s.

    With no ``influence``, the coefficients and variances are taken as known. ``is_working`` says that V is only a
    working covariance.
    """
    distances, scores = _distances_and_scores(levels, totals)
    adjusted = distances
    if is_working:
        adjusted = adjusted / median_rescaling(distances)
    if influence is not None:
        variance_factors = deletion_variance_factors(levels.inverse_covariances, scores, influence, not is_working)
        adjusted = adjusted / np.sqrt(variance_factors) / few_subjects_factor(totals.shape[1], influence.df)
    return LevelDeviates(distances, adjusted, _statistics(levels, adjusted, totals.shape[1]))


def _distances_and_scores(levels: LevelEffects, totals: Array) -> tuple[Array, Array]:
    """d and ``inverse(C) b`` for each subject."""
    effects = levels.estimated_effects(totals)
    scores = levels.standardized_effects(effects)[:, :, 0]
    return np.sqrt(np.maximum(np.einsum("ka,ka->k", effects[:, :, 0], scores), 0)), scores


def _statistics(levels: LevelEffects, adjusted_distances: Array, n_effects: int) -> Array:
    if n_effects == 1:
        return adjusted_distances
    ranks = np.rint(levels.ranks).astype(int)
    return np.maximum(adjusted_distances - tail_shift(ranks), 0)


def median_rescaling(distances: Array) -> float:
    """The factor by which the subjects differ more than the working structure says, and 1 if they do not.

    Under working independence, for example, correlated rows would make ordinary subjects look far out.
    """
    return max(median_scale(distances), 1)


def deletion_variance_factors(
    inverse_covariances: Array, scores: Array, influence: SubjectInfluence, rescales: bool
) -> Array:
    """The divisor of each squared distance that gives its value in a fit without that subject.

    With the ``scores`` ``x = inverse(C) b``, the sum ``Q`` of ``u^2 x x'`` is what the variance equations compare with
    its expectation, the sum ``Q0`` of ``u (1 - h) inverse(C)``. A subject's share in Q is taken out of the variance. If
    the fit ``rescales``, the variance is also enlarged in any direction in which Q exceeds Q0, as it can where G is
    constrained.
    """
    weights = influence.weights
    remainders = 1 - influence.leverages
    weighted_scores = weights[:, None] * scores
    observed = weighted_scores.T @ weighted_scores
    expected = np.einsum("k,kab->ab", weights * remainders, inverse_covariances)

    # In this basis Q0 is the identity and Q is diagonal.
    sizes, axes = small_eigh(expected)
    root = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]) + 1e-300)
    excesses, directions = small_eigh(root.T @ observed @ root)
    squares = (scores @ (root @ directions)) ** 2
    under_observed = squares @ (1 / np.maximum(excesses, 1))

    shares = np.minimum(weights**2 * under_observed, _MOST_SHARE)
    total_df = float(weights @ remainders)
    for_variance = (1 - shares) * total_df / np.maximum(total_df - weights, _LEAST_DF)
    for_coefficients = remainders * (remainders + influence.prediction_variances)
    if not rescales:
        return for_variance * for_coefficients
    rescaling = (squares @ np.ones(len(excesses)) + 1e-300) / (under_observed + 1e-300)
    return for_variance * for_coefficients * rescaling


@lru_cache(maxsize=8)
def few_subjects_factor(n_effects: int, df: float) -> float:
    """lambda: the ratio of Hotelling's distance on so many degrees of freedom to the normal one that is as rare."""
    df_denom = _denominator_df(n_effects, df)
    share = special.betaincinv(df_denom / 2, n_effects / 2, _FEW_SUBJECTS_TAIL)
    hotelling = (df_denom + n_effects - 1) * (1 - share) / share
    return float(np.sqrt(hotelling / special.chdtri(n_effects, _FEW_SUBJECTS_TAIL)))


def _denominator_df(n_effects: int, df: float) -> float:
    return min(max(df - n_effects + 1, _LEAST_DF), _MANY_DF)


def tail_shift(ranks: Array) -> Array:
    """The amount by which a distance over so many effects is reduced, to be judged as one normal residual is."""
    return _tail_shifts(int(ranks.max()))[ranks]


@cache
def _tail_shifts(highest_rank: int) -> Array:
    quantiles = np.sqrt(special.chdtri(np.maximum(np.arange(highest_rank + 1), 1), _SHIFT_TAIL))
    return quantiles - quantiles[0]


@lru_cache(maxsize=8)
def consistency_constant(n_effects: int, df: float = np.inf) -> float:
    """The constant kappa of the consistency correction, for a row (one effect) or for a subject with q effects.

    On normal data, the weights lower the expected score of a conditional variance by ``E[w] - E[w^2 d^2] / q``.
    Adding kappa times the weighted residual to the data raises it by ``2 kappa E[w^2 d^2] / q``, to first order.

    The weight depends on Hotelling's distance, whose numerator ``d^2`` is chi-square on q degrees of freedom.
    Multiplying that density by ``d^2 / q`` gives the chi-square on q + 2, so the second expectation is a mean of
    ``w^2``.
    """
    df_denom = _denominator_df(n_effects, df)
    statistics, weights, declines = _falling_part()

    # By parts, the mean of a weight that falls from 1 to 0 is the integral of its decline times the chance below.
    squares = ((statistics + _tail_shifts(n_effects)[-1]) * few_subjects_factor(n_effects, df)) ** 2
    shares = squares / (squares + df_denom + n_effects - 1)
    mean_weight = declines @ special.betainc(n_effects / 2, df_denom / 2, shares)
    mean_square = (2 * weights * declines) @ special.betainc(n_effects / 2 + 1, df_denom / 2, shares)
    return float(mean_weight / mean_square - 1) / 2


@cache
def _falling_part() -> tuple[Array, Array, Array]:
    """Statistics on the falling part of the norm, the weights there, and each one's part of the weight's fall to 0."""
    half_width = (DEFAULT_NORM.c - DEFAULT_NORM.b) / 2
    statistics = DEFAULT_NORM.b + half_width * (1 + _NODES)
    weights = DEFAULT_NORM.weights(statistics)
    declines = half_width * _NODE_WEIGHTS * (weights - DEFAULT_NORM.psi_deriv(statistics)) / statistics
    return statistics, weights, declines


def variance_efficiency(n_effects: int, df: float = np.inf) -> float:
    """The efficiency at the normal of a variance that is estimated with these weights, for rows or for subjects.

    The corrected score of the variance is ``k w^2 d^2 - q w``, where k gives it a mean of zero. The efficiency is the
    squared correlation of that with the likelihood's score, ``d^2 - q``.
    """
    distances = _DISTANCES
    chances = stats.chi.pdf(distances, n_effects)
    chances /= chances.sum()
    statistics = distances / few_subjects_factor(n_effects, df) - _tail_shifts(n_effects)[-1]
    weights = DEFAULT_NORM.weights(np.maximum(statistics, 0))
    weighted_squares = (weights * distances) ** 2
    scores = weighted_squares * (chances @ weights) / (chances @ weighted_squares) - weights
    return float((chances @ (scores * distances**2)) ** 2 / (chances @ scores**2) / (2 * n_effects))


def lost_share_of_variance_information(deviates: LevelDeviates, n_effects: int) -> float:
    """The share of the slope of that score's total which is lost because each weight falls as its distance grows."""
    statistics = deviates.statistics
    weights = DEFAULT_NORM.weights(statistics)
    is_falling = (weights > 0) & (weights < 1)
    declines = (weights - DEFAULT_NORM.psi_deriv(statistics))[is_falling]
    weight_slopes = declines * deviates.adjusted_distances[is_falling] / statistics[is_falling]
    lost = weight_slopes @ (weights[is_falling] * deviates.distances[is_falling] ** 2 - n_effects / 2)
    return float(np.clip(lost / (n_effects * weights.sum()), 0, _MOST_LOST))
