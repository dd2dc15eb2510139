"""Proportions with a dispersion: the beta law for fractions, and the beta-binomial for successes out of trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import Family

from robustgee._data.columns import require
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._families.continuous import Skewed
from robustgee._families.counts import LEAST_START_RATIO
from robustgee._families.laws import FEW_KNOTS, Function, Misfit, response_column, tabulated
from robustgee._families.successes import Binomial, Share
from robustgee._typing import Array

# At a dispersion of 1 all the mass is at 0 and 1, and the beta's parameters vanish.
_MOST_DISPERSED = 0.99
# A start takes the link of each fraction, moved this share of its way to the mean.
_TOWARDS_THE_MEAN = 0.2
# Fractions are commonly recorded as whole percentages.
_ROUNDED = 0.005
# The beta-binomial's table has a row for each number of trials if there are at most so many, and otherwise rows that
# grow by the ratio. Its columns are evenly spaced in the log odds, more finely for a function with few, sharp knots.
_MOST_SIZES, _SIZE_RATIO = 40, 1.15
_SMOOTH_SPACING, _SHARP_SPACING = 0.1, 0.025
# Up to so many trials every count is summed. Beyond, there are this many nodes about the mean and near each end.
_ALL_COUNTS, _CENTRAL_NODES, _END_NODES = 150, 121, 50


def _precision(dispersion: float) -> float:
    """The sum of the beta's two parameters."""
    return 1 / min(dispersion, _MOST_DISPERSED) - 1


