"""Weights, influence and distances, and the overview."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from robustgee._analysis.report import REDUCED
from robustgee._plots import residuals
from robustgee._plots.canvas import (
    ALERT,
    COLOURS,
    MOST_LABELS,
    MOST_POINTS,
    add_legend,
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
        axes = pyplot().subplots(2, 2, figsize=(11.5, 7.5), layout="constrained")[1]
    elif hasattr(axes, "get_subplotspec"):
        figure, cells = axes.figure, axes.get_subplotspec().subgridspec(2, 2, wspace=0.3, hspace=0.5)
        axes.remove()
        axes = [figure.add_subplot(cell) for cell in cells]
    if np.size(axes) != 4:
        raise ValueError("ax must be four axes, or one to divide into four.")
    painters = (residuals.by_fit, residuals.by_visit, residuals.quantiles, weights)
    return [draw(painter, ax, scene) for painter, ax in zip(painters, np.ravel(axes), strict=True)][-1]


def _subject_axis(ax: Axes, labels: pd.Index) -> None:
    shown = np.unique(np.linspace(0, len(labels) - 1, len(labels) if len(labels) <= 30 else 6).astype(int))
    ax.set_xticks(
        shown + 1, [literal(label)[:12] for label in labels[shown]], rotation=90 * (len(shown) > 6), fontsize="small"
    )
    ax.set_xlabel(literal(labels.name))


def weights(ax: Axes, scene: Scene) -> None:
    panel, low = scene.panel, scene.is_low
    dots(ax, panel.subject[~low] + 1, scene.weights[~low], COLOURS[0])
    dots(ax, panel.subject[low] + 1, scene.weights[low], ALERT, scene.low_label if low.any() else None)
    add_legend(ax)
    ax.set(title="Robust weights", ylabel="Weight of each row", ylim=(-0.04, 1.04))
    _subject_axis(ax, scene.dataset.subject_labels)
    if panel.n_rows <= MOST_POINTS:
        lowest = np.minimum.reduceat(scene.weights, panel.bounds[:-1])
        order = np.argsort(lowest, kind="stable")[: (lowest < REDUCED).sum()]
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
    add_legend(ax)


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
    add_legend(ax)
