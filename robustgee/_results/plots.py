"""The plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._data.rows import align, column_of
from robustgee._inference.fit import Fit
from robustgee._results.influence import Influence
from robustgee._typing import Array

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
_ALERT = "#D55E00"
_MOST_LINES = 150
_MOST_POINTS = 4000
_MOST_LABELS = 6


@dataclass(frozen=True, eq=False)
class Scene:
    """What the plots show, in the panel's order. ``groups`` maps a legend entry to its rows."""

    panel: Panel
    dataset: Dataset
    mean: Array
    weights: Array
    standardized: Array
    groups: dict[str, Array]

    @classmethod
    def of(cls, fit: Fit, standardized: Array, dataset: Dataset, order: Array, by: Any) -> "Scene":
        column = _grouping(dataset, fit.panel, order) if by is None else by
        groups = {"": np.ones(len(order), dtype=bool)}
        if column is not None:
            frame = pd.DataFrame(index=dataset.index) if dataset.frame is None else dataset.frame
            values = column_of(frame, column, "by") if isinstance(column, str) else align(column, dataset.index, "by")
            codes, levels = pd.factorize(values.iloc[order], sort=True)
            if len(levels) > len(_COLOURS):
                raise ValueError(
                    f"by has {len(levels)} values, and a plot can show {len(_COLOURS)}. Bin it with pandas.cut."
                )
            groups = {_text(f"{values.name} = {level}").lstrip("_"): codes == code for code, level in enumerate(levels)}
        return cls(fit.panel, dataset, fit.solution.mean, fit.solution.weights, standardized, groups)

    @property
    def low(self) -> float:
        """The weight below which a row is marked: Huber's at two standard deviations, unless that marks too many."""
        return 0.7 if (self.weights < 0.7).mean() < 0.15 else 0.5

    def time_bins(self, most: int) -> Array:
        """Each row's visit, or its bin where there are more visits than a plot can show."""
        if len(self.panel.visit_times) <= most:
            return self.panel.visit
        return np.searchsorted(np.quantile(self.panel.time, np.linspace(0, 1, 11)[1:-1]), self.panel.time)

    def label_time(self, ax: Any) -> None:
        labels, times = self.dataset.visit_labels, self.panel.visit_times
        ax.set_xlabel(_text(labels.name))
        if len(times) <= 8 or not pd.api.types.is_numeric_dtype(labels):
            shown = np.unique(np.linspace(0, len(times) - 1, min(len(times), 8 if len(times) <= 8 else 4)).astype(int))
            names = labels[shown].map("{:g}".format) if labels.dtype.kind == "f" else labels[shown].astype(str)
            ax.set_xticks(times[shown], [_text(name) for name in names])


def _grouping(dataset: Dataset, panel: Panel, order: Array) -> str | None:
    for name, column in () if dataset.design is None else dataset.design.frame.items():
        codes = pd.factorize(column)[0][order]
        if 0 < codes.max() < len(_COLOURS) and (codes == panel.expand(codes[panel.bounds[:-1]])).all():
            return str(name)
    return None


def _text(label: Any) -> str:
    return str(label).replace("$", r"\$")


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return pyplot


def draw(painter: Callable[..., None], ax: Any, *content: Any) -> Any:
    if ax is None:
        ax = _pyplot().subplots(figsize=(6.8, 4.4), layout="constrained")[1]
    painter(ax, *content)
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure


def diagnostics(scene: Scene, axes: Any) -> Any:
    if axes is None:
        axes = _pyplot().subplots(2, 2, figsize=(10, 7.5), layout="constrained")[1]
    elif hasattr(axes, "get_subplotspec"):
        figure, cells = axes.figure, axes.get_subplotspec().subgridspec(2, 2, wspace=0.3, hspace=0.5)
        axes.remove()
        axes = [figure.add_subplot(cell) for cell in cells]
    if np.size(axes) != 4:
        raise ValueError("ax must be four axes, or one to divide into four.")
    painters = (residuals_by_fit, residuals_by_visit, quantiles, weights)
    return [draw(painter, ax, scene) for painter, ax in zip(painters, np.ravel(axes), strict=True)][-1]


