"""Counts and quantiles over all pairs of values, by searching the sorted values."""

from functools import cached_property

import numpy as np

from robustgee._numerics.ordering import CountUpTo, sort_with_order
from robustgee._typing import Array

# A sum of weights is within this share of its exact value.
_WEIGHT_ROUNDING = 1e-13
# Speed only: this many candidates for a quantile are always few enough to list and sort.
_FEW_CANDIDATES = 1500
# Speed only: the largest sample that is taken from the candidates.
_LARGEST_SAMPLE = 10_000
# Speed only: from so many values, a narrow range of candidates is interpolated, and not sampled again.
_INTERPOLATE_FROM = 5000


class Pairs:
    """All pairs of some weighted values, in linear memory. The weight of a pair is the product of its two weights.

    Values within a rounding error of each other, relative to ``scale``, count as tied and are made equal.

    Attributes
    ----------
    sorted, weights
        The values in ascending order, and their weights.
    order
        The position in the input of each sorted value.
    tie_starts, tie_sizes
        Where each run of tied values begins in ``sorted``, and its length. An untied value is a run of one.
    fuzz
        The allowance for rounding when a difference is compared with a distance.
    count_below
        A function that gives the number of values that are at most each limit.
    """

    def __init__(self, values: Array, scale: float, weights: Array | None = None) -> None:
        ordered, self.order = sort_with_order(values)
        self.fuzz = 1e-7 * scale
        self.tie_starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > self.fuzz / 1e3)
        self.tie_sizes = np.diff(self.tie_starts, append=len(values))
        self.sorted = np.repeat(ordered[self.tie_starts], self.tie_sizes)
        self.count_below = CountUpTo(self.sorted)
        self.weights = np.ones(len(values)) if weights is None else weights[self.order]
        self._is_unweighted = weights is None
        self._cumulative = np.concatenate([[0], np.cumsum(self.weights)])
        self.total_weight = self._cumulative[-1]

    def in_given_order(self, values: Array) -> Array:
        """Put values that follow the sorted order back in the order of the input."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def weight_below(self, limits: Array) -> Array:
        """The total weight of the values that are at most each limit."""
        return self.weight_of_lowest(self.count_below(limits))

    def weight_of_lowest(self, counts: Array) -> Array:
        """For each count k, the total weight of the k lowest values."""
        if self._is_unweighted:
            return 1.0 * counts
        return self._cumulative.take(counts)

    def neighbours(self, distance: float) -> Array:
        """For each sorted value, the weight of the other values within the distance."""
        reach = distance + self.fuzz
        return self.weight_below(self.sorted + reach) - self.weight_below(self.sorted - reach) - self.weights

    @cached_property
    def pair_weight(self) -> float:
        """The total weight of the ordered pairs of two different rows."""
        return float(self.total_weight**2 - self.weights @ self.weights)

    def share_within(self, distance: float) -> float:
        """The weighted share of pairs whose absolute difference is at most the distance."""
        weight_just_above = self.weight_below(self.sorted + distance) - self._cumulative[1:]
        return float(2 * (self.weights @ weight_just_above) / self.pair_weight)

    def difference_quantile(self, share: float) -> float:
        """The smallest absolute difference that the given share of pairs do not exceed."""
        target = share * self.pair_weight / 2 * (1 - _WEIGHT_ROUNDING)
        return _Selection(self, shifts=-self.sorted, skip=1, target=target).find()

    def hodges_lehmann(self) -> float:
        """The median of the averages of pairs, each value's average with itself included."""
        half = (self.total_weight**2 + self.weights @ self.weights) / 4
        lower_sum = _Selection(self, shifts=self.sorted, skip=0, target=half * (1 - _WEIGHT_ROUNDING)).find()

        # Value i has a sum of at most lower_sum with the values before stops[i]. Sums that differ by rounding are ties.
        stops = self.count_below(lower_sum + self.fuzz / 1e6 - self.sorted)
        starts = np.arange(len(stops))
        reached = self.weights @ (self.weight_of_lowest(np.maximum(stops, starts)) - self.weight_of_lowest(starts))
        if reached > half * (1 + _WEIGHT_ROUNDING):
            return lower_sum / 2

        # Those sums have exactly half of the weight, so the median lies midway to the next sum.
        next_sums = self.sorted + self.sorted.take(stops, mode="clip")
        upper_sum = next_sums[stops < len(stops)].min()
        return float(lower_sum + upper_sum) / 4


