"""The iteration that all smooth estimating equations share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustgee._typing import Array
from robustgee.exceptions import FitError

TOLERANCE = 1e-9
_MEMORY = 5
_MOST_RETREATS = 40
# Extrapolating from further away than this can jump to another root of a redescending equation.
_NEAR = 0.2
_STRIDE = 0.02


class OutOfRange(FitError):
    """An iterate left the region where the equation is defined."""


@dataclass(frozen=True)
class Root:
    value: Array
    converged: bool
    n_iter: int


def fixed_point(
    update: Callable[[Array], tuple[Array, Array]], start: Array, maxiter: int, tolerance: float = TOLERANCE
) -> Root:
    """Iterate ``x + step`` until the step vanishes, with safeguarded Anderson acceleration.

    ``update(x)`` returns the step and each component's natural unit. Steps are judged in those
    units alone, so convergence does not depend on how the data are scaled. Where ``update`` raises
    :class:`OutOfRange`, the iterate is pulled back towards the last good one.
    """
    value = good = start
    points: list[Array] = []
    steps: list[Array] = []
    last_step, last_size = np.zeros_like(start), np.inf
    damping, extrapolated, retreats = 1.0, False, 0
    for n_iter in range(1, maxiter + 1):
        try:
            step, unit = update(value)
            scaled = step / unit
            size = math.sqrt(scaled @ scaled)
            if not math.isfinite(size):
                raise OutOfRange("The estimating equation is not finite. Try other start_params.")
        except OutOfRange:
            if n_iter == 1:
                raise
            if (retreats := retreats + 1) > _MOST_RETREATS:
                return Root(good, False, n_iter)
            value, points, steps, extrapolated = (value + good) / 2, [], [], False
            continue
        if size < tolerance:
            return Root(value + step, True, n_iter)
        if extrapolated and size > 2 * last_size:
            value, points, steps, extrapolated = good + damping * last_step, [], [], False
            continue
        if not extrapolated:
            reversal = scaled @ (last_step / unit) < 0
            damping = max(damping / 2, 1 / 16) if reversal and size > 0.9 * last_size else min(damping * 1.2, 1.0)
        good, last_step, last_size = value, step, size
        if size > _NEAR:
            points, steps = [], []
        points, steps = [*points[-_MEMORY:], value], [*steps[-_MEMORY:], step]
        extrapolated = len(points) > 1
        value = value + damping * step
        if extrapolated:
            step_changes = step - np.array(steps[:-1])
            mixing = _least_squares(step_changes / unit, scaled)
            shift = mixing @ (good - np.array(points[:-1]) + damping * step_changes)
            if (damping * scaled - shift / unit) @ scaled > 0:
                value = value - shift
            else:
                # That root repels, and plain iteration would only creep away from it. Stride away instead.
                value = value + shift * min(1, _STRIDE / np.linalg.norm(shift / unit))
                points, steps, extrapolated = [], [], False
    return Root(good, False, maxiter)


def _least_squares(rows: Array, target: Array) -> Array:
    gram = rows @ rows.T
    gram.ravel()[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-8) + 1e-300
    return rows @ target / gram[0] if len(gram) == 1 else np.linalg.solve(gram, rows @ target)
