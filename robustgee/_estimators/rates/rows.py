"""The rows at given estimates and weights, with the law of each row given the others and of each subject's total."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.weights import LEAST_WEIGHT
from robustgee._estimators.rates.judging import Judged
from robustgee._estimators.rates.levels import Pooled, Posterior
from robustgee._families.conditional import ConditionalLaw
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

#: The place in theta of phi, the dispersion of a row given its subject's level.
WITHIN = 0
#: The place in theta of tau, the variance of the levels.
BETWEEN = 1
# A response counts as at most this multiple of its mean, so that its square is finite.
_LARGEST_RATIO = 1e30
# The log of a mean stays within this distance of zero, for the same reason.
_LARGEST_LOG_MEAN = 100


@dataclass(frozen=True, eq=False)
class FittedMean:
    """The means mu at some coefficients, the derivatives X of their logs, and the ratios ``r = y / mu``."""

    coef: Array
    values: Array
    design: Array
    ratios: Array

    @classmethod
    def at(cls, panel: Panel, coef: Array) -> Self:
        predictor = panel.predictor.value(coef)
        if not np.abs(predictor).max() < _LARGEST_LOG_MEAN:
            raise OutOfRange(
                "Some fitted means are too large or too small. Rescale the response, or give start_params."
            )
        values = np.exp(predictor)
        return cls(coef, values, panel.predictor.jacobian(coef), np.minimum(panel.endog / values, _LARGEST_RATIO))


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """``weights`` holds the rows' w, and ``subject_weights`` the subjects' u.

    As in the normal model, a weight adds to a row's variance. ``shares`` holds omega, the share of the row's precision
    that is then left.
    """

    panel: Panel
    law: ConditionalLaw
    mean: FittedMean
    theta: Array
    weights: Array
    shares: Array
    subject_weights: Array

    @classmethod
    def unweighted(cls, panel: Panel, law: ConditionalLaw, coef: Array, theta: Array) -> Self:
        ones = np.ones(panel.n_rows)
        return cls(panel, law, FittedMean.at(panel, coef), theta, ones, ones, np.ones(panel.n_subjects))

    def with_coef(self, coef: Array) -> Self:
        return replace(self, mean=FittedMean.at(self.panel, coef))

    def with_weights(self, weights: Array, subject_weights: Array, theta: Array) -> Self:
        """A weight w adds ``1 / w - 1`` times the row's variance about its linear prediction from the others."""
        reduced = np.flatnonzero(weights != 1)
        subjects = self.panel.subject[reduced]
        precisions = self.precisions[reduced]
        of_others = self.pooled.precision[subjects] - self.shares[reduced] * precisions
        prior_variances = self.prior_variances[subjects]
        variance_ratios = 1 + precisions * prior_variances / (1 + prior_variances * of_others)
        shares = np.ones(len(weights))
        shares[reduced] = weights[reduced] / (weights[reduced] + (1 - weights[reduced]) * variance_ratios)
        return replace(self, theta=theta, weights=weights.copy(), shares=shares, subject_weights=subject_weights.copy())

    @property
    def within(self) -> float:
        return float(self.theta[WITHIN])

    @property
    def between(self) -> float:
        return float(self.theta[BETWEEN])

    @property
    def marginal_dispersion(self) -> float:
        """The dispersion of a row of an unknown subject."""
        return self.between + self.within * (1 + self.between)

    @cached_property
    def precisions(self) -> Array:
        """p: one over the mean variance of a ratio about its subject's level."""
        return 1 / self.law.relative_variance(self.mean.values, self.within * (1 + self.between))

    def precisions_at(self, levels: Array) -> Array:
        """q: each row's level over the variance of its ratio, if the subjects have these levels."""
        mean = self.mean.values
        return mean / (self.law.poisson_share + self.within * mean * self.panel.expand(levels))

    @cached_property
    def pooled(self) -> Pooled:
        return Pooled.of_subjects(self.panel, self.mean.ratios, self.mean.values, self.precisions, self.shares)

    @cached_property
    def level_variances(self) -> Array:
        """C: the variance of each subject's mean ratio A."""
        return self.between + 1 / self.pooled.precision

    @cached_property
    def prior_variances(self) -> Array:
        """tau, plus the variance that the subject's weight adds."""
        odds_against = 1 / np.maximum(self.subject_weights, LEAST_WEIGHT) - 1
        return self.between + odds_against * self.level_variances

    @cached_property
    def levels(self) -> Posterior:
        """Each subject's level, given all its rows."""
        return self.pooled.posterior(self.law.poisson_share, self.within, self.prior_variances, self.subject_weights)

    @cached_property
    def judged_rows(self) -> Judged:
        """Each row with its law, given its subject's other rows."""
        panel = self.panel
        mean = self.mean.values
        others = self.pooled.without_each_row(panel, self.mean.ratios, mean, self.precisions, self.shares)
        levels = others.posterior(
            self.law.poisson_share, self.within, panel.expand(self.prior_variances), panel.expand(self.subject_weights)
        )
        dispersion = self.within + (1 + self.within) * levels.relative_variance
        return Judged(np.minimum(panel.endog, _LARGEST_RATIO * mean), mean * levels.mean, dispersion)

    @cached_property
    def judged_subjects(self) -> Judged:
        """Each subject's weighted total ``E A``, with its law among the subjects."""
        pooled = self.pooled
        dispersion = self.between + self.within * (1 + self.between) * pooled.dispersion_share
        return Judged(pooled.expected_count * pooled.ratio, pooled.expected_count, dispersion)
