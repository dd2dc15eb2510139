"""Who counts towards the n of a table."""

from collections.abc import Hashable, Mapping
from functools import cache

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import Dataset
from robustgee._data.dropout import objection_to_dropout
from robustgee._data.formula.factors import is_nested
from robustgee._data.inputs.visits import labels_in_time_order
from robustgee._data.panel.views import nesting_of
from robustgee._typing import Array

# A column of numbers with more values than this is continuous, and so is any column with more than the second.
_MOST_NUMBERS = 10
_MOST_LEVELS = 50


def observed_population(analysis: Analysis, factor: str) -> tuple[pd.DataFrame, Array, str]:
    """The fitted rows. In a nest such as patients within sites, the subjects are the largest units in one arm."""
    dataset = analysis.study.dataset
    assert dataset.frame is not None
    subjects = dataset.subject
    name = dataset.subject_labels.name
    if dataset.random is not None:
        arms = pd.factorize(dataset.frame[factor])[0]
        for level, groups in enumerate(nesting_of(analysis.fit.panel).groups):
            codes = analysis.study.by_row(groups.code)
            if is_nested(codes, arms):
                subjects = codes
                name = [name, *dataset.random.level_names][level]
                break
    return dataset.frame, subjects, f"n is the number of subjects ({name}) with a response"


def visit_columns(dataset: Dataset) -> list[str]:
    """The columns of the formula that say when a row was observed."""
    assert dataset.design is not None and dataset.frame is not None
    times = dataset.visit_times[dataset.visit]
    names = []
    for name in dataset.design.frame:
        column = dataset.frame[name]
        is_function_of_time = column.groupby(dataset.visit).nunique().max() == 1 and column.nunique() > 1
        is_in_order = labels_in_time_order(column, dataset.subject, times) is not None
        if is_function_of_time or is_in_order or (not dataset.has_time and _names_rows(dataset, column)):
            names.append(name)
    return names


def _names_rows(dataset: Dataset, column: pd.Series) -> bool:
    """Whether a few shared values tell apart the rows of each subject, or of each patient within a site.

    That is how visits show if the fit has no times, whatever the order of the rows.
    """
    codes, labels = pd.factorize(column)
    for inner in [0, *([] if dataset.levels is None else dataset.levels.T)]:
        rows = pd.DataFrame({"subject": dataset.subject, "inner": inner, "value": codes})
        most_rows = rows.groupby(["subject", "inner"]).size().max()
        if most_rows > 1 and len(labels) <= 2 * most_rows and not rows.duplicated().any():
            return True
    return False


def is_continuous(column: pd.Series) -> bool:
    return column.nunique() > (_MOST_NUMBERS if column.dtype.kind in "fiu" else _MOST_LEVELS)


def _is_category(dataset: Dataset, column: pd.Series) -> bool:
    """Whether a column's values are labels, codes or planned visits. An exposure, or a number with a slope, is none."""
    assert dataset.design is not None
    name = str(column.name)
    if name not in dataset.design.frame:
        return False
    if column.dtype.kind not in "fiumM" or dataset.design.only_codes(name):
        return True
    if name not in visit_columns(dataset):
        return False
    return not is_continuous(column) or objection_to_dropout(dataset, needs_leavers=False) is None


def count_subjects(
    dataset: Dataset, rows: pd.DataFrame, subjects: Array, cells: pd.DataFrame, at: Mapping[str, object]
) -> Array:
    """How many subjects have a row in each cell, whose last column is the arm. A cell may hold a tuple of arms.

    Those rows must be in the categories that ``at`` names, if any row is. A covariate selects no rows.
    """

    @cache
    def selected(name: str, *values: Hashable) -> Array:
        wanted = pd.to_datetime(list(values)) if rows[name].dtype.kind == "M" else values
        return rows[name].isin(wanted).to_numpy(bool)

    is_held = np.ones(len(rows), dtype=bool)
    for name, values in at.items():
        if name in rows and _is_category(dataset, rows[name]):
            matches = selected(name, *pd.Series(values))
            is_held &= matches | ~matches.any()

    *by, arm = cells
    by = [name for name in by if _is_category(dataset, rows[name]) or not is_continuous(rows[name])]
    counts = []
    for cell in cells.to_dict("records"):
        is_in_cell = is_held & selected(arm, *(cell[arm] if isinstance(cell[arm], tuple) else [cell[arm]]))
        for name in by:
            is_in_cell &= selected(name, cell[name])
        counts.append(len(pd.unique(subjects[is_in_cell])))
    return np.array(counts)
