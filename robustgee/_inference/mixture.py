"""What can be said of the responses of some rows taken together: their mean, a quantile, or the chance of exceeding.

Each function returns its value, and its gradient in the parameters and then in the distribution's further ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from robustgee._families.distribution import Distribution
from robustgee._typing import Array

# The density at a quantile is averaged over this many standard errors to each side, which is a 95% interval.
_WINDOW = 1.96


@dataclass(frozen=True, eq=False)
class Mixture:
    """The response of a row that is drawn from n rows. ``exog`` (n, p) holds the gradients of their predictors.

    If the predictors include random effects, its last ``n_variances`` columns are for the parameters of those.
    """

    distribution: Distribution
    exog: Array
    predictor: Array
    weights: Array
    n_variances: int = 0

    def _gradient(self, of_predictors: Array, of_further: Array) -> Array:
        return np.insert(of_predictors @ self.exog, self.exog.shape[1] - self.n_variances, of_further)

    def linear(self, cut: int | None) -> tuple[float, Array]:
        """The mean of the predictor, less the threshold at the cut if one is given."""
        thresholds = self.distribution.whole.thresholds
        of_thresholds = np.zeros(len(thresholds))
        if cut is not None:
            of_thresholds[cut] = -1
        value = self.weights @ self.predictor + of_thresholds @ thresholds
        return value, self._gradient(self.weights, of_thresholds)

    def mean(self) -> tuple[float, Array]:
        distribution = self.distribution
        slopes = self.weights * distribution.mean_slope(self.predictor)
        of_further = distribution.average_further_gradient(self.predictor, self.weights)
        return float(self.weights @ distribution.mean(self.predictor)), self._gradient(slopes, of_further)

    def chance_above(self, cut: int) -> tuple[float, Array]:
        """The chance of a category above the threshold with this position."""
        distribution = self.distribution.whole
        distances = distribution.thresholds[cut] - self.predictor
        densities = self.weights * distribution.latent.density(distances)
        of_thresholds = np.zeros(len(distribution.thresholds))
        of_thresholds[cut] = -densities.sum()
        chance = float(self.weights @ distribution.latent.above(distances))
        return chance, self._gradient(densities, of_thresholds)

    def quantile(self, share: float, errors: Callable[[Array], Array]) -> tuple[float, Array]:
        """The value at which the mid-distribution function ``M(y) = P(Y < y) + P(Y = y) / 2`` reaches the share.

        M is joined by straight lines between the distinct values. The quantile's error is minus that of M, divided by
        the slope of M. That slope is taken across the confidence interval of M, since between two neighbouring values
        of a continuous response it is mostly noise.
        """
        values = self.distribution.whole.values
        below = np.concatenate([[0], self.distribution.whole.average_below(self.predictor, self.weights), [1]])
        middles = np.maximum.accumulate(below[:-1] + below[1:]) / 2
        position = float(np.interp(share, middles, np.arange(len(values))))
        lower = min(int(position), len(values) - 2)
        fraction = position - lower

        # M there mixes the distribution function at three thresholds, of which an outer one may not exist.
        parts = {lower - 1: (1 - fraction) / 2, lower: 0.5, lower + 1: fraction / 2}
        cuts = [cut for cut in parts if 0 <= cut < len(values) - 1]
        minus_gradient = np.sum([parts[cut] * self.chance_above(cut)[1] for cut in cuts], axis=0)

        # The window is symmetric in the logit, so that it stays between 0 and 1.
        error = max(errors(minus_gradient[None])[0], 1e-9)
        half_width = _WINDOW * error / (share * (1 - share))
        window = special.expit(special.logit(share) + np.array([-half_width, half_width]))
        inverse_slope = np.ptp(np.interp(window, middles, values)) / np.ptp(window)
        return float(np.interp(share, middles, values)), inverse_slope * minus_gradient
