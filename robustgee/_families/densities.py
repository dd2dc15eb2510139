"""The density of a response given its whole linear predictor, which is all that a mixed model needs of a family.

A density holds the N responses as a column. Its methods take an (N, n) table of predictors, with n points for each row.
Every log density is concave in the predictor.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from robustgee._families.latent import Latent, Logistic, RowTerms
from robustgee._typing import Array

#: The least dispersion. The score of a smaller one loses its digits.
LEAST_DISPERSION = 1e-6
# In one step a dispersion, or a gap between thresholds, changes by at most this factor.
_LONGEST_STEP = 3.0
# A dispersion near zero may always rise by this much.
_FIRST_RISE = 0.01
# A start adds this to each count, so that a zero has a logarithm.
_HALF = 0.5
# A chance is kept this far from 0 and 1, and the log of a mean under the second number.
_LEAST_CHANCE = 1e-12
_LARGEST_LOG = 300.0


@dataclass(frozen=True, eq=False)
class Density(ABC):
    """``further`` holds the f parameters that are estimated besides the predictor, such as a dispersion."""

    y: Array
    further: Array

    #: Whether the responses have a highest value as well as a lowest.
    is_bounded: ClassVar[bool] = False
    #: The distance between neighbouring responses.
    step: ClassVar[float] = 1.0

    @abstractmethod
    def log(self, predictor: Array) -> Array:
        """The log density, less its greatest value over all predictors. That is minus half the deviance."""

    @abstractmethod
    def greatest_log(self) -> Array:
        """(N, 1): that greatest value."""

    @abstractmethod
    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        """The derivative of the log density in the predictor, and minus its second derivative."""

    @abstractmethod
    def linked(self) -> Array:
        """(N, 1): a finite predictor that suits each response by itself."""

    @abstractmethod
    def moments(self, predictor: Array) -> tuple[Array, Array]:
        """The mean and the variance of the response."""

    @abstractmethod
    def draw(self, predictor: Array, generator: np.random.Generator) -> Array: ...

    @abstractmethod
    def latent_variance(self, mean: float) -> float:
        """The variance of a response about its predictor, on the predictor's scale, at this typical mean."""

    def further_scores(self, predictor: Array, chances: Array) -> Array:
        """(N, f): the derivatives of the log density in the further parameters, averaged with these chances."""
        return np.empty((len(self.y), 0))

    def further_shares(self, centres: Array, variances: Array) -> Array:
        """(N, f): the derivative in a dispersion of the log of a row's variance, if its predictor is so uncertain."""
        return np.zeros((len(self.y), len(self.further)))

    def after(self, step: Array) -> Self:
        """The density after a step in the further parameters, all of which are positive."""
        moved = np.clip(self.further + step, self.further / _LONGEST_STEP, self.further * _LONGEST_STEP + _FIRST_RISE)
        return replace(self, further=np.maximum(moved, LEAST_DISPERSION))

    @property
    def has_far_rows(self) -> bool:
        """Whether a single response can be an outlier."""
        return True

    def units(self) -> Array | float:
        return self.step

    def moved_towards(self, predictor: Array) -> Self:
        """The density of responses that are one step nearer to their means, or at them if that is less far."""
        return replace(self, y=self.y + np.clip(self.moments(predictor)[0] - self.y, -self.units(), self.units()))


@dataclass(frozen=True, eq=False)
class _Multiplicative(Density):
    """A response under the log link, with the variance ``step * mean + dispersion * mean^2``."""

    #: The dispersion, unless it is among the further parameters.
    given: float = 0.0

    @property
    def dispersion(self) -> float:
        return float(self.further[0]) if len(self.further) else self.given

    def linked(self) -> Array:
        return np.log(self.y + _HALF * self.step)

    def moments(self, predictor: Array) -> tuple[Array, Array]:
        mean = _exp(predictor)
        return mean, mean * (self.step + self.dispersion * mean)

    def further_shares(self, centres: Array, variances: Array) -> Array:
        return (1 / (self.step / _exp(centres) + self.dispersion + variances))[:, None][:, : len(self.further)]

    def _factors(self, shape: tuple[int, ...], generator: np.random.Generator) -> Array | float:
        return generator.gamma(1 / self.dispersion, self.dispersion, shape) if self.dispersion else 1.0


