"""Counts and quantiles over all pairs of values, by searching the sorted values."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize

from robustgee._typing import Array


class Pairs:
    """All pairs of some weighted values, in linear memory.

    Values within a rounding error of each other, judged against ``scale``, count as tied.
    """

    def __init__(self, values: Array, scale: float, weights: Array | None = None) -> None:
        self.order = np.argsort(values)
        ordered = values[self.order]
        self.fuzz = 1e-7 * scale
        self.tie_starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > self.fuzz / 1e3)
        self.tie_sizes = np.diff(self.tie_starts, append=len(values))
        self.sorted = np.repeat(ordered[self.tie_starts], self.tie_sizes)
        self.weights = np.ones(len(values)) if weights is None else weights[self.order]
        self._cumulative = np.concatenate([[0], np.cumsum(self.weights)])
        self._total = self._cumulative[-1]

    def in_given_order(self, values: Array) -> Array:
        """Put values that follow the sorted order back in the order of the input."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def weight_below(self, limits: Array) -> Array:
        return self._cumulative[self.sorted.searchsorted(limits, side="right")]

    def neighbours(self, distance: float) -> Array:
        """For each sorted value, the weight of the other values within the distance."""
        reach = distance + self.fuzz
        return self.weight_below(self.sorted + reach) - self.weight_below(self.sorted - reach) - self.weights

    @cached_property
    def pair_weight(self) -> float:
        """Total weight of the ordered pairs of two different rows."""
        return float(self._total**2 - self.weights @ self.weights)

    def share_within(self, distance: float) -> float:
        """Share of pairs whose absolute difference is at most the distance."""
        above = self.weight_below(self.sorted + distance) - self._cumulative[1:]
        return float(2 * (self.weights @ above) / self.pair_weight)

    def difference_quantile(self, share: float) -> float:
        """Smallest absolute difference that the given share of pairs do not exceed."""
        if self.share_within(0) >= share:
            return 0.0
        high = self.fuzz * 1e7
        while self.share_within(high) < share:
            high *= 4
        return self._crossing(lambda distance: self.share_within(distance) - share + 1e-14, 0, high)

    def hodges_lehmann(self) -> float:
        """Median of the averages of pairs, each value's average with itself included."""
        squares = np.concatenate([[0], np.cumsum(self.weights**2)])
        total = self._total**2 + squares[-1]

        def share(centre: float) -> float:
            own = squares[self.sorted.searchsorted(centre, side="right")]
            return (self.weights @ self.weight_below(2 * centre - self.sorted) + own) / total

        low, high = self.sorted[self._cumulative[1:].searchsorted([0.1 * self._total, 0.9 * self._total])]
        low, high = low - self.fuzz, high + self.fuzz
        left = self._crossing(lambda centre: share(centre) - 0.5 + 1e-14, low, high)
        if share(left + self.fuzz / 1e3) > 0.5 + 1e-14:
            return left
        return (left + self._crossing(lambda centre: share(centre) - 0.5 - 1e-14, left, high)) / 2

    def _crossing(self, excess: Callable[[float], float], low: float, high: float) -> float:
        return float(optimize.brentq(excess, low, high, xtol=self.fuzz / 1e4, maxiter=500))
