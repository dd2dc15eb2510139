"""The covariance V of a subject's responses before any weights, and the covariance E of the errors within it.

Independent errors are here. AR(1) errors are in ``serial_errors``, and any other working matrix in ``matrix_errors``.
Each kind can predict every row from the subject's other rows, when each row has a variance ``a`` added to it. A row's
own added variance plays no part in its prediction, so the results stay exact as that variance grows without limit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._numerics import layers
from robustgee._numerics.crossing import Crossing
from robustgee._numerics.layers import Layer
from robustgee._typing import Array


class LeaveOneOut(ABC):
    """The prediction of each row from its subject's other rows, under the covariance ``E + diag(a)``."""

    #: The variance of each row about its prediction, without the row's own added variance.
    conditional_variances: Array | float

    @abstractmethod
    def residuals(self, values: Array) -> Array:
        """Each of the (N, k) values minus its prediction from the other rows."""

    @abstractmethod
    def log_det_terms(self) -> Array:
        """(N,): terms whose sum over a subject's rows is the log determinant of its ``E + diag(a)``."""


@dataclass(frozen=True, eq=False)
class Errors(ABC):
    """The covariance E, which is ``variance`` times a working matrix."""

    layout: Layout
    variance: float

    @property
    def diagonal(self) -> Array | float:
        """The variance of each row's error."""
        return self.variance

    @abstractmethod
    def multiply(self, values: Array) -> Array:
        """The product of E and (N, k) values, in a new array."""

    def quadratic_form(self, values: Array) -> float:
        """The trace of ``values' E values``."""
        return float(np.einsum("nk,nk->", values, self.multiply(values)))

    @abstractmethod
    def matrices(self, rows: Array) -> Array:
        """(k, n, n): E for each of k sets of n rows. The entries of a row that is listed again do not matter."""

    @abstractmethod
    def whiten(self, values: Array) -> Array:
        """The product of an inverse root of E and (N, k) values."""

    @abstractmethod
    def leave_one_out(self, added_variances: Array) -> LeaveOneOut: ...


class IndependentErrors(Errors):
    def multiply(self, values: Array) -> Array:
        return self.variance * values

    def quadratic_form(self, values: Array) -> float:
        return self.variance * float(np.einsum("nk,nk->", values, values))

    def matrices(self, rows: Array) -> Array:
        return self.variance * (rows[:, :, None] == rows[:, None, :])

    def whiten(self, values: Array) -> Array:
        return values / np.sqrt(self.variance)

    def leave_one_out(self, added_variances: Array) -> LeaveOneOut:
        return _IndependentLeaveOneOut(self.variance, added_variances)


class _IndependentLeaveOneOut(LeaveOneOut):
    """The other rows say nothing about an independent error, so its prediction is zero."""

    def __init__(self, variance: float, added_variances: Array) -> None:
        self.conditional_variances = variance
        self._added_variances = added_variances

    def residuals(self, values: Array) -> Array:
        return values

    def log_det_terms(self) -> Array:
        return np.log(self.conditional_variances + self._added_variances)


@dataclass(frozen=True, eq=False)
class ResponseCovariance:
    """``V = S (E + sum of Z G Z') S``.

    E is the covariance of the ``errors``. Each of the ``layers`` is the ``Z G Z'`` of one factor, and the last belongs
    to the subjects. They are nested, and listed innermost first, unless there is a ``crossing``. S is diagonal and
    holds ``relative_spread``, which is None if the rows do not differ in spread.
    """

    errors: Errors
    layers: list[Layer]
    relative_spread: Array | None = None
    crossing: Crossing | None = None

    def scaled(self, values: Array, power: int) -> Array:
        """The rows of the values, multiplied by this power of S."""
        if self.relative_spread is None:
            return values
        return (values.T * self.relative_spread**power).T

    @property
    def diagonal(self) -> Array:
        """(N,): the marginal variance of each row."""
        from_layers = sum(layer.diagonal for layer in self.layers)
        return self.scaled(np.add(self.errors.diagonal, from_layers), 2)

    def multiply(self, values: Array) -> Array:
        """The product of V and (N, k) values."""
        values = self.scaled(values, 1)
        total = self.errors.multiply(values)
        for layer in self.layers:
            if layer.covariance.any():
                total += layer.multiply(values)
        return self.scaled(total, 1)

    def matrices(self, rows: Array) -> Array:
        """(k, n, n): V for each of k sets of n rows."""
        matrices = self.errors.matrices(rows) + sum(layer.matrices(rows) for layer in self.layers)
        if self.relative_spread is None:
            return matrices
        spread = self.relative_spread[rows]
        return matrices * spread[:, :, None] * spread[:, None, :]

    def whiten(self, values: Array) -> Array:
        """The product of an inverse root of V and (N, k) values."""
        if self.crossing is not None:  # The errors are then independent.
            relative = [replace(layer, covariance=layer.covariance / self.errors.variance) for layer in self.layers]
            return layers.whiten_crossed(relative, self.crossing, self.errors.whiten(self.scaled(values, -1)))
        present = [layer for layer in self.layers if layer.covariance.any()]
        # Once the errors are white, the covariance is the identity plus layers with whitened designs.
        whitened_layers = [replace(layer, design=self.errors.whiten(layer.columns)) for layer in present]
        return layers.whiten(whitened_layers, self.errors.whiten(self.scaled(values, -1)))[0]
