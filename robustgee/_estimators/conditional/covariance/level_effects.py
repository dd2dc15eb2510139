"""What the rows say about each level of a factor, such as each subject, when everything else is allowed for.

Let W be the inverse of V* without the level's own added variance A. The level's effects are estimated as
``b = C Z'W r``, which has the covariance ``C = inverse(Z'W Z)``. The level is judged by b and C.

C depends on the added variances of all the other levels, so A is not made from C itself. It is a multiple of the local
covariance C0, which leaves out the factors that contain or cross this one: ``A = (1 / u0 - 1) C0``. The local weight
u0 is chosen so that A has the size of ``(1 / u - 1) C``, for the level's weight u.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from robustgee._estimators.conditional.covariance.layer_update import LayerUpdate
from robustgee._numerics.layers import stacked_inverse, stacked_product
from robustgee._typing import Array

# A level can be all that is known of an outer one. Its leverage on that is then kept at this, just under 1.
_MOST_LEVERAGE = 1 - 1e-6
# C0 counts as at least this share of C.
_LEAST_LOCAL_SHARE = 1e-8


def stacked_traces(first: Array, second: Array) -> Array:
    """The trace of the product of each pair from two stacks of matrices."""
    return np.einsum("kab,kba->k", first, second)


class LevelEffects(ABC):
    """The K levels of one factor, with q effects each. The methods take (K, q, k) totals of conditional residuals."""

    #: u0 for each level.
    local_weights: Array

    @property
    @abstractmethod
    def inverse_covariances(self) -> Array:
        """(K, q, q): the inverse of C."""

    @property
    @abstractmethod
    def precision_blocks(self) -> Array:
        """(K, q, q): ``Z'P Z``, which is the inverse of ``C + A``."""

    @property
    @abstractmethod
    def ranks(self) -> Array:
        """(K,): how many of its effects each level's rows determine."""

    @property
    @abstractmethod
    def _local_shares(self) -> Array | None:
        """(K,): the mean eigenvalue of ``C0 inverse(C)``, or None if C0 is C."""

    @abstractmethod
    def estimated_effects(self, totals: Array) -> Array:
        """(K, q, k): b, which is not shrunk."""

    @abstractmethod
    def predicted_effects(self, totals: Array) -> Array:
        """(K, q, k): the best linear unbiased predictions ``(G + A) Z'P r``."""

    def standardized_effects(self, effects: Array) -> Array:
        """(K, q, k): ``inverse(C) b``, from b."""
        return stacked_product(self.inverse_covariances, effects)

    @cached_property
    def weights(self) -> Array:
        """(K,): u for each level."""
        local = self.local_weights
        if local.min() == 1 or self._local_shares is None:
            return local
        return local / (local + self._local_shares * (1 - local))

    def local_weights_for(self, weights: Array) -> Array:
        """The u0 that give these weights u, at the present C."""
        if weights.min() == 1 or self._local_shares is None:
            return weights.copy()
        scaled = weights * self._local_shares
        return scaled / (scaled + (1 - weights))

    def _mean_eigenvalues(self, traces: Array) -> Array:
        return np.clip(traces / np.maximum(self.ranks, _LEAST_LOCAL_SHARE), _LEAST_LOCAL_SHARE, 1)


class OutermostLevels(LevelEffects):
    """Levels that no other factor contains or crosses. For them C0 is C, and the totals are ``Z'W0 r``."""

    def __init__(self, update: LayerUpdate) -> None:
        self._update = update
        self.local_weights = update.local_weights

    @cached_property
    def _local_inverse_covariances(self) -> Array:
        return stacked_product(self._update.information, self._update.shrinkage)

    @property
    def inverse_covariances(self) -> Array:
        return self._local_inverse_covariances

    @property
    def precision_blocks(self) -> Array:
        return self.local_weights[:, None, None] * self._local_inverse_covariances

    @cached_property
    def ranks(self) -> Array:
        return stacked_traces(self._update.inverse_information, self._update.information)

    @property
    def _local_shares(self) -> Array | None:
        return None

    def estimated_effects(self, totals: Array) -> Array:
        return stacked_product(self._update.inverse_information, totals)

    def predicted_effects(self, totals: Array) -> Array:
        return self._update.effects(totals)

    def trace_with_added(self) -> float:
        """The sum over the levels of the trace of ``Z'P Z A``."""
        if self.local_weights.min() == 1:
            return 0.0
        return float((1 - self.local_weights) @ self.ranks)


class InnerLevels(OutermostLevels):
    """Levels whose rows also have the effects of outer factors, which contain or cross this one.

    The totals are those of r minus the predicted outer effects, and ``outer_covariances`` (K, q, q) is the covariance
    that the error of those predictions gives to the totals. The level has helped to make the predictions. It is left
    out of them just as a row is, with matrices in the place of numbers:

        b = inverse(I - H) b0,    C = C0 + inverse(I - H) R,    H = u0 R inverse(C0).

    Here b0 is the estimate from the totals, and R is its covariance due to the outer effects.
    """

    def __init__(self, update: LayerUpdate, outer_covariances: Array) -> None:
        super().__init__(update)
        self._outer_covariances = outer_covariances
        self._identity = np.eye(outer_covariances.shape[1])

    @cached_property
    def _outer_shares(self) -> Array:
        """``R inverse(C0)``."""
        of_effects = stacked_product(self._update.inverse_information, self._outer_covariances)
        return stacked_product(of_effects, self._update.shrinkage)

    @cached_property
    def _deletion(self) -> Array:
        """The inverse of ``I - H``."""
        leverages = _MOST_LEVERAGE * self.local_weights[:, None, None] * self._outer_shares
        return stacked_inverse(self._identity - leverages)[0]

    @cached_property
    def _relative_precisions(self) -> Array:
        """``C0 inverse(C)``."""
        return stacked_inverse(self._identity + stacked_product(self._deletion, self._outer_shares))[0]

    @cached_property
    def inverse_covariances(self) -> Array:
        return stacked_product(self._local_inverse_covariances, self._relative_precisions)

    @property
    def precision_blocks(self) -> Array:
        remainders = self._identity - self.local_weights[:, None, None] * self._outer_shares
        return stacked_product(super().precision_blocks, remainders)

    @cached_property
    def _local_shares(self) -> Array | None:
        # The matrix is the identity in any direction that the level's rows do not determine.
        n_undetermined = len(self._identity) - self.ranks
        return self._mean_eigenvalues(np.einsum("kaa->k", self._relative_precisions) - n_undetermined)

    def estimated_effects(self, totals: Array) -> Array:
        return stacked_product(self._deletion, super().estimated_effects(totals))

    def trace_with_added(self) -> float:
        weights = self.local_weights
        if weights.min() == 1:
            return 0.0
        return float((1 - weights) @ (self.ranks - weights * np.einsum("kaa->k", self._outer_shares)))
