"""P-values and intervals that hold for a whole family of contrasts. Each contrast keeps its own degrees of freedom."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import interpolate, optimize, special, stats
from statsmodels.stats.multitest import multipletests

from robustgee._inference.reference import critical_value, two_sided
from robustgee._numerics.linalg import to_correlation
from robustgee._pickling import pickled_as
from robustgee._typing import Array

# So many degrees of freedom are as good as infinite.
_MOST_DF = 1e9
# The multivariate t is averaged over 2 to this power directions, gathered into so many bins. That is good to 0.001.
_LOG_DIRECTIONS, _BINS = 15, 256
# The range of normal variables passes this with a chance of about 1e-28.
_WIDEST_RANGE = 16.0


@pickled_as("Adjustment")
@dataclass(frozen=True, eq=False)
class Adjustment:
    """For one family: its ``rows`` in a table, the number of means compared, and the multivariate t's ``reaches``.

    Along a direction of the ``rank`` independent normals, the largest statistic is its reach times their length.
    """

    method: str
    rows: Array
    n_means: int
    rank: int = 0
    reaches: Array | None = None

    @classmethod
    def of(cls, method: str, rows: Array, n_means: int, covariance: Array | None) -> Self:
        """Only the multivariate t is given a covariance."""
        if covariance is None:
            return cls(method, rows, n_means)
        values, vectors = np.linalg.eigh(to_correlation(covariance))
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9]
        # A fixed scrambling, so that every call gives the same answer.
        points = special.ndtri(stats.qmc.Sobol(root.shape[1], seed=0).random_base2(_LOG_DIRECTIONS) + 2.0**-31)
        parts = np.array_split(points / np.linalg.norm(points, axis=1, keepdims=True), len(root) // 50 + 1)
        reaches = np.sort(np.concatenate([np.abs(part @ root.T).max(axis=1) for part in parts]))
        return cls(method, rows, n_means, root.shape[1], reaches.reshape(_BINS, -1).mean(axis=1))

    def pvalues(self, statistics: Array, df: Array) -> Array:
        if self.method == "holm":
            return multipletests(two_sided(statistics, df), method="holm")[1]
        size, df = np.abs(statistics)[:, None], np.minimum(df, _MOST_DF)[:, None]
        if self.reaches is None:
            return _studentized_range_tail(np.sqrt(2) * size, df, self.n_means)
        return special.fdtrc(self.rank, df, (size / self.reaches) ** 2 / self.rank).mean(axis=1)

    def critical_values(self, df: Array, alpha: float) -> Array:
        """Holm's steps give no intervals, so those are Bonferroni's."""
        bonferroni = critical_value(df, alpha / len(df))
        if self.method == "holm" or len(df) == 1:
            return bonferroni
        found = optimize.newton(
            lambda logs: np.log(self.pvalues(np.exp(logs), df) / alpha), np.log(bonferroni), tol=1e-8
        )
        return np.exp(found)


@cache
def _log_range_tail(count: int) -> interpolate.CubicSpline:
    widths, largest = np.linspace(0, _WIDEST_RANGE, 321)[1:, None], np.arange(-8, _WIDEST_RANGE, 0.1)
    below = special.ndtr(largest)
    outside = -np.expm1((count - 1) * np.log1p(-special.ndtr(largest - widths) / below * (1 - 1e-16)))
    masses = np.exp(-(largest**2) / 2) * below ** (count - 1)
    return interpolate.CubicSpline(np.append(0, widths), np.append(0, np.log(outside @ masses / masses.sum())))


def _studentized_range_tail(ranges: Array, df: Array, count: int) -> Array:
    """By the trapezoid rule in the log of the standard deviation. scipy's own takes seconds for a table's intervals."""
    low, high = (np.log(special.chdtri(df, tail) / df) / 2 for tail in (1 - 1e-13, 1e-13))
    logs = low + (high - low) * np.linspace(0, 1, 300)
    masses = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    tails = np.exp(_log_range_tail(count)(np.minimum(ranges * np.exp(logs), _WIDEST_RANGE)))
    return np.minimum((masses * tails).sum(axis=1) / masses.sum(axis=1), 1)
