"""Proportions with a dispersion: the beta law for fractions, and the beta-binomial for successes out of trials."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import Family

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import require
from robustgee._data.panel.panel import Panel
from robustgee._families.continuous import Skewed
from robustgee._families.counts import LEAST_START_RATIO
from robustgee._families.laws import FEW_KNOTS, Function, Misfit, response_column, tabulated
from robustgee._families.successes import Binomial, Share
from robustgee._typing import Array

# A share that was summed in single precision can pass 1 by this much.
_ROUNDING = 1e-6
# At a dispersion of 1 all the mass is at 0 and 1, and the beta's parameters vanish.
_MOST_DISPERSED = 0.99
# Starting values come from the link of each fraction, after it is moved this share of its way to the mean.
_TOWARDS_THE_MEAN = 0.2
# Fractions are commonly recorded as whole percentages, so this is the largest error of rounding.
_ROUNDED = 0.005
# The beta-binomial's table of expectations has a row for each number of trials, if there are at most this many.
_MOST_SIZES = 40
# Otherwise the number of trials grows by this ratio from row to row.
_SIZE_RATIO = 1.15
# The spacing of the table's columns in the log odds, for a smooth function.
_SMOOTH_SPACING = 0.1
# A function with few, sharp knots needs a finer spacing.
_SHARP_SPACING = 0.025
# Up to this many trials, an expectation is summed over every count.
_ALL_COUNTS = 150
# With more trials, it is summed over this many counts that are densest about the mean,
_CENTRAL_NODES = 121
# and over this many more that are densest near each end.
_END_NODES = 50


def _precision(dispersion: float) -> float:
    """The sum of the beta's two parameters."""
    return 1 / min(dispersion, _MOST_DISPERSED) - 1


def _beta_parameters(mean: Array, dispersion: float) -> tuple[Array, Array]:
    """The parameters a and b of the beta law with this mean, and with variance ``dispersion * mean * (1 - mean)``."""
    precision = _precision(dispersion)
    return mean * precision, (1 - mean) * precision


