"""The plots of estimates with their intervals: means, contrasts, paths of coefficients, and random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from robustgee._messages import level_label
from robustgee._plots.canvas import ALERT, COLOURS, add_legend, draw, literal, name_points, panels
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Series differ in their marker too, for print in grey.
MARKERS = "os^Dv"
# Curves have no markers, and differ in the style of their line.
_LINE_STYLES = ("-", "--", "-.", ":")
# A numeric axis has a tick at each level if its range is at most this many times the smallest step between levels.
_MOST_TICKS = 14
# Series are drawn side by side, apart by this share of the smallest step on a numeric axis, and twice it on another.
_DODGE = 0.06
# Means at more values of a covariate than this are drawn as a curve with a band, since their bars would crowd it.
_MOST_BARS = 6
# Tick labels fit side by side if they have at most this many characters in all.
_MOST_CHARACTERS = 60

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Every level is labelled if there are at most so many.
_MOST_LABELLED = 40
# Otherwise at most so many of the down-weighted ones are.
_MOST_NAMED = 6
# Of more levels than this, evenly spaced ones are drawn, and all that are down-weighted.
_MOST_DRAWN = 400
# A level is marked if its weight is under this.
_MARKED = 0.5


def _error_bars(frame: pd.DataFrame) -> Array:
    """The distances from each estimate to its lower and its upper limit, in two rows, as matplotlib takes them."""
    estimates = frame.iloc[:, 0].to_numpy()
    limits = frame.iloc[:, 4:6].to_numpy()
    return np.abs(limits.T - estimates)


def means(
    ax: Axes, frame: pd.DataFrame, label: str, time: str | None, unordered: set[str], covariates: Sequence[str]
) -> None:
    """Draw the means with their intervals: one variable along the x axis, and a series for each value of the others.

    The x axis shows one of the ``covariates`` if it has enough values for a curve. Among those, or else among all the
    variables, it shows the time if it can. Otherwise it shows the variable with the most values, and among equals the
    first, which is one of ``by`` if there is any. The values of an ``unordered`` variable are only labels, so no line
    joins them.
    """
    names = list(frame.index.names)
    cells = pd.DataFrame({level: frame.index.get_level_values(level) for level in range(len(names))})
    n_values = cells.nunique()
    curves = [level for level in cells if names[level] in covariates and n_values[level] > _MOST_BARS]
    candidates = curves or list(cells)
    x_variable = max(candidates, key=lambda level: (time is not None and names[level] == time, n_values[level]))
    x_name = names[x_variable]
    x_values = cells.pop(x_variable)
    if curves:
        _curves(ax, frame, x_values.to_numpy(float), cells)
    else:
        _bars(
            ax, frame, x_values, cells, is_time=time is not None and x_name == time, is_ordered=x_name not in unordered
        )
    ax.set(xlabel=literal(x_name or ""), ylabel=literal(label))
    add_legend(ax, literal(", ".join(str(names[variable]) for variable in cells)))


def _curves(ax: Axes, frame: pd.DataFrame, x: Array, cells: pd.DataFrame) -> None:
    """Draw each series as a curve within the band of its confidence limits."""
    series_codes, series_labels = _series(cells)
    for series, (series_label, colour, style) in enumerate(zip(series_labels, cycle(COLOURS), cycle(_LINE_STYLES))):
        rows = np.flatnonzero(series_codes == series)
        rows = rows[np.argsort(x[rows])]
        ax.plot(x[rows], frame.iloc[rows, 0].to_numpy(), color=colour, linestyle=style, label=series_label)
        ax.fill_between(x[rows], frame.iloc[rows, 4], frame.iloc[rows, 5], color=colour, alpha=0.2, linewidth=0)
    if (x % 1 == 0).all():
        ax.locator_params("x", integer=True)


def _bars(ax: Axes, frame: pd.DataFrame, x: pd.Series, cells: pd.DataFrame, is_time: bool, is_ordered: bool) -> None:
    """Draw each series as points with error bars, side by side with the other series."""
    x_codes, x_levels = pd.factorize(x)
    is_quantity = len(x_levels) > 2 and is_ordered
    is_numeric = x_levels.dtype.kind in "fiu" and (is_time or is_quantity)
    positions = x_levels.to_numpy(float) if is_numeric else np.arange(len(x_levels))
    smallest_step = np.diff(np.sort(positions)).min() if len(positions) > 1 else 1
    dodge = _DODGE * smallest_step
    series_distance = dodge if is_numeric else 2 * dodge
    linestyle = "-" if is_numeric or is_time else "none"

    series_codes, series_labels = _series(cells)
    for series, (series_label, colour, marker) in enumerate(zip(series_labels, cycle(COLOURS), cycle(MARKERS))):
        rows = np.flatnonzero(series_codes == series)
        rows = rows[np.argsort(positions[x_codes[rows]], kind="stable")]
        shift = (series - (len(series_labels) - 1) / 2) * series_distance
        ax.errorbar(
            positions[x_codes[rows]] + shift,
            frame.iloc[rows, 0],
            _error_bars(frame.iloc[rows]),
            color=colour,
            marker=marker,
            linestyle=linestyle,
            capsize=3,
            elinewidth=1,
            label=series_label,
        )
    _level_ticks(ax, positions, x_levels, is_numeric, dodge)


def _series(cells: pd.DataFrame) -> tuple[Array, list[str | None]]:
    """Each row's series, and each series' entry in the legend. With no columns there is one series, and no entry."""
    if not cells.shape[1]:
        return np.zeros(len(cells), dtype=int), [None]
    codes, combinations = pd.factorize(pd.MultiIndex.from_frame(cells))
    # matplotlib leaves out of the legend any label that begins with an underscore.
    return codes, [literal(level_label(combination)).lstrip("_") for combination in combinations]


def _level_ticks(ax: Axes, positions: Array, levels: pd.Index, is_numeric: bool, dodge: float) -> None:
    """Put a tick at each level on the x axis, unless the levels are numbers that would crowd it."""
    if is_numeric and (positions % 1 == 0).all():
        ax.locator_params("x", integer=True)
    labels = [literal(level_label(level)) for level in levels]
    are_short = sum(map(len, labels)) <= _MOST_CHARACTERS
    if not is_numeric or (are_short and np.ptp(positions) <= _MOST_TICKS * dodge / _DODGE):
        rotation = 0 if are_short and len(positions) <= _MOST_TICKS + 1 else 90
        ax.set_xticks(positions, labels, rotation=rotation)
    if not is_numeric:
        ax.set_xlim(-0.5, len(positions) - 0.5)


def forest(ax: Axes, frame: pd.DataFrame, label: str, is_ratio: bool, margin: float | None) -> None:
    """Draw a forest plot: each contrast with its interval, from the top down, and lines at no effect and any margin."""
    positions = np.arange(len(frame))
    no_effect = 1 if is_ratio else 0
    ax.axvline(no_effect, color="0.35", linewidth=0.8)
    if margin is not None:
        ax.axvline(margin, color=ALERT, linewidth=1, linestyle="--")
        label += f", margin {margin:g}"
    is_open = np.array([frame.iloc[:, 4] == (0 if is_ratio else -np.inf), frame.iloc[:, 5] == np.inf])
    bars = np.where(is_open, 0, _error_bars(frame))
    ax.errorbar(frame.iloc[:, 0], positions, xerr=bars, fmt="s", color=COLOURS[0], markersize=5, elinewidth=1.4)
    ax.set_yticks(positions, _contrast_labels(frame.index))
    if is_ratio:
        label += ", log scale"
    ax.set(ylim=(len(frame) - 0.4, -0.6), xlabel=literal(label))
    if is_ratio:
        ratio_axis(ax)
    _open_ends(ax, frame.iloc[:, 0].to_numpy(), is_open)
    _write_estimates(ax, frame)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def _open_ends(ax: Axes, estimates: Array, is_open: Array) -> None:
    """Continue each one-sided interval to the edge of the plot. ``is_open`` has a row for each of the two ends."""
    if not is_open.any():
        return
    ax.margins(x=0.15)
    edges = ax.get_xlim()
    for edge, arrow, is_open_here in zip(edges, "<>", is_open, strict=True):
        rows = np.flatnonzero(is_open_here)
        ax.hlines(rows, estimates[rows], edge, color=COLOURS[0], linewidth=1.4)
        ax.plot(np.full(len(rows), edge), rows, arrow, color=COLOURS[0], markersize=5, clip_on=False)
    ax.set_xlim(edges)


def _contrast_labels(index: pd.Index) -> list[str]:
    """Each contrast's name, after its cell of ``by`` if there is one, as in "week = 4: b - a"."""
    by = index.names[:-1]
    if not by:
        return [literal(contrast) for contrast in index]
    labels = []
    for *levels, contrast in index:
        cell = ", ".join(f"{name} = {level_label(level)}" for name, level in zip(by, levels, strict=True))
        labels.append(literal(f"{cell}: {contrast}"))
    return labels


