"""The checked rows of a study in the caller's order."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.design import Design
from robustgee._typing import Array


@dataclass(frozen=True)
class RandomTerms:
    """The names of the correlated random effects and of the variance components, and each component's level."""

    correlated: list[str]
    components: list[str]
    levels: list[int]


@dataclass(frozen=True, eq=False)
class DropoutTerms:
    """A dropout model's design, whose frame is the rows before the last visit. ``matrix`` has zeros in the others.

    ``responses`` are the columns that it shares with the response, and ``cap`` is the largest weight allowed.
    """

    design: Design
    matrix: Array
    names: list[str]
    responses: list[str]
    cap: float | None


@dataclass(frozen=True, eq=False)
class Dataset:
    """N complete rows. ``subject`` and ``visit`` number each row's entry in the labels beside them.

    ``labelled`` says that results should be pandas objects. ``sources`` maps each argument that named
    a column to that column. ``frame`` holds the rows used, with all their columns. ``frequencies``
    says how many of its subject's rows each one stands for. ``levels`` numbers each row's entry in the
    ``level_labels`` of each level within subjects, and ``effects`` is the design that ``random`` describes.
    """

    endog: Array
    exog: Array
    endog_name: str
    exog_names: list[str]
    index: pd.Index
    subject: Array
    subject_labels: pd.Index
    visit: Array
    visit_times: Array
    visit_labels: pd.Index
    has_time: bool
    labelled: bool = True
    offset: Array | None = None
    exposure: Array | None = None
    weights: Array | None = None
    trials: Array | None = None
    frequencies: Array | None = None
    levels: Array | None = None
    level_labels: tuple[pd.Index, ...] = ()
    effects: Array | None = None
    random: RandomTerms | None = None
    dropout: DropoutTerms | None = None
    n_missing: int = 0
    n_weightless: int = 0
    modelled_level: str | None = None
    sources: dict[str, str] = field(default_factory=dict)
    design: Design | None = None
    frame: pd.DataFrame | None = None

    @property
    def total_offset(self) -> Array | None:
        if self.exposure is None:
            return self.offset
        return np.log(self.exposure) + (0 if self.offset is None else self.offset)

    @property
    def is_binary(self) -> bool:
        endog = self.endog
        return self.trials is not None or bool(((endog == endog.min()) | (endog == endog.max())).all())

    @property
    def is_zero_or_one(self) -> bool:
        endog = self.endog
        return self.trials is None and len(endog) > 0 and endog.min() == 0 and endog.max() == 1 and self.is_binary

    def without_column(self, column: int, combination: Array) -> "Dataset":
        """Without a column of the formula's design, which is this combination of the others."""
        assert self.design is not None
        names = [name for position, name in enumerate(self.exog_names) if position != column]
        design = self.design.without_column(column, self.exog_names[column], combination)
        return replace(self, exog=np.delete(self.exog, column, axis=1), exog_names=names, design=design)

    def without_rows(self) -> "Dataset":
        """Only what predictions for new data need."""
        rows = (
            "endog",
            "exog",
            "index",
            "subject",
            "subject_labels",
            "visit",
            "offset",
            "exposure",
            "weights",
            "trials",
            "frequencies",
            "levels",
            "effects",
        )
        emptied: dict[str, Any] = {
            name: getattr(self, name)[:0].copy() for name in rows if getattr(self, name) is not None
        }
        return replace(
            self,
            **emptied,
            level_labels=tuple(labels[:0] for labels in self.level_labels),
            design=self.design and self.design.without_rows(),
            dropout=None,
            frame=None,
        )