class Fractional(Share, Skewed):
    """The beta law for fractions, whose variance is ``dispersion * mean * (1 - mean)``."""

    has_edge = True

    @property
    def name(self) -> str:
        return "Fractional"

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        endog = dataset.endog
        if 1 < endog.max() < 1 + _ROUNDING:
            endog = np.minimum(endog, 1)
            dataset = replace(dataset, endog=endog)
        remedy = "Divide percentages by 100, and a bounded score by its maximum."
        require((endog >= 0) & (endog <= 1), response_column(dataset), "must lie between 0 and 1", remedy)
        return dataset

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        return {"more zeros": "family='tweedie'", "less skewed": "family='gaussian' with link='logit'"}

    def interior(self, panel: Panel) -> Array:
        return panel.endog + _TOWARDS_THE_MEAN * (panel.endog.mean() - panel.endog)

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        a, b = _beta_parameters(mean, dispersion)
        # An exact 0 or 1 stands for anything that would be rounded to it.
        lower = np.where(endog == 1, 1 - _ROUNDED, endog)
        upper = np.where(endog == 0, _ROUNDED, endog)
        return special.betainc(a, b, lower), special.betainc(a, b, upper)

    def _tabulated(self, function: Function, mean: Array, spacing: float) -> Array:
        """Interpolate in the log odds, which resolves means near 1 as well as means near 0."""

        def function_of_odds(odds: Array) -> Array:
            return function(np.minimum(odds / (1 + odds), 1 - 1e-12))

        return tabulated(function_of_odds, mean / (1 - mean), spacing)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        # The stop loss at t is (mean - t) P(Y > t) + t**a (1 - t)**b / (B(a, b) (a + b)).
        a, b = _beta_parameters(mean, dispersion)
        inside = np.clip(limit, 0, 1)
        kernel = np.exp(special.xlogy(a, inside) + special.xlog1py(b, -inside) - special.betaln(a, b))
        return (mean - limit) * (1 - special.betainc(a, b, inside)) + kernel / _precision(dispersion)


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """The beta-binomial law, whose dispersion is the correlation between two trials of a row.

    The scale is the factor by which that inflates the variance at ``typical_trials``, and the state is its log.
    """

    typical_trials: float = 2.0

    @property
    def name(self) -> str:
        return "BetaBinomial"

    @property
    def free_dispersion(self) -> bool:
        return True

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        dataset = super().checked(dataset, corrected=True)
        if dataset.trials is None or dataset.trials.max() == 1:
            raise ValueError(
                "family='beta_binomial' needs several trials in a row: write 'successes + failures ~ ...'. For a "
                "response of 0 and 1 use family='binomial'."
            )
        return dataset

    def remedies(self, panel: Panel) -> dict[Misfit, str]:
        return {"narrower": "family='fractional' on the proportions"}

    def notes(self, fitted: Family, scale: float) -> list[str]:
        correlation = (scale - 1) / (self.typical_trials - 1)
        return [
            f"The trials of a row have an estimated correlation of {correlation:.3f}. Scale is "
            f"the variance over the binomial's at {self.typical_trials:g} trials."
        ]

    def dispersion(self, state: float) -> float:
        return max(float(np.expm1(state)), 1e-6) / (self.typical_trials - 1)

    def scale(self, dispersion: float) -> float:
        return 1 + (self.typical_trials - 1) * dispersion

    def state(self, variance_ratio: float, mean: Array) -> float:
        # At a correlation of 1 the variance is the number of trials times the binomial's.
        ratio_to_binomial = variance_ratio * self.typical_trials
        return float(np.log(max(ratio_to_binomial, LEAST_START_RATIO)))

    def lowest_state(self, least_spread: float) -> float:
        return 0.0

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        if trials is None:
            return np.sqrt(mean * (1 - mean))
        return np.sqrt(mean * (1 - mean) * ((1 + (trials - 1) * dispersion) / trials))

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        a, b = _beta_parameters(mean, dispersion)
        return np.exp(special.betaln(a, b + trials) - special.betaln(a, b))

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        assert trials is not None
        frozen = stats.betabinom(trials.astype(int), *_beta_parameters(mean, dispersion))
        counts = np.rint(endog * trials)
        cdf = frozen.cdf(counts)
        return cdf - frozen.pmf(counts), cdf

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        """Interpolate bilinearly in a table whose rows are numbers of trials and whose columns are log odds.

        The table is stored flat, and only the cells in use are filled.
        """
        assert trials is not None
        sizes = _table_sizes(trials)
        spacing = _SMOOTH_SPACING if len(knots) > FEW_KNOTS else _SHARP_SPACING

        # Find each observation's fractional position in the table, and the cell before it.
        row = np.interp(np.log(trials), np.log(sizes), np.arange(len(sizes)))
        column = special.logit(mean) / spacing
        first_column = np.floor(column.min())
        column -= first_column
        n_columns = int(column.max()) + 2
        cell = row.astype(int) * n_columns + column.astype(int)

        # An observation that falls between two rows of the table takes a share of each.
        next_row_share = row % 1
        cells_and_shares = [(cell, 1 - next_row_share)]
        if next_row_share.any():
            cells_and_shares.append((cell + n_columns * (next_row_share > 0), next_row_share))

        # Each cell in use also needs its neighbour in the next column.
        uses = np.bincount(np.concatenate([cells for cells, _ in cells_and_shares]))
        needed = np.flatnonzero(np.convolve(uses, [1, 1]))
        table = np.zeros(needed[-1] + 1)
        # Few trials and many are summed over different counts, and so in separate calls.
        has_few_trials = sizes[needed // n_columns] <= _ALL_COUNTS
        for cells in (needed[has_few_trials], needed[~has_few_trials]):
            if len(cells):
                log_odds = (cells % n_columns + first_column) * spacing
                means = np.clip(special.expit(log_odds), 1e-12, 1 - 1e-12)
                table[cells] = self._summed(function, means[:, None], dispersion, sizes[cells // n_columns, None])

        increments = np.diff(table)
        parts = [share * (table[cells] + column % 1 * increments[cells]) for cells, share in cells_and_shares]
        return np.sum(parts, axis=0)

    def _summed(self, function: Function, mean: Array, dispersion: float, trials: Array) -> Array:
        """The expectation of a function of the Pearson residual as a sum over counts. Means and trials are columns."""
        counts = _counts(mean, trials)
        a, b = _beta_parameters(mean, dispersion)
        # As in the trapezium rule, a count's weight is in proportion to the distance between its two neighbours.
        widths = np.diff(counts, prepend=-1) + np.diff(counts, append=trials + 1)
        # These are the masses up to a constant factor, which the last line divides out.
        log_masses = _log_rising(a, counts) + _log_rising(b, trials - counts)
        masses = widths * np.exp(log_masses - log_masses.max(axis=1, keepdims=True))
        values = function((counts / trials - mean) / self._spread(mean, dispersion, trials))
        return (masses * values).sum(axis=1) / masses.sum(axis=1)


def _log_rising(base: Array, count: Array) -> Array:
    """The log of ``base (base + 1) ... (base + count - 1) / count!``, which stays exact as the base grows."""
    return -special.betaln(base, count + 1) - np.log(base + count)


def _table_sizes(trials: Array) -> Array:
    """The numbers of trials for which the table of expectations has a row."""
    sizes = np.unique(trials)
    if len(sizes) <= _MOST_SIZES:
        return sizes
    n_sizes = int(np.log(sizes[-1] / sizes[0]) / np.log(_SIZE_RATIO)) + 2
    return np.unique(np.rint(np.geomspace(sizes[0], sizes[-1], n_sizes)))


def _counts(mean: Array, trials: Array) -> Array:
    """The counts over which to sum, in ascending order and with repeats.

    They do not depend on the dispersion, so that the sums are smooth functions of it.
    """
    if trials.max() <= _ALL_COUNTS:
        return np.minimum(np.arange(trials.max() + 1), trials)
    binomial_sd = np.maximum(np.sqrt(trials * mean * (1 - mean)), 1)
    standardized = np.sinh(np.arcsinh(trials / binomial_sd) * np.linspace(-1, 1, _CENTRAL_NODES))
    central = trials * mean + binomial_sd * standardized
    near_zero = (trials + 1) ** np.linspace(0, 1, _END_NODES) - 1
    counts = np.rint(np.hstack([central, near_zero, trials - near_zero]))
    return np.sort(np.clip(counts, 0, trials), axis=1)
