"""Views of a layout's rows: the gaps between them, the table of subjects by visits, and the groups within subjects."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._numerics.groups import Groups
from robustgee._typing import Array, Crossed

# Where most visits are missed the median gap is two or three steps, so a smaller gap that divides all is the step.
_MOST_STEPS_IN_TYPICAL_GAP = 3.5
# Gaps whose logs differ by less than this share a correlation, which keeps irregular times cheap.
_GAP_RESOLUTION = 1 / 50
# Speed only: the cells of the patterns' matrices that are gathered at a time, one matrix for each subject.
_GATHERED_CELLS = 200_000

# What is computed from a layout is kept for as long as the layout lives. It is kept here and not on the layout,
# because that class is public and these are not.
_GAPS: "WeakKeyDictionary[Layout, Gaps]" = WeakKeyDictionary()
_POSITIONS: "WeakKeyDictionary[Layout, Layout]" = WeakKeyDictionary()
_GRIDS: "WeakKeyDictionary[Layout, VisitGrid]" = WeakKeyDictionary()

# Each layout's nesting, kept for as long as the layout lives.
_NESTINGS: "WeakKeyDictionary[Layout, Nesting]" = WeakKeyDictionary()


def gaps_of(layout: Layout) -> "Gaps":
    """The gaps in time between each subject's consecutive rows."""
    if layout not in _GAPS:
        _GAPS[layout] = Gaps(layout.visit_times[layout.visit], layout.bounds)
    return _GAPS[layout]


def by_position(layout: Layout) -> Layout:
    """A layout of the same rows, in which a row's time is its place among its subject's rows."""
    if layout not in _POSITIONS:
        times = np.arange(float(layout.sizes.max()))
        _POSITIONS[layout] = Layout(layout.bounds, layout.places, times, dropout_weights=layout.dropout_weights)
    return _POSITIONS[layout]


def grid_of(layout: Layout) -> "VisitGrid":
    """The layout's table of subjects by visits."""
    if layout not in _GRIDS:
        _GRIDS[layout] = VisitGrid(layout.subject, layout.visit, layout.n_subjects)
    return _GRIDS[layout]


class Gaps:
    """The time from each row back to the previous row of its series. ``bounds`` says where each series begins."""

    def __init__(self, time: Array, bounds: Array) -> None:
        #: (N,): whether each row has a previous one.
        self.follows = np.ones(len(time), dtype=bool)
        self.follows[bounds[:-1]] = False
        #: The gap before each row that has a previous one.
        self.lengths = np.diff(time)[self.follows[1:]]
        #: The length of the gaps if they are all equal, and otherwise None.
        self.common: float | None = None
        if len(self.lengths) and np.ptp(self.lengths) == 0:
            self.common = float(self.lengths[0])
            self.lengths = np.broadcast_to(self.common, len(self.lengths))  # This frees their memory.

    @cached_property
    def later(self) -> Array:
        """The rows that have a previous one, in the order of ``lengths``."""
        return np.flatnonzero(self.follows)

    @cached_property
    def step(self) -> float:
        """The typical gap: the median, or the smallest if that is only a few times shorter and divides all others."""
        if self.common is not None:
            return self.common
        if not len(self.lengths):
            return 1.0
        middle = (len(self.lengths) - 1) // 2
        median = float(np.partition(self.lengths, middle)[middle])
        smallest = float(self.lengths.min())
        if median < _MOST_STEPS_IN_TYPICAL_GAP * smallest and self.are_whole(smallest):
            return smallest
        return median

    def are_whole(self, step: float, slack: float = 1e-6) -> bool:
        """Whether every gap is a whole number of steps, and at least one, to within ``slack`` steps."""
        steps = self.lengths / step
        return bool((np.abs(steps - np.maximum(np.rint(steps), 1)) <= slack).all())

    @cached_property
    def whole(self) -> bool:
        """Whether every gap is a whole multiple of the typical one."""
        return self.common is not None or self.are_whole(self.step)

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """Group the gaps that agree to within 2%. Returns each gap's class, and each class's mean length in steps."""
        steps = self.lengths / self.step
        code = np.rint(np.log(steps) / _GAP_RESOLUTION).astype(int)
        code -= code.min()
        # Number the classes that occur 0, 1, 2, ...
        renumbered = np.cumsum(np.bincount(code) > 0) - 1
        code = renumbered[code]
        means = np.bincount(code, steps) / np.bincount(code)
        if self.whole:
            means = np.rint(means)
        return code, means


