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
from robustgee._reporting.curves import Group, group_difference
from robustgee._results.results import RobustGEEResults
from robustgee._typing import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@pickled_as("RankGEEResults")
class RankGEEResults(RobustGEEResults):
    """The results of a rank fit, which have all the members of :class:`RobustGEEResults` as well."""

    @property
    def _state(self) -> RankState:
        return cast(RankState, self._analysis.estimates.state)

    @property
    def tau(self) -> float:
        """The scale of rank inference, which takes the place of the residual standard deviation."""
        return self._state.tau

    @property
    def tau_sign(self) -> float:
        """The scale that takes the place of ``tau`` for the intercept, under ``intercept="median"``."""
        if self._state.tau_sign is None:
            raise NotAvailable("tau_sign belongs to fits with intercept='median'. Use tau.")
        return self._state.tau_sign

    @property
    def dispersion(self) -> float:
        """Jaeckel's dispersion at its minimum: the sum of each whitened residual times the score of its rank."""
        return self._state.dispersion


class _CovarianceResults(RobustGEEResults):
    """The results of the estimators that estimate the whole covariance of the visits."""

    @property
    def cov_within(self) -> pd.DataFrame:
        """The estimated covariance of one subject's rows, visit by visit."""
        return self._analysis.study.visit_frame(self.scale * self.cov_struct.dep_params)


@pickled_as("EmpiricalLikelihoodResults")
class EmpiricalLikelihoodResults(_CovarianceResults):
    """The results of an empirical likelihood fit, which have all the members of :class:`RobustGEEResults` as well.

    ``robust_weights`` are the fit's weights for the rows, scaled to a maximum of 1.
    """

    @property
    def ar_coefficients(self) -> pd.DataFrame:
        """The regression of each visit (a row) on the earlier ones, from the modified Cholesky decomposition."""
        return self._analysis.study.visit_frame(self.cov_struct.ar_coefficients)

    @property
    def innovation_variances(self) -> pd.Series:
        """The variance that the earlier visits leave unexplained at each visit."""
        covariance = self.cov_within
        _, variances = modified_cholesky(covariance.to_numpy())
        return pd.Series(variances, covariance.index, name="innovation_variance")


@pickled_as("GrowthCurveResults")
class GrowthCurveResults(_CovarianceResults):
    """The results of a robust growth curve, which have all the members of :class:`RobustGEEResults` as well."""

    @property
    def _state(self) -> GrowthState:
        return cast(GrowthState, self._analysis.estimates.state)

    @property
    def distances(self) -> pd.Series:
        """Each subject's squared Mahalanobis distance from its fitted curve, as if seen at every visit."""
        return self._analysis.study.subject_series(self._analysis.fit.solution.state.distances, "distance")

    @property
    def df_distance(self) -> float:
        """The degrees of freedom of the gamma distribution that is fitted to the median of the ``distances``."""
        return self._state.df

    @property
    def cutoff(self) -> float:
        """The squared distance at which a subject's weight reaches zero."""
        return self._state.cutoff

    def plot_distances(self, ax: Axes | None = None) -> Figure:
        """Plot a histogram of the squared distances, with their fitted gamma distribution and the cut-off.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        return canvas.draw(diagnostics.distances, ax, self.distances, self.df_distance, self.cutoff)

    def group_difference(
        self, first: Group, second: Group, times: Values | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the first group's curve minus the second's, with pointwise confidence intervals.

        Parameters
        ----------
        first, second : dict or array_like
            The values that define each group, like ``{"male": 1}``. Other covariates take a typical value. For a
            model from matrices, each group is given as a row of ``A``.
        times : array_like, optional
            The times at which to evaluate the curves, if the formula uses the ``time`` column. The default is the
            visits.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each time, with ``difference``, ``se``, ``ci_lower``, ``ci_upper``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.growth_curve("distance ~ age * male", "subject", dental, time="age").fit()
        >>> table = results.group_difference({"male": 1}, {"male": 0}, times=[8, 11])
        >>> table["difference"].round(1).to_dict()
        {8: 2.0, 11: 2.5}
        """
        return group_difference(self._analysis, first, second, times, alpha)