def ratio_axis(ax: Axes) -> None:
    """Make the x axis logarithmic, with fewer ticks in each decade the wider its range is."""
    from matplotlib import ticker

    ax.set_xscale("log")
    left, right = ax.get_xlim()
    range_ratio = np.divide(right, left)
    locator: ticker.Locator
    if range_ratio > 300:
        locator = ticker.LogLocator(subs=(1,))
    elif range_ratio > 12:
        locator = ticker.LogLocator(subs=(1, 2, 5))
    elif range_ratio > 3:
        locator = ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    else:
        locator = ticker.MaxNLocator(5)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _write_estimates(ax: Axes, frame: pd.DataFrame) -> None:
    """Write each estimate and its interval beside the plot, to two digits of the smallest standard error."""
    errors = frame.iloc[:, 1]
    errors = errors[errors > 0]
    decimals = 2
    if len(errors):
        exponent = int(np.floor(np.log10(errors.min())))
        decimals = max(1 - exponent, 0)
    for position, (estimate, lower, upper) in enumerate(frame.iloc[:, [0, 4, 5]].to_numpy()):
        if np.isnan(estimate):
            text = "not estimable"
        else:
            text = f"{estimate:.{decimals}f} ({lower:.{decimals}f}, {upper:.{decimals}f})"
        ax.text(1.02, position, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")


@dataclass(frozen=True, eq=False)
class Path:
    """Estimates (steps, p) with their limits (steps, p, 2). The first step is the robust fit.

    The others are classical fits, to which ``n_restored`` of the outliers have been put back.
    """

    names: list[str]
    n_restored: Array
    estimates: Array
    limits: Array


def coefficient_paths(path: Path, axes: Any) -> Figure:
    """Draw a panel for each coefficient, on a new figure or on the given axes."""
    axes = panels(axes, len(path.names), 2.6, "coefficient. Choose fewer coefficients with names=")
    figures = [draw(_one_path, ax, path, param) for param, ax in enumerate(axes)]
    return cast("Figure", figures[0])


def _one_path(ax: Axes, path: Path, param: int) -> None:
    estimates = path.estimates[:, param]
    lower, upper = path.limits[:, param].T
    positions = np.arange(len(estimates))
    if lower.min() < 0 < upper.max():
        ax.axhline(0, color="0.35", linewidth=0.8)
    ax.plot(positions[1:], estimates[1:], color=COLOURS[0], linewidth=1)
    ax.vlines(positions[1:], lower[1:], upper[1:], COLOURS[0], linewidth=1.2)
    ax.plot(positions[1:], estimates[1:], "o", color=COLOURS[0], markersize=4)
    ax.vlines(0, lower[0], upper[0], ALERT, linewidth=2)
    ax.plot(0, estimates[0], "s", color=ALERT, markersize=5)

    labels = ["robust\nfit", *(f"{count:,}" for count in path.n_restored)]
    labels[-1] += "\n(all)"
    ax.set_xticks(positions, labels, fontsize="small")
    ax.set_xlim(-0.6, len(positions) - 0.4)
    ax.set_xlabel("Outliers put back in the classical fit, mildest first", fontsize="small")
    ax.set_title(literal(path.names[param]), fontsize="medium")


def caterpillars(effects: pd.DataFrame, critical_value: float, axes: Any) -> Figure:
    """Draw a panel for each term of each factor, from the table that ``random_effects_frame`` returns."""
    by_term = [table for _, table in effects.groupby(["level", "term"], sort=False)]
    n_levels = min(max(len(table) for table in by_term), _MOST_LABELLED)
    axes = panels(axes, len(by_term), max(0.14 * n_levels + 0.8, 2.6), "term. Choose one factor with level=")
    figures = [draw(_one_term, ax, table, critical_value) for table, ax in zip(by_term, axes, strict=True)]
    return figures[0]


def _one_term(ax: Axes, table: pd.DataFrame, critical_value: float) -> None:
    table = table.sort_values("estimate", kind="stable")
    estimates = table["estimate"].to_numpy()
    half_widths = critical_value * table["std dev"].to_numpy()
    is_marked = table["weight"].to_numpy() < _MARKED
    ranks = np.arange(len(table))
    is_drawn = np.isin(ranks, np.linspace(0, len(table) - 1, _MOST_DRAWN).round())
    is_labelled = len(table) <= _MOST_LABELLED

    ax.axvline(0, color="0.35", linewidth=0.8)
    for shown, colour, name in ((is_drawn & ~is_marked, COLOURS[0], None), (is_marked, ALERT, "down-weighted")):
        if shown.any():
            limits = (estimates - half_widths)[shown], (estimates + half_widths)[shown]
            ax.hlines(ranks[shown], *limits, colour, linewidth=1.2 if is_labelled or name else 0.5, alpha=0.7)
            ax.plot(
                estimates[shown],
                ranks[shown],
                "o",
                color=colour,
                markersize=4 if is_labelled or name else 1.5,
                label=name,
            )
    if is_marked.any():
        ax.legend(loc="lower right", fontsize="small", frameon=True)

    labels = table["label"].to_numpy()
    if is_labelled:
        ax.set_yticks(ranks, [literal(level_label(label)) for label in labels], fontsize="small")
    else:
        ax.set_ylabel("Rank")
        furthest_first = np.argsort(-np.abs(estimates), kind="stable")
        named = furthest_first[is_marked[furthest_first]][:_MOST_NAMED]
        name_points(ax, pd.Index([level_label(label) for label in labels]), named, estimates[named], ranks[named])
    ax.set_xlabel("Predicted effect")
    ax.set_title(literal(f"{table['level'].iloc[0]}: {table['term'].iloc[0]}"), fontsize="medium")
