"""Smooth functions of the coefficients, from one fit or from the fits to several imputed data sets."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, sparse

from robustgee._analysis.analysis import Analysis
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.covariance.joint import JointErrors
from robustgee._inference.testing.hypotheses import HypothesisTest, quadratic_form
from robustgee._numerics.linalg import to_correlation
from robustgee._pickling import pickled_as
from robustgee._statsmodels.results import ResultsSurface
from robustgee._typing import Array
from robustgee.exceptions import FitError

#: One fit, or the fits of one model to several imputed data sets.
Fits = tuple[ResultsSurface, ...]

# A table is refused if its gradients would hold more numbers than this, which take 400 MB.
_MOST_NUMBERS = 50_000_000
# So is one with more rows than this.
_MOST_ESTIMATES = 500_000
# A value follows from some others if they leave it under about this share of its variance.
_DEPENDENT = 1e-9


def analyses_of(fits: Fits) -> list[Analysis]:
    return [fit._analysis for fit in fits]


def width_of(analyses: list[Analysis]) -> int:
    """The number of columns that a gradient in all the parameters needs."""
    return max(len(each.df) + each.distribution.n_further + each.distribution.n_variances for each in analyses)


def check_size(analyses: list[Analysis], n_estimates: int, what: str, remedy: str) -> None:
    """Raise, before any work is done, if a table of so many estimates would be too large."""
    most = min(_MOST_ESTIMATES, _MOST_NUMBERS // (len(analyses) * width_of(analyses)))
    if n_estimates > most:
        raise ValueError(f"That would be {n_estimates:,} {what}, and the limit for this model is {most:,}. {remedy}")


def _as_they_are(fits: Fits) -> Fits:
    """Shallow copies of the fits, which a later ``remove_data()`` on the originals does not change."""
    # A fit that the caller handed in is statsmodels' wrapper around the results.
    return tuple(copy.copy(vars(fit).get("_results", fit)) for fit in fits)


@pickled_as("Linearized", "JointLinearized")
@dataclass(frozen=True, eq=False)
class Linearized:
    """Some functions of the coefficients with their first derivatives, which is all that the delta method needs.

    For m fits, k functions and p parameters, ``values`` has the shape (m, k) and ``gradients`` the shape (m, k, p).
    Several fits are combined by Rubin's rules. A value that the data cannot estimate is NaN.
    """

    fits: Fits
    values: Array
    gradients: Array

    @classmethod
    def of(cls, fits: Fits, function: Callable[[Analysis], tuple[Array, Array]]) -> Self:
        """Evaluate a function that returns the values and gradients for one fit."""
        values, gradients = zip(*map(function, analyses_of(fits)), strict=True)
        return cls(_as_they_are(fits), np.array(values), np.nan_to_num(np.array(gradients), copy=False))

    @classmethod
    def coefficients(cls, fits: Fits) -> Self:
        """The coefficients themselves."""
        return cls.of(fits, lambda analysis: (analysis.estimates.params, np.eye(len(analysis.df))))

    def take(self, rows: Array) -> Self:
        """Some of the values, by position."""
        return replace(self, values=self.values[:, rows], gradients=self.gradients[:, rows])

    def independent(self) -> Self:
        """A largest set of the values that are estimable and do not follow from each other."""
        rows = np.flatnonzero(np.isfinite(self.estimate) & (self.errors > 0))
        if not len(rows):
            raise FitError("None of the contrasts can be estimated.")
        triangle, pivots = linalg.qr(to_correlation(self.take(rows).covariance), mode="r", pivoting=True)
        return self.take(np.sort(rows[pivots[np.abs(triangle.diagonal()) > _DEPENDENT]]))

    def combined(self, weights: Array | sparse.csr_array) -> Self:
        """A linear combination for each row of weights. It is NaN only if it gives some weight to a NaN."""
        is_inestimable = abs(weights) @ np.isnan(self.values).T.astype(float) > 0
        values = np.where(is_inestimable, np.nan, weights @ np.nan_to_num(self.values).T).T
        return replace(self, values=values, gradients=np.array([weights @ each for each in self.gradients]))

    def mapped(self, function: Callable[[Array], Array], derivative: Callable[[Array], Array]) -> Self:
        """A function of each value, with its gradient by the chain rule."""
        slopes = np.nan_to_num(derivative(self.values))
        return replace(self, values=function(self.values), gradients=slopes[:, :, None] * self.gradients)

    @property
    def estimate(self) -> Array:
        """The mean of the fits' values."""
        return self.values.mean(axis=0)

    def _by_fit(self) -> "zip[tuple[Analysis, Array]]":
        """Each fit's analysis, with its gradients."""
        return zip(analyses_of(self.fits), self.gradients, strict=True)

    @property
    def _between_root(self) -> Array:
        """The (m, k) matrix R for which R'R = (1 + 1/m) B, where B is the covariance of the values between the fits.

        R'R is the covariance that imputation adds. It is zero for a single fit.
        """
        n_fits = len(self.fits)
        return (self.values - self.estimate) * np.sqrt((1 + 1 / n_fits) / max(n_fits - 1, 1))

    @property
    def _between_variances(self) -> Array:
        """The variance that imputation adds to each value."""
        return (self._between_root**2).sum(axis=0)

    @property
    def _within_covariance(self) -> Array:
        """W, the mean of the fits' own covariances of the values."""
        return np.mean([analysis.covariance_of(gradients) for analysis, gradients in self._by_fit()], axis=0)

    @property
    def covariance(self) -> Array:
        """Rubin's total covariance, W + (1 + 1/m) B."""
        return self._within_covariance + self._between_root.T @ self._between_root

    @property
    def errors(self) -> Array:
        """The standard errors: the square roots of the diagonal of ``covariance``, without forming that matrix."""
        within = np.mean([analysis.errors(gradients) ** 2 for analysis, gradients in self._by_fit()], axis=0)
        return np.sqrt(within + self._between_variances)

    @property
    def influences(self) -> Array:
        """(K, k): for a single fit, each subject's contribution to the errors under the default sandwich."""
        analysis, gradients = next(self._by_fit())
        if gradients.shape[1] > len(analysis.df):
            return JointErrors(analysis.fit, default_type(analysis.fit)).influences(gradients)
        return default_type(analysis.fit).influences(analysis.fit) @ analysis.contrasts(gradients).T

    @property
    def missing_share(self) -> Array:
        """The share of each total variance that imputation adds."""
        return self._between_variances / np.maximum(self.errors**2, 1e-300)

    @property
    def unseen_shares(self) -> Array:
        """The share of each variance that a sandwich cannot see, because single subjects determine it.

        A subject with a coefficient of its own, as under ``C(id)``, has no residual in that direction. The shares are
        those of the working model in the first fit. They are zero if its covariance is the model's own.
        """
        analysis = analyses_of(self.fits)[0]
        shares = np.zeros(self.values.shape[1])
        if analysis.solved is None or analysis.cov_type.model_based:
            return shares
        leverage = analysis.solved.leverage
        saturated = [vectors for _, vectors in leverage.saturated()]
        if not saturated:
            return shares
        first, gradients = next(self._by_fit())
        directions = first.contrasts(gradients) @ leverage.root
        unseen = ((directions @ np.column_stack(saturated)) ** 2).sum(axis=1)
        return unseen / np.maximum((directions**2).sum(axis=1), 1e-300)

    def df(self) -> Array:
        """Each value's degrees of freedom: a single fit's own, or Barnard and Rubin's (1999) from the mean of those."""
        for analysis, gradients in self._by_fit():
            analysis.note_approximate_df(gradients)
        complete_df = np.mean([analysis.df_of(gradients) for analysis, gradients in self._by_fit()], axis=0)
        n_fits = len(self.fits)
        if n_fits == 1:
            return complete_df
        missing_share = np.nan_to_num(self.missing_share)
        inverse_df = missing_share**2 / (n_fits - 1)
        return _small_sample_df(inverse_df, missing_share, complete_df)

    def joint_test(self, name: str, null: str) -> HypothesisTest:
        """Test that all the values are zero.

        A single fit gets its own Wald test. Several get the test of Li, Raghunathan and Rubin (1991), whose statistic
        is D1 = Q' W^-1 Q / (k (1 + r)). Q is the estimate, and r = (1 + 1/m) tr(B W^-1) / k is the mean relative
        increase in variance.
        """
        tests = [
            analysis.wald(name, null, values, gradients)
            for (analysis, gradients), values in zip(self._by_fit(), self.values, strict=True)
        ]
        if len(tests) == 1:
            return tests[0]
        n_values = self.values.shape[1]
        within = self._within_covariance
        increase = sum(quadratic_form(row, within) for row in self._between_root) / n_values
        statistic = quadratic_form(self.estimate, within) / (n_values * (1 + increase))

        complete_df = np.mean([test.df_denom for test in tests])
        statistic *= self._small_sample_factor(float(complete_df))
        df = _joint_df(n_values, len(tests), increase, float(complete_df))
        if df == np.inf:
            statistic *= n_values  # The test is then reported as a chi-square.
        return HypothesisTest(name, null, float(statistic), n_values, df)

    def _small_sample_factor(self, complete_df: float) -> float:
        """The factor by which each fit's own test scales its F: Kenward and Roger's, Hotelling's, or none."""
        factors = []
        for analysis, gradients in self._by_fit():
            covariance = analysis.covariance
            if covariance.model_df is not None:
                factor, _ = covariance.model_df.joint(gradients @ analysis.estimates.basis)
            elif np.isfinite(complete_df) and covariance.df == np.inf:
                factor = complete_df / (complete_df + len(gradients) - 1)
            else:
                factor = 1.0
            factors.append(factor)
        return float(np.mean(factors))


