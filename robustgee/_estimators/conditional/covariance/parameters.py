"""The covariance V as a function of the vector theta of variance parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from robustgee._data.panel.layout import Layout, parts_of
from robustgee._data.panel.views import series_of
from robustgee._estimators.conditional.covariance.errors import Errors, IndependentErrors, ResponseCovariance
from robustgee._estimators.conditional.covariance.matrix_errors import MatrixErrors
from robustgee._estimators.conditional.covariance.serial_errors import AutoregressiveErrors
from robustgee._numerics.crossing import Crossing
from robustgee._numerics.groups import Groups
from robustgee._numerics.layers import Layer
from robustgee._numerics.linalg import take_rows
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.cov_struct._base import LIMIT

# In a model with random effects, the search for a serial correlation starts at this value.
_STARTING_CORRELATION = 0.2
# A correlation that is raised to fractional powers must be positive, and is kept above this.
_LEAST_POSITIVE_CORRELATION = 1e-4


@dataclass(frozen=True, eq=False)
class Term:
    """Random effects for each of the ``groups``, with a covariance matrix G.

    ``design`` is Z, or None for a column of ones. G is block diagonal, with ``block_sizes`` effects in each block. With
    no blocks, G is zero.
    """

    groups: Groups
    design: Array | None
    block_sizes: tuple[int, ...] = (1,)

    @cached_property
    def block_slices(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(np.cumsum([0, *self.block_sizes]).tolist())]

    @cached_property
    def free(self) -> list[tuple[int, int]]:
        """The (row, column) of each entry in the lower triangle of G that is estimated."""
        rows = [(row, block.start) for block in self.block_slices for row in range(block.start, block.stop)]
        return [(row, column) for row, first in rows for column in range(first, row + 1)]

    @property
    def n_effects(self) -> int:
        return 1 if self.design is None else self.design.shape[1]

    def matrix(self, entries: Array) -> Array:
        """G, from its free entries."""
        matrix = np.zeros((self.n_effects, self.n_effects))
        for (row, column), value in zip(self.free, entries, strict=True):
            matrix[row, column] = matrix[column, row] = value
        return matrix

    def entries(self, matrix: Array) -> Array:
        """The free entries of a matrix."""
        return np.array([matrix[place] for place in self.free])

    def trace_gradient(self, matrix: Array) -> Array:
        """The derivatives of ``trace(matrix @ G)`` with respect to the free entries of G."""
        entries = self.entries(matrix + matrix.T)
        entries[self._on_diagonal] /= 2
        return entries

    @cached_property
    def _on_diagonal(self) -> Array:
        return np.array([row == column for row, column in self.free], dtype=bool)


@dataclass(frozen=True, eq=False)
class Parameters:
    """What each entry of theta means. In order, theta holds:

    1. the variance of the errors;
    2. the free entries of G for each of the ``terms``;
    3. the AR(1) correlation, if the errors are ``serial``;
    4. the coefficients of the log spread, one for each column of ``spread_design``.

    There is one term for each factor. They are nested, and listed innermost first, unless there is a ``crossing``. The
    last is the subjects', and is there even if it has no free entry, since its design defines the effects by which a
    subject is judged. A ``matrix_structure`` takes the place of independent errors, and keeps its own parameters
    outside theta.

    ``fixed_spread`` multiplies the whole of a row's residual, and ``error_spread`` its error alone. The modelled
    spreads ``exp(spread_design @ coefficients)`` multiply the whole residual too, unless they are ``for_errors_only``.
    """

    layout: Layout
    terms: list[Term]
    serial: bool = False
    matrix_structure: WorkingStructure | None = None
    fixed_spread: Array | None = None
    error_spread: Array | None = None
    spread_design: Array | None = None
    for_errors_only: bool = False
    crossing: Crossing | None = None

    @cached_property
    def term_slices(self) -> list[slice]:
        """Where in theta each term's entries are."""
        ends = np.cumsum([1, *(len(term.free) for term in self.terms)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def n_linear(self) -> int:
        """How many variances and covariances theta begins with. V is linear in those."""
        return self.term_slices[-1].stop

    @cached_property
    def variance_indices(self) -> list[int]:
        """Where in theta the variances of the random effects are."""
        pairs = zip(self.terms, self.term_slices, strict=True)
        return [
            place.start + index
            for term, place in pairs
            for index, (row, column) in enumerate(term.free)
            if row == column
        ]

    @property
    def serial_index(self) -> int:
        """Where in theta the AR(1) correlation is, if there is one."""
        return self.n_linear

    @property
    def spread_slice(self) -> slice:
        """Where in theta the coefficients of the log spread are."""
        start = self.n_linear + self.serial
        count = 0 if self.spread_design is None else self.spread_design.shape[1]
        return slice(start, start + count)

    @property
    def has_free_spreads(self) -> bool:
        """Whether some visits or strata have variances of their own."""
        return self.spread_design is not None

    @cached_property
    def spread_strata(self) -> tuple[Array, Array]:
        """The distinct rows of a ``spread_design`` of indicators, and each row's place among them. A power has none."""
        design = self.spread_design
        assert design is not None
        if design.shape[1] == 1 and len(np.unique(design)) > 2:
            return design[:0], np.empty(0, dtype=int)
        # A centred indicator is positive only in its own stratum, and the first stratum has none.
        codes = (design > 0) @ np.arange(1, design.shape[1] + 1)
        first_rows, strata = np.unique(codes, return_index=True, return_inverse=True)[1:]
        return design[first_rows], strata

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.spread_slice.stop

    @property
    def serial_range(self) -> tuple[float, float]:
        """The bounds of the AR(1) correlation. It can be negative only if every gap is a whole number of steps."""
        if series_of(self.layout)[1].whole:
            return -LIMIT, LIMIT
        return _LEAST_POSITIVE_CORRELATION, LIMIT

    def of_rows(self, layout: Layout, rows: Array | slice) -> "Parameters":
        """The same parameters for some subjects' rows, which have this layout. There must be no other factor."""

        def take(values: Array | None) -> Array | None:
            if values is None:
                return None
            return values[rows] if isinstance(rows, slice) else take_rows(values, rows)

        (term,) = self.terms
        return replace(
            self,
            layout=layout,
            terms=[replace(term, groups=Groups(layout.subject, layout.n_subjects), design=take(term.design))],
            fixed_spread=take(self.fixed_spread),
            error_spread=take(self.error_spread),
            spread_design=take(self.spread_design),
        )

    def in_parts(self, n_columns: int) -> Iterator[tuple[slice, "Parameters"]]:
        """Runs of whole subjects, each as its rows and its parameters, for work on a table with so many columns.

        That saves time and memory. There is a single run unless V has only subjects' effects and independent errors.
        """
        if self.layout.levels is not None or self.serial or self.matrix_structure is not None:
            yield slice(None), self
            return
        for rows, layout in parts_of(self.layout, n_columns):
            yield rows, self if layout is self.layout else self.of_rows(layout, rows)

    def matrices(self, theta: Array) -> list[Array]:
        """G for each term."""
        return [term.matrix(theta[place]) for term, place in zip(self.terms, self.term_slices, strict=True)]

    def spreads(self, theta: Array) -> tuple[Array | None, Array | None]:
        """The relative spreads of the whole residuals, and the further ones of the errors alone. None stands for 1."""
        if self.spread_design is None:
            return self.fixed_spread, self.error_spread
        modelled = np.exp(self.spread_design @ theta[self.spread_slice])
        if self.for_errors_only:
            return self.fixed_spread, _product(self.error_spread, modelled)
        return _product(self.fixed_spread, modelled), self.error_spread

    def covariance(self, theta: Array) -> ResponseCovariance:
        """V at these parameters."""
        whole_spread, error_spread = self.spreads(theta)
        pairs = zip(self.terms, self.matrices(theta), strict=True)
        layers = [Layer(term.groups, term.design, matrix) for term, matrix in pairs]
        if error_spread is not None:
            # S multiplies the layers too, so their designs are divided by the part of it that is the errors' own.
            layers = [replace(layer, design=layer.columns / error_spread[:, None]) for layer in layers]
            whole_spread = _product(whole_spread, error_spread)
        return ResponseCovariance(self._errors(theta), layers, whole_spread, self.crossing)

    def _errors(self, theta: Array) -> Errors:
        if self.matrix_structure is not None:
            return MatrixErrors(self.layout, theta[0], self.matrix_structure)
        if self.serial:
            return AutoregressiveErrors(self.layout, theta[0], theta[self.serial_index])
        return IndependentErrors(self.layout, theta[0])

    def starting_theta(self, within_share: float) -> Array:
        """Parameters for residuals of variance 1, of which neighbouring rows do not have this share in common.

        The rest of the variance is divided equally among the random effects, or else is put down to serial correlation.
        """
        theta = np.zeros(self.size)
        n_effects = sum(term.n_effects for term in self.terms if term.free)
        if n_effects:
            theta[0] = within_share
            correlation = _STARTING_CORRELATION
            for term, place in zip(self.terms, self.term_slices, strict=True):
                theta[place] = term.entries(np.eye(term.n_effects) * (1 - within_share) / n_effects)
        else:
            theta[0] = 1.0
            correlation = 1 - within_share
        if self.serial:
            theta[self.serial_index] = np.clip(correlation, *self.serial_range)
        return theta


def _product(first: Array | None, second: Array) -> Array:
    return second if first is None else first * second
