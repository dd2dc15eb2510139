"""Who drove the result."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from robustgee._analysis.analysis import Analysis
from robustgee._inference.cov_types import BiasReduced
from robustgee._inference.reference import ratio
from robustgee._inference.resampling import Resampling, deletions
from robustgee._messages import choose, warn
from robustgee._pickling import pickled_as
from robustgee._statsmodels.summary import Printed, Summary, frame_table

InfluenceMethod = Literal["auto", "exact", "one_step"]

# Refitting without each subject takes a second or two up to these sizes.
_EXACT_SUBJECTS, _EXACT_ROWS = 100, 2000
# The usual cut-off of 4 / n for Cook's distance, with subjects for rows.
_COOK = 4
# Standardised residuals beyond this are outlying, as 5% of normal ones are.
_OUTLYING = 2


@pickled_as("Influence")
@dataclass(frozen=True, repr=False, eq=False)
class Influence(Printed):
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
        return (self.resid_standardized.abs() > _OUTLYING).rename("outlying")

    def summary_frame(self) -> pd.DataFrame:
        """One row per subject."""
        return pd.concat(
            [self.wdbeta, self.pvalues, self.flagged, self.leverage, self.dfbetas.add_prefix("dfb_")], axis=1
        )

    def summary(self) -> Summary:
        """The five most influential subjects, each with the coefficient that it moves most.

        ``pvalues`` are left out: they ignore the number of subjects, and are near 1 even for flagged ones.
        """
        largest = self.summary_frame()[["wdbeta", "flagged", "leverage"]].nlargest(5, "wdbeta")
        moves = self.dfbetas.loc[largest.index].fillna(0)
        most = moves.abs().to_numpy().argmax(axis=1)
        largest = largest.assign(coefficient=moves.columns[most], dfbetas=moves.to_numpy()[range(len(most)), most])
        count = (
            f"{self.flagged.sum()} of {len(self.wdbeta)} subjects have WDBETA above {self.cutoff:.3g}, and are flagged."
        )
        return Summary([frame_table(largest, f"Influence ({self.method})")], [count])


def influence(analysis: Analysis, method: str, resampling: Resampling) -> Influence:
    fit, study, method = analysis.fit, analysis.study, choose("method", method, ("auto", "exact", "one_step"))
    panel, size = fit.panel, len(fit.solution.coef)
    if method == "auto":
        method = "exact" if panel.n_subjects <= _EXACT_SUBJECTS and panel.n_rows <= _EXACT_ROWS else "one_step"
    if method == "exact":
        changes = fit.solution.coef - deletions(fit, resampling)
    else:
        changes = BiasReduced().influences(fit)
        changes[[subject for subject, _ in fit.leverage.saturated()]] = np.nan
    if failed := int(np.isnan(changes).any(axis=1).sum()):
        warn(
            f"The model cannot be fitted without {failed} of the subjects. Their influence is NaN, "
            "and may be the largest."
        )
    wdbeta = ((changes @ np.linalg.pinv(analysis.covariance.matrix, hermitian=True)) * changes).sum(axis=1)
    dfbeta = pd.DataFrame(changes @ analysis.estimates.basis.T, study.dataset.subject_labels, study.names)
    return Influence(
        method,
        dfbeta,
        dfbeta * ratio(np.ones(len(study.names)), analysis.bse),
        study.subject_series(wdbeta, "wdbeta"),
        study.subject_series(special.fdtrc(size, max(panel.n_rows - size - 1, 1), wdbeta), "pvalue"),
        _COOK * size / panel.n_subjects,
        study.subject_series(fit.leverage.by_subject, "leverage"),
        study.row_series(fit.leverage.by_row, "leverage"),
        study.row_series(fit.standardized_residuals, "resid_standardized"),
    )
