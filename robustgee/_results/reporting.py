"""The members that a single fit and a pooled one share."""

from collections.abc import Callable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from robustgee._reporting.anova import type_three
from robustgee._reporting.estimates import Estimates, caveats
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.means import MarginalMeans, Names, Over, Scale, marginal_means
from robustgee._results import testing


class Reporting:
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
    ) -> MarginalMeans:
        """Adjusted means, with their ``contrasts`` and ``plot``.

        Parameters
        ----------
        factors, by : str or list of str
            Columns of the data. There is a mean for each combination of their values, and contrasts compare the
            ``factors`` within each cell of ``by``.
        at : dict, optional
            Values for any columns, like ``{"week": [4, 8], "age": 60}``. Under the log link, means are rates for an
            exposure of 1 unless this gives the exposure's column another value.
        over : "equal" or "observed"
            "equal" is emmeans' grid: the other factors weigh equally on the scale of the link, and covariates are at
            their means. "observed" averages the predictions for the data's rows, as Stata's ``margins`` does.
        scale : "response" or "link"
        """
        return marginal_means(self._fits, factors, by, at, over, scale)

    def marginal_trends(
        self,
        column: str,
        by: Names = None,
        at: Mapping[str, object] | None = None,
        over: Over = "equal",
        scale: Scale = "response",
    ) -> MarginalMeans:
        """The slope of the marginal mean in a numeric column, for each cell of ``by``. Contrasts compare those cells.

        The options are those of :meth:`marginal_means`. The column is at its mean, unless ``at`` or ``by`` has it.
        """
        return marginal_means(self._fits, None, by, at, over, scale, column)

    def anova(self) -> pd.DataFrame:
        """Type III tests, whatever the coding: each term, averaged over the terms that contain it as on emmeans' grid.

        ``statistic`` is an F, and ``df_denom`` is infinite under a large-sample covariance. Where cells are empty,
        the part of a term that the data can estimate is tested.
        """
        return type_three(self._fits)

    def nonlinear_estimate(self, func: Callable[[pd.Series], ArrayLike]) -> Estimates:
        """The value of ``func(params)``, with its error and interval by the delta method.

        ``params`` can be indexed by name or position. A dict or Series that ``func`` returns names the rows.
        """
        found = Linearized.of(self._fits, lambda analysis: testing.delta_method(analysis, func))
        index = testing.labels_of(analyses_of(self._fits)[0], func)
        return Estimates(index, found.estimate, found.errors, found.df(), "Nonlinear Estimates", caveats(found))
