"""What the results with random effects share, and those of a fit to counts or amounts on conditional residuals."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from robustgee._checks.spread import stratum_without_errors
from robustgee._messages import choose, true_or_false, warn
from robustgee._pickling import pickled_as
from robustgee._reporting.effects.known import KnownLevels
from robustgee._reporting.effects.table import EffectsTable
from robustgee._reporting.effects.variances import level_variances
from robustgee._reporting.predictions import PredictedRows
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.outputs import Prediction
from robustgee._typing import Column, Data, Labelled, Values


class EffectsResults(RobustGEEResults):
    """The results of a fit that predicts random effects, which add to the linear predictor."""

    @property
    def _effects(self) -> EffectsTable:
        return self._cached("effects", EffectsTable)

    @property
    def subject_fittedvalues(self) -> pd.Series:
        """The fitted means, given each row's predicted random effects."""
        predictor = self._analysis.fit.model.linear_predictor + self._effects.predicted.of_fitted_rows()
        return self._analysis.study.row_series(self._analysis.distribution.mean(predictor), "fitted")

    def random_effects_frame(self) -> pd.DataFrame:
        """List the predicted random effects of every factor, on the scale of the linear predictor.

        A level that is down-weighted has its prediction shrunk less, and not at all at a weight of 0.

        The table has a row for each effect: its factor's name as ``level``, its ``label`` and its ``term``; the
        ``estimate``; its ``std dev`` given the rows and the fixed effects; and the ``weight`` of its level.
        """
        return self._effects.frame()

    def predict(
        self,
        exog: Data | Values | None = None,
        transform: bool = True,
        *,
        offset: Column | None = None,
        exposure: Column | None = None,
        which: Literal["mean", "linear", "var_unscaled"] = "mean",
        random_effects: bool | Sequence[str] = False,
    ) -> Labelled:
        """Predict the means for new data, or for the rows that were fitted.

        Parameters
        ----------
        exog, transform, offset, exposure, which
            See :meth:`RobustGEEResults.predict`.
        random_effects : bool or list of str
            Whether to add the predicted effects of the levels that the fit knows. The new data then need the columns
            that name those. A level that is new or missing adds nothing. A list, such as ``["site"]``, adds the effects
            of those factors alone.

        Returns
        -------
        Series or ndarray
            A prediction for each row, which is NaN if the row is incomplete.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> results = smf.robust_mixedlm("distance ~ age * male + (1 | subject)", rg.datasets.load_dental()).fit()
        >>> new = {"age": [15, 15], "male": [0, 0], "subject": ["F11", "new"]}
        >>> results.predict(new, random_effects=True).round(1).tolist()
        [28.0, 24.6]
        """
        if not wants_effects(random_effects):
            return super().predict(exog, transform, offset=offset, exposure=exposure, which=which)
        rows = PredictedRows.of(self._analysis, exog, transform, offset, exposure, which)
        effects = KnownLevels.of(self._analysis, self._effects.predicted, exog, transform, random_effects).effects()
        predicted = rows.distribution.mean(rows.predictor + effects)
        return predicted if rows.labels is None else pd.Series(predicted, rows.labels)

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
        *,
        random_effects: bool | Sequence[str] = False,
    ) -> Prediction:
        """Predict the means, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform, which, average, agg_weights, row_labels
            See :meth:`RobustGEEResults.get_prediction`.
        random_effects : bool or list of str
            Whether to add the predicted effects of the levels that the fit knows, as in :meth:`predict`. The table then
            also has ``obs_ci_lower`` and ``obs_ci_upper``: the interval for one new value that is not an outlier. It
            includes the variance of any level that is new. A Gaussian fit takes the errors and effects as normal. A
            mixed model with a family gives the interval for the mean alone.
        """
        if not wants_effects(random_effects):
            return super().get_prediction(exog, exposure, offset, transform, which, average, agg_weights, row_labels)
        if choose("which", which or "mean", ("mean", "linear")) == "linear" and not self._analysis.study.law.is_linear:
            raise ValueError("With random_effects=True the intervals are for the mean. Leave which out, and take logs.")
        if average or agg_weights is not None:
            raise ValueError("An average takes no random effects here. Leave random_effects out, or average the table.")
        known = KnownLevels.of(self._analysis, self._effects.predicted, exog, transform, random_effects)
        rows = PredictedRows.of(self._analysis, exog, transform, offset, exposure, which)
        for caution in stratum_without_errors(self._analysis.study, self._analysis.fit):
            warn(str(caution))
        return known.prediction(rows, rows.labels if row_labels is None else row_labels)


@pickled_as("RandomInterceptResults")
class RandomInterceptResults(EffectsResults):
    """The results of ``residuals="conditional"`` for counts and amounts, with all of :class:`RobustGEEResults` as well.

    Each subject has a level with a mean of 1, which multiplies its means. Its log is a random intercept. The ratios
    ``exp(params)`` therefore hold both for the population and within a subject.

    ``fittedvalues`` and ``resid`` leave out the levels, and so does ``predict`` by default. The ``scale`` of the gamma
    family, and an estimated ``family.alpha``, include the variance between subjects. :meth:`variance_components`
    divides them.
    """

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the spread between and within subjects, with standard errors and confidence intervals.

        Both are variances relative to the squared mean, so their roots are coefficients of variation. The first is that
        of the subjects' levels, taken as gamma. The second is the dispersion of a row given its subject's level, beyond
        that of a Poisson count. It is left out if the family fixes it.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each variance, with the columns of :meth:`MixedResults.variance_components`.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> options = {"family": "negative_binomial", "cov_struct": "exchangeable", "residuals": "conditional"}
        >>> results = smf.robust_gee("seizures ~ progabide", "subject", rg.datasets.load_epilepsy(), **options).fit()
        >>> results.variance_components().set_index("level")["estimate"].round(1).to_dict()
        {'subject': 0.9, 'Residual': 0.1}
        """
        return level_variances(self._analysis, alpha)


def wants_effects(random_effects: bool | Sequence[str]) -> bool:
    return isinstance(random_effects, str | list | tuple) or true_or_false("random_effects", random_effects)
