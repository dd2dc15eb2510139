"""Covariances that are sums of terms of low rank. If those are nested, no matrix is larger than a term's rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from robustgee._numerics.crossing import Crossing, roots_of_identity_plus
from robustgee._numerics.groups import Groups
from robustgee._numerics.linalg import product
from robustgee._typing import Array

# Speed only: a stack of matrices with at most so many columns is stored entry by entry.
_FEW_COLUMNS = 16
# Speed only: from this many matrices on, sweeping them together is faster than LAPACK's inverse of each,
_MANY_MATRICES = 100
# if they have at most this many rows.
_LARGEST_SWEPT = 10


@dataclass(frozen=True, eq=False)
class Layer:
    """The covariance ``Z G Z'`` that random effects give to the rows of each group.

    ``design`` is Z, or None for a column of ones. ``covariance`` is G.
    """

    groups: Groups
    design: Array | None
    covariance: Array

    @property
    def columns(self) -> Array:
        """(N, q): Z as an array, even if it is a column of ones."""
        if self.design is None:
            return np.ones((len(self.groups.code), 1))
        return self.design

    @property
    def diagonal(self) -> Array:
        """(N,): the variance that the layer gives to each row."""
        if self.design is None:
            return np.full(len(self.groups.code), self.covariance.item())
        return np.einsum("nq,nq->n", self.design @ self.covariance, self.design)

    def multiply(self, values: Array) -> Array:
        """The product of ``Z G Z'`` and (N, k) values."""
        totals = self.groups.products(self.design, values)
        return self.groups.expand(self.design, stacked_product(self.covariance[None], totals))

    def matrices(self, rows: Array) -> Array:
        """(k, n, n): ``Z G Z'`` for each of k sets of n rows."""
        columns = np.ones((*rows.shape, 1)) if self.design is None else self.design[rows]
        code = self.groups.code[rows]
        in_same_group = code[:, :, None] == code[:, None, :]
        return columns @ self.covariance @ columns.transpose(0, 2, 1) * in_same_group


def stacked_product(first: Array, second: Array) -> Array:
    """``first @ second`` for two stacks of tiny matrices, for which a sum of outer products is faster."""
    # NumPy's inner loop should run along the stack, unless the matrices are wide.
    order: Literal["F", "K"] = "F" if second.shape[2] <= _FEW_COLUMNS else "K"
    total = np.multiply(first[:, :, :1], second[:, :1], order=order)
    for inner in range(1, first.shape[2]):
        total += np.multiply(first[:, :, inner, None], second[:, None, inner], order=order)
    return total


def stacked_inverse(matrices: Array) -> tuple[Array, Array]:
    """The inverses and the determinants of a stack of matrices. Up to two by two, closed forms are far faster."""
    if matrices.shape[1] == 1:
        return 1 / matrices, matrices[:, 0, 0]
    if matrices.shape[1] > 2:
        return np.linalg.inv(matrices), np.linalg.det(matrices)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    determinants = a * d - b * c
    inverses = np.array([[d, -b], [-c, a]])
    inverses /= determinants
    return inverses.transpose(2, 0, 1), determinants


