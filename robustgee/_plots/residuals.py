"""Residuals by fit, by visit and by quantile, in the form that suits the family."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from robustgee._plots.canvas import ALERT, COLOURS, MOST_POINTS, add_legend, compress, dots
from robustgee._plots.scene import Scene
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STANDARDISED = "Standardised residual"
# A binary response is averaged in at most so many bins, of at least so many rows.
_MOST_BINS, _FEWEST_ROWS = 20, 30


def _bins(values: Array) -> Array:
    count = int(np.clip(len(values) // _FEWEST_ROWS, 2, _MOST_BINS))
    distinct = np.unique(values.round(12))
    edges = distinct if len(distinct) <= count else np.quantile(values.round(12), np.arange(1, count) / count)
    return np.searchsorted(edges, values.round(12))


def _binned(scene: Scene, rows: Array, bins: Array, against: Array) -> tuple[Array, Array, Array]:
    """In each bin: the mean of ``against``, the mean residual, and two standard errors as for independent rows."""
    weights, mean = scene.panel.relative_weights[rows], scene.mean[rows]
    bins, variances = np.unique(bins, return_inverse=True)[1], np.maximum(mean * (1 - mean), 0)
    totals = np.bincount(bins, weights)
    found = [np.bincount(bins, weights * values) / totals for values in (against[rows], scene.panel.endog[rows] - mean)]
    return found[0], found[1], 2 * np.sqrt(np.bincount(bins, weights**2 * variances)) / totals


def _binned_residuals(ax: Axes, scene: Scene, bins: Array, against: Array) -> None:
    places, residuals, reach = _binned(scene, np.ones(len(bins), dtype=bool), bins, against)
    ax.fill_between(places, -reach, reach, color="0.88", linewidth=0, label="\u00b12 std. errors")
    ax.axhline(0, color="0.35", linewidth=0.8)
    ax.plot(places, residuals, "o", color=COLOURS[0])
    ax.set_ylabel("Observed minus fitted proportion")
    add_legend(ax)


def _calibration(ax: Axes, scene: Scene) -> None:
    for (label, rows), colour in zip(scene.groups.items(), COLOURS, strict=False):
        fitted, residuals, reach = _binned(scene, rows, _bins(scene.mean[rows]), scene.mean)
        ax.errorbar(
            fitted, fitted + residuals, reach, fmt="o", color=colour, elinewidth=0.8, markersize=4, label=label or None
        )
    ends = [scene.mean.min(), scene.mean.max()]
    ax.plot(ends, ends, color="0.35", linewidth=0.8, zorder=0.5)
    ax.set(title="Binned observed against fitted", xlabel="Fitted proportion", ylabel="Observed proportion")
    add_legend(ax)


def _residual_axis(ax: Axes, scene: Scene) -> None:
    for level, style in ((0, "-"), (-2, ":"), (2, ":")):
        ax.axhline(level, color="0.35", linewidth=0.8, linestyle=style, zorder=0.5)
    compress(ax, scene.standardized, _STANDARDISED)


def by_fit(ax: Axes, scene: Scene) -> None:
    if scene.is_binary:
        ax.set(title="Binned residuals by fit", xlabel="Fitted proportion")
        return _binned_residuals(ax, scene, _bins(scene.mean), scene.mean)
    low = scene.is_low
    dots(ax, scene.mean[~low], scene.standardized[~low], COLOURS[0])
    if low.any():
        dots(ax, scene.mean[low], scene.standardized[low], ALERT, scene.low_label)
    _residual_axis(ax, scene)
    ax.set(title="Residuals by fit", xlabel="Fitted mean")
    return add_legend(ax)


def by_visit(ax: Axes, scene: Scene) -> None:
    bins, time = scene.time_bins(20), scene.panel.time
    if scene.is_binary:
        ax.set_title("Binned residuals by visit")
        _binned_residuals(ax, scene, bins, time)
        return scene.label_time(ax)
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
    return scene.label_time(ax)


def quantiles(ax: Axes, scene: Scene) -> None:
    if scene.is_binary:
        return _calibration(ax, scene)
    reach, own = 0.0, scene.quantile_residuals()
    residuals = scene.standardized if own is None else own
    for (label, rows), colour in zip(scene.groups.items(), COLOURS, strict=False):
        ordered = np.sort(residuals[rows])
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
    if own is None:
        ax.set(title="Normal Q-Q", xlabel="Normal quantile")
    else:
        ax.set(title=f"Quantile residuals ({scene.analysis.study.law.name})", xlabel="Expected quantile")
    compress(ax, residuals, _STANDARDISED if own is None else "Quantile residual")
    return add_legend(ax)
