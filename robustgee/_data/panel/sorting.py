"""From a Dataset to a Panel, with the checks that need all the columns together."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import label
from robustgee._data.inputs.rows import are_all
from robustgee._data.panel.panel import Panel
from robustgee._data.panel.views import series_of
from robustgee._data.predictors.predictor import Predictor, orthogonal_basis
from robustgee._messages import listing
from robustgee._typing import Array

Values = TypeVar("Values", Array, Array | None)

# Speed only: this many rows are looked at first, to find the columns that may be all zeros.
_FIRST_ROWS = 1000


#: Flags in trial data are often "Y" or blank.
BLANK_REMEDY = "Blank text counts as missing. If it means no, fill it in first, as with .replace('', 'N').fillna('N')."


def sort_order(dataset: Dataset) -> Array:
    """The order by subject and time: row ``i`` of the panel is row ``order[i]`` of the dataset.

    A row with a frequency weight is listed that many times.
    """
    keys = dataset.subject * len(dataset.visit_times) + dataset.visit
    is_sorted = (keys[1:] >= keys[:-1]).all()
    order = np.arange(len(keys)) if is_sorted else np.argsort(keys, kind="stable")
    if dataset.frequencies is None:
        return order
    return np.repeat(order, dataset.frequencies[order])


def in_order(values: Values, order: Array) -> Values:
    """The rows in the given order. Rows that are in that order already are not copied, and None stays None."""
    if values is None or are_all(order, len(values)):
        return values
    return values.take(order, axis=0)


def build_panel(dataset: Dataset, order: Array, predictor: Predictor) -> Panel:
    """The dataset's rows in the given order, with a predictor whose rows are in that order already."""
    sizes = np.bincount(in_order(dataset.subject, order))
    return Panel(
        bounds=np.concatenate([[0], np.cumsum(sizes)]),
        visit=in_order(dataset.visit, order),
        visit_times=dataset.visit_times,
        endog=in_order(dataset.endog, order),
        predictor=predictor,
        weights=in_order(dataset.weights, order),
        trials=in_order(dataset.trials, order),
        levels=in_order(dataset.levels, order),
        effects=in_order(dataset.effects, order),
        crossed=None if dataset.random is None else dataset.random.crossed,
        var_weights=in_order(dataset.var_weights, order),
        scale_values=in_order(dataset.scale_values, order),
    )


def linear_predictor(dataset: Dataset, order: Array) -> tuple[Dataset, Predictor]:
    """The dataset without the columns of any empty cells, and its predictor in an orthogonal basis.

    The columns that a nested factor makes redundant are left out too. Any other collinearity is an error.
    """
    dataset = _without_zero_columns(dataset)
    while True:  # Each round takes a column away, so this ends.
        exog = in_order(dataset.exog, order)
        basis, collinear = orthogonal_basis(exog)
        if not collinear:
            offset = in_order(dataset.total_offset, order)
            return dataset, Predictor(exog, offset, np.zeros(len(basis)), basis)
        *others, redundant = collinear
        _require_empty_cell(dataset, redundant, others)
        combination = np.zeros(len(basis) - 1)
        combination[others] = np.linalg.lstsq(exog[:, others], exog[:, redundant], rcond=None)[0]
        dataset = dataset.without_column(redundant, combination)


def _zero_columns(dataset: Dataset) -> list[int]:
    """The positions of the columns that are zero because no row is in their cell."""
    if dataset.design is None:
        return []
    # The first rows clear most columns, without a pass over all the rows.
    suspects = np.flatnonzero(~dataset.exog[:_FIRST_ROWS].any(axis=0))
    zeros = suspects[~dataset.exog[:, suspects].any(axis=0)]
    return [column for column in zeros.tolist() if dataset.design.may_leave_out(column, [])]


def _without_zero_columns(dataset: Dataset) -> Dataset:
    """Leave out all those columns at once. A nested term like ``C(arm) / C(id)`` has more of them than of others."""
    zeros = _zero_columns(dataset)
    design = dataset.design
    if design is None or not zeros:
        return dataset
    names = list(dataset.exog_names)
    for n_removed, column in enumerate(zeros):
        name = names.pop(column - n_removed)
        design = design.without_column(column - n_removed, name, np.zeros(len(names)))
    return replace(dataset, exog=np.delete(dataset.exog, zeros, axis=1), exog_names=names, design=design)


def _require_empty_cell(dataset: Dataset, redundant: int, others: list[int]) -> None:
    """Raise unless an empty cell or nesting explains why the redundant column is a combination of the others."""
    name = dataset.exog_names[redundant]
    if dataset.design is not None and dataset.design.may_leave_out(redundant, others):
        return
    if others:
        other_names = [dataset.exog_names[column] for column in others]
        cause = f"is a combination of {listing(other_names, 10)}"
    else:
        cause = "is zero in every row used"
    remedy = "Remove one of the terms, or merge categories."
    if dataset.n_missing and np.ptp(dataset.exog[:, redundant]) == 0:
        remedy += f" It does not vary once {dataset.n_missing} rows with missing values are dropped. {BLANK_REMEDY}"
    raise ValueError(f"The columns are collinear: {name!r} {cause}. {remedy}")


def check_counts(dataset: Dataset, n_params: int) -> None:
    """Raise if there are too few coefficients, subjects or rows, or if the response is constant."""
    n_rows = len(dataset.endog) if dataset.frequencies is None else int(dataset.frequencies.sum())
    if not n_params:
        raise ValueError("The model has no coefficients. Give the formula an intercept or a term.")
    if len(dataset.subject_labels) < 2:
        raise ValueError(
            f"{dataset.subject_labels.name!r} has 1 subject. Standard errors need several independent subjects."
        )
    if n_rows <= n_params == dataset.exog.shape[1]:
        n_params -= len(_zero_columns(dataset))
    if n_rows <= n_params:
        raise ValueError(f"{n_rows} rows cannot fit {n_params} coefficients. Use fewer terms or more data.")
    if np.ptp(dataset.endog) == 0 and dataset.total_offset is None:
        raise ValueError(f"The response {dataset.endog_name!r} is constant, so there is nothing to fit.")


def check_distinct_times(dataset: Dataset, panel: Panel, why: str) -> None:
    """Raise if a subject has two rows at one time, within one of its innermost groups if it has any.

    ``why`` names what needs distinct times, for the message.
    """
    if dataset.frequencies is not None and dataset.frequencies.max() > 1:
        raise ValueError(
            f"freq_weights puts several of a subject's rows at one time, but {why} needs one row per visit. Use "
            "robust_gee with cov_struct='exchangeable', or weights= to weigh rows."
        )
    order, gaps = series_of(panel)
    if not gaps.lengths.all():
        position_in_series = gaps.later[gaps.lengths.argmin()]
        row = np.arange(panel.n_rows)[order][position_in_series]
        subject = label(dataset.subject_labels, panel.subject[row])
        time = dataset.visit_labels[panel.visit[row]]
        raise ValueError(
            f"Subject {subject} has two rows at {dataset.visit_labels.name} = {time}, but {why} needs one row per "
            "visit. Remove or average the repeats, or use robust_gee with cov_struct='exchangeable'. If these are two "
            "subjects with one label, as when each centre numbers its own, give groups=['centre', 'id']."
        )
