"""The error distributions of the cumulative model ``P(Y <= y) = F(threshold_y - predictor)``, one for each link.

A response falls in a category if the predictor plus an error from F falls between that category's two thresholds. For
one row, u and l are the upper and the lower threshold minus the predictor, and ``p = F(u) - F(l)`` is its likelihood.
The highest category has an infinite u, and the lowest an infinite l.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from robustgee._typing import Array

# The Gumbel distribution is evaluated within these limits, beyond which its doubly exponential terms overflow.
_GUMBEL_RANGE = (-600.0, 60.0)


class RowTerms(NamedTuple):
    """Each row's log likelihood and its first two derivatives."""

    log_likelihood: Array
    #: s, the derivative of ``log(p)`` in the predictor. The derivatives in u, in l and in the predictor sum to zero.
    score: Array
    #: The derivative of ``log(p)`` in u, which is ``f(u) / p``.
    upper_score: Array
    #: The derivatives of s in u and in l. Their sum is the row's observed information on the predictor.
    upper_slope: Array
    lower_slope: Array
    #: The second derivative of ``log(p)`` in u and l, which is ``f(u) f(l) / p^2``.
    coupling: Array


class Latent(ABC):
    """The distribution F of the errors, with the density f."""

    variance: ClassVar[float]

    @abstractmethod
    def below(self, z: Array) -> Array:
        """F(z)."""

    def above(self, z: Array) -> Array:
        """``1 - F(z)``, with its digits kept in the upper tail."""
        return self.below(-z)

    @abstractmethod
    def density(self, z: Array) -> Array: ...

    @abstractmethod
    def quantile(self, share: Array) -> Array: ...

    @abstractmethod
    def row_terms(self, lower: Array, upper: Array) -> RowTerms:
        """The terms at l and u. Infinite limits overflow harmlessly, so call this with NumPy's warnings off."""

    def between(self, lower: Array, upper: Array) -> Array:
        """``F(upper) - F(lower)``, from the nearer tail."""
        return np.where(lower > 0, self.above(lower) - self.above(upper), self.below(upper) - self.below(lower))


class Logistic(Latent):
    """The logit link. Its likelihood factorises as ``p = F(u) (1 - F(l)) (1 - exp(l - u))``.

    So the score is ``s = F(l) - (1 - F(u))``, which is ``P(Y < y) - P(Y > y)`` and lies between -1 and 1.
    """

    variance = np.pi**2 / 3

    def below(self, z: Array) -> Array:
        return special.expit(z)

    def density(self, z: Array) -> Array:
        return special.expit(z) * special.expit(-z)

    def quantile(self, share: Array) -> Array:
        return special.logit(share)

    def row_terms(self, lower: Array, upper: Array) -> RowTerms:
        odds_below = np.exp(lower)
        odds_above = np.exp(-upper)
        chance_below = 1 / (1 + 1 / odds_below)
        chance_above = 1 / (1 + 1 / odds_above)
        narrowness = 1 / np.expm1(upper - lower)
        log_likelihood = -np.log((1 + odds_below) * (1 + odds_above) * (1 + narrowness))
        is_far = np.isinf(log_likelihood)
        if is_far.any():  # The odds have overflowed, and their logs are then the limits themselves.
            log_likelihood[is_far] = np.minimum(upper[is_far], -lower[is_far]) - np.log1p(narrowness[is_far])
        return RowTerms(
            log_likelihood=log_likelihood,
            score=chance_below - chance_above,
            upper_score=chance_above + narrowness,
            upper_slope=chance_above / (1 + odds_above),
            lower_slope=chance_below / (1 + odds_below),
            coupling=narrowness * (1 + narrowness),
        )


