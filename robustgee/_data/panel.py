"""The rows of a study, sorted by subject and time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from robustgee._data.predictor import Predictor
from robustgee._data.visits import Gaps, VisitGrid
from robustgee._typing import Array

_BLOCK_CELLS = 150_000


@dataclass(frozen=True, eq=False)
class Panel:
    """N rows of K subjects. Subject ``i`` has the rows from ``bounds[i]`` up to ``bounds[i + 1]``.

    ``visit`` numbers each row's time among ``visit_times``, the distinct times of the whole study.
    ``weights`` are case weights, and ``trials`` the denominators of a binomial response.
    """

    endog: Array
    predictor: Predictor
    bounds: Array
    visit: Array
    visit_times: Array
    weights: Array | None = None
    trials: Array | None = None

    @property
    def n_rows(self) -> int:
        return len(self.endog)

    @property
    def n_subjects(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> Array:
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def subject(self) -> Array:
        return self.expand(np.arange(self.n_subjects))

    @cached_property
    def time(self) -> Array:
        return self.visit_times[self.visit]

    @cached_property
    def relative_weights(self) -> Array:
        """The case weights, scaled to a mean of 1."""
        return np.ones(self.n_rows) if self.weights is None else self.weights / self.weights.mean()

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.time, self.bounds)

    @cached_property
    def grid(self) -> VisitGrid:
        return VisitGrid(self.subject, self.visit, self.n_subjects)

    @cached_property
    def tie_counts(self) -> Array:
        """How often each distinct response occurs, in ascending order of the response."""
        ordered = np.sort(self.endog)
        return np.diff(np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])))

    @cached_property
    def _membership(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.n_rows), np.arange(self.n_rows), self.bounds))

    def sums(self, values: Array) -> Array:
        """Sum over each subject's rows: (N, ...) to (K, ...)."""
        if self.n_rows < 3000:
            return np.add.reduceat(values, self.bounds[:-1], axis=0)
        return self._membership @ values

    def means(self, values: Array) -> Array:
        return (self.sums(values).T / self.sizes).T

    def expand(self, values: Array) -> Array:
        """Repeat each subject's value for its rows: (K, ...) to (N, ...)."""
        return np.repeat(values, self.sizes, axis=0)

    def blocks(self, cells_per_subject: int) -> Iterator[tuple[Array, Array]]:
        """Subjects of one size, a cache-sized block at a time: their numbers (k,) and rows (k, size)."""
        order = np.argsort(self.sizes, kind="stable")
        length = max(_BLOCK_CELLS // cells_per_subject, 1)
        for same_size in np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1):
            for first in range(0, len(same_size), length):
                subjects = same_size[first : first + length]
                yield subjects, self.bounds[subjects, None] + np.arange(self.sizes[subjects[0]])

    def take_subjects(self, subjects: Array) -> "Panel":
        """The given subjects. One that is listed twice becomes two subjects."""
        sizes = self.sizes[subjects]
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        return self._take(np.repeat(self.bounds[subjects] - bounds[:-1], sizes) + np.arange(bounds[-1]), bounds)

    def take_rows(self, mask: Array) -> "Panel":
        """The masked rows. A subject that has none drops out."""
        sizes = np.bincount(self.subject[mask])
        return self._take(np.flatnonzero(mask), np.concatenate([[0], np.cumsum(sizes[sizes > 0])]))

    def restrict(self, matrix: Array, values: Array) -> "Panel":
        """The same rows under the restriction ``matrix @ params = values``."""
        return replace(self, predictor=self.predictor.restrict(matrix, values))

    def _take(self, rows: Array, bounds: Array) -> "Panel":
        weights, trials = (None if values is None else values[rows] for values in (self.weights, self.trials))
        predictor = self.predictor.take(rows)
        return Panel(self.endog[rows], predictor, bounds, self.visit[rows], self.visit_times, weights, trials)
