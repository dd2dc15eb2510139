"""The public results class. It documents each member, and leaves the work to the module of that job."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.study import StudyFit
from robustgee._estimators.specification import FitOptions
from robustgee._families.links import LinkLike, resolve_link
from robustgee._inference import model_checks, restricted
from robustgee._inference.cov_types import CovarianceType, named_type
from robustgee._inference.hypotheses import HypothesisTest
from robustgee._inference.reference import critical_value, ratio, two_sided
from robustgee._inference.resampling import Resampling
from robustgee._messages import NotAvailable
from robustgee._pickling import pickled_as
from robustgee._reporting.estimates import Estimates
from robustgee._reporting.linearized import Fits
from robustgee._results import checking, dependence, margins, prediction, tables, testing
from robustgee._results.influence import Influence, InfluenceMethod, influence
from robustgee._results.plotting import Plotting
from robustgee._results.reporting import Reporting
from robustgee._saving import files
from robustgee._statsmodels.model import ModelSurface, with_study
from robustgee._statsmodels.outputs import Contrasts, Margins, Prediction
from robustgee._statsmodels.results import ResultsSurface, wrapped
from robustgee._statsmodels.summary import FrameSummary, Summary, Table
from robustgee._typing import Array, Column, CovType, Data, Hypothesis, Labelled, Values


@pickled_as("RobustGEEResults")
class RobustGEEResults(Reporting, Plotting, ResultsSurface):
    """The results of a robust fit: statsmodels' ``GEEResults``, with every member robust or switched off.

    Attributes
    ----------
    params : Series
        The coefficients.
    scale : float
        The robust dispersion. As in statsmodels' GEE it is a variance, and 1 for counts and binomials.
    cov_struct : WorkingStructure
        The fitted working structure, with its ``dep_params``.
    family : Family
        The family, with the estimated ``alpha`` of a negative binomial.
    cov_type : str
        The covariance in use.
    converged : bool
        Whether the fit converged. ``n_iter`` counts its iterations.
    n_replicates, n_failed : int
        How many jackknife or bootstrap refits were tried, and how many failed.
    """

    def __init__(
        self,
        model: ModelSurface,
        fit: StudyFit,
        fit_options: FitOptions,
        cov_type: CovarianceType | None,
        resampling: Resampling,
    ) -> None:
        self._expose(model, Analysis.of(fit, fit_options, cov_type, resampling))

    def __getstate__(self) -> files.Saved:
        return files.pack_results(self.model, self._analysis)

    def __setstate__(self, state: files.Saved) -> None:
        self._expose(*files.unpack_results(state))

    def __copy__(self) -> Self:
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
        """Standard errors under ``cov_type``."""
        return self._analysis.bse

    @property
    def tvalues(self) -> Labelled:
        """Coefficients over their standard errors."""
        return ratio(self.params, self.bse)

    @property
    def pvalues(self) -> Labelled:
        """Two-sided p-values, from t with ``df_inference`` degrees of freedom."""
        return two_sided(self.tvalues, self._analysis.df)

    @property
    def df_inference(self) -> pd.Series:
        """Each coefficient's degrees of freedom. They are infinite where the reference is the normal."""
        return pd.Series(self._analysis.df, self._analysis.study.names, name="df", copy=True)

    @property
    def tuning(self) -> float | None:
        """The norm's tuning constant ``c``, as chosen if it was "auto"; or None if it has none."""
        return self._analysis.estimates.tuning

    def conf_int(
        self, alpha: float = 0.05, cols: CovType | None = None, cov_type: CovType | None = None
    ) -> pd.DataFrame:
        """Confidence intervals, from the same reference distribution as ``pvalues``.

        The second argument may be the ``cov_type``, as in statsmodels 0.15.
        """
        if isinstance(cols, str) and cov_type is None:
            cols, cov_type = None, cols
        if cols is not None:
            raise ValueError("cols is not supported. Select rows of the result instead.")
        analysis = self._analysis if cov_type is None else self._analysis.under(named_type(cov_type))
        reach = critical_value(analysis.df, alpha) * analysis.bse
        return self.model.data.wrap_output(np.column_stack([self.params - reach, self.params + reach]), "columns")

    def standard_errors(self, cov_type: CovType | None = None) -> Array:
        """Standard errors under the given covariance, or under this fit's own."""
        return self.bse if cov_type in (None, self.cov_type) else self._analysis.under(named_type(cov_type)).bse

    def get_robustcov_results(
        self,
        cov_type: CovType | None = None,
        *,
        n_boot: int | None = None,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> Self:
        """The same fit under another covariance. The options are those of ``fit``, and so are the defaults it had."""
        other, kept = copy.copy(self), self._analysis.resampling
        n_boot, seed = kept.n_boot if n_boot is None else n_boot, kept.seed if seed is None else seed
        other._expose(
            self.model, self._analysis.under(named_type(cov_type), Resampling.of(n_boot, seed, n_jobs, progress))
        )
        return wrapped(other)

    def summary_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The coefficient table. With ``eform``, the odds, risk or rate ratios, under that name."""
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
        """The report of the fit. It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        ``eform`` exponentiates the coefficients, as in ``summary_frame``.
        """
        frame = tables.coefficients(self._analysis, alpha, xname, eform)
        return tables.summary(self._analysis, type(self.model).__name__, frame, yname, title, self._more())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """The same report, with its tables as DataFrames."""
        frame = tables.coefficients(self._analysis, alpha, xname)
        report = tables.summary(
            self._analysis, type(self.model).__name__, frame, yname, title, self._more(), float_format
        )
        return tables.with_frames(report, frame)

    @property
    def _fits(self) -> Fits:
        return (self,)

    def _more(self) -> tuple[list[Table], list[str]]:
        """Any tables and notes that a subclass adds to the summary."""
        return [], []

    # Weights and dependence

    @property
    def robust_weights(self) -> pd.Series:
        """How much say each row had, from 0 to 1, on the data's index. Leverage weights are included."""
        return self._analysis.study.row_series(self._analysis.fit.solution.weights, "weight")

    @property
    def subject_weights(self) -> pd.Series:
        """The mean of each subject's robust weights."""
        fit = self._analysis.fit
        return self._analysis.study.subject_series(fit.panel.means(fit.solution.weights), "weight")

    @property
    def dropout_weights(self) -> pd.Series:
        """Under ``dropout``: one over each row's chance of not having left, on the data's index."""
        if (weights := self._analysis.fit.panel.dropout_weights) is None:
            raise NotAvailable(tables.NO_DROPOUT)
        return self._analysis.study.row_series(weights, "dropout_weight")

    @property
    def dropout_model(self) -> Estimates:
        """Under ``dropout``: the logistic model for being seen again, with its ``params`` and ``summary()``."""
        return tables.dropout_model(self._analysis)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The fitted working correlation, visit by visit."""
        return dependence.working_correlation(self._analysis)

    @property
    def cov_within(self) -> pd.DataFrame:
        """The covariance of one subject's rows, visit by visit: the working matrix at the robust spreads."""
        return dependence.within_covariance(self._analysis)

    # Tests

    def t_test(self, r_matrix: Hypothesis, cov_p: None = None, use_t: bool | None = None) -> Contrasts:
        """Test each row of a linear hypothesis by itself. ``use_t=False`` refers it to the normal."""
        testing.refuse_covariance(cov_p)
        return testing.t_test(self._analysis, r_matrix, use_t)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: None = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool = True,
    ) -> HypothesisTest:
        """Test a linear hypothesis jointly.

        ``r_matrix`` is a string like ``"t:group = 0, group = 0"``, a matrix, or a pair of a matrix and
        values. ``use_f=False`` gives the large-sample chi-square, whatever the covariance. ``use_f=True``
        gives an F, on the residual degrees of freedom if the covariance has none of its own, as in statsmodels.
        """
        testing.refuse_covariance(cov_p, invcov, df_constraints)
        return testing.wald_test(self._analysis, r_matrix, use_f)

    def f_test(self, r_matrix: Hypothesis, cov_p: None = None, invcov: None = None) -> HypothesisTest:
        """The same as ``wald_test`` with ``use_f=True``."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def score_test(self, hypothesis: Hypothesis) -> HypothesisTest:
        """Test a linear hypothesis from the fit under that hypothesis. It serves every estimator."""
        analysis = self._analysis
        return restricted.score_test(analysis.fit, *testing.joint_hypothesis(analysis, hypothesis), analysis.sandwich)

    def drop_in_dispersion_test(self, hypothesis: Hypothesis) -> HypothesisTest:
        """Test a linear hypothesis by how much it raises the objective.

        It serves rank fits, and Gaussian M-fits under independence or least squares.
        """
        analysis = self._analysis
        return restricted.drop_test(analysis.fit, *testing.joint_hypothesis(analysis, hypothesis), analysis.sandwich)

    def nonlinear_wald_test(self, func: Callable[[pd.Series], ArrayLike]) -> HypothesisTest:
        """Test ``func(params) = 0`` by the delta method. ``params`` can be indexed by name or position."""
        return testing.nonlinear_wald_test(self._analysis, func)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint Wald test for each term of the formula. The options are statsmodels'."""
        return testing.term_tests(self._analysis, skip_single, extra_constraints or (), combine_terms or ())

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a factor, with p-values adjusted by ``method`` as in statsmodels."""
        return testing.pairwise_tests(self._analysis, term_name, method, alpha, factor_labels)

    # Predictions

    def predict(
        self,
        exog: Data | Values | None = None,
        transform: bool = True,
        *,
        offset: Column | None = None,
        exposure: Column | None = None,
        which: Literal["mean", "linear", "var_unscaled"] = "mean",
    ) -> Labelled:
        """Predicted means for new data, or for the rows fitted. ``which="linear"`` gives the predictor.

        An offset or exposure that the model took from a column is read from that column of the new data.
        """
        rows = prediction.new_rows(self._analysis, exog, transform, offset, exposure)
        return prediction.predict(self._analysis, rows, which)

    def get_prediction(
        self,
        exog: Data | Values | None = None,
        exposure: Column | None = None,
        offset: Column | None = None,
        transform: bool = True,
        which: Literal["mean", "linear"] | None = None,
        average: bool = False,
        agg_weights: Values | None = None,
        row_labels: Values | None = None,
    ) -> Prediction:
        """Predictions with standard errors and confidence intervals, or with ``average`` their weighted mean."""
        rows = prediction.new_rows(self._analysis, exog, transform, offset, exposure)
        frequencies = self._dataset.frequencies if exog is None else None
        return prediction.with_errors(self._analysis, rows, frequencies, which, average, agg_weights, row_labels)

    def get_margeff(
        self,
        at: Literal["overall", "mean", "median", "zero", "all"] = "overall",
        method: Literal["dydx", "eyex", "dyex", "eydx"] = "dydx",
        atexog: Mapping[int | str, float] | Values | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """Marginal effects of each design column, with the offset and exposure. The options are statsmodels'.

        As there, columns move one at a time, so an interaction or a power counts as a covariate of its own.
        """
        return margins.marginal_effects(self._analysis, at, method, atexog, dummy, count)

    # Checks of the model

    def gof_test(self, pieces: Sequence[tuple[object, object]] | None = None) -> HypothesisTest:
        """Jung and Therneau's test of the mean model.

        With no ``pieces`` it compares the independence fit with the fitted structure, or with an
        unstructured fit if this one is under independence. ``pieces`` like ``[(1, 4), (3, 6)]`` are
        closed ranges of time, each fitted under independence. They have more power against a bend.
        """
        return checking.goodness_of_fit(self._analysis, pieces)

    def link_test(self, alternative: LinkLike | None = None) -> HypothesisTest:
        """Pregibon's test of the link: against a link or its name, or with none against curvature."""
        link = None if alternative is None else resolve_link("alternative", alternative)
        return model_checks.link_test(self._analysis.fit, link, self._analysis.cov_type)

    def qic(self, scale: float | None = None) -> tuple[float, float]:
        """Robust QIC and QICu. Smaller is better, among fits to the same rows and family.

        QIC chooses terms and working structures, and QICu terms only. Unlike statsmodels', they need no
        common ``scale``: without one each model pays for its own.
        """
        return checking.information_criteria(self._analysis, scale)[:2]

    def cic(self) -> float:
        """Robust CIC: the variance of the coefficients, relative to that from independent rows."""
        return checking.information_criteria(self._analysis, None)[2]

    def get_hat_matrix_diag(self) -> pd.Series:
        """Each row's leverage in the whitened design."""
        return self._analysis.study.row_series(self._analysis.fit.leverage.by_row, "leverage")

    def get_influence(self, method: InfluenceMethod = "auto", *, n_jobs: int = 1, progress: bool = True) -> Influence:
        """Each subject's influence on the coefficients, and each row's standardised residual.

        ``"exact"`` refits without each subject, on ``n_jobs`` workers. ``"one_step"`` takes one Newton step from the
        fit. ``"auto"`` is exact up to 100 subjects and 2,000 rows.
        """
        return influence(self._analysis, method, Resampling.of(2, 0, n_jobs, progress))

    def sensitivity_params(self, dep_params_first: ArrayLike, dep_params_last: ArrayLike, num_steps: int) -> list[Self]:
        """Refits with the working structure held at evenly spaced values from the first to the last."""
        analysis, options = self._analysis, replace(self._analysis.options, dep_updates=0)
        values = np.linspace(np.asarray(dep_params_first), np.asarray(dep_params_last), num_steps)
        fits, resampling = (checking.fit_holding(analysis, value) for value in values), analysis.resampling
        return [
            wrapped(type(self)(with_study(self.model, fit.study), fit, options, analysis.cov_type, resampling))
            for fit in fits
        ]

    params_sensitivity = sensitivity_params
