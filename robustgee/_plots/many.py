"""Plots of many fits: power against the number of subjects, and a volcano of many responses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._plots import canvas
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A p-value is drawn as at least this.
_LEAST_PVALUE = 1e-300


def power_curves(ax: Axes, sizes: Array, curves: dict[str, Array], limits: dict[str, Array]) -> None:
    """A line for each named curve. One that has (2, n) ``limits`` is simulated, and gets points with bars."""
    for (name, power), colour in zip(curves.items(), canvas.COLOURS, strict=False):
        if name in limits:
            bars = 100 * np.abs(limits[name] - power)
            ax.errorbar(sizes, 100 * power, bars, fmt="o-", color=colour, capsize=3, markersize=4, label=name)
        else:
            ax.plot(sizes, 100 * power, color=colour, label=name)
    ax.set(xlabel="Subjects in all", ylabel="Power, %", ylim=(0, 102), yticks=range(0, 101, 10))
    ax.grid(axis="y", linewidth=0.4, alpha=0.6)
    ax.legend(frameon=False, loc="lower right")


def volcano(ax: Axes, estimates: pd.Series, pvalues: Array, is_found: Array, term: str, alpha: float) -> None:
    x = estimates.to_numpy()
    y = -np.log10(np.maximum(pvalues, _LEAST_PVALUE))
    canvas.dots(ax, x[~is_found], y[~is_found], canvas.COLOURS[0], f"q > {alpha:g} ({(~is_found).sum():,})")
    canvas.dots(ax, x[is_found], y[is_found], canvas.ALERT, f"q \u2264 {alpha:g} ({is_found.sum():,})")
    ax.axvline(0, color="grey", linewidth=0.6)
    ax.set(xlabel=f"Coefficient of {canvas.literal(term)}", ylabel="\u2212log\u2081\u2080 p")
    canvas.add_legend(ax)
    strongest = np.argsort(-y)[: is_found.sum()]
    canvas.name_points(ax, estimates.index, strongest, x[strongest], y[strongest])
