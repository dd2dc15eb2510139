"""The weights of a few subjects by themselves, with the estimates held.

Given the estimates, subjects are independent. So the weights of those that are in doubt can be solved for with a small
dense matrix each, at a fraction of the cost of a round over all the rows. The symbols are those of ``precision``.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from robustgee._estimators.conditional.covariance.errors import ResponseCovariance
from robustgee._estimators.conditional.covariance.layer_update import RIDGE
from robustgee._estimators.conditional.subjects import tail_shift
from robustgee._estimators.conditional.weights import DEFAULT_NORM, LevelDeviates, next_step_lengths
from robustgee._numerics.layers import definite_inverses, stacked_inverse
from robustgee._typing import Array

#: A subject is solved by itself only if it has at most this many rows. So many leave no doubt about its level.
MOST_ROWS = 30
# A rejected row or subject keeps this weight here, which leaves the differences below enough digits.
_LEAST_WEIGHT = 1e-8
# A subject takes at most so many rounds.
_MOST_ROUNDS = 40


class Judged(NamedTuple):
    """For k subjects: ``P r`` and c for each row, and the deviates of the rows followed by the subject's statistic."""

    precision_times_residuals: Array
    conditional_variances: Array
    deviates: Array


class Reading(NamedTuple):
    """For k subjects: the weights of the rows followed by the subject's own, and the variances that the rows' add."""

    weights: Array
    added: Array

    @classmethod
    def of(cls, weights: Array, conditional_variances: Array) -> "Reading":
        return cls(weights, conditional_variances * (1 / np.maximum(weights[:, :-1], _LEAST_WEIGHT) - 1))

    def take(self, positions: Array) -> "Reading":
        return Reading(self.weights[positions], self.added[positions])


@dataclass(frozen=True, eq=False)
class Subjects:
    """k subjects, each padded to n rows by ones that are independent of the rest and have a residual of zero.

    A subject's statistic is its distance times its entry in ``adjustments``, less its entry in ``shifts``.
    """

    rows: Array
    is_real: Array
    covariance: Array
    design: Array
    residuals: Array
    adjustments: Array
    shifts: Array

    @classmethod
    def of(
        cls, covariance: ResponseCovariance, residuals: Array, subjects: Array, of_levels: LevelDeviates | None
    ) -> Self:
        """``of_levels`` is how all the subjects were last judged. Without it, no subject is down-weighted."""
        layout = covariance.errors.layout
        sizes = layout.sizes[subjects, None]
        places = np.arange(sizes.max())
        is_real = places < sizes
        rows = layout.bounds[subjects, None] + np.minimum(places, sizes - 1)
        matrices = np.where(is_real[:, :, None] & is_real[:, None, :], covariance.matrices(rows), np.eye(len(places)))
        layer = covariance.layers[-1]
        design = is_real[:, :, None] * (1.0 if layer.design is None else layer.design[rows])
        if covariance.relative_spread is not None:
            design *= covariance.relative_spread[rows][:, :, None]
        adjustments = shifts = np.zeros(len(subjects))
        if of_levels is not None:
            adjustments = of_levels.adjustments[subjects]
            shifts = tail_shift(np.minimum(sizes[:, 0], design.shape[2]))
        return cls(rows, is_real, matrices, design, residuals[rows] * is_real, adjustments, shifts)

    def take(self, positions: Array) -> Self:
        return type(self)(*(values[positions] for values in vars(self).values()))

    def judge(self, reading: Reading) -> Judged:
        """With W for the inverse of ``V + diag(a)``, the precision is ``P = W - (1 - u) W Z C Z'W``."""
        n_rows = self.rows.shape[1]
        inverses = definite_inverses(self.covariance + reading.added[:, :, None] * np.eye(n_rows))
        weighted_design = inverses @ self.design
        information = self.design.transpose(0, 2, 1) @ weighted_design
        diagonal = np.einsum("kii->ki", inverses)
        ridges = RIDGE * diagonal.max(axis=1)[:, None, None] * np.eye(self.design.shape[2])
        gains = weighted_design @ stacked_inverse(information + ridges)[0]
        totals = np.einsum("knq,kn->kq", weighted_design, self.residuals)
        explained = np.einsum("knq,kq->kn", gains, totals)
        distances = np.sqrt(np.abs(np.einsum("kn,kn->k", explained, self.residuals)))

        lost = 1 - np.maximum(reading.weights[:, -1:], _LEAST_WEIGHT)
        precision_times_residuals = np.einsum("kij,kj->ki", inverses, self.residuals) - lost * explained
        diagonal = diagonal - lost * np.einsum("knq,knq->kn", gains, weighted_design)
        variances = np.abs(1 / diagonal - reading.added)
        statistics = np.maximum(self.adjustments * distances - self.shifts, 0)
        deviates = np.column_stack([precision_times_residuals / diagonal / np.sqrt(variances), statistics])
        return Judged(precision_times_residuals, variances, deviates)

    def settle(self, start: Reading, tolerance: float) -> Reading:
        """Move the weights as the full rounds do, until none of a subject's is further than this from its target."""
        settled = Reading(start.weights.copy(), start.added.copy())
        pending = np.arange(len(self.rows))
        subjects = self
        reading = start
        lengths = np.ones(start.weights.shape)
        last_gaps = np.zeros(start.weights.shape)
        for _ in range(_MOST_ROUNDS):
            judged = subjects.judge(reading)
            gaps = DEFAULT_NORM.weights(judged.deviates) - reading.weights
            lengths = next_step_lengths(lengths, gaps * last_gaps < 0)
            reading = Reading.of(reading.weights + lengths * gaps, judged.conditional_variances)
            settled.weights[pending] = reading.weights
            settled.added[pending] = reading.added
            last_gaps = gaps

            is_moving = np.abs(gaps).max(axis=1) > tolerance
            if not is_moving.any():
                break
            if is_moving.mean() < 0.5:
                pending = pending[is_moving]
                subjects = subjects.take(is_moving)
                reading = reading.take(is_moving)
                lengths = lengths[is_moving]
                last_gaps = gaps[is_moving]
        return settled

    def current(self, row_weights: Array, subject_weights: Array, conditional_variances: Array) -> Reading:
        """The reading that these weights of all the rows, and of these subjects, amount to."""
        weights = np.where(self.is_real, row_weights[self.rows], 1)
        return Reading.of(np.column_stack([weights, subject_weights]), conditional_variances[self.rows])