def stacked_eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a stack of symmetric matrices, in closed form up to two by two."""
    if matrices.shape[1] == 1:
        return matrices[:, 0], np.ones_like(matrices)
    if matrices.shape[1] > 2:
        return np.linalg.eigh(matrices)
    (a, b), (_, d) = matrices.transpose(1, 2, 0)
    centres = (a + d) / 2
    radii = np.hypot((a - d) / 2, b)
    angles = np.arctan2(2 * b, a - d) / 2  # This is the direction of the larger eigenvalue.
    cosines = np.cos(angles)
    sines = np.sin(angles)
    eigenvectors = np.array([[-sines, cosines], [cosines, sines]])
    return np.array([centres - radii, centres + radii]).T, eigenvectors.transpose(2, 0, 1)


def definite_inverses(matrices: Array) -> Array:
    """The inverses of a stack of positive definite matrices. Many small ones are swept all at once."""
    count, size, _ = matrices.shape
    if count < _MANY_MATRICES or size > _LARGEST_SWEPT:
        return np.linalg.inv(matrices)
    # This is Gauss-Jordan elimination in place, which needs no pivoting for such matrices.
    swept = matrices.transpose(1, 2, 0).copy()
    for place in range(size):
        pivots = swept[place, place].copy()
        column = swept[:, place].copy()
        column[place] = 0
        swept[:, place] = 0
        swept[place, place] = 1
        swept[place] /= pivots
        swept -= column[:, None] * swept[place]
    return np.ascontiguousarray(swept.transpose(2, 0, 1))


def whiten(layers: Sequence[Layer], values: Array) -> tuple[Array, float]:
    """Whiten (N, k) values whose covariance is the identity plus the layers, which are listed innermost first.

    The log determinant of that covariance is returned too. Each layer is removed by its symmetric inverse root, so the
    order of the rows cannot matter. The designs of the outer layers are whitened along with the values.
    """
    designs = [layer.columns for layer in layers]
    log_det = 0.0
    for position, layer in enumerate(layers):
        root = _InverseRoot(layer.groups, designs[position], layer.covariance)
        log_det += root.log_det
        values = root.multiply(values)
        for outer in range(position + 1, len(layers)):
            designs[outer] = root.multiply(designs[outer])
    return values, log_det


def whiten_crossed(layers: Sequence[Layer], crossing: Crossing, values: Array) -> Array:
    """Whiten (N, k) values whose covariance is the identity plus layers that are crossed.

    Once the eliminated layer is removed, the covariance is ``I + F F'``, where F is the whitened design of the other
    effects in units of their standard deviations. If ``L L' = I + F'F``, an inverse root of that is
    ``I - F inverse(L' + I) inverse(L) F'``.
    """
    first = layers[crossing.eliminated]
    first_root = _InverseRoot(first.groups, first.columns, first.covariance)
    codes = {position: layers[position].groups.code for position in crossing.places}
    columns = {position: layers[position].columns @ _root(layers[position].covariance) for position in crossing.places}
    design = crossing.design(codes, columns)

    first_information = first.groups.products(first.columns, first.columns)
    posterior = np.linalg.solve(
        np.eye(len(first.covariance)) + first.covariance @ first_information, first.covariance[None]
    )
    couplings = first.groups.matrix(first.design) @ design
    roots = roots_of_identity_plus(crossing.information(design, np.ones(len(values)), couplings, posterior))

    values = first_root.multiply(values)
    totals = (design.T @ first_root.multiply(values)).reshape(crossing.n_blocks, crossing.width, values.shape[1])
    effects = np.linalg.solve(roots.transpose(0, 2, 1) + np.eye(crossing.width), np.linalg.solve(roots, totals))
    return values - first_root.multiply(design @ effects.reshape(design.shape[1], values.shape[1]))


def _root(covariance: Array) -> Array:
    """A matrix whose product with its transpose is the covariance, which may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))


class _InverseRoot:
    """The symmetric inverse root of ``I + F F'`` in each group, where ``F F' = Z G Z'``.

    It is ``I - F M F'``. M has the eigenvectors of ``F'F``, and the eigenvalues ``1 / (s (1 + s))``, where s is the
    root of 1 plus an eigenvalue of ``F'F``.
    """

    def __init__(self, groups: Groups, design: Array, covariance: Array) -> None:
        self._groups = groups
        self._factor = product(design, _root(covariance))
        eigenvalues, eigenvectors = stacked_eigh(groups.products(self._factor, self._factor))
        roots = np.sqrt(1 + np.maximum(eigenvalues, 0))
        scaled = eigenvectors / (roots * (1 + roots))[:, None]
        self._middle = stacked_product(scaled, eigenvectors.transpose(0, 2, 1))
        #: The log determinant of ``I + F F'``, summed over the groups.
        self.log_det = 2 * float(np.log(roots).sum())

    def multiply(self, values: Array) -> Array:
        totals = self._groups.products(self._factor, values)
        shared = self._groups.expand(self._factor, stacked_product(self._middle, totals))
        return np.subtract(values, shared, out=shared)
