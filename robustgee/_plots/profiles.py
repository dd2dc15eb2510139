"""The responses over time, and who stays."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from robustgee._inference.reference import critical_value
from robustgee._numerics.linalg import by_row
from robustgee._plots.canvas import ALERT, COLOURS, MOST_POINTS, add_legend, dots, literal, thin
from robustgee._plots.scene import Scene
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _MOST_VISITS = 150, 30


def profiles(ax: Axes, scene: Scene) -> None:
    panel, dataset, exposure = scene.panel, scene.dataset, scene.exposure
    values, name = scene.per_unit(panel.endog), dataset.endog_name
    for (label, rows), colour in zip(scene.groups.items(), COLOURS, strict=False):
        _fitted_curve(ax, scene, rows, values, label, colour)
    if scene.is_binary:
        ax.set_title("Observed and fitted proportions")
    else:
        _subjects(ax, scene, values)
    if exposure is not None:
        name = f"{name} per unit of {dataset.sources.get('exposure', 'exposure')}"
    elif scene.is_binary or panel.trials is not None:
        name = f"Proportion with {name}" + ("" if dataset.modelled_level is None else f" = {dataset.modelled_level}")
    ax.set_ylabel(literal(name))
    scene.label_time(ax)
    add_legend(ax)


def _fitted_curve(ax: Axes, scene: Scene, rows: Array, values: Array, label: str, colour: str) -> None:
    """The mean of the fitted values at each visit, with a pointwise 95% band."""
    panel, analysis, fit = scene.panel, scene.analysis, scene.analysis.fit
    bins, weights = np.unique(scene.time_bins(_MOST_VISITS)[rows], return_inverse=True)[1], panel.relative_weights[rows]
    shares, places = weights / np.bincount(bins, weights)[bins], (bins, np.flatnonzero(rows))
    average = sparse.csr_array((shares, places), shape=(bins.max() + 1, panel.n_rows))
    slopes = scene.per_unit(np.broadcast_to(fit.law.mean(panel, fit.solution.coef)[1], panel.n_rows))
    gradients = average @ by_row(slopes, panel.predictor.jacobian(fit.solution.coef))
    reach = critical_value(analysis.covariance.df_each(gradients), 0.05) * analysis.covariance.errors(gradients)
    times, curve = average @ panel.time, average @ scene.per_unit(scene.mean)
    band = np.array([curve - reach, curve + reach])
    if fit.law.has_edge:
        band = np.clip(band, 0, 1 if scene.is_binary and scene.exposure is None else None)
    ax.fill_between(times, *band, color=colour, alpha=0.22, linewidth=0, zorder=2.5)
    ax.plot(times, curve, color=colour, linewidth=2.5, label=f"fitted, {label}" if label else "fitted", zorder=3)
    if scene.is_binary:
        ax.plot(
            times, average @ values, "o", color=colour, label=f"observed, {label}" if label else "observed", zorder=4
        )


def _subjects(ax: Axes, scene: Scene, values: Array) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba

    panel, most = scene.panel, min(_MOST_LINES, max(MOST_POINTS // scene.panel.sizes.max(), 3))
    shown, points = (
        np.isin(panel.subject, thin(np.arange(panel.n_subjects), most)),
        np.column_stack([panel.time, values]),
    )
    for rows, colour in zip(scene.groups.values(), COLOURS, strict=False):
        later = panel.gaps.later[(shown & rows)[panel.gaps.later]]
        segments = list(np.stack([points[later - 1], points[later]], axis=1))
        ax.add_collection(
            LineCollection(segments, colors=colour, linewidths=0.7, alpha=0.4 if panel.n_subjects < 60 else 0.22)
        )
        alone = shown & rows & (panel.sizes == 1)[panel.subject]
        dots(ax, panel.time[alone], values[alone], colour)
    if (low := np.flatnonzero(shown & scene.is_low)).size:
        # The lower the weight, the darker the ring. The darkest comes first, for the legend.
        low = low[np.argsort(scene.weights[low])]
        rings = np.column_stack([np.tile(to_rgba(ALERT)[:3], (len(low), 1)), np.clip(1.2 - scene.weights[low], 0, 1)])
        ax.scatter(
            panel.time[low],
            values[low],
            26,
            "none",
            edgecolors=rings.tolist(),
            linewidths=1.1,
            label=scene.low_label,
            zorder=4,
        )
    ax.autoscale_view()
    fitted = scene.per_unit(scene.mean)
    centre = np.quantile(np.append(values[(scene.weights > 0.5) & shown], fitted), [0, 1])
    limits = centre + np.array([-1, 1]) * np.ptp(centre)
    if (beyond := shown & ((values < limits[0]) | (values > limits[1]))).any():
        edge = np.clip(values, *limits)
        ax.scatter(panel.time[beyond], edge[beyond], 30, ALERT, marker="d", label="beyond the axis", zorder=4)
        ax.set_ylim(np.array([edge[shown].min(), edge[shown].max()]) + np.array([-0.05, 0.05]) * np.ptp(centre))
    sample = f" ({most} of {panel.n_subjects:,} subjects)" if most < panel.n_subjects else ""
    ax.set_title(f"Subject profiles{sample}")


def retention(ax: Axes, scene: Scene) -> None:
    """A subject is in the study up to its last row, and belongs to the group of that row."""
    panel, last_rows = scene.panel, scene.panel.bounds[1:] - 1
    # Open markers of different shapes still show where two groups' lines coincide.
    markers = "os^DvP" if len(panel.visit_times) <= _MOST_VISITS else [""] * len(COLOURS)
    for (label, rows), colour, marker, dashes in zip(
        scene.groups.items(), COLOURS, markers, cycle(("-", "--", ":")), strict=False
    ):
        last = panel.visit[last_rows[rows[last_rows]]]
        still = np.cumsum(np.bincount(last, minlength=len(panel.visit_times))[::-1])[::-1]
        entry = f"{label} ({len(last)} subjects)" if label else None
        shares = 100 * still / max(len(last), 1)
        ax.plot(panel.visit_times, shares, color=colour, marker=marker, fillstyle="none", linestyle=dashes, label=entry)
    ax.set(title="Who stays", ylabel="Subjects still in the study, %", ylim=(0, 103))
    scene.label_time(ax)
    add_legend(ax)
