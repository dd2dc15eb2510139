"""What a statsmodels GEEResults offers beside inference: its attributes, its residuals and its wrapper."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEResults, GEEResultsWrapper

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import Dataset
from robustgee._inference.covariance.cov_types import BiasReduced, Naive, Robust
from robustgee._statsmodels.model import ModelSurface
from robustgee._statsmodels.switching import NO_LIKELIHOOD, switch_off
from robustgee._typing import Array, Labelled

Part = TypeVar("Part")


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
class ResultsSurface(GEEResults):
    """The attributes and residuals of statsmodels' GEEResults, read from an analysis.

    statsmodels' own constructors are not called, because they would compute covariances that are not robust.
    """

    # These class attributes hide the base classes' properties of the same names, so that an instance can set them.
    use_t: bool = False
    nobs: int = 0
    df_resid: int = 0
    normalized_cov_params: Any = None

    def _expose(self, model: ModelSurface, analysis: Analysis) -> None:
        """Set the attributes that statsmodels' results have from the analysis."""
        estimates = analysis.estimates
        self.model = model
        self._analysis = analysis
        self.params: Labelled = estimates.params
        self.scale = estimates.scale
        self.cov_struct = estimates.structure
        self.family = copy.deepcopy(estimates.family)
        self.converged = estimates.converged
        self.n_iter = estimates.n_iter
        self.nobs = estimates.n_rows

        # Each constraint leaves one coefficient fewer free.
        n_free = estimates.basis.shape[1]
        self.k_constant = model.k_constant
        self.df_resid = self.nobs - n_free
        if analysis.study.specification.mean:
            self.df_model = n_free  # A nonlinear mean has no intercept to leave out.
        else:
            self.df_model = n_free - self.k_constant

        covariance = analysis.covariance
        self.cov_type = covariance.name
        self.use_t = analysis.uses_t
        self.n_replicates = covariance.n_replicates
        self.n_failed = covariance.n_failed
        self.cov_params_default = analysis.in_params(covariance)
        self.normalized_cov_params = self.cov_params_default / self.scale
        self.cov_kwds = {"description": f"Standard errors are {analysis.cov_type.description}."}
        self._cache: dict[str, Any] = {}

    def _cached(self, key: str, make: Callable[[Analysis], Part]) -> Part:
        """A part of the results that is made when it is first needed. It goes when the data are removed."""
        if key not in self._cache:
            self._cache[key] = make(self._analysis)
        return self._cache[key]

    @property
    def _dataset(self) -> Dataset:
        return self._analysis.study.dataset

    @property
    def fit_history(self) -> dict[str, int]:
        """The number of iterations. Intermediate values are not kept."""
        return {"iteration": self.n_iter}

    @cached_property
    def cov_robust(self) -> Array:
        """The plain sandwich covariance."""
        return self._analysis.in_params(Robust().covariance(self._analysis.fit))

    @cached_property
    def cov_naive(self) -> Array:
        """The model-based covariance."""
        return self._analysis.in_params(Naive().covariance(self._analysis.fit))

    @cached_property
    def cov_robust_bc(self) -> Array:
        """Mancl and DeRouen's bias-reduced covariance."""
        return self._analysis.in_params(BiasReduced().covariance(self._analysis.fit))

    def _labelled(self, values: Array) -> Labelled:
        """The values on the data's index, unless the model was built from plain arrays."""
        if self._dataset.labelled:
            return pd.Series(values, self._dataset.index)
        return values

    @property
    def mu(self) -> Labelled:
        """The fitted means, with any offset and exposure."""
        return self._analysis.study.by_row(self._analysis.fit.solution.mean)

    fittedvalues = mu

    @property
    def resid(self) -> Labelled:
        """The response minus the fitted mean."""
        # Each reading of mu makes a new array. With that on the left, numpy can reuse its memory for the result.
        return -(self.mu - self.model.endog)

    @property
    def resid_response(self) -> Labelled:
        """The response minus the fitted mean."""
        return self._labelled(self.resid)

    @property
    def _trials(self) -> Array | float:
        return 1.0 if self._dataset.trials is None else self._dataset.trials

    @property
    def resid_pearson(self) -> Labelled:
        """The residuals over the square root of the variance function. As in statsmodels, the scale is left out."""
        return self._labelled(self.resid * np.sqrt(self._trials / self.family.variance(self.mu)))

    @property
    def resid_working(self) -> Labelled:
        """The residuals on the scale of the link."""
        return self._labelled(self.resid * self.family.link.deriv(self.mu))

    @property
    def resid_deviance(self) -> Labelled:
        """The family's deviance residuals at the robust fit."""
        return self._labelled(self.family.resid_dev(self.model.endog, self.mu, self._trials))

    @property
    def resid_anscombe_unscaled(self) -> Labelled:
        """The family's Anscombe residuals at the robust fit."""
        return self._labelled(self.family.resid_anscombe(self.model.endog, self.mu, self._trials))

    @property
    def resid_anscombe(self) -> Labelled:
        """The Anscombe residuals over the square root of the robust scale."""
        return self.resid_anscombe_unscaled / np.sqrt(self.scale)

    resid_anscombe_scaled = resid_anscombe

    @property
    def resid_centered(self) -> Labelled:
        """The residuals minus their subject's median, so that an outlier does not shift the subject's other rows."""
        order = self._analysis.study.order
        subject = self._dataset.subject
        medians = pd.Series(self.resid[order]).groupby(subject[order]).median().to_numpy()
        return self.resid - medians[subject]

    centered_resid = resid_centered

    @property
    def resid_split(self) -> list[Array]:
        """The values of ``resid``, as one array for each subject."""
        return self.model.cluster_list(self.resid)

    split_resid = resid_split

    @property
    def resid_centered_split(self) -> list[Array]:
        """The values of ``resid_centered``, as one array for each subject."""
        return self.model.cluster_list(self.resid_centered)

    split_centered_resid = resid_centered_split


R = TypeVar("R", bound=ResultsSurface)


def wrapped(results: R) -> R:
    """Put the results in statsmodels' own wrapper, which other packages look for, and which passes on every member.

    The wrapper's ``conf_int`` calls the function of GEEResults, which always uses the normal distribution. So the
    method of these results takes its place.
    """
    wrapper = GEEResultsWrapper(results)
    wrapper.conf_int = results.conf_int
    return cast(R, wrapper)


def analysis_of(results: object) -> Analysis | None:
    """The analysis behind robustgee's results, or None for any other object."""
    return getattr(results, "_analysis", None)
