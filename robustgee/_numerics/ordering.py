"""Sorting and searching many finite numbers. Both give what NumPy's own functions do, in about half the time."""

from functools import cached_property

import numpy as np

from robustgee._typing import Array

# Speed only: from this many values, the methods here are faster than NumPy's.
_MANY = 5000
# Speed only: the search table has this many cells for each value.
_CELLS_PER_VALUE = 2
# Speed only: a run of this many values fits in the processor's cache.
_RUN = 20_000
# Every bit of a float but its sign.
_MAGNITUDE = np.int64(2**63 - 1)


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """The sorted values, and the position that each came from.

    A plain sort is far faster than ``argsort``. So each value becomes an integer key whose last bits are replaced by
    its position, and the keys are sorted. The few values that differ in those bits alone are put right afterwards.
    """
    if len(values) < _MANY:
        order = np.argsort(values)
        return values[order], order
    bits = np.ascontiguousarray(values, float).view(np.int64)
    position_mask = (1 << len(values).bit_length()) - 1

    # With the magnitude bits of the negative numbers flipped, the integers sort as the floats do.
    keys = bits >> 63
    keys &= _MAGNITUDE
    keys ^= bits
    # The last bits carry the position through the sort.
    keys &= ~position_mask
    keys |= np.arange(len(values))
    keys.sort()
    order = np.bitwise_and(keys, position_mask, out=keys)

    ordered = values.take(order)
    if (ordered[1:] >= ordered[:-1]).all():
        return ordered, order
    correction = np.argsort(ordered, kind="stable")
    return ordered.take(correction), order.take(correction)


class CountUpTo:
    """Counts how many of some sorted values are at most each limit, as ``searchsorted(limits, side="right")`` does.

    For many limits, an even grid is laid over the values, and a table gives the count below each cell of the grid.
    """

    def __init__(self, ordered: Array) -> None:
        self._ordered = ordered

    def __call__(self, limits: Array) -> Array:
        if len(limits) < _MANY or not self._has_grid:
            return self._ordered.searchsorted(limits, side="right")
        firsts = range(0, len(limits), _RUN)
        return np.concatenate([self._look_up(limits[first : first + _RUN]) for first in firsts])

    def _look_up(self, limits: Array) -> Array:
        counts = self._counts_below.take(self._cells(limits))
        # Few cells hold more than two values, so two comparisons settle most limits. A search settles the others.
        counts += self._padded.take(counts) <= limits
        counts += self._padded.take(counts) <= limits
        unsettled = np.flatnonzero(self._padded.take(counts) <= limits)
        counts[unsettled] = self._ordered.searchsorted(limits[unsettled], side="right")
        return counts

    @cached_property
    def _grid(self) -> tuple[float, float]:
        """The grid's start, and its number of cells per unit. It leaves out 2% in each tail, which may be extreme."""
        count = len(self._ordered)
        n_in_tail = count // 50
        low = float(self._ordered[n_in_tail])
        high = float(self._ordered[-1 - n_in_tail])
        if high > low:
            return low, _CELLS_PER_VALUE * count / (high - low)
        return low, 0.0

    @property
    def _has_grid(self) -> bool:
        """There is no grid if nearly all the values are equal, or if their range is too large or small for a float."""
        _, density = self._grid
        return 0 < density < np.inf

    def _cells(self, values: Array) -> Array:
        """The cell of each value. A value beyond the grid gets the first or the last."""
        start, density = self._grid
        with np.errstate(over="ignore"):
            positions = values - start
            positions *= density
        last_cell = _CELLS_PER_VALUE * len(self._ordered)
        return positions.clip(0, last_cell, out=positions).astype(np.intp)

    @cached_property
    def _counts_below(self) -> Array:
        """For each cell, the number of values in the cells before it."""
        n_cells = _CELLS_PER_VALUE * len(self._ordered) + 1
        counts = np.bincount(self._cells(self._ordered) + 1, minlength=n_cells)
        return np.cumsum(counts, out=counts)

    @cached_property
    def _padded(self) -> Array:
        """The values and then NaN, which fails every comparison and so stops a count at the end."""
        return np.append(self._ordered, np.nan)


def even_cuts(cumulative_shares: Array, most: int) -> Array:
    """The positions of at most so many cuts: all if they are few, and else those that split the rows most evenly."""
    if len(cumulative_shares) <= most:
        return np.arange(len(cumulative_shares))
    # One large category at an end, such as that under a detection limit, leaves the other cuts to share the rest.
    even_share = 1 / (most + 1)
    targets = np.linspace(max(even_share, cumulative_shares[0]), min(1 - even_share, cumulative_shares[-1]), most)
    if targets[0] >= targets[-1]:
        targets = cumulative_shares[0] + np.ptp(cumulative_shares) * np.arange(most) / most
    cuts: list[int] = []
    for target in targets:
        distances = np.abs(cumulative_shares - target)
        distances[cuts] = np.inf
        cuts.append(int(distances.argmin()))
    return np.sort(cuts)
