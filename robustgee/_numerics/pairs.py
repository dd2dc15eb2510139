"""Counts and quantiles over all pairs of values, by searching the sorted values."""

from functools import cached_property

import numpy as np

from robustgee._numerics.ordering import CountUpTo, sort_with_order
from robustgee._typing import Array

# Speed only: the values from which a narrow bracket is interpolated, and not sampled again.
_INTERPOLATE_FROM = 5000


class Pairs:
    """All pairs of some weighted values, in linear memory.

    Values within a rounding error of each other, judged against ``scale``, count as tied.
    """

    def __init__(self, values: Array, scale: float, weights: Array | None = None) -> None:
        ordered, self.order = sort_with_order(values)
        self.fuzz = 1e-7 * scale
        self.tie_starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > self.fuzz / 1e3)
        self.tie_sizes = np.diff(self.tie_starts, append=len(values))
        self.sorted = np.repeat(ordered[self.tie_starts], self.tie_sizes)
        self.count_below = CountUpTo(self.sorted)
        self.weights = np.ones(len(values)) if weights is None else weights[self.order]
        self._cumulative = np.concatenate([[0], np.cumsum(self.weights)])
        self._total, self._is_even = self._cumulative[-1], weights is None

    def in_given_order(self, values: Array) -> Array:
        """Put values that follow the sorted order back in the order of the input."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def weight_below(self, limits: Array) -> Array:
        return self._weight_of(self.count_below(limits))

    def _weight_of(self, counts: Array) -> Array:
        """That of the lowest so many values."""
        return 1.0 * counts if self._is_even else self._cumulative.take(counts)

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
        return self._select(-self.sorted, 1, share * self.pair_weight / 2 * (1 - 1e-13))

    def hodges_lehmann(self) -> float:
        """Median of the averages of pairs, each value's average with itself included."""
        half = (self._total**2 + self.weights @ self.weights) / 4
        left = self._select(self.sorted, 0, half * (1 - 1e-13))
        # Sums that differ by rounding alone are ties. If just half the weight ends with them, the next sum counts too.
        places = self.count_below(left + self.fuzz / 1e6 - self.sorted)
        first = np.arange(len(places))
        reached = self.weights @ (self._weight_of(np.maximum(places, first)) - self._weight_of(first))
        if reached > half * (1 + 1e-13):
            return left / 2
        sums = self.sorted + self.sorted.take(places, mode="clip")
        return float(left + sums[places < len(places)].min()) / 4

    def _select(self, shifts: Array, skip: int, target: float) -> float:
        """Among ``shifts[i] + sorted[j]`` for ``j >= i + skip``: where the running weight reaches the target.

        Each row's candidates are a run of the sorted values. A sample of them suggests narrower runs,
        until few enough are left to list.
        """
        n_rows, tiny = len(self.sorted), self.fuzz / 1e4
        first = np.arange(n_rows) + skip
        starts, stops, below = first, np.full(n_rows, n_rows), 0.0
        skipped = self.weights @ self._weight_of(first)
        through, bracket = float(self._total**2 - skipped), [np.nan, np.nan]
        most, stalled = max(n_rows // 4, 1500), False
        while True:
            ends = np.cumsum(stops - starts)
            if ends[-1] <= most:
                values, running = self._listed(shifts, stops, ends, np.arange(ends[-1]))
                found = min(int(running.searchsorted(target - below)), len(values) - 1)
                return float(values[found])
            share = (target - below) / (through - below)
            if n_rows >= _INTERPOLATE_FROM and not stalled and bracket[1] > bracket[0]:
                # Across a narrow bracket the weight grows evenly, but for a slight bend and for chance.
                margin = 4 / np.sqrt(ends[-1]) + ends[-1] / n_rows**2 / 4
                low, high = bracket[0] + (bracket[1] - bracket[0]) * np.clip([share - margin, share + margin], 0, 1)
            else:
                count = min(most, 10_000)
                values, running = self._listed(
                    shifts, stops, ends, (np.arange(count) * (ends[-1] / count)).astype(np.int64)
                )
                margin = 0 if stalled else 1.5 / np.sqrt(count)
                low, high = values[running.searchsorted(np.clip([share - margin, share + margin], 0, 1) * running[-1])]
            tiny = max(tiny, 4 * np.spacing(max(abs(low), abs(high)))) if stalled else tiny
            crossed = []
            for limit in (low - tiny, high + tiny):
                cuts = np.minimum(np.maximum(self.count_below(limit - shifts), starts), stops)
                weight = float(self.weights @ self._weight_of(cuts) - skipped)
                crossed.append(weight >= target)
                if crossed[-1]:
                    stops, through, bracket[1] = cuts, weight, limit
                    break
                starts, below, bracket[0] = cuts, weight, limit
            left = (stops - starts).sum()
            if (high - low <= tiny and crossed == [False, True]) or (stalled and left == ends[-1]):
                return float(high)  # The target lies among ties.
            stalled = left > ends[-1] / 2

    def _listed(self, shifts: Array, stops: Array, ends: Array, picks: Array) -> tuple[Array, Array]:
        """The picked candidates in order, and their running weight."""
        rows = ends.searchsorted(picks, side="right")
        columns = stops[rows] - (ends[rows] - picks)
        values = shifts[rows] + self.sorted[columns]
        order = np.argsort(values)
        return values[order], np.cumsum((self.weights[rows] * self.weights[columns])[order])