class _Selection:
    """Finds a weighted quantile of the sums ``shifts[i] + sorted[j]`` over ``j >= i + skip``, without listing them all.

    The quantile is the sum at which the cumulative weight reaches ``target``. Each row i has its sums in ascending
    order, so its candidates for the quantile are one run, ``starts[i] <= j < stops[i]``. A sample of the candidates
    suggests narrower runs, until few enough are left to list.
    """

    def __init__(self, pairs: Pairs, shifts: Array, skip: int, target: float) -> None:
        n_rows = len(pairs.sorted)
        self.pairs = pairs
        self.shifts = shifts
        self.target = target
        self.starts = np.arange(n_rows) + skip
        self.stops = np.full(n_rows, n_rows)
        self.most_listed = max(n_rows // 4, _FEW_CANDIDATES)
        # The weight of the pairs with j < i + skip, which never count.
        self.skipped_weight = pairs.weights @ pairs.weight_of_lowest(self.starts)
        # The cumulative weight where the candidates start, and where they stop.
        self.start_weight = 0.0
        self.stop_weight = float(pairs.total_weight**2 - self.skipped_weight)
        # The sums at which they start and stop, once a cut has found those.
        self.start_sum = np.nan
        self.stop_sum = np.nan

    def find(self) -> float:
        tolerance = self.pairs.fuzz / 1e4
        is_stalled = False  # Whether the last round failed to halve the candidates, as happens among ties.
        while True:  # Of any two rounds, one takes candidates away or finds the ties, so this ends.
            ends = np.cumsum(self.stops - self.starts)
            n_candidates = ends[-1]
            if n_candidates <= self.most_listed:
                sums, cumulative = self._sorted_candidates(ends, np.arange(n_candidates))
                position = int(cumulative.searchsorted(self.target - self.start_weight))
                return float(sums[min(position, len(sums) - 1)])

            low, high = self._bracket(ends, is_stalled)
            if is_stalled:
                tolerance = max(tolerance, 4 * np.spacing(max(abs(low), abs(high))))
            is_bracketed = False
            if not self._cut(low - tolerance):
                is_bracketed = self._cut(high + tolerance)

            n_left = (self.stops - self.starts).sum()
            if (is_bracketed and high - low <= tolerance) or (is_stalled and n_left == n_candidates):
                return float(high)  # The quantile lies among ties.
            is_stalled = n_left > n_candidates / 2

    def _bracket(self, ends: Array, is_stalled: bool) -> tuple[float, float]:
        """Two sums that probably enclose the quantile, from an evenly spaced sample of the candidates.

        They are at least three standard errors of a sample quantile to each side. After a stall they are one sum.
        """
        share = (self.target - self.start_weight) / (self.stop_weight - self.start_weight)
        if len(ends) >= _INTERPOLATE_FROM and not is_stalled and self.stop_sum > self.start_sum:
            # Across a narrow range the weight grows evenly, except for chance and a slight bend.
            margin = 4 / np.sqrt(ends[-1]) + ends[-1] / len(ends) ** 2 / 4
            shares = np.clip([share - margin, share + margin], 0, 1)
            low, high = self.start_sum + (self.stop_sum - self.start_sum) * shares
            return low, high

        sample_size = min(self.most_listed, _LARGEST_SAMPLE)
        picks = (np.arange(sample_size) * (ends[-1] / sample_size)).astype(np.int64)
        sums, cumulative = self._sorted_candidates(ends, picks)
        margin = 0 if is_stalled else 1.5 / np.sqrt(sample_size)
        shares = np.clip([share - margin, share + margin], 0, 1)
        low, high = sums[cumulative.searchsorted(shares * cumulative[-1])]
        return low, high

    def _cut(self, limit: float) -> bool:
        """Keep the candidates on the quantile's side of the limit. Returns whether that is the lower side."""
        cuts = np.minimum(np.maximum(self.pairs.count_below(limit - self.shifts), self.starts), self.stops)
        weight = float(self.pairs.weights @ self.pairs.weight_of_lowest(cuts) - self.skipped_weight)
        if weight >= self.target:
            self.stops = cuts
            self.stop_weight = weight
            self.stop_sum = limit
            return True
        self.starts = cuts
        self.start_weight = weight
        self.start_sum = limit
        return False

    def _sorted_candidates(self, ends: Array, picks: Array) -> tuple[Array, Array]:
        """The picked candidates in ascending order, and their cumulative weight.

        The candidates are numbered row after row, and ``ends`` holds the number at which each row's run ends.
        """
        weights = self.pairs.weights
        rows = ends.searchsorted(picks, side="right")
        partners = self.stops[rows] - (ends[rows] - picks)
        sums = self.shifts[rows] + self.pairs.sorted[partners]
        order = np.argsort(sums)
        return sums[order], np.cumsum((weights[rows] * weights[partners])[order])
