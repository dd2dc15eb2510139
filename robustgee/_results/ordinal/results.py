"""The results of an ordinal fit."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._families.links import LinkLike
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._inference.testing.reference import estimates_frame
from robustgee._messages import choose, level_label, suggest, warn
from robustgee._pickling import pickled_as
from robustgee._plots import canvas
from robustgee._plots import ordinal as plots
from robustgee._plots.scene import Scene
from robustgee._reporting.linearized import check_size, width_of
from robustgee._reporting.means.distributions import cut_above
from robustgee._reporting.predictions import NewRows, PredictedRows, new_rows
from robustgee._results.ordinal.checks import ordinal_criteria, proportional_odds_test
from robustgee._results.outliers import Outliers
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.model import ModelSurface
from robustgee._statsmodels.outputs import Prediction
from robustgee._statsmodels.summary import Summary
from robustgee._statsmodels.switching import switch_off
from robustgee._statsmodels.table import Table
from robustgee._typing import Array, Column, Data, Labelled, Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The summary lists the thresholds if there are at most this many.
_MOST_LISTED = 12

# A table of probabilities is refused if it would hold more numbers than this, which take 400 MB.
_MOST_PROBABILITIES = 50_000_000


@switch_off(
    {
        "resid_working resid_deviance resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled": (
            "Use resid_probability, or get_influence().resid_standardized."
        ),
        "cov_within": "The working structure describes the scores, and not the responses. Use working_correlation.",
        "get_margeff": "Use marginal_trends or marginal_means with over='observed', and with above= for a chance.",
    },
    fits="ordinal fits",
)
@pickled_as("OrdinalResults")
class OrdinalResults(RobustGEEResults):
    """The results of ``robust_gee`` with ``family="ordinal"``, which extend :class:`RobustGEEResults`.

    The model is ``link(P(Y <= y)) = threshold of y - x'b``. ``params`` are the slopes b alone, and a positive slope
    means higher responses. ``fittedvalues`` and ``resid`` concern the mean of the numbers, or of the categories'
    positions, which count from 1. ``marginal_means`` also takes ``above`` and ``quantile``.
    """

    def _expose(self, model: ModelSurface, analysis: Analysis) -> None:
        super()._expose(model, analysis)
        self.df_model -= 1  # The thresholds' location stands for the intercept.

    @property
    def thresholds(self) -> pd.Series:
        """The threshold above each category but the highest, with that category as its label."""
        analysis = self._analysis
        return pd.Series(analysis.distribution.whole.thresholds, analysis.categories[:-1], name="threshold", copy=True)

    def thresholds_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the thresholds with their standard errors and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each threshold, with the columns of :meth:`summary_frame`.
        """
        analysis = self._analysis
        width = width_of([analysis])
        thresholds = self.thresholds
        check_size([analysis], len(thresholds), "thresholds", "Use marginal_means with above=.")
        for note in analysis.further_notes:
            warn(note)
        gradients = np.eye(len(thresholds), width, len(analysis.df))
        frame = estimates_frame(
            thresholds.index, thresholds.to_numpy(), analysis.errors(gradients), analysis.df_of(gradients), alpha
        )
        return frame.set_axis(thresholds.index)

    def _summary_extras(self) -> tuple[list[Table], list[str]]:
        thresholds = self.thresholds
        if len(thresholds) > _MOST_LISTED:
            return [], [f"The {len(thresholds)} thresholds are not shown. They are in thresholds."]
        categories = [level_label(category) for category in self._analysis.categories]
        cuts = [f"{lower} | {upper}" for lower, upper in pairwise(categories)]
        return [frame_table(thresholds.set_axis(cuts).to_frame(), "Thresholds")], []

    # Predictions and residuals

    def predict(  # type: ignore[override]
        self,
        exog: Data | Values | None = None,
        transform: bool = True,
        *,
        offset: Column | None = None,
        exposure: Column | None = None,
        which: Literal["prob", "mean", "linear"] = "prob",
    ) -> pd.DataFrame | Labelled:
        """Predict the probabilities of the categories for new data, or for the rows that were fitted.

        Parameters
        ----------
        exog, transform, offset, exposure
            See :meth:`RobustGEEResults.predict`.
        which : "prob", "mean" or "linear"
            Whether to return the probabilities, the mean of the numbers or of the categories' positions, or the linear
            predictor, which has no intercept.

        Returns
        -------
        DataFrame, Series or ndarray
            For probabilities, a DataFrame with a column for each category. Otherwise one value for each row.
        """
        return self._predicted(new_rows(self._analysis, exog, transform, offset, exposure), which)

    def _predicted(self, rows: NewRows, which: str) -> pd.DataFrame | Labelled:
        analysis = self._analysis
        which = choose("which", which, ("prob", "mean", "linear"))
        predictor = rows.matrix @ analysis.estimates.params + rows.offset
        distribution = analysis.distribution.whole
        if which == "prob":
            n_categories = len(distribution.values)
            if len(predictor) * n_categories > _MOST_PROBABILITIES:
                raise ValueError(
                    f"That would be {n_categories:,} probabilities for each of {len(predictor):,} rows. Predict fewer "
                    "rows, or use which='mean'."
                )
            return pd.DataFrame(distribution.probabilities(predictor), rows.labels, analysis.categories)
        if which == "mean":
            is_known = np.isfinite(predictor)
            predictor[is_known] = distribution.mean(predictor[is_known])
        return predictor if rows.labels is None else pd.Series(predictor, rows.labels)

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
        above: object = None,
    ) -> Prediction:
        """Predict the means, or the chances of exceeding a value, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform, which, average, agg_weights, row_labels
            See :meth:`RobustGEEResults.get_prediction`.
        above : number or category, optional
            Predict the chance of a response above this, in place of the mean.
        """
        rows = PredictedRows.of(self._analysis, exog, transform, offset, exposure, which)
        if above is not None:
            if not rows.distribution.n_further:
                raise ValueError("above gives a chance, so leave which='linear' out.")
            rows = rows.above(cut_above(self._analysis, above))
        return rows.prediction(average, agg_weights, row_labels)

    @property
    def resid_probability(self) -> Labelled:
        """Li and Shepherd's probability-scale residuals, ``P(Y < y) - P(Y > y)``, which lie between -1 and 1."""
        tails = self._analysis.fit.model.tails()
        assert tails is not None
        below, at_or_below = tails
        return self._labelled(self._analysis.study.by_row(below + at_or_below - 1))

    @property
    def resid_pearson(self) -> Labelled:
        """The residuals over the standard deviation of each row's fitted distribution."""
        return self._labelled(self.resid / self._analysis.study.by_row(self._analysis.fit.solution.spread))

    def outliers(self, threshold: float = 0.5) -> Outliers:
        """Find the responses that the model makes improbable.

        An ordinal fit down-weights no response. So each row's tail probability is turned into a normal deviate, which
        gets the weight of Huber's norm, times any leverage weight.

        Parameters
        ----------
        threshold : float
            A row counts as an outlier if that weight is under this. At 0.5 the deviate must be beyond 2.69.

        Returns
        -------
        Outliers
            It prints who they are and where they gather. Its classical fit is the one without leverage weights.
        """
        return OrdinalOutliers(copy.copy(self), threshold)

    # Checks of the model

    def proportional_odds_test(self, term: str | None = None) -> HypothesisTest:
        """Test that the slopes are the same at each cut, as the model assumes under any link.

        The test compares the slopes of binary models at the cuts, and allows for the dependence within subjects. It
        takes all the cuts of a scale with up to eleven values, and four of a longer one.

        Parameters
        ----------
        term : str, optional
            One term of the formula, or one coefficient, to test by itself. The default is all together.

        Returns
        -------
        HypothesisTest
            The statistic and its p-value. The degrees of freedom are adjusted for the dependence, and so need not be
            whole numbers. The ``note`` names the cuts.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> epilepsy = rg.datasets.load_epilepsy()
        >>> results = smf.robust_gee("seizures ~ progabide", "subject", epilepsy, family="ordinal").fit()
        >>> results.proportional_odds_test().pvalue > 0.05
        True
        """
        study = self._analysis.study
        known = {name: [position] for position, name in enumerate(study.names)}
        if study.linear_design is not None:
            known |= study.linear_design.terms
        if term is not None and term not in known:
            raise ValueError(f"{term!r} is not a term of the model. {suggest(term, known)}")
        params = list(range(len(study.names))) if term is None else list(known[term])
        test, cuts = proportional_odds_test(self._analysis.fit, params)
        if term is not None:
            test = replace(test, null=f"the slopes of {term} are the same at each cut")
        if not test.df_num:
            return test
        labels = ", ".join(level_label(category) for category in self._analysis.categories[cuts])
        return replace(test, note=f"The cuts are above {labels}. plot_proportional_odds() shows any departure.")

    def link_test(self, alternative: LinkLike | None = None) -> HypothesisTest:
        """Test for curvature by Pregibon's method, which adds the squared linear predictor to the model.

        Parameters
        ----------
        alternative : None
            It must be None. To choose between links, compare their :meth:`qic`.
        """
        if alternative is not None:
            raise ValueError(
                "An ordinal fit has no test against a named link. Leave alternative out, or fit both links and compare "
                "their qic()."
            )
        return super().link_test()

    def _criteria(self, scale: float | None) -> tuple[float, float, float]:
        if scale is not None:
            raise ValueError("An ordinal model has no scale. Leave scale out.")
        fit = self._analysis.fit
        return ordinal_criteria(fit, default_type(fit).covariance(fit).matrix, self._analysis.options.dep_updates == 0)

    def plot_shares(
        self, by: Column | None = None, ax: Axes | Sequence[Axes] | Array | None = None, *, x: Column | None = None
    ) -> Figure:
        """Plot the observed shares of the categories by group and visit, with the fitted boundaries between them.

        More than seven categories are merged into five classes.

        Parameters
        ----------
        by : str or array_like, optional
            The groups, each of which gets a panel. The default is that of :meth:`plot_profiles`.
        ax : Axes or sequence of Axes, optional
            Axes for each group. By default a new figure is made.
        x : str or array_like, optional
            What the bars are for. The default is the visits, as in :meth:`plot_profiles`.
        """
        scene = Scene.of(self._analysis, by)
        return plots.shares(scene, scene.abscissa(x), ax)

    def plot_proportional_odds(self, by: Column | None = None, ax: Axes | None = None) -> Figure:
        """Plot the link of each group's cumulative shares at each cut, to check the link and the common slope.

        The points should follow the fitted lines. Groups that fan out or cross have no common slope under this link.

        Parameters
        ----------
        by : str or array_like, optional
            A column name or an array that splits the rows into at most six groups. The default is the thirds of the
            linear predictor.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        return canvas.draw(plots.common_slope, ax, Scene.of(self._analysis, by), by is not None)


@pickled_as("OrdinalOutliers")
class OrdinalOutliers(Outliers):
    """The rows whose normal deviate Huber's norm would give a weight under the threshold, after any leverage weight."""

    def summary(self) -> Summary:
        """Report the outliers.

        Returns
        -------
        Summary
            The most extreme outliers, and the clearest gathering in each view of the design.
        """
        tables, notes = self._listing()
        notes.append(
            "An ordinal fit uses only the order of the responses, and down-weights none of them. Here z is a row's "
            "normal deviate under the model, the expected value is its median, and the weight is the one that Huber's "
            "norm would give z, times any leverage weight. plot() shows the slopes without these rows."
        )
        return Summary(tables, notes)
