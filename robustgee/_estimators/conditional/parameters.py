"""The covariance as a function of a vector of parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from robustgee._data.layout import Layout
from robustgee._data.nesting import series_of
from robustgee._estimators.conditional.errors import Dense, Errors, Independent, Markov
from robustgee._estimators.conditional.precision import Variance
from robustgee._numerics.groups import Groups
from robustgee._numerics.layers import Layer
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.cov_struct._base import LIMIT


@dataclass(frozen=True, eq=False)
class Term:
    """Random effects within each of the groups. ``free`` lists the (row, column) of each free covariance."""

    groups: Groups
    design: Array | None
    free: tuple[tuple[int, int], ...] = ((0, 0),)

    @property
    def size(self) -> int:
        return 1 if self.design is None else self.design.shape[1]

    def matrix(self, values: Array) -> Array:
        matrix = np.zeros((self.size, self.size))
        for (row, column), value in zip(self.free, values, strict=True):
            matrix[row, column] = matrix[column, row] = value
        return matrix

    def entries(self, matrix: Array) -> Array:
        return np.array([matrix[place] for place in self.free])

    def gradient(self, matrix: Array) -> Array:
        """That of ``trace(matrix @ G)`` in the free covariances."""
        return self.entries(matrix + matrix.T - np.diag(matrix.diagonal()))


@dataclass(frozen=True, eq=False)
class Parameters:
    """In order: the errors' variance, each term's free covariances, any serial correlation, and the log spread's.

    ``terms`` are innermost first, and the last is the subjects' even if it has nothing free. The rows' spreads are
    ``fixed_spread * exp(spread_design @ coefficients)``. A ``dense`` structure takes the place of independent errors.
    """

    layout: Layout
    terms: list[Term]
    serial: bool = False
    dense: WorkingStructure | None = None
    fixed_spread: Array | None = None
    spread_design: Array | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's covariances are."""
        ends = np.cumsum([1, *(len(term.free) for term in self.terms)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def n_variances(self) -> int:
        return self.spans[-1].stop

    @property
    def size(self) -> int:
        return self.n_variances + self.serial + (0 if self.spread_design is None else self.spread_design.shape[1])

    @property
    def serial_range(self) -> tuple[float, float]:
        """A fractional power of a correlation needs it positive."""
        return -LIMIT if series_of(self.layout)[1].whole else 1e-4, LIMIT

    def with_dense(self, structure: WorkingStructure) -> Self:
        return replace(self, dense=structure)

    def matrices(self, theta: Array) -> list[Array]:
        return [term.matrix(theta[span]) for term, span in zip(self.terms, self.spans, strict=True)]

    def variance(self, theta: Array) -> Variance:
        errors: Errors = Independent(self.layout, theta[0])
        if self.dense is not None:
            errors = Dense(self.layout, theta[0], self.dense)
        elif self.serial:
            errors = Markov(self.layout, theta[0], theta[self.n_variances])
        spread = self.fixed_spread
        if self.spread_design is not None:
            spread = np.exp(self.spread_design @ theta[self.n_variances + self.serial :]) * (
                1 if spread is None else spread
            )
        pairs = zip(self.terms, self.matrices(theta), strict=True)
        return Variance(errors, [Layer(term.groups, term.design, matrix) for term, matrix in pairs], spread)

    def start(self, within: float) -> Array:
        """For residuals of variance 1, of which this share lies between neighbouring rows."""
        theta, count = np.zeros(self.size), sum(term.size for term in self.terms if term.free)
        theta[0] = within if count else 1.0
        for term, span in zip(self.terms, self.spans, strict=True):
            theta[span] = term.entries(np.eye(term.size) * (1 - within) / max(count, 1))
        if self.serial:
            theta[self.n_variances] = np.clip(_FIRST_SERIAL if count else 1 - within, *self.serial_range)
        return theta


# Beside random effects, the search for a serial correlation starts here.
_FIRST_SERIAL = 0.2
