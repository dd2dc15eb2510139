"""The rows at which marginal means are predicted, and the averages over them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._data.formulas import sides, uses
from robustgee._messages import suggest
from robustgee._typing import Array

# A numeric column with more values than this is no factor, unless it is written as one.
_MOST_LEVELS = 30
# Grids are evaluated so many rows at a time, and refused beyond the second figure.
_BATCH, _LARGEST = 200_000, 2_000_000

Change = Callable[[pd.DataFrame], pd.DataFrame]
Levels = dict[str, pd.Index]


def crossed(levels: Levels) -> pd.DataFrame:
    """Every combination, with the first column varying slowest."""
    sizes = [len(values) for values in levels.values()]
    if prod(sizes) > _LARGEST:
        raise ValueError(
            f"The grid would have {prod(sizes):,} cells. Fix some factors with at=, or use over='observed'."
        )
    codes = np.indices(sizes).reshape(len(sizes), prod(sizes))
    return pd.DataFrame(
        {name: values.take(code) for (name, values), code in zip(levels.items(), codes, strict=True)},
        index=range(prod(sizes)),
    )


def settled(gaps: Array, sizes: Array) -> Array:
    """Whether averaged gaps are zero, beside the sizes of those that were averaged."""
    return np.asarray((np.abs(gaps) <= 1e-8 * sizes).all(axis=-1))


class Grid:
    """A fit's formula at chosen values of its columns. ``at`` replaces the data's own values."""

    def __init__(self, analysis: Analysis, at: Mapping[str, object] | None = None) -> None:
        self.analysis, self.panel, dataset = analysis, analysis.fit.panel, analysis.study.dataset
        if dataset.design is None or dataset.frame is None:
            raise ValueError("This follows the formula, and the model has none. Build it with robustgee.formula.api.")
        self.dataset, self.design, self.data = (
            dataset,
            dataset.design,
            dataset.frame[list(dataset.design.frame.columns)],
        )
        if not self.design.is_row_wise:
            raise ValueError(
                "A term of the formula depends on other rows, as I(x - x.mean()) does, and has no value at a chosen "
                "point. Write center(x) or standardize(x), or compute it as a column first."
            )
        if not isinstance(at, Mapping | None):
            raise TypeError(f"at must be a dict of columns and their values, like {{'week': [4, 8]}}, not {at!r}.")
        self.at = {
            name: pd.Index(value if pd.api.types.is_list_like(value) else [value]) for name, value in (at or {}).items()
        }
        self.check_names(set(self.at) - {dataset.sources.get("offset"), dataset.sources.get("exposure")})
        if any(not len(values) or values.hasnans or not values.is_unique for values in self.at.values()):
            raise ValueError("Each column of at needs one or more distinct values, none of them missing.")

    def check_names(self, names: Sequence[str] | set[str]) -> None:
        for name in names:
            if name not in self.data.columns:
                raise ValueError(
                    f"{name!r} is not a column that the formula's terms read. {suggest(name, self.data.columns)}"
                )

    @cached_property
    def _ways(self) -> dict[str, set[str]]:
        return uses(f"~ {sides(self.design.formula)[1]}")

    def is_coded(self, name: str) -> bool:
        return self.data[name].dtype.kind not in "fiumM" or "coded" in self._ways.get(name, ())

    def is_factor(self, name: str) -> bool:
        """As in emmeans, a numeric column with two values is one."""
        column = self.data[name]
        return self.is_coded(name) or (column.iloc[:20].nunique() <= 2 and column.nunique() <= 2)

    def levels(self, name: str) -> pd.Index:
        """The values of a column whose means are wanted."""
        if name in self.at:
            return self.at[name]
        values = pd.Index(np.asarray(pd.factorize(self.data[name], sort=True)[1]), tupleize_cols=False)
        if len(values) > _MOST_LEVELS and not self.is_coded(name):
            raise ValueError(f"{name!r} has {len(values)} values. Choose some, as in at={{{name!r}: [...]}}.")
        return values

    def reference(self, name: str) -> pd.Index:
        """The values at which any other column is held."""
        if name in self.at or self.is_factor(name):
            return self.levels(name)
        column = self.data[name]
        return pd.Index(
            [(column if self.dataset.frequencies is None else column.repeat(self.dataset.frequencies)).mean()]
        )

    def others(self, names: Sequence[str]) -> Levels:
        return {name: self.reference(name) for name in self.data.columns if name not in names}

    @property
    def gives_rates(self) -> bool:
        return isinstance(self.analysis.estimates.family.link, links.Log) and self.panel.predictor.offset is not None

    def offset(self, by_row: bool) -> Array | float:
        """Under the log link an offset is the log of an exposure, and means are rates."""
        chosen = {
            role: self.at[name]
            for role in ("offset", "exposure")
            if (name := self.dataset.sources.get(role)) in self.at
        }
        if any(len(values) > 1 or (role == "exposure" and values[0] <= 0) for role, values in chosen.items()):
            raise ValueError("at takes one value for an offset, or one positive value for an exposure.")
        if chosen or self.gives_rates or self.dataset.offset is None:
            return float(chosen.get("offset", [0])[0] + np.log(chosen.get("exposure", [1])[0]))
        return (
            self.dataset.offset if by_row else float(np.average(self.dataset.offset, weights=self.dataset.frequencies))
        )

    def nudges(self, name: str, share: float) -> tuple[Change, Change, float]:
        """Changes that move a column down and up by a share of its range, and how far apart they are.

        They keep within that range, as a spline needs.
        """
        column = self.data[name]
        if self.is_coded(name) or column.dtype.kind in "mM":
            raise ValueError(f"{name!r} is a factor or a date, and has no slope. Compare its marginal_means.")
        low, high = float(column.min()), float(column.max())
        step = max(share * (high - low), 1e3 * float(np.spacing(max(-low, high))))

        def change(sign: int) -> Change:
            def moved(frame: pd.DataFrame) -> pd.DataFrame:
                values = frame[name].to_numpy(float)
                inside = np.clip(values + sign * step, low + (1 + sign) * step, high - (1 - sign) * step)
                return frame.assign(
                    **{name: np.where((low <= values) & (values <= high), inside, values + sign * step)}
                )

            return moved

        return change(-1), change(1), 2 * step

    def equal(self, cells: Levels, change: Change | None = None) -> tuple[Array, Array]:
        """Each cell's predictor and its gradient, averaged over the other factors, with covariates at their means."""
        frame, count = crossed(cells | self.others(list(cells))), prod(map(len, cells.values()))
        matrix, gaps = self.design.rows(change(frame) if change else frame)
        function, params = self.analysis.study.function, self.analysis.estimates.params
        found = function.value(params, matrix)[:, None], function.gradient(params, matrix), gaps, np.abs(gaps)
        values, gradients, gaps, sizes = (
            each.reshape(count, len(frame) // count, -1).mean(axis=1) if each.size else np.zeros((count, 0))
            for each in found
        )
        return np.where(settled(gaps, sizes), values[:, 0] + self.offset(False), np.nan), gradients

    def observed(
        self, cells: Levels, on_link: bool, change: Change | None = None, changed: str | None = None
    ) -> tuple[Array, Array]:
        """Each cell's mean prediction over the data's rows, and its gradient.

        Only the terms that read a chosen column are evaluated again, once for each distinct row that they see.
        """
        chosen = cells | {name: values for name, values in self.at.items() if name not in cells and name in self.data}
        read = {term: self.design.columns_read(term) for term in self.design.terms}
        is_whole = bool(self.design.left_out) or self.analysis.study.linear_design is None
        terms = [term for term in read if is_whole or read[term] & {*chosen, changed}]
        moving = [column for term in terms for column in self.design.terms[term]]
        partners = [
            name for name in self.data if name not in chosen and (is_whole or any(name in read[term] for term in terms))
        ]
        codes = np.zeros(len(self.data), dtype=int)
        if partners:
            codes = (
                self.data.reset_index(drop=True)
                .groupby(partners, sort=False, observed=True, dropna=False)
                .ngroup()
                .to_numpy()
            )
        first = np.empty(codes.max() + 1, dtype=int)
        first[codes] = np.arange(len(codes))

        settings, average, found = crossed(chosen), _Average(self, moving, codes, on_link), []
        for batch in np.array_split(
            np.arange(len(settings)), min(len(settings) * len(first) // _BATCH + 1, len(settings))
        ):
            frame = self.data.iloc[np.tile(first, len(batch))].reset_index(drop=True)
            frame = frame.assign(
                **{name: values.array.take(batch.repeat(len(first))) for name, values in settings.items()}
            )
            matrices, gaps = self.design.rows(change(frame) if change else frame)
            matrices[gaps.any(axis=1)] = np.nan
            found += [average(matrix[:, moving]) for matrix in np.split(matrices, len(batch))]
        table = np.reshape(found, (prod(map(len, cells.values())), -1, len(found[0]))).mean(axis=1)
        return table[:, 0], table[:, 1:]


class _Average:
    """The mean prediction and then its gradient, when the ``moving`` columns take the rows of a table by ``codes``."""

    def __init__(self, grid: Grid, moving: list[int], codes: Array, on_link: bool) -> None:
        analysis, dataset = grid.analysis, grid.dataset
        self.moving, self.codes, self.exog, self.study = moving, codes, dataset.exog, analysis.study
        self.params, self.link = (
            analysis.estimates.params,
            links.Identity() if on_link else analysis.estimates.family.link,
        )
        weights = np.ones(len(codes)) if dataset.frequencies is None else dataset.frequencies
        if grid.panel.dropout_weights is not None:
            weights = weights * self.study.by_row(grid.panel.dropout_weights)
        self.weights, self.rest = weights / weights.sum(), grid.offset(True)
        if self.study.linear_design is not None:
            self.rest = self.rest + self.exog @ np.where(np.isin(np.arange(len(self.params)), moving), 0, self.params)

    def __call__(self, table: Array) -> Array:
        function, is_linear = self.study.function, self.study.linear_design is not None
        if not is_linear:
            table = table[:, np.argsort(self.moving)]
        predictor = (
            function.value(self.params[self.moving] if is_linear else self.params, table)[self.codes] + self.rest
        )
        slopes = self.weights * self.link.inverse_deriv(predictor)
        by_code = np.bincount(self.codes, slopes)
        if is_linear:
            gradient = slopes @ self.exog
            gradient[self.moving] = by_code @ table
        else:
            gradient = by_code @ function.gradient(self.params, table)
        return np.append(self.weights @ self.link.inverse(predictor), gradient)
