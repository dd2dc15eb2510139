"""The covariance of a mixed model, as a working structure."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, Self

import numpy as np
from scipy import linalg

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import nesting_of, series_of
from robustgee._estimators.conditional.covariance.errors import ResponseCovariance
from robustgee._estimators.conditional.covariance.parameters import Parameters, Term
from robustgee._estimators.conditional.normal import precision_of
from robustgee._estimators.mixed.identification import depends_on
from robustgee._messages import number
from robustgee._numerics.crossing import Crossing
from robustgee._numerics.groups import Groups
from robustgee._numerics.linalg import by_row, gram, inverse_root
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.cov_struct._serial import decayed

#: A variance under this share of the errors' variance is on its boundary, and is reported as zero.
BOUNDARY = 1e-7


@pickled_as("RandomEffects")
class RandomEffects(WorkingStructure):
    """The sum of each factor's ``Z G Z'`` and the covariance of the errors, scaled to a correlation matrix.

    ``levels``, ``blocks`` and ``n_correlated`` describe the columns of the layout's ``effects``, as in ``RandomTerms``.
    ``labels`` names them in messages.

    A fitted copy holds the estimates: ``covariance`` for all the effects, ``variance`` for the errors, and
    ``dep_params`` for the serial correlation of errors that are one ``step`` apart. If the errors differ in spread,
    ``error_spread`` has the factor on the standard deviation of each fitted row. If the design does not identify
    all the parameters, ``unidentified`` marks the arbitrary entries of the covariance. The errors are its last effect.
    """

    uses_levels = True
    # Older pickles have neither.
    labels: Sequence[str] = ()
    unidentified: Array | None = None

    def __init__(
        self, levels: list[int], blocks: list[int], n_correlated: int, serial: bool, labels: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.labels = labels
        self.levels = levels
        self.blocks = blocks
        self.n_correlated = n_correlated
        self.serial = serial
        self.covariance = np.empty((0, 0))
        self.variance = np.nan
        self.error_spread: Array | None = None
        self.step = np.nan

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 2 had ``cov_re`` and ``vcomp`` in place of the covariance, and levels for the components alone."""
        state = dict(state)
        if "blocks" not in state:
            n_correlated = state["n_correlated"]
            cov_re = state.pop("cov_re")
            state["covariance"] = np.diag(np.append(cov_re.diagonal(), state.pop("vcomp")))
            state["covariance"][: len(cov_re), : len(cov_re)] = cov_re
            state["blocks"] = [0] * n_correlated + list(range(1, len(state["levels"]) + 1))
            state["levels"] = [0] * n_correlated + state["levels"]
            state["error_spread"] = None
        self.__dict__.update(state)

    @property
    def cov_re(self) -> Array:
        """The covariance of the subjects' correlated effects."""
        return self.covariance[: self.n_correlated, : self.n_correlated]

    @property
    def vcomp(self) -> Array:
        """The variances of all the other effects."""
        return self.covariance.diagonal()[self.n_correlated :]

    @property
    def orders_visits(self) -> bool:  # type: ignore[override]
        return self.serial

    def _without_rows(self) -> Self:
        return self.with_values(error_spread=None)

    def term_columns(self) -> list[list[int]]:
        """The columns of ``effects`` for each term of the fit. Each factor has one, and the subjects' is last."""
        levels = reversed(range(max(self.levels, default=0) + 1))
        return [[column for column, of_column in enumerate(self.levels) if of_column == level] for level in levels]

    def _block_columns(self, columns: list[int]) -> list[list[int]]:
        return [list(block) for _, block in groupby(columns, key=lambda column: self.blocks[column])]

    def basis(self, layout: Layout) -> Array:
        """The matrix that makes the columns of each correlated block orthonormal, with a mean square of 1.

        The fit works with the columns in this basis, so that their units and origins do not matter.
        """
        assert layout.effects is not None
        cross_products = gram(layout.effects) / layout.n_rows
        basis = np.diag(1 / np.sqrt(np.maximum(cross_products.diagonal(), 1e-300)))
        for block in self._block_columns(list(range(len(self.levels)))):
            if len(block) > 1:
                basis[np.ix_(block, block)] = inverse_root(cross_products[np.ix_(block, block)])
        return basis

    def parameters(self, layout: Layout, basis: Array) -> Parameters:
        """The variance parameters of the effects in this basis."""
        assert layout.effects is not None
        effects = layout.effects @ basis
        factors = nesting_of(layout).groups[::-1]
        terms = []
        for groups, columns in zip(factors, self.term_columns(), strict=True):
            design = np.asfortranarray(effects[:, columns])
            is_intercept = len(columns) <= 1 and np.allclose(design, 1, rtol=1e-12, atol=0)
            block_sizes = tuple(len(block) for block in self._block_columns(columns))
            terms.append(Term(groups, None if is_intercept else design, block_sizes))

        crossing = None
        if layout.crossed is not None:
            blocks = factors[-1] if layout.crossed == "within subjects" else Groups.whole(layout.n_rows)
            crossing = Crossing.of(factors, [term.n_effects for term in terms], blocks)
        return Parameters(layout, terms, self.serial, for_errors_only=True, crossing=crossing)

    def covariance_of_effects(self, matrices: list[Array], basis: Array) -> Array:
        """The covariance of all the user's effects, from each term's G in the basis."""
        covariance = np.zeros(basis.shape)
        for columns, matrix in zip(self.term_columns(), matrices, strict=True):
            covariance[np.ix_(columns, columns)] = matrix[: len(columns), : len(columns)]
        return basis @ covariance @ basis.T

    def fitted(self, parameters: Parameters, theta: Array, unit: float, reference_spread: float) -> Self:
        """A copy with the estimates that theta gives, for a response that was measured in this unit.

        ``variance`` is that of an error whose relative spread is the ``reference_spread``.
        """
        matrices = []
        for term, matrix in zip(parameters.terms, parameters.matrices(theta), strict=True):
            for block in term.block_slices:
                eigenvalues, eigenvectors = np.linalg.eigh(matrix[block, block])
                eigenvalues[eigenvalues <= BOUNDARY * theta[0]] = 0
                matrix[block, block] = (eigenvectors * eigenvalues) @ eigenvectors.T
            matrices.append(matrix)
        error_spread = parameters.spreads(theta)[1]
        fitted = self.with_values(
            covariance=self.covariance_of_effects(matrices, self.basis(parameters.layout)) * unit**2,
            variance=float(theta[0] * (unit * reference_spread) ** 2),
            error_spread=None if error_spread is None else error_spread / reference_spread,
        )
        if self.serial:
            fitted.dep_params = float(theta[parameters.serial_index])
            fitted.step = series_of(parameters.layout)[1].step
        return fitted

    def arbitrary_entries(self, parameters: Parameters, flat: Array) -> Array | None:
        """The mask for ``unidentified``, from the flat directions of theta."""
        if not flat.size:
            return None
        basis = self.basis(parameters.layout)
        steps = np.eye(parameters.size)
        gradients = [
            linalg.block_diag(self.covariance_of_effects(parameters.matrices(step), basis), step[0]) for step in steps
        ]
        return depends_on(flat, np.array(gradients).reshape(parameters.size, -1).T).reshape(gradients[0].shape)

    def label_of(self, parameters: Parameters, index: int) -> str:
        """The effect that an entry of theta belongs to, in words."""
        for term, place, columns in zip(parameters.terms, parameters.term_slices, self.term_columns(), strict=True):
            if place.start <= index < place.stop and self.labels:
                return self.labels[columns[term.free[index - place.start][0]]]
        return "the errors"

    def _fitted_parameters(self, layout: Layout) -> tuple[Parameters, Array]:
        """The parameters and theta, in the response's units. Any ``error_spread`` is that of the layout's rows."""
        parameters = self.parameters(layout, np.eye(len(self.covariance)))
        theta = [self.variance]
        for term, columns in zip(parameters.terms, self.term_columns(), strict=True):
            theta.extend(term.entries(self.covariance[np.ix_(columns, columns)]))
        if self.serial:
            theta.append(self.dep_params)
        return replace(parameters, error_spread=self.error_spread), np.array(theta)

    def _covariance(self, layout: Layout) -> ResponseCovariance:
        """V at the fitted values."""
        parameters, theta = self._fitted_parameters(layout)
        return parameters.covariance(theta)

    def draw_effects(self, layout: Layout, generator: np.random.Generator) -> Array:
        """The sum of each row's random effects, which are drawn anew for every level."""
        assert layout.effects is not None
        total = np.zeros(layout.n_rows)
        for groups, columns in zip(nesting_of(layout).groups[::-1], self.term_columns(), strict=True):
            variances, axes = np.linalg.eigh(self.covariance[np.ix_(columns, columns)])
            effects = generator.standard_normal((groups.count, len(columns))) * np.sqrt(np.maximum(variances, 0))
            total += (layout.effects[:, columns] @ axes * effects[groups.code]).sum(axis=1)
        return total

    def draw_errors(self, layout: Layout, generator: np.random.Generator) -> Array:
        """Errors of variance 1. Serial ones solve ``e_i - rho_i e_(i-1) = sqrt(1 - rho_i^2) z_i``."""
        errors = generator.standard_normal(layout.n_rows)
        if self.serial:
            order, gaps = series_of(layout)
            correlations = np.zeros(layout.n_rows)
            correlations[gaps.later] = decayed(self.dep_params, gaps.lengths / self.step)
            bands = [np.ones(layout.n_rows), -np.roll(correlations, -1)]
            errors[order] = linalg.solve_banded((1, 0), bands, errors * np.sqrt(1 - correlations**2))
        return errors

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        """Return the structure as it is, since only the mixed model's own iteration can estimate it."""
        return self

    def whiten(self, layout: Layout, values: Array) -> Array:
        parameters, theta = self._fitted_parameters(layout)
        columns = np.atleast_2d(values.T).T
        whitened = np.empty_like(columns, dtype=float)
        for rows, part in parameters.in_parts(columns.shape[1]):
            covariance = part.covariance(theta)
            whitened[rows] = covariance.whiten(by_row(np.sqrt(covariance.diagonal), columns[rows]))
        return whitened.reshape(values.shape)

    def log_det(self, layout: Layout) -> float:
        covariance = self._covariance(layout)
        return precision_of(covariance).log_det() - float(np.log(covariance.diagonal).sum())

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        covariance = self._covariance(layout)
        spread = np.sqrt(covariance.diagonal)[rows]
        return covariance.matrices(rows) / spread[:, :, None] / spread[:, None, :]

    def n_params(self) -> int:
        sizes = np.bincount(self.blocks)
        return int((sizes * (sizes + 1) // 2).sum()) + self.serial

    def summary(self) -> str:
        text = f"random effects, and errors of variance {number(self.variance)}"
        if self.serial:
            text += f" with correlation {self.dep_params:.3f} one step ({self.step:.4g} in time) apart"
        return text

    def __repr__(self) -> str:
        if np.isnan(self.variance):
            return "<RandomEffects>"
        return f"<RandomEffects: {self.summary()}>"
