"""The public results class. Its tests, predictions, checks, reports and plots come from a base class each."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.study import Study, StudyFit
from robustgee._checks.cautions import cautions
from robustgee._data.dataset import Dataset
from robustgee._estimators.specification import FitOptions
from robustgee._inference.covariance.cov_types import CovarianceType, named_type
from robustgee._inference.covariance.resampling import Resampling
from robustgee._inference.testing.reference import critical_value, ratio, two_sided
from robustgee._messages import NotAvailable, without_numpy_errors
from robustgee._numerics.runtime import blas_for
from robustgee._pickling import pickled_as
from robustgee._reporting import dependence
from robustgee._reporting.estimates import Estimates
from robustgee._reporting.linearized import Fits
from robustgee._results import tables
from robustgee._results.checking import Checking
from robustgee._results.many.power import Simulating
from robustgee._results.outliers import Outliers
from robustgee._results.plotting import Plotting
from robustgee._results.prediction import Predicting
from robustgee._results.reporting import Reporting
from robustgee._results.testing import HypothesisTesting
from robustgee._results.trials.assuming import Assuming
from robustgee._saving import files
from robustgee._statsmodels.model import ModelSurface, with_study
from robustgee._statsmodels.results import ResultsSurface, wrapped
from robustgee._statsmodels.summary import FrameSummary, Summary
from robustgee._statsmodels.table import Table
from robustgee._typing import Array, CovType, Labelled


@pickled_as("RobustGEEResults")
class RobustGEEResults(
    HypothesisTesting, Predicting, Checking, Assuming, Simulating, Reporting, Plotting, ResultsSurface
):
    """The results of a robust fit, as a model's ``fit`` returns them.

    They are statsmodels' ``GEEResults``, with every member either made robust or switched off.

    Attributes
    ----------
    params : Series
        The coefficients.
    scale : float
        The robust dispersion. As in statsmodels' GEE it is a variance, and it is 1 for counts and binomials.
    cov_struct : WorkingStructure
        The fitted working structure, with its ``dep_params``.
    family : Family
        The family, with the estimated ``alpha`` of a negative binomial.
    cov_type : str
        The name of the covariance that all standard errors and tests use.
    converged : bool
        Whether the fit converged.
    n_iter : int
        The number of iterations.
    n_replicates, n_failed : int
        How many jackknife or bootstrap refits were tried, and how many of them failed.
    """

    def __init__(
        self,
        model: ModelSurface,
        fit: StudyFit,
        fit_options: FitOptions,
        cov_type: CovarianceType | None,
        resampling: Resampling,
    ) -> None:
        self._expose(model, Analysis.of(fit, fit_options, cautions(fit), cov_type, resampling))

    def __getstate__(self) -> files.Saved:
        return files.pack_results(self.model, self._analysis)

    def __setstate__(self, state: files.Saved) -> None:
        model, analysis = files.unpack_results(state)
        self._expose(model, analysis)

    def __copy__(self) -> Self:
        # Without this method, a copy would go through the saved format.
        other = type(self).__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def remove_data(self) -> None:
        """Drop everything that has a value per row or subject, to make a saved fit small.

        The summary, the coefficient table, Wald tests and predictions for new data remain. So do the
        covariates that a stateful term such as a spline needs, and the subjects that the summary names.
        """
        if self._analysis.solved is not None:
            analysis = self._analysis.without_rows()
            self._expose(with_study(self.model, analysis.study), analysis)

    # The coefficients

    @property
    def bse(self) -> Labelled:
        """The standard errors under ``cov_type``."""
        return self._analysis.bse

    @property
    def tvalues(self) -> Labelled:
        """The coefficients over their standard errors."""
        return ratio(self.params, self.bse)

    @property
    def pvalues(self) -> Labelled:
        """The two-sided p-values, from the t distribution with ``df_inference`` degrees of freedom."""
        return two_sided(self.tvalues, self._analysis.df)

    @property
    def df_inference(self) -> pd.Series:
        """Each coefficient's degrees of freedom. They are infinite where the reference is the normal."""
        return pd.Series(self._analysis.df, self._analysis.study.names, name="df", copy=True)

    @property
    def tuning(self) -> float | None:
        """The norm's tuning constant ``c``, which the fit chose if it was "auto". It is None if the norm has none."""
        return self._analysis.estimates.tuning

    def conf_int(
        self, alpha: float = 0.05, cols: CovType | None = None, cov_type: CovType | None = None
    ) -> pd.DataFrame:
        """Compute confidence intervals for the coefficients, from the same reference distribution as ``pvalues``.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        cols : str, optional
            The ``cov_type`` may be given in this second place, as in statsmodels 0.15. Selecting coefficients is not
            supported, so select rows of the result instead.
        cov_type : str, optional
            Another covariance to use, named as in ``fit``. The default is the results' own.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper limit in column 1. It is an
            array if the model was built from arrays.
        """
        if isinstance(cols, str) and cov_type is None:
            cov_type = cols
        elif cols is not None:
            raise ValueError("cols is not supported. Select rows of the result instead.")
        analysis = self._analysis
        if cov_type is not None:
            analysis = analysis.under(named_type(cov_type))
        half_width = critical_value(analysis.df, alpha) * analysis.bse
        limits = np.column_stack([self.params - half_width, self.params + half_width])
        return self.model.data.wrap_output(limits, "columns")

    def standard_errors(self, cov_type: CovType | None = None) -> Array:
        """Compute the standard errors of the coefficients under any covariance.

        Parameters
        ----------
        cov_type : str, optional
            The covariance, named as in ``fit``. The default is the results' own.
        """
        if cov_type in (None, self.cov_type):
            return self.bse
        return self._analysis.under(named_type(cov_type)).bse

    def get_robustcov_results(
        self,
        cov_type: CovType | None = None,
        *,
        n_boot: int | None = None,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Self:
        """Return the same fit under another covariance, which all its tests and intervals then use.

        Parameters
        ----------
        cov_type : str, optional
            The covariance, named as in ``fit``. None gives the default small-sample one.
        n_boot, seed : int, optional
            The number of bootstrap replicates, and their seed. The defaults are those that these results had.
        n_jobs : int
            The number of joblib workers for the jackknife and the bootstrap, or -1 for one on each core.
        progress : bool
            Whether resampling that takes long shows a progress bar in a terminal or notebook.

        Returns
        -------
        RobustGEEResults
            New results of the same class, with the same coefficients. These results are not changed.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.get_robustcov_results("jackknife").bse.round(1).to_dict()
        {'Intercept': 0.9, 'age': 0.1, 'male': 1.5, 'age:male': 0.1}
        """
        if n_boot is None:
            n_boot = self._analysis.resampling.n_boot
        if seed is None:
            seed = self._analysis.resampling.seed
        analysis = self._analysis.under(named_type(cov_type), Resampling.of(n_boot, seed, n_jobs, progress))
        other = copy.copy(self)
        other._expose(self.model, analysis)
        return wrapped(other)

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """Return the table of the coefficients as a DataFrame.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        eform : bool
            Whether to exponentiate the coefficients into odds, risk or rate ratios, under that name. It needs a log,
            logit or cloglog link, or a response written as ``np.log(y)``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with its estimate, standard error, test and interval, and with its degrees of
            freedom unless the reference distribution is the normal.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> epilepsy = rg.datasets.load_epilepsy()
        >>> results = smf.robust_gee("seizures ~ progabide", "subject", epilepsy, family="negative_binomial").fit()
        >>> results.summary_frame(eform=True)["rate ratio"].round(1).to_dict()
        {'Intercept': 7.8, 'progabide': 0.8}
        """
        return tables.coefficients(self._analysis, alpha, None, eform)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool = False,
    ) -> Summary:
        """Make the report of the fit, with its coefficients, its warnings and the rows that it down-weighted most.

        Parameters
        ----------
        yname : str, optional
            The name to show for the response.
        xname : list of str, optional
            The names to show for the coefficients.
        title : str, optional
            The text above the report.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        eform : bool
            Whether to exponentiate the coefficients, as in :meth:`summary_frame`.
        """
        frame = tables.coefficients(self._analysis, alpha, xname, eform)
        return tables.summary(self._analysis, type(self.model).__name__, frame, yname, title, self._summary_extras())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """Make the same report as :meth:`summary`, with its tables as DataFrames.

        Parameters
        ----------
        yname : str, optional
            The name to show for the response.
        xname : list of str, optional
            The names to show for the coefficients.
        title : str, optional
            The text above the report.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        float_format : str
            The format of the numbers in the table of coefficients.

        Returns
        -------
        FrameSummary
            A statsmodels ``summary2.Summary``, whose ``tables`` can be changed or added to before it is printed.
        """
        frame = tables.coefficients(self._analysis, alpha, xname)
        model_name = type(self.model).__name__
        report = tables.summary(self._analysis, model_name, frame, yname, title, self._summary_extras(), float_format)
        return tables.with_frames(report, frame)

    @property
    def _fits(self) -> Fits:
        return (self,)

    def _of(self, analysis: Analysis) -> RobustGEEResults:
        """Results for another analysis, with the members that all fits share."""
        other = RobustGEEResults.__new__(RobustGEEResults)
        other._expose(with_study(self.model, analysis.study), analysis)
        return other

    @property
    def _classical(self) -> RobustGEEResults:
        return self._cached("classical", lambda analysis: self._of(analysis.twin))

    def _refitted(self, change: Callable[[Dataset], Dataset]) -> RobustGEEResults:
        analysis = self._analysis
        study = Study.of(analysis.study.specification, change(analysis.study.dataset), analysis.study.missing)
        with blas_for(len(study.names)), without_numpy_errors():
            fit = study.solve(analysis.options, None, None)
            return self._of(Analysis.of(fit, analysis.options, cautions(fit), analysis.cov_type, analysis.resampling))

    def _summary_extras(self) -> tuple[list[Table], list[str]]:
        """Any tables and notes that a subclass adds to the summary."""
        return [], []

    # Weights and dependence

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's weight in the fit, from 0 to 1, on the data's index. Leverage weights are included."""
        return self._analysis.study.row_series(self._analysis.fit.solution.weights, "weight")

    @property
    def subject_weights(self) -> pd.Series:
        """The mean of each subject's robust weights."""
        fit = self._analysis.fit
        return self._analysis.study.subject_series(fit.panel.means(fit.solution.weights), "weight")

    def outliers(self, threshold: float = 0.5) -> Outliers:
        """Find what the fit down-weighted, and whether that mattered.

        Parameters
        ----------
        threshold : float
            A row counts as an outlier if its robust weight is under this.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_mixedlm("distance ~ age * male", dental, groups="subject", time="age").fit()
        >>> results.outliers().summary_frame()[["subject", "time", "reason"]].to_numpy().tolist()
        [['M09', 12, 'row'], ['M13', 8, 'row']]
        """
        # The copy keeps its data if these results lose theirs.
        return Outliers(copy.copy(self), threshold)

    @property
    def dropout_weights(self) -> pd.Series:
        """Under ``dropout``, one over each row's chance that its subject is still in the study, on the data's index."""
        weights = self._analysis.fit.panel.dropout_weights
        if weights is None:
            raise NotAvailable(tables.NO_DROPOUT)
        return self._analysis.study.row_series(weights, "dropout_weight")

    @property
    def dropout_model(self) -> Estimates:
        """Under ``dropout``, the logistic model for being seen again, with its ``params`` and ``summary()``."""
        return tables.dropout_model(self._analysis)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The fitted working correlation, visit by visit."""
        return dependence.working_correlation(self._analysis)

    @property
    def cov_within(self) -> pd.DataFrame:
        """The covariance of one subject's rows, visit by visit: the working matrix, scaled by the robust spreads."""
        return dependence.within_covariance(self._analysis)

    def sensitivity_params(self, dep_params_first: ArrayLike, dep_params_last: ArrayLike, num_steps: int) -> list[Self]:
        """Refit the model with the working structure held at a series of evenly spaced values.

        Parameters
        ----------
        dep_params_first, dep_params_last : float or array_like
            The first and the last value of the structure's ``dep_params``.
        num_steps : int
            The number of values, including both of those.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="ar1").fit()
        >>> refits = results.sensitivity_params(0.0, 0.8, 3)
        >>> [round(float(refit.params["male"]), 1) for refit in refits]
        [-1.0, -0.8, -0.5]
        """
        analysis = self._analysis
        refits = []
        for dep_params in np.linspace(np.asarray(dep_params_first), np.asarray(dep_params_last), num_steps):
            fit = dependence.fit_holding(analysis, dep_params)
            model = with_study(self.model, fit.study)
            refits.append(wrapped(type(self)(model, fit, fit.options, analysis.cov_type, analysis.resampling)))
        return refits

    params_sensitivity = sensitivity_params
