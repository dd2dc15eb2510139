"""The families of continuous responses."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import require
from robustgee._data.panel.panel import Panel
from robustgee._families.laws import ANOTHER_FAMILY, Function, Law, Misfit, response_column
from robustgee._typing import Array

_LOGGED = "family='gaussian' on the log of the response"


class Gaussian(Law):
    """Symmetric errors of one spread, about a mean of any sign."""

    constant_spread = True

    def allows(self, mean: Array) -> Array:
        return np.isfinite(mean)

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> float:
        return math.sqrt(dispersion)

    def room(self, mean: Array) -> Array:
        return np.full_like(mean, np.inf)

    def solving_for_scale(self) -> Law:
        return Normal(self.family)


class Heteroscedastic(Law):
    """The Gaussian family with a variance function that the user supplied."""

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        return dataset

    def allows(self, mean: Array) -> Array:
        return np.isfinite(mean) & (self.family.variance(mean) > 0)


class Normal(Gaussian):
    """Normal errors, for a fit that solves for its scale."""

    median_scale = False

    @property
    def free_dispersion(self) -> bool:
        return True

    def lowest_state(self, least_spread: float) -> float:
        return 2 * math.log(least_spread) if least_spread else -np.inf

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        # The residual is standard normal in every row, so one expectation serves all.
        return np.broadcast_to(self._expect_each(function, knots, np.ones(1), 1.0, None), mean.shape)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        # This is called only at a standard deviation of 1.
        z = limit - mean
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)


class Skewed(Law):
    """Base class of the skewed laws of a continuous response, whose dispersion is solved for."""

    symmetric = False
    median_scale = False

    @property
    def free_dispersion(self) -> bool:
        return True

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        remedy = ANOTHER_FAMILY
        if dataset.endog.min() == 0:
            remedy = "For costs with zeros, use robust_gee with family='tweedie'."
        require(dataset.endog > 0, response_column(dataset), f"must be positive under the {self.name} family", remedy)
        return dataset


class Gamma(Skewed):
    """The gamma law, whose variance is ``dispersion * mean**2``."""

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        return {
            "more skewed": _LOGGED,
            "steeper": "family='inverse_gaussian'",
            "less skewed": "family='gaussian' with link='log' and scale_by='mean'",
            "flatter": "family='tweedie'",
        }

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        # The residual has one distribution at every mean.
        return np.broadcast_to(self._expect_each(function, knots, np.ones(1), dispersion, None), mean.shape)

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        cdf = special.gammainc(1 / dispersion, endog / (mean * dispersion))
        return cdf, cdf

    def expect_at_skewness(self, function: Function, knots: Array, skewness: Array) -> Array:
        """The expectation of a function of a standardised gamma variable, for each value of its skewness."""
        # The skewness of the gamma law is twice the square root of its dispersion.
        dispersions: Any = (skewness[:, None] / 2) ** 2
        return self._expect_each(function, knots, np.ones(len(skewness)), dispersions, None)

    def stabilize(self, values: Array) -> Array:
        return np.log(values)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        shape = 1 / dispersion
        scaled_limit = np.maximum(limit, 0) / (mean * dispersion)
        return mean * special.gammaincc(shape + 1, scaled_limit) - limit * special.gammaincc(shape, scaled_limit)


class InverseGaussian(Skewed):
    """The inverse Gaussian law, whose variance is ``dispersion * mean**3``."""

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        return {"more skewed": _LOGGED, "less skewed": "family='gamma'", "flatter": "family='gamma'"}

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        cdf = stats.invgauss.cdf(endog * dispersion, mean * dispersion)
        return cdf, cdf

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        # The residual's law depends on mean * dispersion alone, which has no units.
        return super().expect(function, knots, mean * dispersion, 1.0, None)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        positive = np.maximum(limit, 1e-12 * mean)
        low = (positive / mean - 1) / np.sqrt(dispersion * positive)
        high = (positive / mean + 1) / np.sqrt(dispersion * positive)
        # This equals exp(2 / (mean * dispersion)) * Phi(-high), whose first factor alone could overflow.
        tail = np.exp(-(low**2) / 2) * special.erfcx(high / np.sqrt(2)) / 2
        return (mean - limit) * special.ndtr(-low) + (mean + limit) * tail
