"""The covariance of the errors beneath any random effects, when each row also has a variance added to it.

Each kind gives, for every row, its prediction from the others and the variance about that prediction. The row's own
added variance is no part of either, so both stay exact as that grows without limit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from robustgee._data.layout import Layout
from robustgee._data.nesting import series_of
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.cov_struct._serial import decayed


@dataclass(frozen=True, eq=False)
class LeftOut:
    """``residuals`` maps (N, k) values to each row's less its prediction, whose error has the ``variances``."""

    variances: Array | float
    residuals: Callable[[Array], Array]
    log_det: Callable[[], float]


@dataclass(frozen=True, eq=False)
class Errors(ABC):
    layout: Layout
    variance: float

    @abstractmethod
    def times(self, values: Array) -> Array:
        """The covariance times (N, k) values, in memory of its own."""

    def square(self, values: Array) -> float:
        """The trace of ``values' covariance values``."""
        return float(np.einsum("nk,nk->", values, self.times(values)))

    @abstractmethod
    def whiten(self, values: Array) -> Array: ...

    @abstractmethod
    def left_out(self, added: Array) -> LeftOut: ...

    @property
    def variances(self) -> Array | float:
        return self.variance


class Independent(Errors):
    def times(self, values: Array) -> Array:
        return self.variance * values

    def square(self, values: Array) -> float:
        return self.variance * float(np.einsum("nk,nk->", values, values))

    def whiten(self, values: Array) -> Array:
        return values / np.sqrt(self.variance)

    def left_out(self, added: Array) -> LeftOut:
        return LeftOut(self.variance, lambda values: values, lambda: float(np.log(self.variance + added).sum()))


@dataclass(frozen=True, eq=False)
class Markov(Errors):
    """AR(1) in time within the innermost groups. Its precision matrix is tridiagonal."""

    correlation: float

    @cached_property
    def _order(self) -> Array | slice:
        return series_of(self.layout)[0]

    @cached_property
    def _links(self) -> Array:
        """Each sorted row's correlation with the one before it."""
        gaps, links = series_of(self.layout)[1], np.zeros(self.layout.n_rows)
        links[gaps.later] = decayed(self.correlation, gaps.lengths / gaps.step)
        return links

    @cached_property
    def _innovations(self) -> Array:
        return self.variance * (1 - self._links**2)

    @cached_property
    def _precision(self) -> tuple[Array, Array]:
        """Its diagonal, and the band beside that."""
        band = -(self._links / self._innovations)[1:]
        return 1 / self._innovations - np.append(band * self._links[1:], 0), band

    def _unsorted(self, values: Array) -> Array:
        if isinstance(self._order, slice):
            return values
        result = np.empty_like(values)
        result[self._order] = values
        return result

    def times(self, values: Array) -> Array:
        return self._unsorted(lapack.dptsv(*self._precision, values[self._order])[2]) if values.size else values

    def whiten(self, values: Array) -> Array:
        ordered = values[self._order].copy()
        ordered[1:] -= self._links[1:, None] * ordered[:-1]
        return self._unsorted(ordered / np.sqrt(self._innovations)[:, None])

    def left_out(self, added: Array) -> LeftOut:
        # Eliminate the rows on either side of each, as a Kalman filter run forwards and backwards would.
        (diagonal, band), trust = self._precision, 1 / np.maximum(added[self._order], 1e-14 * self.variance)
        forward, behind = lapack.dpttrf(diagonal + trust, band)[:2]
        ahead = lapack.dpttrf((diagonal + trust)[::-1], band[::-1])[1]
        variances = 1 / (diagonal - np.append(0, band * behind) - np.append(band * ahead[::-1], 0))

        def passed_on(factors: Array, values: Array) -> Array:
            bands, result = np.vstack([np.ones(len(values)), np.append(factors, 0)]), np.zeros(values.shape)
            result[1:] = -factors[:, None] * lapack.dtbtrs(bands, values, uplo="L", diag="U")[0][:-1]
            return result

        def residuals(values: Array) -> Array:
            if not values.size:  # LAPACK cannot take no columns, as a fit with no free coefficient has.
                return values
            ordered = values[self._order]
            seen = trust[:, None] * ordered
            pull = passed_on(behind, seen) + passed_on(ahead, seen[::-1])[::-1]
            return self._unsorted(ordered - variances[:, None] * pull)

        return LeftOut(
            self._unsorted(variances), residuals, lambda: float(np.log(self._innovations * forward / trust).sum())
        )


@dataclass(frozen=True, eq=False)
class Dense(Errors):
    """Any working structure, through a matrix for each subject."""

    structure: WorkingStructure

    @cached_property
    def blocks(self) -> list[tuple[Array, Array]]:
        """Rows (k, n), and their covariances (k, n, n)."""
        layout = self.layout
        every = (rows for _, rows in layout.blocks(int(layout.sizes.max()) ** 2))
        return [(rows, self.variance * self.structure.working_matrix(layout, rows)) for rows in every]

    @property
    def variances(self) -> Array:
        result = np.empty(self.layout.n_rows)
        for rows, matrices in self.blocks:
            result[rows] = np.einsum("kii->ki", matrices)
        return result

    def _apply(self, operators: list[Array], values: Array) -> Array:
        result = np.empty(values.shape)
        for (rows, _), matrices in zip(self.blocks, operators, strict=True):
            result[rows] = matrices @ values[rows]
        return result

    def times(self, values: Array) -> Array:
        return self._apply([matrices for _, matrices in self.blocks], values)

    def whiten(self, values: Array) -> Array:
        return self.structure.whiten(self.layout, values) / np.sqrt(self.variance)

    def left_out(self, added: Array) -> LeftOut:
        variances, operators, totals = np.empty(len(added)), [], []
        for rows, matrices in self.blocks:
            identity = np.eye(rows.shape[1])
            totals.append(matrices + added[rows][:, :, None] * identity)
            precisions = np.linalg.inv(totals[-1])
            operators.append(precisions / np.einsum("kii->ki", precisions)[:, :, None])
            # The variance of the row less its prediction, without the row's own added variance.
            others = (operators[-1] - identity) ** 2 @ added[rows][:, :, None]
            variances[rows] = ((operators[-1] @ matrices) * operators[-1]).sum(axis=2) + others[:, :, 0]
        return LeftOut(
            variances,
            lambda values: self._apply(operators, values),
            lambda: float(sum(np.linalg.slogdet(total)[1].sum() for total in totals)),
        )
