"""The results of a mixed model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._data.dataset import RandomTerms
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._inference.testing.reference import critical_value
from robustgee._messages import suggest, without_numpy_errors
from robustgee._pickling import pickled_as
from robustgee._plots.estimates import caterpillars
from robustgee._reporting.effects.table import random_terms
from robustgee._reporting.effects.variance_test import variance_test
from robustgee._reporting.effects.variances import Variances, variance_notes, variance_table
from robustgee._results.effects import EffectsResults
from robustgee._results.likelihood import Likelihood
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.results import analysis_of
from robustgee._statsmodels.table import Table
from robustgee._typing import Array, Labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@pickled_as("MixedResults")
class MixedResults(Likelihood, EffectsResults):
    """The results of a mixed model, which have all the members of :class:`RobustGEEResults` as well.

    ``params`` are the fixed effects alone, and ``scale`` is the variance of the errors. As for the other estimators,
    ``fittedvalues`` and ``resid`` leave out the random effects, and so does ``predict`` by default.
    ``subject_fittedvalues`` includes them.
    """

    @property
    def _terms(self) -> RandomTerms:
        return random_terms(self._analysis)

    @property
    def _variances(self) -> Variances:
        return self._cached("variances", Variances)

    @property
    def fe_params(self) -> Labelled:
        """The fixed effects, which are ``params``."""
        return self.model.data.wrap_output(self.params, "columns")

    @property
    def bse_fe(self) -> Labelled:
        """The standard errors of the fixed effects, which are ``bse``."""
        return self.model.data.wrap_output(self.bse, "columns")

    def _criteria_sizes(self) -> tuple[int, int]:
        """As in lme4, the fixed effects count even under REML, and the sample size is the number of rows."""
        estimates = self._analysis.estimates
        return estimates.basis.shape[1] + estimates.state.n_variance_parameters, estimates.n_rows

    # The variances

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the effects of ``re_formula``, or of the subjects' first term in the formula."""
        names = self._terms.names[: self._terms.n_correlated]
        return pd.DataFrame(self.cov_struct.cov_re, names, names, copy=True)

    @property
    def vcomp(self) -> Array:
        """The variances of the other effects: in the order of the formula, or of the sorted names of ``vc_formula``."""
        return self.cov_struct.vcomp.copy()

    @property
    def bse_re(self) -> pd.Series:
        """The standard errors of the lower triangle of ``cov_re``, and then of ``vcomp``."""
        names = self._terms.names
        errors = self._variances.covariance_errors()
        labels = []
        values = []
        for row, name in enumerate(names):
            if row < self._terms.n_correlated:
                labels += [f"{earlier} x {name} Cov" for earlier in names[:row]]
                values += list(errors[row, :row])
            labels.append(f"{name} Var")
            values.append(errors[row, row])
        return pd.Series(values, labels)

    @property
    def serial_correlation(self) -> float | None:
        """Under ``serial="ar1"``, the correlation of errors that are one typical step apart."""
        return self.cov_struct.dep_params

    @property
    def error_variances(self) -> pd.Series:
        """The variance of each row's error, which ``var_weights`` and ``scale_by`` make differ from ``scale``."""
        spread = self.cov_struct.error_spread
        if spread is None:
            spread = np.ones(self._analysis.fit.panel.n_rows)
        return self._analysis.study.row_series(self.scale * spread**2, "variance")

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each variance and correlation, with a standard error and a confidence interval.

        With ten or more independent groups, the standard errors come from a sandwich, and do not assume that the errors
        or the effects are normal. Otherwise they come from the normal model.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each parameter, with the errors' last: its ``level``, ``term`` and ``kind``, which is "variance"
            or "correlation"; and its ``estimate``, ``std err``, ``lower`` and ``upper``. ``attrs["method"]`` says where
            the standard errors come from. What the design does not identify is NaN, and a column ``identified`` says
            so.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> results = smf.robust_mixedlm("distance ~ age * male + (1 | subject)", rg.datasets.load_dental()).fit()
        >>> results.variance_components().set_index("level")["estimate"].round(1).to_dict()
        {'subject': 3.7, 'Residual': 1.1}
        """
        with without_numpy_errors():
            return self._variances.components(alpha)

    def icc(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each factor's share of the variance that the fixed effects leave.

        With random slopes, ``var_weights`` or ``scale_by``, the variances are the means over the fitted rows, and not
        those of a row of weight 1. In a nest, the correlation of two rows with the same inner level is the sum of the
        shares of that level and of all that contain it.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each factor, with its ``estimate``, ``std err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> results = smf.robust_mixedlm("distance ~ age * male + (1 | subject)", rg.datasets.load_dental()).fit()
        >>> results.icc()["estimate"].round(2).to_dict()
        {'subject': 0.77}
        """
        with without_numpy_errors():
            return self._variances.icc(alpha)

    def r_squared(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the shares of the variance that the model explains, as Nakagawa and Schielzeth (2013) define them.

        They describe the bulk of the data. As in :meth:`icc`, the variances are means over the fitted rows. The
        intervals take the covariates as fixed.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            The row "marginal" is the share of the fixed effects, and "conditional" that of the fixed and random effects
            together. Each has its ``estimate``, ``std err``, ``lower`` and ``upper``.
        """
        with without_numpy_errors():
            return self._variances.r_squared(alpha)

    def variance_test(self, smaller: RobustGEEResults) -> HypothesisTest:
        """Test this fit's random effects against those of a smaller fit.

        It is the likelihood ratio test between the two classical models, without the rows that this fit rejects. It
        assumes that the other rows are normal. The p-value allows for a variance on its boundary.

        Parameters
        ----------
        smaller : MixedResults
            A fit to the same rows with the same fixed effects, and with fewer random effects, correlations or spreads.
            For no random effects at all, give a fit of ``robust_gee`` under independence, with any ``var_weights`` as
            its ``weights``.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> slopes = smf.robust_mixedlm("distance ~ age * male + (age | subject)", dental).fit()
        >>> intercepts = smf.robust_mixedlm("distance ~ age * male + (1 | subject)", dental).fit()
        >>> slopes.variance_test(intercepts).df_num
        2
        """
        smaller_analysis = analysis_of(smaller)
        if smaller_analysis is None:
            raise TypeError("smaller must be the results of another fit, as its fit() returns them.")
        return variance_test(self._analysis, smaller_analysis)

    # The random effects

    @property
    def random_effects_series(self) -> pd.Series:
        """The predicted random effects, indexed by subject and effect. Factors that cross the subjects are left out."""
        return self._effects.series()

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """The same effects as statsmodels has them: a dict with a Series of effects for each subject."""
        return self._effects.by_subject()

    @property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """For each subject, the covariance of its ``random_effects`` given the rows and the fixed effects."""
        return self._effects.covariances_by_subject()

    def plot_random_effects(
        self, level: str | None = None, alpha: float = 0.05, ax: Axes | Sequence[Axes] | Array | None = None
    ) -> Figure:
        """Plot the predicted random effects in order of size, with their intervals. This is a caterpillar plot.

        Parameters
        ----------
        level : str, optional
            The factor to show, as :meth:`random_effects_frame` names it. The default is all.
        alpha : float
            The intervals have the level ``1 - alpha``, given the fixed effects and the variances.
        ax : Axes or list of Axes, optional
            Axes for each term. The default is a new figure.
        """
        effects = self.random_effects_frame()
        if level is not None:
            names = effects["level"].unique()
            if level not in names:
                raise ValueError(f"{level!r} is not a factor of the random effects. {suggest(level, names)}")
            effects = effects[effects["level"] == level]
        return caterpillars(effects, float(critical_value(np.array(np.inf), alpha)), ax)

    def _summary_extras(self) -> tuple[list[Table], list[str]]:
        return [variance_table(self._analysis)], variance_notes(self._analysis) + self._likelihood_notes()