def _thin(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _dots(ax: Any, x: Array, y: Array, colour: str, label: str | None = None) -> None:
    crowd = len(x) / 400
    size, alpha = 14 / max(crowd, 1) ** 0.4, min(0.75, max(0.9 / max(crowd, 1) ** 0.5, 0.1))
    ax.scatter(x, y, size, colour, alpha=alpha, linewidths=0, label=label, rasterized=len(x) > _MOST_POINTS)


def _legend(ax: Any, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            **{"loc": "upper left", "fontsize": "small", "framealpha": 0.85, "edgecolor": "none"} | options
        )
        for handle in legend.legend_handles:
            handle.set_alpha(1)
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([20])


def _compress(ax: Any, residuals: Array) -> None:
    """Use a log scale beyond 4, if wild residuals would otherwise squeeze the rest into a line."""
    if np.abs(residuals).max() > 12:
        ax.set_yscale("symlog", linthresh=4, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
        far = 10.0 ** np.arange(1, np.log10(np.abs(residuals).max()) + 1)
        far = far[:: len(far) // 5 + 1]
        ax.set_yticks(np.concatenate([-far[::-1], [-4, -2, 0, 2, 4], far]))
        ax.set_yticks([], minor=True)
        ax.set_ylim(1.5 * min(residuals.min(), -2.5), 1.5 * max(residuals.max(), 2.5))


def _name(ax: Any, labels: pd.Index, subjects: Array, x: Array, y: Array) -> None:
    """Label a few points, most important first, passing over any that would overprint an earlier one."""
    ax.autoscale_view()
    placed: list[Array] = []
    for subject, point in zip(subjects[:_MOST_LABELS], np.column_stack([x, y]), strict=False):
        spot, text = ax.transAxes.inverted().transform(ax.transData.transform(point)), _text(labels[subject])
        if all((np.abs(spot - other) > (0.018 * len(text) + 0.01, 0.04)).any() for other in placed):
            side = -1 if spot[0] > 0.85 else 1
            ax.annotate(
                text,
                point,
                (4 * side, 2),
                textcoords="offset points",
                fontsize="small",
                ha="left" if side > 0 else "right",
            )
            placed.append(spot)


def profiles(ax: Any, scene: Scene) -> None:
    from matplotlib.collections import LineCollection

    panel, bins = scene.panel, scene.time_bins(30)
    shown = np.isin(
        panel.subject, _thin(np.arange(panel.n_subjects), min(_MOST_LINES, max(_MOST_POINTS // panel.sizes.max(), 3)))
    )
    points = np.column_stack([panel.time, panel.endog])
    for (label, rows), colour in zip(scene.groups.items(), _COLOURS, strict=False):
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
        _dots(ax, panel.time[alone], panel.endog[alone], colour)
        counts = np.bincount(bins[rows])
        curve = (
            np.bincount(bins[rows], values[rows])[counts > 0] / counts[counts > 0]
            for values in (panel.time, scene.mean)
        )
        ax.plot(*curve, color=colour, linewidth=2.5, label=f"fitted, {label}" if label else "fitted", zorder=3)
    low = shown & (scene.weights < scene.low)
    if low.any():
        ax.scatter(
            *points[low].T, 26, "none", edgecolors=_ALERT, linewidths=1.1, label=f"weight below {scene.low}", zorder=4
        )
    ax.autoscale_view()
    centre = np.quantile(np.append(panel.endog[~low & shown], scene.mean), [0, 1])
    limits = centre + np.array([-1, 1]) * np.ptp(centre)
    beyond = shown & ((panel.endog < limits[0]) | (panel.endog > limits[1]))
    if beyond.any():
        edge = np.clip(panel.endog, *limits)
        ax.scatter(panel.time[beyond], edge[beyond], 30, _ALERT, marker="d", label="beyond the axis", zorder=4)
        ax.set_ylim(np.array([edge[shown].min(), edge[shown].max()]) + np.array([-0.05, 0.05]) * np.ptp(centre))
    n_shown = len(np.unique(panel.subject[shown]))
    sample = f" ({n_shown} of {panel.n_subjects:,} subjects)" if n_shown < panel.n_subjects else ""
    ax.set(title=f"Subject profiles{sample}", ylabel=_text(scene.dataset.endog_name))
    scene.label_time(ax)
    _legend(ax, bbox_to_anchor=(1, 1))


def _residual_axis(ax: Any, scene: Scene) -> None:
    for level, style in ((0, "-"), (-2, ":"), (2, ":")):
        ax.axhline(level, color="0.35", linewidth=0.8, linestyle=style, zorder=0.5)
    _compress(ax, scene.standardized)
    ax.set_ylabel("Standardised residual")


def residuals_by_fit(ax: Any, scene: Scene) -> None:
    low = scene.weights < scene.low
    _dots(ax, scene.mean[~low], scene.standardized[~low], _COLOURS[0])
    if low.any():
        _dots(ax, scene.mean[low], scene.standardized[low], _ALERT, f"weight below {scene.low}")
    _residual_axis(ax, scene)
    ax.set(title="Residuals by fit", xlabel="Fitted mean")
    _legend(ax, loc="upper right")


def residuals_by_visit(ax: Any, scene: Scene) -> None:
    bins, time = scene.time_bins(20), scene.panel.time
    parts = [bins == code for code in np.unique(bins)]
    positions = np.array([np.median(time[rows]) for rows in parts])
    width = 0.6 * max(np.diff(positions).min(), np.ptp(positions) / 40) if len(parts) > 1 else 0.5
    ax.boxplot(
        [scene.standardized[rows] for rows in parts],
        positions=positions,
        widths=width,
        manage_ticks=False,
        medianprops={"color": _COLOURS[0], "linewidth": 2},
        flierprops={
            "marker": ".",
            "markersize": 5 if len(time) < _MOST_POINTS else 1.5,
            "markeredgewidth": 0,
            "markerfacecolor": "0.3",
            "rasterized": len(time) > _MOST_POINTS,
        },
    )
    ax.set(title="Residuals by visit", xlim=(positions[0] - width, positions[-1] + width))
    _residual_axis(ax, scene)
    scene.label_time(ax)


def quantiles(ax: Any, scene: Scene) -> None:
    reach = 0.0
    for (label, rows), colour in zip(scene.groups.items(), _COLOURS, strict=False):
        ordered = np.sort(scene.standardized[rows])
        normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        # Evenly spaced along the axis, which keeps every point of the tails and thins the crowded centre.
        shown = (
            np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 400)))
            if len(normal) > 400
            else slice(None)
        )
        _dots(ax, normal[shown], ordered[shown], colour, label or None)
        reach = max(reach, normal[-1])
    line = np.linspace(-reach, reach, 50)
    ax.plot(line, line, color="0.35", linewidth=0.8, zorder=0.5)
    _compress(ax, scene.standardized)
    ax.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel="Standardised residual")
    _legend(ax)


def _subject_axis(ax: Any, labels: pd.Index) -> None:
    shown = np.unique(np.linspace(0, len(labels) - 1, len(labels) if len(labels) <= 30 else 6).astype(int))
    ax.set_xticks(
        shown + 1, [_text(label)[:12] for label in labels[shown]], rotation=90 * (len(shown) > 6), fontsize="small"
    )
    ax.set_xlabel(_text(labels.name))


def weights(ax: Any, scene: Scene) -> None:
    panel, low = scene.panel, scene.weights < scene.low
    _dots(ax, panel.subject[~low] + 1, scene.weights[~low], _COLOURS[0])
    _dots(ax, panel.subject[low] + 1, scene.weights[low], _ALERT)
    ax.set(title="Robust weights", ylabel="Weight of each row", ylim=(-0.04, 1.04))
    _subject_axis(ax, scene.dataset.subject_labels)
    if panel.n_rows <= _MOST_POINTS:
        lowest = np.minimum.reduceat(scene.weights, panel.bounds[:-1])
        order = np.argsort(lowest, kind="stable")[: (lowest < scene.low).sum()]
        _name(ax, scene.dataset.subject_labels, order, order + 1, lowest[order])


def influence(ax: Any, found: Influence) -> None:
    values, flagged = found.wdbeta.to_numpy(), found.flagged.to_numpy()
    position = np.arange(len(values)) + 1
    if len(values) <= 300:
        ax.vlines(position, 0, np.nan_to_num(values), np.where(flagged, _ALERT, _COLOURS[0]), linewidth=0.8)
    _dots(ax, position[~flagged], values[~flagged], _COLOURS[0])
    _dots(ax, position[flagged], values[flagged], _ALERT)
    ax.axhline(found.cutoff, color="0.35", linewidth=0.8, linestyle="--", label="cut-off, 4p / K")
    ax.set(title=f"Influence of each subject ({found.method.replace('_', '-')})", ylabel="WDBETA")
    ax.set_ylim(0, 1.2 * max(np.nanmax(values), found.cutoff))
    _subject_axis(ax, found.wdbeta.index)
    order = np.argsort(-np.nan_to_num(values))[: flagged.sum()]
    _name(ax, found.wdbeta.index, order, order + 1, values[order])
    _legend(ax, loc="upper right")


def distances(ax: Any, squared: pd.Series, df: float, cutoff: float) -> None:
    values, edge = squared.to_numpy(), 1.3 * cutoff
    bins = np.linspace(0, edge, int(np.clip(2 * np.sqrt(len(values)), 10, 60)) + 1)
    heights = np.histogram(values, bins)[0] / (len(values) * bins[1])
    ax.stairs(heights, bins, fill=True, color=_COLOURS[0], alpha=0.35, label="subjects")
    grid = np.linspace(edge / 300, edge, 300)
    ax.plot(grid, stats.chi2.pdf(grid, df), color=_COLOURS[0], label=f"fitted gamma, {df:.2f} df")
    ax.axvline(cutoff, color=_ALERT, linestyle="--", linewidth=1, label=f"cut-off, {cutoff:.2f}")
    beyond = squared[squared > cutoff].sort_values(ascending=False)
    if len(beyond):
        lines = [f"{_text(label)}: {value:.4g}" for label, value in beyond.iloc[:_MOST_LABELS].items()]
        text = "\n".join([f"{len(beyond):,} beyond:", *lines] + ["..."] * (len(beyond) > _MOST_LABELS))
        ax.text(0.79, 0.6, text, transform=ax.transAxes, va="top", fontsize="small", color=_ALERT)
    ax.set(title="Distances of the subjects' curves", xlabel="Squared distance", ylabel="Density", xlim=(0, edge))
    _legend(ax, loc="upper right", framealpha=1)
