"""Computing marginal means and trends, and the title and notes of their table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._messages import choose, number, warn
from robustgee._reporting.estimates import Estimates, caveats
from robustgee._reporting.grid.averages import equal_average, observed_average, row_weights
from robustgee._reporting.grid.cells import Cells
from robustgee._reporting.grid.grid import Change, Grid
from robustgee._reporting.linearized import Fits, Linearized, analyses_of, check_size
from robustgee._reporting.means.quantities import (
    OriginalScale,
    capitalized,
    centre_name,
    original_scale,
    ratio_of_means,
    response_name,
)
from robustgee._reporting.means.table import MarginalMeans
from robustgee._typing import Array

Names: TypeAlias = str | Sequence[str] | None
Over: TypeAlias = Literal["equal", "observed"]
Scale: TypeAlias = Literal["response", "link"]
Transform: TypeAlias = Literal["auto", "log", "log2", "log10", "log1p", "sqrt", "logit"] | None

# A slope is a central difference over one of these shares of the variable's range. The short ones are needed for the
# log of a variable that spans several decades.
_STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
# No shorter step is needed once two successive difference quotients agree to within this relative error.
_TARGET_ERROR = 1e-5
# A slope is NaN unless two successive difference quotients agree to within this relative error.
_LARGEST_ERROR = 1e-2


@dataclass(frozen=True, eq=False)
class Plan:
    """The rows of a table, with a grid for each fit. If ``slope`` names a variable, the table has derivatives in it.

    ``n_by``, ``conditions`` and ``covariates`` are as for ``MarginalMeans``.
    """

    grids: dict[Analysis, Grid]
    cells: Cells
    is_equal: bool
    slope: str | None
    n_by: int
    conditions: list[str]
    covariates: list[str]

    @classmethod
    def of(
        cls,
        fits: Fits,
        factors: Names,
        by: Names,
        at: Mapping[str, object] | None,
        over: Over,
        slope: str | None = None,
    ) -> "Plan":
        is_equal = choose("over", over, ("equal", "observed")) == "equal"
        by_names = listed(by)
        factor_names = listed(factors)
        names = by_names + factor_names
        if len(set(names)) < len(names):
            raise ValueError(f"A column is named twice among {names}. Name each once, as a factor or in by.")
        grids = {analysis: Grid(analysis, names, at) for analysis in analyses_of(fits)}
        grid = next(iter(grids.values()))
        grid.check_names(listed(slope))
        if is_equal:
            grid.variables.require_values_of_covariates({*names, *grid.at})
        cells = grid.cells(names)
        check_size(list(grids), len(cells), "means", "Name fewer factors, or choose some levels with at=.")
        # With no factors, it is the cells of ``by`` that are compared.
        n_by = len(by_names) if factor_names else 0
        covariates = [name for name in names if grid.variables.has_slope(name)]
        return cls(grids, cells, is_equal, slope, n_by, _conditions(grid, cells, is_equal), covariates)


def marginal_means(
    fits: Fits, plan: Plan, scale: Scale, transform: Transform, average: Callable[["Request"], Linearized] | None = None
) -> MarginalMeans:
    """The table of marginal means or of their slopes. ``average`` may take the place of the fits' own averages."""
    on_link = choose("scale", scale, ("response", "link")) == "link"
    grid = next(iter(plan.grids.values()))
    if on_link and transform is not None:
        raise ValueError("transform gives means on the original scale. Leave out either it or scale='link'.")
    link = original_scale(grid.analysis, transform) or grid.analysis.estimates.family.link
    return table_of(fits, plan, Request(plan.grids, plan.cells, link, plan.is_equal, on_link, plan.slope), average)


