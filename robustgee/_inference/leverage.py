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

from robustgee._data.layout import Layout, parts_of
from robustgee._data.panel import Panel
from robustgee._inference.subject_pairs import joint_pair_terms, pair_sums
from robustgee._numerics.linalg import gram, inverse_root, product, row_slices, take_rows
from robustgee._typing import Array

_SATURATED = 1 - 1e-7
# Speed only: blocks stop shrinking at this width, since the products of wide ones need many rows to be fast.
_WIDE = 40
# Under this leverage a power series is faster than eigenvalues, and it is summed to this relative error.
_SMALL, _SERIES_ERROR = 0.04, 1e-9
# Degrees of freedom may be too large by this share, as a bound has it. That takes thousands of them, and the true
# error is a tenth of the bound. No printed p-value or limit can show it.
_NEGLIGIBLE = 5e-3
# Speed only: the cells of the blocks that are kept for reuse, and of the arrays that one pass may build.
_CACHED_CELLS, _PASS_CELLS = 20_000_000, 10_000_000


@dataclass(frozen=True, eq=False)
class _Block:
    """Some subjects: a (k, m, r) factor of each G, with m the smaller side, and (k, m, m) ``bends``.

    A is the identity plus ``factor' bends factor``, and ``products`` is ``factor factor'``.
    """

    subjects: Array
    factor: Array
    products: Array

    def adjusted(self, directions: Array) -> Array:
        """(k, m, q): the factor times A times the (r, q) directions."""
        k, m, r = self.factor.shape
        plain = (self.factor.reshape(k * m, r) @ directions).reshape(k, m, -1)
        return (np.eye(m) + self.products @ self.bends) @ plain

    @cached_property
    def bends(self) -> Array:
        return _bends(self.products)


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

    @property
    def by_row(self) -> Array:
        parts = (product(self.design[rows], self.root) for rows in row_slices(self.design))
        return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])

    @cached_property
    def by_subject(self) -> Array:
        if self._has_many or not self._is_kept:
            return self.panel.sums(self.by_row)
        totals = np.empty(self.panel.n_subjects)
        for block in self._blocks():
            totals[block.subjects] = np.einsum("kii->k", block.products)
        return totals

    @property
    def _has_many(self) -> bool:
        """Whether the subjects are so many that their blocks may never be needed."""
        return self.panel.n_subjects * _NEGLIGIBLE > len(self.root)

    @cached_property
    def _is_kept(self) -> bool:
        return bool(np.minimum(self.panel.sizes, len(self.root)).sum() * len(self.root) <= _CACHED_CELLS)

    def _compute(self) -> Iterator[_Block]:
        size = len(self.root)
        for subjects, rows in self.panel.blocks(max(min(size, _WIDE) * int(np.median(self.panel.sizes)), 1)):
            factor = (take_rows(self.design, rows.ravel()) @ self.root).reshape(*rows.shape, size)
            if rows.shape[1] > size:
                factor = _square_factors(factor)
            products = factor @ np.ascontiguousarray(factor.transpose(0, 2, 1))
            yield _Block(subjects, factor, products)

    def _blocks(self) -> Iterator[_Block]:
        if not self._is_kept:
            return self._compute()
        if self._kept is None:
            self._kept = list(self._compute())
        return iter(self._kept)

    def _parts(self) -> Iterator[tuple[slice, slice, Layout]]:
        """Runs of subjects, with their rows and their own layout."""
        first = 0
        for rows, part in parts_of(self.panel, len(self.root)):
            yield slice(first, first + part.n_subjects), rows, part
            first += part.n_subjects

    def adjust(self, subject_scores: Array, times: int) -> Array:
        """Apply A to each subject's score: once for Kauermann and Carroll, twice for Mancl and DeRouen."""
        if self._has_many and self.by_subject.max() < _SMALL:
            return self._adjust_by_series(subject_scores, times / 2)
        scores = subject_scores @ self.root
        for block in self._blocks():
            own = scores[block.subjects]
            for _ in range(times):
                inner = np.einsum("kab,kb->ka", block.bends, np.einsum("kab,kb->ka", block.factor, own))
                own += np.einsum("kab,ka->kb", block.factor, inner)
            scores[block.subjects] = own
        return scores @ np.linalg.inv(self.root)

    def _adjust_by_series(self, subject_scores: Array, power: float) -> Array:
        """Sum the binomial series of ``(I - G)^-power`` on the scores, by passes over the rows and with no blocks."""
        metric, adjusted = self.root @ self.root.T, subject_scores.copy("K")
        n_terms = _terms_for(self.by_subject.max())
        for subjects, rows, part in self._parts():
            design, term = self.design[rows], subject_scores[subjects]
            for order in range(1, n_terms + 1):
                pulls = part.expand((metric * (order - 1 + power) / order @ term.T).T)
                term = part.weighted_sums(np.einsum("ij,ij->i", design, pulls), design)
                adjusted[subjects] += term
        return adjusted

    def shares_of(self, score: Array) -> Array:
        """(K, r): the part of a total score that each subject's leverage accounts for."""
        return self.panel.weighted_sums(self.design @ (self.root @ (score @ self.root)), self.design)

    def saturated(self) -> list[tuple[int, Array]]:
        """Each subject that alone determines some directions of the coefficients, with those directions."""
        found = []
        for subject in np.flatnonzero(self.by_subject > _SATURATED):  # At most r of them.
            rows = self.design[slice(*self.panel.bounds[subject : subject + 2])] @ self.root
            _, values, vectors = np.linalg.svd(rows, full_matrices=False)
            if values[0] ** 2 > _SATURATED:
                found.append((int(subject), vectors[values**2 > _SATURATED].T))
        return found

    def df_each(self, contrasts: Array) -> Array:
        """Satterthwaite's degrees of freedom for each row of ``contrasts``.

        The trace of P squared is a term for each subject, and one for each pair of subjects. With thousands of
        subjects the costly second part is negligible, and it is left out where a bound shows that.
        """
        directions = (contrasts @ self.root).T
        directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        trace, squares = (directions**2).sum(axis=0), np.zeros(len(contrasts))
        needed = np.ones(len(contrasts), dtype=bool)
        if self._has_many and self.by_subject.max() < 0.5:
            squares, bound = self._own_terms(directions)
            needed = bound > _NEGLIGIBLE * squares
        places = np.flatnonzero(needed)
        for some in np.array_split(places, len(places) * self.root.size // _PASS_CELLS + 1) if len(places) else ():
            trace[some], squares[some] = self._moments(directions[:, some])
        return np.maximum(np.where(trace > 1e-9, trace**2 / np.maximum(squares, 1e-300), 1), 1)

    def _own_terms(self, directions: Array) -> tuple[Array, Array]:
        """The sum of the subjects' own terms, and a bound on that of the pairs'."""
        turned, (squares, reach) = self.root @ directions, np.zeros((2, directions.shape[1]))
        for subjects, rows, part in self._parts():
            own, shares = part.sums(product(self.design[rows], turned) ** 2), self.by_subject[subjects]
            squares += np.einsum("ks,ks->s", own, own)
            reach += shares / (1 - shares) @ own
        return squares, reach**2

    def _moments(self, directions: Array) -> tuple[Array, Array]:
        """The traces of P and of its square."""
        trace, squares = np.zeros((2, directions.shape[1]))
        pairs = pair_sums(self.panel.predictor.basis, self.root, directions.shape[1], next(self._blocks()).factor)
        for block in self._blocks():
            adjusted = block.adjusted(directions)
            own = np.einsum("kms,kms->ks", adjusted, adjusted)
            shared = np.einsum("kms,kms->ks", adjusted, block.products @ adjusted)
            trace += (own - shared).sum(axis=0)
            squares += (own * (own - 2 * shared)).sum(axis=0)
            pairs.add(block.factor, adjusted)
        return trace, squares + pairs.total()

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
            total += joint_pair_terms(factors, adjusted)
        else:
            products = cross.reshape(size, count, size, count)
            total += float(np.einsum("asbt,bsat->", products, products) + (products**2).sum())
        return max(count * (count + 1) / max(total, 1e-300), 1.0)


def _square_factors(columns: Array) -> Array:
    """(k, r, r) matrices with the same cross-products as the (k, n, r) ones."""
    shares = np.ascontiguousarray(columns.transpose(0, 2, 1)) @ columns
    ridge = 1e-13 * np.einsum("kii->k", shares) + 1e-300
    return np.linalg.cholesky(shares + ridge[:, None, None] * np.eye(shares.shape[1])).transpose(0, 2, 1).copy()


def _terms_for(leverage: float) -> int:
    """How many powers of so small a leverage a series needs."""
    return max(int(np.log(_SERIES_ERROR) / np.log(max(leverage, 1e-9))), 2)


def _bends(products: Array) -> Array:
    """``((I - H)^(-1/2) - I) / H`` for a stack, with a pseudo-inverse: by its power series where H is small."""
    traces = np.einsum("kii->k", products)
    small = traces < _SMALL
    if not small.any():
        values, vectors = np.linalg.eigh(products)
        roots = np.sqrt(1 - np.minimum(values, _SATURATED))
        bends = np.where(values < _SATURATED, 1 / (roots * (1 + roots)), -1 / np.maximum(values, _SATURATED))
        return (vectors * bends[:, None, :]) @ vectors.transpose(0, 2, 1)
    factors = np.cumprod(1 - 0.5 / np.arange(1, _terms_for(traces[small].max()) + 1))
    series, step = factors[-1] * products, products.shape[1] + 1
    for factor in factors[-2:0:-1]:
        series.reshape(len(series), -1)[:, ::step] += factor
        series = products @ series
    series.reshape(len(series), -1)[:, ::step] += factors[0]
    if not small.all():
        series[~small] = _bends(products[~small])
    return series