def _joint_df(n_values: int, n_fits: int, increase: float, complete_df: float) -> float:
    """The denominator degrees of freedom of D1, for k values, m fits and a relative increase in variance of r.

    With t = k (m - 1), those of a large sample are t (1 + 1/k) (1 + 1/r)^2 / 2 if k = 1 or t <= 4, and otherwise
    4 + (t - 4) (1 + (1 - 2/t) / r)^2. Their inverse is computed, since that is finite at r = 0.
    """
    between_df = n_values * (n_fits - 1)
    missing_share = increase / (1 + increase)
    if n_values == 1 or between_df <= 4:
        inverse_df = 2 * missing_share**2 / (between_df * (1 + 1 / n_values))
    else:
        inverse_df = increase**2 / (4 * increase**2 + (between_df - 4) * (increase + 1 - 2 / between_df) ** 2)
    return float(_small_sample_df(np.array(inverse_df), np.array(missing_share), np.array(complete_df)))


def _small_sample_df(inverse_df: Array, missing_share: Array, complete_df: Array) -> Array:
    """Barnard and Rubin's degrees of freedom, 1 / (1/v + 1/v_obs), where ``inverse_df`` is the large-sample 1/v.

    With c for the degrees of freedom that complete data would have, v_obs = c (1 - missing_share) (c + 1) / (c + 3).
    It is written so that c may be infinite.
    """
    with np.errstate(divide="ignore"):
        observed_share = np.maximum(1 - missing_share, 1e-12)
        inverse_observed_df = (1 + 2 / (complete_df + 1)) / (complete_df * observed_share)
        return 1 / (inverse_df + inverse_observed_df)
