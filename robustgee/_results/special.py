"""The results of the estimators that report more than the shared members."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import pandas as pd

from robustgee._estimators.growth.solver import GrowthState
from robustgee._estimators.rank.solver import RankState
from robustgee._messages import NotAvailable
from robustgee._numerics.linalg import modified_cholesky
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, diagnostics
from robustgee._results.curves import Group, group_difference
from robustgee._results.results import RobustGEEResults
from robustgee._typing import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@pickled_as("RankGEEResults")
class RankGEEResults(RobustGEEResults):
    """The results of a rank fit."""

    @property
    def _state(self) -> RankState:
        return cast(RankState, self._analysis.estimates.state)

    @property
    def tau(self) -> float:
        """The scale of rank inference, which takes the place of the residual standard deviation."""
        return self._state.tau

    @property
    def tau_sign(self) -> float:
        """The same for a median intercept."""
        if self._state.tau_sign is None:
            raise NotAvailable("tau_sign belongs to fits with intercept='median'. Use tau.")
        return self._state.tau_sign

    @property
    def dispersion(self) -> float:
        """Jaeckel's dispersion at its minimum: the sum of score times whitened residual."""
        return self._state.dispersion


class _CovarianceResults(RobustGEEResults):
    @property
    def cov_within(self) -> pd.DataFrame:
        """The estimated covariance of one subject's rows, visit by visit."""
        return self._analysis.study.visit_frame(self.scale * self.cov_struct.dep_params)


@pickled_as("EmpiricalLikelihoodResults")
class EmpiricalLikelihoodResults(_CovarianceResults):
    """The results of an empirical likelihood fit. ``robust_weights`` are its row weights, scaled to a maximum of 1."""

    @property
    def ar_coefficients(self) -> pd.DataFrame:
        """Each row holds one visit's coefficients on the earlier visits: the modified Cholesky factor."""
        return self._analysis.study.visit_frame(self.cov_struct.ar_coefficients)

    @property
    def innovation_variances(self) -> pd.Series:
        """The variance that the earlier visits leave unexplained at each visit."""
        covariance = self.cov_within
        return pd.Series(modified_cholesky(covariance.to_numpy())[1], covariance.index, name="innovation_variance")


@pickled_as("GrowthCurveResults")
class GrowthCurveResults(_CovarianceResults):
    """The results of a robust growth curve."""

    @property
    def _state(self) -> GrowthState:
        return cast(GrowthState, self._analysis.estimates.state)

    @property
    def distances(self) -> pd.Series:
        """Each subject's squared Mahalanobis distance from its fitted curve, as if seen at every visit."""
        return self._analysis.study.subject_series(self._analysis.fit.solution.state.distances, "distance")

    @property
    def df_distance(self) -> float:
        """The degrees of freedom of the gamma law fitted to the median distance."""
        return self._state.df

    @property
    def cutoff(self) -> float:
        """The distance at which a subject's weight reaches zero."""
        return self._state.cutoff

    def plot_distances(self, ax: Axes | None = None) -> Figure:
        """The squared distances against their fitted gamma law."""
        return canvas.draw(diagnostics.distances, ax, self.distances, self.df_distance, self.cutoff)

    def group_difference(
        self, first: Group, second: Group, times: Values | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The first group's curve minus the second's, with pointwise confidence intervals.

        Parameters
        ----------
        first, second : dict or array
            The values that define each group, like ``{"male": 1}``; other covariates take a typical
            value. For a model from matrices, rows of ``A``.
        times : array, optional
            Where to evaluate the curves, if the formula uses the ``time`` column. The default is the visits.
        """
        return group_difference(self._analysis, first, second, times, alpha)
