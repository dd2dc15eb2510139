"""The methods for reporting that the results of one fit share with pooled results."""

from collections.abc import Callable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from robustgee._reporting import hypotheses
from robustgee._reporting.anova import type_three
from robustgee._reporting.estimates import Estimates, caveats
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.means.distributions import distribution_means
from robustgee._reporting.means.marginal import Names, Over, Plan, Scale, Transform, marginal_means
from robustgee._reporting.means.table import MarginalMeans


class Reporting:
    """Marginal means, type III tests and nonlinear estimates, from the fits that a subclass gives as ``_fits``."""

    @property
    def _fits(self) -> Fits:
        raise NotImplementedError

    def marginal_means(
        self,
        factors: Names,
        by: Names = None,
        at: Mapping[str, object] | None = None,
        over: Over = "equal",
        scale: Scale = "response",
        transform: Transform = None,
        *,
        above: object = None,
        quantile: float | None = None,
    ) -> MarginalMeans:
        """Estimate the adjusted mean of the response for each combination of some factors.

        Parameters
        ----------
        factors, by : str or list of str
            Columns of the data, such as ``"week"`` and not ``"C(week)"``. There is a mean for each combination of
            their values, and contrasts compare the ``factors`` within each cell of ``by``.
        at : dict, optional
            Values for any columns, like ``{"week": [4, 8], "age": 60}``. Under the log link, means are rates for an
            exposure of 1, unless this gives the exposure's column another value.
        over : "equal" or "observed"
            "equal" uses the grid of R's emmeans: the levels of the other factors count equally on the scale of the
            link, and covariates are at their means. A nested factor is averaged within each level of the outer one.
            "observed" averages the predictions for the data's rows with any weights, as Stata's ``margins`` does.
        scale : "response" or "link"
            Whether the means are on the scale of the response or on that of the linear predictor.
        transform : "auto", "log", "log2", "log10", "log1p", "sqrt" or "logit", optional
            Give the means on the original scale of a transformed response. "auto" undoes the transformation in the
            formula, as in ``np.log(y) ~ arm``. The others declare one that was applied to the column beforehand. The
            means of a logged response become geometric means.
        above : number or category, optional
            For an ordinal fit, estimate the chance of a response above this, in place of the mean.
        quantile : float, optional
            For an ordinal fit, estimate this quantile, such as 0.5 for the median. It is interpolated between the
            distinct responses.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.marginal_means("male", at={"age": 14}).params.round(1).to_dict()
        {0: 24.1, 1: 27.1}
        """
        return _table(self._fits, Plan.of(self._fits, factors, by, at, over), scale, transform, above, quantile)

    def marginal_trends(
        self,
        column: str,
        by: Names = None,
        at: Mapping[str, object] | None = None,
        over: Over = "equal",
        scale: Scale = "response",
        transform: Transform = None,
        *,
        above: object = None,
    ) -> MarginalMeans:
        """Estimate the slope of the marginal mean in a numeric column.

        Parameters
        ----------
        column : str
            The column of the data. The slope is taken at its mean, unless ``at`` or ``by`` gives it values. Under
            ``over="observed"`` it is taken at each row's own value instead of the mean.
        by : str or list of str, optional
            Columns of the data. There is a slope for each combination of their values, and contrasts compare those.
        at, over, scale, transform, above
            See :meth:`marginal_means`.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.marginal_trends("age", by="male").params.round(2).to_dict()
        {0: 0.46, 1: 0.74}
        """
        return _table(self._fits, Plan.of(self._fits, None, by, at, over, column), scale, transform, above, None)

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula by a type III test, which does not depend on the coding of the factors.

        Each term is averaged over the terms that contain it, as on the grid of R's emmeans. Where cells are empty,
        the part of a term that the data can estimate is tested. A nested factor is tested within the levels of the
        outer one.

        The table has a row for each term, with ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``. The statistic is
        an F, and ``df_denom`` is infinite under a large-sample covariance.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.anova()["pvalue"].round(2).to_dict()
        {'age': 0.0, 'male': 0.01, 'age:male': 0.04}
        """
        return type_three(self._fits)

    def nonlinear_estimate(self, func: Callable[[pd.Series], ArrayLike]) -> Estimates:
        """Estimate a function of the coefficients, with its standard error and interval by the delta method.

        Parameters
        ----------
        func : callable
            It takes the coefficients, which can be indexed by name or by position, and returns one number or several.
            If it returns a dict or a Series, the keys name the rows of the table.

        Examples
        --------
        How many times as fast as girls do boys grow?

        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> ratio = results.nonlinear_estimate(lambda b: {"ratio": 1 + b["age:male"] / b["age"]})
        >>> ratio.params.round(1).to_dict()
        {'ratio': 1.6}
        """
        values = Linearized.of(self._fits, lambda analysis: hypotheses.delta_method(analysis, func))
        index = hypotheses.labels_of(analyses_of(self._fits)[0], func)
        return Estimates(index, values.estimate, values.errors, values.df(), "Nonlinear Estimates", caveats(values))


def _table(
    fits: Fits, plan: Plan, scale: Scale, transform: Transform, above: object, quantile: float | None
) -> MarginalMeans:
    distribution = analyses_of(fits)[0].distribution
    if above is not None or quantile is not None:
        distribution = distribution.whole
    if distribution.n_further:
        return distribution_means(fits, plan, scale, transform, above, quantile)
    return marginal_means(fits, plan, scale, transform)
