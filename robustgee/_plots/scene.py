"""The quantities of a fit that its plots draw, the groups of rows that they tell apart, and their x axis."""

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
from robustgee._data.inputs import columns
from robustgee._data.inputs.columns import is_missing
from robustgee._data.inputs.rows import align, column_of
from robustgee._data.panel.panel import Panel
from robustgee._data.panel.views import nesting_of
from robustgee._plots.canvas import COLOURS, literal
from robustgee._typing import Array, Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis has a tick at every value if there are at most this many.
_MOST_TICKS = 8
# With more values than that, those that are not numbers get this many ticks.
_FEW_TICKS = 4
# The labels of two ticks overprint if they are closer than this share of the axis.
_LEAST_GAP = 0.06

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A covariate is planned, as visits and doses are, if it has at most this many values.
_MOST_SHARED_VALUES = 30
# A subject's distinct values must also number more than this share of its rows.
_DISTINCT_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Abscissa:
    """Where each of the panel's rows lies along the x axis.

    ``places`` are the distinct values as ascending numbers, and ``labels`` the same as the caller wrote them. ``codes``
    holds each row's position in those.
    """

    codes: Array
    places: Array
    labels: pd.Index

    @classmethod
    def of_column(cls, column: pd.Series) -> Abscissa:
        """The axis of a column whose rows are in the panel's order. Text lies at 0, 1, ... in its sorted order."""
        remedy = "Fill it in, or choose another x."
        columns.require(~columns.is_missing(column), column, "must be known in every row to be the x axis", remedy)
        if not isinstance(column.dtype, pd.PeriodDtype):
            column = columns.plain(column)
        if columns.is_categorical(column):
            column = column.cat.as_ordered()
        return cls(*columns.visits(column))

    @property
    def values(self) -> Array:
        """Each row's place."""
        return self.places[self.codes]

    def bins(self, most_values: int) -> Array:
        """Each row's code, or its decile if there are more distinct values than a plot can show."""
        if len(self.places) <= most_values:
            return self.codes
        values = self.values
        deciles = np.quantile(values, np.linspace(0, 1, 11)[1:-1])
        return np.searchsorted(deciles, values)

    def neighbours(self, panel: Panel, group: Array) -> tuple[Array, Array]:
        """Each pair of rows on one line that are next to each other along the axis: the left rows, and the right.

        A line is a subject. If subjects have several rows at one place, it is a unit of the level that has fewest such
        repeats, as a school's pupils do. If repeats remain, as in a crossover, each ``group`` has its own line.
        """
        line = min((units.code for units in nesting_of(panel).groups), key=self._n_repeats)
        if self._n_repeats(line):
            line = line * (group.max() + 1) + group
        order = np.lexsort((self.codes, line))
        later = np.flatnonzero(np.diff(line[order]) == 0) + 1
        return order[later - 1], order[later]

    def _n_repeats(self, line: Array) -> int:
        """How many rows lie at the place of an earlier row of their line."""
        return len(line) - len(pd.unique(line * len(self.places) + self.codes))

    def label(self, ax: Axes) -> None:
        """Name the axis and mark its values. Numbers that are many or close together keep matplotlib's own ticks."""
        ax.set_xlabel(literal(self.labels.name))
        is_few = len(self.places) <= _MOST_TICKS
        is_crowded = (np.diff(self.places) < _LEAST_GAP * np.ptp(self.places)).any()
        if pd.api.types.is_numeric_dtype(self.labels) and (is_crowded or not is_few):
            return
        n_ticks = len(self.places) if is_few else _FEW_TICKS
        shown = np.unique(np.linspace(0, len(self.places) - 1, n_ticks).astype(int))
        labels = self.labels[shown]
        texts = labels.map("{:g}".format) if labels.dtype.kind == "f" else labels.astype(str)
        ax.set_xticks(self.places[shown], [literal(text) for text in texts])


