"""Positive responses with exact zeros: a Poisson number of gamma amounts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import require
from robustgee._data.panel.panel import Panel
from robustgee._families.continuous import Gamma, Skewed
from robustgee._families.laws import ANOTHER_FAMILY, Function, Law, Misfit, Shape, response_column, tabulated
from robustgee._typing import Array

# Nearer to a power of 1, the law is concentrated on a lattice.
_LOWEST_POWER = 1.02
# Nearer to a power of 2, its zeros cannot be told from its tiny amounts.
_HIGHEST_POWER = 1.98
# Up to this Poisson rate, expectations are sums over the number of amounts. Beyond it, the law is taken as a shifted
# gamma with the same skewness, which is right to within 1e-3 in any expectation here.
_HIGHEST_RATE = 100
# Those sums run up to this number of amounts.
_MOST_AMOUNTS = 175
# The spacing of the table of expectations, in the log of the rate.
_SPACING = 0.05
# The spacing of the grid of totals over which an expectation is summed, in standard deviations.
_GRID_STEP = 0.08
# In the equation for the power, a zero counts this much beside a squared residual times the log mean. It is the ratio
# of the two in the likelihood's score at a power of 1.5 and one zero in seven. Any positive weight is consistent.
_ZERO_WEIGHT = 4.0


@dataclass(frozen=True)
class Tweedie(Skewed):
    """The compound Poisson-gamma law, whose variance is ``dispersion * mean**power``.

    The state is the log of the squared coefficient of variation at ``typical_mean``. Unlike the dispersion, that
    hardly changes with the power.
    """

    power: float
    estimate_power: bool = False
    typical_mean: float = 1.0

    has_edge = True

    @cached_property
    def has_custom_variance(self) -> bool:
        means = np.array([0.2, 7.0])
        return not np.allclose(self.family.variance(means), means**self.family.var_power, rtol=1e-12, atol=0)

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        if corrected and not 1 < self.power < 2:
            raise ValueError(
                f"A robust Tweedie fit needs var_power between 1 and 2, not {self.power:g}. Use family='tweedie', "
                "which estimates it; or 'poisson', 'gamma' or 'inverse_gaussian' for powers 1, 2 and 3; or "
                "norm='least_squares'."
            )
        rule = "must not be negative under the Tweedie family"
        require(dataset.endog >= 0, response_column(dataset), rule, ANOTHER_FAMILY)
        return dataset

    def fitted_family(self, dispersion: float) -> families.Family:
        if not self.estimate_power:
            return self.family
        return families.Tweedie(self.family.link, var_power=self.power, check_link=False)

    def as_fitted(self, fitted: families.Family) -> Law:
        return self.with_shape(fitted.var_power)

    def notes(self, fitted: families.Family, scale: float) -> list[str]:
        if not self.estimate_power:
            how = "as given"
        elif _LOWEST_POWER < fitted.var_power < _HIGHEST_POWER:
            how = "estimated from the zeros and the spread"
        else:
            how = "estimated from the zeros and the spread, and at the end of its range"
        return [f"Tweedie power: {fitted.var_power:.3f}, {how}."]

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        if self.estimate_power:
            two = "two fits, family='binomial' for whether the response is positive and family='gamma' for how much"
            return {"more zeros": two, "steeper": two}
        estimated = "family='tweedie', which estimates the power"
        return dict.fromkeys(
            ("more zeros", "fewer zeros", "more skewed", "less skewed", "steeper", "flatter"), estimated
        )

    def interior(self, panel: Panel) -> Array:
        return panel.endog + self.typical_mean / 2

    def dispersion(self, state: float) -> float:
        return float(np.exp(state) * self.typical_mean ** (2 - self.power))

    def state(self, variance_ratio: float, mean: Array) -> float:
        return float(np.log(variance_ratio / self.typical_mean ** (2 - self.power)))

    @property
    def shape(self) -> Shape | None:
        if not self.estimate_power:
            return None
        return Shape(self.power, _LOWEST_POWER, _HIGHEST_POWER)

    def with_shape(self, value: float) -> Law:
        if not self.estimate_power:
            return self
        return replace(self, power=float(np.clip(value, _LOWEST_POWER, _HIGHEST_POWER)))

    def shape_terms(self, endog: Array, mean: Array, dispersion: float, excess: Array) -> tuple[Array, Array]:
        # A larger power gives fewer zeros, and a variance that grows faster with the mean. So the equation adds the
        # expected less the observed zeros to the trend of the squared residuals in the log of the mean.
        rate = self._rate(mean, dispersion)
        zero_chance = np.exp(-rate)
        log_mean = np.log(mean)
        log_mean -= log_mean.mean()
        terms = _ZERO_WEIGHT * (zero_chance - (endog == 0)) + log_mean * excess
        slopes = _ZERO_WEIGHT * zero_chance * rate / (2 - self.power) + log_mean**2 / 2
        return terms, slopes

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(dispersion * mean**self.power)

    def _rate(self, mean: Array, dispersion: float) -> Array:
        """The expected number of amounts. With the power, it fixes the law of the Pearson residual."""
        return mean ** (2 - self.power) / (dispersion * (2 - self.power))

    @property
    def _amount_shape(self) -> float:
        """The shape parameter of the gamma law of one amount."""
        return (2 - self.power) / (self.power - 1)

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.exp(-self._rate(mean, dispersion))

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        # Start from the shifted gamma law that has the same mean, variance and skewness.
        rate = self._rate(mean, dispersion)
        matched_shape = 4 * rate * (2 - self.power) / self.power**2
        z = (endog - mean) / self._spread(mean, dispersion, None)
        cdf = special.gammainc(matched_shape, np.maximum(matched_shape + np.sqrt(matched_shape) * z, 0))

        # At low rates, replace it by the sum over the number of amounts. Totals are in units of the gamma's scale.
        is_low = rate <= _HIGHEST_RATE
        totals = (endog / mean * rate * self._amount_shape)[is_low]
        rate = rate[is_low]
        most_amounts = int(stats.poisson.isf(1e-12, rate.max(initial=1)))
        cdf[is_low] = np.exp(-rate) + sum(
            stats.poisson.pmf(count, rate) * special.gammainc(count * self._amount_shape, totals)
            for count in range(1, most_amounts + 1)
        )
        return cdf * (endog > 0), cdf

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        def by_rate(rates: Array) -> Array:
            result = np.empty(len(rates))
            is_low = rates <= _HIGHEST_RATE
            if is_low.any():
                result[is_low] = self._summed(function, rates[is_low, None])
            if not is_low.all():
                skewness = self.power / np.sqrt(rates[~is_low] * (2 - self.power))
                result[~is_low] = Gamma(families.Gamma()).expect_at_skewness(function, knots, skewness)
            return result

        return tabulated(by_rate, self._rate(mean, dispersion), _SPACING)

    @cached_property
    def _grid_of_totals(self) -> tuple[Array, Array]:
        """A grid of totals in units of the gamma's scale, and its masses given each number of amounts from 1.

        The square root of a total is ``log(1 + exp(u))`` for evenly spaced u. The grid is therefore even in the log of
        the total near zero, and in its square root further out.
        """
        shape = self._amount_shape
        step = _GRID_STEP / 2 * min(np.sqrt(1 + shape), 5)
        u = np.arange(-6, np.sqrt(_MOST_AMOUNTS * shape) + 6, step)
        roots = np.logaddexp(0, u)
        # The total of k amounts is gamma with shape k * shape. This is the log of half the density of its root.
        total_shapes = shape * np.arange(1, _MOST_AMOUNTS + 1)[:, None]
        log_densities = (2 * total_shapes - 1) * np.log(roots) - roots**2 - special.gammaln(total_shapes)
        # The derivative of the root in u is expit(u).
        masses = 2 * step * special.expit(u) * np.exp(np.maximum(log_densities, -100))
        return roots**2, masses

    def _summed(self, function: Function, rate: Array) -> Array:
        """The expectation of a function of the Pearson residual as a sum over the grid, for a column of rates."""
        totals, masses_given_count = self._grid_of_totals
        counts = np.arange(1, _MOST_AMOUNTS + 1)
        log_poisson = counts * np.log(rate) - rate - special.gammaln(counts + 1)
        masses = np.exp(np.maximum(log_poisson, -100)) @ masses_given_count

        shape = self._amount_shape
        total_mean = rate * shape
        total_sd = np.sqrt(total_mean * (shape + 1))
        values = function((np.append(0, totals) - total_mean) / total_sd)
        # The mass that the grid misses lies at zero, or so near it that the function takes its value at zero.
        return values[:, 0] + (masses * (values[:, 1:] - values[:, :1])).sum(axis=1)
