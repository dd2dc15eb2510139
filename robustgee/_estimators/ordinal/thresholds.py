"""The errors of the thresholds, jointly with those of the slopes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustgee._estimators.dropout import allow_for_dropout
from robustgee._estimators.ordinal.independence import Profile
from robustgee._estimators.ordinal.problem import Problem
from robustgee._estimators.solution import Equation
from robustgee._numerics.linalg import by_row, invert
from robustgee._typing import Array

# The cap on a subject's share of the information on the location, so that its correction stays finite.
_LARGEST_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class ThresholdErrors:
    """The thresholds' location is a working coefficient. Their shape comes from the ``profile`` under independence."""

    problem: Problem
    profile: Profile
    equation: Equation

    def _split(self, gradients: Array) -> list[Array]:
        return np.split(gradients, [len(self.problem.predictor.origin)], axis=1)

    def contrasts(self, gradients: Array) -> Array:
        predictor = self.problem.predictor
        of_slopes, of_thresholds = self._split(gradients)
        of_common_rise = of_thresholds.sum(axis=1)
        # The user's thresholds are the centred ones plus the predictor at the centre.
        contrasts = (of_slopes + np.outer(of_common_rise, predictor.centre)) @ predictor.basis
        contrasts[:, :-1] += of_thresholds @ self.profile.shape_by_slope
        contrasts[:, -1] = -of_common_rise
        return contrasts

    def own_influences(self, gradients: Array, is_corrected: bool, is_from_model: bool = False) -> Array:
        panel = self.problem.panel
        directions = self._split(gradients)[1].T
        row_terms = self.profile.shape_influences(directions)
        of_shape = replace(self.equation, subject_scores=panel.sums(row_terms))
        influences = allow_for_dropout(panel, of_shape, lambda: row_terms).subject_scores
        influences -= self._slope_influences @ (self.profile.shape_by_slope.T @ directions)
        return by_row(self._correction, influences) if is_corrected else influences

    @cached_property
    def _slope_influences(self) -> Array:
        return self.equation.subject_scores @ invert(self.equation.bread).T[:, :-1]

    @cached_property
    def _correction(self) -> Array:
        """(K,): the small-sample factor on the thresholds' scores, for the leverage that an intercept gives."""
        equation = self.equation
        information = self.problem.panel.sums(equation.design[:, -1] ** 2)
        correction = 1 / np.sqrt(1 - np.minimum(information / information.sum(), _LARGEST_SHARE))
        return correction if equation.absorbed is None else correction / (1 - equation.absorbed)
