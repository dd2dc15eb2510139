"""The two ways to average a fit's predictions into marginal means: over a balanced grid, or over the data's rows.

Both return a value for each cell, and its gradient with respect to the parameters. This is the only step that knows
how a row of the design becomes a prediction. The grid supplies rows and their weights, and nothing more.
"""

import numpy as np
from statsmodels.genmod.families import links

from robustgee._reporting.grid.cells import Cells
from robustgee._reporting.grid.grid import Change, Grid
from robustgee._reporting.grid.variables import distinct_rows
from robustgee._typing import Array

# The formula is evaluated on about this many rows at a time.
_BATCH_ROWS = 200_000
# With a wide design the batches are shorter, so that their matrix has about this many entries.
_BATCH_ENTRIES = 20_000_000


def equal_average(grid: Grid, cells: Cells, change: Change | None = None) -> tuple[Array, Array]:
    """Each cell's predictor, averaged equally over the other factors, with the covariates at their means.

    ``change`` is applied to the rows first. A cell that the data cannot estimate is NaN.
    """
    matrix, gaps = grid.mean_rows(cells, change)
    if grid.analysis.study.linear_design is None:
        predictors, gradients = _average_over_whole_grid(grid, cells, change)
    else:
        # The mean of a linear predictor is its value at the mean row.
        predictors = matrix @ grid.analysis.estimates.params
        gradients = matrix
    return np.where(gaps.any(axis=1), np.nan, predictors + grid.offset(by_row=False)), gradients


def _average_over_whole_grid(grid: Grid, cells: Cells, change: Change | None) -> tuple[Array, Array]:
    """The cells' means of a nonlinear function of the design's rows, which takes every combination of the factors."""
    function = grid.analysis.study.function
    params = grid.analysis.estimates.params
    rows = grid.rows(cells, grid.variables.names, change)
    values = []
    gradients = []
    for batch in np.array_split(np.arange(len(rows.frame)), len(rows.frame) // _batch_size(grid) + 1):
        matrix, _ = grid.design.rows(rows.frame.iloc[batch])
        values.append(function.value(params, matrix))
        gradients.append(function.gradient(params, matrix))
    return rows.average(np.concatenate(values)), rows.average(np.vstack(gradients))


def _batch_size(grid: Grid) -> int:
    return min(_BATCH_ROWS, _BATCH_ENTRIES // grid.design.check.shape[1])


def observed_average(
    grid: Grid, cells: Cells, on_link: bool, change: Change | None = None, changed: str | None = None
) -> tuple[Array, Array]:
    """Each cell's mean prediction over the data's rows, as if all the rows were in that cell.

    ``change`` is applied to the rows first, and alters the variable ``changed``. To save work, only the terms that
    read a chosen or changed variable are evaluated again, and only once for each distinct row that they see.
    """
    settings = cells.settings(grid.nesting, grid.values_from_at(cells.levels), grid.reference)
    chosen = list(settings.frame.columns)
    columns, other_variables = _affected_part(grid, chosen, changed)
    codes, representatives = distinct_rows(grid.data, other_variables)
    average = _RowAverage(grid, columns, codes, on_link)

    n_settings = len(settings.frame)
    n_distinct = len(representatives)
    n_batches = min(n_settings * n_distinct // _batch_size(grid) + 1, n_settings)
    averages = []
    for batch in np.array_split(np.arange(n_settings), n_batches):
        # The frame holds a copy of the distinct rows for each setting in the batch.
        frame = grid.data.iloc[np.tile(representatives, len(batch))].reset_index(drop=True)
        for name, values in settings.frame.items():
            frame[name] = values.array.take(batch.repeat(n_distinct))
        matrices, gaps = grid.design.rows(change(frame) if change else frame)
        matrices[gaps.any(axis=1)] = np.nan
        averages += [average(matrix[:, columns]) for matrix in np.split(matrices, len(batch))]

    table = settings.average(np.array(averages))
    if np.isnan(table[:, 0]).all():
        refuse_outer_factors(grid, chosen)
    return table[:, 0], table[:, 1:]


def refuse_outer_factors(grid: Grid, chosen: list[str]) -> None:
    """Raise if the rows keep their own levels of a factor that determines one of the chosen ones."""
    label = grid.variables.label
    for inner, determined in grid.nesting.determined.items():
        for outer in determined:
            if outer in chosen and inner not in chosen:
                raise ValueError(
                    f"{label(inner)!r} is nested in {outer!r}, so a row cannot keep the one and be moved to another "
                    "level of the other. Use over='equal'."
                )


def _affected_part(grid: Grid, chosen: list[str], changed: str | None) -> tuple[list[int], list[str]]:
    """The design columns that must be evaluated again, and the variables besides the chosen ones that those read.

    All of them must be if the mean is nonlinear, or if columns were left out, since estimability depends on whole rows.
    """
    design = grid.design
    if design.left_out or grid.analysis.study.linear_design is None:
        columns = list(range(len(design.fitted_columns)))
        variables = set(grid.variables.names)
    else:
        terms = [term for term in design.described.values() if {*chosen, changed} & set(term.columns)]
        columns = [column for term in terms for column in range(term.span.start, term.span.stop)]
        variables = {name for term in terms for name in term.columns}
    return columns, [name for name in grid.variables.names if name in variables and name not in chosen]


def row_weights(grid: Grid) -> dict[str, Array]:
    """The weights by which the data's rows count in an average over them, by the name of each kind."""
    dataset = grid.dataset
    weights = {"frequencies": dataset.frequencies, "weights": dataset.weights, "numbers of trials": dataset.trials}
    if grid.panel.dropout_weights is not None:
        weights["dropout weights"] = grid.analysis.study.by_row(grid.panel.dropout_weights)
    return {kind: values for kind, values in weights.items() if values is not None}


class _RowAverage:
    """The weighted mean prediction over the data's rows, as a function of new values for some design columns.

    The new values come as a table, and row ``i`` of the data takes row ``codes[i]`` of that table.
    """

    def __init__(self, grid: Grid, columns: list[int], codes: Array, on_link: bool) -> None:
        analysis = grid.analysis
        dataset = grid.dataset
        self.columns = columns
        self.codes = codes
        self.exog = dataset.exog
        self.function = analysis.study.function
        self.is_linear = analysis.study.linear_design is not None
        self.params = analysis.estimates.params
        self.link = links.Identity() if on_link else analysis.estimates.family.link

        weights = np.prod([np.ones(len(codes)), *row_weights(grid).values()], axis=0)
        self.weights = weights / weights.sum()

        # The part of each row's linear predictor that the new values leave as it is.
        self.fixed_part = grid.offset(by_row=True)
        if self.is_linear:
            other_params = self.params.copy()
            other_params[columns] = 0
            self.fixed_part = self.fixed_part + self.exog @ other_params

    def __call__(self, table: Array) -> Array:
        """The mean prediction, followed by its gradient, in one vector."""
        # A nonlinear mean takes all the parameters and all the columns.
        params = self.params[self.columns] if self.is_linear else self.params
        predictor = self.function.value(params, table)[self.codes] + self.fixed_part

        # These are the derivatives of the mean prediction with respect to each row's linear predictor.
        slopes = self.weights * self.link.inverse_deriv(predictor)
        slopes_by_code = np.bincount(self.codes, slopes)
        if self.is_linear:
            gradient = slopes @ self.exog
            gradient[self.columns] = slopes_by_code @ table
        else:
            gradient = slopes_by_code @ self.function.gradient(params, table)
        return np.append(self.weights @ self.link.inverse(predictor), gradient)
