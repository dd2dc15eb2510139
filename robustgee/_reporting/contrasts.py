"""Contrasts among marginal means: their weights, labels and scales."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from robustgee._messages import choose, level_label, suggest
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, estimates
from robustgee._reporting.estimates import Estimates
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Weights: TypeAlias = Sequence[float] | Array | Mapping[Hashable, float]
Method: TypeAlias = Literal["pairwise", "control", "consecutive"] | Mapping[str, Weights] | Mapping[Hashable, float]


def weights_of(method: Method, levels: pd.Index, sign: str, control: Hashable | None) -> tuple[list[str], Array]:
    """Each contrast's label, and its weights on the levels. ``sign`` stands between two levels in a label."""
    if control is not None and method != "control":
        raise ValueError(
            "control names the level that method='control' compares with. Leave it out, or use that method."
        )
    if isinstance(method, Mapping) and method:
        named = {"contrast": method} if all(map(np.isscalar, method.values())) else method
        return list(map(str, named)), np.array([_weights(each, levels) for each in named.values()])
    if len(levels) < 2:
        raise ValueError("There is one mean only, and nothing to compare. Name the factor whose levels are to differ.")
    places, base = range(len(levels)), 0 if control is None else _place(control, levels)
    pairs = {
        "pairwise": list(combinations(places, 2)),
        "control": [(base, other) for other in places if other != base],
        "consecutive": list(pairwise(places)),
    }
    chosen, identity = pairs[choose("method", method, pairs)], np.eye(len(levels))
    names = _named(levels)
    labels = [f"{names[later]} {sign} {names[earlier]}" for earlier, later in chosen]
    return labels, np.array([identity[later] - identity[earlier] for earlier, later in chosen])


def _named(levels: pd.Index) -> list[str]:
    """A bare number says nothing, so it comes with its column's name."""
    columns = [levels.get_level_values(place) for place in range(levels.nlevels)]
    parts = [
        [f"{column.name} " * (column.dtype.kind in "fiub") + level_label(level) for level in column]
        for column in columns
    ]
    return list(map(" ".join, zip(*parts, strict=True)))


def _place(level: Hashable, levels: pd.Index) -> int:
    if level not in list(levels):
        raise ValueError(f"{level!r} is not one of the levels. {suggest(level, levels)}")
    return list(levels).index(level)


def _weights(given: object, levels: pd.Index) -> Array:
    if isinstance(given, Mapping | pd.Series):
        weights = np.zeros(len(levels))
        weights[[_place(level, levels) for level in dict(given)]] = list(dict(given).values())
    else:
        weights = np.asarray(given, dtype=float)
    if weights.shape != (len(levels),) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(f"A contrast needs a finite weight for each of the levels {list(levels)}, and not all zero.")
    return weights


@pickled_as("MarginalContrasts")
class MarginalContrasts(Estimates):
    """Differences, ratios or odds ratios of marginal means. Ratios are tested against 1."""

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """A forest plot, with ratios on a log scale."""
        label = f"{self._title} ({100 - 100 * alpha:g}% {'simultaneous ' * bool(self._families)}interval)"
        frame = self.summary_frame(alpha)
        return canvas.draw(
            estimates.forest, ax, frame, label, self._link is not None, height=min(1.3 + 0.35 * len(frame), 20)
        )
