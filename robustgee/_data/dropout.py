"""The terms of a dropout model: reading them, and checking that the visits allow one."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.dataset import Dataset, DropoutTerms
from robustgee._data.formula.design import Design
from robustgee._data.formula.dialect import check_dialect
from robustgee._data.formula.lookup import find_inputs, term_column
from robustgee._data.formula.text import missing_handled, sides, uses, variables
from robustgee._data.inputs import columns
from robustgee._data.inputs.spellings import warn_of_spellings
from robustgee._data.panel.layout import Layout
from robustgee._data.panel.sorting import sort_order
from robustgee._data.panel.staying import Attendance
from robustgee._typing import Array

# The times are not planned visits if subjects skip more than this share of those before they leave.
_MOST_SKIPPED = 0.5
# Nor are they if, at some time, less than this share of the subjects still in the study is seen.
_LEAST_ATTENDED = 0.1
# A factor is too fine for a dropout model if it has more levels than this, and more than one for every two subjects.
_MOST_LEVELS = 200

_NO_PLAN = (
    "Give time= the planned visit that each row belongs to, and use that column in dropout. For a Gaussian response, "
    "robust_mixedlm takes irregular times and needs no dropout model."
)


def with_dropout(dataset: Dataset, terms: str | None, cap: float | None, scope: Mapping[str, Any]) -> Dataset:
    """Add the design of the dropout model to the dataset, if terms are given and it has no such design yet."""
    if terms is None and cap is not None:
        raise ValueError("dropout_cap limits the weights of a dropout model. Give dropout= too.")
    if cap is not None and not (isinstance(cap, Real) and cap > 1):
        raise ValueError(f"dropout_cap is the largest weight allowed, and must be above 1, not {cap!r}.")
    if terms is None or dataset.dropout is not None:
        return dataset
    right = _right_hand_side(terms)
    at_risk = np.flatnonzero(_is_at_risk(dataset))
    if not len(at_risk):
        raise ValueError("The data have one visit only, so nobody leaves. Leave dropout out.")
    # This comes before the design, in which C(time) would give every irregular time a column.
    objection = objection_to_dropout(dataset)
    if objection:
        raise ValueError(objection)

    formula = f"stays ~ {right}"
    frame = _frame(dataset)
    used, constants, _ = find_inputs(right, frame, scope, by_label=True)
    clean = _clean_frame(formula, used, at_risk)
    _check_factors(formula, clean, len(dataset.subject_labels))
    # The columns that the model itself reads have been looked at already.
    not_in_model = [name for name in used if dataset.design is None or name not in variables(dataset.design.formula)]
    warn_of_spellings(clean[name] for name in not_in_model if f"{name}.str." not in right)
    if set(variables(right)) - {*used, *constants}:
        # A name is unknown. Empty columns with the data's other names let the error suggest one of them.
        unused = dict.fromkeys(name for name in frame.columns if name not in used)
        clean = clean.reindex(columns=[*used, *unused])
    check_dialect(formula, clean, constants)
    design, at_risk_matrix, names = Design.build(formula, clean, list(used), constants)
    columns.require_finite(at_risk_matrix, dataset.index[at_risk], [f"dropout's {name}" for name in names])

    matrix = np.zeros((len(dataset.endog), len(names)))
    matrix[at_risk] = at_risk_matrix
    responses = [name for name in _response_columns(dataset) if name in used]
    largest_weight = None if cap is None else float(cap)
    return replace(dataset, dropout=DropoutTerms(design, matrix, list(names), responses, largest_weight))


def _right_hand_side(terms: object) -> str:
    """The terms without any leading tilde. Raises if they are empty or have a left-hand side."""
    right = terms.strip().lstrip("~").strip() if isinstance(terms, str) else ""
    before_brackets = right.partition("(")[0]
    if not right or "~" in before_brackets:
        raise ValueError(f"dropout must be the right-hand side of a formula, like 'y + arm + C(week)', not {terms!r}.")
    return right


def _is_at_risk(dataset: Dataset) -> Array:
    """A mask of the rows after which a subject could leave: those before the last planned visit."""
    return dataset.visit < len(dataset.visit_times) - 1


def _frame(dataset: Dataset) -> pd.DataFrame:
    """The data that the terms may name. For a model from arrays, these are its time, response and design."""
    if dataset.frame is not None:
        return dataset.frame
    known = {dataset.visit_labels.name: dataset.visit_labels[dataset.visit].array, dataset.endog_name: dataset.endog}
    known.update(zip(dataset.exog_names, dataset.exog.T, strict=True))
    return pd.DataFrame(known, dataset.index)


def _clean_frame(formula: str, used: dict[str, pd.Series], at_risk: Array) -> pd.DataFrame:
    """The rows at risk of each column, ready for the formula engine. Raises on a missing value."""
    ways = uses(formula)
    may_be_missing = missing_handled(formula)
    clean = {}
    for name, whole_column in used.items():
        column = columns.with_sas_zeros(whole_column.iloc[at_risk])
        handles_missing = name in may_be_missing
        if not handles_missing:
            remedy = "Fill it in, or leave those subjects out with subset=."
            columns.require(~columns.is_missing(column), column, "is needed by the dropout model", remedy)
        clean[name] = term_column(column, ways.get(name, {"bare"}), is_covariate=True, handles_missing=handles_missing)
    return pd.DataFrame(clean, index=range(len(at_risk)), copy=False)


def _check_factors(formula: str, frame: pd.DataFrame, n_subjects: int) -> None:
    """Raise if a factor has so many levels that its columns could be neither estimated nor held in memory."""
    ways = uses(formula)
    for name, column in frame.items():
        is_factor = "coded" in ways.get(name, ()) or ("bare" in ways.get(name, ()) and columns.is_categorical(column))
        if is_factor and column.nunique() > max(_MOST_LEVELS, n_subjects / 2):
            raise ValueError(
                f"dropout has {name!r} as a factor, whose {column.nunique()} levels are too many for {n_subjects} "
                "subjects. Leave it out, or for a time use the planned visit."
            )


def _response_columns(dataset: Dataset) -> list[str]:
    """The names from which the response is computed."""
    if dataset.design is None:
        return [dataset.endog_name]
    left, _ = sides(dataset.design.formula)
    return variables(left)


def objection_to_dropout(dataset: Dataset, needs_leavers: bool = True) -> str | None:
    """Why the data can have no dropout model, or None if the times look like planned visits and somebody leaves."""
    order = sort_order(dataset)
    bounds = np.append(0, np.cumsum(np.bincount(dataset.subject[order])))
    layout = Layout(bounds, dataset.visit[order], dataset.visit_times)
    attendance = Attendance.of(layout)
    labels = dataset.visit_labels
    n_due = attendance.n_skipped + attendance.layout.n_rows
    if attendance.n_skipped > _MOST_SKIPPED * n_due:
        return f"dropout needs planned visits, but the {len(labels)} distinct times are irregular. {_NO_PLAN}"

    # Attendance at each visit after the first is compared with the number in the study at the visit before it.
    n_seen = np.bincount(attendance.layout.visit)
    n_remaining = layout.n_subjects - np.cumsum(attendance.leavers)
    n_at_previous = np.append(layout.n_subjects, n_remaining[:-2])
    is_rare = n_seen[1:] < _LEAST_ATTENDED * n_at_previous
    if is_rare.any():
        visit = int(is_rare.argmax()) + 1
        return (
            f"dropout needs planned visits, but only {n_seen[visit]} subjects were seen at {labels.name} = "
            f"{labels[visit]}. {_NO_PLAN}"
        )
    if needs_leavers and not attendance.leavers.any():
        return "Nobody leaves: every subject is seen at the last visit. Leave dropout out."
    return None


def with_typical_responses(dataset: Dataset, wild: Array, fitted: Array) -> Array:
    """The dropout design, with a typical response in place of each outlier that ``wild`` marks.

    An outlier's donor is the other row whose observed response is nearest to the outlier's fitted value. The donor's
    columns of the data are copied, and not its response as a number, since that may be computed from several columns.
    """
    terms = dataset.dropout
    assert terms is not None
    is_at_risk = _is_at_risk(dataset)
    is_outlier = wild[is_at_risk]
    endog = dataset.endog[is_at_risk]

    candidates = np.flatnonzero(~is_outlier)
    candidates = candidates[np.argsort(endog[candidates])]
    ordered = endog[candidates]
    targets = fitted[is_at_risk][is_outlier]
    # A search among the midpoints of neighbouring responses finds the nearest response.
    donors = candidates[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, targets)]

    frame = terms.design.frame
    replaced = frame[is_outlier].assign(**{name: frame[name].array.take(donors) for name in terms.responses})
    matrix = terms.matrix.copy()
    new_rows, _ = terms.design.transform(replaced)
    matrix[np.flatnonzero(is_at_risk)[is_outlier]] = new_rows
    return matrix
