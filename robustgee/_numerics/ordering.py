"""Sorting and searching many finite numbers. Both give what NumPy's own functions do, in about half the time."""

from functools import cached_property

import numpy as np

from robustgee._typing import Array

# Speed only: the values from which these ways win, the search table's cells for each, and a run that fits the cache.
_MANY, _CELLS_PER_VALUE, _RUN = 5000, 2, 20_000
_MAGNITUDE = np.int64(2**63 - 1)


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """The values in order, and where each came from.

    A plain sort is far faster than ``argsort``, so each value's last bits give way to its position. The few
    values that differ in those bits alone are put right afterwards.
    """
    if len(values) < _MANY:
        order = np.argsort(values)
        return values[order], order
    bits, places = np.ascontiguousarray(values, float).view(np.int64), (1 << len(values).bit_length()) - 1
    order = bits >> 63  # With a negative number's magnitude flipped, the bits sort as the numbers do.
    order &= _MAGNITUDE
    order ^= bits
    order &= ~places
    order |= np.arange(len(values))
    order.sort()
    order &= places
    ordered = values.take(order)
    if (ordered[1:] >= ordered[:-1]).all():
        return ordered, order
    again = np.argsort(ordered, kind="stable")
    return ordered.take(again), order.take(again)


class CountUpTo:
    """How many of some sorted values are at most each limit."""

    def __init__(self, ordered: Array) -> None:
        self._ordered = ordered

    def __call__(self, limits: Array) -> Array:
        """A table over an even grid gives the count up to each limit's cell. Few cells hold more than two values."""
        if len(limits) < _MANY or not 0 < self._grid[1] < np.inf:
            return self._ordered.searchsorted(limits, side="right")
        return np.concatenate([self._look_up(limits[first : first + _RUN]) for first in range(0, len(limits), _RUN)])

    def _look_up(self, limits: Array) -> Array:
        counts = self._below.take(self._cells(limits))
        counts += self._padded.take(counts) <= limits
        counts += self._padded.take(counts) <= limits
        rest = np.flatnonzero(self._padded.take(counts) <= limits)
        counts[rest] = self._ordered.searchsorted(limits[rest], side="right")
        return counts

    @cached_property
    def _grid(self) -> tuple[float, float]:
        """Its start, and the cells in a unit. It leaves out the tails, which may be wild."""
        count = len(self._ordered)
        low, high = float(self._ordered[count // 50]), float(self._ordered[-1 - count // 50])
        return low, _CELLS_PER_VALUE * count / (high - low) if high > low else 0.0

    def _cells(self, values: Array) -> Array:
        start, density = self._grid
        with np.errstate(over="ignore"):
            places = values - start
            places *= density
        return places.clip(0, _CELLS_PER_VALUE * len(self._ordered), out=places).astype(np.intp)

    @cached_property
    def _below(self) -> Array:
        sizes = np.bincount(self._cells(self._ordered) + 1, minlength=_CELLS_PER_VALUE * len(self._ordered) + 1)
        return np.cumsum(sizes, out=sizes)

    @cached_property
    def _padded(self) -> Array:
        return np.append(self._ordered, np.nan)