def _exp(predictor: Array) -> Array:
    return np.exp(np.clip(predictor, -_LARGEST_LOG, _LARGEST_LOG))


class Counts(_Multiplicative):
    """The negative binomial density, which is the Poisson at a dispersion of zero."""

    def _cumulant(self, mean: Array) -> Array:
        alpha = self.dispersion
        return (self.y + 1 / alpha) * np.log1p(alpha * mean) if alpha else mean

    @cached_property
    def _kernel_at_response(self) -> Array:
        return special.xlogy(self.y, self.y) - self._cumulant(self.y)

    def log(self, predictor: Array) -> Array:
        return self.y * predictor - self._cumulant(_exp(predictor)) - self._kernel_at_response

    def greatest_log(self) -> Array:
        alpha = self.dispersion
        greatest = self._kernel_at_response - special.gammaln(self.y + 1)
        if alpha:
            greatest += special.gammaln(self.y + 1 / alpha) - special.gammaln(1 / alpha) + self.y * np.log(alpha)
        return greatest

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        mean = _exp(predictor)
        excess = 1 + self.dispersion * mean
        return (self.y - mean) / excess, mean / excess * (1 + self.dispersion * self.y) / excess

    def further_scores(self, predictor: Array, chances: Array) -> Array:
        if not len(self.further):
            return super().further_scores(predictor, chances)
        alpha = self.dispersion
        mean = _exp(predictor)
        of_mean = np.log1p(alpha * mean) + alpha * (self.y - mean) / (1 + alpha * mean)
        of_count = special.digamma(self.y + 1 / alpha) - special.digamma(1 / alpha)
        return ((chances * of_mean).sum(axis=1, keepdims=True) - of_count) / alpha**2

    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        # NumPy refuses a Poisson mean that is much larger than this.
        return generator.poisson(np.minimum(_exp(predictor) * self._factors(predictor.shape, generator), 1e18)) * 1.0

    def latent_variance(self, mean: float) -> float:
        """The log-normal approximation of Nakagawa, Johnson and Schielzeth (2017)."""
        return float(np.log1p(1 / mean + self.dispersion))


class Amounts(_Multiplicative):
    """The gamma density."""

    step = 0.0

    def log(self, predictor: Array) -> Array:
        log_ratios = np.log(self.y) - predictor
        return (log_ratios + 1 - _exp(log_ratios)) / self.dispersion

    def greatest_log(self) -> Array:
        shape = 1 / self.dispersion
        return shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(self.y)

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        ratios = _exp(np.log(self.y) - predictor)
        return (ratios - 1) / self.dispersion, ratios / self.dispersion

    def further_scores(self, predictor: Array, chances: Array) -> Array:
        shape = 1 / self.dispersion
        mean_log = (chances * self.log(predictor)).sum(axis=1, keepdims=True)
        return -shape * mean_log - shape**2 * (np.log(shape) - special.digamma(shape))

    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        return _exp(predictor) * self._factors(predictor.shape, generator)

    def latent_variance(self, mean: float) -> float:
        return float(special.polygamma(1, 1 / self.dispersion))


