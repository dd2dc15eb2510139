"""Marginal means and trends."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._data.formulas import uses
from robustgee._inference.multiplicity import Adjustment
from robustgee._messages import choose, number
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, estimates
from robustgee._reporting.contrasts import MarginalContrasts, Method, weights_of
from robustgee._reporting.estimates import Estimates, caveats
from robustgee._reporting.grid import Change, Grid, Levels, crossed
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.ratios import logged, ratio_of_means, response_name
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names: TypeAlias = str | Sequence[str] | None
Over: TypeAlias = Literal["equal", "observed"]
Scale: TypeAlias = Literal["response", "link"]

# A slope is a central difference over one of these shares of the column's range. The log of a column that spans several
# decades needs the short ones. Two successive quotients should differ by under the first share below, and must by
# under the second.
_STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
_SETTLED, _UNSETTLED = 1e-5, 1e-2
_ADJUSTED = {
    "tukey": "P-values and intervals are adjusted by Tukey's method",
    "holm": "P-values are adjusted by Holm's method, and intervals by Bonferroni's",
    "mvt": "P-values and intervals are adjusted by the multivariate t",
}


@pickled_as("MarginalMeans")
class MarginalMeans(Estimates):
    """Adjusted means, or slopes, with a row for each cell. ``by`` varies slowest, and then each factor in turn."""

    def __init__(
        self, table: Estimates, shown: Linearized, means: Linearized | None, n_by: int, conditions: list[str]
    ) -> None:
        """``shown`` is on the table's scale, and ``means`` on the response's. The index begins with ``n_by`` levels."""
        vars(self).update(vars(table))
        self._shown, self._means, self._n_by, self._conditions = shown, means, n_by, conditions

    def contrasts(
        self,
        method: Method = "pairwise",
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        adjust: Literal["tukey", "holm", "mvt"] | None = None,
        *,
        control: Hashable | None = None,
    ) -> MarginalContrasts:
        """Compare the levels within each cell of ``by``, the later against the earlier.

        Parameters
        ----------
        method : str or dict
            "pairwise", "control" for each level against one, or "consecutive". A dict names contrasts and gives their
            weights, as a list or by level: ``{"doses - placebo": [-1, 0.5, 0.5]}``.
        scale : "difference", "ratio" or "odds_ratio"
            Differences are on the scale of these means. Ratios are always those of the response's means, which are
            geometric for a response written as ``np.log(y)``.
        adjust : None, "tukey", "holm" or "mvt"
            How p-values and intervals allow for the other contrasts in the same cell of ``by``. Tukey's method is for
            pairwise contrasts. The multivariate t suits any, and under "control" is Dunnett's test.
        control : optional
            The level for ``method="control"``. The default is the first.
        """
        kind = choose("scale", scale, ("difference", "ratio", "odds_ratio"))
        adjustment = choose("adjust", adjust, (None, *_ADJUSTED))
        if adjustment == "tukey" and method != "pairwise":
            raise ValueError("Tukey's adjustment is for method='pairwise'. Use adjust='mvt'.")
        by, within = list(range(self._n_by)), list(range(self._n_by, self._index.nlevels))
        levels = (self._index.droplevel(by) if by else self._index).unique()
        labels, weights = weights_of(method, levels, "-" if kind == "difference" else "/", control)
        n_cells, (source, title) = len(self._index) // len(levels), self._on(kind)
        found = source.combined(np.kron(np.eye(n_cells), weights))

        index = pd.Index(labels * n_cells, name="contrast")
        if by:
            cells = self._index.droplevel(within)[:: len(levels)].repeat(len(labels)).to_frame(index=False)
            index = pd.MultiIndex.from_arrays([*(column for _, column in cells.items()), index])
        errors, notes, families = found.errors, caveats(found) + self._conditions, []
        if adjustment:
            counts = np.isfinite(source.estimate).reshape(n_cells, -1).sum(axis=1)
            for cell, rows in enumerate(np.split(np.arange(len(index)), n_cells)):
                if len(rows := rows[errors[rows] > 0]):
                    covariance = found.take(rows).covariance if adjustment == "mvt" else None
                    families.append(Adjustment.of(adjustment, rows, int(counts[cell]), covariance))
            family = f" within each {' and '.join(self._index.names[: self._n_by])}" if by else ""
            notes.append(f"{_ADJUSTED[adjustment]}{family}.")
        link = None if kind == "difference" else links.Log()
        return MarginalContrasts(index, found.estimate, errors, found.df(), title, notes, link, families)

    def _on(self, kind: str) -> tuple[Linearized, str]:
        """The means on the scale where the contrasts are linear, and what those are called."""
        if kind == "difference":
            return self._shown, f"Difference in {self._title[0].lower()}{self._title[1:]}"
        if self._means is None:
            raise ValueError("Slopes are compared by their differences. Leave scale out.")
        values, analysis = self._means.values, analyses_of(self._means.fits)[0]
        if kind == "ratio" and (found := logged(analysis)):
            natural = replace(self._means, values=found[1] * values, gradients=found[1] * self._means.gradients)
            return natural, f"Geometric mean ratio of {found[0]}"
        if (values <= 0).any() or (kind == "odds_ratio" and (values >= 1).any()):
            needed = "be positive" if kind == "ratio" else "lie between 0 and 1"
            raise ValueError(f"For scale={kind!r} the means must {needed}, and some do not. Use scale='difference'.")
        link, name = (links.Log(), ratio_of_means(analysis)) if kind == "ratio" else (links.Logit(), "odds ratio")
        return self._means.mapped(link, link.deriv), f"{name.capitalize()} of {response_name(analysis)}"

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the means."""
        return pd.DataFrame(self._shown.covariance, self._index, self._index)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """The means with their intervals: against time if that is among the columns, and a series for each group."""
        dataset = analyses_of(self._shown.fits)[0].study.dataset
        time, ways = dataset.sources.get("time"), uses(dataset.design.formula) if dataset.design else {}
        # With no time named, any numbered factor may be the visit.
        unordered = {name for name in ways if time and ways[name] == {"coded"}}
        label = f"{self._title} ({100 - 100 * alpha:g}% interval)"
        return canvas.draw(estimates.means, ax, self.summary_frame(alpha), label, time, unordered)


