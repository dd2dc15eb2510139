"""Counts and quantiles over all pairs of values, by searching the sorted values."""

from functools import cached_property

import numpy as np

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
        return self._select(-self.sorted, 1, share * self.pair_weight / 2 * (1 - 1e-13))[0]

    def hodges_lehmann(self) -> float:
        """Median of the averages of pairs, each value's average with itself included."""
        half = (self._total**2 + self.weights @ self.weights) / 4
        left, reached = self._select(self.sorted, 0, half * (1 - 1e-13))
        right = left if reached > half * (1 + 1e-13) else self._select(self.sorted, 0, half * (1 + 1e-13))[0]
        return (left + right) / 4

    def _select(self, shifts: Array, skip: int, target: float) -> tuple[float, float]:
        """Among ``shifts[i] + sorted[j]`` for ``j >= i + skip``: where the running weight reaches the target.

        Each row's candidates are a run of the sorted values. A sample of them suggests narrower runs,
        until few enough are left to list. Returns the value and the weight up to it.
        """
        n_rows, tiny = len(self.sorted), self.fuzz / 1e4
        first = np.arange(n_rows) + skip
        starts, stops, below, through = first, np.full(n_rows, n_rows), 0.0, np.inf
        most, stalled = max(n_rows // 4, 1500), False
        while True:
            ends = np.cumsum(stops - starts)
            picks = np.arange(ends[-1]) if ends[-1] <= most else (np.arange(most) * (ends[-1] / most)).astype(np.int64)
            rows = ends.searchsorted(picks, side="right")
            columns = stops[rows] - (ends[rows] - picks)
            values = shifts[rows] + self.sorted[columns]
            order = np.argsort(values)
            values, running = values[order], np.cumsum((self.weights[rows] * self.weights[columns])[order])
            if ends[-1] <= most:
                found = min(int(running.searchsorted(target - below)), len(values) - 1)
                return float(values[found]), below + running[values.searchsorted(values[found], side="right") - 1]
            inside = self.weights @ (self._cumulative[stops] - self._cumulative[starts])
            share, margin = (target - below) / inside, 0 if stalled else 1.5 / np.sqrt(most)
            low, high = values[running.searchsorted(np.clip([share - margin, share + margin], 0, 1) * running[-1])]
            tiny = max(tiny, 4 * np.spacing(max(abs(low), abs(high)))) if stalled else tiny
            crossed = []
            for limit in (low - tiny, high + tiny):
                cuts = np.clip(self.sorted.searchsorted(limit - shifts, side="right"), starts, stops)
                weight = float(self.weights @ (self._cumulative[cuts] - self._cumulative[first]))
                crossed.append(weight >= target)
                if crossed[-1]:
                    stops, through = cuts, weight
                else:
                    starts, below = cuts, weight
            unmoved = (stops - starts).sum() == ends[-1]
            if (high - low <= tiny and crossed == [False, True]) or (
                stalled and unmoved
            ):  # The target lies among ties.
                return float(high), through
            stalled = (stops - starts).sum() > ends[-1] / 2
