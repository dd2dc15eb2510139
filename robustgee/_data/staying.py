"""Who stays in the study, the logistic model of that, and the weights that it gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.layout import Layout
from robustgee._numerics.logistic import Logistic, logistic
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class Attendance:
    """The visits that were made, one entry for each subject at each. ``rows`` is the last row of each."""

    layout: Layout
    rows: Array

    @classmethod
    def of(cls, panel: Layout) -> Self:
        is_last = np.append(panel.visit[1:] != panel.visit[:-1], True)
        is_last[panel.bounds[1:] - 1] = True
        rows = np.flatnonzero(is_last)
        bounds = panel.bounds if len(rows) == panel.n_rows else rows.searchsorted(panel.bounds)
        return cls(Layout(bounds, panel.visit[rows], panel.visit_times), rows)

    @cached_property
    def last_visits(self) -> Array:
        return self.layout.visit[self.layout.bounds[1:] - 1]

    @cached_property
    def at_risk(self) -> Array:
        """The entries before the last planned visit."""
        return np.flatnonzero(self.layout.visit < len(self.layout.visit_times) - 1)

    @cached_property
    def stays(self) -> Array:
        """For each of those, whether the subject was seen again."""
        return (self.layout.visit < self.layout.expand(self.last_visits))[self.at_risk]

    @cached_property
    def leavers(self) -> Array:
        """By visit: how many subjects were last seen there. It is 0 at the last."""
        return np.append(np.bincount(self.last_visits, minlength=len(self.layout.visit_times))[:-1], 0)

    @property
    def n_skipped(self) -> int:
        """The visits missed before each subject's last."""
        return int((self.last_visits + 1).sum() - self.layout.n_rows)

    def by_entry(self, values: Array) -> Array:
        """From the panel's rows, averaged where a visit has several."""
        if len(self.rows) == len(values):
            return values
        starts = np.append(0, self.rows[:-1] + 1)
        return (np.add.reduceat(values, starts, axis=0).T / (self.rows + 1 - starts)).T

    def by_row(self, values: Array) -> Array:
        return values if len(self.rows) > self.rows[-1] else np.repeat(values, np.diff(self.rows, prepend=-1), axis=0)


@dataclass(frozen=True, eq=False)
class Staying:
    """The fitted model. ``design`` has a row for each of the panel's, and ``cap`` is the largest weight allowed."""

    design: Array
    cap: float | None
    attendance: Attendance
    model: Logistic

    @classmethod
    def fit(cls, panel: Layout, design: Array, cap: float | None) -> Self:
        attendance = Attendance.of(panel)
        nobody_leaves = (attendance.leavers == 0)[attendance.layout.visit[attendance.at_risk]]
        at_risk = attendance.by_entry(design).take(attendance.at_risk, axis=0)
        return cls(design, cap, attendance, logistic(at_risk, attendance.stays, nobody_leaves))

    def _by_entry(self, values: Array) -> Array:
        """From the entries at risk to all, with zeros."""
        result = np.zeros(self.attendance.layout.n_rows)
        result[self.attendance.at_risk] = values
        return result

    @cached_property
    def uncapped(self) -> Array:
        """(N,): one over the chance of having stayed so far."""
        logs = self._by_entry(-np.log(np.where(self.attendance.stays, self.model.chances, 1)))
        earlier = self.attendance.layout.earlier_sums(logs)
        return self.attendance.by_row(np.exp(earlier * (self.attendance.layout.places > 0)))

    @property
    def weights(self) -> Array:
        return self.uncapped if self.cap is None else np.minimum(self.uncapped, self.cap)

    @property
    def next_chances(self) -> Array:
        """For each entry at risk, the chance of staying that far and then once more."""
        return self.model.chances / self.uncapped[self.attendance.rows[self.attendance.at_risk]]

    def _terms(self) -> Array:
        surprises = self._by_entry(self.attendance.stays - self.model.chances)
        return surprises[:, None] * (self.attendance.by_entry(self.design)[:, self.model.columns] @ self.model.root)

    @cached_property
    def scores(self) -> Array:
        """(K, q): each subject's score in the logistic likelihood, for orthonormal columns."""
        return self.attendance.layout.sums(self._terms())

    def earlier_scores(self) -> Array:
        """(N, q): the part of that from the visits before each row's, which is how fast the log of its weight falls."""
        return self.attendance.by_row(self.attendance.layout.earlier_sums(self._terms()))