class Normal(Latent):
    """The probit link."""

    variance = 1.0

    def below(self, z: Array) -> Array:
        return special.ndtr(z)

    def density(self, z: Array) -> Array:
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    def quantile(self, share: Array) -> Array:
        return special.ndtri(share)

    def row_terms(self, lower: Array, upper: Array) -> RowTerms:
        # An interval in the upper tail is mirrored into the lower one, where the logs of F keep their digits.
        log_larger = special.log_ndtr(np.minimum(upper, -lower))
        log_smaller = special.log_ndtr(np.minimum(lower, -upper))
        log_likelihood = log_larger + np.log(-np.expm1(log_smaller - log_larger))
        upper_ratio = np.exp(-(upper**2) / 2 - log_likelihood) / np.sqrt(2 * np.pi)
        lower_ratio = np.exp(-(lower**2) / 2 - log_likelihood) / np.sqrt(2 * np.pi)
        return _from_ratios(log_likelihood, (lower_ratio, upper_ratio), (-lower, -upper))


class Gumbel(Latent):
    """The complementary log-log link, ``F(z) = 1 - exp(-exp(z))``, which gives proportional hazards."""

    variance = np.pi**2 / 6

    def below(self, z: Array) -> Array:
        return -np.expm1(-_cumulative_hazard(z))

    def above(self, z: Array) -> Array:
        return np.exp(-_cumulative_hazard(z))

    def density(self, z: Array) -> Array:
        hazard = _cumulative_hazard(z)
        return hazard * np.exp(-hazard)

    def quantile(self, share: Array) -> Array:
        return np.log(-np.log1p(-share))

    def row_terms(self, lower: Array, upper: Array) -> RowTerms:
        return _from_ratios(*self._parts(lower, upper))

    def _parts(self, lower: Array, upper: Array) -> tuple[Array, tuple[Array, Array], tuple[Array, Array]]:
        lower_hazard = _cumulative_hazard(lower)
        upper_hazard = np.exp(np.clip(upper, *_GUMBEL_RANGE))
        # The hazard that accumulates within the category. It is infinite in the highest one.
        within = np.where(np.isinf(upper), np.inf, -upper_hazard * np.expm1(lower - upper))
        chance_of_stopping = -np.expm1(-within)
        log_likelihood = np.log(chance_of_stopping) - lower_hazard
        ratios = (lower_hazard / chance_of_stopping, upper_hazard / np.expm1(within))
        return log_likelihood, ratios, (1 - lower_hazard, 1 - upper_hazard)


class MirroredGumbel(Gumbel):
    """The log-log link, ``F(z) = exp(-exp(-z))``. It is the complementary one for the categories in reverse order."""

    def below(self, z: Array) -> Array:
        return super().above(-z)

    def above(self, z: Array) -> Array:
        return super().below(-z)

    def density(self, z: Array) -> Array:
        return super().density(-z)

    def quantile(self, share: Array) -> Array:
        return -np.log(-np.log(share))

    def row_terms(self, lower: Array, upper: Array) -> RowTerms:
        log_likelihood, ratios, log_slopes = self._parts(-upper, -lower)
        return _from_ratios(log_likelihood, (ratios[1], ratios[0]), (-log_slopes[1], -log_slopes[0]))


def _cumulative_hazard(z: Array) -> Array:
    return np.exp(np.minimum(z, _GUMBEL_RANGE[1]))


def _from_ratios(log_likelihood: Array, ratios: tuple[Array, Array], log_slopes: tuple[Array, Array]) -> RowTerms:
    """The terms for any F, from ``f / p`` and the derivative of ``log(f)``, each at l and then at u."""
    lower_ratio, upper_ratio = ratios
    lower_log_slope, upper_log_slope = log_slopes
    score = lower_ratio - upper_ratio
    return RowTerms(
        log_likelihood=log_likelihood,
        score=score,
        upper_score=upper_ratio,
        upper_slope=np.where(upper_ratio > 0, -upper_ratio * (upper_log_slope + score), 0),
        lower_slope=np.where(lower_ratio > 0, lower_ratio * (lower_log_slope + score), 0),
        coupling=lower_ratio * upper_ratio,
    )
