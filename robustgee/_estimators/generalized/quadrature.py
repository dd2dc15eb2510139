"""Integrals of densities over a normal shift of their predictors, by Gauss-Hermite nodes about the integrand's mode."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._families.densities import Density
from robustgee._typing import Array

# The search for a mode ends once its steps are under this many standard deviations, or after so many of them.
_FOUND = 0.01
_MOST_STEPS = 100
# Newton's steps on a logistic or an exponential curve are safe up to this length.
_LONGEST_STEP = 1.5


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """The nodes and weights for an expectation under the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Integral(NamedTuple):
    """For each shift, the log of its integral and its posterior moments; and for each row, its nodes and chances."""

    log: Array
    mean: Array
    variance: Array
    predictors: Array
    chances: Array

    def average(self, values: Array) -> Array:
        return np.einsum("nk,nk->n", self.chances, np.where(self.chances > 0, values, 0))


@dataclass(frozen=True, eq=False)
class Integrand:
    """Each row's predictor is its centre plus a shift, which is normal with one of the ``variances``.

    Every row has its own shift, unless they are shared within the ``subjects``. Each density then has a power.
    """

    density: Density
    centres: Array
    variances: Array
    subjects: Layout | None = None
    powers: Array | None = None

    def _totals(self, values: Array) -> Array:
        if self.subjects is None or self.powers is None:
            return values
        return self.subjects.sums(np.where(self.powers[:, None] > 0, self.powers[:, None] * values, 0))

    def _by_row(self, values: Array) -> Array:
        return values if self.subjects is None else self.subjects.expand(values)

    def _predictors(self, shifts: Array) -> Array:
        return self.centres[:, None] + self._by_row(shifts)

    def log_at(self, shifts: Array) -> Array:
        """The log of the integrand at a table of shifts, without the normal density's constant."""
        return self._totals(self.density.log(self._predictors(shifts))) - shifts**2 / (2 * self.variances[:, None])

    def mode(self, start: Array) -> tuple[Array, Array]:
        """Columns of the shifts at which the integrands are greatest, and of the curvatures of their logs."""
        shifts = start[:, None]
        variances = self.variances[:, None]
        for _ in range(_MOST_STEPS):
            scores, information = map(self._totals, self.density.slopes(self._predictors(shifts)))
            curvatures = information + 1 / variances
            steps = (scores - shifts / variances) / curvatures
            shifts = shifts + np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP)
            if not (steps**2 * curvatures).max() > _FOUND**2:
                break
        return shifts, curvatures

    def integral(self, start: Array, n_nodes: int) -> Integral:
        nodes, weights = normal_nodes(n_nodes)
        modes, curvatures = self.mode(start)
        spreads = curvatures**-0.5
        shifts = modes + spreads * nodes
        logs = self.log_at(shifts) + (nodes**2 / 2 + np.log(weights))
        greatest = logs.max(axis=1, keepdims=True)
        chances = np.exp(logs - greatest)
        totals = chances.sum(axis=1, keepdims=True)
        chances /= totals
        mean_node = chances @ nodes
        return Integral(
            (greatest + np.log(totals * spreads))[:, 0] - np.log(self.variances) / 2,
            modes[:, 0] + spreads[:, 0] * mean_node,
            (chances @ nodes**2 - mean_node**2) / curvatures[:, 0],
            self._predictors(shifts),
            self._by_row(chances),
        )

    def deviates(self, start: Array) -> Array:
        """z for each row, whose square is the least of ``deviance + shift^2 / variance``."""
        modes = self.mode(start)[0]
        return np.copysign(np.sqrt(np.maximum(-2 * self.log_at(modes), 0)), modes)[:, 0]
