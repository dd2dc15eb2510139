"""Medians and robust measures of spread."""

import numpy as np
from scipy import special

from robustgee._typing import Array

NORMAL_QUARTILE = float(special.ndtri(0.75))
_SAMPLE = 2000


def median(values: Array, weights: Array | None = None) -> float:
    """The median. Whole-number weights give the median of the repeated values."""
    if weights is None:
        middle = len(values) // 2
        parted = np.partition(values, middle)
        return float(parted[middle] if len(values) % 2 else (parted[middle] + parted[:middle].max()) / 2)
    halves = weights.sum() / 2 * np.array([1 - 1e-12, 1 + 1e-12])
    if len(values) > 4 * _SAMPLE:
        # A sample brackets the median, so that only the values inside need sorting.
        sample = slice(None, None, len(values) // _SAMPLE | 1)
        low, high = _reaching(values[sample], weights[sample], weights[sample].sum() * np.array([0.45, 0.55]))
        is_below = values < low
        inside, below = np.flatnonzero((values <= high) ^ is_below), weights @ is_below
        if below < halves[0] and halves[1] < below + weights[inside].sum():
            values, weights, halves = values[inside], weights[inside], halves - below
    return float(_reaching(values, weights, halves).mean())


def _reaching(values: Array, weights: Array, totals: Array) -> Array:
    """The values at which the running weight reaches the totals."""
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]), totals)]]


def median_scale(residuals: Array, weights: Array | None = None) -> float:
    """Median absolute residual, scaled to estimate a normal standard deviation."""
    return median(np.abs(residuals), weights) / NORMAL_QUARTILE


def mad(values: Array) -> float:
    """Median absolute deviation from the median, scaled as :func:`median_scale`."""
    return median_scale(values - median(values))


def typical_deviation(values: Array) -> float:
    """Like :func:`mad`, but over the values that differ from the median, so zero only for a constant."""
    deviations = values - median(values)
    deviations = deviations[deviations != 0]
    return median_scale(deviations) if len(deviations) else 0.0


def truncated_variance(cut: float) -> float:
    """Variance of a standard normal variable, given that it lies within ``cut`` of zero."""
    return float(special.chdtr(3, cut**2) / special.chdtr(1, cut**2))
