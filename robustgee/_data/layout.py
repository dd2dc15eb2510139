"""Which rows belong to which subject, and when they were seen."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from robustgee._numerics.groups import SPARSE_FROM, membership, sparse_product, with_entries
from robustgee._numerics.linalg import is_by_columns
from robustgee._typing import Array

# Speed only: the cells of a block that stays in the processor's cache, and of a run of whole subjects.
_BLOCK_CELLS, _PART_CELLS = 60_000, 120_000
# Beyond so many rows, memory matters more than the time that keeping those runs saves.
_CACHED_ROWS = 3_000_000

_PARTS: "WeakKeyDictionary[Layout, dict[int, list[tuple[slice, Layout]]]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Layout:
    """The N rows of K subjects, sorted by subject and then by time. A working structure's methods are given one.

    Attributes
    ----------
    bounds : array (K + 1,)
        Subject ``i`` has the rows from ``bounds[i]`` up to ``bounds[i + 1]``.
    visit : array (N,)
        Each row's place in ``visit_times``.
    visit_times : array
        The distinct times of the whole study, in order.
    levels : array (N, L) or None
        Each row's label, as a number, at each level within its subject: the columns of ``dep_data``.
    effects : array (N, q) or None
        The design of a mixed model's random effects.
    dropout_weights : array (N,) or None
        Under ``dropout``, one over each row's chance of not having left. A pair of rows has its later row's.
    """

    bounds: Array
    visit: Array
    visit_times: Array
    levels: Array | None = field(default=None, kw_only=True)
    effects: Array | None = field(default=None, kw_only=True)
    dropout_weights: Array | None = field(default=None, kw_only=True)

    @property
    def n_rows(self) -> int:
        """N."""
        return len(self.visit)

    @property
    def n_subjects(self) -> int:
        """K."""
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> Array:
        """(K,): each subject's number of rows."""
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def subject(self) -> Array:
        """(N,): each row's subject, numbered from 0."""
        return self.expand(np.arange(self.n_subjects))

    @cached_property
    def time(self) -> Array:
        """(N,): each row's time. Dates count in days."""
        return self.visit_times[self.visit]

    @cached_property
    def _membership(self) -> sparse.csr_array:
        return membership(self.bounds)

    def sums(self, values: Array) -> Array:
        """Sum over each subject's rows: (N, ...) to (K, ...)."""
        if self.n_rows < SPARSE_FROM:
            return np.add.reduceat(values, self.bounds[:-1], axis=0)
        return sparse_product(self._membership, values)

    def weighted_sums(self, weights: Array, values: Array) -> Array:
        """``sums`` of (N, q) values, each row times its weight."""
        if self.n_rows < SPARSE_FROM:
            return self.sums(weights[:, None] * values)
        return sparse_product(with_entries(self._membership, weights), values)

    def means(self, values: Array) -> Array:
        """Average over each subject's rows: (N, ...) to (K, ...)."""
        return (self.sums(values).T / self.sizes).T

    def expand(self, values: Array) -> Array:
        """Repeat each subject's value for its rows: (K, ...) to (N, ...)."""
        if is_by_columns(values):
            return np.repeat(values.T, self.sizes, axis=1).T
        return np.repeat(values, self.sizes, axis=0)

    def earlier_sums(self, values: Array) -> Array:
        """For each row, the sum over its subject's earlier rows: (N, ...) to (N, ...)."""
        return earlier_sums(values, self.bounds)

    @cached_property
    def places(self) -> Array:
        """(N,): how many earlier rows each row's subject has."""
        return np.arange(self.n_rows) - self.expand(self.bounds[:-1])

    def neighbours(self, lag: int = 1) -> tuple[Array, Array]:
        """The earlier and the later row of every pair that is ``lag`` rows apart within a subject."""
        earlier = np.flatnonzero(self.subject[lag:] == self.subject[: max(self.n_rows - lag, 0)])
        return earlier, earlier + lag

    def blocks(self, cells_per_subject: int) -> Iterator[tuple[Array, Array]]:
        """Subjects of one size, a cache-sized block at a time: their numbers (k,) and rows (k, size)."""
        order = np.argsort(self.sizes, kind="stable")
        length = max(_BLOCK_CELLS // cells_per_subject, 1)
        for same_size in np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1):
            for first in range(0, len(same_size), length):
                subjects = same_size[first : first + length]
                yield subjects, self.bounds[subjects, None] + np.arange(self.sizes[subjects[0]])


def earlier_sums(values: Array, bounds: Array) -> Array:
    """The same for any runs of rows. Each run takes the last one's total off, so that rounding does not build up."""
    steps = np.empty_like(values, float)
    steps[0], steps[1:] = 0, values[:-1]
    steps[bounds[1:-1]] -= np.add.reduceat(values, bounds[:-1], axis=0)[:-1]
    return np.cumsum(steps, axis=0, out=steps)


def parts_of(layout: Layout, n_columns: int) -> list[tuple[slice, Layout]]:
    """Runs of whole subjects whose rows of a table stay in the processor's cache: those rows, and their own layout."""
    length = max(_PART_CELLS // max(n_columns, 1), SPARSE_FROM + 1000)
    if layout.n_rows < 2 * length:
        return [(slice(None), layout)]
    known = _PARTS.setdefault(layout, {}) if layout.n_rows <= _CACHED_ROWS else {}
    if length not in known:
        cuts = np.unique(np.append(layout.bounds.searchsorted(np.arange(0, layout.n_rows, length)), layout.n_subjects))
        known[length] = [_part(layout, first, last) for first, last in pairwise(cuts.tolist())]
    return known[length]


def _part(layout: Layout, first: int, last: int) -> tuple[slice, Layout]:
    rows = slice(layout.bounds[first], layout.bounds[last])
    weights = None if layout.dropout_weights is None else layout.dropout_weights[rows]
    bounds = layout.bounds[first : last + 1] - rows.start
    return rows, Layout(bounds, layout.visit[rows], layout.visit_times, dropout_weights=weights)
