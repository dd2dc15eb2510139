"""Test results, and the Wald statistic that most tests end in."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from robustgee._inference.covariance.covariance import Covariance
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A correlation matrix of contrasts is singular if it has an eigenvalue under this.
_SINGULAR = 1e-11


@pickled_as("HypothesisTest")
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test, as ``wald_test``, ``score_test`` and the other tests of a fit return it.

    Under the null hypothesis, ``statistic`` is referred to F(``df_num``, ``df_denom``), or to chi-square(``df_num``)
    where ``df_denom`` is infinite.

    Attributes
    ----------
    name : str
        The name of the test.
    null : str
        The null hypothesis, in words.
    statistic : float
        The test statistic, on the scale of its reference distribution.
    df_num : float
        The numerator degrees of freedom of the F, or the degrees of freedom of the chi-square. It is 0 when there is
        nothing to test, and ``pvalue`` is then NaN.
    df_denom : float
        The denominator degrees of freedom of the F, which need not be a whole number. It is infinite for a chi-square.
    note : str
        A caution about the result, or the reason why there is nothing to test. Otherwise it is empty.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, time="age").fit()
    >>> test = results.wald_test("male = 0, age:male = 0")
    >>> test.distribution, test.df_num, round(test.df_denom, 1)
    ('F', 2, 20.7)
    >>> round(test.pvalue, 3)
    0.015
    """

    name: str
    null: str
    statistic: float
    df_num: float
    df_denom: float
    note: str = ""

    @property
    def distribution(self) -> str:
        """The reference distribution of ``statistic``: "chi2" if ``df_denom`` is infinite, and otherwise "F"."""
        return "chi2" if self.df_denom == np.inf else "F"

    @property
    def fvalue(self) -> float:
        """The statistic on the scale of an F, which for a chi-square test is ``statistic / df_num``."""
        divisor = self.df_num if self.distribution == "chi2" and self.df_num else 1
        return self.statistic / divisor

    @property
    def pvalue(self) -> float:
        """The chance that the reference distribution exceeds ``statistic``, or NaN if there is nothing to test."""
        if not self.df_num:
            return np.nan
        if self.distribution == "chi2":
            return float(special.chdtrc(self.df_num, self.statistic))
        return float(special.fdtrc(self.df_num, self.df_denom, self.statistic))

    def summary(self) -> str:
        """Describe the test in a few lines of text, as printing it does."""
        lines = [self.name, f"Null hypothesis: {self.null}"]
        if self.df_num:
            if self.distribution == "chi2":
                reference = f"chi2({self.df_num:.4g})"
            else:
                reference = f"F({self.df_num:.4g}, {self.df_denom:.4g})"
            lines.append(f"Statistic: {self.statistic:.4f}   Reference: {reference}   p-value: {self.pvalue:.4g}")
        if self.note:
            lines.append(self.note)
        return "\n".join(lines)

    def summary_frame(self) -> pd.DataFrame:
        """Give the test as one row in the columns of ``anova()``. As there, the statistic is ``fvalue``."""
        row = {"statistic": self.fvalue, "df_num": self.df_num, "df_denom": self.df_denom, "pvalue": self.pvalue}
        return pd.DataFrame(row, index=[self.null])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def nothing_to_test(name: str, null: str, reason: str) -> HypothesisTest:
    """A result with no degrees of freedom and no p-value, whose note gives the reason."""
    return HypothesisTest(name, null, 0.0, 0, np.inf, f"There is nothing to test: {reason}.")


def quadratic_form(effect: Array, variance: Array) -> float:
    """The Wald statistic ``W = effect' variance^-1 effect``.

    It is computed from the correlation matrix, so that the check for singularity does not depend on the units.
    """
    errors = np.sqrt(variance.diagonal())
    correlation = variance / np.maximum(np.outer(errors, errors), 1e-300)
    if np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        raise FitError(
            f"The covariance of these {len(effect)} contrasts is singular: there are too few subjects to test "
            "them together. Test fewer at a time."
        )
    standardized = effect / errors
    return float(standardized @ np.linalg.solve(correlation, standardized))


def refer(
    name: str, null: str, wald: float, count: int, wishart_df: float | None, df: float = np.inf
) -> HypothesisTest:
    """Refer the Wald statistic W of ``q = count`` contrasts to its reference distribution.

    Given Wishart degrees of freedom eta, that is Hotelling's T-squared, as in the HTZ test of Pustejovsky and Tipton
    (2018). Otherwise it depends on ``df``::

        eta given:      W (eta - q + 1) / (eta q)   against  F(q, eta - q + 1)
        df finite:      W / q                       against  F(q, df)
        df infinite:    W                           against  chi-square(q)
    """
    if wishart_df is None:
        statistic = wald if df == np.inf else wald / count
        return HypothesisTest(name, null, statistic, count, df)
    df_denom = wishart_df - count + 1
    if df_denom <= 0:
        raise FitError(f"There are too few subjects to test {count} contrasts together. Test fewer at a time.")
    statistic = wald * df_denom / (wishart_df * count)
    return HypothesisTest(name, null, statistic, count, df_denom)


def wald(name: str, null: str, effect: Array, contrasts: Array, covariance: Covariance) -> HypothesisTest:
    """The Wald test, ``W = effect' (L Cov L')^-1 effect``, with the reference distribution that ``refer`` gives it.

    ``contrasts`` is L, with independent rows in working coefficients. ``effect`` is the estimate of each contrast
    minus its value under the null hypothesis.
    """
    # W is the same for any basis of the contrasts. An orthonormal one keeps their covariance well conditioned when
    # covariates are far from zero.
    directions, triangle = np.linalg.qr(contrasts.T)
    effect_in_directions = np.linalg.solve(triangle.T, effect)
    variance = directions.T @ covariance.matrix @ directions
    statistic = quadratic_form(effect_in_directions, variance)
    if covariance.model_df is not None:
        factor, df_denom = covariance.model_df.joint(contrasts)
        return refer(name, null, factor * statistic, len(effect), None, df_denom)
    return refer(name, null, statistic, len(effect), covariance.wishart_df(directions.T), covariance.df)
