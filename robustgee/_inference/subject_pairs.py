"""The sums over all pairs of subjects that degrees of freedom need, each in the cheapest form for the design.

For a contrast, subject i has ``v_i = factor' adjusted``. The sum of ``(v_i' v_j)^2`` is that of the squares of the
entries of ``sum(v_i v_i')``.
"""

import numpy as np
from scipy import sparse

from robustgee._typing import Array

# A sparse product costs about as much as this many dense multiplications.
_SPARSE_COST = 200
# In the caller's own columns, the sums lose the square of this condition number to rounding.
_MOST_CONDITION = 1e4
# What is left of a zero, beside the columns' unit length.
_ROUNDING = 1e-13
# Speed only: from so many coefficients, no more than so many contrasts at a time stay in the cache.
_WIDE, _AT_ONCE = 20, 8


class DensePairs:
    def __init__(self, size: int, count: int) -> None:
        self._cross = np.zeros((count, size, size))

    def add(self, factor: Array, adjusted: Array) -> None:
        count = _WIDE if factor.shape[2] < _WIDE else _AT_ONCE
        for first in range(0, len(self._cross), count):
            some = slice(first, first + count)
            pulled = (np.ascontiguousarray(adjusted[:, :, some].transpose(0, 2, 1)) @ factor).transpose(1, 0, 2)
            self._cross[some] += pulled.transpose(0, 2, 1) @ pulled

    def total(self) -> Array:
        return np.einsum("sab,sab->s", self._cross, self._cross)


class SparsePairs:
    """In the caller's own columns, where a subject has few that are not zero, as with a factor for its site."""

    def __init__(self, back: Array) -> None:
        self._back, self._columns, self._counts, self._values = back, list[Array](), list[Array](), list[Array]()

    def own_columns(self, factor: Array) -> tuple[Array, Array]:
        """The factor in those columns, and (k, r) which of them each subject has."""
        own = (factor.reshape(-1, len(self._back)) @ self._back).reshape(factor.shape)
        return own, np.einsum("kma,kma->ka", own, own) > _ROUNDING**2

    def add(self, factor: Array, adjusted: Array) -> None:
        (own, present), (k, m, _) = self.own_columns(factor), factor.shape
        subjects, columns = np.nonzero(present)
        places = (
            own[subjects, :, columns].ravel(),
            (m * subjects[:, None] + np.arange(m)).ravel(),
            m * np.arange(len(subjects) + 1),
        )
        self._values.append(sparse.csr_array(places, (len(subjects), k * m)) @ adjusted.reshape(k * m, -1))
        self._columns.append(columns)
        self._counts.append(present.sum(axis=1))

    def total(self) -> Array:
        columns, bounds = np.concatenate(self._columns), np.append(0, np.cumsum(np.concatenate(self._counts)))
        metric, totals = np.linalg.inv(self._back.T @ self._back), []
        for values in np.ascontiguousarray(np.vstack(self._values).T):
            pulled = sparse.csr_array((values, columns, bounds), (len(bounds) - 1, len(metric)))
            product = (pulled.T @ pulled) @ metric
            totals.append(np.einsum("ab,ba->", product, product))
        return np.array(totals)


def pair_sums(basis: Array, root: Array, count: int, factor: Array) -> DensePairs | SparsePairs:
    """The cheaper of the two for ``count`` contrasts, judged by some subjects' factor."""
    size = len(root)
    if basis.shape == root.shape and size**2 > _SPARSE_COST:
        back = np.linalg.inv(basis @ root)
        back /= np.linalg.norm(back, axis=0)
        found = SparsePairs(back)
        squares = np.mean(found.own_columns(factor[:200])[1].sum(axis=1) ** 2)
        if _SPARSE_COST * squares < size**2 and np.linalg.cond(back) < _MOST_CONDITION:
            return found
    return DensePairs(size, count)


def joint_pair_terms(factors: list[Array], adjusted: list[Array]) -> float:
    """The sum over all pairs of subjects of ``tr(M)^2 + tr(M M)``, for ``M = Z_i' Q_i Q_j' Z_j``, on the rows' side."""
    total = 0.0
    for first, (factor, own) in enumerate(zip(factors, adjusted, strict=True)):
        for second in range(first + 1):
            others = [each[second].reshape(-1, each[second].shape[2]) for each in (factors, adjusted)]
            for some in np.array_split(
                np.arange(len(factor)), min(factor[..., 0].size * len(others[0]) // 200_000 + 1, len(factor))
            ):
                shape = (len(some), factor.shape[1], *factors[second].shape[:2])
                links, overlaps = (
                    (rows[some].reshape(-1, rows.shape[2]) @ other.T).reshape(shape).transpose(0, 2, 1, 3)
                    for rows, other in zip((factor, own), others, strict=True)
                )
                pairs = links @ overlaps.transpose(0, 1, 3, 2)
                found = (np.einsum("ijaa->ij", pairs) ** 2).sum() + np.einsum("ijab,ijba->", pairs, pairs)
                total += float(found) * (1 if first == second else 2)
    return total
