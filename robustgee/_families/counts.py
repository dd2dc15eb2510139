"""The families of counts."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import Family

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import require
from robustgee._data.panel.panel import Panel
from robustgee._families.laws import ANOTHER_FAMILY, FEW_KNOTS, Function, Law, Misfit, response_column, tabulated
from robustgee._typing import Array

# Starting values come from the link of each count plus this. Any value well inside (0, 1) keeps the link of a zero
# finite, and near those of the other counts.
OFF_THE_EDGE = 0.3
# Below this mean, the expectation of a smooth function is summed directly over the first counts.
_RARE_MEAN = 0.3
# This many counts then hold all but 1e-38 of the Poisson's mass.
_RARE_COUNTS = 25
# The spacing of the table of those sums, in the log of the mean.
_RARE_SPACING = 0.002
# Anscombe's (1948) constant, under which the root of a Poisson count has the most even variance.
_ANSCOMBE = 3 / 8
# A search for alpha starts at no less than this ratio to the Poisson's variance, and so off its bound at zero.
LEAST_START_RATIO = 1.2
_NOT_COUNTS = (
    "For rates, model the counts and give exposure. Otherwise use robust_gee with family='tweedie' for amounts, "
    "family='fractional' for proportions, or norm='least_squares', which needs only the mean."
)
_ESTIMATED_ALPHA = "family='negative_binomial'"
_NARROWER = "family='binomial' for counts out of a known total, or else family='gaussian' with link='log'"


class Discrete(Law):
    """Base class of the laws of counts, and of successes out of trials."""

    discrete = True
    has_edge = True
    symmetric = False
    median_scale = False

    def least_step(self, trials: Array | None) -> Array | float:
        return 1.0 if trials is None else 1 / trials


class Poisson(Discrete):
    """The Poisson law, whose variance is its mean."""

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        endog = dataset.endog
        column = response_column(dataset)
        require(endog >= 0, column, f"must not be negative under the {self.name} family", ANOTHER_FAMILY)
        if corrected:
            rule = f"must hold whole counts under the {self.name} family"
            require(np.abs(endog - np.rint(endog)) < 1e-9, column, rule, _NOT_COUNTS)
        return dataset

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        overdispersed: tuple[Misfit, ...] = ("wider", "more zeros", "more skewed", "steeper")
        underdispersed: tuple[Misfit, ...] = ("narrower", "fewer zeros", "less skewed")
        return dict.fromkeys(overdispersed, _ESTIMATED_ALPHA) | dict.fromkeys(underdispersed, _NARROWER)

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.exp(-mean)

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        return stats.poisson.cdf(np.rint(endog) - 1, mean), stats.poisson.cdf(np.rint(endog), mean)

    def interior(self, panel: Panel) -> Array:
        return panel.endog + OFF_THE_EDGE

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean)

    def stabilize(self, values: Array) -> Array:
        return 2 * np.sqrt(values + _ANSCOMBE)

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        rare = mean < _RARE_MEAN
        if len(knots) <= FEW_KNOTS or not rare.any():
            return super().expect(function, knots, mean, dispersion, trials)

        # With rare events, the expectation of a redescending score is a small difference of large terms. Straight
        # pieces are too coarse for it, so it is summed over the counts.
        def summed(means: Array) -> Array:
            counts = np.arange(float(_RARE_COUNTS))[:, None]
            masses = self._mass(counts, means, dispersion)
            masses[-1] += 1 - masses.sum(axis=0)  # The last count stands for the whole tail.
            return (masses * function((counts - means) / self.spread(means, dispersion))).sum(axis=0)

        result = np.empty(len(mean))
        result[rare] = tabulated(summed, mean[rare], _RARE_SPACING)
        if not rare.all():
            result[~rare] = super().expect(function, knots, mean[~rare], dispersion, None)
        return result

    def _mass(self, count: Array, mean: Array, dispersion: float) -> Array:
        """The probability of exactly this count."""
        return np.exp(count * np.log(mean) - mean - special.gammaln(count + 1))

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        count = np.floor(np.maximum(limit, 0))
        stop_loss = (mean - limit) * special.pdtrc(count, mean) + mean * self._mass(count, mean, dispersion)
        return np.where(limit < 0, mean - limit, stop_loss)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The negative binomial law, whose variance is ``mean * (1 + alpha * mean)``.

    The dispersion is alpha. When it is estimated, the state is ``log(1 + alpha * typical_mean)``, the log of the
    ratio of the variance to the Poisson's at a typical mean.
    """

    estimate_alpha: bool = False
    typical_mean: float = 1.0

    @property
    def free_dispersion(self) -> bool:
        return self.estimate_alpha

    def fitted_family(self, dispersion: float) -> Family:
        if self.has_custom_variance:
            return self.family
        return type(self.family)(self.family.link, alpha=dispersion, check_link=False)

    def notes(self, fitted: Family, scale: float) -> list[str]:
        how = "estimated robustly" if self.free_dispersion else "as given"
        return [f"Negative binomial alpha: {fitted.alpha:.4g}, {how}."]

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        if not self.free_dispersion:
            return dict.fromkeys(get_args(Misfit), f"{_ESTIMATED_ALPHA}, which estimates alpha")
        tweedie = "family='tweedie'"
        return {"narrower": _NARROWER, "more zeros": tweedie, "flatter": tweedie, "less skewed": tweedie}

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.exp(-np.log1p(dispersion * mean) / dispersion)

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        frozen = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
        return frozen.cdf(np.rint(endog) - 1), frozen.cdf(np.rint(endog))

    def lowest_state(self, least_spread: float) -> float:
        return 0.0

    def dispersion(self, state: float) -> float:
        if not self.free_dispersion:
            return self.family.alpha
        return max(float(np.expm1(state)), 1e-6) / self.typical_mean

    def state(self, variance_ratio: float, mean: Array) -> float:
        # At alpha = 1 the variance is 1 + mean times the Poisson's.
        ratio_to_poisson = variance_ratio * (1 + np.median(mean))
        return float(np.log(max(ratio_to_poisson, LEAST_START_RATIO)))

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean * (1 + dispersion * mean))

    def _mass(self, count: Array, mean: Array, dispersion: float) -> Array:
        size = 1 / dispersion
        log_mass = count * np.log(mean / (mean + size)) - size * np.log1p(mean / size) - special.betaln(count + 1, size)
        return np.exp(log_mass) / (count + size)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        count = np.floor(np.maximum(limit, 0))
        size = 1 / dispersion
        stop_loss = (mean - limit) * special.betainc(count + 1, size, mean / (mean + size))
        stop_loss += mean * (1 + dispersion * count) * self._mass(count, mean, dispersion)
        return np.where(limit < 0, mean - limit, stop_loss)
