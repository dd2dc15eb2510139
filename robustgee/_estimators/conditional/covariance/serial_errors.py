"""AR(1) errors, whose inverse covariance is tridiagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from robustgee._data.panel.views import nesting_of, series_of
from robustgee._estimators.conditional.covariance.errors import Errors, LeaveOneOut
from robustgee._typing import Array
from robustgee.cov_struct._serial import decayed

# The formulas divide by the added variances, so none is taken as less than this share of the errors' variance.
_LEAST_ADDED = 1e-14


@dataclass(frozen=True, eq=False)
class AutoregressiveErrors(Errors):
    """AR(1) in time within the innermost groups, with this ``correlation`` one step apart.

    When the rows are sorted by group and time, the inverse of E is tridiagonal. Every operation is then linear in the
    number of rows.
    """

    correlation: float

    def sorted(self, values: Array) -> Array:
        """The rows in the order of their series."""
        return values[series_of(self.layout)[0]]

    def unsorted(self, values: Array) -> Array:
        """The rows back in the panel's order."""
        order = series_of(self.layout)[0]
        if isinstance(order, slice):
            return values
        result = np.empty_like(values)
        result[order] = values
        return result

    @cached_property
    def lag_correlations(self) -> Array:
        """Each sorted row's correlation with the row before it, which is zero at the start of a series."""
        gaps = series_of(self.layout)[1]
        if gaps.common is not None:
            return decayed(self.correlation, np.ones(1)) * gaps.follows
        correlations = np.zeros(self.layout.n_rows)
        correlations[gaps.later] = decayed(self.correlation, gaps.lengths / gaps.step)
        return correlations

    @cached_property
    def innovation_variances(self) -> Array:
        """Each sorted row's variance given the row before it."""
        return self.variance * (1 - self.lag_correlations**2)

    @cached_property
    def inverse_bands(self) -> tuple[Array, Array]:
        """The diagonal of the inverse of E, and the band beside the diagonal."""
        diagonal = 1 / self.innovation_variances
        band = self.lag_correlations[1:] * diagonal[1:]
        diagonal[:-1] += band * self.lag_correlations[1:]
        np.negative(band, out=band)
        return diagonal, band

    def multiply(self, values: Array) -> Array:
        if not values.size:
            return values
        # To multiply by E is to solve a system in its inverse. The factors of that are known from the series in
        # reverse.
        pivots = np.append(1 / self.innovation_variances[1:], 1 / self.variance)
        solution = lapack.dpttrs(pivots, -self.lag_correlations[1:], self.sorted(values))[0]
        return self.unsorted(solution)

    def quadratic_form(self, values: Array) -> float:
        if not values.size:
            return 0.0
        # Each innovation reaches all the later rows of its series. One pass from the end sums what it reaches.
        bands = np.empty((2, len(values)), order="F")
        np.negative(self.lag_correlations, out=bands[0])
        reached = lapack.dtbtrs(bands, self.sorted(values), diag="U")[0]
        return float(self.innovation_variances @ np.einsum("nk,nk->n", reached, reached))

    def matrices(self, rows: Array) -> Array:
        times = self.layout.time[rows]
        steps = np.abs(times[:, :, None] - times[:, None, :]) / series_of(self.layout)[1].step
        correlations = np.where(rows[:, :, None] == rows[:, None, :], 1, decayed(self.correlation, steps))
        if self.layout.levels is not None:
            series = nesting_of(self.layout).groups[-1].code[rows]
            correlations *= series[:, :, None] == series[:, None, :]
        return self.variance * correlations

    def whiten(self, values: Array) -> Array:
        innovations = self.sorted(values).copy()
        innovations[1:] -= self.lag_correlations[1:, None] * innovations[:-1]
        return self.unsorted(innovations / np.sqrt(self.innovation_variances)[:, None])

    def leave_one_out(self, added_variances: Array) -> LeaveOneOut:
        return _AutoregressiveLeaveOneOut(self, added_variances)


