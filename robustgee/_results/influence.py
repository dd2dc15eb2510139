"""The influence of each subject on the coefficients, measured by leaving that subject out."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from robustgee._analysis.analysis import Analysis
from robustgee._inference.covariance.cov_types import BiasReduced
from robustgee._inference.covariance.resampling import Resampling, deletions
from robustgee._inference.fit import Fit
from robustgee._inference.testing.reference import ratio
from robustgee._messages import choose, warn
from robustgee._pickling import pickled_as
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._typing import Array

InfluenceMethod = Literal["auto", "exact", "one_step"]

# The default method is exact up to this many subjects, since refitting without each then takes a second or two.
_EXACT_SUBJECTS = 100
# For the same reason, it is exact only up to this many rows.
_EXACT_ROWS = 2000
# The cut-off follows the usual 4 / n for Cook's distance, with subjects in the place of rows.
_COOK = 4
# Standardised residuals beyond this are outlying, as 5% of normal ones are.
_OUTLYING = 2


@pickled_as("Influence")
@dataclass(frozen=True, repr=False, eq=False)
class Influence(Printed):
    """What leaving out each subject would change, and which rows stand out, as ``get_influence`` returns it.

    Below, p is the number of free coefficients, K the number of subjects, and N the number of rows.

    Attributes
    ----------
    method : str
        It is "exact" if the model was refitted without each subject, and "one_step" otherwise.
    dfbeta, dfbetas : DataFrame
        Each coefficient with the subject minus that without, with a row for each subject. ``dfbeta`` is in the
        coefficient's own units, and ``dfbetas`` in standard errors. They are NaN where the refit failed.
    wdbeta : Series
        For each subject, d' C^-1 d, where d is its ``dfbeta`` and C the covariance of the coefficients (section 5.3
        of Cucos's thesis).
    pvalues : Series
        The thesis's comparison of ``wdbeta`` with F(p, N - p - 1). It is a guide, not a test.
    cutoff : float
        The value 4 p / K. A subject whose ``wdbeta`` is above it is ``flagged``.
    leverage : Series
        Each subject's share of the information. The shares sum to the number of coefficients.
    hat_matrix_diag : Series
        Each row's leverage.
    resid_standardized : Series
        Each row's residual over its estimated standard deviation.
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
        """For each subject, whether its ``wdbeta`` is above the ``cutoff``."""
        return (self.wdbeta > self.cutoff).rename("flagged")

    @property
    def outlying(self) -> pd.Series:
        """For each row, whether its standardised residual is beyond 2 in size, as 5% of normal ones do."""
        return (self.resid_standardized.abs() > _OUTLYING).rename("outlying")

    def summary_frame(self) -> pd.DataFrame:
        """Return the measures of each subject as a DataFrame.

        The table has a row for each subject, with ``wdbeta``, ``pvalue``, ``flagged`` and ``leverage``. The ``dfbetas``
        follow, each under "dfb" and the coefficient's name, joined by an underscore.
        """
        columns = [self.wdbeta, self.pvalues, self.flagged, self.leverage, self.dfbetas.add_prefix("dfb_")]
        return pd.concat(columns, axis=1)

    def summary(self) -> Summary:
        """List the five most influential subjects, each with the coefficient that it moves most.

        The ``pvalues`` are left out, because they ignore the number of subjects and are near 1 even for flagged ones.
        """
        largest = self.summary_frame()[["wdbeta", "flagged", "leverage"]].nlargest(5, "wdbeta")
        dfbetas = self.dfbetas.loc[largest.index].fillna(0)
        most_moved = dfbetas.abs().to_numpy().argmax(axis=1)
        largest_moves = dfbetas.to_numpy()[range(len(dfbetas)), most_moved]
        largest = largest.assign(coefficient=dfbetas.columns[most_moved], dfbetas=largest_moves)
        n_flagged = self.flagged.sum()
        note = f"{n_flagged} of {len(self.wdbeta)} subjects have WDBETA above {self.cutoff:.3g}, and are flagged."
        return Summary([frame_table(largest, f"Influence ({self.method})")], [note])


def influence(analysis: Analysis, method: str, resampling: Resampling) -> Influence:
    fit = analysis.fit
    study = analysis.study
    panel = fit.panel
    fit.require_independent_subjects("The influence of a subject", "Use outliers() and plot_random_effects().")
    method = choose("method", method, ("auto", "exact", "one_step"))
    if method == "auto":
        is_small = panel.n_subjects <= _EXACT_SUBJECTS and panel.n_rows <= _EXACT_ROWS
        method = "exact" if is_small else "one_step"

    changes = _coefficient_changes(fit, method, resampling)
    reported = panel.predictor.reported
    precision = np.linalg.pinv(analysis.covariance.matrix[reported, reported], hermitian=True)
    wdbeta = ((changes[:, reported] @ precision) * changes[:, reported]).sum(axis=1)
    dfbeta = pd.DataFrame(changes @ analysis.estimates.basis.T, study.dataset.subject_labels, study.names)
    inverse_errors = ratio(np.ones(len(study.names)), analysis.bse)
    n_coef = len(precision)
    df_denom = max(panel.n_rows - n_coef - 1, 1)
    return Influence(
        method=method,
        dfbeta=dfbeta,
        dfbetas=dfbeta * inverse_errors,
        wdbeta=study.subject_series(wdbeta, "wdbeta"),
        pvalues=study.subject_series(special.fdtrc(n_coef, df_denom, wdbeta), "pvalue"),
        cutoff=_COOK * n_coef / panel.n_subjects,
        leverage=study.subject_series(fit.leverage.by_subject, "leverage"),
        hat_matrix_diag=study.row_series(fit.leverage.by_row, "leverage"),
        resid_standardized=study.row_series(fit.standardized_residuals, "resid_standardized"),
    )


def _coefficient_changes(fit: Fit, method: str, resampling: Resampling) -> Array:
    """For each subject, the coefficients with it minus those without it, in the fit's own basis."""
    if method == "exact":
        changes = fit.solution.coef - deletions(fit, resampling)
    else:
        changes = BiasReduced().influences(fit)
        # There is no fit without a subject that alone determines some combination of the coefficients.
        indispensable = [subject for subject, _ in fit.leverage.saturated()]
        changes[indispensable] = np.nan
    n_failed = int(np.isnan(changes).any(axis=1).sum())
    if n_failed:
        warn(
            f"The model cannot be fitted without {n_failed} of the subjects. Their influence is NaN, "
            "and may be the largest."
        )
    return changes
