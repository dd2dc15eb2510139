"""The fits to several imputed data sets, as one result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import zip_longest

import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import Dataset
from robustgee._inference.testing.constraints import describe, parse_hypothesis
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._inference.testing.reference import estimates_frame
from robustgee._messages import warn
from robustgee._pickling import pickled_as
from robustgee._reporting.estimates import caveats, with_warnings
from robustgee._reporting.hypotheses import joint_hypothesis
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.means.quantities import exponentiated, ratio_note
from robustgee._reporting.poolable import check_poolable, rejected_imputations, repeats
from robustgee._results.reporting import Reporting
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.formatting import estimates_table
from robustgee._statsmodels.outputs import Contrasts
from robustgee._statsmodels.results import analysis_of
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._statsmodels.table import Table
from robustgee._typing import Hypothesis
from robustgee.exceptions import FitError

# The lines on the right of the first fit's header that the pooled summary repeats.
_RIGHT_LINES = ("No. Observations:", "No. clusters:")


@pickled_as("PooledResults")
class PooledResults(Reporting, Printed):
    """The fits to several imputed data sets, combined by Rubin's rules, as :func:`pool` returns them.

    Attributes
    ----------
    results : tuple of results
        The separate fits.
    """

    def __init__(self, results: Fits) -> None:
        self.results = results

    @property
    def _fits(self) -> Fits:
        return self.results

    @property
    def _classical(self) -> "PooledResults":
        return PooledResults(tuple(fit._classical for fit in self._each))

    def _refitted(self, change: Callable[[Dataset], Dataset]) -> "PooledResults":
        fits = tuple(fit._refitted(change) for fit in self._each)
        if any(analysis.study.names != fits[0]._analysis.study.names for analysis in analyses_of(fits)):
            raise FitError("The imputed data sets have different cells.")
        return PooledResults(fits)

    @property
    def _each(self) -> list[RobustGEEResults]:
        return [vars(fit).get("_results", fit) for fit in self.results]

    @property
    def _coefficients(self) -> Linearized:
        return Linearized.coefficients(self.results)

    @property
    def _first(self) -> Analysis:
        """The first fit, which stands for all of them in what they have in common."""
        return analyses_of(self.results)[0]

    @property
    def _names(self) -> list[str]:
        return self._first.study.names

    @property
    def params(self) -> pd.Series:
        """The means of the fits' coefficients."""
        return pd.Series(self._coefficients.estimate, self._names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, from the variances within and between the fits."""
        return pd.Series(self._coefficients.errors, self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.summary_frame().iloc[:, 2].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, from the t distribution with ``df_inference`` degrees of freedom."""
        return self.summary_frame().iloc[:, 3].rename(None)

    @property
    def df_inference(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom, with the mean of the fits' own as those of complete data."""
        return pd.Series(self._coefficients.df(), self._names, name="df")

    @property
    def frac_miss_info(self) -> pd.Series:
        """The fraction of the information on each coefficient that is missing."""
        # With s for the share of the variance that imputation adds, this is 1 - (1 - s) (df + 1) / (df + 3).
        df = self.df_inference.rename(None)
        return 1 - (1 - self._coefficients.missing_share) * (1 - 2 / (df + 3))

    def cov_params(self) -> pd.DataFrame:
        """Compute the total covariance of the coefficients, within and between the fits."""
        return pd.DataFrame(self._coefficients.covariance, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute confidence intervals for the coefficients, from the same reference distribution as ``pvalues``.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper limit in column 1.
        """
        return self.summary_frame(alpha).iloc[:, 4:6].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return the table of the pooled coefficients as a DataFrame.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        eform : bool
            Whether to exponentiate the coefficients into odds, risk or rate ratios.
        """
        coefficients = self._coefficients
        frame = estimates_frame(self._names, coefficients.estimate, coefficients.errors, coefficients.df(), alpha)
        if eform:
            return exponentiated(self._first, frame)
        return frame

    def summary(self, alpha: float = 0.05, *, eform: bool = False) -> Summary:
        """Make the report of the pooled fits.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        eform : bool
            Whether to exponentiate the coefficients into odds, risk or rate ratios.
        """
        frame = self.summary_frame(alpha, eform=eform)
        shares = self.frac_miss_info
        missing = f"Missing information: {shares.min():.0%} to {shares.max():.0%}. Reference: Barnard and Rubin's t."
        notes = [*caveats(self._coefficients), missing, *ratio_note(self._first, frame)]
        repeated = repeats(analyses_of(self.results))
        if repeated:
            notes.insert(0, f"Warning: {repeated}")
        return Summary([self._header(), estimates_table(frame)], notes)

    def _header(self) -> Table:
        report = self._first.report
        # A line that differs between the fits, such as that of a constant which each fit chose, is left out.
        shared = set.intersection(*(set(analysis.report.left) for analysis in analyses_of(self.results)))
        left = [line for line in report.left if line in shared]
        left.insert(1, ("Model:", type(self.results[0].model).__name__))
        counts = dict(report.right)
        right = [
            ("Imputations:", str(len(self.results))),
            *((label, counts[label]) for label in _RIGHT_LINES),
            ("Covariance type:", self._first.covariance.name),
        ]
        rows = [[*on_left, *on_right] for on_left, on_right in zip_longest(left, right, fillvalue=("", ""))]
        return Table(rows, header=False, labels=(0, 2), title=f"Pooled {report.title} Regression Results")

    def t_test(self, r_matrix: Hypothesis) -> Contrasts:
        """Test each row of a linear hypothesis by itself, with Barnard and Rubin's degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis, as a string like ``"t:group = 0, group = 0"``, a matrix R for ``R @ params = 0``, or a pair
            of R and the values on the right.
        """
        matrix, values = parse_hypothesis(r_matrix, self._names)
        contrasts = self._coefficients.combined(matrix)
        nulls = describe(matrix, values, self._names)
        tests = Contrasts(nulls, contrasts.estimate, values, contrasts.errors, contrasts.df())
        return with_warnings(tests, *analyses_of(self.results))

    def wald_test(self, r_matrix: Hypothesis) -> HypothesisTest:
        """Test a linear hypothesis jointly, by Li, Raghunathan and Rubin's D1 with small-sample degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis, as a string like ``"t:group = 0, group = 0"``, a matrix R for ``R @ params = 0``, or a pair
            of R and the values on the right.
        """
        matrix, values, null = joint_hypothesis(self._first, r_matrix)
        contrasts = self._coefficients.combined(matrix)
        departures = replace(contrasts, values=contrasts.values - values)
        return with_warnings(departures.joint_test("Pooled Wald test", null), *analyses_of(self.results))

    f_test = wald_test


def pool(results: Iterable[RobustGEEResults]) -> PooledResults:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of results
        Two or more fits by this package, one to each imputed data set. Make the imputations with
        :meth:`Scenario.impute`, or another method that outliers do not distort. The fits must have the same rows, model
        and options, and an error names one that differs. Identical fits give a warning.

    Examples
    --------
    Here three guesses at one response stand in for proper imputations.

    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> completed = [dental.assign(distance=dental.distance.mask(dental.index == 0, guess)) for guess in (20, 21, 22)]
    >>> pooled = rg.pool(smf.robust_gee("distance ~ age", "subject", frame).fit() for frame in completed)
    >>> pooled.params.round(1).to_dict()
    {'Intercept': 16.6, 'age': 0.7}
    """
    fits = tuple(results) if isinstance(results, Iterable) else ()
    if len(fits) < 2 or any(analysis_of(fit) is None for fit in fits):
        raise ValueError("pool takes a list of two or more fits by robustgee, one to each imputed data set.")
    analyses = analyses_of(fits)
    check_poolable(analyses)
    for message in filter(None, (repeats(analyses), rejected_imputations(analyses))):
        warn(message)
    return PooledResults(fits)
