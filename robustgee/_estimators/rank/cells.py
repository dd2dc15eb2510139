"""Ranks of rounded responses: each residual is taken as uniformly distributed over its rounding cell.

The residuals together then have a continuous distribution function F, which is linear between the cells' ends. A
row's score is the mean over its cell of the score function at F, and the dispersion is smooth in the coefficients.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize

from robustgee._data.panel.panel import Panel
from robustgee._numerics.linalg import by_row, gram
from robustgee._numerics.polyhedral import Objective, Rounded
from robustgee._numerics.scales import median
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import RankScores, Wilcoxon

# Residuals are clipped at this many cell widths. Further out, a cell's two ends would be equal in floating point.
# Clipping does not change their ranks.
_FURTHEST = 1e6
# The diagonal of a whitening matrix is found with this many probe vectors, and is exact for subjects of up to so many
# rows.
_PROBES = 24
# Where F rises by less than this, a difference quotient would be mostly rounding error, and the derivative is used.
_SHORT = 1e-6


def rounding_cell(panel: Panel) -> float:
    """The step of the response's scale: the typical gap between responses that repeat, or 0 if most do not repeat."""
    counts = panel.tie_counts
    if counts[counts > 1].sum() < panel.n_rows / 2:
        return 0.0
    values = np.unique(panel.endog[panel.varying])
    if len(values) < 2:
        return 0.0
    # A gap is weighted by the squared count of the rarer of its two values, so that a stray value between two steps
    # is ignored.
    return median(np.diff(values), np.minimum(counts[1:], counts[:-1]) ** 2.0)


