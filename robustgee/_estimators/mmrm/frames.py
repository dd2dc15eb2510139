"""The table of subjects by slots in which the MMRM does its work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import VisitGrid, gaps_of, grid_of
from robustgee._typing import Array

#: Up to this many visits, each has a slot of its own. The work on an unstructured matrix grows as their sixth power.
MOST_VISITS = 30


@dataclass(frozen=True, eq=False)
class Frames:
    """Each of K subjects has m slots, some of which its rows fill. Subjects in one of the F frames share a covariance.

    With few visits, the slots are the visits and the frames are the arms. With many, a subject's rows fill its first
    slots, and there is a frame for each arm and list of visits.
    """

    grid: VisitGrid
    #: (K,): each subject's frame.
    code: Array
    #: (F,): each frame's arm, which is its level of ``cov_by``.
    arms: Array
    #: (F, m): the place of each slot among the visits, and its time.
    visits: Array
    times: Array

    @classmethod
    def of(cls, layout: Layout, arms: Array) -> Self:
        """``arms`` has each subject's."""
        grid = grid_of(layout)
        times = layout.visit_times[grid.visits]
        if grid.n_visits <= MOST_VISITS:
            shape = (arms.max() + 1, 1)
            return cls(grid, arms, np.arange(shape[0]), np.tile(np.arange(len(times)), shape), np.tile(times, shape))

        # The slots that a subject leaves empty are given visits after the end of the study.
        slots = VisitGrid(layout.subject, layout.places, layout.n_subjects)
        later = np.arange(slots.n_visits)
        visits = np.where(slots.seen, slots.widen(grid.column), len(times) + later)
        times = np.append(times, times[-1] + gaps_of(layout).step * (1 + later))
        distinct, code = np.unique(np.column_stack([arms, visits]), axis=0, return_inverse=True)
        return cls(slots, code.ravel(), distinct[:, 0], distinct[:, 1:], times[distinct[:, 1:]])

    @classmethod
    def complete(cls, times: Array, n_arms: int) -> Self:
        """The frames of one subject in each arm, who is seen at all these times."""
        visits = np.arange(len(times))
        return cls.of(Layout(np.arange(n_arms + 1) * len(times), np.tile(visits, n_arms), times), np.arange(n_arms))

    @property
    def n_arms(self) -> int:
        return int(self.arms[-1]) + 1

    @property
    def are_arms(self) -> bool:
        return len(self.arms) == self.n_arms

    @cached_property
    def subjects_of_arms(self) -> list[Array | slice]:
        if self.n_arms == 1:
            return [slice(None)]
        return [np.flatnonzero(self.arms[self.code] == arm) for arm in range(self.n_arms)]

    @cached_property
    def kinds(self) -> tuple[Array, Array]:
        """Subjects of one kind have the same frame and slots. These are the first of each kind, and everyone's kind."""
        keys = self.grid.patterns.code * len(self.arms) + self.code
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def of_subjects(self, matrices: Array, subjects: Array) -> Array:
        """From the (F, m, m) matrices, those of some subjects, with the identity at the slots that they leave empty."""
        seen = self.grid.seen[subjects]
        return np.where(seen[:, :, None] & seen[:, None, :], matrices[self.code[subjects]], np.eye(seen.shape[1]))

    def multiply(self, matrices: Array, values: Array) -> Array:
        """Multiply each subject's rows of the (N, k) values by the matrix of its frame."""
        of_subjects = matrices if len(matrices) == 1 else matrices[self.code]
        return self.grid.lengthen(stacked_times(of_subjects, self.grid.widen(values)))

    def whiten(self, matrices: Array, values: Array) -> Array:
        """Multiply each subject's rows of the (N, k) values by the inverse Cholesky factor of its matrix."""
        firsts, kinds = self.kinds
        roots = np.linalg.inv(np.linalg.cholesky(self.of_subjects(matrices, firsts)))
        return self.grid.lengthen(stacked_times(roots if len(roots) == 1 else roots[kinds], self.grid.widen(values)))

    def of_rows(self, matrices: Array, subjects: Array, rows: Array) -> Array:
        """From the (F, m, m) matrices, those of k subjects at their (k, n) rows."""
        slots = self.grid.column[rows]
        return matrices[self.code[subjects][:, None, None], slots[:, :, None], slots[:, None, :]]


def stacked_times(matrices: Array, table: Array) -> Array:
    """The products of (K, m, m) matrices and a (K, m, k) table."""
    if table.shape[2] == 1:  # For single columns, matmul is several times slower.
        return np.einsum("kij,kj->ki", matrices, table[:, :, 0])[:, :, None]
    return matrices @ table
