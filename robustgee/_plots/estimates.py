"""Marginal means and their contrasts, from a table in the columns of ``summary_frame``."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._messages import level_label
from robustgee._plots.canvas import COLOURS, add_legend, literal
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Series differ in their marker too, for print in grey.
_MARKERS = "os^Dv"
_MOST_TICKS = 14
# Series stand apart by this share of the least step across.
_DODGE = 0.06


def _reaches(frame: pd.DataFrame) -> Array:
    return np.abs(frame.iloc[:, 4:6].to_numpy().T - frame.iloc[:, 0].to_numpy())


def means(ax: Axes, frame: pd.DataFrame, label: str, time: str | None, unordered: set[str]) -> None:
    """Across goes the time, or else the column with the most values, and ``by`` among equals.

    The values of an ``unordered`` column are mere labels, which no line joins.
    """
    cells = pd.DataFrame({place: frame.index.get_level_values(place) for place in range(frame.index.nlevels)})
    names = list(frame.index.names)
    across = names.index(time) if time is not None and time in names else int(cells.nunique().argmax())
    codes, levels = pd.factorize(cells.pop(across))
    is_number = levels.dtype.kind in "fiu" and (
        names[across] == time or (len(levels) > 2 and names[across] not in unordered)
    )
    places = levels.to_numpy(float) if is_number else np.arange(len(levels))
    series, keys = pd.factorize(pd.MultiIndex.from_frame(cells)) if cells.shape[1] else (0 * codes, [None])
    width = _DODGE * (np.diff(np.sort(places)).min() if len(places) > 1 else 1)
    for number, (key, colour, marker) in enumerate(zip(keys, cycle(COLOURS), cycle(_MARKERS))):
        rows = np.flatnonzero(series == number)
        rows = rows[np.argsort(places[codes[rows]], kind="stable")]
        ax.errorbar(
            places[codes[rows]] + (number - (len(keys) - 1) / 2) * width * (1 if is_number else 2),
            frame.iloc[rows, 0],
            _reaches(frame.iloc[rows]),
            color=colour,
            marker=marker,
            linestyle="-" if is_number or names[across] == time else "none",
            capsize=3,
            elinewidth=1,
            label=None if key is None else literal(level_label(key)).lstrip("_"),
        )
    if is_number and (places % 1 == 0).all():
        ax.locator_params("x", integer=True)
    if not is_number or np.ptp(places) <= _MOST_TICKS * width / _DODGE:
        ax.set_xticks(
            places, [literal(level_label(level)) for level in levels], rotation=90 * (len(places) > _MOST_TICKS + 1)
        )
    if not is_number:
        ax.set_xlim(-0.5, len(places) - 0.5)
    ax.set(xlabel=literal(names[across] or ""), ylabel=literal(label))
    add_legend(ax, literal(", ".join(str(names[column]) for column in cells)))


def forest(ax: Axes, frame: pd.DataFrame, label: str, is_ratio: bool) -> None:
    from matplotlib import ticker

    places, by = np.arange(len(frame)), frame.index.names[:-1]
    keys = [key if by else (key,) for key in frame.index]
    cells = [", ".join(f"{name} = {level_label(level)}" for name, level in zip(by, key, strict=False)) for key in keys]
    ax.axvline(1 if is_ratio else 0, color="0.35", linewidth=0.8)
    ax.errorbar(frame.iloc[:, 0], places, xerr=_reaches(frame), fmt="s", color=COLOURS[0], markersize=5, elinewidth=1.4)
    ax.set_yticks(
        places, [literal(f"{cell}: {key[-1]}" if cell else key[-1]) for cell, key in zip(cells, keys, strict=True)]
    )
    ax.set(ylim=(len(frame) - 0.4, -0.6), xlabel=literal(label) + ", log scale" * is_ratio)
    if is_ratio:
        ax.set_xscale("log")
        span = np.divide(*ax.get_xlim()[::-1])
        steps = (1,) if span > 300 else (1, 2, 5) if span > 12 else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if span > 3 else ticker.MaxNLocator(5))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    # The figures stand beside the plot, to two digits of the smallest error.
    errors = frame.iloc[:, 1][frame.iloc[:, 1] > 0]
    decimals = max(1 - int(np.floor(np.log10(errors.min()))), 0) if len(errors) else 2
    for place, row in enumerate(frame.iloc[:, [0, 4, 5]].to_numpy()):
        text = "not estimable" if np.isnan(row[0]) else "{0:.{3}f} ({1:.{3}f}, {2:.{3}f})".format(*row, decimals)
        ax.text(1.02, place, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
