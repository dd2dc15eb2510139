"""Who stays in the study, the logistic model of staying, and the inverse probability weights that it gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._numerics.logistic import Logistic, logistic
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class Attendance:
    """The visits that were made. An entry is one subject at one visit, however many rows the panel has for that.

    ``layout`` has a row for each entry, and ``rows`` holds each entry's last row in the panel.
    """

    layout: Layout
    rows: Array

    @classmethod
    def of(cls, panel: Layout) -> Self:
        # An entry ends where the visit changes, and where the subject does.
        is_last = np.append(panel.visit[1:] != panel.visit[:-1], True)
        is_last[panel.bounds[1:] - 1] = True
        rows = np.flatnonzero(is_last)
        bounds = panel.bounds if len(rows) == panel.n_rows else rows.searchsorted(panel.bounds)
        return cls(Layout(bounds, panel.visit[rows], panel.visit_times), rows)

    @cached_property
    def last_visits(self) -> Array:
        """(K,): the last visit at which each subject was seen."""
        return self.layout.visit[self.layout.bounds[1:] - 1]

    @cached_property
    def at_risk(self) -> Array:
        """The entries after which a subject could leave: those before the last planned visit."""
        return np.flatnonzero(self.layout.visit < len(self.layout.visit_times) - 1)

    @cached_property
    def stays(self) -> Array:
        """For each entry at risk, whether the subject was seen again."""
        is_seen_again = self.layout.visit < self.layout.expand(self.last_visits)
        return is_seen_again[self.at_risk]

    @cached_property
    def leavers(self) -> Array:
        """For each visit, the number of subjects who left after it. Nobody leaves after the last."""
        n_last_seen = np.bincount(self.last_visits, minlength=len(self.layout.visit_times))
        return np.append(n_last_seen[:-1], 0)

    @property
    def n_skipped(self) -> int:
        """The total number of visits that subjects missed before their last one."""
        return int((self.last_visits + 1).sum() - self.layout.n_rows)

    def by_entry(self, values: Array) -> Array:
        """Turn values for the panel's rows into values for the entries, by averaging each entry's rows."""
        if len(self.rows) == len(values):
            return values
        starts = np.append(0, self.rows[:-1] + 1)
        sizes = self.rows + 1 - starts
        return (np.add.reduceat(values, starts, axis=0).T / sizes).T

    def by_row(self, values: Array) -> Array:
        """Repeat each entry's value for its rows in the panel."""
        n_rows = self.rows[-1] + 1
        if len(self.rows) == n_rows:
            return values
        sizes = np.diff(self.rows, prepend=-1)
        return np.repeat(values, sizes, axis=0)


@dataclass(frozen=True, eq=False)
class Staying:
    """The fitted logistic model for the probability that a subject is seen again after a visit.

    ``design`` has a row for each of the panel's, and ``cap`` is the largest weight allowed.
    """

    design: Array
    cap: float | None
    attendance: Attendance
    model: Logistic

    @classmethod
    def fit(cls, panel: Layout, design: Array, cap: float | None) -> Self:
        """Fit the model to the entries at risk. At a visit after which nobody leaves, staying is certain."""
        attendance = Attendance.of(panel)
        nobody_leaves = (attendance.leavers == 0)[attendance.layout.visit[attendance.at_risk]]
        at_risk_design = attendance.by_entry(design).take(attendance.at_risk, axis=0)
        model = logistic(at_risk_design, attendance.stays, certain=nobody_leaves)
        return cls(design, cap, attendance, model)

    def _padded(self, values: Array) -> Array:
        """Extend values for the entries at risk to all the entries, with zeros."""
        result = np.zeros(self.attendance.layout.n_rows)
        result[self.attendance.at_risk] = values
        return result

    @cached_property
    def uncapped(self) -> Array:
        """(N,): each row's weight, which is one over the product of the probabilities of staying at earlier visits."""
        entries = self.attendance.layout
        minus_logs = self._padded(-np.log(np.where(self.attendance.stays, self.model.chances, 1)))
        log_weights = entries.earlier_sums(minus_logs)
        log_weights[entries.places == 0] = 0  # A first visit has a weight of exactly 1, whatever the rounding.
        return self.attendance.by_row(np.exp(log_weights))

    @property
    def weights(self) -> Array:
        """(N,): the weights, limited to the cap."""
        if self.cap is None:
            return self.uncapped
        return np.minimum(self.uncapped, self.cap)

    @property
    def next_chances(self) -> Array:
        """For each entry at risk, the probability of staying that far and then once more."""
        return self.model.chances / self.uncapped[self.attendance.rows[self.attendance.at_risk]]

    def _entry_scores(self) -> Array:
        """Each entry's term ``(stays - probability) * x`` of the logistic score, for orthonormal columns x."""
        residuals = self._padded(self.attendance.stays - self.model.chances)
        return residuals[:, None] * (self.attendance.by_entry(self.design)[:, self.model.columns] @ self.model.root)

    @cached_property
    def scores(self) -> Array:
        """(K, q): each subject's score in the logistic likelihood, for orthonormal columns."""
        return self.attendance.layout.sums(self._entry_scores())

    def earlier_scores(self) -> Array:
        """(N, q): the part of the subject's score that comes from the visits before each row's.

        This is minus the gradient of the log of the row's uncapped weight.
        """
        return self.attendance.by_row(self.attendance.layout.earlier_sums(self._entry_scores()))
