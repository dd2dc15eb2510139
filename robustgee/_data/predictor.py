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

from robustgee._numerics.linalg import product, stacked_triangles, to_correlation
from robustgee._typing import Array

# From so many cells, and with no eigenvalue of the columns' cosines under this, cross-products lose nothing.
_LARGE, _WELL_CONDITIONED = 50_000, 1e-6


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

    def params(self, coef: Array) -> Array:
        return self.origin + self.basis @ coef

    def coef(self, params: Array) -> Array:
        """The working coefficients nearest to the given parameters."""
        if self.n_coef == len(params):
            return np.linalg.solve(self.basis, params - self.origin)
        size = np.abs(self.basis).max(axis=1, initial=0)
        size[size == 0] = 1
        return np.linalg.lstsq(self.basis / size[:, None], (params - self.origin) / size, rcond=None)[0]

    @cached_property
    def _design(self) -> Array:
        return product(self.exog, self.basis)

    @cached_property
    def _constant(self) -> Array | None:
        if not self.origin.any():
            return self.offset
        return self.exog @ self.origin + (0 if self.offset is None else self.offset)

    def value(self, coef: Array) -> Array:
        value = self._design @ coef
        return value if self._constant is None else value + self._constant

    def jacobian(self, coef: Array) -> Array:
        return self._design

    def take(self, rows: Array) -> Self:
        return replace(self, exog=self.exog[rows], offset=None if self.offset is None else self.offset[rows])

    def restrict(self, matrix: Array, values: Array) -> Self:
        """The predictor under ``matrix @ params = values``."""
        contrast = matrix @ self.basis
        size = np.linalg.norm(contrast, axis=1)
        contrast, shortfall = contrast / size[:, None], (values - matrix @ self.origin) / size
        origin = self.params(np.linalg.lstsq(contrast, shortfall, rcond=1e-15)[0])
        free = np.linalg.svd(contrast)[2][len(contrast) :].T
        basis = self.basis @ free
        basis[np.abs(basis) < 1e-13 * np.abs(self.basis).max(axis=1, keepdims=True)] = 0
        return replace(self, origin=origin, basis=basis)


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

    The list is empty at full rank. Otherwise it ends with the first column that the earlier ones
    determine, after those that take part, and the basis is of no use.
    """
    n_rows, n_columns = exog.shape
    triangle = _triangle(exog)
    size = np.linalg.norm(triangle, axis=0)
    triangle = triangle / np.where(size > 0, size, 1)
    redundant = np.flatnonzero(np.abs(triangle.diagonal()) < 1e-12)
    if len(redundant):
        last = int(redundant[0])
        combination = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        return np.eye(n_columns), [*np.flatnonzero(np.abs(combination) > 1e-9).tolist(), last]
    return np.triu(np.linalg.inv(triangle)) * np.sqrt(n_rows) / size[:, None], []
