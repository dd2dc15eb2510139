"""The fits to several imputed data sets, as one result."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._inference.constraints import describe, parse_hypothesis
from robustgee._inference.hypotheses import HypothesisTest
from robustgee._inference.reference import estimates_frame
from robustgee._pickling import pickled_as
from robustgee._reporting.estimates import caveats
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.ratios import exponentiated, ratio_note
from robustgee._results import testing
from robustgee._results.reporting import Reporting
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.outputs import Contrasts
from robustgee._statsmodels.results import analysis_of
from robustgee._statsmodels.summary import Printed, Summary, Table, estimates_table
from robustgee._typing import Hypothesis

_SHARED = ("Dep. Variable:", "Family:", "Link:", "Dependence structure:")


@pickled_as("PooledResults")
class PooledResults(Reporting, Printed):
    """What :func:`pool` returns. ``results`` holds the separate fits."""

    def __init__(self, results: Fits) -> None:
        self.results = results

    @property
    def _fits(self) -> Fits:
        return self.results

    @property
    def _coefficients(self) -> Linearized:
        return Linearized.coefficients(self.results)

    @property
    def _names(self) -> list[str]:
        return analyses_of(self.results)[0].study.names

    @property
    def params(self) -> pd.Series:
        """The means of the fits' coefficients."""
        return pd.Series(self._coefficients.estimate, self._names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the variances within and between the fits."""
        return pd.Series(self._coefficients.errors, self._names)

    @property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return self.summary_frame().iloc[:, 2].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t with ``df_inference`` degrees of freedom."""
        return self.summary_frame().iloc[:, 3].rename(None)

    @property
    def df_inference(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom, with the mean of the fits' own as those of complete data."""
        return pd.Series(self._coefficients.df(), self._names, name="df")

    @property
    def frac_miss_info(self) -> pd.Series:
        """The fraction of the information on each coefficient that is missing."""
        return 1 - (1 - self._coefficients.missing_share) * (1 - 2 / (self.df_inference.rename(None) + 3))

    def cov_params(self) -> pd.DataFrame:
        """The total covariance of the coefficients."""
        return pd.DataFrame(self._coefficients.covariance, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, from the same reference distribution as ``pvalues``."""
        return self.summary_frame(alpha).iloc[:, 4:6].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The coefficient table. With ``eform``, the odds, risk or rate ratios."""
        found = self._coefficients
        frame = estimates_frame(self._names, found.estimate, found.errors, found.df(), alpha)
        return exponentiated(analyses_of(self.results)[0], frame) if eform else frame

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> Summary:
        """The report of the pooled fits."""
        first, frame, shares = analyses_of(self.results)[0], self.summary_frame(alpha, eform=eform), self.frac_miss_info
        left = [line for line in first.report.left if line[0] in _SHARED]
        counts = dict(first.report.right)
        right = [
            ("Imputations:", str(len(self.results))),
            *((name, counts[name]) for name in ("No. Observations:", "No. clusters:")),
            ("Covariance type:", first.covariance.name),
        ]
        rows = [[*one, *other] for one, other in zip(left, right, strict=True)]
        header = Table(rows, header=False, labels=(0, 2), title=f"Pooled {first.report.title} Regression Results")
        missing = f"Missing information: {shares.min():.0%} to {shares.max():.0%}. Reference: Barnard and Rubin's t."
        return Summary([header, estimates_table(frame)], [*caveats(self._coefficients), missing, *ratio_note(frame)])

    def t_test(self, r_matrix: Hypothesis) -> Contrasts:
        """Test each row of a linear hypothesis by itself."""
        matrix, values = parse_hypothesis(r_matrix, self._names)
        found = self._coefficients.combined(matrix)
        return Contrasts(describe(matrix, values, self._names), found.estimate, values, found.errors, found.df())

    def wald_test(self, r_matrix: Hypothesis) -> HypothesisTest:
        """Test a linear hypothesis jointly, by Li, Raghunathan and Rubin's D1 with small-sample degrees of freedom."""
        matrix, values, null = testing.joint_hypothesis(analyses_of(self.results)[0], r_matrix)
        found = self._coefficients.combined(matrix)
        return replace(found, values=found.values - values).joint_test("Pooled Wald test", null)

    f_test = wald_test


def pool(results: Iterable[RobustGEEResults]) -> PooledResults:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of results
        Two or more fits by this package. The imputations are yours to make, and should not be driven by outliers.

    Returns
    -------
    PooledResults
        With a summary, tests, and marginal means.
    """
    fits = tuple(results) if isinstance(results, Iterable) else ()
    if len(fits) < 2 or any(analysis_of(fit) is None for fit in fits):
        raise ValueError("pool takes a list of two or more fits by robustgee, one to each imputed data set.")
    analyses = analyses_of(fits)
    kinds = [
        (
            each.study.names,
            each.report.title,
            each.report.left[0],
            each.study.law.name,
            type(each.estimates.family.link),
            each.constraints,
        )
        for each in analyses
    ]
    if (place := next((place for place, kind in enumerate(kinds) if kind != kinds[0]), None)) is not None:
        raise ValueError(
            f"Fit {place} differs from the first in its estimator, response, family or coefficients. Fit the same "
            "model to each data set, and give its factors the same levels."
        )
    for each in analyses[1:]:
        if not _same_columns(analyses[0], each):
            raise ValueError(
                "A term such as a spline or standardize() learns different columns from each imputed data set, so "
                "their coefficients cannot be averaged. Fix its knots or centre in the formula."
            )
    if not all(each.estimates.converged for each in analyses):
        raise ValueError(
            "Some of the fits did not converge, and cannot be pooled. Raise maxiter, or simplify the model."
        )
    return PooledResults(fits)


def _same_columns(first: Analysis, other: Analysis) -> bool:
    """Whether both designs turn the same rows into the same columns."""
    designs = [each.study.dataset.design for each in (first, other)]
    if designs[0] is None or designs[1] is None or designs[0].frame.equals(designs[1].frame):
        return True
    try:
        found = [design.rows(designs[0].frame[:20])[0] for design in designs if design]
    except ValueError:  # The rows are outside the other's knots.
        return False
    return np.allclose(found[0], found[1], rtol=1e-9, atol=1e-12, equal_nan=True)
