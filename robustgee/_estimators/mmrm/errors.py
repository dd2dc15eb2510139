"""Errors with a covariance over the visits, through a small dense matrix for each subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustgee._estimators.conditional.covariance.errors import Errors, LeaveOneOut
from robustgee._estimators.conditional.covariance.level_effects import LevelEffects
from robustgee._estimators.conditional.covariance.matrix_errors import prediction_operators
from robustgee._estimators.conditional.covariance.nested import NestedPrecision
from robustgee._estimators.mmrm.frames import Frames, stacked_times
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class VisitErrors(Errors):
    frames: Frames
    #: (F, m, m): each frame's covariance.
    of_frames: Array

    @cached_property
    def of_kinds(self) -> Array:
        return self.frames.of_subjects(self.of_frames, self.frames.kinds[0])

    @property
    def diagonal(self) -> Array:
        return self.frames.grid.lengthen(np.einsum("fii->fi", self.of_frames)[self.frames.code])

    def multiply(self, values: Array) -> Array:
        return self.frames.multiply(self.of_frames, values)

    def matrices(self, rows: Array) -> Array:
        return self.frames.of_rows(self.of_frames, self.layout.subject[rows[:, 0]], rows)

    def whiten(self, values: Array) -> Array:
        return self.frames.whiten(self.of_frames, values)

    def leave_one_out(self, added_variances: Array) -> "VisitLeaveOneOut":
        return VisitLeaveOneOut(self, added_variances)


class VisitLeaveOneOut(LeaveOneOut):
    """Subjects of one kind share an inverse, except for those that have an added variance."""

    def __init__(self, errors: VisitErrors, added_variances: Array) -> None:
        self._errors = errors
        self._grid = errors.frames.grid
        self._added = self._grid.widen(added_variances)
        own = np.flatnonzero(errors.layout.sums(added_variances) > 0)
        shared = errors.of_kinds
        kinds = errors.frames.kinds[1]
        matrices = np.concatenate([shared, shared[kinds[own]]])
        operators, variances = prediction_operators(matrices, np.vstack([np.zeros(shared.shape[:2]), self._added[own]]))

        places = kinds.copy()
        places[own] = len(shared) + np.arange(len(own))
        self._operators = operators.take(places, axis=0)
        self._variances = variances.take(places, axis=0)
        self.conditional_variances = self._grid.lengthen(self._variances)

    def residuals(self, values: Array) -> Array:
        return self._grid.lengthen(stacked_times(self._operators, self._grid.widen(values)))

    @cached_property
    def _diagonals(self) -> Array:
        return self._grid.seen / (self._variances + self._added)

    def inverses(self) -> Array:
        """(K, m, m): each subject's inverse of ``E + diag(a)``, with zeros at its empty slots."""
        return self._operators * self._diagonals[:, :, None]

    def sum_of_inverses(self, subjects: Array | slice) -> Array:
        return (self._diagonals[subjects].T[:, None] @ self._operators[subjects].transpose(1, 0, 2))[:, 0]

    def log_det_terms(self) -> Array:
        errors = self._errors
        matrices = errors.of_kinds[errors.frames.kinds[1]] + self._added[:, :, None] * np.eye(self._grid.n_visits)
        terms = np.zeros(errors.layout.n_rows)
        terms[errors.layout.bounds[:-1]] = np.linalg.slogdet(matrices)[1]
        return terms


class ErrorsPrecision(NestedPrecision):
    """Speed only: the precision while no subject is judged as a whole, so that the one layer changes nothing."""

    def _absorb_layers(self, added_variances: Array) -> Array:
        self.of_errors = self.covariance.errors.leave_one_out(added_variances)
        self._updates = []
        return np.asarray(self.of_errors.conditional_variances)

    @cached_property
    def levels(self) -> list[LevelEffects]:  # type: ignore[override]
        return NestedPrecision(self.covariance, self.added_variances, self.local_weights).levels

    @property
    def subject_weights(self) -> Array:
        return self.local_weights[-1]
