"""The rows of the grid that make up each cell, and their weights.

A cell is one combination of the values of the variables whose means are wanted. Its rows run over the levels of the
other factors. Those count equally, and the levels of a nested factor count equally within each level of the outer.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from robustgee._reporting.grid.nesting import Levels, Nesting
from robustgee._reporting.grid.variables import distinct_rows
from robustgee._typing import Array

# A grid with more rows than this is refused.
_MOST_ROWS = 2_000_000
# The columns that a frame of codes has besides the variables. Being numbers, their labels are no variable's name.
_CELL = 0
_WEIGHT = 1
_SHARE = 2


def _check_size(n_rows: int) -> None:
    if n_rows > _MOST_ROWS:
        raise ValueError(f"The grid would have {n_rows:,} rows. Name fewer factors, or choose some levels with at=.")


def _crossed(codes: pd.DataFrame, name: str, n_levels: int) -> pd.DataFrame:
    """Each row once for every level of one more variable."""
    _check_size(len(codes) * n_levels)
    repeated = {label: column.to_numpy().repeat(n_levels) for label, column in codes.items()}
    return pd.DataFrame(repeated | {name: np.tile(np.arange(n_levels), len(codes))})


def _decoded(codes: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    values = {name: levels[name].take(codes[name].to_numpy(int)) for name in codes if name in levels}
    return pd.DataFrame(values, index=range(len(codes)))


class WeightedRows(NamedTuple):
    """Rows of the grid, and the weights by which they are averaged into cells.

    Cells that differ only in variables that the rows do not hold have the same average. So ``weights`` has a row for
    each distinct average and a column for each row of ``frame``, and ``positions`` gives each cell's average.
    """

    frame: pd.DataFrame
    weights: sparse.csr_array
    positions: Array

    def average(self, values: Array) -> Array:
        """Each cell's weighted mean of the values, of which there is one or a row for each row of the frame."""
        return (self.weights @ values)[self.positions]


@dataclass(frozen=True, eq=False)
class Cells:
    """The values of some variables, and a row of ``codes`` for each cell: its positions among those values."""

    levels: Levels
    codes: pd.DataFrame

    @classmethod
    def crossing(cls, levels: Levels) -> Self:
        """Every combination of the variables' values, with the first variable varying slowest."""
        _check_size(prod(len(values) for values in levels.values()))
        codes = pd.DataFrame(index=range(1))
        for name, values in levels.items():
            codes = _crossed(codes, name, len(values))
        return cls(levels, codes)

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def index(self) -> pd.Index:
        """The cells' labels in a table."""
        if not self.levels:
            return pd.Index(["all"])
        if len(self.levels) > 1:
            return pd.MultiIndex.from_frame(_decoded(self.codes, self.levels))
        name = next(iter(self.levels))
        return self.levels[name].take(self.codes[name].to_numpy()).rename(name)

    def _numbered(self) -> pd.DataFrame:
        numbered = self.codes.copy()
        numbered[_CELL] = np.arange(len(self))
        return numbered

    def _only(self, rows: pd.DataFrame) -> "Cells":
        """The cells that some of the numbered rows belong to."""
        return Cells(self.levels, self.codes.iloc[np.unique(rows[_CELL])].reset_index(drop=True))

    def possible(self, nesting: Nesting, others: Levels) -> "Cells":
        """The cells without those that cannot exist, such as a site in an arm that is not its own."""
        return self._only(nesting.completed(self._numbered(), others | self.levels))

    def observed(self, nesting: Nesting) -> "Cells":
        """The cells in which each nested factor has one of the levels that the data have there."""
        return self._only(nesting.observed(self._numbered(), self.levels))

    def settings(self, nesting: Nesting, chosen: Levels, others: Levels) -> WeightedRows:
        """Each cell with every combination of the ``chosen`` values of more variables, which count equally."""
        levels = others | chosen | self.levels
        rows = self._numbered()
        for name, values in chosen.items():
            rows = _crossed(rows, name, len(values))
        rows = nesting.completed(rows, levels)
        counts = np.bincount(rows[_CELL], minlength=len(self))
        if not counts.all():
            raise ValueError("at gives a nested factor no level that belongs to some of the cells. Choose others.")
        rows[_WEIGHT] = 1 / counts[rows[_CELL]]
        return _weighted(rows, levels, len(self), np.arange(len(self)))

    def rows(self, nesting: Nesting, others: Levels, variables: Iterable[str]) -> WeightedRows:
        """The rows that give each cell's mean of any function of the variables. ``others`` has their values."""
        levels = others | self.levels
        given = self.codes
        if any(name in nesting.determined for name in given):
            given = nesting.completed(self._numbered(), levels).set_index(_CELL).reindex(range(len(self)))
        needed = nesting.closure(variables, list(given))
        given = given[[name for name in needed if name in given]]
        positions, representatives = distinct_rows(given, list(given))

        codes = given.to_numpy(float)[representatives]
        is_impossible = np.isnan(codes).any(axis=1)  # An imputed data set may lack a cell that another has.
        columns = dict(zip(given, np.nan_to_num(codes).astype(int).T, strict=True))
        rows = pd.DataFrame({**columns, _CELL: np.arange(len(codes)), _WEIGHT: np.where(is_impossible, np.nan, 1.0)})
        for name in needed:
            if name in rows:
                continue
            if name in nesting.outer:
                rows = _within(rows, name, nesting.combinations([*nesting.outer[name], name], levels))
            else:
                rows = _crossed(rows, name, len(levels[name]))
                rows[_WEIGHT] /= len(levels[name])
        return _weighted(rows, levels, len(representatives), positions)


def _within(rows: pd.DataFrame, name: str, combinations: pd.DataFrame) -> pd.DataFrame:
    """Each row once for every level that a nested variable has there. A row where it has none gets a weight of NaN."""
    outer = [column for column in combinations if column != name]
    shares = combinations.copy()
    shares[_SHARE] = 1 / combinations.groupby(outer)[name].transform("size")
    rows = rows.merge(shares, how="left", on=outer)
    _check_size(len(rows))
    rows[_WEIGHT] *= rows.pop(_SHARE)
    rows[name] = rows[name].fillna(0).astype(int)
    return rows


def _weighted(rows: pd.DataFrame, levels: Levels, n_averages: int, positions: Array) -> WeightedRows:
    places = (rows[_CELL].to_numpy(), np.arange(len(rows)))
    weights = sparse.csr_array((rows[_WEIGHT].to_numpy(), places), shape=(n_averages, len(rows)))
    return WeightedRows(_decoded(rows, levels), weights, positions)