@dataclass(frozen=True, eq=False)
class Scene:
    """What the plots show. Every array has an entry for each row, in the panel's order.

    ``mean`` holds the fitted means, ``weights`` the robust weights, and ``standardized`` the standardised residuals.
    ``groups`` maps each entry of the legend to the mask of its rows.
    """

    panel: Panel
    dataset: Dataset
    mean: Array
    weights: Array
    standardized: Array
    groups: dict[str, Array]
    analysis: Analysis

    @classmethod
    def of(cls, analysis: Analysis, by: Column | None = None) -> Scene:
        """Group the rows by ``by``, or by default by a between-subject column of the formula."""
        fit = analysis.fit
        dataset = analysis.study.dataset
        order = analysis.study.order
        if by is None:
            by = _default_grouping(dataset, fit.panel, order)
        groups = _groups(dataset, order, by)
        return cls(
            fit.panel, dataset, fit.solution.mean, fit.solution.weights, fit.standardized_residuals, groups, analysis
        )

    @property
    def is_low(self) -> Array:
        """Whether each row counts as down-weighted."""
        return self.weights < REDUCED

    @property
    def low_label(self) -> str:
        """The legend's entry for the down-weighted rows."""
        return f"weight below {REDUCED}"

    @property
    def is_binary(self) -> bool:
        return self.dataset.is_zero_or_one

    @property
    def has_exposure(self) -> bool:
        """Whether an exposure or an offset multiplies each mean, as it does under the log link."""
        return self.panel.predictor.offset is not None and isinstance(self.analysis.estimates.family.link, links.Log)

    def per_exposure(self, values: Array) -> Array:
        """The values divided by each row's exposure, or unchanged if there is none."""
        offset = self.panel.predictor.offset
        if offset is None or not self.has_exposure:
            return values
        return values / np.exp(offset)

    def quantile_residuals(self) -> Array | None:
        """The randomised quantile residuals of Dunn and Smyth (1996), which are normal if the family is right.

        Each is the normal quantile of a uniform draw between P(Y < y) and P(Y <= y). There are none if the fit takes
        the errors to be symmetric, or if the family has no distribution function.
        """
        fit = self.analysis.fit
        limits = None if fit.law.symmetric else fit.model.tails()
        if limits is None:
            return None
        lower, upper = limits
        generator = np.random.default_rng(0)
        probabilities = lower + generator.random(len(self.mean)) * (upper - lower)
        return special.ndtri(np.clip(probabilities, 1e-15, 1 - 1e-15))

    @property
    def visits(self) -> Abscissa:
        """The axis of the visits. Without times, those are the places of a subject's rows."""
        labels = self.dataset.visit_labels
        if not self.dataset.has_time:
            labels = labels.rename("row within subject")
        return Abscissa(self.panel.visit, self.panel.visit_times, labels)

    def abscissa(self, x: Column | None) -> Abscissa:
        """The axis of ``x``. The default is the time, or without one a covariate that varies within subjects."""
        order = self.analysis.study.order
        if x is not None:
            return Abscissa.of_column(_column(self.dataset, x, "x").iloc[order])
        if not self.dataset.has_time:
            column = _most_like_time(self.dataset, self.panel, order)
            if column is not None:
                return Abscissa.of_column(column)
        return self.visits

    def time_bins(self, most_visits: int) -> Array:
        """Each row's visit, or its decile of time if there are more visits than a plot can show."""
        return self.visits.bins(most_visits)

    def label_time(self, ax: Axes) -> None:
        """Label the x axis with the visits."""
        self.visits.label(ax)


def _column(dataset: Dataset, given: Column, role: str) -> pd.Series:
    """The column that an argument names or holds, in the order of the dataset."""
    if not isinstance(given, str):
        return align(given, dataset.index, role)
    frame = _covariates(dataset) if dataset.frame is None else dataset.frame
    return column_of(frame, given, role)


def _covariates(dataset: Dataset) -> pd.DataFrame:
    """The columns that the formula's terms read, or those of ``exog`` for a model from arrays."""
    if dataset.design is None or dataset.frame is None:
        return pd.DataFrame(dataset.exog, dataset.index, dataset.exog_names)
    return dataset.frame[dataset.design.frame.columns]


def _most_like_time(dataset: Dataset, panel: Panel, order: Array) -> pd.Series | None:
    """The covariate that best takes the place of time, in the panel's order. None if none varies within subjects.

    A planned one comes first: subjects share their times or doses, and not their measurements. Otherwise it is the
    one with most distinct values within subjects. The formula's order decides any tie.
    """
    best = None
    best_rank = (False, 0)
    for _, whole_column in _covariates(dataset).items():
        column = whole_column.iloc[order]
        if is_missing(column).any():
            continue
        codes, distinct = pd.factorize(column)
        n_within_subjects = len(np.unique(panel.subject * len(distinct) + codes))
        is_planned = len(distinct) <= _MOST_SHARED_VALUES and n_within_subjects > _DISTINCT_SHARE * panel.n_rows
        rank = (is_planned, n_within_subjects)
        if n_within_subjects > panel.n_subjects and rank > best_rank:
            best = column
            best_rank = rank
    return best


def _groups(dataset: Dataset, order: Array, by: Column | None) -> dict[str, Array]:
    """Each group's entry in the legend, and the mask of its rows. Without ``by`` there is one group, with no entry."""
    if by is None:
        return {"": np.ones(len(order), dtype=bool)}
    values = _column(dataset, by, "by")
    codes, levels = pd.factorize(values.iloc[order], sort=True)
    if len(levels) > len(COLOURS):
        raise ValueError(
            f"by has {len(levels)} values, and a plot can show {len(COLOURS)}. Merge some, or bin them with "
            "pandas.cut if they are numbers."
        )
    groups = {}
    for code, level in enumerate(levels):
        # matplotlib leaves out of the legend any label that begins with an underscore.
        label = literal(f"{values.name} = {level}").lstrip("_")
        groups[label] = codes == code
    return groups


def _default_grouping(dataset: Dataset, panel: Panel, order: Array) -> str | None:
    """The formula's first column that is constant within subjects and has few enough values for a colour each."""
    if dataset.design is None or dataset.frame is None:
        return None
    first_rows = panel.bounds[:-1]
    for name in dataset.design.frame.columns:
        codes = pd.factorize(column_of(dataset.frame, name, "by"))[0][order]
        n_values = codes.max() + 1
        if 2 <= n_values <= len(COLOURS) and (codes == panel.expand(codes[first_rows])).all():
            return str(name)
    return None
