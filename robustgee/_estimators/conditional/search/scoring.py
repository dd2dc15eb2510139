"""The score and the information of the variance parameters.

The likelihood is the normal one under V*, with the added variances held fixed. With ``V_k`` for the derivative of V
with respect to parameter k, its score is ``(r'P V_k P r - trace(P V_k)) / 2``. The information is the average
information of Gilmour, Thompson and Cullis (1995). If no row or subject is down-weighted, the scoring steps lead to the
REML or maximum likelihood estimate.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from robustgee._estimators.conditional.covariance.errors import ResponseCovariance
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.covariance.precision import Precision
from robustgee._typing import Array

# The relative step of a numerical derivative.
_STEP = 1e-6
# Residuals that are all zero, as ties give, carry no average information. This much, for a parameter of unit size, is
# added so that the information can be inverted.
_LEAST_INFORMATION = 1e-4


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives of the covariance V with respect to each variance parameter, at ``theta``.

    V is linear in the variances and covariances, so those derivatives are exact. The others are numerical.
    """

    parameters: Parameters
    theta: Array
    precision: Precision

    def multiply(self, values: Array) -> Iterable[Array]:
        """The product of each ``V_k`` and (N, k) values."""
        covariance = self.precision.covariance
        scaled = covariance.scaled(values, 1)
        products = [covariance.errors.multiply(scaled) / self.theta[0]]
        for term, layer in zip(self.parameters.terms, covariance.layers, strict=True):
            if not term.free:
                continue
            totals = layer.groups.products(layer.design, scaled)
            if term.n_effects == 1:
                products.append(layer.groups.expand(layer.design, totals))
                continue
            for entries in np.eye(len(term.free)):
                products.append(layer.groups.expand(layer.design, term.matrix(entries) @ totals))
        return [covariance.scaled(product, 1) for product in products] + self._multiply_numerically(values)

    def along(self, directions: Array, values: Array) -> Iterator[Array]:
        """For each row of directions in theta, the product of that derivative of V and (N, k) values."""
        products = np.array(list(self.multiply(values)))
        return (np.tensordot(direction, products, 1) for direction in directions)

    def quadratic_forms(self, values: Array) -> Array:
        """The trace of ``values' V_k values`` for each parameter. Sums over the groups spare forming the products."""
        covariance = self.precision.covariance
        scaled = covariance.scaled(values, 1)
        error_form = covariance.errors.quadratic_form(scaled)
        forms = [error_form / self.theta[0]]
        for term, layer in zip(self.parameters.terms, covariance.layers, strict=True):
            if term.free:
                totals = layer.groups.products(layer.design, scaled)
                cross_products = np.einsum("kar,kbr->ab", totals, totals)
                forms.extend(term.trace_gradient(cross_products))
        if self.parameters.serial and self.parameters.spread_design is None:  # Only the errors' form then changes.
            shifted, shift = self._shifted(self.parameters.serial_index)
            return np.append(forms, (shifted.errors.quadratic_form(scaled) - error_form) / shift)
        for product in self._multiply_numerically(values):
            forms.append(np.einsum("nk,nk->", values, product))
        return np.array(forms)

    def traces(self) -> Array:
        """The trace of ``P V_k`` for each parameter, which is the derivative of the log determinant of V*."""
        parameters = self.parameters
        precision = self.precision
        traces = np.zeros(parameters.size)
        traces[0] = precision.trace_with_errors() / self.theta[0]
        for term, place, levels in zip(parameters.terms, parameters.term_slices, precision.levels, strict=True):
            if term.free:
                traces[place] = term.trace_gradient(levels.precision_blocks.sum(axis=0))

        numerical = range(parameters.n_linear, parameters.size)
        if parameters.spread_design is not None and parameters.for_errors_only and not parameters.serial:
            # The derivative in the log spread of an independent error is twice its variance, on the diagonal.
            error_shares = self.theta[0] * precision.covariance.scaled(precision.diagonal, 2)
            traces[parameters.spread_slice] = 2 * error_shares @ parameters.spread_design
        elif numerical:
            traces[numerical] = [terms.sum() for terms in self.trace_terms(numerical)]
        return traces

    def trace_terms(self, indices: range) -> Iterator[Array]:
        """For each of these parameters, the numerical derivatives of the (N,) terms of the log determinant."""
        at_theta = self.precision.log_det_terms()
        for index in indices:
            covariance, shift = self._shifted(index)
            yield (self.precision.with_covariance(covariance).log_det_terms() - at_theta) / shift

    def step_information(self, precision_times_residuals: Array) -> Array:
        """The average information ``r'P V_k P V_l P r / 2``, from the (N, 1) column ``P r``."""
        directions = np.vstack([product.T for product in self.multiply(precision_times_residuals)]).T
        information = directions.T @ self.precision.multiply(directions) / 2

        sizes = np.ones(len(self.theta))
        linear = slice(self.parameters.n_linear)
        sizes[linear] = self.theta[0] + np.abs(self.theta[linear])
        return information + np.diag(_LEAST_INFORMATION / sizes**2)

    def _multiply_numerically(self, values: Array) -> list[Array]:
        """The products for the parameters in which V is not linear."""
        indices = range(self.parameters.n_linear, self.parameters.size)
        if not indices:
            return []
        at_theta = self.precision.covariance.multiply(values)
        products = []
        for index in indices:
            covariance, shift = self._shifted(index)
            products.append((covariance.multiply(values) - at_theta) / shift)
        return products

    def _shifted(self, index: int) -> tuple[ResponseCovariance, float]:
        """V at a slightly larger value of one parameter, and how much larger that value is."""
        shift = _STEP
        if index < self.parameters.n_linear:
            shift *= max(self.theta[0], self.theta[index])
        theta = self.theta.copy()
        theta[index] += shift
        return self.parameters.covariance(theta), shift
