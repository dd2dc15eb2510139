"""The results of a mixed model for a family other than the Gaussian."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from robustgee._pickling import pickled_as
from robustgee._reporting.effects.known import KnownLevels
from robustgee._reporting.effects.latent import LatentVariances
from robustgee._reporting.predictions import new_rows
from robustgee._results.effects import wants_effects
from robustgee._results.mixed import MixedResults
from robustgee._results.ordinal.results import OrdinalResults
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.switching import switch_off
from robustgee._statsmodels.table import Table
from robustgee._typing import Column, Data, Labelled, Values

_SWITCHED_OFF = {
    "error_variances cov_within working_correlation": "Use variance_components(), or icc() for the latent scale.",
    "qic cic": "Use the aic of the fits with norm='least_squares', or variance_test.",
    "deviance": "Classical fits are compared by their llf or aic.",
    "gof_test": "Use link_test, or test further terms with wald_test.",
    "get_margeff": "Use marginal_trends with over='observed', which averages over the random effects.",
}


@switch_off(_SWITCHED_OFF, fits="mixed models with a family")
@pickled_as("GeneralizedMixedResults")
class GeneralizedMixedResults(MixedResults):
    """The results of ``robust_mixedlm`` with a ``family``, which extend :class:`MixedResults`.

    The coefficients are subject-specific. ``fittedvalues``, ``resid`` and the default ``predict`` are those of a
    typical subject, whose random effects are zero. ``marginal_means`` averages over the effects instead. ``icc`` and
    ``r_squared`` are on the scale of the linear predictor.
    """

    @property
    def _variances(self) -> LatentVariances:
        return self._cached("variances", LatentVariances)


@switch_off(
    {"proportional_odds_test plot_proportional_odds plot_shares resid_probability": "Use robust_gee for this check."},
    fits="ordinal mixed models",
)
@pickled_as("OrdinalMixedResults")
class OrdinalMixedResults(GeneralizedMixedResults, OrdinalResults):
    """The results of ``robust_mixedlm`` with ``family="ordinal"``.

    They have the members of :class:`GeneralizedMixedResults`, and the thresholds and probabilities of
    :class:`OrdinalResults`. Their ``predict`` takes ``random_effects``, but their ``get_prediction`` does not.
    """

    get_prediction = OrdinalResults.get_prediction  # type: ignore[assignment]
    # Whole levels are down-weighted here, as in any other mixed model.
    outliers = RobustGEEResults.outliers

    def _summary_extras(self) -> tuple[list[Table], list[str]]:
        tables, notes = GeneralizedMixedResults._summary_extras(self)
        of_thresholds, their_notes = OrdinalResults._summary_extras(self)
        return of_thresholds + tables, their_notes + notes

    def predict(  # type: ignore[override]
        self,
        exog: Data | Values | None = None,
        transform: bool = True,
        *,
        offset: Column | None = None,
        exposure: Column | None = None,
        which: Literal["prob", "mean", "linear"] = "prob",
        random_effects: bool | Sequence[str] = False,
    ) -> pd.DataFrame | Labelled:
        """Predict the probabilities of the categories for new data, or for the rows that were fitted.

        Parameters
        ----------
        exog, transform, offset, exposure, which
            See :meth:`OrdinalResults.predict`.
        random_effects : bool or list of str
            See :meth:`MixedResults.predict`.
        """
        rows = new_rows(self._analysis, exog, transform, offset, exposure)
        if wants_effects(random_effects):
            known = KnownLevels.of(self._analysis, self._effects.predicted, exog, transform, random_effects)
            rows = rows._replace(offset=rows.offset + known.effects())
        return self._predicted(rows, which)
