"""From conditional residuals to the weights of rows and subjects, and the constants that go with a norm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from robustgee._estimators.conditional.precision import Judged, Precision
from robustgee._numerics.layers import multiply
from robustgee._numerics.scales import median_scale
from robustgee._typing import Array
from robustgee.norms import Hampel

#: Full say for 99% of normal residuals, and none beyond 4.5.
DEFAULT_NORM = Hampel(2.5, 2.5, 4.5)
#: A rejected row keeps this weight, so that its added variance is finite.
NO_WEIGHT = 1e-12

# A subject's distance over several effects is shifted so that this tail of it falls where one normal residual's does.
_MATCHED_TAIL = 0.01
_GRID = np.linspace(0, 12, 2401)[1:] - 0.0025


def _shift(ranks: Array) -> Array:
    table = np.sqrt(special.chdtri(np.maximum(np.arange(ranks.max() + 1), 1), _MATCHED_TAIL))
    return (table - table[0])[ranks]


@dataclass(frozen=True, eq=False)
class Standardized:
    """Each row's conditional residual, each subject's distance from zero, and that as a normal deviate."""

    rows: Array
    distances: Array
    subjects: Array

    @classmethod
    def of(cls, precision: Precision, judged: Judged, calibrate: bool) -> "Standardized":
        """A working structure may understate how subjects differ. To ``calibrate`` is to allow for that."""
        squares = (judged.totals * multiply(precision.subject_metric, judged.totals)).sum(axis=(1, 2))
        distances = subjects = np.sqrt(np.maximum(squares, 0))
        if judged.totals.shape[1] > 1:
            subjects = np.maximum(distances - _shift(np.rint(precision.subject_ranks).astype(int)), 0)
        elif calibrate:
            subjects = distances / max(median_scale(distances), 1)
        spread = np.sqrt(precision.variances)
        return cls(np.divide(judged.residuals[:, 0], spread, out=spread), distances, subjects)


@cache
def shortfall(n_effects: int) -> float:
    """The share by which to enlarge a weighted residual, or a subject's effects, to estimate a normal variance.

    Weighting takes ``E w - E w^2 z^2`` from the expected score of each conditional variance. Adding a share k of the
    weighted residual to the data gives back ``2 k E w^2 z^2``, to first order in the few percent involved.
    """
    density = _GRID ** (n_effects - 1) * np.exp(-(_GRID**2) / 2)
    weights = DEFAULT_NORM.weights(np.maximum(_GRID - _shift(np.array([n_effects])), 0))
    return float((density @ weights) / (density @ (weights * _GRID) ** 2 / n_effects) - 1) / 2


def normal_mean(function: Callable[[Array], Array]) -> float:
    """The mean of an even function at the standard normal."""
    return float(np.average(function(_GRID), weights=np.exp(-(_GRID**2) / 2)))


class Relaxed:
    """Weights that move towards their targets, each more slowly once it has begun to swing.

    Two rows that contradict each other would otherwise reject each other and return, in step, for ever.
    """

    def __init__(self, values: Array) -> None:
        self.values, self._gain, self._last = values.copy(), np.ones(len(values)), np.zeros(len(values))

    def move(self, targets: Array) -> float:
        """The targets are cut to between 0 and 1. Returns the sum of the squared moves."""
        gaps = np.clip(targets, 0, 1)
        gaps -= self.values
        moving = np.flatnonzero((gaps > 1e-10) | (gaps < -1e-10))  # A rounding error must not count as a swing.
        gaps, gain = gaps[moving], self._gain[moving]
        gain = np.where(gaps * self._last[moving] < 0, gain / 2, np.minimum(gain * 1.2, 1))
        self._gain[moving], self._last[moving] = gain, gaps
        self.values[moving] = np.where(gain == 1, np.clip(targets[moving], 0, 1), self.values[moving] + gain * gaps)
        return float(np.sum((gain * gaps) ** 2))
