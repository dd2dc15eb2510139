"""The results' predictions and marginal effects, with the fit's offset and reference distribution."""

from collections.abc import Mapping
from typing import Literal

import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._reporting.estimates import with_warnings
from robustgee._reporting.margins import marginal_effects
from robustgee._reporting.predictions import PredictedRows, new_rows
from robustgee._statsmodels.outputs import Margins, Prediction
from robustgee._typing import Column, Data, Labelled, Values

# Pickles from version 0.1 look for Margins and Prediction in this module.


class Predicting:
    """The methods of the results that predict."""

    _analysis: Analysis

    def predict(
        self,
        exog: Data | Values | None = None,
        transform: bool = True,
        *,
        offset: Column | None = None,
        exposure: Column | None = None,
        which: Literal["mean", "linear", "var_unscaled"] = "mean",
    ) -> Labelled:
        """Predict the means for new data, or for the rows that were fitted.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The new data, with the columns that the formula uses. For a model without a formula, it is a design
            matrix. The default is the rows that were fitted.
        transform : bool
            Whether to pass ``exog`` through the formula. With False, it is a design matrix.
        offset, exposure : str or array_like, optional
            A column name, one number, or a value for each row. By default, an offset or exposure that the model took
            from a column is read from that column of the new data.
        which : "mean", "linear" or "var_unscaled"
            Whether to return the mean, the linear predictor, or the family's variance function at the mean.

        Returns
        -------
        Series or ndarray
            A prediction for each row, which is NaN if the row is incomplete. It is an array if the rows have no index.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.predict({"age": [9, 13], "male": [0, 1]}).round(1).tolist()
        [21.8, 26.3]
        """
        analysis = self._analysis
        estimates = analysis.estimates
        rows = new_rows(analysis, exog, transform, offset, exposure)
        predicted = analysis.study.predict(estimates.params, rows.matrix, rows.offset, which, estimates.family)
        if rows.labels is None:
            return predicted
        return pd.Series(predicted, rows.labels)

    def get_prediction(
        self,
        exog: Data | Values | None = None,
        exposure: Column | None = None,
        offset: Column | None = None,
        transform: bool = True,
        which: Literal["mean", "linear"] | None = None,
        average: bool = False,
        agg_weights: Values | None = None,
        row_labels: Values | None = None,
    ) -> Prediction:
        """Predict the means, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform
            See :meth:`predict`.
        which : "mean" or "linear", optional
            Whether to predict the mean, which is the default, or the linear predictor.
        average : bool
            Whether to return only the average of the predictions over the rows.
        agg_weights : array_like, optional
            Each row's weight in that average. It needs ``average=True``.
        row_labels : array_like, optional
            The index of the table of predictions. The default is that of the data.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.get_prediction({"age": [9], "male": [0]}).conf_int().round(1).tolist()
        [[20.5, 23.1]]
        """
        rows = PredictedRows.of(self._analysis, exog, transform, offset, exposure, which)
        return rows.prediction(average, agg_weights, row_labels)

    def get_margeff(
        self,
        at: Literal["overall", "mean", "median", "zero", "all"] = "overall",
        method: Literal["dydx", "eyex", "dyex", "eydx"] = "dydx",
        atexog: Mapping[int | str, float] | Values | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """Compute the marginal effect of each column of the design, with the model's offset and exposure.

        As in statsmodels, the columns move one at a time, so an interaction or a power counts as a covariate of its
        own. For the effect of changing a covariate, use :meth:`marginal_trends` or :meth:`marginal_means`.

        Parameters
        ----------
        at : "overall", "mean", "median", "zero" or "all"
            "overall" averages the effects over the rows. "mean", "median" and "zero" evaluate them at that value of
            every column. "all" returns each row's effects, without standard errors.
        method : "dydx", "eyex", "dyex" or "eydx"
            "dydx" is the derivative of the mean with respect to the column. An "e" in place of a "d" takes the log
            of the mean (y) or of the column (x), so "eyex" is the elasticity.
        atexog : dict or array_like, optional
            Values at which to hold some columns, by name or position; or a whole design matrix to use instead.
        dummy : bool
            Whether the effect of a column of 0 and 1 is the change in the mean from 0 to 1.
        count : bool
            Whether the effect of any other column of counts is half the change in the mean from one below to one above.
        """
        return with_warnings(marginal_effects(self._analysis, at, method, atexog, dummy, count), self._analysis)
