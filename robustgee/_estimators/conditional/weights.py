"""From conditional residuals to the weights of rows and subjects, and the constants that go with a norm."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from robustgee._typing import Array
from robustgee.norms import Hampel, Norm

#: This norm gives full weight to 99% of normal residuals, and no weight to those beyond 4.5.
DEFAULT_NORM = Hampel(2.5, 2.5, 4.5)
#: A rejected row keeps this weight, so that its added variance is finite.
LEAST_WEIGHT = 1e-12

# Expectations at the normal are sums over these midpoints.
_GRID = np.linspace(0, 12, 2401)[1:] - 0.0025
# A weight that is this close to its target has arrived, so that a rounding error cannot count as a change of direction.
_ARRIVED = 1e-10
# A weight's step length is halved when it changes direction, and otherwise grows by this factor until it is whole.
_RECOVERY = 1.2
# After this many rounds a step length no longer grows, so that weights which circle each other come to rest.
_ROUNDS_WITH_RECOVERY = 60


@dataclass(frozen=True, eq=False)
class LevelDeviates:
    """How far out each level of a factor is, such as each subject.

    The ``statistics`` s are made from the Mahalanobis ``distances`` d, by way of the ``adjusted_distances`` d*, which
    are multiples of them.
    """

    distances: Array
    adjusted_distances: Array
    statistics: Array

    @property
    def adjustments(self) -> Array:
        """``d* / d``, which is taken as 1 where both are zero."""
        distances = self.distances
        return np.divide(self.adjusted_distances, distances, out=np.ones(len(distances)), where=distances != 0)


@dataclass(frozen=True, eq=False)
class Deviates:
    """How far out each row and each level is, on the scale of a standard normal variable.

    ``rows`` holds the standardised conditional residuals z. ``levels`` has an entry for each layer whose levels can be
    down-weighted, under its position.
    """

    rows: Array
    levels: dict[int, LevelDeviates]


def normal_mean(function: Callable[[Array], Array]) -> float:
    """The expectation of an even function of a standard normal variable."""
    return float(np.average(function(_GRID), weights=np.exp(-(_GRID**2) / 2)))


def full_weight_within(norm: Norm) -> float:
    """The size of deviate up to which the norm is known to give the weight 1."""
    return norm.a if type(norm) is Hampel else 0.0


def next_step_lengths(lengths: Array, has_turned: Array, recovery: float = _RECOVERY) -> Array:
    return np.where(has_turned, lengths / 2, np.minimum(lengths * recovery, 1))


class DampedWeights:
    """Weights that move towards their targets, each in shorter steps once it has changed direction.

    Without damping, two rows that contradict each other would reject each other and return together, for ever.
    """

    def __init__(self, values: Array) -> None:
        self.values = values.copy()
        self._step_lengths = np.ones(len(values))
        self._last_directions = np.zeros(len(values), dtype=np.int8)
        self._n_rounds = 0
        #: The positions of the weights that the last step moved, and how far it moved each.
        self.last_moves = (np.empty(0, dtype=int), np.empty(0))

    def move_towards(self, norm: Norm, deviates: Array) -> float:
        """Take one step towards the norm's weights, cut to between 0 and 1. Return the sum of the squared moves."""
        # Most weights are 1 and stay so.
        differing = np.flatnonzero((self.values != 1) | ~(np.abs(deviates) <= full_weight_within(norm)))
        targets = np.minimum(np.maximum(norm.weights(deviates[differing]), 0), 1)
        gaps = targets - self.values[differing]
        unsettled = np.flatnonzero(np.abs(gaps) > _ARRIVED)
        moving = differing[unsettled]
        gaps = gaps[unsettled]

        has_turned = gaps * self._last_directions[moving] < 0
        lengths = self._step_lengths[moving]
        self._n_rounds += 1
        recovery = _RECOVERY if self._n_rounds <= _ROUNDS_WITH_RECOVERY else 1.0
        lengths = next_step_lengths(lengths, has_turned, recovery)
        self._step_lengths[moving] = lengths
        self._last_directions[moving] = np.sign(gaps)

        # A whole step lands exactly on its target, so that a full weight is exactly 1.
        moves = lengths * gaps
        self.values[moving] = np.where(lengths == 1, targets[unsettled], self.values[moving] + moves)
        self.last_moves = (moving, moves)
        return float(moves @ moves)

    def moving(self, limit: float, or_partial: bool) -> Array:
        """The positions of the weights whose last move was beyond the limit, and perhaps of all between 0 and 1."""
        positions, moves = self.last_moves
        positions = positions[np.abs(moves) > limit]
        if or_partial:
            return np.append(positions, np.flatnonzero((self.values > _ARRIVED) & (self.values < 1)))
        return positions

    def settle_at(self, positions: Array, values: Array) -> None:
        """Put some weights where they were found to come to rest, and forget how they got there."""
        self.values[positions] = values
        self._last_directions[positions] = 0


@dataclass(frozen=True, eq=False)
class Weights:
    """The damped weights of the ``rows``, and of the ``levels`` of each layer that has weights."""

    rows: DampedWeights
    levels: dict[int, DampedWeights]

    @classmethod
    def starting_at(cls, row_weights: Array, level_weights: Mapping[int, Array]) -> Self:
        levels = {layer: DampedWeights(weights) for layer, weights in level_weights.items()}
        return cls(DampedWeights(row_weights), levels)

    @property
    def level_values(self) -> dict[int, Array]:
        return {layer: weights.values for layer, weights in self.levels.items()}

    def move_towards(self, norm: Norm, deviates: Deviates) -> float:
        """Take one step towards the norm's weights at these deviates. Return the sum of the squared moves."""
        squared_move = self.rows.move_towards(norm, deviates.rows)
        for layer, of_levels in deviates.levels.items():
            squared_move += self.levels[layer].move_towards(norm, of_levels.statistics)
        return squared_move
