"""The hat matrix ``QQ'`` of the whitened design, one subject's diagonal block at a time.

The small-sample corrections need ``G_i = Q_i'Q_i`` and ``A_i = (I - G_i)^(-1/2)``, which are r by r. Since
``Q_i A_i = (I - Q_i Q_i')^(-1/2) Q_i``, a subject with fewer than r rows can work with matrices of its own size
instead. So each subject is described by a factor ``F_i`` with ``F_i'F_i = G_i``, and as few rows as possible: ``Q_i``
itself, or an r by r Cholesky factor if the subject has more than r rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustgee._data.panel.layout import Layout, parts_of
from robustgee._data.panel.panel import Panel
from robustgee._numerics.linalg import gram, inverse_root, product, row_slices, take_rows
from robustgee._typing import Array

# An eigenvalue of G_i above this counts as 1: the subject alone determines that direction of the coefficients.
_SATURATED = 1 - 1e-7
#: Under this leverage, a power series is faster than an eigendecomposition.
SMALL_LEVERAGE = 0.04
# That series is summed to this relative error.
_SERIES_ERROR = 1e-9
# Beyond this many subjects for each coefficient, the mean leverage is under the 0.5% that the degrees of freedom may
# neglect. The blocks may then never be needed, so routes without them are tried first.
_MANY_SUBJECTS_PER_COEFFICIENT = 200
# Speed only: blocks stop shrinking at this many coefficients, since products of wide ones need many rows to be fast.
_WIDE = 40
# Speed only: the blocks are kept for reuse if their factors have at most this many cells in all.
_CACHED_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class SubjectBlock:
    """A stack of k subjects with the same number of rows. m is the smaller of that number and r.

    Attributes
    ----------
    subjects : array (k,)
        The subjects' numbers.
    factor : array (k, m, r)
        ``F_i``, with ``F_i'F_i = G_i``.
    hat : array (k, m, m)
        ``H_i = F_i F_i'``. It has the same nonzero eigenvalues as ``G_i``, and equals the subject's block of the hat
        matrix if ``F_i`` is ``Q_i``.
    """

    subjects: Array
    factor: Array
    hat: Array

    @cached_property
    def correction(self) -> Array:
        """(k, m, m): the matrices ``C_i = ((I - H_i)^(-1/2) - I) H_i^-1``, for which ``A_i = I + F_i' C_i F_i``."""
        return _correction(self.hat)

    def adjusted_factor_times(self, directions: Array) -> Array:
        """(k, m, q): ``F_i A_i`` times the (r, q) directions. It is computed as ``(I + H_i C_i) F_i`` times them."""
        k, m, r = self.factor.shape
        unadjusted = (self.factor.reshape(k * m, r) @ directions).reshape(k, m, -1)
        return (np.eye(m) + self.hat @ self.correction) @ unadjusted


class HatMatrix:
    """The leverages of the rows and subjects of a whitened design ``X = QR``.

    Attributes
    ----------
    design : array (N, r)
        X.
    root : array (r, r)
        ``R^-1``, so that ``design @ root`` is Q. A score or a contrast, as a row, times ``root`` is that score or
        contrast in the orthonormal coordinates of Q: ``R^-T U_i`` or ``R^-T l``.
    """

    def __init__(self, panel: Panel, design: Array) -> None:
        self.panel = panel
        self.design = design
        self.root = inverse_root(gram(design))
        self._cached_blocks: list[SubjectBlock] | None = None

    @property
    def n_coef(self) -> int:
        return len(self.root)

    @property
    def columns(self) -> Array:
        """(N, r): the orthonormal columns Q."""
        return self.design @ self.root

    @property
    def by_row(self) -> Array:
        """(N,): each row's leverage, the diagonal of ``QQ'``. Q is formed in runs of rows, to save memory."""
        runs = (product(self.design[rows], self.root) for rows in row_slices(self.design))
        return np.concatenate([np.einsum("ij,ij->i", run, run) for run in runs])

    @cached_property
    def by_subject(self) -> Array:
        """(K,): each subject's leverage, ``tr(G_i)``. These sum to r."""
        if self.has_many_subjects or not self._keeps_blocks:
            return self.panel.sums(self.by_row)
        leverages = np.empty(self.panel.n_subjects)
        for block in self.blocks():
            leverages[block.subjects] = np.einsum("kii->k", block.hat)
        return leverages

    @property
    def has_many_subjects(self) -> bool:
        """Whether the subjects are so many that their blocks may never be needed."""
        return self.panel.n_subjects > _MANY_SUBJECTS_PER_COEFFICIENT * self.n_coef

    @property
    def n_factor_rows(self) -> int:
        """The number of rows of all the factors ``F_i`` together."""
        return np.minimum(self.panel.sizes, self.n_coef).sum()

    def saturated(self) -> list[tuple[int, Array]]:
        """Each subject that alone determines some directions of the coefficients, with those directions.

        The directions are the eigenvectors of ``G_i`` with eigenvalue 1, as columns in orthonormal coordinates. The
        subject's residuals are zero along them, so no sandwich can estimate their variance.
        """
        saturated = []
        # The leverages sum to r, so this loop runs over at most r subjects.
        for subject in np.flatnonzero(self.by_subject > _SATURATED):
            first, stop = self.panel.bounds[subject : subject + 2]
            _, singular_values, vectors = np.linalg.svd(self.design[first:stop] @ self.root, full_matrices=False)
            is_saturated = singular_values**2 > _SATURATED
            if is_saturated.any():
                saturated.append((int(subject), vectors[is_saturated].T))
        return saturated

    def blocks(self) -> Iterator[SubjectBlock]:
        """All the subjects, a block at a time. The blocks are computed once, unless they are too large to keep."""
        if not self._keeps_blocks:
            return self._compute_blocks()
        if self._cached_blocks is None:
            self._cached_blocks = list(self._compute_blocks())
        return iter(self._cached_blocks)

    def runs(self) -> Iterator[tuple[slice, slice, Layout]]:
        """Runs of consecutive subjects, for passes that need no blocks: the subjects, their rows, and their layout."""
        first = 0
        for rows, layout in parts_of(self.panel, self.n_coef):
            yield slice(first, first + layout.n_subjects), rows, layout
            first += layout.n_subjects

    @cached_property
    def _keeps_blocks(self) -> bool:
        return bool(self.n_factor_rows * self.n_coef <= _CACHED_CELLS)

    def _compute_blocks(self) -> Iterator[SubjectBlock]:
        n_coef = self.n_coef
        cells_per_subject = max(min(n_coef, _WIDE) * int(np.median(self.panel.sizes)), 1)
        for subjects, rows in self.panel.blocks(cells_per_subject):
            factor = (take_rows(self.design, rows.ravel()) @ self.root).reshape(*rows.shape, n_coef)
            if rows.shape[1] > n_coef:
                factor = _square_factors(factor)
            hat = factor @ np.ascontiguousarray(factor.transpose(0, 2, 1))
            yield SubjectBlock(subjects, factor, hat)


