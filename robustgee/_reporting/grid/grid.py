"""The reference grid: the values of the formula's variables at which marginal means are predicted.

A design leaves out the columns that empty cells make redundant. For any row, ``Design.rows`` also gives its gaps:
how far each of those columns is from the value that the fitted columns imply. A combination of rows can be estimated
only if the same combination of their gaps is zero.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._messages import suggest
from robustgee._reporting.grid.cells import Cells, WeightedRows
from robustgee._reporting.grid.nesting import Levels, Nesting
from robustgee._reporting.grid.variables import Variables
from robustgee._typing import Array

# A numeric variable with more values than this is not taken for a factor, unless it is written as one.
_MOST_LEVELS = 30
# A mean is rounding error if it is under this share of the mean of the absolute values.
_CANCELLED = 1e-12

#: A function that returns the rows of a frame with some variable moved.
Change = Callable[[pd.DataFrame], pd.DataFrame]


def _as_index(values: object) -> pd.Index:
    """One value or several, as an Index."""
    return pd.Index(values if pd.api.types.is_list_like(values) else [values])


class Grid:
    """A fit's formula with its variables, and the values at which to hold them.

    ``named`` are the columns whose means are wanted, and ``at`` overrides the data's values of any columns.
    """

    def __init__(self, analysis: Analysis, named: Sequence[str] = (), at: Mapping[str, object] | None = None) -> None:
        self.analysis = analysis
        self.panel = analysis.fit.panel
        dataset = analysis.study.dataset
        if dataset.design is None or dataset.frame is None:
            raise ValueError("This follows the formula, and the model has none. Build it with robustgee.formula.api.")
        self.dataset = dataset
        self._columns = dataset.design.frame.columns
        if not isinstance(at, Mapping | None):
            raise TypeError(f"at must be a dict of columns and their values, like {{'week': [4, 8]}}, not {at!r}.")
        self.at = {name: _as_index(values) for name, values in (at or {}).items()}
        self.check_names(named)
        self.check_names(set(self.at) - {dataset.sources.get("offset"), dataset.sources.get("exposure")})
        for values in self.at.values():
            if not len(values) or values.hasnans or not values.is_unique:
                raise ValueError("Each column of at needs one or more distinct values, none of them missing.")

        self.variables = Variables.of(dataset.design, dataset.frame, {*named, *self.at})
        self.design = self.variables.design
        self.data = self.variables.data
        self.nesting = Nesting(self.variables)
        self._check_nested_levels()

    def check_names(self, names: Iterable[str]) -> None:
        """Raise unless each name is that of a column that the formula's terms read."""
        for name in names:
            if name not in self._columns:
                raise ValueError(
                    f"{name!r} is not a column that the formula's terms read. {suggest(name, self._columns)}"
                )

    def _check_nested_levels(self) -> None:
        """Raise if ``at`` gives a factor of a nesting a level that it lacks, which would otherwise be passed over."""
        for name in self.at.keys() & self.nesting.closure(self.nesting.outer):
            known = self.variables.distinct_values(name)
            for value in self.at[name]:
                if value not in known:
                    raise ValueError(f"{value!r} is not a category of {name!r}. {suggest(value, known)}")

    def levels(self, name: str) -> pd.Index:
        """The values of a variable whose means are wanted."""
        if name in self.at:
            return self.at[name]
        values = self.variables.distinct_values(name)
        if len(values) > _MOST_LEVELS and not self.variables.is_coded(name):
            raise ValueError(f"{name!r} has {len(values)} values. Choose some, as in at={{{name!r}: [...]}}.")
        return values

    def cells(self, names: Sequence[str]) -> Cells:
        """The combinations of the variables' values that can exist."""
        cells = Cells.crossing({name: self.levels(name) for name in names}).possible(self.nesting, self.reference)
        if not len(cells):
            raise ValueError("at gives a nested factor no level that belongs to the other levels. Choose others.")
        return cells

    @cached_property
    def reference(self) -> Levels:
        """The values of each variable: those in ``at``, or else a factor's levels or a covariate's mean."""
        levels = {name: self._reference(name) for name in self.variables.names}
        # Choosing some sites leaves only the arms that have one of them.
        for inner in self.at.keys() & self.nesting.determined.keys():
            for outer in set(self.nesting.determined[inner]) - self.at.keys():
                codes = self.nesting.combinations([outer, inner], levels)[outer]
                levels[outer] = levels[outer][np.unique(codes)]
        return levels

    def _reference(self, name: str) -> pd.Index:
        if name in self.at or self.variables.is_factor(name):
            return self.levels(name)
        column = self.data[name]
        if self.dataset.frequencies is not None:
            column = column.repeat(self.dataset.frequencies)
        return pd.Index([column.mean()])

    def values_from_at(self, excluded: Collection[str]) -> Levels:
        """The values that ``at`` gives to any other variables."""
        return {name: values for name, values in self.at.items() if name not in excluded and name in self._columns}

    def rows(self, cells: Cells, variables: Iterable[str], change: Change | None = None) -> WeightedRows:
        """The rows and weights that give each cell's mean of any function of the variables, after any change."""
        rows = cells.rows(self.nesting, self.reference, variables)
        return rows._replace(frame=change(rows.frame)) if change else rows

    def mean_rows(
        self, cells: Cells, change: Change | None = None, terms: Iterable[str] | None = None
    ) -> tuple[Array, Array]:
        """Each cell's mean row of the design, and that row's gaps. Only the given ``terms`` count, if any are given.

        Each term is averaged over its own variables alone. So the work grows with the size of the largest term, and
        not with the product of the sizes of all the factors.
        """
        design = self.design
        means = np.zeros((len(cells), design.check.shape[1]))
        for name in design.described if terms is None else terms:
            term = design.described[name]
            rows = self.rows(cells, term.columns, change)
            matrix = design.term_matrix(name, rows.frame)
            mean = rows.average(matrix)
            # A coding that sums to zero must give exactly zero, or a test would take the remainder for a contrast.
            mean[np.abs(mean) < _CANCELLED * rows.average(np.abs(matrix))] = 0
            means[:, term.span] = mean
        means[np.isnan(means).any(axis=1)] = np.nan
        return design.split(means)

    @property
    def gives_rates(self) -> bool:
        """Whether the means are rates. They are under the log link, where an offset is the log of an exposure."""
        return isinstance(self.analysis.estimates.family.link, links.Log) and self.panel.predictor.offset is not None

    def offset(self, by_row: bool) -> Array | float:
        """The total offset to add to the linear predictor.

        It is the one that ``at`` gives, if any. Otherwise rates get none, which is an exposure of 1. Other means get
        the data's own offset: each row's under ``by_row``, and else their mean.
        """
        chosen = {}
        for role in ("offset", "exposure"):
            name = self.dataset.sources.get(role)
            if name in self.at:
                values = self.at[name]
                if len(values) > 1 or (role == "exposure" and values[0] <= 0):
                    raise ValueError("at takes one value for an offset, or one positive value for an exposure.")
                chosen[role] = values[0]
        if chosen or self.gives_rates or self.dataset.offset is None:
            return float(chosen.get("offset", 0) + np.log(chosen.get("exposure", 1)))
        if by_row:
            return self.dataset.offset
        return float(np.average(self.dataset.offset, weights=self.dataset.frequencies))

    def central_difference(self, name: str, share: float) -> tuple[Change, Change, float]:
        """The changes that move a variable down and up by a share of its range, and the distance between the two.

        A value within the data's range stays within it, as a spline needs. Near an end of the range, both of its
        points therefore shift inwards, and keep their distance.
        """
        column = self.data[name]
        if not self.variables.has_slope(name):
            raise ValueError(f"{name!r} is a factor or a date, and has no slope. Compare its marginal_means.")
        low = float(column.min())
        high = float(column.max())
        # The step must be well above the rounding error of the variable's largest value.
        shortest_step = 1e3 * float(np.spacing(max(-low, high)))
        step = max(share * (high - low), shortest_step)

        def moved(frame: pd.DataFrame, shift: float, lowest: float, highest: float) -> pd.DataFrame:
            if name not in frame:
                return frame
            values = frame[name].to_numpy(float)
            is_within_range = (low <= values) & (values <= high)
            clipped = np.clip(values + shift, lowest, highest)
            return frame.assign(**{name: np.where(is_within_range, clipped, values + shift)})

        def down(frame: pd.DataFrame) -> pd.DataFrame:
            return moved(frame, -step, low, high - 2 * step)

        def up(frame: pd.DataFrame) -> pd.DataFrame:
            return moved(frame, step, low + 2 * step, high)

        return down, up, 2 * step
