"""The precision P, which is the inverse of ``V* = V + diag(a) + sum of Z A Z'``.

``a`` holds the variances that the rows' weights add. Each level of each factor, such as a subject, has a ``Z A Z'``,
which is the variance that its own weight adds. A is ``1 / u0 - 1`` times the level's local covariance C0, and u0 is
its local weight. ``level_effects`` explains both. For subjects that no other factor contains or crosses, they are
simply the weight u and the covariance C of the estimated effects.

P is never formed. Its product with a vector r is ``(P r)_j = e_j / (c_j + a_j)``, where ``e_j`` is ``r_j`` minus its
prediction from the other rows, and ``c_j`` is the variance about that prediction. The errors supply e and c first.
Each layer of random effects then updates both by Woodbury's identity.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustgee._estimators.conditional.covariance.errors import ResponseCovariance
from robustgee._estimators.conditional.covariance.level_effects import LevelEffects
from robustgee._estimators.conditional.covariance.posterior import Posterior
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class ConditionalResiduals:
    """What is left of k columns of values when each row is predicted from the others.

    ``rows`` (N, k) holds each value minus its prediction. ``totals`` has a (levels, q, k) array for each layer, from
    which its ``LevelEffects`` estimate the effects.
    """

    rows: Array
    totals: list[Array]


class Precision(ABC):
    """The inverse of V*, for these added variances of the rows and these local weights of each layer's levels."""

    #: c: the variance of each row about its prediction from the others.
    conditional_variances: Array
    #: The diagonal of P, which is ``1 / (c + a)``.
    diagonal: Array
    #: What the rows say about the levels of each layer.
    levels: list[LevelEffects]

    def __init__(self, covariance: ResponseCovariance, added_variances: Array, local_weights: Sequence[Array]) -> None:
        self.covariance = covariance
        self.added_variances = added_variances
        self.local_weights = local_weights
        # The errors and the layers are on the scale that V has without S.
        variances = self._absorb_layers(covariance.scaled(added_variances, -2))
        self.conditional_variances = covariance.scaled(variances, 2)
        total = self.conditional_variances + added_variances
        self.diagonal = np.reciprocal(total, out=total)

    @abstractmethod
    def _absorb_layers(self, added_variances: Array) -> Array:
        """Prepare the updates by the layers and set ``levels``. Return c. Both a and c are without S."""

    @abstractmethod
    def _leave_one_out(self, values: Array) -> ConditionalResiduals:
        """The conditional residuals under the covariance without S."""

    @abstractmethod
    def _log_det_terms(self) -> Array:
        """The terms of the log determinant without S."""

    @abstractmethod
    def trace_with_errors(self) -> float:
        """The trace of ``P S E S``."""

    @abstractmethod
    def posterior(self) -> Posterior:
        """The joint covariance of all the random effects, given the rows."""

    def with_covariance(self, covariance: ResponseCovariance) -> "Precision":
        """The precision for another V, with the same added variances of the rows and the same local weights."""
        return type(self)(covariance, self.added_variances, self.local_weights)

    def leave_one_out(self, values: Array) -> ConditionalResiduals:
        """Predict each row of the (N, k) values from all the other rows."""
        conditional = self._leave_one_out(self.covariance.scaled(values, -1))
        return ConditionalResiduals(self.covariance.scaled(conditional.rows, 1), conditional.totals)

    def multiply(self, values: Array) -> Array:
        """The product of P and (N, k) values."""
        result = self.leave_one_out(values).rows
        result *= self.diagonal[:, None]
        return result

    def log_det_terms(self) -> Array:
        """(N,): terms that add up to ``log det V*`` if no level is down-weighted, also for each independent subject.

        Otherwise ``(1 - u0) log det C0`` is taken off for each level, and so is a constant. The derivative in a
        variance parameter is then that of ``log det V*`` with a and A held fixed. That is exact for a level whose
        weight is 0 or 1, and for subjects that no other factor contains or crosses.
        """
        terms = self._log_det_terms()
        if self.covariance.relative_spread is not None:
            terms += 2 * np.log(self.covariance.relative_spread)
        return terms

    def log_det(self) -> float:
        return float(self.log_det_terms().sum())

    @property
    def subject_weights(self) -> Array:
        """u for each subject."""
        return self.levels[-1].weights
