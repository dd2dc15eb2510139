"""Smooth functions of the coefficients, from one fit or from the fits to several imputed data sets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from robustgee._analysis.analysis import Analysis
from robustgee._inference.hypotheses import HypothesisTest, quadratic_form
from robustgee._pickling import pickled_as
from robustgee._statsmodels.results import ResultsSurface, analysis_of
from robustgee._typing import Array

Fits = tuple[ResultsSurface, ...]


def analyses_of(fits: Fits) -> list[Analysis]:
    return [cast(Analysis, analysis_of(fit)) for fit in fits]


@pickled_as("Linearized")
@dataclass(frozen=True, eq=False)
class Linearized:
    """For each of m fits, k ``values`` (m, k) and their ``gradients`` (m, k, p) in the parameters.

    Several fits are combined by Rubin's rules. A value that the data cannot estimate is NaN.
    """

    fits: Fits
    values: Array
    gradients: Array

    @classmethod
    def of(cls, fits: Fits, function: Callable[[Analysis], tuple[Array, Array]]) -> Self:
        values, gradients = zip(*map(function, analyses_of(fits)), strict=True)
        return cls(fits, np.array(values), np.nan_to_num(np.array(gradients)))

    @classmethod
    def coefficients(cls, fits: Fits) -> Self:
        return cls.of(fits, lambda analysis: (analysis.estimates.params, np.eye(len(analysis.df))))

    def take(self, rows: Array) -> Self:
        return replace(self, values=self.values[:, rows], gradients=self.gradients[:, rows])

    def combined(self, weights: Array) -> Self:
        lost = np.isnan(self.values) @ (weights != 0).T
        values = np.where(lost, np.nan, np.nan_to_num(self.values) @ weights.T)
        return replace(self, values=values, gradients=weights @ self.gradients)

    def mapped(self, function: Callable[[Array], Array], derivative: Callable[[Array], Array]) -> Self:
        slopes = np.nan_to_num(derivative(self.values))
        return replace(self, values=function(self.values), gradients=slopes[:, :, None] * self.gradients)

    @property
    def estimate(self) -> Array:
        return self.values.mean(axis=0)

    def _each(self) -> "zip[tuple[Analysis, Array]]":
        return zip(analyses_of(self.fits), self.gradients, strict=True)

    @property
    def _between(self) -> Array:
        """(m, k): its cross-products are the variance that imputation adds."""
        count = len(self.fits)
        return (self.values - self.estimate) * np.sqrt((1 + 1 / count) / max(count - 1, 1))

    @property
    def errors(self) -> Array:
        within = np.mean([analysis.errors(gradients) ** 2 for analysis, gradients in self._each()], axis=0)
        return np.sqrt(within + (self._between**2).sum(axis=0))

    @property
    def _within(self) -> Array:
        parts = [(gradients @ each.estimates.basis, each.covariance.matrix) for each, gradients in self._each()]
        return np.mean([contrasts @ matrix @ contrasts.T for contrasts, matrix in parts], axis=0)

    @property
    def covariance(self) -> Array:
        return self._within + self._between.T @ self._between

    @property
    def missing_share(self) -> Array:
        """The share of each variance that imputation adds."""
        return (self._between**2).sum(axis=0) / np.maximum(self.errors**2, 1e-300)

    def df(self) -> Array:
        """A fit's own, or Barnard and Rubin's (1999) from the mean of those."""
        complete = np.mean([analysis.df_of(gradients) for analysis, gradients in self._each()], axis=0)
        if len(self.fits) == 1:
            return complete
        share = np.nan_to_num(self.missing_share)
        return _with_complete_df(share**2 / (len(self.fits) - 1), share, complete)

    def joint_test(self, name: str, null: str) -> HypothesisTest:
        """That all the values are zero. Several fits get the D1 test of Li, Raghunathan and Rubin (1991)."""
        tests = [
            each.wald(name, null, values, gradients)
            for (each, gradients), values in zip(self._each(), self.values, strict=True)
        ]
        count, within = self.values.shape[1], self._within
        if len(tests) == 1:
            return tests[0]
        increase = sum(quadratic_form(row, within) for row in self._between) / count
        complete, size, share = (
            np.mean([test.df_denom for test in tests]),
            count * (len(tests) - 1),
            increase / (1 + increase),
        )
        if count == 1 or size <= 4:
            inverse = 2 * share**2 / (size * (1 + 1 / count))
        else:
            inverse = increase**2 / (4 * increase**2 + (size - 4) * (increase + 1 - 2 / size) ** 2)
        statistic = quadratic_form(self.estimate, within) / (count * (1 + increase))
        if np.isfinite(complete) and analyses_of(self.fits)[0].covariance.df == np.inf:
            statistic *= complete / (complete + count - 1)  # Hotelling's factor, as in each fit's own test.
        df = float(_with_complete_df(np.array(inverse), np.array(share), np.array(complete)))
        return HypothesisTest(name, null, float(statistic * (count if df == np.inf else 1)), count, df)


def _with_complete_df(inverse: Array, share: Array, complete: Array) -> Array:
    """From one over the large-sample degrees of freedom, and those that complete data would have."""
    with np.errstate(divide="ignore"):
        return 1 / (inverse + (1 + 2 / (complete + 1)) / (complete * np.maximum(1 - share, 1e-12)))
