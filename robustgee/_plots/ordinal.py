"""The plots of an ordinal fit: observed and fitted shares of the categories, and the check of the common slope."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustgee._families.distribution import category_of
from robustgee._messages import level_label
from robustgee._numerics.ordering import even_cuts
from robustgee._plots.canvas import COLOURS, add_legend, draw, literal, panels
from robustgee._plots.scene import Abscissa, Scene
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Up to this many categories get a shade each.
_MOST_SHADES = 7
# More are merged into this many classes.
_N_CLASSES = 5
# With more visits than this, the bars are for deciles of time.
_MOST_BARS = 16
# The check of the common slope shows at most this many cuts.
_MOST_CUTS = 12
# It labels at most this many of them.
_MOST_TICKS = 7
# By default it splits the rows into this many groups by their predictor.
_N_GROUPS = 3
# It leaves out a point with fewer rows than this on one side, since the link of so small a share is mostly noise.
_FEWEST_ROWS = 2


class _Shares:
    """The observed and the fitted shares of the rows at or below some cuts."""

    def __init__(self, scene: Scene) -> None:
        self.distribution = scene.analysis.distribution.whole
        self.category = category_of(scene.panel.endog, self.distribution.values)
        self.predictor = scene.analysis.fit.model.linear_predictor
        self.weights = scene.panel.relative_weights
        self.overall = np.bincount(self.category, self.weights).cumsum()[:-1] / self.weights.sum()

    def observed(self, rows: Array, cuts: Array) -> Array:
        return np.average(self.category[rows, None] <= cuts, axis=0, weights=self.weights[rows])

    def fitted(self, rows: Array, cuts: Array) -> Array:
        chances = self.distribution.latent.below(self.distribution.thresholds[cuts] - self.predictor[rows, None])
        return np.average(chances, axis=0, weights=self.weights[rows])


def _category_text(category: object) -> str:
    return literal(f"{category:.3g}" if isinstance(category, float) else level_label(category))


def _class_labels(categories: pd.Index, cuts: Array) -> list[str]:
    """The name of each run of categories between the cuts."""
    firsts = categories[np.append(0, cuts + 1)]
    lasts = categories[np.append(cuts, len(categories) - 1)]
    return [
        _category_text(first) if first == last else f"{_category_text(first)} to {_category_text(last)}"
        for first, last in zip(firsts, lasts, strict=True)
    ]


def shares(scene: Scene, x: Abscissa, axes: Any) -> Figure:
    """Draw a panel for each group, with a stacked bar of the observed shares at each visit."""
    table = _Shares(scene)
    n_categories = len(table.overall) + 1
    cuts = even_cuts(table.overall, (n_categories if n_categories <= _MOST_SHADES else _N_CLASSES) - 1)
    is_new = axes is None
    axes = panels(axes, len(scene.groups), 3.6, "group of by")
    for ax, (label, in_group) in zip(axes, scene.groups.items(), strict=True):
        figure = draw(_bars, ax, scene, x, table, cuts, in_group)
        ax.set_title(label or "Observed and fitted shares")
    if is_new:
        figure.set_figwidth(figure.get_figwidth() + 1.4)  # Room for the legend.
    # The legend lists the categories as the bars stack them, with the highest on top.
    handles, labels = axes[-1].get_legend_handles_labels()
    axes[-1].legend(
        handles[::-1],
        labels[::-1],
        title=literal(scene.dataset.endog_name),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        frameon=False,
        alignment="left",
    )
    return figure


def _bars(ax: Axes, scene: Scene, x: Abscissa, table: _Shares, cuts: Array, in_group: Array) -> None:
    """Draw one group's bars, and mark the fitted boundaries between the categories."""
    from matplotlib import colormaps

    bins = x.bins(_MOST_BARS)
    all_bins = np.unique(bins)
    # The bars are evenly spaced, so that close visits do not overlap.
    places = np.flatnonzero(np.isin(all_bins, bins[in_group]))
    masks = [in_group & (bins == all_bins[place]) for place in places]
    observed = 100 * np.array([[0, *table.observed(rows, cuts), 1] for rows in masks])
    fitted = 100 * np.array([table.fitted(rows, cuts) for rows in masks])

    labels = _class_labels(scene.analysis.categories, cuts)
    shades = colormaps["Blues"](np.linspace(0.12, 0.85, len(labels)))
    for position, (label, shade) in enumerate(zip(labels, shades, strict=True)):
        bottoms = observed[:, position]
        heights = observed[:, position + 1] - bottoms
        ax.bar(places, heights, 0.8, bottoms, color=shade, edgecolor="white", linewidth=0.6, label=label)
    lines = ax.plot(places, fitted, "D-", color="black", markerfacecolor=COLOURS[1], markersize=5, linewidth=0.7)
    lines[0].set_label("fitted boundary")

    # A bar for a range of times is labelled by the time of its middle row.
    middles = [np.sort(x.codes[bins == code])[(bins == code).sum() // 2] for code in all_bins]
    texts = [_category_text(label) for label in x.labels[middles]]
    is_crowded = sum(len(text) + 1 for text in texts) > 36
    ax.set_xticks(range(len(all_bins)), texts, rotation=90 if is_crowded else 0)
    ax.set(xlabel=literal(x.labels.name), ylabel="Cumulative share of the rows, %", ylim=(0, 100))


def common_slope(ax: Axes, scene: Scene, is_grouped: bool) -> None:
    """Draw the link of each group's observed cumulative shares against the thresholds, with the fitted curves."""
    table = _Shares(scene)
    cuts = even_cuts(table.overall, _MOST_CUTS)
    thresholds = table.distribution.thresholds[cuts]
    link = table.distribution.latent.quantile
    groups = scene.groups if is_grouped else _by_predictor(table.predictor)
    for (label, rows), colour in zip(groups.items(), COLOURS, strict=False):
        n_below = (table.category[rows, None] <= cuts).sum(axis=0)
        is_shown = np.minimum(n_below, rows.sum() - n_below) >= _FEWEST_ROWS
        with np.errstate(all="ignore"):
            ax.plot(thresholds, link(table.fitted(rows, cuts)), color=colour, linewidth=1.2)
        observed = link(table.observed(rows, cuts[is_shown]))
        ax.plot(thresholds[is_shown], observed, "o", color=colour, label=label or "observed")
    ax.plot([], [], color="0.35", linewidth=1.2, label="fitted")

    name = literal(scene.dataset.endog_name)
    link_name = type(scene.analysis.estimates.family.link).__name__.lower()
    shown = np.unique(np.linspace(0, len(cuts) - 1, _MOST_TICKS).round().astype(int))
    ax.set_xticks(thresholds[shown], [_category_text(category) for category in scene.analysis.categories[cuts[shown]]])
    ax.set(
        title="Check of the link and the common slope",
        xlabel=f"Cut in {name}, placed at its threshold",
        ylabel=f"{link_name} of the share at or below the cut",
    )
    add_legend(ax)


def _by_predictor(predictor: Array) -> dict[str, Array]:
    """The rows in up to three groups of about equal size, from the lowest predictor to the highest."""
    # Predictors that differ only by rounding error belong together.
    _, codes, counts = np.unique(predictor.round(9), return_inverse=True, return_counts=True)
    middle_ranks = (counts.cumsum() - counts / 2) / len(predictor)
    thirds = (_N_GROUPS * middle_ranks).astype(int)[codes]
    names = ("low predictor", "middle predictor", "high predictor")
    return {name: thirds == third for third, name in enumerate(names) if (thirds == third).any()}
