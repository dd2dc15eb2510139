"""The sums over all pairs of subjects that degrees of freedom need, each in the cheapest form for the design.

The symbols are those of ``degrees_of_freedom``. Each class here accumulates one sum: ``add`` takes a block of subjects,
as their (k, m, r) factors ``F_i`` and their (k, m, q) vectors ``z_i`` for q contrasts, and ``total`` gives the result.
Every sum includes the pairs with i = j.

- Satterthwaite's degrees of freedom need ``sum_ij (v_i'v_j)^2`` for each contrast, where ``v_i = F_i'z_i``.
  ``DensePairSum`` and ``SparsePairSum`` compute that.
- A joint test needs ``sum_ij [tr(M_ij M_ij) + tr(M_ij)^2]``, where ``M_ij = Z_i' F_i F_j' Z_j`` is q by q.
  ``JointSumByCoefficients`` and ``JointSumByRows`` compute that.
"""

import numpy as np
from scipy import sparse

from robustgee._inference.covariance.hat_matrix import HatMatrix
from robustgee._numerics.linalg import gram
from robustgee._typing import Array

# One multiplication in a sparse product costs about as much as this many in a dense one.
_SPARSE_COST = 200
# The sparsity of a design is judged from at most this many subjects.
_SAMPLED_SUBJECTS = 200
# In the user's columns, the sums lose the square of the condition number to rounding, so it must be under this.
_MOST_CONDITION = 1e4
# Entries under this size are rounding errors of a zero, given that the columns have unit length.
_ROUNDING = 1e-13
# Speed only: a design is wide from this many coefficients.
_WIDE = 20
# Speed only: this many contrasts are taken at a time in a narrow design.
_CONTRASTS_IF_NARROW = 20
# Speed only: in a wide design, no more than this many contrasts at a time stay in the processor's cache.
_CONTRASTS_IF_WIDE = 8
# Speed only: about this many pairs of rows are taken at a time.
_ROW_PAIRS = 200_000


class DensePairSum:
    """``sum_ij (v_i'v_j)^2`` for each contrast, as the sum of the squared entries of the r by r ``sum_i v_i v_i'``."""

    def __init__(self, n_coef: int, n_contrasts: int) -> None:
        self._cross_products = np.zeros((n_contrasts, n_coef, n_coef))

    def add(self, factor: Array, z: Array) -> None:
        batch_size = _CONTRASTS_IF_NARROW if factor.shape[2] < _WIDE else _CONTRASTS_IF_WIDE
        for first in range(0, len(self._cross_products), batch_size):
            batch = slice(first, first + batch_size)
            v = np.ascontiguousarray(z[:, :, batch].transpose(0, 2, 1)) @ factor
            v = v.transpose(1, 0, 2)  # The axes are now contrast, subject and coefficient.
            self._cross_products[batch] += v.transpose(0, 2, 1) @ v

    def total(self) -> Array:
        return np.einsum("sab,sab->s", self._cross_products, self._cross_products)


class SparsePairSum:
    """``sum_ij (v_i'v_j)^2`` for each contrast, where each subject has few nonzero columns, as with a factor for sites.

    Orthonormal coordinates destroy those zeros, so the sum is taken in the columns of the user's design. The r by r
    matrix T, ``to_user_columns``, leads back to them: ``Q T`` is that design, whitened, with columns of unit length.
    The vectors ``T'v_i`` are sparse, and with ``S = sum_i (T'v_i) (T'v_i)'``::

        sum_ij (v_i'v_j)^2 = tr([S (T'T)^-1]^2)
    """

    def __init__(self, to_user_columns: Array) -> None:
        self._to_user_columns = to_user_columns
        # For each block: the nonzero entries of the T'v_i, their columns, and how many of them each subject has.
        self._values: list[Array] = []
        self._columns: list[Array] = []
        self._counts: list[Array] = []

    def in_user_columns(self, factor: Array) -> tuple[Array, Array]:
        """The (k, m, r) factors ``F_i T``, and a (k, r) mask of each subject's nonzero columns."""
        user_factor = (factor.reshape(-1, factor.shape[2]) @ self._to_user_columns).reshape(factor.shape)
        is_nonzero = np.einsum("kma,kma->ka", user_factor, user_factor) > _ROUNDING**2
        return user_factor, is_nonzero

    def add(self, factor: Array, z: Array) -> None:
        k, m, _ = factor.shape
        user_factor, is_nonzero = self.in_user_columns(factor)
        subjects, columns = np.nonzero(is_nonzero)
        # Each row of this sparse matrix holds one nonzero column of one F_i T, at the positions of that subject's
        # z_i. Its product with the stacked z_i therefore lists the nonzero entries of every T'v_i.
        entries = user_factor[subjects, :, columns].ravel()
        positions = (m * subjects[:, None] + np.arange(m)).ravel()
        row_bounds = m * np.arange(len(subjects) + 1)
        nonzero_columns = sparse.csr_array((entries, positions, row_bounds), shape=(len(subjects), k * m))
        self._values.append(nonzero_columns @ z.reshape(k * m, -1))
        self._columns.append(columns)
        self._counts.append(is_nonzero.sum(axis=1))

    def total(self) -> Array:
        columns = np.concatenate(self._columns)
        row_bounds = np.append(0, np.cumsum(np.concatenate(self._counts)))
        metric = np.linalg.inv(self._to_user_columns.T @ self._to_user_columns)
        shape = (len(row_bounds) - 1, len(metric))
        totals = []
        for values_of_contrast in np.ascontiguousarray(np.vstack(self._values).T):
            v = sparse.csr_array((values_of_contrast, columns, row_bounds), shape=shape)
            product = (v.T @ v) @ metric
            totals.append(np.einsum("ab,ba->", product, product))
        return np.array(totals)


