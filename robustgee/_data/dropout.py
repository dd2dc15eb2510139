"""The terms of a dropout model: reading them, and checking that the visits allow one."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data import columns, reading
from robustgee._data.dataset import Dataset, DropoutTerms
from robustgee._data.design import Design
from robustgee._data.dialect import check_dialect
from robustgee._data.formulas import missing_handled, sides, uses, variables
from robustgee._data.panel import Panel
from robustgee._data.staying import Attendance
from robustgee._typing import Array

# Times are no plan of visits if subjects skip over this share of them, or if at one of them under the next share of
# the subjects still in the study is seen.
_MOST_SKIPPED, _LEAST_ATTENDED = 0.5, 0.1
_NO_PLAN = (
    "Give time= the planned visit that each row belongs to. For irregular times, robust_mixedlm needs no dropout model."
)


def with_dropout(dataset: Dataset, terms: str | None, cap: float | None, scope: Mapping[str, Any]) -> Dataset:
    """The dataset with the design of the dropout model, if there is one and it has none yet."""
    if terms is None and cap is not None:
        raise ValueError("dropout_cap limits the weights of a dropout model. Give dropout= too.")
    if cap is not None and not (isinstance(cap, Real) and cap > 1):
        raise ValueError(f"dropout_cap is the largest weight allowed, and must be above 1, not {cap!r}.")
    if terms is None or dataset.dropout is not None:
        return dataset
    if not isinstance(terms, str) or not (text := terms.strip().lstrip("~").strip()) or "~" in text.partition("(")[0]:
        raise ValueError(f"dropout must be the right-hand side of a formula, like 'y + arm + C(week)', not {terms!r}.")
    at_risk = np.flatnonzero(dataset.visit < len(dataset.visit_times) - 1)
    if not len(at_risk):
        raise ValueError("The data have one visit only, so nobody leaves. Leave dropout out.")

    formula, frame = f"stays ~ {text}", _frame(dataset)
    used, outside, _ = reading.collect(text, frame, scope, True)
    ways, handled, rows = uses(formula), missing_handled(formula), {}
    for name, column in ((name, column.iloc[at_risk]) for name, column in used.items()):
        if name not in handled:
            remedy = "Fill it in, or leave those subjects out with subset=."
            columns.require(~columns.is_missing(column), column, "is needed by the dropout model", remedy)
        rows[name] = reading.term_column(column, ways.get(name, {"bare"}), True, name in handled)
    clean = pd.DataFrame(rows, index=range(len(at_risk)), copy=False)
    unused = [name for name in frame.columns if name not in used]  # Only so that a misspelt name gets a suggestion.
    clean = (
        clean.reindex(columns=[*used, *dict.fromkeys(unused)]) if set(variables(text)) - {*used, *outside} else clean
    )
    check_dialect(formula, clean, outside)
    design, found, names = Design.build(formula, clean, list(used), outside)
    if not np.isfinite(found).all():
        worst = int(np.argmin(np.isfinite(found).all(axis=0)))
        columns.numbers(pd.Series(found[:, worst], dataset.index[at_risk], name=f"dropout's {names[worst]}"))

    matrix = np.zeros((len(dataset.endog), len(names)))
    matrix[at_risk] = found
    left = [dataset.endog_name] if dataset.design is None else variables(sides(dataset.design.formula)[0])
    responses = [name for name in left if name in used]
    return replace(dataset, dropout=DropoutTerms(design, matrix, list(names), responses, cap and float(cap)))


def _frame(dataset: Dataset) -> pd.DataFrame:
    """A model from arrays knows its response, its columns and its time by their names."""
    if dataset.frame is not None:
        return dataset.frame
    known = {dataset.visit_labels.name: dataset.visit_labels[dataset.visit].array, dataset.endog_name: dataset.endog}
    return pd.DataFrame(known | dict(zip(dataset.exog_names, dataset.exog.T, strict=True)), dataset.index)


def check_visits(dataset: Dataset, panel: Panel) -> None:
    attendance, labels = Attendance.of(panel), dataset.visit_labels
    if attendance.n_skipped > _MOST_SKIPPED * (attendance.n_skipped + attendance.layout.n_rows):
        raise ValueError(
            f"dropout needs planned visits, but the {len(labels)} distinct times are irregular. {_NO_PLAN}"
        )
    seen, remaining = np.bincount(attendance.layout.visit), panel.n_subjects - np.cumsum(attendance.leavers)
    if (rare := np.flatnonzero(seen[1:] < _LEAST_ATTENDED * np.append(panel.n_subjects, remaining[:-2]))).size:
        raise ValueError(
            f"dropout needs planned visits, but only {seen[rare[0] + 1]} subjects were seen at {labels.name} = "
            f"{labels[rare[0] + 1]}. {_NO_PLAN}"
        )
    if not attendance.leavers.any():
        raise ValueError("Nobody leaves: every subject is seen at the last visit. Leave dropout out.")


def with_typical_responses(dataset: Dataset, wild: Array, fitted: Array) -> Array:
    """The dropout design, with the response of each wild row replaced by the observed one nearest to its fitted value.

    A row's own columns are copied, and not the number, since the response may be computed from several.
    """
    terms, is_at_risk = dataset.dropout, dataset.visit < len(dataset.visit_times) - 1
    assert terms is not None
    wild, endog = wild[is_at_risk], dataset.endog[is_at_risk]
    tame = np.flatnonzero(~wild)
    tame = tame[np.argsort(endog[tame])]
    targets, ordered = fitted[is_at_risk][wild], endog[tame]
    donors = tame[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, targets)]
    frame = terms.design.frame
    rows = frame[wild].assign(**{name: frame[name].array.take(donors) for name in terms.responses})
    matrix = terms.matrix.copy()
    matrix[np.flatnonzero(is_at_risk)[wild]] = terms.design.transform(rows)[0]
    return matrix
