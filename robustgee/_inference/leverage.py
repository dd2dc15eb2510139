"""Each subject's leverage, and the small-sample corrections and degrees of freedom that follow from it.

With the whitened design ``QR``, subject i has ``G = Q_i'Q_i`` and ``A = (I - G)^(-1/2)``. All that is needed of them
is ``Q_i A``, which also equals ``(I - Q_i Q_i')^(-1/2) Q_i``, so each subject works on the smaller side of its block.
For least squares the results equal the CR2 covariance, Satterthwaite degrees of freedom and HTZ test of Pustejovsky
and Tipton (2018).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustgee._data.panel import Panel
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._typing import Array

_SATURATED = 1 - 1e-7
# Under this leverage a power series is faster than eigenvalues, and it is summed to this relative error.
_SMALL, _SERIES_ERROR = 0.01, 1e-10
# If no subject has this leverage, a contrast's degrees of freedom are within 0.2% of those that ignore it.
_NEGLIGIBLE = 1e-3
# Speed only: the cells of the blocks that are kept for reuse, and of the arrays that one pass may build.
_CACHED_CELLS, _PASS_CELLS = 20_000_000, 4_000_000


@dataclass(frozen=True, eq=False)
class _Block:
    """Some subjects: a (k, m, r) factor of each G, with m the smaller side, and (k, m, m) ``bends``.

    A is the identity plus ``factor' bends factor``, and ``products`` is ``factor factor'``.
    """

    subjects: Array
    factor: Array
    products: Array
    bends: Array

    def adjusted(self, directions: Array) -> Array:
        """(k, m, q): the factor times A times the (r, q) directions."""
        k, m, r = self.factor.shape
        plain = (self.factor.reshape(k * m, r) @ directions).reshape(k, m, -1)
        return plain + self._change @ plain

    @cached_property
    def _change(self) -> Array:
        return self.products @ self.bends


class Leverage:
    """``root`` maps working coordinates to those in which the design is orthonormal."""

    def __init__(self, panel: Panel, design: Array) -> None:
        self.panel, self.design = panel, design
        self.root = inverse_root(gram(design))
        self._kept: list[_Block] | None = None

    @property
    def columns(self) -> Array:
        """(N, r): Q."""
        return self.design @ self.root

    @cached_property
    def by_row(self) -> Array:
        parts = (part @ self.root for part in np.array_split(self.design, self.design.size // 100_000 + 1))
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    @cached_property
    def by_subject(self) -> Array:
        totals = np.empty(self.panel.n_subjects)
        for block in self._blocks():
            totals[block.subjects] = np.einsum("kii->k", block.products)
        return totals

    def _compute(self) -> Iterator[_Block]:
        size = len(self.root)
        for subjects, rows in self.panel.blocks(max(size * min(size, int(self.panel.sizes.max())), 1)):
            factor = (self.design.take(rows.ravel(), axis=0) @ self.root).reshape(*rows.shape, size)
            if rows.shape[1] > size:
                factor = _square_factors(factor)
            products = factor @ np.ascontiguousarray(factor.transpose(0, 2, 1))
            yield _Block(subjects, factor, products, _bends(products))

    def _blocks(self) -> Iterator[_Block]:
        size = len(self.root)
        if np.minimum(self.panel.sizes, size).sum() * size > _CACHED_CELLS:
            return self._compute()
        if self._kept is None:
            self._kept = list(self._compute())
        return iter(self._kept)

    def adjust(self, subject_scores: Array, times: int) -> Array:
        """Apply A to each subject's score: once for Kauermann and Carroll, twice for Mancl and DeRouen."""
        scores = subject_scores @ self.root
        for block in self._blocks():
            own = scores[block.subjects]
            for _ in range(times):
                inner = np.einsum("kab,kb->ka", block.bends, np.einsum("kab,kb->ka", block.factor, own))
                own += np.einsum("kab,ka->kb", block.factor, inner)
            scores[block.subjects] = own
        return scores @ np.linalg.inv(self.root)

    def shares_of(self, score: Array) -> Array:
        """(K, r): the part of a total score that each subject's leverage accounts for."""
        return self.panel.sums(self.design * (self.design @ (self.root @ (score @ self.root)))[:, None])

    def saturated(self) -> list[tuple[int, Array]]:
        """Each subject that alone determines some directions of the coefficients, with those directions."""
        found = []
        for subject in np.flatnonzero(self.by_subject > _SATURATED):  # At most r of them.
            rows = self.design[slice(*self.panel.bounds[subject : subject + 2])] @ self.root
            _, values, vectors = np.linalg.svd(rows, full_matrices=False)
            if values[0] ** 2 > _SATURATED:
                found.append((int(subject), vectors[values**2 > _SATURATED].T))
        return found

    def df_each(self, contrasts: Array, rough: bool = False) -> Array:
        """Satterthwaite's degrees of freedom for each row of ``contrasts``. ``rough`` allows an error of 0.2%."""
        directions = (contrasts @ self.root).T
        directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        if rough and self.by_subject.max() < _NEGLIGIBLE:
            trace, squares = self._plain_moments(directions)
        else:
            parts = np.array_split(directions, directions.size * len(directions) // _PASS_CELLS + 1, axis=1)
            trace, squares = np.hstack([self._moments(part) for part in parts if part.shape[1]] or [np.empty((2, 0))])
        return np.maximum(np.where(trace > 1e-9, trace**2 / np.maximum(squares, 1e-300), 1), 1)

    def _plain_moments(self, directions: Array) -> tuple[Array, Array]:
        squares = np.zeros(directions.shape[1])
        for block in self._blocks():
            plain = (block.factor.reshape(-1, len(directions)) @ directions).reshape(*block.factor.shape[:2], -1)
            squares += (np.einsum("kms,kms->ks", plain, plain) ** 2).sum(axis=0)
        return (directions**2).sum(axis=0), squares

    def _moments(self, directions: Array) -> Array:
        """(2, q): the traces of P and of its square."""
        size, count = directions.shape
        trace, squares, cross = np.zeros(count), np.zeros(count), np.zeros((count, size, size))
        for block in self._blocks():
            adjusted = block.adjusted(directions)
            own = np.einsum("kms,kms->ks", adjusted, adjusted)
            shared = np.einsum("kms,kms->ks", adjusted, block.products @ adjusted)
            trace += (own - shared).sum(axis=0)
            squares += (own * (own - 2 * shared)).sum(axis=0)
            pulled = (np.ascontiguousarray(adjusted.transpose(0, 2, 1)) @ block.factor).transpose(1, 0, 2)
            cross += pulled.transpose(0, 2, 1) @ pulled
        return np.array([trace, squares + (cross**2).sum(axis=(1, 2))])

    def df_joint(self, contrasts: Array) -> float:
        """The degrees of freedom of the Wishart law that matches the sandwich of several contrasts."""
        directions = np.linalg.qr((contrasts @ self.root).T)[0]
        if saturated := self.saturated():
            # What one subject determines is missing from the sandwich, so standardise by what is left.
            hidden = np.column_stack([each for _, each in saturated]).T @ directions
            values, vectors = np.linalg.eigh(np.eye(len(contrasts)) - gram(hidden))
            directions = directions @ (vectors / np.sqrt(np.maximum(values, 1e-9)))
        (size, count), total = directions.shape, 0.0
        factors, adjusted = [], []
        by_pairs = (
            np.minimum(self.panel.sizes, size).sum() ** 2 * (size + count) < self.panel.n_subjects * (size * count) ** 2
        )
        cross = np.zeros((0, 0) if by_pairs else (size * count,) * 2)
        for block in self._blocks():
            own = block.adjusted(directions)
            squares = own @ own.transpose(0, 2, 1)
            shared = block.products @ squares
            # Each subject's own term is that of all its variance, less the part that the pairs below count again.
            for sign, part in ((1, squares - shared), (-1, shared)):
                total += sign * float(np.einsum("kab,kba->", part, part) + (np.einsum("kaa->k", part) ** 2).sum())
            if by_pairs:
                factors.append(block.factor)
                adjusted.append(own)
            else:
                cross += gram((block.factor.transpose(0, 2, 1) @ own).reshape(len(own), -1))
        if by_pairs:
            total += _pair_terms(factors, adjusted)
        else:
            products = cross.reshape(size, count, size, count)
            total += float(np.einsum("asbt,bsat->", products, products) + (products**2).sum())
        return max(count * (count + 1) / max(total, 1e-300), 1.0)


def _pair_terms(factors: list[Array], adjusted: list[Array]) -> float:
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


def _square_factors(columns: Array) -> Array:
    """(k, r, r) matrices with the same cross-products as the (k, n, r) ones."""
    shares = np.ascontiguousarray(columns.transpose(0, 2, 1)) @ columns
    ridge = 1e-13 * np.einsum("kii->k", shares) + 1e-300
    return np.linalg.cholesky(shares + ridge[:, None, None] * np.eye(shares.shape[1])).transpose(0, 2, 1).copy()


def _bends(products: Array) -> Array:
    """``((I - H)^(-1/2) - I) / H`` for a stack, with a pseudo-inverse: by its power series where H is small."""
    traces = np.einsum("kii->k", products)
    small = traces < _SMALL
    if not small.any():
        values, vectors = np.linalg.eigh(products)
        roots = np.sqrt(1 - np.minimum(values, _SATURATED))
        bends = np.where(values < _SATURATED, 1 / (roots * (1 + roots)), -1 / np.maximum(values, _SATURATED))
        return (vectors * bends[:, None, :]) @ vectors.transpose(0, 2, 1)
    n_terms = max(int(np.log(_SERIES_ERROR) / np.log(max(traces[small].max(), 1e-9))), 2)
    factors = np.cumprod(1 - 0.5 / np.arange(1, n_terms + 1))
    series, step = factors[-1] * products, products.shape[1] + 1
    for factor in factors[-2:0:-1]:
        series.reshape(len(series), -1)[:, ::step] += factor
        series = products @ series
    series.reshape(len(series), -1)[:, ::step] += factors[0]
    if not small.all():
        series[~small] = _bends(products[~small])
    return series
