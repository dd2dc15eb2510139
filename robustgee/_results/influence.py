"""Who drove the result."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Influence:
    """What leaving out each subject would change, and which rows stand out.

    Attributes
    ----------
    method : str
        "exact" if the model was refitted without each subject, or "one_step".
    dfbeta, dfbetas : DataFrame
        Subjects by coefficients: the coefficient with the subject minus that without, in its own units
        and in standard errors. NaN where the refit failed.
    wdbeta : Series
        That change, squared in the metric of the fit's covariance (Cucos, section 5.3).
    pvalues : Series
        The thesis's comparison of ``wdbeta`` with F(p, N - p - 1). It is a guide, not a test.
    cutoff : float
        4 p / K. A subject above it is ``flagged``.
    leverage : Series
        Each subject's share of the information. The shares sum to the number of coefficients.
    hat_matrix_diag, resid_standardized : Series
        By row: leverage, and the residual over its estimated standard deviation.
    """

    __module__ = "robustgee"

    method: str
    dfbeta: pd.DataFrame
    dfbetas: pd.DataFrame
    wdbeta: pd.Series
    pvalues: pd.Series
    cutoff: float
    leverage: pd.Series
    hat_matrix_diag: pd.Series
    resid_standardized: pd.Series

    @property
    def flagged(self) -> pd.Series:
        """By subject: whether ``wdbeta`` passes ``cutoff``."""
        return (self.wdbeta > self.cutoff).rename("flagged")

    @property
    def outlying(self) -> pd.Series:
        """By row: whether the standardised residual passes 2, as 5% of normal ones do."""
        return (self.resid_standardized.abs() > 2).rename("outlying")

    def summary_frame(self) -> pd.DataFrame:
        """One row per subject."""
        return pd.concat(
            [self.wdbeta, self.pvalues, self.flagged, self.leverage, self.dfbetas.add_prefix("dfb_")], axis=1
        )

    def __repr__(self) -> str:
        largest = self.summary_frame().nlargest(5, "wdbeta").to_string(float_format="{:.3f}".format)
        return (
            f"Influence ({self.method}): {self.flagged.sum()} of {len(self.wdbeta)} subjects have WDBETA above "
            f"{self.cutoff:.3g}. The largest:\n{largest}"
        )