@dataclass(frozen=True, eq=False)
class Successes(Density):
    """The share y of successes among some trials. One succeeds if its predictor plus a latent error is positive."""

    trials: Array
    latent: Latent

    is_bounded = True

    @property
    def has_far_rows(self) -> bool:
        return bool(self.trials.max() > 1)

    def units(self) -> Array:
        return 1 / self.trials

    @cached_property
    def _kernel_at_response(self) -> Array:
        return special.xlogy(self.y, self.y) + special.xlogy(1 - self.y, 1 - self.y)

    def _of_outcomes(self, predictor: Array) -> tuple[RowTerms, RowTerms]:
        infinite = np.full(predictor.shape, np.inf)
        return self.latent.row_terms(-predictor, infinite), self.latent.row_terms(-infinite, -predictor)

    def _mixed(self, of_success: Array, of_failure: Array) -> Array:
        return self.y * of_success + (1 - self.y) * of_failure

    def log(self, predictor: Array) -> Array:
        if isinstance(self.latent, Logistic):  # Speed only
            kernel = self.y * predictor - np.log1p(_exp(predictor))
        else:
            kernel = self._mixed(*(terms.log_likelihood for terms in self._of_outcomes(predictor)))
        return self.trials * (kernel - self._kernel_at_response)

    def greatest_log(self) -> Array:
        successes = self.y * self.trials
        ways = -np.log1p(self.trials) - special.betaln(successes + 1, self.trials - successes + 1)
        return ways + self.trials * self._kernel_at_response

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        if isinstance(self.latent, Logistic):  # Speed only
            chances = special.expit(predictor)
            return self.trials * (self.y - chances), self.trials * chances * (1 - chances)
        success, failure = self._of_outcomes(predictor)
        information = self._mixed(success.lower_slope, failure.upper_slope)
        return self.trials * self._mixed(success.score, failure.score), self.trials * information

    def linked(self) -> Array:
        return -self.latent.quantile(1 - (self.y * self.trials + _HALF) / (self.trials + 1))

    def moments(self, predictor: Array) -> tuple[Array, Array]:
        chances = np.clip(self.latent.above(-predictor), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        return chances, chances * (1 - chances) / self.trials

    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        return generator.binomial(self.trials.astype(int), self.latent.above(-predictor)) / self.trials

    def latent_variance(self, mean: float) -> float:
        return self.latent.variance


@dataclass(frozen=True, eq=False)
class Categories(Density):
    """Each y is a position among the ``values``. The further parameters are the gaps between the thresholds.

    The middle threshold is zero, so the predictor has an intercept.
    """

    values: Array
    latent: Latent

    is_bounded = True

    @property
    def has_far_rows(self) -> bool:
        return False

    @cached_property
    def threshold_slopes(self) -> Array:
        """(J - 1, J - 2): the derivatives of the thresholds in the gaps."""
        sums = np.tri(len(self.values) - 1, len(self.further), -1)
        return sums - sums[len(sums) // 2]

    @cached_property
    def limits(self) -> Array:
        return np.concatenate([[-np.inf], self.threshold_slopes @ self.further, [np.inf]])

    def _terms(self, predictor: Array) -> RowTerms:
        with np.errstate(all="ignore"):  # The outer limits are infinite.
            return self.latent.row_terms(self.limits[self.y] - predictor, self.limits[self.y + 1] - predictor)

    def log(self, predictor: Array) -> Array:
        """It is the log density itself, since no row is judged by its deviance."""
        return self._terms(predictor).log_likelihood

    def greatest_log(self) -> Array:
        return np.zeros(self.y.shape)

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        terms = self._terms(predictor)
        return terms.score, terms.upper_slope + terms.lower_slope

    def further_scores(self, predictor: Array, chances: Array) -> Array:
        terms = self._terms(predictor)
        of_upper = np.where(chances > 0, chances * terms.upper_score, 0).sum(axis=1, keepdims=True)
        of_lower = -np.where(chances > 0, chances * terms.score, 0).sum(axis=1, keepdims=True) - of_upper
        slopes = np.pad(self.threshold_slopes, ((1, 1), (0, 0)))
        return of_upper * slopes[self.y[:, 0] + 1] + of_lower * slopes[self.y[:, 0]]

    def linked(self) -> Array:
        limits = np.clip(self.limits, self.limits[1] - 2, self.limits[-2] + 2)
        return (limits[self.y] + limits[self.y + 1]) / 2

    def moments(self, predictor: Array) -> tuple[Array, Array]:
        chances = self.latent.between(self.limits[:-1] - predictor[..., None], self.limits[1:] - predictor[..., None])
        mean = chances @ self.values
        return mean, np.maximum((chances * (self.values - mean[..., None]) ** 2).sum(axis=-1), _LEAST_CHANCE)

    def draw(self, predictor: Array, generator: np.random.Generator) -> Array:
        errors = self.latent.quantile(generator.random(predictor.shape))
        return self.values[np.searchsorted(self.limits[1:-1], predictor + errors)]

    def latent_variance(self, mean: float) -> float:
        return self.latent.variance
