"""What all the plots share: colours, figures, dots, legends and labels."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
#: The colour of down-weighted rows and flagged subjects.
ALERT = "#D55E00"
#: Beyond this many points a plot is crowded, and its points are rasterised or thinned.
MOST_POINTS = 4000
#: A plot names at most this many subjects.
MOST_LABELS = 6
# Dots become smaller and fainter when there are more than this many.
_UNCROWDED = 400
# An axis of residuals turns logarithmic in its tails if some residual is larger than this.
_LARGEST_ON_LINEAR_AXIS = 12
# Panels stand in at most so many columns.
_MOST_PANEL_COLUMNS = 3


def literal(label: object) -> str:
    """A label as text that matplotlib will not typeset as mathematics."""
    return str(label).replace("$", r"\$")


def pyplot() -> ModuleType:
    """Import pyplot, which is an optional dependency."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from None
    return pyplot


def draw(
    painter: Callable[..., None], ax: Axes | None, *content: object, height: float = 4.4, width: float = 7.2
) -> Figure:
    """Call ``painter(ax, *content)``, on the axes of a new figure if none are given, and return the figure."""
    if not ax:
        ax = pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    painter(ax, *content)
    ax.spines[["top", "right"]].set_visible(False)
    # The axes may be in a subfigure, whose own figure is the whole one.
    return cast("Figure", ax.figure.figure)


def thin(values: Array, most: int) -> Array:
    """The values, or a sorted random sample of them if there are too many. The sample is the same on every call."""
    if len(values) <= most:
        return values
    return np.sort(np.random.default_rng(0).choice(values, most, replace=False))


def panels(axes: Any, count: int, height: float, each_and_remedy: str, width: float = 3.8) -> Array:
    """So many axes: the given ones, or a grid on a new figure in which each is so many inches high."""
    if axes is None:
        n_columns = 2 if count == 4 else min(count, _MOST_PANEL_COLUMNS)
        n_rows = -(-count // n_columns)
        size = (max(width * n_columns, 5.5), height * n_rows + 0.6)
        axes = pyplot().subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
        for unused in axes[count:]:
            unused.remove()
        axes = axes[:count]
    if np.size(axes) != count:
        raise ValueError(f"ax must be {count} axes, one for each {each_and_remedy}.")
    return np.ravel(axes)


def dots(ax: Axes, x: Array, y: Array, colour: str, label: str | None = None) -> None:
    """Draw a scatter plot whose dots are smaller and fainter the more of them there are."""
    crowding = max(len(x) / _UNCROWDED, 1)
    size = 14 / crowding**0.4
    opacity = min(0.75, max(0.9 / crowding**0.5, 0.1))
    ax.scatter(x, y, size, colour, alpha=opacity, linewidths=0, label=label, rasterized=len(x) > MOST_POINTS)


def add_legend(ax: Axes, title: str | None = None) -> None:
    """Put a legend beside the axes, where it covers no data, if anything on them has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if not handles:
        return
    legend = ax.legend(
        loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, title=title, alignment="left"
    )
    # The legend's symbols must be legible even where the plot's own are small and faint.
    for handle in filter(None, legend.legend_handles):
        handle.set_alpha(1)
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([20])


def scale_residual_axis(ax: Axes, residuals: Array, label: str) -> None:
    """Label the y axis, and use a log scale beyond 4 if outliers would otherwise squeeze the rest into a line."""
    ax.set_ylabel(label)
    largest = np.abs(residuals).max()
    if largest > _LARGEST_ON_LINEAR_AXIS:
        ax.set_ylabel(f"{label}\n(log scale beyond \u00b14)")
        ax.set_yscale("symlog", linthresh=4, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
        # Each tail gets at most five ticks, at powers of ten.
        powers = 10.0 ** np.arange(1, np.log10(largest) + 1)
        powers = powers[:: len(powers) // 5 + 1]
        ax.set_yticks(np.concatenate([-powers[::-1], [-4, -2, 0, 2, 4], powers]))
        ax.set_yticks([], minor=True)
        ax.set_ylim(1.5 * min(residuals.min(), -2.5), 1.5 * max(residuals.max(), 2.5))


def name_points(ax: Axes, labels: pd.Index, subjects: Array, x: Array, y: Array) -> None:
    """Write the labels of the first few subjects beside their points, except where one would cover an earlier one."""
    ax.autoscale_view()
    labelled_positions: list[Array] = []
    for subject, point in zip(subjects[:MOST_LABELS], np.column_stack([x, y]), strict=False):
        text = literal(labels[subject])
        # The position and the size of the text are in shares of the axes' width and height.
        position = ax.transAxes.inverted().transform(ax.transData.transform(point))
        text_size = (0.018 * len(text) + 0.01, 0.04)
        is_clear = all((np.abs(position - other) > text_size).any() for other in labelled_positions)
        if not is_clear:
            continue
        if position[0] > 0.85:  # Near the right edge, the text goes to the left of its point.
            shift = (-4, 2)
            alignment = "right"
        else:
            shift = (4, 2)
            alignment = "left"
        ax.annotate(text, point, shift, textcoords="offset points", fontsize="small", ha=alignment)
        labelled_positions.append(position)
