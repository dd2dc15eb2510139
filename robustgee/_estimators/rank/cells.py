"""Ranks of rounded responses: each residual is spread evenly over its rounding cell.

The residuals together then have a continuous distribution function F, which is linear between the cells' ends. A
row's score is the mean over its cell of the score function at F, and the dispersion is smooth in the coefficients.
"""

from functools import cached_property

import numpy as np
from scipy import interpolate, optimize

from robustgee._data.panel import Panel
from robustgee._numerics.linalg import by_row, gram
from robustgee._numerics.polyhedral import Objective, Rounded
from robustgee._numerics.scales import median
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import RankScores, Wilcoxon

# Residuals are pulled in to this many cells, or their own cell would be lost to rounding. Their ranks are the same.
_FURTHEST = 1e6
# The diagonal of a whitening is exact for subjects of up to so many rows.
_PROBES = 24
# Over a shorter stretch of F a difference would be lost to rounding, and the derivative serves.
_SHORT = 1e-6


def rounding_cell(panel: Panel) -> float:
    """The step of the scale: the typical gap between responses that repeat, or 0 if hardly any do."""
    repeats = panel.tie_counts > 1
    if panel.tie_counts[repeats].sum() < panel.n_rows / 2:
        return 0.0
    # A gap counts as often as the rarer of its two values, so that a stray value between two steps is passed over.
    values, counts = np.unique(panel.endog[panel.varying]), panel.tie_counts
    return median(np.diff(values), np.minimum(counts[1:], counts[:-1]) ** 2.0) if len(values) > 1 else 0.0