def whitening_diagonal(panel: Panel, structure: WorkingStructure) -> Array:
    """The derivative of each whitened residual in the same row's residual, which is the factor on its cell's width."""
    diagonal = np.ones(panel.n_rows)
    if not structure.correlates:
        return diagonal
    places = panel.places
    for probe in range(min(_PROBES, panel.sizes.max())):
        # Whitening a vector that picks one row of each subject gives the diagonal at those rows. In a long subject
        # several rows share a probe. They alternate in sign, so that their effects on each other cancel.
        signs = (places % _PROBES == probe) * (1.0 - 2 * (places // _PROBES % 2))
        diagonal = np.where(signs, signs * structure.whiten(panel, signs), diagonal)
    if structure.orders_visits or panel.sizes.max() <= _PROBES:
        return diagonal
    # The structure ignores the order of the rows, so the error of shared probes must not depend on that order.
    return panel.expand(panel.means(diagonal))


class _IntervalMeans(NamedTuple):
    """The means, over each interval between two ends of cells, of three functions of F."""

    score: Array
    derivative: Array
    integral: Array


class Cells:
    """The mixture of N uniform laws, one on each residual's cell. The weights of the rows have mean 1.

    ``ends`` holds the 2N ends of the cells in ascending order, and ``cdf`` is F there. They cut the line into 2N - 1
    intervals, each with one of the ``lengths`` and a constant ``density``.
    """

    def __init__(self, residuals: Array, widths: Array, weights: Array) -> None:
        n_rows = len(widths)
        self.residuals = residuals
        self.widths = widths
        self.weights = weights
        limit = _FURTHEST * widths.max()
        self.centres = np.clip(residuals, -limit, limit)

        ends = np.concatenate([self.centres - widths / 2, self.centres + widths / 2])
        order = np.argsort(ends)
        self.ends = ends[order]
        # The positions in the sorted ends of all rows' lower ends, and then of all rows' upper ends.
        self._positions = np.empty(len(ends), dtype=np.intp)
        self._positions[order] = np.arange(len(ends))
        # For each sorted end: +1 if a cell opens there and -1 if one closes, and the row of that cell.
        self._signs = np.where(order < n_rows, 1.0, -1.0)
        self._rows = order % n_rows
        # Running sums leave rounding error in the intervals that no cell covers, which this mask removes.
        self._is_covered = np.cumsum(self._signs)[:-1] > 0

        self.lengths = np.diff(self.ends)
        self.density = self._density_times(np.ones(n_rows))
        self.cdf = np.append(0, np.cumsum(self.density * self.lengths))

    def _density_times(self, values: Array) -> Array:
        """For each interval, the sum over the rows that cover it of the row's density times its values."""
        # A row's density times its values is added where its cell opens, and subtracted where the cell closes.
        jumps = by_row(self.weights / self.widths / len(self.widths), values).take(self._rows, axis=0)
        jumps = by_row(self._signs, jumps)
        return by_row(self._is_covered, np.cumsum(jumps[:-1], axis=0))

    def _cell_means(self, values: Array) -> Array:
        """Each row's mean, over its cell, of values that are given for each interval."""
        integral = np.zeros((len(self.ends), *values.shape[1:]))
        np.cumsum(by_row(self.lengths * self._is_covered, values), axis=0, out=integral[1:])
        at_lower_end, at_upper_end = np.split(integral.take(self._positions, axis=0), 2)
        return by_row(1 / self.widths, at_upper_end - at_lower_end)

    def _interval_means(self, scores: RankScores) -> _IntervalMeans:
        """The means over each interval of the score function at F, of its derivative, and of its integral from 0."""
        low = self.cdf[:-1]
        high = self.cdf[1:]
        if not isinstance(scores, Wilcoxon):
            return _interpolated_means(scores, len(self.widths), low, high)
        # Wilcoxon's score function is sqrt(12) (u - 1/2), and its integral is sqrt(3) (u**2 - u).
        return _IntervalMeans(
            integral=np.sqrt(3) * ((low * low + low * high + high * high) / 3 - (low + high) / 2),
            score=np.sqrt(3) * (low + high - 1),
            derivative=np.full(len(low), np.sqrt(12)),
        )

    def scores(self, scores: RankScores) -> Array:
        """Each row's rank score: the mean over its cell of the score function at F."""
        return self._cell_means(self._interval_means(scores).score)

    def dispersion(self, scores: RankScores) -> float:
        """Jaeckel's dispersion, ``N * integral(x phi(F(x)) dF(x))``, for the score function phi.

        By parts, that is ``-N * integral(Phi(F(x)) dx)``, where Phi is the integral of phi. A residual that was clipped
        adds its score times the amount that was cut off.
        """
        clipped_part = (self.weights * self.scores(scores)) @ (self.residuals - self.centres)
        return float(clipped_part - len(self.widths) * self._interval_means(scores).integral @ self.lengths)

    def curvature(self, scores: RankScores, design: Array) -> Array:
        """The Hessian of the dispersion in the design's coefficients."""
        derivatives = self._interval_means(scores).derivative
        # A row's score changes because its cell moves along F, and because F moves with all the cells.
        from_cells = gram(design, self.weights * self._cell_means(derivatives * self.density))
        from_distribution = len(design) * gram(self._density_times(design), derivatives * self.lengths)
        return from_cells - from_distribution

    def slope(self, scores: RankScores) -> float:
        """The mean derivative of a row's score with respect to its residual, which is 1 / tau."""
        derivatives = self._interval_means(scores).derivative
        from_all_rows = self._cell_means(derivatives * self.density)
        # A row does not move relative to its own cell, so its part of the density is taken out.
        from_itself = self._cell_means(derivatives) * self.weights / self.widths / len(self.widths)
        return float(np.mean(self.weights * (from_all_rows - from_itself)))

    def rank_effects(self, scores: RankScores, design: Array) -> Array:
        """Each row's effect, (N, q), on the terms ``design * score`` of the rows above it, whose ranks it raises."""
        by_interval = by_row(self._interval_means(scores).derivative * self.lengths, self._density_times(design))
        # On average, a point in an interval lies below all the later intervals and half of its own.
        above = self._cell_means(by_interval.sum(axis=0) - np.cumsum(by_interval, axis=0) + by_interval / 2)
        return by_row(self.weights, above)

    def distribution(self, values: Array) -> Array:
        """F at the given values."""
        return np.interp(values, self.ends, self.cdf)

    @cached_property
    def _cdf_integral(self) -> Array:
        """The integral of F up to each end."""
        return np.append(0, np.cumsum((self.cdf[1:] + self.cdf[:-1]) / 2 * self.lengths))

    def mirrored(self, level: float = 0.0) -> tuple[Array, Array]:
        """For each row, the means of F and of its density over the row's cell reflected about the level."""
        points = 2 * level - self.ends
        interval = np.clip(self.ends.searchsorted(points, side="right") - 1, 0, None)
        into_interval = np.maximum(points - self.ends[interval], 0)
        cdf = self.distribution(points)
        cdf_integral = self._cdf_integral[interval] + into_interval * (self.cdf[interval] + cdf) / 2

        def mean_derivative(values: Array) -> Array:
            # The reflection of a cell's lower end is the upper end of the reflected cell.
            at_upper_end, at_lower_end = np.split(values[self._positions], 2)
            return (at_upper_end - at_lower_end) / self.widths

        return mean_derivative(cdf_integral), mean_derivative(cdf)

    def median(self) -> float:
        """The median of F. If F is flat at one half, this is the middle of the flat part."""
        return float(np.interp([0.5 - 1e-12, 0.5 + 1e-12], self.cdf, self.ends).mean())

    def hodges_lehmann(self) -> float:
        """The median of the averages of two draws from F."""

        def excess_below(level: float) -> float:
            # The average of X and Y is below the level if Y is below the reflection of X.
            return np.mean(self.weights * self.mirrored(level)[0]) - 0.5

        low, high = np.interp([0.2, 0.8], self.cdf, self.ends)
        return optimize.brentq(excess_below, low, high, xtol=1e-11 * (high - low))


def _interpolated_means(scores: RankScores, n_rows: int, low: Array, high: Array) -> _IntervalMeans:
    """The interval means for any scores, where F rises from ``low`` to ``high``.

    The score function is taken as straight lines between the scores of the ranks.
    """
    shares = np.concatenate([[0], (np.arange(n_rows) + 0.5) / n_rows, [1]])
    function = interpolate.make_interp_spline(shares, np.pad(scores.scores(n_rows), 1, "edge"), 1)
    middle = (low + high) / 2
    rise = high - low

    def mean_derivative(curve: interpolate.BSpline) -> Array:
        quotient = (curve(high) - curve(low)) / np.maximum(rise, _SHORT)
        return np.where(rise > _SHORT, quotient, curve(middle, 1))

    return _IntervalMeans(
        score=mean_derivative(function.antiderivative()),
        derivative=mean_derivative(function),
        integral=mean_derivative(function.antiderivative(2)),
    )


def cell_dispersion(scores: RankScores, widths: Array, weights: Array) -> Objective:
    """The dispersion of residuals with cells of these widths, as an objective for the polyhedral minimiser.

    Cells that are too narrow give no curvature. So while the minimiser's rounding width exceeds the narrowest cell, all
    cells are widened by one factor.
    """

    def objective(residuals: Array, width: float) -> Rounded:
        factor = max(width / widths.min(), 1)
        cells = Cells(residuals, factor * widths, weights)
        # The gap vanishes once the cells have their true widths, which ends the minimiser's path.
        gap = len(widths) * (factor - 1) * widths.min() ** 2
        return Rounded(weights * cells.scores(scores), gap, lambda design: cells.curvature(scores, design))

    return objective
