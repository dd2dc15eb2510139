"""The checked rows of a study in the caller's order."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.formula.design import Design
from robustgee._typing import Array, Crossed

#: The column that marks the imputed rows of a completed data set.
IMPUTED = "imputed"

# The fields of a Dataset that grow with the number of rows or subjects.
_PER_ROW_FIELDS = (
    "endog",
    "exog",
    "index",
    "subject",
    "subject_labels",
    "visit",
    "offset",
    "exposure",
    "weights",
    "var_weights",
    "trials",
    "frequencies",
    "levels",
    "effects",
    "scale_values",
)


@dataclass(frozen=True)
class RandomTerms:
    """A description of the columns of a mixed model's random effects. The first four lists have an entry for each."""

    #: The names that statsmodels would give: a factor's for its intercept, and a variance component's own.
    names: list[str]
    #: The names within each factor, such as "Intercept" and "week".
    terms: list[str]
    #: The factor whose levels have the effect: 0 for the subjects, 1 for the first of the dataset's levels, and so on.
    levels: list[int]
    #: Effects are correlated if they have the same number here.
    blocks: list[int]
    #: How many of the first columns are the subjects' correlated effects, which statsmodels has in ``cov_re``.
    n_correlated: int
    #: The names of the factors other than the subjects.
    level_names: list[str]
    #: How the factors cross, or None if each is nested in the one before.
    crossed: Crossed | None = None
    #: For each factor, from the subjects on, the columns of the data that hold its labels. It is None for arrays.
    grouping_columns: list[list[str]] | None = None
    #: The designs that give the columns for new data, in order. None stands for one column of ones.
    designs: tuple[Design | None, ...] = ()

    def without_rows(self) -> "RandomTerms":
        return replace(self, designs=())


@dataclass(frozen=True, eq=False)
class DropoutTerms:
    """The terms of a dropout model, evaluated on the data."""

    #: The design, whose frame holds only the rows before the last visit.
    design: Design
    #: (N, q): the design matrix, with zeros in the rows at the last visit.
    matrix: Array
    #: The names of the matrix's columns.
    names: list[str]
    #: The columns of the data that both the response and the dropout model read.
    responses: list[str]
    #: The largest weight allowed.
    cap: float | None


@dataclass(frozen=True, eq=False)
class DroppedRows:
    """The rows that have a subject and some missing value. They say who else was randomised, and what was planned."""

    frame: pd.DataFrame
    #: Each row's subject, as the caller wrote it.
    subjects: pd.Index
    #: Each row's position in the dataset's ``visit_labels``, and in any ``scale_labels``. It is -1 if it has none.
    visit: Array
    stratum: Array
    has_response: Array


