"""The results' plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from robustgee._analysis.analysis import Analysis
from robustgee._inference.resampling import Resampling
from robustgee._messages import choose
from robustgee._plots import canvas, diagnostics, profiles, residuals
from robustgee._plots.scene import Scene
from robustgee._results.influence import InfluenceMethod, influence
from robustgee._typing import Array, Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plotting:
    _analysis: Analysis

    def plot_profiles(self, by: Column | None = None, ax: Axes | None = None) -> Figure:
        """Each subject's responses over time, the mean fitted curves with 95% bands, and the down-weighted rows.

        Counts are divided by any exposure, and a binary response is shown as proportions.

        ``by`` is a column name or an array that splits the rows into groups. The default is the formula's
        first between-subject column with at most six values. Every plot draws on ``ax`` if given, and
        returns the figure.
        """
        return canvas.draw(profiles.profiles, ax, Scene.of(self._analysis, by))

    def plot_dropout(self, by: Column | None = None, ax: Axes | None = None) -> Figure:
        """The share of subjects still in the study at each visit, by group as in ``plot_profiles``."""
        return canvas.draw(profiles.retention, ax, Scene.of(self._analysis, by))

    def plot_residuals(self, against: Literal["fit", "visit"] = "fit", ax: Axes | None = None) -> Figure:
        """Standardised residuals against ``"fit"`` or ``"visit"``. A binary response's are averaged in bins."""
        painters = {"fit": residuals.by_fit, "visit": residuals.by_visit}
        return canvas.draw(painters[choose("against", against, painters)], ax, Scene.of(self._analysis))

    def plot_qq(self, by: Column | None = None, ax: Axes | None = None) -> Figure:
        """The residuals against their expected quantiles, by group as in ``plot_profiles``.

        Counts and skewed responses get quantile residuals under their family, and a binary response its observed
        against its fitted proportions.
        """
        return canvas.draw(residuals.quantiles, ax, Scene.of(self._analysis, by))

    def plot_weights(self, ax: Axes | None = None) -> Figure:
        """Each row's robust weight by subject, with the lowest labelled."""
        return canvas.draw(diagnostics.weights, ax, Scene.of(self._analysis))

    def plot_influence(self, method: InfluenceMethod = "auto", ax: Axes | None = None) -> Figure:
        """WDBETA by subject, with the flagged subjects labelled. ``method`` is as in ``get_influence``."""
        found = influence(self._analysis, method, Resampling())
        return canvas.draw(diagnostics.influence, ax, found.wdbeta, found.cutoff, found.method)

    def plot_diagnostics(self, by: Column | None = None, ax: Axes | Sequence[Axes] | Array | None = None) -> Figure:
        """Residuals by fit and by visit, the Q-Q plot and the weights. ``ax`` is four axes, or one to divide."""
        return diagnostics.overview(Scene.of(self._analysis, by), ax)