def marginal_means(
    fits: Fits,
    factors: Names,
    by: Names,
    at: Mapping[str, object] | None,
    over: Over,
    scale: Scale,
    slope: str | None = None,
) -> MarginalMeans:
    """With a ``slope``, the derivatives of the means in that column."""
    is_equal = choose("over", over, ("equal", "observed")) == "equal"
    on_link = choose("scale", scale, ("response", "link")) == "link"
    groups, names = _listed(by), [*_listed(by), *_listed(factors)]
    grids = {analysis: Grid(analysis, at) for analysis in analyses_of(fits)}
    grid = next(iter(grids.values()))
    grid.check_names([*names, *_listed(slope)])
    if len(set(names)) < len(names):
        raise ValueError(f"A column is named twice among {names}. Name each once, as a factor or in by.")
    cells, link = {name: grid.levels(name) for name in names}, grid.analysis.estimates.family.link

    def averaged(analysis: Analysis, change: Change | None = None) -> tuple[Array, Array]:
        own = grids[analysis]
        return own.equal(cells, change) if is_equal else own.observed(cells, on_link, change, slope)

    def quotients(analysis: Analysis, share: float) -> tuple[Array, Array]:
        *changes, distance = grids[analysis].nudges(str(slope), share)
        ends = [averaged(analysis, change) for change in changes]
        if is_equal and not on_link:
            ends = [
                (link.inverse(values), link.inverse_deriv(values)[:, None] * gradients) for values, gradients in ends
            ]
        return (ends[1][0] - ends[0][0]) / distance, (ends[1][1] - ends[0][1]) / distance

    found = Linearized.of(fits, averaged if slope is None else partial(_slopes, quotients))
    means = None if slope else found.mapped(link.inverse, link.inverse_deriv) if is_equal or on_link else found
    is_linked = not (on_link or slope or isinstance(link, links.Identity) or grid.analysis.study.law.is_linear)
    centres, errors = found.estimate, found.errors
    if is_linked and not is_equal:  # So that the intervals stay within the range of the means.
        centres, errors = link(centres), errors * np.abs(link.deriv(centres))
    index = (
        pd.MultiIndex.from_frame(crossed(cells))
        if len(names) > 1
        else next(iter(cells.values()), pd.Index(["all"])).rename(names[0] if names else None)
    )
    conditions = _conditions(grid, cells, is_equal)
    linked = [
        f"Intervals, and tests against zero, are formed on the scale of the {type(link).__name__} link."
    ] * is_linked
    table = Estimates(
        index,
        centres,
        errors,
        found.df(),
        _title(grid, on_link, slope),
        caveats(found) + conditions + linked,
        link if is_linked else None,
    )
    n_by = len(groups) if _listed(factors) else 0  # With no factors, it is the cells of by that are compared.
    return MarginalMeans(table, found if on_link or means is None else means, means, n_by, conditions)


