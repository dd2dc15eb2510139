"""The covariance of a mixed model, as a working structure."""

from typing import Self

import numpy as np

from robustgee._data.layout import Layout
from robustgee._data.nesting import nesting_of, series_of
from robustgee._estimators.conditional.parameters import Parameters, Term
from robustgee._estimators.conditional.precision import Precision, Variance
from robustgee._messages import number
from robustgee._numerics.linalg import by_row, gram, inverse_root
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.cov_struct._serial import decayed

# A variance under this share of the errors' is on its boundary at zero.
_BOUNDARY = 1e-7


@pickled_as("RandomEffects")
class RandomEffects(WorkingStructure):
    """``Z G Z'`` plus the errors' covariance, scaled to a correlation.

    The layout's ``effects`` are the ``n_correlated`` columns of ``re_formula``, and then a column for each variance
    component. ``levels`` gives each component's level, where 0 is the subject. Once fitted, ``cov_re``, ``vcomp``,
    ``variance`` and ``dep_params``, the serial correlation one ``step`` apart, hold the estimates.
    """

    uses_levels = True

    def __init__(self, n_correlated: int, levels: list[int], serial: bool) -> None:
        super().__init__()
        self.n_correlated, self.levels, self.serial = n_correlated, levels, serial
        self.cov_re, self.vcomp, self.variance, self.step = np.empty((0, 0)), np.empty(0), np.nan, np.nan

    @property
    def orders_visits(self) -> bool:  # type: ignore[override]
        return self.serial

    def places(self) -> list[list[int]]:
        """The columns of each term, innermost first. The last term has all of the subject's own."""
        inner = sorted(
            (index for index, level in enumerate(self.levels) if level), key=lambda index: -self.levels[index]
        )
        own = [self.n_correlated + index for index, level in enumerate(self.levels) if not level]
        return [*([self.n_correlated + index] for index in inner), [*range(self.n_correlated), *own]]

    def basis(self, layout: Layout) -> Array:
        """Makes the correlated columns orthonormal and the others of unit size, so that no unit of theirs matters."""
        assert layout.effects is not None
        squares, count = gram(layout.effects) / layout.n_rows, self.n_correlated
        basis = np.diag(1 / np.sqrt(np.maximum(squares.diagonal(), 1e-300)))
        basis[:count, :count] = inverse_root(squares[:count, :count]) if count else 0
        return basis

    def parameters(self, layout: Layout, basis: Array) -> Parameters:
        assert layout.effects is not None
        design, groups, count, terms = layout.effects @ basis, nesting_of(layout).groups, self.n_correlated, []
        for columns in self.places():
            level = self.levels[columns[0] - count] if columns and columns[0] >= count else 0
            free = [(i, j) for i, column in enumerate(columns) for j in range(i + 1) if i == j or column < count]
            is_one = np.allclose(design[:, columns], 1, rtol=1e-12, atol=0)
            own = None if is_one and len(columns) < 2 else np.asfortranarray(design[:, columns])
            terms.append(Term(groups[level], own, tuple(free)))
        return Parameters(layout, terms, self.serial)

    def fitted(self, parameters: Parameters, theta: Array, unit: float) -> Self:
        """A copy with the values of these parameters, which are in this unit of the response."""
        basis = self.basis(parameters.layout)
        whole, count = np.zeros(basis.shape), self.n_correlated
        for columns, matrix in zip(self.places(), parameters.matrices(theta), strict=True):
            values, vectors = np.linalg.eigh(matrix[: len(columns), : len(columns)])
            whole[np.ix_(columns, columns)] = (vectors * np.where(values > _BOUNDARY * theta[0], values, 0)) @ vectors.T
        whole = basis @ whole @ basis.T * unit**2
        return self.with_values(
            cov_re=whole[:count, :count],
            vcomp=whole.diagonal()[count:].copy(),
            variance=float(theta[0] * unit**2),
            dep_params=float(theta[parameters.n_variances]) if self.serial else None,
            step=series_of(parameters.layout)[1].step if self.serial else np.nan,
        )

    def _variance(self, layout: Layout) -> Variance:
        whole, count = np.diag(np.append(np.zeros(self.n_correlated), self.vcomp)), self.n_correlated
        whole[:count, :count] = self.cov_re
        parameters = self.parameters(layout, np.eye(len(whole)))
        free = [
            term.entries(whole[np.ix_(columns, columns)])
            for term, columns in zip(parameters.terms, self.places(), strict=True)
        ]
        return parameters.variance(np.concatenate([[self.variance], *free, [self.dep_params] * self.serial]))

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        """Only the mixed model's own iteration can estimate it."""
        return self

    def whiten(self, layout: Layout, values: Array) -> Array:
        variance = self._variance(layout)
        return variance.whiten(by_row(np.sqrt(variance.variances), np.atleast_2d(values.T).T)).reshape(values.shape)

    def log_det(self, layout: Layout) -> float:
        variance = self._variance(layout)
        precision = Precision(variance, np.zeros(layout.n_rows), np.ones(layout.n_subjects))
        return precision.log_det() - float(np.log(variance.variances).sum())

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        variance, errors = self._variance(layout), rows[:, :, None] == rows[:, None, :]
        if self.serial:
            times, code = layout.time[rows], nesting_of(layout).groups[-1].code[rows]
            linked = decayed(self.dep_params, np.abs(times[:, :, None] - times[:, None, :]) / self.step)
            errors = np.where(errors, 1, linked * (code[:, :, None] == code[:, None, :]))
        spread = np.sqrt(variance.variances)[rows]
        matrices = self.variance * errors + sum(layer.matrices(rows) for layer in variance.layers)
        return matrices / spread[:, :, None] / spread[:, None, :]

    def n_params(self) -> int:
        return self.n_correlated * (self.n_correlated + 1) // 2 + len(self.levels) + self.serial

    def summary(self) -> str:
        errors = f"random effects, and errors of variance {number(self.variance)}"
        return errors + (
            f" with correlation {self.dep_params:.3f} one step ({self.step:.4g} in time) apart" if self.serial else ""
        )

    def __repr__(self) -> str:
        return f"<RandomEffects{'' if np.isnan(self.variance) else ': ' + self.summary()}>"
