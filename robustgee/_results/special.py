"""The results of the estimators that report more than the shared members."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustgee._inherited import NotAvailable
from robustgee._messages import suggest
from robustgee._numerics.linalg import modified_cholesky
from robustgee._results import plots
from robustgee._results.results import RobustGEEResults
from robustgee._results.tables import critical_value, ratio, two_sided
from robustgee._typing import Array


class RankGEEResults(RobustGEEResults):
    """The results of a rank fit."""

    __module__ = "robustgee"

    @property
    def tau(self) -> float:
        """The scale of rank inference, which takes the place of the residual standard deviation."""
        return self._numbers["tau"]

    @property
    def tau_sign(self) -> float:
        """The same for a median intercept."""
        if "tau_sign" not in self._numbers:
            raise NotAvailable("tau_sign belongs to fits with intercept='median'. Use tau.")
        return self._numbers["tau_sign"]

    @property
    def dispersion(self) -> float:
        """Jaeckel's dispersion at its minimum: the sum of score times whitened residual."""
        return self._numbers["dispersion"]


class _CovarianceResults(RobustGEEResults):
    @property
    def cov_within(self) -> pd.DataFrame:
        """The estimated covariance of one subject's rows, visit by visit."""
        return self._by_visit(self.scale * self.cov_struct.dep_params)


class EmpiricalLikelihoodResults(_CovarianceResults):
    """The results of an empirical likelihood fit. ``robust_weights`` are its row weights, scaled to a maximum of 1."""

    __module__ = "robustgee"

    @property
    def ar_coefficients(self) -> pd.DataFrame:
        """Each row holds one visit's coefficients on the earlier visits: the modified Cholesky factor."""
        return self._by_visit(self.cov_struct.ar_coefficients)

    @property
    def innovation_variances(self) -> pd.Series:
        """The variance that the earlier visits leave unexplained at each visit."""
        covariance = self.cov_within
        return pd.Series(modified_cholesky(covariance.to_numpy())[1], covariance.index, name="innovation_variance")


class GrowthCurveResults(_CovarianceResults):
    """The results of a robust growth curve."""

    __module__ = "robustgee"

    @property
    def distances(self) -> pd.Series:
        """Each subject's squared Mahalanobis distance from its fitted curve, as if seen at every visit."""
        return self._by_subject(self._fit.solution.details["distances"], "distance")

    @property
    def df_distance(self) -> float:
        """The degrees of freedom of the gamma law fitted to the median distance."""
        return self._numbers["df"]

    @property
    def cutoff(self) -> float:
        """The distance at which a subject's weight reaches zero."""
        return self._numbers["cutoff"]

    def plot_distances(self, ax: Any = None) -> Any:
        """The squared distances against their fitted gamma law."""
        return plots.draw(plots.distances, ax, self.distances, self.df_distance, self.cutoff)

    def group_difference(self, first: Any, second: Any, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The first group's curve minus the second's, with pointwise confidence intervals.

        Parameters
        ----------
        first, second : dict or array
            The values that define each group, like ``{"male": 1}``; other covariates take a typical
            value. For a model from matrices, rows of ``A``.
        times : array, optional
            Where to evaluate the curves, if the formula uses the ``time`` column. The default is the visits.
        """
        dataset, within = self.model._dataset, self.model._within
        index = dataset.visit_labels if times is None else pd.Index(times, name=dataset.visit_labels.name)
        if (
            within is not None
            and times is None
            and np.size(first) == np.size(second) == len(self.params) // len(within)
        ):
            matrix = np.kron(np.subtract(first, second), within.T)
        elif dataset.design is not None and isinstance(first, Mapping) and isinstance(second, Mapping):
            matrix = self._curve(first, times) - self._curve(second, times)
        else:
            raise ValueError(
                "Give two dicts like {'male': 1} for a formula model, or two rows of A and no times for one "
                "from matrices."
            )
        effect, error, df = matrix @ self.params, self._errors(matrix @ self._basis), self._df_of(matrix)
        reach = critical_value(df, alpha) * error
        columns = {"difference": effect, "se": error, "ci_lower": effect - reach, "ci_upper": effect + reach}
        return pd.DataFrame(columns | {"pvalue": two_sided(ratio(effect, error), df), "df": df}, index)

    def _curve(self, group: Mapping[str, Any], times: Any) -> Array:
        dataset, n_visits = self.model._dataset, self._fit.panel.grid.n_visits
        frame, time = dataset.design.frame, dataset.sources.get("time")
        for name in group.keys() - set(frame.columns):
            raise ValueError(f"{name!r} is not a column of the formula. {suggest(name, frame.columns)}")
        rows: dict[str, Any] = {}
        for name, column in frame.items():
            by_visit = column.groupby(dataset.visit)
            if name in group:
                rows[name] = group[name]
            elif name == time and times is not None:
                rows[name] = list(times)
            elif by_visit.nunique().max() == 1:
                if times is not None:
                    raise ValueError(
                        f"times cannot be used, since {name!r} follows the visits but is not the time column."
                    )
                rows[name] = by_visit.first().to_numpy()
            else:
                rows[name] = column.median() if column.dtype.kind == "f" else column.mode()[0]
        return dataset.design.transform(pd.DataFrame(rows, index=range(n_visits if times is None else len(times))))[0]