class VisitGrid:
    """The table of K subjects by the m visits at which some row occurs."""

    def __init__(self, subject: Array, visit: Array, n_subjects: int) -> None:
        counts = np.bincount(visit)
        #: (m,): the number that each column's visit has in the whole study.
        self.visits = np.flatnonzero(counts)
        #: (m,): the number of rows at each of those visits.
        self.counts = counts[self.visits]
        #: (N,): each row's column in the table.
        self.column = (np.cumsum(counts > 0) - 1)[visit]
        self.n_visits = len(self.visits)
        self._shape = (n_subjects, self.n_visits)
        self._n_cells = n_subjects * self.n_visits
        self._cell = subject * self.n_visits + self.column
        #: Whether every subject has exactly one row at every visit.
        self.complete = len(visit) == self._n_cells and np.array_equal(self._cell, np.arange(self._n_cells))

    def widen(self, values: Array) -> Array:
        """Arrange (N, ...) values as a (K, m, ...) table, with zeros at missed visits."""
        if not self.complete:
            cells = np.zeros((self._n_cells, *values.shape[1:]), dtype=values.dtype)
            cells[self._cell] = values
            values = cells
        return values.reshape(*self._shape, *values.shape[1:])

    def lengthen(self, table: Array) -> Array:
        """Read the (N, ...) values of the rows from a (K, m, ...) table."""
        cells = table.reshape(self._n_cells, *table.shape[2:])
        return cells if self.complete else cells[self._cell]

    @cached_property
    def seen(self) -> Array:
        """(K, m): whether each subject was seen at each visit."""
        return self.widen(np.ones(len(self._cell), dtype=bool))

    @cached_property
    def pair_counts(self) -> Array:
        """(m, m): the number of subjects seen at both visits."""
        seen = self.seen.astype(float)
        return seen.T @ seen

    @cached_property
    def patterns(self) -> "Patterns":
        return Patterns(self.seen)


class Patterns:
    """The P patterns of attended visits, with the multivariate normal computations that each one needs.

    ``masks`` is (P, m) and marks the visits of each pattern. ``code`` gives each subject's pattern.
    """

    def __init__(self, seen: Array) -> None:
        # Each subject's row becomes one key: the bits of an integer if they fit, and otherwise a string of bytes.
        if seen.shape[1] < 63:
            keys = seen @ (1 << np.arange(seen.shape[1], dtype=np.int64))
        else:
            packed = np.packbits(seen, axis=1)
            keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, self.code = np.unique(keys, return_index=True, return_inverse=True)
        self.masks = seen[first]
        # (P, m, m): whether a pattern has both of two visits.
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
            if table.ndim == 2:
                return table @ operators[0].T
            return operators[0] @ table
        stacked = table.reshape(*table.shape[:2], -1)
        result = np.empty(stacked.shape)
        length = max(_GATHERED_CELLS // operators[0].size, 1)
        for first in range(0, len(table), length):
            block = slice(first, first + length)
            np.matmul(operators[self.code[block]], stacked[block], out=result[block])
        return result.reshape(table.shape)

    def em_step(self, covariance: Array, table: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """The E step of the EM algorithm, for a (K, m) table of mean-zero normal rows with missed visits.

        Returns the table with conditional means at the missed visits, and the weighted sum of the
        conditional covariances that those means leave out.
        """
        if self.masks.all():
            return table, np.zeros_like(covariance)
        regressions, conditional = self._conditional_laws(covariance, weights)
        return self.apply(regressions, table), conditional

    def expected_sum(self, covariance: Array, sums: Array) -> Array:
        """The same E step as a sum of cross-products, from the (P, m, m) sums over each pattern's subjects."""
        regressions, conditional = self._conditional_laws(covariance, None)
        return (regressions @ sums @ regressions.transpose(0, 2, 1)).sum(axis=0) + conditional

    def _conditional_laws(self, covariance: Array, weights: Array | None) -> tuple[Array, Array]:
        """Each pattern's regressions on its visits, and the subjects' weighted sum of the conditional covariances."""
        # With S the covariance, a pattern's conditional mean is B @ y and its conditional covariance is S - B @ S.
        regressions = covariance @ self.precisions(covariance)
        pattern_weights = np.bincount(self.code, weights, minlength=len(self.masks))
        conditional = pattern_weights.sum() * covariance - np.tensordot(pattern_weights, regressions, 1) @ covariance
        return regressions, (conditional + conditional.T) / 2


def outer_codes(crossed: Crossed | None, earlier: list[Array]) -> Array:
    """The groups within which the next factor's labels count, given the codes of the factors before it.

    The same label in two such groups stands for two different levels.
    """
    if crossed is None:
        return earlier[-1]
    if crossed == "within subjects":
        return earlier[0]
    return np.zeros_like(earlier[0])


class Nesting:
    """A layout's partitions of its rows. ``groups`` holds the subjects first, and then each of the ``levels``."""

    def __init__(self, layout: Layout) -> None:
        self._visit_times = layout.visit_times
        self._visit = layout.visit
        self.groups = [Groups(layout.subject, layout.n_subjects)]
        if layout.levels is None:
            return
        for labels in layout.levels.T:
            outer = outer_codes(layout.crossed, [groups.code for groups in self.groups])
            distinct, code = np.unique(outer * (labels.max() + 1) + labels, return_inverse=True)
            self.groups.append(Groups(code, len(distinct)))

    @cached_property
    def series(self) -> tuple[Array, Gaps]:
        """The order that sorts the rows by innermost group and time, and the gaps in that order."""
        order, bounds = self.groups[-1].runs()
        return order, Gaps(self._visit_times[self._visit[order]], bounds)


def nesting_of(layout: Layout) -> Nesting:
    if layout not in _NESTINGS:
        _NESTINGS[layout] = Nesting(layout)
    return _NESTINGS[layout]


def series_of(layout: Layout) -> tuple[Array | slice, Gaps]:
    """The order that sorts the rows by innermost group and time, and the gaps in that order.

    Without levels the rows are in that order already, and the order is a slice of them all.
    """
    if layout.levels is None:
        return slice(None), gaps_of(layout)
    return nesting_of(layout).series
