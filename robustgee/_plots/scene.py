"""A fit, as its plots see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._data.rows import align, column_of
from robustgee._plots.canvas import COLOURS, literal
from robustgee._typing import Array, Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A row is marked below Huber's weight at two standard deviations, or at 2.7 if that would mark a crowd.
_LOW, _LOWER, _CROWD = 0.7, 0.5, 0.15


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
    def of(cls, analysis: Analysis, by: Column | None = None) -> Scene:
        fit, dataset, order = analysis.fit, analysis.study.dataset, analysis.study.order
        column = _grouping(dataset, fit.panel, order) if by is None else by
        groups = {"": np.ones(len(order), dtype=bool)}
        if column is not None:
            frame = pd.DataFrame(index=dataset.index) if dataset.frame is None else dataset.frame
            values = column_of(frame, column, "by") if isinstance(column, str) else align(column, dataset.index, "by")
            codes, levels = pd.factorize(values.iloc[order], sort=True)
            if len(levels) > len(COLOURS):
                raise ValueError(
                    f"by has {len(levels)} values, and a plot can show {len(COLOURS)}. Bin it with pandas.cut."
                )
            groups = {
                literal(f"{values.name} = {level}").lstrip("_"): codes == code for code, level in enumerate(levels)
            }
        return cls(fit.panel, dataset, fit.solution.mean, fit.solution.weights, fit.standardized_residuals, groups)

    @property
    def low(self) -> float:
        """The weight below which a row is marked."""
        return _LOW if (self.weights < _LOW).mean() < _CROWD else _LOWER

    def time_bins(self, most: int) -> Array:
        """Each row's visit, or its bin where there are more visits than a plot can show."""
        if len(self.panel.visit_times) <= most:
            return self.panel.visit
        return np.searchsorted(np.quantile(self.panel.time, np.linspace(0, 1, 11)[1:-1]), self.panel.time)

    def label_time(self, ax: Axes) -> None:
        labels, times = self.dataset.visit_labels, self.panel.visit_times
        ax.set_xlabel(literal(labels.name))
        if len(times) <= 8 or not pd.api.types.is_numeric_dtype(labels):
            shown = np.unique(np.linspace(0, len(times) - 1, min(len(times), 8 if len(times) <= 8 else 4)).astype(int))
            names = labels[shown].map("{:g}".format) if labels.dtype.kind == "f" else labels[shown].astype(str)
            ax.set_xticks(times[shown], [literal(name) for name in names])


def _grouping(dataset: Dataset, panel: Panel, order: Array) -> str | None:
    if dataset.design is None or dataset.frame is None:
        return None
    for name in dataset.design.frame.columns:
        codes = pd.factorize(column_of(dataset.frame, name, "by"))[0][order]
        if 0 < codes.max() < len(COLOURS) and (codes == panel.expand(codes[panel.bounds[:-1]])).all():
            return str(name)
    return None