class _AutoregressiveLeaveOneOut(LeaveOneOut):
    """A Kalman smoother that leaves out each row's own observation.

    Each row is read as an AR(1) state that is observed with noise of the added variance. Given all the observations,
    the states have the tridiagonal precision ``inverse(E) + diag(1 / a)``. Gaussian elimination from the start of the
    series gives what the earlier rows say about each state, and elimination from the end what the later rows say.
    """

    def __init__(self, errors: AutoregressiveErrors, added_variances: Array) -> None:
        diagonal, band = errors.inverse_bands
        added_variances = errors.sorted(added_variances)
        self._errors = errors
        # LAPACK needs two rows or more, so the first and the last always count as noisy.
        is_noisy = added_variances > 0
        is_noisy[[0, -1]] = True
        noisy = np.flatnonzero(is_noisy)
        self._noisy = noisy
        self._noise = np.maximum(added_variances[noisy], _LEAST_ADDED * errors.variance)
        self._forward = _Elimination(diagonal, band, noisy, self._noise)
        self._backward = _Elimination(diagonal[::-1], band[::-1], len(diagonal) - 1 - noisy[::-1], self._noise[::-1])

        precisions = diagonal.copy()
        self._forward.reduce(precisions)
        self._backward.reduce(precisions[::-1])
        self._sorted_variances = np.reciprocal(precisions, out=precisions)
        self.conditional_variances = errors.unsorted(self._sorted_variances)

    def residuals(self, values: Array) -> Array:
        if not values.size:  # A fit with no free coefficient has a design with no columns, which LAPACK cannot take.
            return values
        ordered = self._errors.sorted(values)
        band = self._errors.inverse_bands[1][:, None]
        result = np.empty_like(ordered)
        result[0] = 0
        np.multiply(band, ordered[:-1], out=result[1:])
        result[:-1] += band * ordered[1:]
        self._forward.allow_for_noise(ordered, result)
        self._backward.allow_for_noise(ordered[::-1], result[::-1])
        result *= self._sorted_variances[:, None]
        result += ordered
        return self._errors.unsorted(result)

    def log_det_terms(self) -> Array:
        terms = np.log(self._errors.innovation_variances)
        terms[self._noisy] += np.log(self._forward.pivots * self._noise)
        return self._errors.unsorted(terms)


class _Elimination:
    """Gaussian elimination of ``inverse(E) + diag(1 / a)``, from the first row to the last.

    A row with no added variance shows its state exactly, and so hides all earlier rows from the next. The recursion
    therefore runs over the ``noisy`` rows alone, whose added variances are ``noise``.
    """

    def __init__(self, diagonal: Array, band: Array, noisy: Array, noise: Array) -> None:
        self._noisy = noisy
        self._noise = noise[:, None]
        self._band_after = band[noisy[:-1]]
        band_before = band[noisy[1:] - 1]
        among_noisy = band_before * (noisy[1:] == noisy[:-1] + 1)
        self._band_to_exact = (band_before - among_noisy)[:, None]
        self.pivots: Array = lapack.dpttrf(diagonal[noisy] + 1 / noise, among_noisy)[0]
        self._bidiagonal = np.zeros((2, len(noisy)), order="F")
        self._bidiagonal[0] = self.pivots
        self._bidiagonal[1, :-1] = among_noisy

    def reduce(self, precisions: Array) -> None:
        """Take from the precision of each state what is lost because the row before it is noisy."""
        precisions[self._noisy[:-1] + 1] -= self._band_after**2 / self.pivots[:-1]

    def allow_for_noise(self, values: Array, from_neighbours: Array) -> None:
        """Correct the band times each row's neighbours, where the earlier one is noisy and so hides its state."""
        observed = values[self._noisy]
        totals = observed / self._noise
        totals[1:] -= self._band_to_exact * values[self._noisy[1:] - 1]
        states = lapack.dtbtrs(self._bidiagonal, totals, uplo="L")[0]
        from_neighbours[self._noisy[:-1] + 1] += self._band_after[:, None] * (states - observed)[:-1]