@dataclass(frozen=True, eq=False)
class Dataset:
    """The N complete rows of a study, in the caller's order."""

    endog: Array
    exog: Array
    endog_name: str
    exog_names: list[str]
    #: The caller's labels for the rows.
    index: pd.Index
    #: (N,): each row's position in ``subject_labels``.
    subject: Array
    subject_labels: pd.Index
    #: (N,): each row's position in ``visit_times`` and ``visit_labels``.
    visit: Array
    #: The distinct times in ascending order, as numbers.
    visit_times: Array
    #: The same times as the caller wrote them.
    visit_labels: pd.Index
    #: Whether the caller gave times. If not, a row's time is its place among its subject's rows.
    has_time: bool
    #: Whether results should be pandas objects.
    labelled: bool = True
    offset: Array | None = None
    exposure: Array | None = None
    weights: Array | None = None
    #: (N,): what a mixed model divides each row's error variance by.
    var_weights: Array | None = None
    #: (N,): the column of ``scale_by`` or ``cov_by``: positions in ``scale_labels``, or else positive numbers.
    scale_values: Array | None = None
    scale_labels: pd.Index | None = None
    #: (N,): the denominators of a binomial response. ``endog`` is then the share of successes.
    trials: Array | None = None
    #: (N,): how many of its subject's rows each row stands for.
    frequencies: Array | None = None
    #: (N, L): each row's position in the ``level_labels`` of each level within subjects, or other factor of a mixed
    #: model.
    levels: Array | None = None
    level_labels: tuple[pd.Index, ...] = ()
    #: (N, q): the design of the random effects, whose columns ``random`` describes.
    effects: Array | None = None
    random: RandomTerms | None = None
    dropout: DropoutTerms | None = None
    #: The number of rows that were dropped for a missing value.
    n_missing: int = 0
    #: The number of rows that were dropped for a weight of 0.
    n_weightless: int = 0
    #: The category of a two-level response that is coded as 1.
    modelled_level: str | None = None
    #: The categories of an ordered response, if ``endog`` holds their positions, from 1.
    categories: pd.Index | None = None
    #: For each argument that was given as the name of a column, that name.
    sources: dict[str, str] = field(default_factory=dict)
    #: The formula's right-hand side. A model from arrays has none.
    design: Design | None = None
    #: The rows used, with all the columns of the data. A model from arrays has none.
    frame: pd.DataFrame | None = None
    #: These are kept only for an MMRM or a mixed model with times, and only if there are any.
    dropped: DroppedRows | None = None
    #: If a formula dropped rows, this reads the data again as if no response were missing. It is not saved.
    for_any_response: "Callable[[], Dataset] | None" = None

    @property
    def total_offset(self) -> Array | None:
        """The offset plus the log of the exposure, or None if there is neither."""
        if self.exposure is None:
            return self.offset
        if self.offset is None:
            return np.log(self.exposure)
        return np.log(self.exposure) + self.offset

    @property
    def is_binary(self) -> bool:
        """Whether the response is successes and failures, or takes at most two values."""
        if self.trials is not None:
            return True
        is_extreme = (self.endog == self.endog.min()) | (self.endog == self.endog.max())
        return bool(is_extreme.all())

    @property
    def is_zero_or_one(self) -> bool:
        """Whether the response is one column that holds 0 and 1 and nothing else."""
        if self.trials is not None or len(self.endog) == 0:
            return False
        return self.endog.min() == 0 and self.endog.max() == 1 and self.is_binary

    def inner_labels(self, rows: Array) -> list[tuple[str, pd.Index]]:
        """For each level within subjects, its name and the labels of these rows."""
        if self.levels is None:
            return []
        pairs = zip(self.level_labels, self.levels.T, strict=True)
        return [(str(labels.name), labels[codes[rows]]) for labels, codes in pairs]

    def without_column(self, column: int, combination: Array) -> "Dataset":
        """The dataset without a column of the formula's design that equals the given combination of the others."""
        assert self.design is not None
        names = [name for position, name in enumerate(self.exog_names) if position != column]
        design = self.design.without_column(column, self.exog_names[column], combination)
        return replace(self, exog=np.delete(self.exog, column, axis=1), exog_names=names, design=design)

    def take(self, rows: Array) -> "Dataset":
        """Some of the rows, without the labels that they lack or any dropout model. The designs stay as they are."""
        taken: dict[str, Any] = {"dropout": None, "dropped": None, "for_any_response": None}
        for name in _PER_ROW_FIELDS:
            if name != "subject_labels" and getattr(self, name) is not None:
                taken[name] = getattr(self, name)[rows]
        used, taken["subject"] = np.unique(taken["subject"], return_inverse=True)
        taken["subject_labels"] = self.subject_labels[used]
        used, taken["visit"] = np.unique(taken["visit"], return_inverse=True)
        taken |= {"visit_times": self.visit_times[used], "visit_labels": self.visit_labels[used]}
        if self.scale_labels is not None and len(self.scale_labels):
            used, taken["scale_values"] = np.unique(taken["scale_values"], return_inverse=True)
            taken["scale_labels"] = self.scale_labels[used]
        if self.levels is not None:
            recoded = [np.unique(codes, return_inverse=True) for codes in taken["levels"].T]
            taken["levels"] = np.column_stack([codes for _, codes in recoded])
            pairs = zip(self.level_labels, recoded, strict=True)
            taken["level_labels"] = tuple(labels[used] for labels, (used, _) in pairs)
        return replace(self, frame=None if self.frame is None else self.frame.iloc[rows], **taken)

    def without_rows(self) -> "Dataset":
        """The dataset with no rows, which keeps only what predictions for new data need."""
        emptied: dict[str, Any] = {}
        for name in _PER_ROW_FIELDS:
            values = getattr(self, name)
            if values is not None:
                emptied[name] = values[:0].copy()  # A view would keep the rows in memory.
        return replace(
            self,
            **emptied,
            level_labels=tuple(labels[:0] for labels in self.level_labels),
            design=None if self.design is None else self.design.without_rows(),
            random=None if self.random is None else self.random.without_rows(),
            dropout=None,
            frame=None,
            dropped=None,
            for_any_response=None,
        )
