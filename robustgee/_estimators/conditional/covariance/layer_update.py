"""How one layer of random effects changes the conditional residuals, with no matrix larger than the layer's G."""

from functools import cached_property

import numpy as np

from robustgee._numerics.layers import Layer, stacked_inverse, stacked_product
from robustgee._numerics.linalg import by_row
from robustgee._typing import Array

#: A level's rows may not determine all of its effects. This share of one row's information is added in every
#: direction, so that the information can be inverted.
RIDGE = 1e-8
# One minus a row's leverage is kept above this, where rounding could make it zero.
_LEAST_REMAINDER = 1e-12


def deletion_factors(row_precisions: Array, explained_variances: Array) -> Array:
    """``1 / (1 - h)`` for each row, where the leverage h is the product of the two arguments."""
    # The rows can be very many, so these steps reuse their array.
    remainder = np.multiply(row_precisions, explained_variances)
    np.subtract(1, remainder, out=remainder)
    np.maximum(remainder, _LEAST_REMAINDER, out=remainder)
    return np.reciprocal(remainder, out=remainder)


class LayerUpdate:
    """How one layer ``Z G Z'`` changes the conditional residuals and variances that hold without it.

    Write W0 for the precision without this layer or any outer one. A group's effects have the information
    ``J = Z'W0 Z`` and, given all of the group's rows, the covariance ``T = inverse(I + G J) G``. With ``f_j`` for row j
    of Z minus its prediction under W0, and the leverage ``h_j = W0_jj f_j' T f_j``, the updates are

        e_j  ->  (e_j - f_j' T Z'W0 r) / (1 - h_j)
        c_j  ->  c_j + f_j' T f_j / (1 - h_j).

    The local covariance C0 is ``inverse(J) + G``. A local weight u0 for the group moves T the share ``1 - u0`` of the
    way to ``inverse(J)``, its value for fixed effects. ``conditional_design`` holds the ``f_j``, and is None if they
    are all 1.
    """

    def __init__(
        self,
        layer: Layer,
        conditional_design: Array | None,
        conditional_variances: Array | float,
        added_variances: Array,
        local_weights: Array,
    ) -> None:
        self.layer = layer
        self.local_weights = local_weights
        self._conditional_design = conditional_design
        row_precisions = conditional_variances + added_variances
        np.reciprocal(row_precisions, out=row_precisions)
        #: The rows of Z, each times ``W0_jj``.
        self.weighted_design = row_precisions[:, None] if layer.design is None else by_row(row_precisions, layer.design)
        self._ridge = RIDGE * float(row_precisions.max())

        #: J for each group.
        self.information = self._information()
        inflation = np.eye(len(layer.covariance)) + stacked_product(layer.covariance[None], self.information)
        #: The inverse of ``I + G J``, and the determinant of ``I + G J``.
        self.shrinkage, self._determinants = stacked_inverse(inflation)
        #: T for each group.
        self.posterior_covariance = stacked_product(self.shrinkage, layer.covariance[None])
        if local_weights.min() < 1:
            towards_fixed = self.inverse_information - self.posterior_covariance
            self.posterior_covariance += (1 - local_weights)[:, None, None] * towards_fixed

        explained = self._explained_variances()
        self._deletion_factors = deletion_factors(row_precisions, explained)
        explained *= self._deletion_factors
        #: c for each row, now with this layer.
        self.conditional_variances = np.add(explained, conditional_variances, out=explained)

    def _information(self) -> Array:
        if self._conditional_design is None:
            return self.layer.groups.products(None, self.weighted_design)
        return self.totals(self._conditional_design)

    @cached_property
    def _inverse_and_determinants(self) -> tuple[Array, Array]:
        return stacked_inverse(self.information + self._ridge * np.eye(len(self.layer.covariance)))

    @property
    def inverse_information(self) -> Array:
        """The inverse of J, with the ridge."""
        return self._inverse_and_determinants[0]

    def _explained_variances(self) -> Array:
        """``f_j' T f_j`` for each row."""
        products = self.layer.groups.expand(self._conditional_design, self.posterior_covariance)
        if self._conditional_design is None:
            return products[:, 0]
        return np.einsum("nq,nq->n", products, self._conditional_design)

    def totals(self, residuals: Array) -> Array:
        """(groups, q, k): ``Z'W0 r``, from the conditional residuals without this layer."""
        return self.layer.groups.products(self.weighted_design, residuals)

    def effects(self, totals: Array) -> Array:
        """(groups, q, k): the predicted effects ``T Z'W0 r``."""
        return stacked_product(self.posterior_covariance, totals)

    def updated(self, residuals: Array, effects: Array) -> Array:
        """The conditional residuals with this layer, from those without it and their predicted ``effects``."""
        result = self.layer.groups.expand(self._conditional_design, effects)
        np.subtract(residuals, result, out=result)
        result *= self._deletion_factors[:, None]
        return result

    def scaled_for_deletion(self, variances: Array) -> Array:
        """Variances of the rows' ordinary residuals, carried over to the conditional ones."""
        return variances * self._deletion_factors**2

    def add_log_dets(self, terms: Array) -> None:
        """Add each group's term of the log determinant to that of its first row."""
        weights = self.local_weights
        log_dets = weights * np.log(self._determinants) + (1 - weights) * np.log(self._inverse_and_determinants[1])
        terms[self.layer.groups.first_rows] += log_dets
