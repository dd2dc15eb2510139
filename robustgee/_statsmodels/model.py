"""What a statsmodels GEE offers beside ``fit``: its data as attributes, and predictions."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.genmod.generalized_estimating_equations import GEE

from robustgee._analysis.study import REMOVED, Study
from robustgee._data.dataset import Dataset
from robustgee._messages import NotAvailable
from robustgee._statsmodels.switching import NO_LIKELIHOOD, switch_off
from robustgee._typing import Array, Values


@switch_off(
    {
        "loglike loglike_mu qic": NO_LIKELIHOOD,
        "score score_factor score_obs": "Use fit().get_influence().",
        "hessian hessian_factor information": "Use fit().cov_params().",
        "score_test compare_score_test": "Use fit().score_test(hypothesis).",
        "estimate_scale": "Use fit().scale.",
        "estimate_tweedie_power": "Use robust_gee with family='tweedie', and read the fit's family.var_power.",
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
    """The members of statsmodels' GEE, read from a study.

    GEE's own constructor is not called, because it builds Python lists with an entry for every subject. Here those
    lists are made on demand.
    """

    endog: Any
    exog: Any
    constraint = dep_data = None

    @property
    def _dataset(self) -> Dataset:
        return self._study.dataset

    def _expose(self, study: Study) -> None:
        """Set the attributes that a statsmodels model has from the study."""
        dataset = study.dataset
        self._study = study
        self.family = study.law.family
        self.cov_struct = study.specification.structure
        self.missing = study.missing
        self._expose_data(dataset, study.names)
        self.nobs = len(study.order)
        self.num_group = len(dataset.subject_labels)
        self.df_model = len(study.names) - self.k_constant
        self.df_resid = self.nobs - len(study.names)
        if not study.law.links_mean:
            self.df_resid -= 1  # One of the family's own parameters stands for the intercept.
        self.offset = dataset.offset
        self.weights = dataset.weights
        self.freq_weights = dataset.frequencies
        # statsmodels keeps the log of the exposure under this name.
        self.exposure = None if dataset.exposure is None else np.log(dataset.exposure)

    def _expose_data(self, dataset: Dataset, names: list[str]) -> None:
        """Set ``endog``, ``exog`` and ``data``, from which statsmodels takes the labels of all its output."""
        has_rows = len(dataset.endog) > 0
        if has_rows:
            endog = dataset.endog
            exog = dataset.exog
            index = dataset.index
        else:
            # statsmodels needs a row to learn the names from, even when the data have been removed.
            endog = np.zeros(1)
            exog = np.ones((1, len(dataset.exog_names)))
            index = None
        if dataset.labelled:
            endog = pd.Series(endog, index, name=dataset.endog_name, copy=False)
            exog = pd.DataFrame(exog, index, dataset.exog_names, copy=False)
        Model.__init__(self, endog, exog, hasconst=False)
        self.data.xnames = list(names)
        self.data.ynames = dataset.endog_name

        if has_rows:
            self.data.const_idx = _constant_column(dataset.exog)
            has_constant = self.data.const_idx is not None
        else:
            self.data.const_idx = None
            has_constant = names[0] in ("Intercept", "const")
            self.endog = self.exog = self.data.endog = self.data.exog = None
        self.k_constant = self.data.k_constant = int(has_constant)

        if dataset.design is not None:
            self.formula = self.data.formula = dataset.design.formula
            self.data.frame = dataset.frame
            # A loaded design rebuilds its spec when that is first read. Going through vars() avoids the rebuilding.
            self.data.design_info = self.data.model_spec = vars(dataset.design).get("spec")

    @property
    def offset_name(self) -> str | None:
        """The name of the column that gave the offset, if it was given by name."""
        return self._dataset.sources.get("offset")

    @property
    def exposure_name(self) -> str | None:
        """The name of the column that gave the exposure, if it was given by name."""
        return self._dataset.sources.get("exposure")

    @property
    def freq_weights_name(self) -> str | None:
        """The name of the column that gave the frequency weights, if they were given by name."""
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
        """Split values that are given by row into one array for each subject.

        Parameters
        ----------
        array : array_like
            A value, or a row of values, for each row that the model uses.

        Returns
        -------
        list of ndarray
            The subjects are in the order of ``group_labels``, and each subject's rows are in order of time.
        """
        order = self._study.order
        sizes = np.bincount(self._dataset.subject[order])
        return np.split(np.asarray(array)[order], np.cumsum(sizes)[:-1])

    @cached_property
    def group_indices(self) -> dict[Hashable, Array]:
        """The positions of each subject's rows, by the subject's label."""
        if self._study.panel is None:
            raise NotAvailable(REMOVED)
        positions = self.cluster_list(np.arange(len(self._dataset.endog)))
        return dict(zip(self.group_labels, positions, strict=True))

    def _by_subject(self, values: Array | None) -> list[Array] | None:
        return None if values is None else self.cluster_list(values)

    @cached_property
    def endog_li(self) -> list[Array] | None:
        """The response, as one array for each subject."""
        return self._by_subject(self.endog)

    @cached_property
    def exog_li(self) -> list[Array] | None:
        """The design matrix, as one array for each subject."""
        return self._by_subject(self.exog)

    @cached_property
    def time_li(self) -> list[Array] | None:
        """The times, as one array for each subject."""
        return self._by_subject(self.time)

    @cached_property
    def offset_li(self) -> list[Array] | None:
        """The offset plus the log of the exposure, as one array for each subject."""
        return self._by_subject(self._dataset.total_offset)

    @cached_property
    def weights_li(self) -> list[Array] | None:
        """The case weights, as one array for each subject."""
        return self._by_subject(self.weights)

    def predict(
        self,
        params: Values,
        exog: Values | None = None,
        exposure: Values | None = None,
        offset: Values | None = None,
        which: Literal["mean", "linear", "var_unscaled"] = "mean",
    ) -> Array:
        """Predict from a design matrix, at any parameters.

        To predict from a data frame at the fitted parameters, use the results' ``predict``.

        Parameters
        ----------
        params : array_like
            The coefficients.
        exog : array_like, optional
            The design matrix. The default is the model's own.
        exposure, offset : array_like, optional
            One number, or one for each row. Without ``exog``, the defaults are the model's own.
        which : "mean", "linear" or "var_unscaled"
            Whether to return the mean, the linear predictor, or the family's variance function at the mean.
        """
        study = self._study
        matrix, total_offset = study.rows_to_predict(exog, offset, exposure)
        return study.predict(np.asarray(params), matrix, total_offset, which, self.family)


def _constant_column(exog: Array) -> int | None:
    """The position of the first column of ones, if there is one. The first row rules most columns out cheaply."""
    for column in np.flatnonzero(exog[0] == 1):
        if (exog[:, column] == 1).all():
            return int(column)
    return None


M = TypeVar("M", bound=ModelSurface)


def study_of(model: ModelSurface) -> Study:
    return model._study


def with_study(model: M, study: Study) -> M:
    """Make a model of the same class for another study. As with a copy, its constructor is not called."""
    other = type(model).__new__(type(model))
    other._expose(study)
    return other
