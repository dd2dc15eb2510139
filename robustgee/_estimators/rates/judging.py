"""How far out a row or a subject is: its value with its law, and the rule that turns a subject's deviate into s."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from robustgee._estimators.conditional.subjects import SubjectInfluence, deletion_variance_factors, few_subjects_factor
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._families.conditional import AMOUNTS
from robustgee._typing import Array

# The gamma and the log-normal law are compared at this many standard deviations, half-way down the default norm.
_COMPARED_AT = (DEFAULT_NORM.b + DEFAULT_NORM.c) / 2
# Under this variance between subjects, the two laws are the same.
_NEARLY_NORMAL = 1e-6
# A subject counts as far out from the first of these deviates on, and in full from the second.
_FAR = (3.5, 4.5)
# The allowance for the upper tail is whole while under the first of these shares of the subjects are far out, as
# log-normal levels leave them. It is at its least from the second. Both were chosen by simulation.
_FAR_SHARES = (0.01, 0.05)
# The least allowance is this power of the whole one. It is under 1, because a doubtful subject is then more likely to
# be one of the wrong ones than not. It was chosen by simulation too.
_STRICTEST_POWER = -0.5


class Judged(NamedTuple):
    """Values, each with the mean and the dispersion of its conditional law."""

    values: Array
    mean: Array
    dispersion: Array

    def at(self, positions: Array) -> "Judged":
        return Judged(self.values[positions], self.mean[positions], self.dispersion[positions])


def lognormal_allowance(between: float) -> float:
    """The factor by which the gamma law overstates the deviate of a high level, if the levels are log-normal.

    It tends to 1 with the variance ``between`` subjects, which stands for that of the logs.
    """
    if between < _NEARLY_NORMAL:
        return 1.0
    level = np.exp(_COMPARED_AT * np.sqrt(between) - between / 2)
    deviate = AMOUNTS.deviates(np.array([level]), np.ones(1), np.array([between]))[0]
    return max(float(deviate) / _COMPARED_AT, 1.0)


def least_allowance(between: float) -> float:
    """The least value that eta can have."""
    return float(lognormal_allowance(between) ** _STRICTEST_POWER)


@dataclass(frozen=True, eq=False)
class SubjectRule:
    """The divisors that turn a subject's deviate into its statistic s.

    ``deletion`` holds the root of each subject's v, and ``few_subjects`` is lambda. Both are as in the normal model.
    ``upper_tail`` is eta, which divides positive deviates alone.
    """

    deletion: Array | float
    few_subjects: float
    upper_tail: float

    @classmethod
    def of(cls, deviates: Array, between: float, influence: SubjectInfluence | None, is_strict: bool) -> Self:
        """With no ``influence``, the estimates are taken as known. A rule that ``is_strict`` has the least eta."""
        deletion: Array | float = 1.0
        few_subjects = 1.0
        if influence is not None:
            unit_variances = np.ones((len(deviates), 1, 1))
            deletion = np.sqrt(deletion_variance_factors(unit_variances, deviates[:, None], influence, rescales=True))
            few_subjects = few_subjects_factor(1, influence.df)
        power = _STRICTEST_POWER
        if not is_strict:
            far_share = np.interp(deviates / few_subjects, _FAR, (0, 1)).mean()
            power = float(np.interp(far_share, _FAR_SHARES, (1, _STRICTEST_POWER)))
        return cls(deletion, few_subjects, lognormal_allowance(between) ** power)

    def statistics(self, deviates: Array) -> Array:
        """s for each subject."""
        return self.at_true_values(deviates / self.deletion)

    def at_true_values(self, deviates: Array) -> Array:
        """s for deviates that were found without the subject's help, as those under the true parameters are."""
        return deviates / (self.few_subjects * np.where(deviates > 0, self.upper_tail, 1))
