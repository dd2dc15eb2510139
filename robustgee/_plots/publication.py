"""The figures of a report: means with their numbers of subjects, a forest plot with its table, and a tipping map."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustgee._plots.canvas import ALERT, COLOURS, literal
from robustgee._plots.estimates import MARKERS, ratio_axis
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the height of a line of small text, and the width of one of its characters.
_LINE = 12
_CHARACTER = 5.2
# Labels are wrapped at this many characters, and those of a forest plot at the second.
_LABEL_WIDTH = 26
_STUB_WIDTH = 38
# The x axis is as wide as this many characters, and a key of the legend without its label as the second.
_AXIS_CHARACTERS = 70
_KEY_CHARACTERS = 8
# Tick labels that do not fit side by side are wrapped if there are at most this many, and otherwise turned.
_MOST_WRAPPED = 4
# Visits are drawn at their times, unless the closest two would then be under this share of the axis apart.
_LEAST_GAP = 0.055
# The arms are drawn side by side, within this share of the closest gap.
_DODGE = 0.3
# The levels of the p-value that a tipping map shades.
_SHADES = (0, 0.001, 0.01, 0.05, 0.1, 0.5, 1)


def _wrapped(label: str, width: int = _LABEL_WIDTH) -> str:
    return literal(textwrap.fill(label, width, break_long_words=False))


def means_with_counts(
    ax: Axes,
    places: list[str],
    arms: list[str] | None,
    times: Array | None,
    values: Array,
    counts: Array,
    labels: tuple[str, str],
) -> None:
    """Draw a series for each arm, from each cell's mean and limits. Lines join the cells if they have ``times``."""
    codes, ticks = pd.factorize(pd.Series(places))
    positions, gap = _set_visit_axis(ax, ticks, None if times is None else pd.Series(times).groupby(codes).first())
    ax.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    series_codes, names = pd.factorize(pd.Series(arms or [""] * len(places)))
    line = "none" if times is None else "-"
    _write_under(ax, "Number of subjects", None, 0, fontweight="bold")
    for series, (name, colour, marker) in enumerate(zip(names, cycle(COLOURS), cycle(MARKERS))):
        cells = np.flatnonzero(series_codes == series)
        cells = cells[np.argsort(positions[codes[cells]])]
        x = positions[codes[cells]]
        dodge = _DODGE * gap * (series - (len(names) - 1) / 2) / len(names)
        means, lower, upper = values[cells].T
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5, "linestyle": line}
        ax.errorbar(x + dodge, means, [means - lower, upper - means], label=_wrapped(name), elinewidth=1.1, **style)
        _write_under(ax, textwrap.shorten(name, _LABEL_WIDTH, placeholder="..."), None, series + 1, color=colour)
        for position, count in zip(x, counts[cells], strict=True):
            _write_under(ax, str(count), position, series + 1)
    if arms:
        n_columns = _AXIS_CHARACTERS // (min(max(map(len, names)), _LABEL_WIDTH) + _KEY_CHARACTERS)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=n_columns, frameon=False, fontsize="small")


def _set_visit_axis(ax: Axes, ticks: pd.Index, times: pd.Series | None) -> tuple[Array, float]:
    """Label the x axis, and return the position of each tick and the smallest gap between two."""
    positions = np.arange(len(ticks), dtype=float)
    gap = 1.0
    if times is not None and len(ticks) > 1:
        closest = np.diff(np.sort(times)).min()
        if closest >= _LEAST_GAP * np.ptp(times.to_numpy()):
            positions = times.to_numpy()
            gap = closest
    ax.set_xlim(positions.min() - gap / 2, positions.max() + gap / 2)
    room = int(_AXIS_CHARACTERS * gap / (np.ptp(positions) + gap))
    if len(ticks) > _MOST_WRAPPED and max(map(len, ticks)) > room:
        ax.set_xticks(positions, list(map(literal, ticks)), rotation=45, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, [_wrapped(tick, room) for tick in ticks])
    return positions, gap