def own_shares(panel: Panel, structure: WorkingStructure) -> Array:
    """How much each whitened residual moves with its own row's response, which is what stretches its cell."""
    places, shares = panel.places, np.ones(panel.n_rows)
    if not structure.correlates:
        return shares
    for probe in range(min(_PROBES, panel.sizes.max())):
        # Rows that share a probe alternate in sign, so that their effects on each other cancel.
        signs = (places % _PROBES == probe) * (1.0 - 2 * (places // _PROBES % 2))
        shares = np.where(signs, signs * structure.whiten(panel, signs), shares)
    return shares if structure.orders_visits or panel.sizes.max() <= _PROBES else panel.expand(panel.means(shares))


class Cells:
    """``ends`` are the sorted ends of the cells, and ``below`` is F there. The weights have mean 1."""

    def __init__(self, residuals: Array, widths: Array, weights: Array) -> None:
        self.residuals, self.widths, self.weights, reach = residuals, widths, weights, _FURTHEST * widths.max()
        self.centres = np.clip(residuals, -reach, reach)
        ends = np.concatenate([self.centres - widths / 2, self.centres + widths / 2])
        self._order = np.argsort(ends)
        self.ends, self._places = ends[self._order], np.empty(len(ends), dtype=np.intp)
        self._places[self._order] = np.arange(len(ends))
        self._signs = np.where(self._order < len(widths), 1.0, -1.0)
        self._rows = self._order % len(widths)
        self._is_covered = np.cumsum(self._signs)[:-1] > 0
        self.lengths = np.diff(self.ends)
        self.density = self._covering(np.ones(len(widths)))
        self.below = np.append(0, np.cumsum(self.density * self.lengths))

    def _covering(self, values: Array) -> Array:
        """For each stretch between two ends: the density of the rows there, each times its values."""
        steps = by_row(
            self._signs, by_row(self.weights / self.widths / len(self.widths), values).take(self._rows, axis=0)
        )
        return by_row(self._is_covered, np.cumsum(steps[:-1], axis=0))

    def _cell_means(self, values: Array) -> Array:
        """Each row's mean, over its cell, of values that are given by stretch."""
        running = np.zeros((len(self.ends), *values.shape[1:]))
        np.cumsum(by_row(self.lengths * self._is_covered, values), axis=0, out=running[1:])
        low, high = np.split(running.take(self._places, axis=0), 2)
        return by_row(1 / self.widths, high - low)

    def _by_stretch(self, scores: RankScores) -> tuple[Array, Array, Array]:
        """The means over each stretch of the score function at F, of its derivative, and of its integral."""
        low, high = self.below[:-1], self.below[1:]
        if isinstance(scores, Wilcoxon):
            integral = np.sqrt(3) * ((low * low + low * high + high * high) / 3 - (low + high) / 2)
            return np.sqrt(3) * (low + high - 1), np.full(len(low), np.sqrt(12)), integral
        return _averaged(scores, len(self.widths), low, high)

    def scores(self, scores: RankScores) -> Array:
        return self._cell_means(self._by_stretch(scores)[0])

    def dispersion(self, scores: RankScores) -> float:
        beyond = (self.weights * self.scores(scores)) @ (self.residuals - self.centres)
        return float(beyond - len(self.widths) * self._by_stretch(scores)[2] @ self.lengths)

    def curvature(self, scores: RankScores, design: Array) -> Array:
        """The Hessian of the dispersion in the design's coefficients."""
        rising = self._by_stretch(scores)[1]
        own = gram(design, self.weights * self._cell_means(rising * self.density))
        return own - len(design) * gram(self._covering(design), rising * self.lengths)

    def slope(self, scores: RankScores) -> float:
        """The mean derivative of a row's score in its own residual, which is 1 / tau."""
        rising = self._by_stretch(scores)[1]
        others = self._cell_means(rising * self.density) - self._cell_means(rising) * self.weights / self.widths / len(
            self.widths
        )
        return float(np.mean(self.weights * others))

    def partners(self, scores: RankScores, design: Array) -> Array:
        """Each row's effect on the terms of the rows above it."""
        pulls = by_row(self._by_stretch(scores)[1] * self.lengths, self._covering(design))
        return by_row(self.weights, self._cell_means(pulls.sum(axis=0) - np.cumsum(pulls, axis=0) + pulls / 2))

    def distribution(self, values: Array) -> Array:
        return np.interp(values, self.ends, self.below)

    @cached_property
    def _integral(self) -> Array:
        return np.append(0, np.cumsum((self.below[1:] + self.below[:-1]) / 2 * self.lengths))

    def mirrored(self, level: float = 0.0) -> tuple[Array, Array]:
        """For each row: the means of F, and of its density, over the row's cell reflected about the level."""
        points = 2 * level - self.ends
        stretch = np.clip(self.ends.searchsorted(points, side="right") - 1, 0, None)
        beyond, heights = np.maximum(points - self.ends[stretch], 0), self.distribution(points)
        integral = self._integral[stretch] + beyond * (self.below[stretch] + heights) / 2
        found = [np.subtract(*np.split(values[self._places], 2)) / self.widths for values in (integral, heights)]
        return found[0], found[1]

    def median(self) -> float:
        return float(np.interp([0.5 - 1e-12, 0.5 + 1e-12], self.below, self.ends).mean())

    def hodges_lehmann(self) -> float:
        """The median of the averages of two draws from F."""
        low, high = np.interp([0.2, 0.8], self.below, self.ends)
        return optimize.brentq(
            lambda level: np.mean(self.weights * self.mirrored(level)[0]) - 0.5, low, high, xtol=1e-11 * (high - low)
        )


def _averaged(scores: RankScores, n_rows: int, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The same three means for any scores, taken as straight lines between those of the ranks."""
    shares = np.concatenate([[0], (np.arange(n_rows) + 0.5) / n_rows, [1]])
    line = interpolate.make_interp_spline(shares, np.pad(scores.scores(n_rows), 1, "edge"), 1)
    middle, reach = (low + high) / 2, (high - low) / 2

    def mean_slope(curve: interpolate.BSpline) -> Array:
        across = (curve(high) - curve(low)) / np.maximum(2 * reach, _SHORT)
        return np.where(2 * reach > _SHORT, across, curve(middle, 1))

    return mean_slope(line.antiderivative()), mean_slope(line), mean_slope(line.antiderivative(2))


def spread_dispersion(scores: RankScores, widths: Array, weights: Array) -> Objective:
    """For the polyhedral minimiser, whose rounding widens any cells that are too narrow to give a curvature."""

    def objective(residuals: Array, width: float) -> Rounded:
        stretch = max(width / widths.min(), 1)
        cells = Cells(residuals, stretch * widths, weights)
        gap = len(widths) * (stretch - 1) * widths.min() ** 2
        return Rounded(weights * cells.scores(scores), gap, lambda design: cells.curvature(scores, design))

    return objective
