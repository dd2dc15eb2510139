"""What a statsmodels GEE offers beside ``fit``: its data as attributes, and predictions."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_estimating_equations import GEE

from robustgee._data.curves import NonlinearMean
from robustgee._data.dataset import Dataset
from robustgee._inherited import NO_LIKELIHOOD, NotAvailable, switch_off
from robustgee._messages import choose, warn
from robustgee._results.estimates import REMOVED
from robustgee._typing import Array


@switch_off(
    {
        "loglike loglike_mu qic": NO_LIKELIHOOD,
        "score score_factor score_obs": "Use fit().get_influence().",
        "hessian hessian_factor information": "Use fit().cov_params().",
        "score_test compare_score_test": "Use fit().score_test(hypothesis).",
        "estimate_scale": "Use fit().scale.",
        "estimate_tweedie_power": "Use scale_by='mean', which estimates the power of the mean.",
        "fit_regularized": "Use fit(), and choose terms with the results' qic().",
        "get_distribution": "The fit models the mean only. Use fit().get_prediction().",
        "initialize cached_means update_cached_means": "Use fit().",
        "mean_deriv mean_deriv_exog": "Use fit().get_margeff().",
        "freq_weights_name var_weights_name": "Use weights, which are case weights.",
    }
)
class Surface(GEE):
    """GEE's own constructor is not called: it builds Python lists for every subject. They are made on demand here."""

    _dataset: Dataset
    _order: Array
    endog: Any
    exog: Any
    _mean: NonlinearMean | None = None
    constraint = dep_data = None

    def _expose(self, dataset: Dataset) -> None:
        self._dataset, n_rows = dataset, len(dataset.endog)
        names = self._mean.names if self._mean else dataset.exog_names
        # statsmodels needs a row to learn the names from, even when the data have been removed.
        endog, exog = (dataset.endog, dataset.exog) if n_rows else (np.zeros(1), np.ones((1, len(dataset.exog_names))))
        if dataset.labelled:
            index = dataset.index if n_rows else None
            endog = pd.Series(endog, index, name=dataset.endog_name, copy=False)
            exog = pd.DataFrame(exog, index, dataset.exog_names, copy=False)
        Model.__init__(self, endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(names), dataset.endog_name
        ones = [i for i in np.flatnonzero(self.exog[0] == 1) if (dataset.exog[:, i] == 1).all()] if n_rows else []
        self.data.const_idx = int(ones[0]) if ones else None
        self.k_constant = self.data.k_constant = int(bool(ones) or (not n_rows and names[0] in ("Intercept", "const")))
        if dataset.design is not None:
            self.formula = self.data.formula = dataset.design.formula
            self.data.frame = dataset.frame
            self.data.design_info = self.data.model_spec = vars(dataset.design).get("spec")
        if not n_rows:
            self.endog = self.exog = self.data.endog = self.data.exog = None
        self.nobs, self.num_group = n_rows, len(dataset.subject_labels)
        self.df_model, self.df_resid = len(names) - self.k_constant, n_rows - len(names)
        self.offset, self.weights = dataset.offset, dataset.weights
        self.exposure = None if dataset.exposure is None else np.log(dataset.exposure)

    @property
    def offset_name(self) -> str | None:
        """The column that gave the offset."""
        return self._dataset.sources.get("offset")

    @property
    def exposure_name(self) -> str | None:
        """The column that gave the exposure."""
        return self._dataset.sources.get("exposure")

    @property
    def group_labels(self) -> Array:
        """The subjects' labels, sorted."""
        return self._dataset.subject_labels.to_numpy()

    @property
    def groups(self) -> Array:
        """Each row's subject label."""
        return self.group_labels[self._dataset.subject]

    @property
    def time(self) -> Array:
        """Each row's time as a number, in one column."""
        return self._dataset.visit_times[self._dataset.visit, None]

    def cluster_list(self, array: Any) -> list[Array]:
        """Split values given by row into one array per subject, each in order of time."""
        return np.split(np.asarray(array)[self._order], np.cumsum(np.bincount(self._dataset.subject))[:-1])

    @cached_property
    def group_indices(self) -> dict[Any, Array]:
        """Each subject's row positions."""
        return dict(zip(self.group_labels, self.cluster_list(np.arange(self.nobs)), strict=True))

    def _listed(self, values: Array | None) -> list[Array] | None:
        return None if values is None else self.cluster_list(values)

    endog_li = cached_property(lambda self: self._listed(self.endog))
    exog_li = cached_property(lambda self: self._listed(self.exog))
    time_li = cached_property(lambda self: self._listed(self.time))
    offset_li = cached_property(lambda self: self._listed(self._dataset.total_offset))
    weights_li = cached_property(lambda self: self._listed(self.weights))

    def _rows_to_predict(self, exog: Any, offset: Any = None, exposure: Any = None) -> tuple[Array, Array | float]:
        """The design matrix and the total offset, from the rows fitted if ``exog`` is None."""
        dataset, n_columns = self._dataset, len(self._dataset.exog_names)
        if exog is None:
            if not self.nobs:
                raise NotAvailable(REMOVED)
            offset = dataset.offset if offset is None else offset
            exog, exposure = dataset.exog, dataset.exposure if exposure is None else exposure
        exog = np.asarray(exog, dtype=float)
        exog = exog.reshape(-1, 1) if n_columns == 1 and exog.ndim < 2 else np.atleast_2d(exog)
        if exog.shape[1] != n_columns:
            raise ValueError(
                f"exog must have the {n_columns} columns {dataset.exog_names}, but has shape {exog.shape}."
            )
        if exposure is not None and not isinstance(self.family.link, links.Log):
            raise ValueError("exposure needs the log link.")
        total: Any = 0.0
        for role, given, neutral in (("offset", offset, 0), ("exposure", exposure, 1)):
            if given is None:
                if getattr(dataset, role) is not None:
                    warn(
                        f"The model has an {role} but the new rows have none, so it is taken as {neutral}. "
                        f"Pass {role}= to set it."
                    )
                continue
            values = np.asarray(given, dtype=float)
            if values.shape not in ((), (len(exog),)) or (role == "exposure" and (values <= 0).any()):
                raise ValueError(
                    f"{role} must be one number or one for each of the {len(exog)} rows, and an exposure positive."
                )
            total = total + (np.log(values) if neutral else values)
        return exog, total

    def _predict(self, params: Array, exog: Array, offset: Array | float, which: str, family: Any = None) -> Array:
        family, which = family or self.family, choose("which", which, ("mean", "linear", "var_unscaled"))
        predictor = (self._mean._value(params, exog) if self._mean else exog @ params) + offset
        if which == "linear":
            return predictor
        mean = family.link.inverse(predictor)
        return mean if which == "mean" else family.variance(mean)

    def _gradient(self, params: Array, exog: Array) -> Array:
        return self._mean._gradient(params, exog) if self._mean else exog

    def predict(
        self, params: Any, exog: Any = None, exposure: Any = None, offset: Any = None, which: str = "mean"
    ) -> Array:
        """Predictions at any parameters, from a design matrix. The results' ``predict`` takes a data frame."""
        return self._predict(np.asarray(params), *self._rows_to_predict(exog, offset, exposure), which)