def n_series_terms(leverage: float) -> int:
    """How many terms a power series in a matrix with this small a trace needs, to reach ``_SERIES_ERROR``."""
    return max(int(np.log(_SERIES_ERROR) / np.log(max(leverage, 1e-9))), 2)


def _square_factors(tall_factors: Array) -> Array:
    """(k, r, r) Cholesky factors with the same cross-products ``G_i`` as the (k, n, r) matrices ``Q_i``."""
    cross_products = np.ascontiguousarray(tall_factors.transpose(0, 2, 1)) @ tall_factors
    # G_i is often singular, as when a covariate is constant within the subject. A tiny ridge lets it be factored.
    ridge = 1e-13 * np.einsum("kii->k", cross_products) + 1e-300
    lower = np.linalg.cholesky(cross_products + ridge[:, None, None] * np.eye(cross_products.shape[1]))
    return lower.transpose(0, 2, 1).copy()


def _correction(hat: Array) -> Array:
    """``C = ((I - H)^(-1/2) - I) H^-1`` for a stack of matrices H, each by the faster of two routes."""
    leverages = np.einsum("kii->k", hat)
    is_small = leverages < SMALL_LEVERAGE
    if not is_small.any():
        return _correction_by_eigenvalues(hat)
    correction = _correction_by_series(hat, n_series_terms(leverages[is_small].max()))
    if not is_small.all():
        correction[~is_small] = _correction_by_eigenvalues(hat[~is_small])
    return correction


def _correction_by_eigenvalues(hat: Array) -> Array:
    """An eigenvalue h of H gives C the eigenvalue ``(1 / s - 1) / h``, where ``s = sqrt(1 - h)``.

    That is computed as ``1 / (s (1 + s))``, which also holds at h = 0. At h = 1 the pseudo-inverse puts 0 in place of
    ``1 / s``, which leaves ``-1 / h``.
    """
    values, vectors = np.linalg.eigh(hat)
    roots = np.sqrt(1 - np.minimum(values, _SATURATED))
    corrections = np.where(values < _SATURATED, 1 / (roots * (1 + roots)), -1 / np.maximum(values, _SATURATED))
    return (vectors * corrections[:, None, :]) @ vectors.transpose(0, 2, 1)


def _correction_by_series(hat: Array, n_terms: int) -> Array:
    """``C = c_1 I + c_2 H + c_3 H^2 + ...``, by Horner's rule.

    The ``c_n = (1 - 1/2) (1 - 1/4) ... (1 - 1/(2n))`` are the binomial coefficients of ``(1 - h)^(-1/2)``.
    """
    coefficients = np.cumprod(1 - 0.5 / np.arange(1, n_terms + 1))
    series = coefficients[-1] * hat
    for coefficient in coefficients[-2:0:-1]:
        _add_to_diagonals(series, coefficient)
        series = hat @ series
    _add_to_diagonals(series, coefficients[0])
    return series


def _add_to_diagonals(stack: Array, value: float) -> None:
    """Add a multiple of the identity to each matrix of a contiguous stack, in place."""
    stack.reshape(len(stack), -1)[:, :: stack.shape[1] + 1] += value
