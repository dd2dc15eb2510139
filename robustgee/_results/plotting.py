"""The results' plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from robustgee._analysis.analysis import Analysis
from robustgee._inference.covariance.resampling import Resampling
from robustgee._messages import choose
from robustgee._plots import canvas, diagnostics, profiles, residuals
from robustgee._plots.scene import Scene
from robustgee._results.influence import InfluenceMethod, influence
from robustgee._typing import Array, Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plotting:
    """The methods of the results that draw. They need matplotlib."""

    _analysis: Analysis

    def plot_profiles(self, by: Column | None = None, ax: Axes | None = None, *, x: Column | None = None) -> Figure:
        """Plot each subject's responses over time, and each group's mean fitted curve with a pointwise 95% band.

        Down-weighted rows are ringed. Counts are divided by any exposure, and a binary response is shown as
        proportions. Of a large study, a random sample of at most 150 subjects is drawn.

        Parameters
        ----------
        by : str or array_like, optional
            A column name or an array that splits the rows into at most six groups. The default is the formula's first
            column that is constant within subjects and has from two to six values.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        x : str or array_like, optional
            A column name or an array for the x axis. The default is the model's ``time``. Without one, it is the
            covariate with most distinct values within subjects, where one with few values in all, such as a dose, comes
            first. If no covariate varies within subjects, it is each row's place among its subject's rows.
        """
        scene = Scene.of(self._analysis, by)
        return canvas.draw(profiles.profiles, ax, scene, scene.abscissa(x))

    def plot_dropout(self, by: Column | None = None, ax: Axes | None = None) -> Figure:
        """Plot the share of subjects who are still in the study at each visit.

        Parameters
        ----------
        by : str or array_like, optional
            A column name or an array that splits the rows into groups, with the default of :meth:`plot_profiles`.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        return canvas.draw(profiles.retention, ax, Scene.of(self._analysis, by))

    def plot_residuals(self, against: Literal["fit", "visit"] = "fit", ax: Axes | None = None) -> Figure:
        """Plot the standardised residuals. The residuals of a binary response are averaged in bins.

        Parameters
        ----------
        against : "fit" or "visit"
            Whether to plot them against the fitted means, or as a box for each visit.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        painters = {"fit": residuals.by_fit, "visit": residuals.by_visit}
        painter = painters[choose("against", against, painters)]
        return canvas.draw(painter, ax, Scene.of(self._analysis))

    def plot_qq(self, by: Column | None = None, ax: Axes | None = None) -> Figure:
        """Plot the residuals against their expected quantiles.

        Counts and skewed responses get quantile residuals under their family. For a binary response, the plot shows
        the observed against the fitted proportions instead.

        Parameters
        ----------
        by : str or array_like, optional
            A column name or an array that splits the rows into groups, with the default of :meth:`plot_profiles`.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        return canvas.draw(residuals.quantiles, ax, Scene.of(self._analysis, by))

    def plot_weights(self, ax: Axes | None = None) -> Figure:
        """Plot each row's robust weight by subject, and label the subjects that have the lowest.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        return canvas.draw(diagnostics.weights, ax, Scene.of(self._analysis))

    def plot_influence(self, method: InfluenceMethod = "auto", ax: Axes | None = None) -> Figure:
        """Plot each subject's influence, WDBETA, and label the flagged subjects.

        Parameters
        ----------
        method : "auto", "exact" or "one_step"
            How to measure the influence, as in :meth:`get_influence`.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        measures = influence(self._analysis, method, Resampling())
        return canvas.draw(diagnostics.influence, ax, measures.wdbeta, measures.cutoff, measures.method)

    def plot_diagnostics(self, by: Column | None = None, ax: Axes | Sequence[Axes] | Array | None = None) -> Figure:
        """Plot the residuals by fit, the residuals by visit, the Q-Q plot and the robust weights together.

        Parameters
        ----------
        by : str or array_like, optional
            The groups of the Q-Q plot, as in :meth:`plot_profiles`.
        ax : Axes or sequence of Axes, optional
            Four axes to draw on, or one to divide into four. By default a new figure is made.
        """
        return diagnostics.overview(Scene.of(self._analysis, by), ax)