def _slopes(quotients: Callable[[Analysis, float], tuple[Array, Array]], analysis: Analysis) -> tuple[Array, Array]:
    """Each cell's difference quotient over the step that a shorter one confirms best, or NaN if none is confirmed."""
    last = quotients(analysis, _STEPS[0])
    values, gradients, least = np.full(len(last[0]), np.nan), last[1].copy(), np.full(len(last[0]), _UNSETTLED)
    for share in _STEPS[1:]:
        found = quotients(analysis, share)
        errors, moves = (analysis.errors(np.nan_to_num(each)) for each in (last[1], found[1] - last[1]))
        gaps = (np.abs(found[0] - last[0]) + moves) / np.maximum(np.abs(last[0]) + errors, 1e-300)
        better = (gaps < least) & (least > _SETTLED)
        values[better], gradients[better], least[better], last = last[0][better], last[1][better], gaps[better], found
        if (least <= _SETTLED).all():
            break
    return values, gradients


def _listed(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _title(grid: Grid, on_link: bool, slope: str | None) -> str:
    analysis, response = grid.analysis, response_name(grid.analysis)
    kind = "rate" if grid.gives_rates else "risk" if ratio_of_means(analysis) == "risk ratio" else "mean"
    if on_link and not analysis.study.law.is_linear:
        kind = f"{type(analysis.estimates.family.link).__name__.lower()} {kind}"
    return f"{kind.capitalize()} of {response}" if slope is None else f"Slope in {slope} of the {kind} of {response}"


def _over_rows(grid: Grid) -> str:
    if grid.panel.dropout_weights is not None:
        return "Averaged over the rows of the data, with their dropout weights."
    return "Averaged over the rows of the data" + (
        ", so a subject with more rows counts for more." if np.ptp(grid.panel.sizes) else "."
    )


def _conditions(grid: Grid, cells: Levels, is_equal: bool) -> list[str]:
    """What is averaged over, and what is held where."""
    others = (
        grid.others(list(cells))
        if is_equal
        else {name: values for name, values in grid.at.items() if name not in cells and name in grid.data}
    )
    held = [
        f"{name} = {number(values[0]) if values.dtype.kind == 'f' else values[0]}"
        for name, values in others.items()
        if len(values) == 1
    ]
    spread = [name for name, values in others.items() if len(values) > 1]
    notes = [] if is_equal else [_over_rows(grid)]
    notes += [f"Averaged equally over the levels of {', '.join(spread)}."] * bool(spread) + [
        f"At {', '.join(held)}."
    ] * bool(held)
    if grid.gives_rates:
        notes.append(f"Rates are for an exposure of {np.exp(grid.offset(False)):.6g}.")
    elif grid.dataset.offset is not None and is_equal:
        notes.append(f"The offset is {grid.offset(False):.4g}.")
    return [" ".join(notes)] * bool(notes)
