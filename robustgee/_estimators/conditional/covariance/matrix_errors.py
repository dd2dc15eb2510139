"""Errors with any working structure, through a dense matrix for each subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import grid_of
from robustgee._estimators.conditional.covariance.errors import Errors, LeaveOneOut
from robustgee._numerics.layers import definite_inverses
from robustgee._typing import Array
from robustgee.cov_struct import Cholesky, Unstructured, WorkingStructure

# Each layout's batches of subjects, kept for as long as the layout lives.
_BATCHES: "WeakKeyDictionary[Layout, dict[bool, list[tuple[Array, Array, Array]]]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Block:
    """A batch of k subjects with n ``rows`` (k, n) each, in order. Subject i has the matrix ``distinct[kinds[i]]``."""

    rows: Array
    distinct: Array
    kinds: Array

    @cached_property
    def positions(self) -> Array | slice:
        """The rows as one index. It is a slice if they are consecutive, which spares copying their values."""
        first = int(self.rows[0, 0])
        if self.rows[-1, -1] - first == self.rows.size - 1:
            return slice(first, first + self.rows.size)
        return self.rows.ravel()

    def gather(self, values: Array) -> Array:
        """Arrange the block's rows of (N, ...) values as (k, n, ...)."""
        return values[self.positions].reshape(*self.rows.shape, *values.shape[1:])

    def multiply(self, values: Array, out: Array) -> None:
        """Multiply each subject's rows of the (N, q) values by its matrix, and put the products in the same rows."""
        gathered = self.gather(values)
        if values.shape[1] != 1:
            products = self.distinct[self.kinds] @ gathered
        elif len(self.distinct) == 1:
            products = gathered[:, :, 0] @ self.distinct[0].T
        else:
            products = np.einsum("kij,kj->ki", self.distinct[self.kinds], gathered[:, :, 0])
        out[self.positions] = products.reshape(self.rows.size, values.shape[1])

    def with_matrices(self, distinct: Array) -> "Block":
        return replace(self, distinct=distinct)


@dataclass(frozen=True, eq=False)
class MatrixErrors(Errors):
    structure: WorkingStructure

    @cached_property
    def blocks(self) -> list[Block]:
        layout = self.layout
        shares_matrices = type(self.structure) in (Cholesky, Unstructured)
        blocks = []
        for rows, firsts, kinds in _batches(layout, shares_matrices):
            blocks.append(Block(rows, self.variance * self.structure.working_matrix(layout, rows[firsts]), kinds))
        return blocks

    @property
    def diagonal(self) -> Array:
        variances = np.empty(self.layout.n_rows)
        for block in self.blocks:
            variances[block.rows] = np.einsum("kii->ki", block.distinct)[block.kinds]
        return variances

    def multiply(self, values: Array) -> Array:
        result = np.empty(values.shape)
        for block in self.blocks:
            block.multiply(values, result)
        return result

    def matrices(self, rows: Array) -> Array:
        return self.variance * self.structure.working_matrix(self.layout, rows)

    def whiten(self, values: Array) -> Array:
        return self.structure.whiten(self.layout, values) / np.sqrt(self.variance)

    def leave_one_out(self, added_variances: Array) -> LeaveOneOut:
        return _MatrixLeaveOneOut(self, added_variances)


def _batches(layout: Layout, shares_matrices: bool) -> list[tuple[Array, Array, Array]]:
    """For each batch of subjects of one size: their rows, the first subject of each kind, and each subject's kind.

    If the structure ``shares_matrices``, subjects with the same visits are of one kind. Otherwise no two are.
    """
    known = _BATCHES.setdefault(layout, {})
    if shares_matrices not in known:
        keys = grid_of(layout).patterns.code if shares_matrices else np.arange(layout.n_subjects)
        known[shares_matrices] = [
            (rows, *np.unique(keys[subjects], return_index=True, return_inverse=True)[1:])
            for subjects, rows in layout.blocks(int(layout.sizes.max()))
        ]
    return known[shares_matrices]


def prediction_operators(matrices: Array, added: Array) -> tuple[Array, Array]:
    """For (k, n, n) covariances with (k, n) added variances: the matrices that give the conditional residuals, and c.

    A row of the inverse covariance, divided by its diagonal entry, gives that row minus its prediction.
    """
    identity = np.eye(added.shape[1])
    inverses = definite_inverses(matrices + added[:, :, None] * identity)
    operators = inverses / np.einsum("kii->ki", inverses)[:, :, None]
    # Row j of the operator times column j of the covariance is c + a. Leaving a out of it spares a subtraction that
    # would lose every digit when a is huge.
    return operators, np.einsum("kij,kij->ki", operators, matrices)


class _MatrixLeaveOneOut(LeaveOneOut):
    """Subjects of one kind share an inverse. Those with an added variance then get their own, in a later block."""

    def __init__(self, errors: MatrixErrors, added_variances: Array) -> None:
        self._covariances: list[Block] = []
        self._operators: list[Block] = []
        self._variances = np.empty(len(added_variances))
        self.conditional_variances = self._variances
        has_added = errors.layout.sums(added_variances) > 0
        for block in errors.blocks:
            own = np.flatnonzero(has_added[errors.layout.subject[block.rows[:, 0]]])
            if len(block.distinct) == len(block.rows):  # No two subjects are of one kind.
                own = np.arange(len(block.rows))
            else:
                self._invert(block, np.zeros(block.distinct.shape[:2]))
            if len(own):
                rows = block.rows[own]
                self._invert(Block(rows, block.distinct[block.kinds[own]], np.arange(len(own))), added_variances[rows])

    def _invert(self, block: Block, added: Array) -> None:
        """Invert each distinct matrix with its row of ``added`` variances, and set the conditional variances."""
        operators, variances = prediction_operators(block.distinct, added)
        self._covariances.append(block.with_matrices(block.distinct + added[:, :, None] * np.eye(added.shape[1])))
        self._operators.append(block.with_matrices(operators))
        self._variances[block.positions] = variances.take(block.kinds, axis=0).ravel()

    def residuals(self, values: Array) -> Array:
        result = np.empty(values.shape)
        for block in self._operators:
            block.multiply(values, result)
        return result

    def log_det_terms(self) -> Array:
        terms = np.zeros(len(self._variances))
        for block in self._covariances:
            terms[block.rows[:, 0]] = np.linalg.slogdet(block.distinct)[1][block.kinds]
        return terms
