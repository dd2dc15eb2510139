"""A fit, as its plots see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.report import REDUCED
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._data.rows import align, column_of
from robustgee._estimators.m.correction import Corrected
from robustgee._plots.canvas import COLOURS, literal
from robustgee._typing import Array, Column
from robustgee.norms import LeastSquares

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Scene:
    """What the plots show, in the panel's order. ``groups`` maps a legend entry to its rows."""

    panel: Panel
    dataset: Dataset
    mean: Array
    weights: Array
    standardized: Array
    groups: dict[str, Array]
    analysis: Analysis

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
        return cls(
            fit.panel, dataset, fit.solution.mean, fit.solution.weights, fit.standardized_residuals, groups, analysis
        )

    @property
    def is_low(self) -> Array:
        return self.weights < REDUCED

    @property
    def low_label(self) -> str:
        return f"weight below {REDUCED}"

    @property
    def is_binary(self) -> bool:
        return self.dataset.is_zero_or_one

    @property
    def exposure(self) -> Array | None:
        """Under the log link, what an exposure or offset multiplies each mean by."""
        offset = self.panel.predictor.offset
        return (
            np.exp(offset)
            if offset is not None and isinstance(self.analysis.estimates.family.link, links.Log)
            else None
        )

    def per_unit(self, values: Array) -> Array:
        return values if (exposure := self.exposure) is None else values / exposure

    def quantile_residuals(self) -> Array | None:
        """Dunn and Smyth's (1996): normal if the family is right. None where the fit takes the errors for symmetric."""
        fit = self.analysis.fit
        if fit.law.symmetric:
            return None
        at = Corrected.of(fit.panel, fit.solver.law, LeastSquares(), self.mean, fit.solution.state.dispersion)
        if (found := at.law.distribution(fit.panel.endog, at.mean, at.dispersion, fit.panel.trials)) is None:
            return None
        shares = found[0] + np.random.default_rng(0).random(len(self.mean)) * (found[1] - found[0])
        return special.ndtri(np.clip(shares, 1e-15, 1 - 1e-15))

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
