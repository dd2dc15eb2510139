"""The consistency corrections: expectations of weighted terms under the conditional law.

The weights cut both tails at the same probability, but the upper tail is the longer, so they would lower the mean. They
would also lower any dispersion. With T for 1 plus the score of the dispersion, which is z^2 at the normal, they are

    c = E[w Y] / (m E[w]),    kappa = E[w^2 T] / E[w].

They depend on the law's mean m and dispersion alpha alone. They are summed over the law at the points of a grid in
those two, and are interpolated in between.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from robustgee._families.conditional import ConditionalLaw
from robustgee._typing import Array

# The grid is even in the logs of the mean and of the dispersion. Beyond its ends the corrections no longer change.
_LOG_MEANS = np.linspace(-14, 14, 113)
_LOG_DISPERSIONS = np.linspace(-10, 4, 29)
_WIDTH = len(_LOG_DISPERSIONS)
# A law is cut into classes at about these probabilities. Where counts are small, each count is a class.
_CUTS = special.ndtr(np.linspace(-6, 6, 97))
# A correction is taken as at least this. It is less only where nearly every event would be rejected.
_LEAST_CORRECTION = 0.1


@dataclass(frozen=True, eq=False)
class Corrections:
    """The corrections of some values, each of which is interpolated when it is first needed.

    ``corners`` holds each value's lower corner in the ``table``, and the other two fields the shares of the way across
    its cell.
    """

    table: Array
    corners: Array
    along_means: Array
    along_dispersions: Array

    @cached_property
    def mean(self) -> Array:
        """c."""
        return self._interpolated(self.table[0])

    @cached_property
    def square(self) -> Array:
        """kappa."""
        return self._interpolated(self.table[1])

    @cached_property
    def slope(self) -> Array:
        """How fast the corrected term ``w^2 T - kappa w`` grows with the log of the true variance.

        It only scales steps and standard errors, and so is taken from the middle of the cell.
        """
        slopes = self.table[2]
        sums = slopes[:-1] + slopes[1:]
        return ((sums[:-_WIDTH] + sums[_WIDTH:]) / 4).take(self.corners)

    def _interpolated(self, values: Array) -> Array:
        steps = np.diff(values)
        lower = values.take(self.corners) + self.along_dispersions * steps.take(self.corners)
        upper = values[_WIDTH:].take(self.corners) + self.along_dispersions * steps[_WIDTH:].take(self.corners)
        return lower + self.along_means * (upper - lower)


class _Classes(NamedTuple):
    """A law in classes. Each has its probability, its deviate, its mean over the law's, and its T."""

    chances: Array
    deviates: Array
    ratios: Array
    squares: Array


@cache
def _classes(law: ConditionalLaw, point: int) -> Array:
    """The fields of ``_Classes`` as the rows of one array, for the law at this point of the flattened grid."""
    row, column = divmod(point, _WIDTH)
    mean = np.exp(_LOG_MEANS[row : row + 1])
    dispersion = np.exp(_LOG_DISPERSIONS[column : column + 1])
    variance = law.relative_variance(mean, dispersion)
    # The limits are the quantiles of the gamma law with the same two moments.
    limits = law.rounded(mean * variance * special.gammaincinv(1 / variance, _CUTS))
    cdf = np.concatenate([[0], law.cdf(limits, mean, dispersion), [1]])
    chances = np.maximum(np.diff(cdf), 0)
    totals = np.diff(np.concatenate([[0], law.partial_mean(limits, mean, dispersion), mean]))
    values = np.where(chances > 1e-13, np.maximum(totals, 0) / np.maximum(chances, 1e-13), mean)

    deviates = special.ndtri(np.clip(cdf[:-1] + chances / 2, 1e-16, 1 - 1e-16))
    scores = law.dispersion_score(values, mean, dispersion)
    # The scores are given a mean of exactly zero, which the classes would miss by a little.
    return np.array([chances, deviates, values / mean, 1 + scores - chances @ scores])


def _position(values: Array, grid: Array) -> tuple[Array, Array]:
    """The grid's point below the log of each value, and the share of the way to the next."""
    position = (np.log(np.maximum(values, 1e-300)) - grid[0]) / (grid[1] - grid[0])
    np.clip(position, 0, len(grid) - 1 - 1e-9, out=position)
    below = position.astype(int)
    return below, position - below


class CorrectionTable:
    """The corrections for one function from deviates to weights. Each point of the grid is filled when it is needed."""

    def __init__(self, law: ConditionalLaw, weights: Callable[[Array], Array]) -> None:
        self._law = law
        self._weights = weights
        self._table = np.full((3, len(_LOG_MEANS) * _WIDTH), np.nan)

    def at(self, mean: Array, dispersion: Array) -> Corrections:
        if not self._law.poisson_share:  # The mean of an amount is only its unit.
            mean = np.ones(1)
        row, along_means = _position(mean, _LOG_MEANS)
        column, along_dispersions = _position(dispersion, _LOG_DISPERSIONS)
        corners = row * _WIDTH + column
        self._fill(np.flatnonzero(np.bincount(corners))[:, None] + [0, 1, _WIDTH, _WIDTH + 1])
        return Corrections(self._table, corners, along_means, along_dispersions)

    def _fill(self, points: Array) -> None:
        points = np.unique(points[np.isnan(self._table[0, points])])
        if not len(points):
            return
        classes = _Classes(*np.stack([_classes(self._law, point) for point in points.tolist()], axis=1))
        weights = np.clip(self._weights(classes.deviates), 0, 1)
        chances = classes.chances * weights
        chances /= chances.sum(axis=1, keepdims=True)
        mean = (chances * classes.ratios).sum(axis=1)
        square = (chances * weights * classes.squares).sum(axis=1)
        # The slope of a term's expectation is its covariance with the likelihood's score.
        slope = (chances * (weights * classes.squares - square[:, None]) * (classes.squares - 1)).sum(axis=1) / 2
        self._table[:, points] = np.maximum([mean, square, slope], _LEAST_CORRECTION)