def table_of(
    fits: Fits, plan: Plan, request: "Request", average: Callable[["Request"], Linearized] | None = None
) -> MarginalMeans:
    grid = next(iter(plan.grids.values()))
    link = request.link
    # ``averages`` are as computed, ``means`` are on the scale of the response, and ``shown`` on that of the table.
    if plan.slope is None:
        averages = average(request) if average else Linearized.of(fits, request.averages)
        if isinstance(link, OriginalScale) and link.is_impossible(averages.values).any():
            warn(
                f"Some means of {response_name(grid.analysis)} are negative, and so are no square roots. They are NaN."
            )
            averages = replace(averages, values=np.where(link.is_impossible(averages.values), np.nan, averages.values))
        means = averages
        if request.averages_predictors:
            means = averages.mapped(link.inverse, link.inverse_deriv)
        shown = averages if request.on_link else means
    else:
        averages = Linearized.of(fits, request.slopes)
        means = None
        shown = averages

    table = _table(request, grid, averages, plan.conditions)
    return MarginalMeans(table, shown, means, plan.n_by, plan.conditions, plan.covariates)


def listed(names: Names) -> list[str]:
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    return list(names)


@dataclass(frozen=True, eq=False)
class Request:
    """The means or slopes that were asked for, with a grid for each fit.

    Each method takes one fit, and returns a value for each cell with its gradient in the parameters. The inverse of
    ``link`` leads from the predictor to the mean: it is the family's link, or the transformation that is to be undone.
    """

    grids: dict[Analysis, Grid]
    cells: Cells
    link: links.Link
    is_equal: bool
    on_link: bool
    slope: str | None

    @property
    def averages_predictors(self) -> bool:
        """Whether it is the predictors that are averaged, and not the means that follow from them."""
        return self.is_equal or self.on_link or isinstance(self.link, OriginalScale)

    def averages(self, analysis: Analysis, change: Change | None = None) -> tuple[Array, Array]:
        """The cells' averages, of the predictors or of the means."""
        grid = self.grids[analysis]
        if self.is_equal:
            return equal_average(grid, self.cells, change)
        return observed_average(grid, self.cells, self.on_link, change, self.slope)

    def slopes(self, analysis: Analysis) -> tuple[Array, Array]:
        """Each cell's difference quotient over the step that the next shorter one confirms best.

        The relative error of a quotient is judged by how much it changes, and the standard error of that change,
        beside its own size and standard error. A cell in which no step is confirmed gets NaN.
        """
        values, gradients = self._difference_quotients(analysis, _STEPS[0])
        best_values = np.full(len(values), np.nan)
        best_gradients = gradients.copy()
        best_errors = np.full(len(values), _LARGEST_ERROR)
        for share in _STEPS[1:]:
            next_values, next_gradients = self._difference_quotients(analysis, share)
            size = np.abs(values) + analysis.errors(np.nan_to_num(gradients))
            change = np.abs(next_values - values) + analysis.errors(np.nan_to_num(next_gradients - gradients))
            relative_errors = change / np.maximum(size, 1e-300)

            is_better = (relative_errors < best_errors) & (best_errors > _TARGET_ERROR)
            best_values[is_better] = values[is_better]
            best_gradients[is_better] = gradients[is_better]
            best_errors[is_better] = relative_errors[is_better]
            if (best_errors <= _TARGET_ERROR).all():
                break
            values = next_values
            gradients = next_gradients
        return best_values, best_gradients

    def _difference_quotients(self, analysis: Analysis, share: float) -> tuple[Array, Array]:
        """The central differences of the means, for a step of this share of the variable's range."""
        down, up, distance = self.grids[analysis].central_difference(str(self.slope), share)
        lower_values, lower_gradients = self._on_table_scale(analysis, down)
        upper_values, upper_gradients = self._on_table_scale(analysis, up)
        return (upper_values - lower_values) / distance, (upper_gradients - lower_gradients) / distance

    def _on_table_scale(self, analysis: Analysis, change: Change) -> tuple[Array, Array]:
        """The cells' averages, on the scale that was asked for."""
        values, gradients = self.averages(analysis, change)
        if self.averages_predictors and not self.on_link:
            return self.link.inverse(values), self.link.inverse_deriv(values)[:, None] * gradients
        return values, gradients


