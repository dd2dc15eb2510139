"""Two views of time: the gaps between a subject's rows, and the table of subjects by visits."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from robustgee._data.layout import Layout
from robustgee._typing import Array

# Where most visits are missed the median gap is two or three steps, so a smaller gap that divides all is the step.
_MOST_STEPS_IN_TYPICAL_GAP = 3.5
# Gaps whose logs differ by less than this share a correlation, which keeps irregular times cheap.
_GAP_RESOLUTION = 1 / 50

_GAPS: "WeakKeyDictionary[Layout, Gaps]" = WeakKeyDictionary()
_POSITIONS: "WeakKeyDictionary[Layout, Layout]" = WeakKeyDictionary()
_GRIDS: "WeakKeyDictionary[Layout, VisitGrid]" = WeakKeyDictionary()


def gaps_of(layout: Layout) -> "Gaps":
    """The layout's gaps, kept for as long as it lives. They are private, and so are no member of it."""
    if layout not in _GAPS:
        _GAPS[layout] = Gaps(layout.visit_times[layout.visit], layout.bounds)
    return _GAPS[layout]


def by_position(layout: Layout) -> Layout:
    """The same rows, with each one's place in its subject as its time."""
    if layout not in _POSITIONS:
        times = np.arange(float(layout.sizes.max()))
        _POSITIONS[layout] = Layout(layout.bounds, layout.places, times, dropout_weights=layout.dropout_weights)
    return _POSITIONS[layout]


def grid_of(layout: Layout) -> "VisitGrid":
    """Its table of subjects by visits."""
    if layout not in _GRIDS:
        _GRIDS[layout] = VisitGrid(layout.subject, layout.visit, layout.n_subjects)
    return _GRIDS[layout]


class Gaps:
    """Time from each row back to the subject's previous row.

    ``later`` lists the rows that have a previous one, and ``lengths`` their gaps. ``step`` is the
    typical gap: the median, or the smallest where that is a few times shorter and divides all others.
    """

    def __init__(self, time: Array, bounds: Array) -> None:
        self.follows = np.ones(len(time), dtype=bool)
        self.follows[bounds[:-1]] = False
        self.lengths = np.diff(time)[self.follows[1:]]
        #: The one length of all the gaps, if they have one.
        self.common = float(self.lengths[0]) if len(self.lengths) and not np.ptp(self.lengths) else None
        if self.common is not None:
            self.lengths = np.broadcast_to(self.common, len(self.lengths))  # Spares their memory.

    @cached_property
    def later(self) -> Array:
        return np.flatnonzero(self.follows)

    @cached_property
    def step(self) -> float:
        if self.common is not None or not len(self.lengths):
            return 1.0 if self.common is None else self.common
        middle = (len(self.lengths) - 1) // 2
        typical, smallest = float(np.partition(self.lengths, middle)[middle]), float(self.lengths.min())
        return smallest if typical < _MOST_STEPS_IN_TYPICAL_GAP * smallest and self.are_whole(smallest) else typical

    def are_whole(self, step: float, slack: float = 1e-6) -> bool:
        """Whether every gap is a whole number of steps, one at least."""
        steps = self.lengths / step
        return bool((np.abs(steps - np.maximum(np.rint(steps), 1)) <= slack).all())

    @cached_property
    def whole(self) -> bool:
        return self.common is not None or self.are_whole(self.step)

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """Gaps grouped to within 2%: each gap's class, and each class's mean length in steps."""
        steps = self.lengths / self.step
        code = np.rint(np.log(steps) / _GAP_RESOLUTION).astype(int)
        code -= code.min()
        code = (np.cumsum(np.bincount(code) > 0) - 1)[code]
        means = np.bincount(code, steps) / np.bincount(code)
        return code, np.rint(means) if self.whole else means


