"""Estimates and intervals for functions of a mixed model's variance parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from robustgee._estimators.mixed.identification import depends_on
from robustgee._estimators.mixed.information import VarianceInformation
from robustgee._inference.testing.reference import critical_value
from robustgee._typing import Array

# The sandwich is used from this many independent subjects on.
_FEWEST_FOR_SANDWICH = 10
# A sandwich from few subjects is often too small. With up to this many, a variance is never taken as less than the
# normal model's. With K subjects, a shortfall is made up by the share of this number over K.
_SUBJECTS_FOR_FULL_FLOOR = 30
# A numerical derivative moves each parameter by this share of the variance of the errors.
_STEP = 1e-6
# A factor's own mean square accounts for at most this share of the variance of a ratio, so that the rest has finite df.
_MOST_OWN_SHARE = 0.999
# With fewer degrees of freedom than this the data say nothing of a variance, and the chi-square's lower limit fails.
_LEAST_DF = 0.1


@dataclass(frozen=True, eq=False)
class Linearized:
    """Functions of theta: their values, their standard errors under normality, and those that are reported."""

    values: Array
    normal_errors: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class VarianceUncertainty:
    """The estimate of theta with its covariance under normality, and with the subjects' influences if they are used.

    ``levels_df`` has the degrees of freedom among the levels of each layer.
    """

    theta: Array
    normal_covariance: Array
    influences: Array | None
    levels_df: list[float]
    flat_directions: Array

    @classmethod
    def of(cls, information: VarianceInformation) -> Self:
        panel = information.model.panel
        influences = None
        if panel.has_independent_subjects and panel.n_subjects >= _FEWEST_FOR_SANDWICH:
            influences = information.subject_influences() * np.sqrt(panel.n_subjects / (panel.n_subjects - 1))
        return cls(
            information.model.theta,
            information.expected_covariance,
            influences,
            information.levels_df(),
            information.flat_directions,
        )

    @property
    def method(self) -> str:
        """How the standard errors were found, in words."""
        if self.influences is None:
            return "the normal model"
        return f"the sandwich over {len(self.influences)} independent groups"

    def linearized(self, function: Callable[[Array], Array]) -> Linearized:
        """The delta method. A function that the design does not identify has errors of NaN."""
        with np.errstate(all="ignore"):  # A variance of zero has no correlations.
            values = function(self.theta)
            steps = np.full(len(self.theta), _STEP * self.theta[0])
            jacobian = approx_fprime(self.theta, function, steps, centered=True).reshape(len(values), len(self.theta))
        normal_variances = ((jacobian @ self.normal_covariance) * jacobian).sum(axis=1)
        normal_variances = np.where(depends_on(self.flat_directions, jacobian), np.nan, np.maximum(normal_variances, 0))
        if self.influences is None:
            return Linearized(values, np.sqrt(normal_variances), np.sqrt(normal_variances))
        sandwich = ((self.influences @ jacobian.T) ** 2).sum(axis=0)
        floor_share = min(_SUBJECTS_FOR_FULL_FLOOR / len(self.influences), 1)
        variances = sandwich + floor_share * np.maximum(normal_variances - sandwich, 0)
        return Linearized(values, np.sqrt(normal_variances), np.sqrt(variances))


def noise_in(estimates: Linearized, df: Array) -> Array:
    """The variance that the errors and the other factors add to each estimate, among levels with so many df.

    A variance v is estimated as a mean square minus that noise c. The mean square has the standard error
    ``(v + c) sqrt(2 / df)``, from which c follows.
    """
    return np.maximum(estimates.normal_errors * np.sqrt(df / 2) - estimates.values, 0)


def variance_limits(estimates: Linearized, noise: Array, alpha: float) -> Array:
    """(n, 2): the chi-square interval for each mean square ``v + c``, minus c and cut at zero.

    Its degrees of freedom are those that give the mean square the reported standard error.
    """
    mean_squares = (estimates.values + noise)[:, None]
    df = 2 * (mean_squares / estimates.errors[:, None]) ** 2
    with np.errstate(divide="ignore"):  # If the data say nothing, the upper limit is infinite.
        limits = mean_squares * df / special.chdtri(df, np.array([alpha / 2, 1 - alpha / 2]))
    limits[df[:, 0] < _LEAST_DF, 0] = 0
    return np.maximum(limits - noise[:, None], 0)


def correlation_limits(estimates: Linearized, attenuation: Array, df: Array, alpha: float) -> Array:
    """(n, 2): Fisher's interval for each correlation as the noise attenuates it, carried back and cut at -1 and 1."""
    with np.errstate(all="ignore"):
        attenuated = attenuation * estimates.values
        half_widths = critical_value(df, alpha) * attenuation * estimates.errors / (1 - attenuated**2)
        limits = np.tanh(np.arctanh(attenuated)[:, None] + half_widths[:, None] * [-1, 1]) / attenuation[:, None]
    return np.where(np.isnan(limits), [-1, 1], np.clip(limits, -1, 1))


def share_limits(odds: Linearized, noise: Array, df: Array, alpha: float) -> Array:
    """(n, 2): an interval for each share of a variance, from its odds ``v / rest`` and their noise.

    The odds plus the noise are a ratio of two mean squares, whose relative variance is ``2 / df`` for the first plus
    the like for the second. Both parts are scaled to the reported error, and the interval is that of an F ratio. In a
    balanced one-way design it is all but exact.
    """
    ratios = odds.values + noise
    own_share = np.minimum(2 / df / (odds.normal_errors / ratios) ** 2, _MOST_OWN_SHARE)
    total_df = 2 * (ratios / odds.errors) ** 2
    df_num = (total_df / own_share)[:, None]
    df_denom = (total_df / (1 - own_share))[:, None]
    quantiles = special.fdtri(df_num, df_denom, np.array([1 - alpha / 2, alpha / 2]))
    limits = np.maximum(ratios[:, None] / quantiles - noise[:, None], 0)
    return 1 - 1 / (1 + limits)


def share_bounds(limits: Array) -> Array:
    """(n, 2): the least and the greatest share of each part in the total, while all are within their (n, 2) limits."""
    others = ~np.eye(len(limits), dtype=bool)
    of_others = np.where(others[:, :, None], limits, 0).sum(axis=1)
    with np.errstate(all="ignore"):
        bounds = limits / (limits + of_others[:, ::-1])
    return np.where(np.isnan(bounds), [0, 1], bounds)
