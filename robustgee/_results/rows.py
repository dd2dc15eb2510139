"""The layer of the results that speaks of rows and subjects: fitted values, residuals and weights."""

from typing import Any

import numpy as np
import pandas as pd

from robustgee._inherited import NotAvailable
from robustgee._numerics.linalg import to_correlation
from robustgee._results.testing import Testing
from robustgee._typing import Array
from robustgee.cov_struct._full import MOST_VISITS


class Rows(Testing):
    def _unsort(self, values: Array) -> Array:
        """From the panel's order to the caller's."""
        result = np.empty(len(values), dtype=values.dtype)
        result[self.model._order] = values
        return result

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self._unsort(values), self.model._dataset.index, name=name)

    def _by_subject(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.model._dataset.subject_labels, name=name, copy=True)

    def _by_visit(self, matrix: Array) -> pd.DataFrame:
        labels = self.model._dataset.visit_labels
        return pd.DataFrame(matrix, labels, labels, copy=True)

    def _labelled(self, values: Array) -> Any:
        return pd.Series(values, self.model._dataset.index) if self.model._dataset.labelled else values

    @property
    def robust_weights(self) -> pd.Series:
        """How much say each row had, from 0 to 1, on the data's index. Leverage weights are included."""
        return self._by_row(self._fit.solution.weights, "weight")

    @property
    def subject_weights(self) -> pd.Series:
        """The mean of each subject's robust weights."""
        return self._by_subject(self._fit.panel.means(self._fit.solution.weights), "weight")

    @property
    def mu(self) -> Array:
        """The fitted means, with any offset and exposure."""
        return self._unsort(self._fit.solution.mean)

    fittedvalues = mu

    @property
    def resid(self) -> Array:
        """The response minus the fitted mean."""
        return -(self.mu - self.model.endog)

    @property
    def resid_response(self) -> Any:
        """The response minus the fitted mean."""
        return self._labelled(self.resid)

    @property
    def _trials(self) -> Array | float:
        return 1.0 if self.model._dataset.trials is None else self.model._dataset.trials

    @property
    def resid_pearson(self) -> Any:
        """Residuals over the root of the variance function. As in statsmodels, not over the scale."""
        return self._labelled(self.resid * np.sqrt(self._trials / self.family.variance(self.mu)))

    @property
    def resid_working(self) -> Any:
        """Residuals on the scale of the link."""
        return self._labelled(self.resid * self.family.link.deriv(self.mu))

    @property
    def resid_deviance(self) -> Any:
        """The family's deviance residuals at the robust fit."""
        return self._labelled(self.family.resid_dev(self.model.endog, self.mu, self._trials))

    @property
    def resid_anscombe_unscaled(self) -> Any:
        """The family's Anscombe residuals at the robust fit."""
        return self._labelled(self.family.resid_anscombe(self.model.endog, self.mu, self._trials))

    @property
    def resid_anscombe(self) -> Any:
        """Anscombe residuals over the root of the robust scale."""
        return self.resid_anscombe_unscaled / np.sqrt(self.scale)

    resid_anscombe_scaled = resid_anscombe

    @property
    def resid_centered(self) -> Array:
        """Residuals minus their subject's median, so that an outlier does not shift the subject's other rows."""
        residuals = pd.Series(self.resid)
        return (residuals - residuals.groupby(self.model._dataset.subject).transform("median")).to_numpy()

    centered_resid = resid_centered

    @property
    def resid_split(self) -> list[Array]:
        """``resid``, as one array per subject."""
        return self.model.cluster_list(self.resid)

    split_resid = resid_split

    @property
    def resid_centered_split(self) -> list[Array]:
        """``resid_centered``, as one array per subject."""
        return self.model.cluster_list(self.resid_centered)

    split_centered_resid = resid_centered_split

    def _working_matrix(self) -> Array:
        if self.cov_struct._is_full_matrix:
            return self.cov_struct.dep_params
        if self._fit.panel.grid.n_visits > MOST_VISITS:
            raise NotAvailable(
                f"There are over {MOST_VISITS} distinct times, so no matrix is formed. Use cov_struct.dep_params."
            )
        return self.cov_struct._matrix(self._fit.panel)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The fitted working correlation, visit by visit."""
        return self._by_visit(to_correlation(self._working_matrix()))

    @property
    def cov_within(self) -> pd.DataFrame:
        """The covariance of one subject's rows, visit by visit: the working matrix at the robust spreads."""
        panel, spread = self._fit.panel, self._fit.solution.spread
        matrix, by_visit = self._working_matrix(), np.empty(panel.grid.n_visits)
        by_visit[panel.grid.column] = spread
        if not np.allclose(by_visit[panel.grid.column], spread, atol=0):
            raise NotAvailable("The spread differs by row, so there is no one covariance. Use working_correlation.")
        return self._by_visit(matrix * np.outer(by_visit, by_visit))
