"""The responses over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from robustgee._plots.canvas import ALERT, COLOURS, MOST_POINTS, add_legend, dots, literal, thin
from robustgee._plots.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 150


def profiles(ax: Axes, scene: Scene) -> None:
    from matplotlib.collections import LineCollection

    panel, bins = scene.panel, scene.time_bins(30)
    shown = np.isin(
        panel.subject, thin(np.arange(panel.n_subjects), min(_MOST_LINES, max(MOST_POINTS // panel.sizes.max(), 3)))
    )
    points = np.column_stack([panel.time, panel.endog])
    for (label, rows), colour in zip(scene.groups.items(), COLOURS, strict=False):
        later = panel.gaps.later[(shown & rows)[panel.gaps.later]]
        ax.add_collection(
            LineCollection(
                list(np.stack([points[later - 1], points[later]], axis=1)),
                colors=colour,
                linewidths=0.7,
                alpha=0.5 if panel.n_subjects < 60 else 0.3,
            )
        )
        alone = shown & rows & (panel.sizes == 1)[panel.subject]
        dots(ax, panel.time[alone], panel.endog[alone], colour)
        counts = np.bincount(bins[rows])
        curve = (
            np.bincount(bins[rows], values[rows])[counts > 0] / counts[counts > 0]
            for values in (panel.time, scene.mean)
        )
        ax.plot(*curve, color=colour, linewidth=2.5, label=f"fitted, {label}" if label else "fitted", zorder=3)
    low = shown & (scene.weights < scene.low)
    if low.any():
        ax.scatter(
            panel.time[low],
            panel.endog[low],
            26,
            "none",
            edgecolors=ALERT,
            linewidths=1.1,
            label=f"weight below {scene.low}",
            zorder=4,
        )
    ax.autoscale_view()
    centre = np.quantile(np.append(panel.endog[~low & shown], scene.mean), [0, 1])
    limits = centre + np.array([-1, 1]) * np.ptp(centre)
    beyond = shown & ((panel.endog < limits[0]) | (panel.endog > limits[1]))
    if beyond.any():
        edge = np.clip(panel.endog, *limits)
        ax.scatter(panel.time[beyond], edge[beyond], 30, ALERT, marker="d", label="beyond the axis", zorder=4)
        ax.set_ylim(np.array([edge[shown].min(), edge[shown].max()]) + np.array([-0.05, 0.05]) * np.ptp(centre))
    n_shown = len(np.unique(panel.subject[shown]))
    sample = f" ({n_shown} of {panel.n_subjects:,} subjects)" if n_shown < panel.n_subjects else ""
    ax.set(title=f"Subject profiles{sample}", ylabel=literal(scene.dataset.endog_name))
    scene.label_time(ax)
    add_legend(ax, bbox_to_anchor=(1, 1))
