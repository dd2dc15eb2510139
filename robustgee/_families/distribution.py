"""What a fit says about the response of a row, given its predictor and no other rows."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from robustgee._families.latent import Latent
from robustgee._families.laws import Function
from robustgee._numerics.interpolation import kernel_sums
from robustgee._typing import Array

#: A response with more distinct values than this counts as a measurement, and one with fewer as a score.
MOST_SCORES = 20
# A predictor this far beyond all the thresholds leaves under 1e-15 of its distribution outside the extreme category.
_SATURATED = 35.0
# A tail probability is kept above this, so that its normal deviate is finite.
_SMALLEST_TAIL = 1e-300


@dataclass(frozen=True, eq=False)
class Distribution:
    """A response of which the fit describes the mean alone, as the inverse ``link`` of the predictor.

    A subclass may describe the whole distribution, and may have further parameters than the coefficients. Each method
    takes the predictors of n rows.
    """

    link: links.Link
    #: The scale on which to form the interval of a mean that is not one row's inverse link. None is the mean's own.
    interval_link: links.Link | None = field(default=None, kw_only=True)
    #: If this is the distribution at random effects of zero, the number of their parameters. Those follow any others.
    n_variances: int = field(default=0, kw_only=True)

    @property
    def n_further(self) -> int:
        """The number f of the further parameters."""
        return 0

    @property
    def whole(self) -> "Cumulative":
        """The distribution function. A fit that has none says so."""
        raise ValueError(
            "above and quantile need the whole distribution of the response. Use robust_gee with family='ordinal'."
        )

    def mean(self, predictor: Array) -> Array:
        return self.link.inverse(predictor)

    def mean_slope(self, predictor: Array) -> Array:
        """The derivative of the mean in the predictor."""
        return np.broadcast_to(self.link.inverse_deriv(predictor), predictor.shape)

    def further_gradients(self, predictor: Array) -> Array:
        """(n, f): the derivatives of each row's mean in the further parameters."""
        return np.empty((len(predictor), 0))

    def average_further_gradient(self, predictor: Array, weights: Array) -> Array:
        """(f,): the weighted sum of those over the rows."""
        return weights @ self.further_gradients(predictor)


@dataclass(frozen=True, eq=False)
class Cumulative(Distribution):
    """The distribution ``P(Y <= values[j]) = F(thresholds[j] - predictor)``, with J values and J - 1 thresholds.

    The thresholds are the further parameters. ``link`` turns ``P(Y > y)`` into the predictor less the threshold of y.
    """

    latent: Latent
    values: Array
    thresholds: Array

    @property
    def n_further(self) -> int:
        return len(self.thresholds)

    @property
    def whole(self) -> Self:
        return self

    @cached_property
    def limits(self) -> Array:
        """(J + 1,): the thresholds between two infinities. Category j lies between limits j and j + 1."""
        return np.concatenate([[-np.inf], self.thresholds, [np.inf]])

    def within_reach(self, predictor: Array) -> Array:
        """The predictors, with those that are far beyond all the thresholds brought in to where nothing changes."""
        return np.clip(predictor, self.thresholds[0] - _SATURATED, self.thresholds[-1] + _SATURATED)

    def probabilities(self, predictor: Array) -> Array:
        """(n, J): the probability of each category."""
        return self.latent.between(self.limits[:-1] - predictor[:, None], self.limits[1:] - predictor[:, None])

    def expected(self, scores: Array, predictor: Array) -> Array:
        """(q, n): the expectations of q sets of scores (q, J) for the categories.

        Each is the middle category's score, plus the steps above it times the chances of passing them, less the like
        below it. Starting in the middle keeps an extreme value from cancelling the digits of the others.
        """
        middle = len(self.thresholds) // 2
        steps = np.diff(scores)
        predictor = self.within_reach(predictor)
        gains = kernel_sums(self.latent.above, self.thresholds[middle:], steps[:, middle:], predictor)
        losses = kernel_sums(self.latent.below, self.thresholds[:middle], steps[:, :middle], predictor)
        return scores[:, [middle]] + gains - losses

    def mean(self, predictor: Array) -> Array:
        return self.expected(self.values[None], predictor)[0]

    def mean_slope(self, predictor: Array) -> Array:
        steps = np.diff(self.values)[None]
        return kernel_sums(self.latent.density, self.thresholds, steps, self.within_reach(predictor))[0]

    def further_gradients(self, predictor: Array) -> Array:
        return -np.diff(self.values) * self.latent.density(self.thresholds - predictor[:, None])

    def average_further_gradient(self, predictor: Array, weights: Array) -> Array:
        return -np.diff(self.values) * self._over_rows(self.latent.density, predictor, weights)

    def mean_and_spread(self, predictor: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        centre = self.values[len(self.values) // 2]
        unit = np.ptp(self.values)
        scaled = (self.values - centre) / unit
        mean, mean_square = self.expected(np.array([scaled, scaled**2]), predictor)
        variance = np.maximum(mean_square - mean**2, np.finfo(float).eps * mean_square)
        return centre + unit * mean, unit * np.sqrt(variance)

    def median_category(self, predictor: Array) -> Array:
        """The position of the lowest category that has half of the distribution at or below it."""
        return np.searchsorted(self.thresholds, predictor + self.latent.quantile(np.array(0.5)))

    def tails(self, category: Array, predictor: Array) -> tuple[Array, Array]:
        """``P(Y < y)`` and ``P(Y > y)``, for each row's own category."""
        below = self.latent.below(self.limits[category] - predictor)
        return below, self.latent.above(self.limits[category + 1] - predictor)

    def deviates(self, category: Array, predictor: Array) -> Array:
        """Each row's residual as a normal deviate: the normal quantile of ``P(Y < y) + P(Y = y) / 2``."""
        lower = self.limits[category] - predictor
        upper = self.limits[category + 1] - predictor
        lower_tail = (self.latent.below(lower) + self.latent.below(upper)) / 2
        upper_tail = (self.latent.above(lower) + self.latent.above(upper)) / 2
        smaller = np.maximum(np.minimum(lower_tail, upper_tail), _SMALLEST_TAIL)
        return np.sign(upper_tail - lower_tail) * special.ndtri(smaller)

    def average_below(self, predictor: Array, weights: Array) -> Array:
        """(J - 1,): the weighted sum over the rows of ``P(Y <= y)``, at each threshold."""
        return self._over_rows(self.latent.below, predictor, weights)

    def _over_rows(self, function: Function, predictor: Array, weights: Array) -> Array:
        return kernel_sums(function, -self.within_reach(predictor), weights[None], -self.thresholds)[0]


def category_of(endog: Array, values: Array) -> Array:
    """Each response's position among the values. One that is not among them goes with the next lower, if any is."""
    return np.maximum(np.searchsorted(values, endog, side="right") - 1, 0)
