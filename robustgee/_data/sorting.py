"""From a Dataset to a Panel, with the checks that need all the columns together."""

from typing import TypeVar

import numpy as np

from robustgee._data.columns import label
from robustgee._data.dataset import Dataset
from robustgee._data.nesting import series_of
from robustgee._data.panel import Panel
from robustgee._data.predictor import Predictor, orthogonal_basis
from robustgee._data.rows import are_all
from robustgee._messages import listing
from robustgee._typing import Array

Values = TypeVar("Values", Array, Array | None)


def sort_order(dataset: Dataset) -> Array:
    """Panel row ``i`` is the caller's row ``order[i]``. A row with a frequency comes so many times."""
    keys = dataset.subject * len(dataset.visit_times) + dataset.visit
    order = np.arange(len(keys)) if (keys[1:] >= keys[:-1]).all() else np.argsort(keys, kind="stable")
    return order if dataset.frequencies is None else np.repeat(order, dataset.frequencies[order])


def in_order(values: Values, order: Array) -> Values:
    """Rows that are in order already are not copied."""
    if values is None or are_all(order, len(values)):
        return values
    return values.take(order, axis=0)


def build_panel(dataset: Dataset, order: Array, predictor: Predictor) -> Panel:
    bounds = np.concatenate([[0], np.cumsum(np.bincount(in_order(dataset.subject, order)))])
    weights, trials = in_order(dataset.weights, order), in_order(dataset.trials, order)
    values = in_order(dataset.endog, order), predictor, weights, trials
    levels, effects = in_order(dataset.levels, order), in_order(dataset.effects, order)
    return Panel(bounds, in_order(dataset.visit, order), dataset.visit_times, *values, levels=levels, effects=effects)


def linear_predictor(dataset: Dataset, order: Array) -> tuple[Dataset, Predictor]:
    """The predictor, and the dataset without the columns of any empty cells."""
    while True:
        exog = in_order(dataset.exog, order)
        basis, collinear = orthogonal_basis(exog)
        if not collinear:
            return dataset, Predictor(exog, in_order(dataset.total_offset, order), np.zeros(len(basis)), basis)
        *others, last = collinear
        name = dataset.exog_names[last]
        if dataset.design is None or not dataset.design.may_leave_out(last, name, not others):
            names = listing((dataset.exog_names[column] for column in others), 10)
            cause = f"is a combination of {names}" if others else "is zero in every row used"
            raise ValueError(
                f"The columns are collinear: {name!r} {cause}. Remove one of the terms, or merge categories."
            )
        combination = np.zeros(len(basis) - 1)
        combination[others] = np.linalg.lstsq(exog[:, others], exog[:, last], rcond=None)[0]
        dataset = dataset.without_column(last, combination)


def check_counts(dataset: Dataset, n_params: int) -> None:
    n_rows = len(dataset.endog) if dataset.frequencies is None else int(dataset.frequencies.sum())
    if not n_params:
        raise ValueError("The model has no coefficients. Give the formula an intercept or a term.")
    if len(dataset.subject_labels) < 2:
        raise ValueError(
            f"{dataset.subject_labels.name!r} has 1 subject. Standard errors need several independent subjects."
        )
    if n_rows <= n_params:
        raise ValueError(f"{n_rows} rows cannot fit {n_params} coefficients. Use fewer terms or more data.")
    if not np.ptp(dataset.endog) and dataset.total_offset is None:
        raise ValueError(f"The response {dataset.endog_name!r} is constant, so there is nothing to fit.")


def check_distinct_times(dataset: Dataset, panel: Panel, why: str) -> None:
    """Raise if a subject has two rows at one time, within one of its innermost groups if it has any."""
    if dataset.frequencies is not None and dataset.frequencies.max() > 1:
        raise ValueError(
            f"freq_weights puts several of a subject's rows at one time, but {why} needs one row per visit. Use "
            "robust_gee with cov_struct='exchangeable', or weights= to weigh rows."
        )
    order, gaps = series_of(panel)
    if not gaps.lengths.all():
        row = np.arange(panel.n_rows)[order][gaps.later[gaps.lengths.argmin()]]
        raise ValueError(
            f"Subject {label(dataset.subject_labels, panel.subject[row])} has two rows at "
            f"{dataset.visit_labels.name} = "
            f"{dataset.visit_labels[panel.visit[row]]}, but {why} needs one row per visit. Remove or average the "
            "repeats, or use robust_gee with cov_struct='exchangeable'. If these are two subjects with one label, as "
            "when each centre numbers its own, give groups=['centre', 'id']."
        )
