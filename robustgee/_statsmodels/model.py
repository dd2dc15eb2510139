"""What a statsmodels GEE offers beside ``fit``: its data as attributes, and predictions."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.genmod.generalized_estimating_equations import GEE

from robustgee._analysis.study import Study
from robustgee._data.dataset import Dataset
from robustgee._statsmodels.switching import NO_LIKELIHOOD, switch_off
from robustgee._typing import Array, Values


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
        "var_weights_name": "Use weights, which are case weights.",
        "_get_init_kwds": (
            "statsmodels' tools that rebuild a model, such as Mediation, resample rows and not subjects. Use smf.gee "
            "models with them, or multiply the two robust fits' coefficients and resample the subjects yourself."
        ),
    }
)
class ModelSurface(GEE):
    """GEE's own constructor is not called: it builds Python lists for every subject. They are made on demand here."""

    endog: Any
    exog: Any
    constraint = dep_data = None

    @property
    def _dataset(self) -> Dataset:
        return self._study.dataset

    def _expose(self, study: Study) -> None:
        """Become a view of the study."""
        self._study, dataset, names, n_rows = study, study.dataset, study.names, len(study.dataset.endog)
        self.family, self.cov_struct, self.missing = study.law.family, study.specification.structure, study.missing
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
        self.nobs, self.num_group = len(study.order), len(dataset.subject_labels)
        self.df_model, self.df_resid = len(names) - self.k_constant, self.nobs - len(names)
        self.offset, self.weights = dataset.offset, dataset.weights
        self.freq_weights = dataset.frequencies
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
    def freq_weights_name(self) -> str | None:
        """The column that gave the frequencies."""
        return self._dataset.sources.get("freq_weights")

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

    def cluster_list(self, array: Values) -> list[Array]:
        """Split values given by row into one array per subject, each in order of time."""
        order = self._study.order
        return np.split(np.asarray(array)[order], np.cumsum(np.bincount(self._dataset.subject[order]))[:-1])

    @cached_property
    def group_indices(self) -> dict[Hashable, Array]:
        """Each subject's row positions."""
        return dict(zip(self.group_labels, self.cluster_list(np.arange(len(self._dataset.endog))), strict=True))

    def _listed(self, values: Array | None) -> list[Array] | None:
        return None if values is None else self.cluster_list(values)

    endog_li = cached_property(lambda self: self._listed(self.endog))
    exog_li = cached_property(lambda self: self._listed(self.exog))
    time_li = cached_property(lambda self: self._listed(self.time))
    offset_li = cached_property(lambda self: self._listed(self._dataset.total_offset))
    weights_li = cached_property(lambda self: self._listed(self.weights))

    def predict(
        self,
        params: Values,
        exog: Values | None = None,
        exposure: Values | None = None,
        offset: Values | None = None,
        which: Literal["mean", "linear", "var_unscaled"] = "mean",
    ) -> Array:
        """Predictions at any parameters, from a design matrix. The results' ``predict`` takes a data frame."""
        study = self._study
        return study.predict(np.asarray(params), *study.rows_to_predict(exog, offset, exposure), which, self.family)


M = TypeVar("M", bound=ModelSurface)


def study_of(model: ModelSurface) -> Study:
    return model._study


def with_study(model: M, study: Study) -> M:
    """A model of the same class for another study. Like a copy, it is made without its constructor."""
    other = type(model).__new__(type(model))
    other._expose(study)
    return other
