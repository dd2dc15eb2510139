"""What all the plots share: colours, figures, dots, legends and labels."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
ALERT = "#D55E00"
MOST_POINTS = 4000
MOST_LABELS = 6


def literal(label: object) -> str:
    return str(label).replace("$", r"\$")


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return pyplot


def draw(painter: Callable[..., None], ax: Axes | None, *content: object, height: float = 4.4) -> Figure:
    ax = ax or pyplot().subplots(figsize=(7.2, height), layout="constrained")[1]
    painter(ax, *content)
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure.figure)


def thin(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def dots(ax: Axes, x: Array, y: Array, colour: str, label: str | None = None) -> None:
    crowd = len(x) / 400
    size, alpha = 14 / max(crowd, 1) ** 0.4, min(0.75, max(0.9 / max(crowd, 1) ** 0.5, 0.1))
    ax.scatter(x, y, size, colour, alpha=alpha, linewidths=0, label=label, rasterized=len(x) > MOST_POINTS)


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Beside the axes, where it covers no data."""
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(
            loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, title=title, alignment="left"
        )
        for handle in filter(None, legend.legend_handles):
            handle.set_alpha(1)
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([20])


def compress(ax: Axes, residuals: Array, label: str) -> None:
    """Label the axis, and use a log scale beyond 4 if wild residuals would otherwise squeeze the rest into a line."""
    ax.set_ylabel(label)
    if np.abs(residuals).max() > 12:
        ax.set_ylabel(f"{label}\n(log scale beyond \u00b14)")
        ax.set_yscale("symlog", linthresh=4, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
        far = 10.0 ** np.arange(1, np.log10(np.abs(residuals).max()) + 1)
        far = far[:: len(far) // 5 + 1]
        ax.set_yticks(np.concatenate([-far[::-1], [-4, -2, 0, 2, 4], far]))
        ax.set_yticks([], minor=True)
        ax.set_ylim(1.5 * min(residuals.min(), -2.5), 1.5 * max(residuals.max(), 2.5))


def name_points(ax: Axes, labels: pd.Index, subjects: Array, x: Array, y: Array) -> None:
    """Label a few points, most important first, passing over any that would overprint an earlier one."""
    ax.autoscale_view()
    placed: list[Array] = []
    for subject, point in zip(subjects[:MOST_LABELS], np.column_stack([x, y]), strict=False):
        spot, text = ax.transAxes.inverted().transform(ax.transData.transform(point)), literal(labels[subject])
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
