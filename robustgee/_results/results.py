"""The public results class that all estimators share: its report, and its saved form."""

from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from robustgee._inference.covariance import DESCRIPTIONS, LARGE_SAMPLE, Covariance
from robustgee._inference.fit import Fit
from robustgee._inherited import NO_LIKELIHOOD, switch_off
from robustgee._results import saving
from robustgee._results.checking import Checking
from robustgee._results.tables import FrameSummary, Summary, Table, estimates_table

_PLAIN = ("params", "scale", "converged", "cov_struct", "n_iter", "nobs", "n_replicates", "n_failed")
_PRIVATE = ("fit_options", "basis", "origin", "numbers", "report")


@switch_off(
    {
        "aic bic bic_deviance bic_llf info_criteria llf llf_scaled llnull": NO_LIKELIHOOD,
        "deviance null null_deviance pseudo_rsquared": NO_LIKELIHOOD,
        "pearson_chi2": "Outliers would dominate it. Use scale, or gof_test().",
        "get_distribution": "The fit models the mean only. Use get_prediction().",
        "initialize": "Use model.fit().",
        "plot_added_variable plot_ceres_residuals plot_partial_residuals": "Use plot_diagnostics() or link_test().",
        "plot_isotropic_dependence": "Use working_correlation.",
    }
)
class RobustGEEResults(Checking):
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

    __module__ = "robustgee"
    _report: dict[str, Any]

    @property
    def tuning(self) -> float | None:
        """The norm's tuning constant ``c``, as chosen if it was "auto"; or None if it has none."""
        return self._numbers.get("c")

    @property
    def fit_history(self) -> dict[str, Any]:
        """The number of iterations. Intermediate values are not kept."""
        return {"iteration": self.n_iter}

    def _inference_note(self) -> str:
        reference = "t with Satterthwaite degrees of freedom"
        if self.cov_type in LARGE_SAMPLE:
            reference = (
                "t with the residual degrees of freedom" if self.use_t else "the normal, which needs many subjects"
            )
        replicates = f" ({self.n_replicates} replicates, {self.n_failed} failed)" if self.n_replicates else ""
        return f"Covariance: {DESCRIPTIONS[self.cov_type]}{replicates}. Reference: {reference}."

    def summary(
        self, yname: str | None = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """The report of the fit. It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return self._summarize(yname, xname, title, alpha, None)

    def _summarize(
        self, yname: str | None, xname: Any, title: str | None, alpha: float, float_format: str | None
    ) -> Summary:
        report, frame = self._report, self.summary_frame(alpha)
        left = [
            ("Dep. Variable:", yname or report["left"][0][1]),
            *report["left"][1:],
            ("Covariance type:", self.cov_type),
        ]
        rows = [[*first, *second] for first, second in zip_longest(left, report["right"], fillvalue=("", ""))]
        header = Table(rows, header=False, labels=(0, 2), title=title or f"{report['title']} Regression Results")
        if xname is not None and len(xname) != len(frame):
            raise ValueError(f"xname must have {len(frame)} names.")
        table = estimates_table(frame if xname is None else frame.set_axis(xname), float_format=float_format)
        warnings = [f"Warning: {message}" for message in report["cautions"]]
        return Summary([header, table], [*warnings, *report["notes"], self._inference_note()])

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """The same report, with its tables as DataFrames."""
        report = self._summarize(yname, xname, title, alpha, float_format)
        frame = self.summary_frame(alpha).rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        return FrameSummary(
            report, [pd.DataFrame(report.tables[0].data), frame if xname is None else frame.set_axis(xname)]
        )

    def remove_data(self) -> None:
        """Drop everything that has a value per row or subject, to make a saved fit small.

        The summary, the coefficient table, Wald tests and predictions for new data remain. So do the
        covariates that a stateful term such as a spline needs, and the subjects that the summary names.
        """
        if self._live is not None:
            self.model, self._live = self.model._without_rows(), None
            self._covariance = replace(self._covariance, leverage=None)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in _PLAIN} | {name: getattr(self, f"_{name}") for name in _PRIVATE}
        return state | {
            "format_version": saving.FORMAT,
            "model": self.model,
            "covariance": {
                "name": self.cov_type,
                "matrix": self._covariance.matrix,
                "df": self._covariance.df,
                "df_share": self._covariance.df_share,
                "df_each": self._df,
            },
            "solution": None if self._live is None else saving.pack_solution(self._live.solution),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = saving.opened(state)
        self.__dict__.update({name: state[name] for name in _PLAIN} | {f"_{name}": state[name] for name in _PRIVATE})
        self.model, self._live, saved, leverage = state["model"], None, state["covariance"], None
        if state["solution"] is not None:
            panel = self.model._panel
            panel = replace(panel, predictor=replace(panel.predictor, origin=self._origin, basis=self._basis))
            self._live = Fit(self.model._solver(**self._fit_options), panel, saving.unpack_solution(state["solution"]))
            leverage = None if saved["name"] in LARGE_SAMPLE else self._live.leverage
        self._attach()
        self._set_covariance(
            Covariance(saved["name"], saved["matrix"], leverage, saved["df"], saved["df_share"]),
            np.asarray(saved["df_each"]),
        )