def _write_under(ax: Axes, text: str, position: float | None, line: int, **style: Any) -> None:
    """Write on one of the lines under the label of the x axis: at a position, or else in the left margin."""
    is_label = position is None
    ax.annotate(
        literal(text),
        (position or 0, 0),
        (-4 * is_label, -_LINE * line - 2),
        xycoords=("axes fraction" if is_label else "data", ax.xaxis.label),
        textcoords="offset points",
        ha="right" if is_label else "center",
        va="top",
        fontsize="small",
        annotation_clip=False,
        **style,
    )


def forest(
    ax: Axes, headings: list[str], rows: Sequence[tuple[list[str], bool]], values: Array, name: str, is_ratio: bool
) -> None:
    """Draw each row's estimate and limits, with its label on the left and its other cells on the right."""
    positions = np.arange(len(rows))
    estimates, lower, upper = values.T
    ax.axvline(1 if is_ratio else 0, color="0.35", linewidth=0.8)
    bars = [estimates - lower, upper - estimates]
    ax.errorbar(estimates, positions, xerr=bars, fmt="s", color=COLOURS[0], markersize=5, elinewidth=1.4)
    ax.set(ylim=(len(rows) - 0.4, -0.6), yticks=[], xlabel=literal(name + ", log scale" * is_ratio))
    ax.spines["left"].set_visible(False)
    if is_ratio:
        ratio_axis(ax)

    def write(text: str, side: int, offset: float, row: int | None, is_bold: bool) -> None:
        """Write beside the left or the right edge, level with a row or else above the first."""
        ax.annotate(
            literal(text),
            (side, -0.6 if row is None else row),
            (offset, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            ha="right" if side else "left",
            va="bottom" if row is None else "center",
            fontsize="small",
            fontweight="bold" if is_bold else "normal",
            linespacing=0.95,
            annotation_clip=False,
        )

    labels = [textwrap.fill(cells[0], _STUB_WIDTH, max_lines=2, placeholder="...") for cells, _ in rows]
    has_headings = any(is_heading for _, is_heading in rows)
    margin = _CHARACTER * (_widest(labels) + 4)
    write(headings[0], 0, -margin, None, True)
    for row, (label, (_, is_heading)) in enumerate(zip(labels, rows, strict=True)):
        write(label, 0, 2 * _CHARACTER * (has_headings and not is_heading) - margin, row, is_heading)
    offset = 0.0
    for column, heading in enumerate(headings[1:], start=1):
        texts = [cells[column] for cells, _ in rows]
        offset += _CHARACTER * (_widest([heading, *texts]) + 3)
        write(heading, 1, offset, None, True)
        for row, text in enumerate(texts):
            write(text, 1, offset, row, False)


def _widest(texts: list[str]) -> int:
    return max(len(line) for text in texts for line in text.split("\n"))


def tipping_map(ax: Axes, shifts: Array, pvalues: Array, alpha: float, delta: float, arms: tuple[str, str]) -> None:
    """Shade the p-values, which have a row for each shift of the reference and a column for each of the treated arm."""
    from matplotlib import colormaps

    levels = sorted({*_SHADES, alpha})
    n_significant = levels.index(alpha)
    colours = [
        *colormaps["Blues"](np.linspace(0.75, 0.3, n_significant)),
        *colormaps["Greys"](np.linspace(0.2, 0.0, len(levels) - 1 - n_significant)),
    ]
    shading = ax.contourf(shifts, shifts, np.clip(pvalues, 1e-300, 1), levels, colors=colours)
    ax.figure.colorbar(shading, ax=ax, label="P value", ticks=levels, format="{x:g}")
    if pvalues.min() < alpha < pvalues.max():
        ax.contour(shifts, shifts, pvalues, [alpha], colors="black", linewidths=1.2)
    ax.plot(0, 0, "+", color="black", markersize=9)
    if np.isfinite(delta):
        ax.plot(delta, 0, "o", color=ALERT)
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
        ax.annotate(f"{delta:.3g}", (delta, 0), (6, -12), textcoords="offset points", fontsize="small", bbox=box)
    treated, reference = (_wrapped(f"Shift for those who left {arm}", _STUB_WIDTH) for arm in arms)
    ax.set(xlabel=treated, ylabel=reference)
