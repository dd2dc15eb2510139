"""The predictor as a function of working coefficients.

Solvers never see the caller's parameters. They work with coefficients in a well-conditioned basis,
``params = origin + basis @ coef``, which makes every fit indifferent to the units and location of
the covariates. A linear restriction is just a smaller basis with another origin.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from robustgee._numerics.linalg import product, stacked_triangles, take_rows, to_correlation
from robustgee._numerics.sparse_design import SparseDesign
from robustgee._typing import Array

# Speed only: a design with this many cells is factorised from its cross-products, if it is well conditioned.
_LARGE = 50_000
# Cross-products lose nothing if, scaled to a unit diagonal, they have no eigenvalue under this.
_WELL_CONDITIONED = 1e-6

# A constructed variable adds nothing if it is this many times as large as its part outside the span of the design.
_NEARLY_COLLINEAR = 1e9


@dataclass(frozen=True, eq=False)
class Predictor:
    """``exog @ params + offset``. Shapes: exog (N, p), offset (N,), origin (p,), basis (p, r)."""

    exog: Array
    offset: Array | None
    origin: Array
    basis: Array

    is_linear: ClassVar[bool] = True

    @property
    def n_coef(self) -> int:
        return self.basis.shape[1]

    @property
    def reported(self) -> slice:
        """The working coefficients that the parameters depend on."""
        return slice(None)

    @property
    def design_basis(self) -> Array:
        """The basis, with a row for any intercept that is not among the parameters."""
        return self.basis

    def params(self, coef: Array) -> Array:
        """The caller's parameters for the given working coefficients."""
        return self.origin + self.basis @ coef

    def coef(self, params: Array) -> Array:
        """The working coefficients nearest to the given parameters."""
        if self.n_coef == len(params):
            return np.linalg.solve(self.basis, params - self.origin)
        # Each parameter is scaled by its row of the basis, so that its units do not decide what is nearest.
        scales = np.abs(self.basis).max(axis=1, initial=0)
        scales[scales == 0] = 1
        return np.linalg.lstsq(self.basis / scales[:, None], (params - self.origin) / scales, rcond=None)[0]

    @cached_property
    def _design(self) -> Array:
        return product(self.exog, self.basis)

    @cached_property
    def sparse_design(self) -> SparseDesign | None:
        """The Jacobian in a form that is faster, if it has one."""
        return SparseDesign.of(self.exog, self.basis) if self.is_linear else None

    @cached_property
    def _constant(self) -> Array | None:
        """The predictor where the coefficients are zero. None stands for zeros."""
        if not self.origin.any():
            return self.offset
        if self.offset is None:
            return self.exog @ self.origin
        return self.exog @ self.origin + self.offset

    def value(self, coef: Array) -> Array:
        value = self._design @ coef if self.sparse_design is None else self.sparse_design.times(coef)
        return value if self._constant is None else value + self._constant

    def jacobian(self, coef: Array) -> Array:
        """(N, r): the derivatives of the predictor with respect to the working coefficients."""
        return self._design

    def take(self, rows: Array) -> Self:
        """The predictor for the given rows, in the same basis."""
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, exog=take_rows(self.exog, rows), offset=offset)

    def restrict(self, matrix: Array, values: Array) -> Self:
        """The predictor under ``matrix @ params = values``."""
        # In working coefficients the restriction is contrast @ coef = target, with rows scaled to length 1.
        contrast = matrix @ self.basis
        lengths = np.linalg.norm(contrast, axis=1)
        contrast = contrast / lengths[:, None]
        target = (values - matrix @ self.origin) / lengths

        origin = self.params(np.linalg.lstsq(contrast, target, rcond=1e-15)[0])
        _, _, right_vectors = np.linalg.svd(contrast)
        null_space = right_vectors[len(contrast) :].T
        basis = self.basis @ null_space
        # Rounding errors are cleared, so that a parameter which the restriction fixes does not move at all.
        basis[np.abs(basis) < 1e-13 * np.abs(self.basis).max(axis=1, keepdims=True)] = 0
        return replace(self, origin=origin, basis=basis)

    def with_column(self, coef: Array, column: Array) -> tuple["Predictor", Array] | None:
        """A linear predictor with one more parameter, for this column, and the parameters at which it equals this one.

        It is None if the other columns already span the new one.
        """
        if self.is_linear and len(coef) == len(self.origin):
            # The covariates are kept as given where they can be, since leverage weights look at their columns.
            return extended(self.exog, self.offset, self.params(coef), column)
        # A restricted or nonlinear mean is replaced by its tangent plane.
        design = self.jacobian(coef)
        return extended(design, self.value(coef) - design @ coef, coef, column)


@dataclass(frozen=True, eq=False)
class Curve(Predictor):
    """``function(params, exog) + offset``, with ``origin`` at the starting values."""

    function: Callable[[Array, Array], Array]
    gradient: Callable[[Array, Array], Array]

    is_linear = False

    def value(self, coef: Array) -> Array:
        value = self.function(self.params(coef), self.exog)
        return value if self.offset is None else value + self.offset

    def jacobian(self, coef: Array) -> Array:
        return self.gradient(self.params(coef), self.exog) @ self.basis


def extended(design: Array, offset: Array | None, params: Array, column: Array) -> tuple[Predictor, Array] | None:
    columns = np.column_stack([design, column])
    basis, collinear = orthogonal_basis(columns)
    # The last entry of the basis is one over the root mean square of the new column's part outside the design.
    if collinear or np.abs(basis[-1, -1]) * np.sqrt(np.mean(column**2)) > _NEARLY_COLLINEAR:
        return None
    return Predictor(columns, offset, np.zeros(len(basis)), basis), np.append(params, 0)


def _triangle(exog: Array) -> Array:
    """R of the QR decomposition. Cross-products give it far faster, unless the columns are nearly collinear."""
    if exog.size < _LARGE:
        return np.asarray(np.linalg.qr(exog, mode="r"))
    with np.errstate(all="ignore"):
        products = exog.T @ exog
        correlation = to_correlation(products)
    if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > _WELL_CONDITIONED:
        return np.linalg.cholesky(products).T
    return np.asarray(np.linalg.qr(stacked_triangles(exog), mode="r"))


def orthogonal_basis(exog: Array) -> tuple[Array, list[int]]:
    """A basis that makes the columns orthogonal with mean square 1, and any collinear columns.

    At full rank the list is empty. Otherwise its last item is the first column that is a combination of earlier ones,
    its other items are the columns in that combination, and the basis is of no use.
    """
    n_rows, n_columns = exog.shape
    triangle = _triangle(exog)
    lengths = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(lengths > 0, lengths, 1)
    redundant = np.flatnonzero(np.abs(triangle.diagonal()) < 1e-12)
    if len(redundant):
        column = int(redundant[0])
        combination = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        involved = np.flatnonzero(np.abs(combination) > 1e-9).tolist()
        return np.eye(n_columns), [*involved, column]
    basis = np.triu(np.linalg.inv(triangle)) * np.sqrt(n_rows) / lengths[:, None]
    return basis, []