class VisitGrid:
    """The K by m table of subjects and the visits that occur. ``visits`` numbers those in the study."""

    def __init__(self, subject: Array, visit: Array, n_subjects: int) -> None:
        counts = np.bincount(visit)
        self.visits = np.flatnonzero(counts)
        self.counts = counts[self.visits]
        self.column = (np.cumsum(counts > 0) - 1)[visit]
        self.n_visits = len(self.visits)
        self._shape = (n_subjects, self.n_visits)
        self._cell = subject * self.n_visits + self.column
        self.complete = (
            np.array_equal(self._cell, np.arange(n_subjects * self.n_visits))
            if (len(visit) == n_subjects * self.n_visits)
            else False
        )

    def widen(self, values: Array) -> Array:
        """(N, ...) to (K, m, ...), with zeros at missed visits."""
        if not self.complete:
            cells = np.zeros((self._shape[0] * self._shape[1], *values.shape[1:]), dtype=values.dtype)
            cells[self._cell] = values
            values = cells
        return values.reshape(*self._shape, *values.shape[1:])

    def lengthen(self, table: Array) -> Array:
        """(K, m, ...) back to (N, ...)."""
        cells = table.reshape(self._shape[0] * self._shape[1], *table.shape[2:])
        return cells if self.complete else cells[self._cell]

    @cached_property
    def seen(self) -> Array:
        return self.widen(np.ones(len(self._cell), dtype=bool))

    @cached_property
    def pair_counts(self) -> Array:
        """(m, m): the subjects seen at both visits."""
        seen = self.seen.astype(float)
        return seen.T @ seen

    @cached_property
    def patterns(self) -> "Patterns":
        return Patterns(self.seen)


class Patterns:
    """Subjects grouped by the visits that they have, with normal theory for each group.

    ``masks`` is (P, m) and ``code`` gives each subject's pattern.
    """

    def __init__(self, seen: Array) -> None:
        if seen.shape[1] < 63:
            keys = seen @ (1 << np.arange(seen.shape[1], dtype=np.int64))
        else:
            packed = np.packbits(seen, axis=1)
            keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, self.code = np.unique(keys, return_index=True, return_inverse=True)
        self.masks = seen[first]
        self._both = self.masks[:, :, None] & self.masks[:, None, :]

    def padded(self, covariance: Array) -> Array:
        """(P, m, m): each pattern's covariance, with the identity at the visits that it lacks."""
        return np.where(self._both, covariance, np.eye(len(covariance)))

    def inverse_roots(self, covariance: Array) -> Array:
        """(P, m, m): inverse Cholesky factors, zero at the visits that a pattern lacks."""
        return np.linalg.inv(np.linalg.cholesky(self.padded(covariance))) * self._both

    def precisions(self, covariance: Array) -> Array:
        """(P, m, m): inverse covariances, zero at the visits that a pattern lacks."""
        return np.linalg.inv(self.padded(covariance)) * self._both

    def apply(self, operators: Array, table: Array) -> Array:
        """Multiply each subject's (m,) or (m, q) slice of the table by its pattern's matrix."""
        if len(operators) == 1:
            return table @ operators[0].T if table.ndim == 2 else operators[0] @ table
        stacked = table.reshape(*table.shape[:2], -1)
        result = np.empty(stacked.shape)
        length = max(200_000 // operators[0].size, 1)
        for first in range(0, len(table), length):
            block = slice(first, first + length)
            np.matmul(operators[self.code[block]], stacked[block], out=result[block])
        return result.reshape(table.shape)

    def em_step(self, covariance: Array, table: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Complete a (K, m) table of mean-zero normal rows.

        Returns the table with conditional means at the missed visits, and the weighted sum of the
        conditional covariances that those means leave out.
        """
        if self.masks.all():
            return table, np.zeros_like(covariance)
        regressions = covariance @ self.precisions(covariance)
        totals = np.bincount(self.code, weights, minlength=len(self.masks))
        hidden = totals.sum() * covariance - np.tensordot(totals, regressions, 1) @ covariance
        return self.apply(regressions, table), (hidden + hidden.T) / 2