def pair_sum_for(hat_matrix: HatMatrix, n_contrasts: int) -> DensePairSum | SparsePairSum:
    """The cheaper accumulator of ``sum_ij (v_i'v_j)^2``, judged by the first block of subjects.

    A subject costs ``r^2`` dense multiplications, or the square of its number of nonzero columns in sparse ones.
    """
    basis = hat_matrix.panel.predictor.design_basis
    dense_cost = hat_matrix.n_coef**2
    is_unrestricted = basis.shape == hat_matrix.root.shape
    if is_unrestricted and dense_cost > _SPARSE_COST:
        to_user_columns = np.linalg.inv(basis @ hat_matrix.root)
        to_user_columns /= np.linalg.norm(to_user_columns, axis=0)
        sparse_sum = SparsePairSum(to_user_columns)
        sample = next(hat_matrix.blocks()).factor[:_SAMPLED_SUBJECTS]
        is_nonzero = sparse_sum.in_user_columns(sample)[1]
        sparse_cost = _SPARSE_COST * np.mean(is_nonzero.sum(axis=1) ** 2)
        if sparse_cost < dense_cost and np.linalg.cond(to_user_columns) < _MOST_CONDITION:
            return sparse_sum
    return DensePairSum(hat_matrix.n_coef, n_contrasts)


class JointSumByCoefficients:
    """``sum_ij [tr(M_ij M_ij) + tr(M_ij)^2]``, in one pass over the subjects. This suits many subjects.

    Let ``v_is`` be the ``v_i`` of contrast s, and ``S[a, s, b, t] = sum_i v_is[a] v_it[b]``. Then, with the sums on
    the right over all four indices::

        sum_ij tr(M_ij M_ij) = sum S[a, s, b, t] S[b, s, a, t]
        sum_ij tr(M_ij)^2    = sum S[a, s, b, t]^2
    """

    def __init__(self, n_coef: int, n_contrasts: int) -> None:
        self._shape = (n_coef, n_contrasts, n_coef, n_contrasts)
        self._cross_products = np.zeros((n_coef * n_contrasts, n_coef * n_contrasts))

    def add(self, factor: Array, z: Array) -> None:
        v = factor.transpose(0, 2, 1) @ z
        self._cross_products += gram(v.reshape(len(v), -1))

    def total(self) -> float:
        cross_products = self._cross_products.reshape(self._shape)
        traces_of_squares = np.einsum("asbt,bsat->", cross_products, cross_products)
        squared_traces = (cross_products**2).sum()
        return float(traces_of_squares + squared_traces)


class JointSumByRows:
    """``sum_ij [tr(M_ij M_ij) + tr(M_ij)^2]``, pair by pair. This suits many coefficients and contrasts.

    ``M_ij`` has the same two traces as ``(F_i F_j') (Z_i Z_j')'``, whose size is that of the rows of ``F_i``.
    """

    def __init__(self) -> None:
        self._blocks: list[tuple[Array, Array]] = []

    def add(self, factor: Array, z: Array) -> None:
        self._blocks.append((factor, z))

    def total(self) -> float:
        total = 0.0
        for first, (factor, z) in enumerate(self._blocks):
            for second, (other_factor, other_z) in enumerate(self._blocks[: first + 1]):
                # The terms are symmetric in i and j, so two different blocks are visited once and counted twice.
                multiplicity = 1 if first == second else 2
                n_row_pairs = factor[..., 0].size * other_factor[..., 0].size
                n_batches = min(n_row_pairs // _ROW_PAIRS + 1, len(factor))
                for batch in np.array_split(np.arange(len(factor)), n_batches):
                    factor_products = _products_of_all_pairs(factor[batch], other_factor)
                    z_products = _products_of_all_pairs(z[batch], other_z)
                    pairs = factor_products @ z_products.transpose(0, 1, 3, 2)
                    squared_traces = (np.einsum("ijaa->ij", pairs) ** 2).sum()
                    traces_of_squares = np.einsum("ijab,ijba->", pairs, pairs)
                    total += float(squared_traces + traces_of_squares) * multiplicity
        return total


def _products_of_all_pairs(left: Array, right: Array) -> Array:
    """``left[i] @ right[j].T`` at ``[i, j]``, for two stacks of matrices, from a single matrix product."""
    n_columns = left.shape[2]
    products = left.reshape(-1, n_columns) @ right.reshape(-1, n_columns).T
    return products.reshape(*left.shape[:2], *right.shape[:2]).transpose(0, 2, 1, 3)


def joint_pair_sum_for(hat_matrix: HatMatrix, n_contrasts: int) -> JointSumByCoefficients | JointSumByRows:
    """The accumulator for a joint test that needs fewer multiplications."""
    n_coef = hat_matrix.n_coef
    cost_by_rows = hat_matrix.n_factor_rows**2 * (n_coef + n_contrasts)
    cost_by_coefficients = hat_matrix.panel.n_subjects * (n_coef * n_contrasts) ** 2
    if cost_by_rows < cost_by_coefficients:
        return JointSumByRows()
    return JointSumByCoefficients(n_coef, n_contrasts)
