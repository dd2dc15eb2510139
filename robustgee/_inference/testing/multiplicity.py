"""P-values and intervals that hold for a whole family of contrasts. Each contrast keeps its own degrees of freedom."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Self

import numpy as np
from scipy import interpolate, optimize, special, stats

from robustgee._inference.testing.reference import critical_value, evidence, pvalue
from robustgee._numerics.linalg import to_correlation
from robustgee._pickling import pickled_as
from robustgee._typing import Array

# This many degrees of freedom are as good as infinite.
_MOST_DF = 1e9
# The multivariate t is averaged over 2 to this power directions.
_LOG_DIRECTIONS = 15
# Those directions are gathered into this many bins. The resulting probabilities are good to 0.001.
_BINS = 256
# The range of standard normal variables passes this with a probability of about 1e-28.
_WIDEST_RANGE = 16.0


@pickled_as("Adjustment")
@dataclass(frozen=True, eq=False)
class Adjustment:
    """The adjustment for multiplicity of one family of contrasts: by Holm's method, Tukey's, or the multivariate t.

    For the multivariate t, write the contrasts' standardised errors as ``C z``, where ``C C'`` is their correlation
    matrix and z holds independent standard normals. The largest of them in absolute value is the length of z times
    ``max_j |(C u)_j|``, where u is the direction of z. That maximum is called the reach of the direction. For
    one-sided tests it is the maximum of ``(C u)_j`` itself, which may be negative.

    Attributes
    ----------
    method : str
        The name of the adjustment.
    rows : array
        The rows of the family in its table.
    n_means : int
        The number of means that the family compares, for Tukey's method.
    rank : int
        For the multivariate t, the number of normals in z.
    reaches : array or None
        For the multivariate t, the reaches of uniformly distributed directions, sorted and averaged in equal bins.
    alternative : str
        "two-sided", "larger" or "smaller". Tukey's method is two-sided only.
    """

    method: str
    rows: Array
    n_means: int
    rank: int = 0
    reaches: Array | None = None
    alternative: str = "two-sided"

    @classmethod
    def of(cls, method: str, rows: Array, n_means: int, covariance: Array | None, alternative: str) -> Self:
        """The adjustment for a family. Only the multivariate t is given the covariance of its contrasts."""
        if covariance is None:
            return cls(method, rows, n_means, alternative=alternative)
        values, vectors = np.linalg.eigh(to_correlation(covariance))
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9]
        rank = root.shape[1]
        # The contrasts are projected on a batch of directions at a time, to limit the memory of a large family.
        batches = np.array_split(_uniform_directions(rank), len(root) // 50 + 1)
        reaches = np.concatenate([evidence(batch @ root.T, alternative).max(axis=1) for batch in batches])
        binned = np.sort(reaches).reshape(_BINS, -1).mean(axis=1)
        return cls(method, rows, n_means, rank, binned, alternative)

    def pvalues(self, statistics: Array, df: Array) -> Array:
        """The adjusted p-value of each t statistic.

        Holm's method steps down through the unadjusted p-values. With t for the evidence against the null, which is
        the statistic's absolute value in a two-sided test, the other two are::

            Tukey:             Pr(studentized range of n_means means, on df  >  sqrt(2) t)
            multivariate t:    the mean over the reaches of  Pr(reach * sqrt(rank * F(rank, df)) > t)
        """
        if self.method == "holm":
            return _holm(pvalue(statistics, df, self.alternative))
        return self._tail(evidence(statistics, self.alternative), df)

    def _tail(self, values: Array, df: Array) -> Array:
        """The probability that the largest evidence in the family exceeds each value, if all its nulls are true."""
        values = values[:, None]
        df = np.minimum(df, _MOST_DF)[:, None]
        if self.reaches is None:
            return _studentized_range_tail(np.sqrt(2) * values, df, self.n_means)
        # The length of z must exceed this where the reach is positive, and stay under it where that is negative.
        lengths = np.maximum(values / self.reaches, 0)
        exceeds = special.fdtrc(self.rank, df, lengths**2 / self.rank)
        return np.where(self.reaches > 0, exceeds, 1 - exceeds).mean(axis=1)

    def critical_values(self, df: Array, alpha: float) -> Array:
        """For each contrast, the evidence at which its adjusted p-value is alpha.

        Holm's steps give no intervals, so its critical values are Bonferroni's.
        """
        if self.method == "holm" or len(df) == 1:
            return critical_value(df, alpha / len(df), self.alternative)
        distinct_df, positions = np.unique(df, return_inverse=True)
        bonferroni = critical_value(distinct_df, alpha / len(df), self.alternative)

        # The search runs over the inverse hyperbolic sine, which is like the log but also allows negative values.
        def log_pvalues_over_alpha(points: Array) -> Array:
            return np.log(self._tail(np.sinh(np.atleast_1d(points)), distinct_df) / alpha).reshape(np.shape(points))

        start = np.arcsinh(bonferroni).squeeze()
        return np.sinh(np.atleast_1d(optimize.newton(log_pvalues_over_alpha, start, tol=1e-8)))[positions]


def _holm(pvalues: Array) -> Array:
    """Holm's p-values: the j-th smallest of k is multiplied by ``k - j + 1``, and none falls below an earlier one.

    statsmodels' ``multipletests`` runs the garbage collector at each call, which takes minutes for many families.
    """
    order = np.argsort(pvalues)
    multipliers = np.arange(len(pvalues), 0, -1)
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(multipliers * pvalues[order])
    return np.minimum(adjusted, 1)


@lru_cache(maxsize=1)  # The families of one table mostly have the same rank.
def _uniform_directions(n_dimensions: int) -> Array:
    """Unit vectors that cover the sphere evenly, from a Sobol sequence."""
    # The scrambling is fixed, so that every call gives the same answer.
    sequence = stats.qmc.Sobol(n_dimensions, seed=0)
    # Half a step of the sequence's grid keeps every point above zero, whose normal quantile is infinite.
    normals = special.ndtri(sequence.random_base2(_LOG_DIRECTIONS) + 2.0**-31)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


@cache
def _log_range_tail(n_means: int) -> interpolate.CubicSpline:
    """The log of the probability that the range of n standard normals exceeds w, as a spline in w.

    The largest of them, x, has a density proportional to ``phi(x) Phi(x)^(n - 1)``. The probability is the mean over a
    grid of x of::

        Pr(range > w | x) = 1 - (1 - Phi(x - w) / Phi(x))^(n - 1)
    """
    widths = np.linspace(0, _WIDEST_RANGE, 321)[1:, None]
    largest = np.arange(-8, _WIDEST_RANGE, 0.1)
    below_largest = special.ndtr(largest)
    # The last factor keeps this probability under 1, so that the logarithm in the next line is finite.
    one_is_outside = special.ndtr(largest - widths) / below_largest * (1 - 1e-16)
    any_is_outside = -np.expm1((n_means - 1) * np.log1p(-one_is_outside))
    density = np.exp(-(largest**2) / 2) * below_largest ** (n_means - 1)
    log_tails = np.log(any_is_outside @ density / density.sum())
    return interpolate.CubicSpline(np.append(0, widths), np.append(0, log_tails))


def _studentized_range_tail(ranges: Array, df: Array, n_means: int) -> Array:
    """The probability that the studentized range exceeds each of ``ranges``: the mean of ``Pr(range > ranges * s)``.

    The estimated standard deviation s is distributed as ``sqrt(chi-square(df) / df)``. The mean is taken by the
    trapezoid rule in ``log(s)``, since scipy's ``studentized_range`` takes seconds for a table's intervals.
    """
    lowest = np.log(special.chdtri(df, 1 - 1e-13) / df) / 2
    highest = np.log(special.chdtri(df, 1e-13) / df) / 2
    log_s = lowest + (highest - lowest) * np.linspace(0, 1, 300)
    density = np.exp(df * (log_s - np.expm1(2 * log_s) / 2))  # That of log(s), up to a constant.
    tails = np.exp(_log_range_tail(n_means)(np.minimum(ranges * np.exp(log_s), _WIDEST_RANGE)))
    return np.minimum((density * tails).sum(axis=1) / density.sum(axis=1), 1)
