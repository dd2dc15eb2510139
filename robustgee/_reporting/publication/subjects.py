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

#: A column of numbers with more values than this is continuous, unless they are codes or planned visits.
MOST_NUMBERS = 10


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
        if is_function_of_time or labels_in_time_order(column, dataset.subject, times) is not None:
            names.append(name)
    return names


def _is_continuous(dataset: Dataset, column: pd.Series) -> bool:
    assert dataset.design is not None
    name = str(column.name)
    if column.dtype.kind not in "fiu" or column.nunique() <= MOST_NUMBERS or dataset.design.only_codes(name):
        return False
    return name not in visit_columns(dataset) or objection_to_dropout(dataset, needs_leavers=False) is not None


def count_subjects(
    dataset: Dataset, rows: pd.DataFrame, subjects: Array, cells: pd.DataFrame, at: Mapping[str, object]
) -> Array:
    """How many subjects have a row in each cell, at any of the values that ``at`` gives to other columns.

    A continuous covariate is passed over. So is a value that no row has, such as a time between two visits.
    """
    names = [name for name in {**at, **cells} if name in rows and not _is_continuous(dataset, rows[name])]

    @cache
    def selected(name: str, *values: Hashable) -> Array:
        matches = rows[name].isin(values).to_numpy(bool)
        return matches | ~matches.any()

    counts = []
    for place in range(len(cells)):
        is_in_cell = np.ones(len(rows), dtype=bool)
        for name in names:
            values = pd.Series(at[name]) if name not in cells else [cells[name].iloc[place]]
            is_in_cell &= selected(name, *values)
        counts.append(len(pd.unique(subjects[is_in_cell])))
    return np.array(counts)
