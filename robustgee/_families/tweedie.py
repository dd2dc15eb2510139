"""Positive responses with exact zeros: a Poisson number of gamma amounts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from robustgee._data.columns import require
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._families.continuous import Gamma, Skewed
from robustgee._families.laws import ANOTHER_FAMILY, Function, Law, Misfit, Shape, response_column, tabulated
from robustgee._typing import Array

# Nearer to 1 the law is a lattice, and nearer to 2 its zeros are lost among tiny amounts.
_POWERS = 1.02, 1.98
# Up to this rate, sums run over so many amounts. Beyond, the law is a shifted gamma with the same skewness, to within
# 1e-3 in any expectation here.
_HIGHEST_RATE, _MOST_AMOUNTS = 100, 175
# The spacing of the table in the log of the rate, and of the grid of amounts in standard deviations.
_SPACING, _GRID_STEP = 0.05, 0.08
# In the equation for the power, a zero counts this much beside a squared residual times the log mean. It is the ratio
# of the two in the likelihood's score at a power of 1.5 and one zero in seven. Any positive weight is consistent.
_ZERO_WEIGHT = 4.0


@dataclass(frozen=True)
class Tweedie(Skewed):
    """The variance is the dispersion times the mean to the ``power``.

    The state is the log of the squared coefficient of variation at a ``typical`` mean, which the power hardly moves.
    """

    power: float
    estimate_power: bool = False
    typical: float = 1.0

    has_edge = True

    @cached_property
    def has_own_variance(self) -> bool:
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
        how = "estimated from the zeros and the spread" if self.estimate_power else "as given"
        bound = ", and at the end of its range" * (
            self.estimate_power and not _POWERS[0] < fitted.var_power < _POWERS[1]
        )
        return [f"Tweedie power: {fitted.var_power:.3f}, {how}{bound}."]

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        if self.estimate_power:
            two = "two fits, family='binomial' for whether the response is positive and family='gamma' for how much"
            return {"more zeros": two, "steeper": two}
        estimated = "family='tweedie', which estimates the power"
        return dict.fromkeys(
            ("more zeros", "fewer zeros", "more skewed", "less skewed", "steeper", "flatter"), estimated
        )

    def interior(self, panel: Panel) -> Array:
        return panel.endog + self.typical / 2

    def dispersion(self, state: float) -> float:
        return float(np.exp(state) * self.typical ** (2 - self.power))

    def state(self, variance_ratio: float, mean: Array) -> float:
        return float(np.log(variance_ratio / self.typical ** (2 - self.power)))

    @property
    def shape(self) -> Shape | None:
        return Shape(self.power, *_POWERS) if self.estimate_power else None

    def with_shape(self, value: float) -> Law:
        return replace(self, power=float(np.clip(value, *_POWERS))) if self.estimate_power else self

    def shape_terms(self, endog: Array, mean: Array, dispersion: float, excess: Array) -> tuple[Array, Array]:
        rate, logs = self._rate(mean, dispersion), np.log(mean)
        chance, logs = np.exp(-rate), logs - logs.mean()
        terms = _ZERO_WEIGHT * (chance - (endog == 0)) + logs * excess
        return terms, _ZERO_WEIGHT * chance * rate / (2 - self.power) + logs**2 / 2

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(dispersion * mean**self.power)

    def _rate(self, mean: Array, dispersion: float) -> Array:
        """The expected number of amounts. With the power, it fixes the law of the Pearson residual."""
        return mean ** (2 - self.power) / (dispersion * (2 - self.power))

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.exp(-self._rate(mean, dispersion))

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        rate, shape = self._rate(mean, dispersion), (2 - self.power) / (self.power - 1)
        size = 4 * rate * (2 - self.power) / self.power**2
        z = (endog - mean) / self._spread(mean, dispersion, None)
        share, low = special.gammainc(size, np.maximum(size + np.sqrt(size) * z, 0)), rate <= _HIGHEST_RATE
        rate, totals = rate[low], (endog / mean * rate * shape)[low]
        counts = range(1, int(stats.poisson.isf(1e-12, rate.max(initial=1))) + 1)
        share[low] = np.exp(-rate) + sum(
            stats.poisson.pmf(count, rate) * special.gammainc(count * shape, totals) for count in counts
        )
        return share * (endog > 0), share

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        def by_rate(rates: Array) -> Array:
            result, is_low = np.empty(len(rates)), rates <= _HIGHEST_RATE
            if is_low.any():
                result[is_low] = self._summed(function, rates[is_low, None])
            if not is_low.all():
                skewness = self.power / np.sqrt(rates[~is_low] * (2 - self.power))
                result[~is_low] = Gamma(families.Gamma()).expect_at_skewness(function, knots, skewness)
            return result

        return tabulated(by_rate, self._rate(mean, dispersion), _SPACING)

    @cached_property
    def _amounts(self) -> tuple[Array, Array]:
        """A grid of totals in units of the gamma's scale, and its masses for each number of amounts from 1.

        The grid is even in the log near zero, and in the root further out.
        """
        shape = (2 - self.power) / (self.power - 1)
        step = _GRID_STEP / 2 * min(np.sqrt(1 + shape), 5)
        places = np.arange(-6, np.sqrt(_MOST_AMOUNTS * shape) + 6, step)
        roots, shapes = np.logaddexp(0, places), shape * np.arange(1, _MOST_AMOUNTS + 1)[:, None]
        logs = (2 * shapes - 1) * np.log(roots) - roots**2 - special.gammaln(shapes)
        return roots**2, 2 * step * special.expit(places) * np.exp(np.maximum(logs, -100))

    def _summed(self, function: Function, rate: Array) -> Array:
        (totals, masses), counts = self._amounts, np.arange(1, _MOST_AMOUNTS + 1)
        masses = np.exp(np.maximum(counts * np.log(rate) - rate - special.gammaln(counts + 1), -100)) @ masses
        shape = (2 - self.power) / (self.power - 1)
        values = function((np.append(0, totals) - rate * shape) / np.sqrt(rate * shape * (shape + 1)))
        # What the grid misses is zero, or as good as zero.
        return values[:, 0] + (masses * (values[:, 1:] - values[:, :1])).sum(axis=1)
