"""What the summary says about a fit, apart from its coefficients and their covariance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from robustgee._analysis.cautions import cautions
from robustgee._analysis.study import StudyFit
from robustgee._estimators.specification import Header
from robustgee._messages import number, warn
from robustgee._typing import Array

#: A row under this weight is down-weighted, in the summary and in every plot.
REDUCED = 0.9
# The summary also counts the rows under this weight, and names so many rows and subjects.
_HALVED, _MOST_NAMED = 0.5, 5
# Weights that agree to so many digits are equal. Rows with frequencies repeat, so more are looked at than named.
_SHOWN_DIGITS, _CANDIDATES = 6, 20


@dataclass(frozen=True)
class Report:
    """Plain text, so that it outlives the rows. ``left`` and ``right`` are the two halves of the header."""

    title: str
    left: Header
    right: Header
    notes: list[str]
    cautions: list[str]

    @classmethod
    def of(cls, fit: StudyFit) -> Self:
        """Also raises the warnings."""
        notes, warnings = [], []
        for caution in cautions(fit):
            if caution.category is None:
                notes.append(str(caution))
            else:
                warnings.append(str(caution))
                warn(str(caution), caution.category)
        return cls(fit.study.specification.title, *_header(fit), notes + _notes(fit), warnings)


def _header(fit: StudyFit) -> tuple[Header, Header]:
    dataset, family = fit.study.dataset, fit.solution.family
    solution, sizes = fit.solution, fit.panel.sizes
    left = [
        (
            "Dep. Variable:",
            dataset.endog_name + ("" if dataset.modelled_level is None else f" = {dataset.modelled_level}"),
        ),
        *fit.study.specification.header(solution),
        ("Family:", fit.study.law.name),
        ("Link:", type(family.link).__name__),
        ("Dependence structure:", type(solution.structure).__name__),
    ]
    right = [
        ("No. Observations:", str(fit.panel.n_rows)),
        ("Rows dropped:", str(dataset.n_missing + dataset.n_weightless)),
        ("No. clusters:", str(len(sizes))),
        ("Min. cluster size:", str(sizes.min())),
        ("Max. cluster size:", str(sizes.max())),
        ("Mean cluster size:", f"{sizes.mean():.1f}"),
        ("Num. iterations:", str(solution.n_iter)),
        ("Converged:", "Yes" if solution.converged else "No"),
        ("Scale:", number(solution.scale)),
    ]
    return left, right


def _notes(fit: StudyFit) -> list[str]:
    solution, dataset, law = fit.solution, fit.study.dataset, fit.study.law
    notes = [*_weights(fit), f"Working structure: {solution.structure.summary()}."]
    if solution.structure.orders_visits and not dataset.has_time:
        notes.append(
            "No time was given, so each subject's rows are taken as evenly spaced visits, in the data's order."
        )
    if law.constant_spread:
        power = f"; it varies as the mean to the power {solution.power:.3f}" if solution.power is not None else ""
        notes.append(
            f"Scale is a variance. The residual standard deviation is {number(np.sqrt(solution.scale))}{power}."
        )
    dropped = [
        f"{count} with {why}"
        for count, why in ((dataset.n_missing, "missing values"), (dataset.n_weightless, "zero weight"))
        if count
    ]
    notes += [f"Rows dropped: {' and '.join(dropped)}."] * bool(dropped)
    notes += fit.study.specification.notes(law, solution) + _dropout(fit)
    return notes + [f"Constraints: {', '.join(fit.constraints)}."] * bool(fit.constraints)


def _dropout(fit: StudyFit) -> list[str]:
    staying, terms = fit.panel.staying, fit.study.dataset.dropout
    if staying is None or terms is None:
        return []
    left, skipped, weights = staying.attendance.leavers.sum(), staying.attendance.n_skipped, staying.weights
    replaced = f", with {fit.n_replaced} wild responses replaced by fitted values" * bool(fit.n_replaced)
    capped = (
        "" if staying.cap is None else f", with {(staying.uncapped > staying.cap).sum()} rows capped at {staying.cap:g}"
    )
    notes = [
        f"Dropout: {left} of {fit.panel.n_subjects} subjects ({left / fit.panel.n_subjects:.1%}) left before the last "
        f"visit. Logistic model: {terms.design.formula}{replaced}. Weights run from {weights.min():.2f} to "
        f"{weights.max():.2f}{capped}."
    ]
    return notes + [f"Skipped visits: {skipped}, taken as missing completely at random."] * bool(skipped)


def _weights(fit: StudyFit) -> list[str]:
    weights, n_rows, dataset = fit.solution.weights, fit.panel.n_rows, fit.study.dataset
    reduced, halved = int((weights < REDUCED).sum()), int((weights < _HALVED).sum())
    if not reduced:
        return [f"Down-weighted: no row has a weight below {REDUCED}."]
    by_subject = fit.panel.means(weights)
    rounded = by_subject.round(9)
    lowest = np.flatnonzero(_among_lowest(rounded, _MOST_NAMED))
    lowest = lowest[np.argsort(rounded[lowest], kind="stable")[:_MOST_NAMED]]
    named = [
        f"{dataset.subject_labels[subject]} ({by_subject[subject]:.2f})"
        for subject in lowest
        if round(by_subject[subject], 2) < 1
    ]
    return [
        f"Down-weighted: {reduced} of {n_rows} rows ({reduced / n_rows:.1%}) have a weight below {REDUCED}, and "
        f"{halved} below {_HALVED}.",
        f"Rows with the lowest weight: {'; '.join(_lowest_rows(fit))}.",
        *[f"Subjects with the lowest mean weight: {', '.join(named)}."] * bool(named),
    ]


def _among_lowest(values: Array, count: int) -> Array:
    place = min(count, len(values)) - 1
    return values <= np.partition(values, place)[place]


def _lowest_rows(fit: StudyFit) -> list[str]:
    """Among rows of equal weight, such as none, the furthest from its expected value comes first."""
    weights, (expected, spread) = fit.solution.weights.round(_SHOWN_DIGITS), fit.solution.judged_against
    rows = np.flatnonzero((weights < REDUCED) & _among_lowest(weights, _MOST_NAMED * _CANDIDATES))
    rows = rows[np.lexsort((-np.abs(fit.panel.endog - expected)[rows] / spread[rows], weights[rows]))]
    rows = rows[np.sort(np.unique(fit.study.order[rows], return_index=True)[1])][:_MOST_NAMED]
    return [
        f"{fit.study.describe_row(row)}, {fit.panel.endog[row]:.6g} "
        f"(expected {number(expected[row], 2)}, weight {weights[row]:.2f})"
        for row in rows.tolist()
    ]
