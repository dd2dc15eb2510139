"""Speed only: a dense design that is a sparse matrix times a basis, as it is under a factor with many levels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from robustgee._typing import Array

# The sparse form is faster from this many columns on,
_MANY_COLUMNS = 40
# if at most this share of the entries are not zero.
_LARGEST_SHARE = 0.15
# Cross-products lose twice the digits of the basis's condition number, so that number must be under this.
_MOST_CONDITION = 1e3


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """The design ``columns @ basis``."""

    columns: sparse.csr_array
    basis: Array

    @classmethod
    def of(cls, exog: Array, basis: Array) -> Self | None:
        """The sparse form of ``exog @ basis``, or None if it would be slower or less exact."""
        if basis.shape[1] < _MANY_COLUMNS or np.count_nonzero(exog) > _LARGEST_SHARE * exog.size:
            return None
        lengths = np.sqrt(np.einsum("np,np->p", exog, exog))
        if not np.linalg.cond(lengths[:, None] * basis) < _MOST_CONDITION:
            return None
        rows, places = np.nonzero(exog)
        return cls(sparse.csr_array((exog[rows, places], (rows, places)), exog.shape), basis)

    def take(self, rows: Array) -> Self:
        return type(self)(self.columns[rows], self.basis)

    def times(self, coef: Array) -> Array:
        return self.columns @ (self.basis @ coef)

    def weighted_sum(self, weights: Array) -> Array:
        """The sum of the rows, each times its weight. Weights (k, N) give k such sums."""
        return (weights @ self.columns) @ self.basis

    def gram(self, weights: Array) -> Array:
        """The weighted cross-products."""
        products = self.columns.T @ (self.columns * weights[:, None])
        return self.basis.T @ (products @ self.basis)
