"""The information on the MMRM's covariance parameters, for Satterthwaite's and Kenward and Roger's tests."""

from functools import cached_property

import numpy as np

from robustgee._estimators.mixed.information import VarianceInformation
from robustgee._estimators.mmrm.model import VisitDerivatives, VisitModel
from robustgee._typing import Array

# The relative step of the central differences that give the second derivatives of V.
_STEP = 1e-5


class VisitInformation(VarianceInformation):
    """Both kinds of test take the observed information, as SAS and R's mmrm do."""

    model: VisitModel
    _derivatives: VisitDerivatives

    @cached_property
    def flat_directions(self) -> Array:
        """There are none, since the fit refuses a structure that the visits do not identify."""
        return np.empty((0, 0))

    @cached_property
    def kenward_roger_covariance(self) -> Array:
        return self.observed_covariance()

    @cached_property
    def _explained(self) -> Array:
        """(K, m, m): each subject's block of ``P D Phi D'P``, which REML takes from P. It is zero otherwise."""
        return self._derivatives.outer_products(self._standardized_design) * self.model.settings.reml

    @cached_property
    def _expected_information(self) -> Array:
        """``trace(P_R V_k P_R V_l) / 2``, multiplied out so that only the subjects' own blocks are needed."""
        precisions = self._derivatives.precisions
        information = self._derivatives.pair_traces(precisions, precisions - 2 * self._explained)
        if self.model.settings.reml:
            changes = self.coef_derivatives.reshape(len(information), -1)
            information += changes @ changes.T
        return (information + information.T) / 4

    def _directions_at_rank(self) -> tuple[Array, Array]:
        """Every direction is free. The information from the bend of V is ``trace((P_R - P r r'P) V_kl) / 2``."""
        model = self.model
        identity = np.eye(len(model.theta))
        if model.parameters.structure.is_full_matrix:
            return identity, 0 * identity
        observed = self._derivatives.outer_products(self._precision_times_residuals)
        shortfalls = self._derivatives.precisions - self._explained - observed

        def traces_at(theta: Array) -> Array:
            return VisitDerivatives(model.parameters, theta, model.precision).traces_with(shortfalls)

        steps = _STEP * np.maximum(np.abs(model.theta), _STEP)
        changes = [traces_at(model.theta + step) - traces_at(model.theta - step) for step in np.diag(steps)]
        bending = np.array(changes) / steps[:, None] / 4
        return identity, (bending + bending.T) / 2
