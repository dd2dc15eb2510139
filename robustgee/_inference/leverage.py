"""Each subject's leverage, and the small-sample corrections and degrees of freedom that follow from it.

With the whitened design ``QR``, subject i has ``G = Q_i'Q_i`` and ``A = (I - G)^(-1/2)``. Both are r by r,
so no matrix of a subject's size is ever formed. For least squares the results equal the CR2 covariance,
Satterthwaite degrees of freedom and HTZ test of Pustejovsky and Tipton (2018).
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from robustgee._data.panel import Panel
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._typing import Array

_SATURATED = 1 - 1e-7
# Speed only: the leverage under which a power series is faster than eigenvalues, and the cells worth keeping.
_SMALL = 0.01
_CACHED_CELLS = 10_000_000

Block = tuple[Array, Array, Array]


class Leverage:
    """``root`` maps working coordinates to those in which the design is orthonormal."""

    def __init__(self, panel: Panel, design: Array) -> None:
        self.panel = panel
        self.root = inverse_root(gram(design))
        self.columns = design @ self.root
        self._kept: list[Block] | None = None

    @cached_property
    def by_row(self) -> Array:
        return np.einsum("ij,ij->i", self.columns, self.columns)

    @cached_property
    def by_subject(self) -> Array:
        return self.panel.sums(self.by_row)

    def _compute(self) -> Iterator[Block]:
        for subjects, rows in self.panel.blocks(len(self.root) ** 2):
            columns = self.columns.take(rows, axis=0)
            shares = np.ascontiguousarray(columns.transpose(0, 2, 1)) @ columns
            yield subjects, shares, _inverse_square_roots(shares, self.by_subject[subjects])

    def blocks(self) -> Iterable[Block]:
        """Subjects (k,), their G (k, r, r) and their A (k, r, r), kept for reuse unless that is too large."""
        if self.panel.n_subjects * self.root.size > _CACHED_CELLS:
            return self._compute()
        if self._kept is None:
            self._kept = list(self._compute())
        return self._kept

    def adjust(self, subject_scores: Array, times: int) -> Array:
        """Apply A to each subject's score: once for Kauermann and Carroll, twice for Mancl and DeRouen."""
        scores = subject_scores @ self.root
        for subjects, _, adjustments in self.blocks():
            for _ in range(times):
                scores[subjects] = np.einsum("kab,kb->ka", adjustments, scores[subjects])
        return scores @ np.linalg.inv(self.root)

    def shares_of(self, score: Array) -> Array:
        """(K, r): the part of a total score that each subject's leverage accounts for."""
        return self.panel.sums(self.columns * (self.columns @ (score @ self.root))[:, None]) @ np.linalg.inv(self.root)

    def saturated(self) -> list[tuple[int, Array]]:
        """Each subject that alone determines some directions of the coefficients, with those directions."""
        found = []
        for subject in np.flatnonzero(self.by_subject > _SATURATED):  # At most r of them.
            values, vectors = np.linalg.eigh(gram(self.columns[slice(*self.panel.bounds[subject : subject + 2])]))
            if values[-1] > _SATURATED:
                found.append((int(subject), vectors[:, values > _SATURATED]))
        return found

    def df_each(self, contrasts: Array) -> Array:
        """Satterthwaite's degrees of freedom for each row of ``contrasts``."""
        directions = (contrasts @ self.root).T
        directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        size, count = directions.shape
        trace, squares, cross = np.zeros(count), np.zeros(count), np.zeros((count, size, size))
        for subjects, shares, adjustments in self.blocks():
            adjusted = (adjustments.reshape(-1, size) @ directions).reshape(len(subjects), size, count)
            pulled = shares @ adjusted
            own, shared = np.einsum("kas,kas->ks", adjusted, pulled), np.einsum("kas,kas->ks", pulled, pulled)
            trace += (own - shared).sum(axis=0)
            squares += (own * (own - 2 * shared)).sum(axis=0)
            by_contrast = np.ascontiguousarray(pulled.transpose(2, 1, 0))
            cross += by_contrast @ by_contrast.transpose(0, 2, 1)
        squares += (cross**2).sum(axis=(1, 2))
        return np.maximum(np.where(trace > 1e-9, trace**2 / np.maximum(squares, 1e-300), 1), 1)

    def df_joint(self, contrasts: Array) -> float:
        """The degrees of freedom of the Wishart law that matches the sandwich of several contrasts."""
        directions = np.linalg.qr((contrasts @ self.root).T)[0]
        for _, saturated in self.saturated()[:1]:
            # What one subject determines is missing from the sandwich, so standardise by what is left.
            hidden = np.column_stack([saturated, *(other for _, other in self.saturated()[1:])]).T @ directions
            values, vectors = np.linalg.eigh(np.eye(len(contrasts)) - gram(hidden))
            directions = directions @ (vectors / np.sqrt(np.maximum(values, 1e-9)))
        size, count = directions.shape
        total, cross = 0.0, np.zeros((size * count, size * count))
        for subjects, shares, adjustments in self.blocks():
            adjusted = adjustments @ directions
            pulled = shares @ adjusted
            shared = pulled.transpose(0, 2, 1) @ pulled
            for sign, part in ((1, adjusted.transpose(0, 2, 1) @ pulled - shared), (-1, shared)):
                total += sign * float((part**2).sum() + (np.einsum("kss->k", part) ** 2).sum())
            cross += gram(pulled.reshape(len(subjects), -1))
        products = cross.reshape(size, count, size, count)
        total += float(np.einsum("asbt,bsat->", products, products) + (products**2).sum())
        return max(count * (count + 1) / max(total, 1e-300), 1.0)


def _inverse_square_roots(shares: Array, traces: Array) -> Array:
    """``(I - G)^(-1/2)`` for a stack: by its power series where G is small, as it is for all but a few."""
    small = traces < _SMALL
    if not small.any():
        values, vectors = np.linalg.eigh(shares)
        roots = np.where(values < _SATURATED, 1 / np.sqrt(1 - np.minimum(values, _SATURATED)), 0)
        return (vectors * roots[:, None, :]) @ vectors.transpose(0, 2, 1)
    n_terms = int(np.log(1e-10) / np.log(max(traces[small].max(), 1e-9)))
    factors = np.cumprod(1 - 0.5 / np.arange(1, n_terms + 1))
    series, step = factors[-1] * shares, shares.shape[1] + 1
    for factor in factors[-2::-1]:
        series.reshape(len(series), -1)[:, ::step] += factor
        series = shares @ series
    series.reshape(len(series), -1)[:, ::step] += 1
    if not small.all():
        series[~small] = _inverse_square_roots(shares[~small], traces[~small])
    return series
