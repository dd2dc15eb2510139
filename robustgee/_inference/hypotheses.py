"""Test results, and the Wald statistic that most tests end in."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from robustgee._inference.covariance import Covariance
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.exceptions import FitError


@pickled_as("HypothesisTest")
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    ``statistic`` follows F(``df_num``, ``df_denom``) under the null, or chi-square(``df_num``) where
    ``df_denom`` is infinite. ``df_num`` is 0, and ``pvalue`` NaN, when there is nothing to test.
    """

    name: str
    null: str
    statistic: float
    df_num: float
    df_denom: float
    note: str = ""

    @property
    def distribution(self) -> str:
        return "chi2" if self.df_denom == np.inf else "F"

    @property
    def fvalue(self) -> float:
        """The statistic on the scale of an F."""
        return self.statistic / (self.df_num if self.distribution == "chi2" and self.df_num else 1)

    @property
    def pvalue(self) -> float:
        if not self.df_num:
            return np.nan
        if self.distribution == "chi2":
            return float(special.chdtrc(self.df_num, self.statistic))
        return float(special.fdtrc(self.df_num, self.df_denom, self.statistic))

    def summary(self) -> str:
        lines = [self.name, f"Null hypothesis: {self.null}"]
        if self.df_num:
            reference = (
                f"chi2({self.df_num:.4g})"
                if self.distribution == "chi2"
                else f"F({self.df_num:.4g}, {self.df_denom:.4g})"
            )
            lines.append(f"Statistic: {self.statistic:.4f}   Reference: {reference}   p-value: {self.pvalue:.4g}")
        return "\n".join(lines + [self.note] * bool(self.note))

    def summary_frame(self) -> pd.DataFrame:
        """One row, in the columns of ``anova()``, and so with the statistic on the scale of an F."""
        row = {"statistic": self.fvalue, "df_num": self.df_num, "df_denom": self.df_denom, "pvalue": self.pvalue}
        return pd.DataFrame(row, index=[self.null])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def nothing_to_test(name: str, null: str, reason: str) -> HypothesisTest:
    return HypothesisTest(name, null, 0.0, 0, np.inf, f"There is nothing to test: {reason}.")


def quadratic_form(effect: Array, variance: Array) -> float:
    spread = np.sqrt(variance.diagonal())
    correlation = variance / np.maximum(np.outer(spread, spread), 1e-300)
    if np.linalg.eigvalsh(correlation)[0] < 1e-11:
        raise FitError(
            f"The covariance of these {len(effect)} contrasts is singular: there are too few subjects to test "
            "them together. Test fewer at a time."
        )
    return float((effect / spread) @ np.linalg.solve(correlation, effect / spread))


def refer(
    name: str, null: str, wald: float, count: int, wishart_df: float | None, df: float = np.inf
) -> HypothesisTest:
    """A quadratic form against Hotelling's law, given Wishart degrees of freedom; or else F or chi-square."""
    if wishart_df is None:
        return HypothesisTest(name, null, wald if df == np.inf else wald / count, count, df)
    df_denom = wishart_df - count + 1
    if df_denom <= 0:
        raise FitError(f"There are too few subjects to test {count} contrasts together. Test fewer at a time.")
    return HypothesisTest(name, null, wald * df_denom / (wishart_df * count), count, df_denom)


def wald(name: str, null: str, effect: Array, contrasts: Array, covariance: Covariance) -> HypothesisTest:
    """``contrasts`` are independent rows in working coefficients, and ``effect`` their distance from the null."""
    # Orthonormal contrasts keep the covariance well conditioned when covariates are far from zero.
    directions, triangle = np.linalg.qr(contrasts.T)
    form = quadratic_form(np.linalg.solve(triangle.T, effect), directions.T @ covariance.matrix @ directions)
    return refer(name, null, form, len(effect), covariance.wishart_df(directions.T), covariance.df)
