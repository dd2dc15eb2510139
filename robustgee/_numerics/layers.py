"""Covariances that are sums of nested low-rank terms, handled with matrices no larger than a term's rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows: ``code`` numbers each row's group, from 0 to ``count - 1``."""

    code: Array
    count: int

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.code)

    @cached_property
    def _membership(self) -> sparse.csr_array:
        kind = np.int32 if len(self.code) < 2**31 else np.int64
        rows, bounds = np.argsort(self.code, kind="stable"), np.append(0, np.cumsum(self.sizes))
        return sparse.csr_array((np.ones(len(rows)), rows.astype(kind), bounds.astype(kind)))

    @cached_property
    def _starts(self) -> Array | None:
        """Where each group begins, if the groups are in order and few enough rows for that to be the faster way."""
        steps = np.diff(self.code, prepend=-1)
        return np.flatnonzero(steps) if len(steps) < 3000 and (steps >= 0).all() else None

    def sums(self, values: Array) -> Array:
        return self._membership @ values if self._starts is None else np.add.reduceat(values, self._starts, axis=0)

    def products(self, design: Array | None, values: Array) -> Array:
        """(count, q, k): each group's ``design' values``. A design of None is a column of ones."""
        if design is None:
            return self.sums(values)[:, None]
        return np.stack([self.sums(column[:, None] * values) for column in design.T], axis=1)

    def spread(self, design: Array | None, coefficients: Array) -> Array:
        """(N, k): each row of the design times its group's (q, k) coefficients."""
        if design is None:
            return coefficients[:, 0].take(self.code, axis=0)
        total = design[:, :1] * coefficients[:, 0].take(self.code, axis=0)
        for position in range(1, design.shape[1]):
            total += design[:, position, None] * coefficients[:, position].take(self.code, axis=0)
        return total


@dataclass(frozen=True, eq=False)
class Layer:
    """The term ``Z G Z'`` within each group. ``design`` is Z, or None for a column of ones."""

    groups: Groups
    design: Array | None
    covariance: Array

    @property
    def columns(self) -> Array:
        return np.ones((len(self.groups.code), 1)) if self.design is None else self.design

    @property
    def variances(self) -> Array:
        if self.design is None:
            return np.full(len(self.groups.code), self.covariance.item())
        return np.einsum("nq,nq->n", self.design @ self.covariance, self.design)

    def times(self, values: Array) -> Array:
        return self.groups.spread(
            self.design, multiply(self.covariance[None], self.groups.products(self.design, values))
        )

    def whiten_intercepts(self, values: Array, variance: float) -> Array:
        """Under a design of ones and independent errors of this variance, the symmetric root has a closed form."""
        ratio = max(self.covariance.item(), 0) / variance
        roots = np.sqrt(1 + ratio * self.groups.sizes)
        shared = (self.groups.sums(values) * (ratio / (roots * (1 + roots)))[:, None]).take(self.groups.code, axis=0)
        return np.multiply(np.subtract(values, shared, out=shared), variance**-0.5, out=shared)

    def matrices(self, rows: Array) -> Array:
        """(k, n, n), for each of the k sets of rows."""
        columns, code = self.columns[rows], self.groups.code[rows]
        return columns @ self.covariance @ columns.transpose(0, 2, 1) * (code[:, :, None] == code[:, None, :])


def multiply(first: Array, second: Array) -> Array:
    """Products of two stacks of tiny matrices, for which a sum of outer products is far faster than matmul."""
    total = first[:, :, :1] * second[:, :1]
    for inner in range(1, first.shape[2]):
        total += first[:, :, inner, None] * second[:, None, inner]
    return total


def inverses(matrices: Array) -> tuple[Array, Array]:
    """The inverses and determinants of a stack, in closed form up to two by two."""
    if matrices.shape[1] == 1:
        return 1 / matrices, matrices[:, 0, 0]
    if matrices.shape[1] > 2:
        return np.linalg.inv(matrices), np.linalg.det(matrices)
    a, b, c, d = matrices.reshape(-1, 4).T
    determinants = a * d - b * c
    return (np.array([d, -b, -c, a]) / determinants).T.reshape(-1, 2, 2), determinants


def whiten(layers: Sequence[Layer], values: Array) -> tuple[Array, float]:
    """Whiten (N, k) values under the identity plus the layers, innermost first; and the log determinant.

    Each layer takes its symmetric root, so the order of the rows cannot matter.
    """
    designs, log_det = [layer.columns for layer in layers], 0.0
    for position, layer in enumerate(layers):
        variances, vectors = np.linalg.eigh(layer.covariance)
        design = designs[position] @ (vectors * np.sqrt(np.maximum(variances, 0)))
        sizes = layer.groups.products(design, design)
        sizes, turns = (sizes[:, 0], np.ones_like(sizes)) if design.shape[1] == 1 else np.linalg.eigh(sizes)
        roots = np.sqrt(1 + np.maximum(sizes, 0))
        shrink = multiply(turns / (roots * (1 + roots))[:, None], turns.transpose(0, 2, 1))
        log_det += 2 * float(np.log(roots).sum())
        values, *designs[position + 1 :] = (
            each - layer.groups.spread(design, multiply(shrink, layer.groups.products(design, each)))
            for each in (values, *designs[position + 1 :])
        )
    return values, log_det