class Fractional(Share, Skewed):
    """The variance is the dispersion times ``mean * (1 - mean)``."""

    has_edge = True

    @property
    def name(self) -> str:
        return "Fractional"

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        endog, remedy = dataset.endog, "Divide percentages by 100, and a bounded score by its maximum."
        require((endog >= 0) & (endog <= 1), response_column(dataset), "must lie between 0 and 1", remedy)
        return dataset

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        return {"more zeros": "family='tweedie'", "less skewed": "family='gaussian' with link='logit'"}

    def interior(self, panel: Panel) -> Array:
        return panel.endog + _TOWARDS_THE_MEAN * (panel.endog.mean() - panel.endog)

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        first, second = mean * _precision(dispersion), (1 - mean) * _precision(dispersion)
        # An exact 0 or 1 stands for anything that would be rounded to it.
        ends = np.where(endog == 1, 1 - _ROUNDED, endog), np.where(endog == 0, _ROUNDED, endog)
        return special.betainc(first, second, ends[0]), special.betainc(first, second, ends[1])

    def _tabulated(self, function: Function, mean: Array, spacing: float) -> Array:
        return tabulated(lambda odds: function(np.minimum(odds / (1 + odds), 1 - 1e-12)), mean / (1 - mean), spacing)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        precision, inside = _precision(dispersion), np.clip(limit, 0, 1)
        first, second = mean * precision, (1 - mean) * precision
        density = np.exp(
            special.xlogy(first, inside) + special.xlog1py(second, -inside) - special.betaln(first, second)
        )
        return (mean - limit) * (1 - special.betainc(first, second, inside)) + density / precision


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """The dispersion is the correlation between two trials of a row.

    The scale is the factor by which that inflates the variance at ``typical`` trials, and the state is its log.
    """

    typical: float = 2.0

    @property
    def name(self) -> str:
        return "BetaBinomial"

    @property
    def free_dispersion(self) -> bool:
        return True

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        dataset = super().checked(dataset, True)
        if dataset.trials is None or dataset.trials.max() == 1:
            raise ValueError(
                "family='beta_binomial' needs several trials in a row: write 'successes + failures ~ ...'. For a "
                "response of 0 and 1 use family='binomial'."
            )
        return dataset

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        return {"narrower": "family='fractional' on the proportions"}

    def notes(self, fitted: Family, scale: float) -> list[str]:
        return [
            f"The trials of a row have an estimated correlation of {(scale - 1) / (self.typical - 1):.3f}. Scale is "
            f"the variance over the binomial's at {self.typical:g} trials."
        ]

    def dispersion(self, state: float) -> float:
        return max(float(np.expm1(state)), 1e-6) / (self.typical - 1)

    def scale(self, dispersion: float) -> float:
        return 1 + (self.typical - 1) * dispersion

    def state(self, variance_ratio: float, mean: Array) -> float:
        return float(np.log(max(variance_ratio * self.typical, LEAST_START_RATIO)))

    def lowest_state(self, least_spread: float) -> float:
        return 0.0

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean * (1 - mean) * (1 if trials is None else (1 + (trials - 1) * dispersion) / trials))

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        first, second = mean * _precision(dispersion), (1 - mean) * _precision(dispersion)
        return np.exp(special.betaln(first, second + trials) - special.betaln(first, second))

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        assert trials is not None
        frozen = stats.betabinom(trials.astype(int), mean * _precision(dispersion), (1 - mean) * _precision(dispersion))
        through = frozen.cdf(np.rint(endog * trials))
        return through - frozen.pmf(np.rint(endog * trials)), through

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        """Interpolated in a table by trials and log odds, of which only the cells in use are filled."""
        assert trials is not None
        sizes = _table_sizes(trials)
        spacing = _SMOOTH_SPACING if len(knots) > FEW_KNOTS else _SHARP_SPACING
        row, across = np.interp(np.log(trials), np.log(sizes), np.arange(len(sizes))), special.logit(mean) / spacing
        first = np.floor(across.min())
        across -= first
        width, down = int(across.max()) + 2, row % 1
        cell = row.astype(int) * width + across.astype(int)
        corners = [(cell, 1 - down), *([(cell + width * (down > 0), down)] if down.any() else [])]
        needed = np.flatnonzero(np.convolve(np.bincount(np.concatenate([cells for cells, _ in corners])), [1, 1]))
        table, is_small = np.zeros(needed[-1] + 1), sizes[needed // width] <= _ALL_COUNTS
        for cells in filter(len, (needed[is_small], needed[~is_small])):
            means = np.clip(special.expit((cells % width + first) * spacing), 1e-12, 1 - 1e-12)
            table[cells] = self._summed(function, means[:, None], dispersion, sizes[cells // width, None])
        steps = np.diff(table)
        return np.sum([share * (table[cells] + across % 1 * steps[cells]) for cells, share in corners], axis=0)

    def _summed(self, function: Function, mean: Array, dispersion: float, trials: Array) -> Array:
        counts, precision = _counts(mean, trials), _precision(dispersion)
        widths = np.diff(counts, prepend=-1) + np.diff(counts, append=trials + 1)
        logs = _log_rising(mean * precision, counts) + _log_rising((1 - mean) * precision, trials - counts)
        masses = widths * np.exp(logs - logs.max(axis=1, keepdims=True))
        values = function((counts / trials - mean) / self._spread(mean, dispersion, trials))
        return (masses * values).sum(axis=1) / masses.sum(axis=1)


def _log_rising(base: Array, count: Array) -> Array:
    """The log of ``base (base + 1) ... (base + count - 1) / count!``, which stays exact as the base grows."""
    return -special.betaln(base, count + 1) - np.log(base + count)


def _table_sizes(trials: Array) -> Array:
    sizes = np.unique(trials)
    if len(sizes) <= _MOST_SIZES:
        return sizes
    return np.unique(
        np.rint(np.geomspace(sizes[0], sizes[-1], int(np.log(sizes[-1] / sizes[0]) / np.log(_SIZE_RATIO)) + 2))
    )


def _counts(mean: Array, trials: Array) -> Array:
    """The counts over which to sum, in order and with repeats. They ignore the dispersion, so sums are smooth in it."""
    if trials.max() <= _ALL_COUNTS:
        return np.minimum(np.arange(trials.max() + 1), trials)
    spread = np.maximum(np.sqrt(trials * mean * (1 - mean)), 1)
    central = trials * mean + spread * np.sinh(np.arcsinh(trials / spread) * np.linspace(-1, 1, _CENTRAL_NODES))
    ends = (trials + 1) ** np.linspace(0, 1, _END_NODES) - 1
    return np.sort(np.clip(np.rint(np.hstack([central, ends, trials - ends])), 0, trials), axis=1)