def _table(request: Request, grid: Grid, averages: Linearized, conditions: list[str]) -> Estimates:
    """The printed table. Intervals of means are formed on the scale of the link, to keep within the means' range."""
    link = request.link
    analysis = grid.analysis
    is_undone = isinstance(link, OriginalScale)
    uses_link = request.slope is None and not request.on_link and (is_undone or not analysis.study.law.is_linear)
    estimates = averages.estimate
    errors = averages.errors
    notes = caveats(averages) + conditions
    if request.slope is None:
        notes += analysis.study.specification.centre_notes(analysis.study.law)
    if uses_link and is_undone:
        notes.append(
            f"Averages, intervals and tests against zero are formed on the scale of {response_name(analysis)}."
        )
    elif uses_link:
        notes.append(f"Intervals, and tests against zero, are formed on the scale of the {type(link).__name__} link.")
    if uses_link and not request.averages_predictors:
        errors = errors * np.abs(link.deriv(estimates))
        estimates = link(estimates)
    title = _title(request, grid)
    return Estimates(request.cells.index, estimates, errors, averages.df(), title, notes, link if uses_link else None)


def _title(request: Request, grid: Grid) -> str:
    analysis = grid.analysis
    quantity = centre_name(analysis)
    subject = response_name(analysis)
    if isinstance(request.link, OriginalScale):
        quantity = request.link.name_of(quantity)
        subject = request.link.original
    elif grid.gives_rates:
        quantity = "rate" if quantity == "mean" else f"{quantity} rate"
    elif ratio_of_means(analysis) == "risk ratio":
        quantity = "risk"
    if request.on_link and not analysis.study.law.is_linear:
        quantity = f"{type(request.link).__name__.lower()} {quantity}"
    if request.slope is None:
        return capitalized(f"{quantity} of {subject}")
    return f"Slope in {request.slope} of the {quantity} of {subject}"


def _conditions(grid: Grid, cells: Cells, is_equal: bool) -> list[str]:
    """The note that says what is averaged over and what is held at which value, or no note if nothing is."""
    label = grid.variables.label
    sentences = []
    if is_equal:
        determined = {outer for name in cells.levels for outer in grid.nesting.determined.get(name, ())}
        others = {name: values for name, values in grid.reference.items() if name not in {*cells.levels, *determined}}
    else:
        others = grid.values_from_at(cells.levels)
        sentences.append(_how_rows_count(grid))

    averaged = [name for name, values in others.items() if len(values) > 1]
    if averaged:
        sentences.append(f"Averaged equally over the levels of {', '.join(map(label, averaged))}.")
    for name in averaged:
        if is_equal and name in grid.nesting.outer:
            outer = " and ".join(map(label, grid.nesting.outer[name]))
            sentences.append(f"As {label(name)} is nested in {outer}, it is averaged over the levels that each has.")
    held = [f"{label(name)} = {_single_value(values)}" for name, values in others.items() if len(values) == 1]
    if held:
        sentences.append(f"At {', '.join(held)}.")

    if grid.gives_rates:
        sentences.append(f"Rates are for an exposure of {np.exp(grid.offset(by_row=False)):.6g}.")
    elif grid.dataset.offset is not None and is_equal:
        sentences.append(f"The offset is {grid.offset(by_row=False):.4g}.")
    return [" ".join(sentences)] if sentences else []


def _single_value(values: pd.Index) -> str:
    if values.dtype.kind == "f":
        return number(values[0])
    return f"{values[0]}"


def _how_rows_count(grid: Grid) -> str:
    weights = row_weights(grid)
    if weights:
        return f"Averaged over the rows of the data, with their {' and '.join(weights)}."
    if np.ptp(grid.panel.sizes):
        return "Averaged over the rows of the data, so a subject with more rows counts for more."
    return "Averaged over the rows of the data."
