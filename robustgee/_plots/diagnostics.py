"""Residuals, weights, influence and distances."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from robustgee._plots.canvas import (
    ALERT,
    COLOURS,
    MOST_LABELS,
    MOST_POINTS,
    add_legend,
    compress,
    dots,
    draw,
    literal,
    name_points,
    pyplot,
)
from robustgee._plots.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def overview(scene: Scene, axes: Any) -> Figure:
    if axes is None:
        axes = pyplot().subplots(2, 2, figsize=(10, 7.5), layout="constrained")[1]
    elif hasattr(axes, "get_subplotspec"):
        figure, cells = axes.figure, axes.get_subplotspec().subgridspec(2, 2, wspace=0.3, hspace=0.5)
        axes.remove()
        axes = [figure.add_subplot(cell) for cell in cells]
    if np.size(axes) != 4:
        raise ValueError("ax must be four axes, or one to divide into four.")
    painters = (residuals_by_fit, residuals_by_visit, quantiles, weights)
    return [draw(painter, ax, scene) for painter, ax in zip(painters, np.ravel(axes), strict=True)][-1]


def _residual_axis(ax: Axes, scene: Scene) -> None:
    for level, style in ((0, "-"), (-2, ":"), (2, ":")):
        ax.axhline(level, color="0.35", linewidth=0.8, linestyle=style, zorder=0.5)
    compress(ax, scene.standardized)
    ax.set_ylabel("Standardised residual")


def residuals_by_fit(ax: Axes, scene: Scene) -> None:
    low = scene.weights < scene.low
    dots(ax, scene.mean[~low], scene.standardized[~low], COLOURS[0])
    if low.any():
        dots(ax, scene.mean[low], scene.standardized[low], ALERT, f"weight below {scene.low}")
    _residual_axis(ax, scene)
    ax.set(title="Residuals by fit", xlabel="Fitted mean")
    add_legend(ax, loc="upper right")


def residuals_by_visit(ax: Axes, scene: Scene) -> None:
    bins, time = scene.time_bins(20), scene.panel.time
    parts = [bins == code for code in np.unique(bins)]
    positions = np.array([np.median(time[rows]) for rows in parts])
    width = 0.6 * max(np.diff(positions).min(), np.ptp(positions) / 40) if len(parts) > 1 else 0.5
    ax.boxplot(
        [scene.standardized[rows] for rows in parts],
        positions=positions,
        widths=width,
        manage_ticks=False,
        medianprops={"color": COLOURS[0], "linewidth": 2},
        flierprops={
            "marker": ".",
            "markersize": 5 if len(time) < MOST_POINTS else 1.5,
            "markeredgewidth": 0,
            "markerfacecolor": "0.3",
            "rasterized": len(time) > MOST_POINTS,
        },
    )
    ax.set(title="Residuals by visit", xlim=(positions[0] - width, positions[-1] + width))
    _residual_axis(ax, scene)
    scene.label_time(ax)


def quantiles(ax: Axes, scene: Scene) -> None:
    reach = 0.0
    for (label, rows), colour in zip(scene.groups.items(), COLOURS, strict=False):
        ordered = np.sort(scene.standardized[rows])
        normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        # Evenly spaced along the axis, which keeps every point of the tails and thins the crowded centre.
        shown = (
            np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 400)))
            if len(normal) > 400
            else slice(None)
        )
        dots(ax, normal[shown], ordered[shown], colour, label or None)
        reach = max(reach, normal[-1])
    line = np.linspace(-reach, reach, 50)
    ax.plot(line, line, color="0.35", linewidth=0.8, zorder=0.5)
    compress(ax, scene.standardized)
    ax.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel="Standardised residual")
    add_legend(ax)


def _subject_axis(ax: Axes, labels: pd.Index) -> None:
    shown = np.unique(np.linspace(0, len(labels) - 1, len(labels) if len(labels) <= 30 else 6).astype(int))
    ax.set_xticks(
        shown + 1, [literal(label)[:12] for label in labels[shown]], rotation=90 * (len(shown) > 6), fontsize="small"
    )
    ax.set_xlabel(literal(labels.name))


def weights(ax: Axes, scene: Scene) -> None:
    panel, low = scene.panel, scene.weights < scene.low
    dots(ax, panel.subject[~low] + 1, scene.weights[~low], COLOURS[0])
    dots(ax, panel.subject[low] + 1, scene.weights[low], ALERT)
    ax.set(title="Robust weights", ylabel="Weight of each row", ylim=(-0.04, 1.04))
    _subject_axis(ax, scene.dataset.subject_labels)
    if panel.n_rows <= MOST_POINTS:
        lowest = np.minimum.reduceat(scene.weights, panel.bounds[:-1])
        order = np.argsort(lowest, kind="stable")[: (lowest < scene.low).sum()]
        name_points(ax, scene.dataset.subject_labels, order, order + 1, lowest[order])


def influence(ax: Axes, wdbeta: pd.Series, cutoff: float, method: str) -> None:
    values, flagged = wdbeta.to_numpy(), (wdbeta > cutoff).to_numpy()
    position = np.arange(len(values)) + 1
    if len(values) <= 300:
        ax.vlines(position, 0, np.nan_to_num(values), np.where(flagged, ALERT, COLOURS[0]).tolist(), linewidth=0.8)
    dots(ax, position[~flagged], values[~flagged], COLOURS[0])
    dots(ax, position[flagged], values[flagged], ALERT)
    ax.axhline(cutoff, color="0.35", linewidth=0.8, linestyle="--", label="cut-off, 4p / K")
    ax.set(title=f"Influence of each subject ({method.replace('_', '-')})", ylabel="WDBETA")
    ax.set_ylim(0, 1.2 * max(np.nanmax(values), cutoff))
    _subject_axis(ax, wdbeta.index)
    order = np.argsort(-np.nan_to_num(values))[: flagged.sum()]
    name_points(ax, wdbeta.index, order, order + 1, values[order])
    add_legend(ax, loc="upper right")


def distances(ax: Axes, squared: pd.Series, df: float, cutoff: float) -> None:
    values, edge = squared.to_numpy(), 1.3 * cutoff
    bins = np.linspace(0, edge, int(np.clip(2 * np.sqrt(len(values)), 10, 60)) + 1)
    heights = np.histogram(values, bins)[0] / (len(values) * bins[1])
    ax.stairs(heights, bins, fill=True, color=COLOURS[0], alpha=0.35, label="subjects")
    grid = np.linspace(edge / 300, edge, 300)
    ax.plot(grid, stats.chi2.pdf(grid, df), color=COLOURS[0], label=f"fitted gamma, {df:.2f} df")
    ax.axvline(cutoff, color=ALERT, linestyle="--", linewidth=1, label=f"cut-off, {cutoff:.2f}")
    beyond = squared[squared > cutoff].sort_values(ascending=False)
    if len(beyond):
        lines = [f"{literal(label)}: {value:.4g}" for label, value in beyond.iloc[:MOST_LABELS].items()]
        text = "\n".join([f"{len(beyond):,} beyond:", *lines] + ["..."] * (len(beyond) > MOST_LABELS))
        ax.text(0.79, 0.6, text, transform=ax.transAxes, va="top", fontsize="small", color=ALERT)
    ax.set(title="Distances of the subjects' curves", xlabel="Squared distance", ylabel="Density", xlim=(0, edge))
    add_legend(ax, loc="upper right", framealpha=1)
