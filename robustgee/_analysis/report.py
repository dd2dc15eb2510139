"""What the summary says about a fit, apart from its coefficients and their covariance."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np

from robustgee._analysis.study import StudyFit
from robustgee._data.dataset import Dataset
from robustgee._data.panel.views import nesting_of
from robustgee._estimators.specification import Header
from robustgee._families.laws import Law
from robustgee._inference.fit import Fit
from robustgee._messages import level_label, number, warn
from robustgee._typing import Array
from robustgee.exceptions import RobustGEEWarning

#: A row under this weight is down-weighted, in the summary and in every plot.
REDUCED = 0.9
# The summary also counts the rows under this weight.
_HALVED = 0.5
# It names at most this many rows, and this many subjects.
_MOST_NAMED = 5
# Rows whose weights agree to this many decimals have equal weights.
_WEIGHT_DECIMALS = 6
# Rows with frequency weights are repeated, so this many times more rows are looked at than are named.
_CANDIDATES_PER_NAMED = 20


@dataclass(frozen=True)
class Caution:
    """What was seen, and what to do about it.

    ``category`` is the class of the warning to raise. It is None for a note, which appears in the summary only. A
    caution that ``is_about_sandwich`` does not apply under Satterthwaite's or Kenward and Roger's covariance.
    """

    seen: str
    remedy: str = ""
    category: type[Warning] | None = RobustGEEWarning
    is_about_sandwich: bool = False

    def __str__(self) -> str:
        return f"{self.seen} {self.remedy}".strip()


#: What a check yields. For most fits that is nothing.
Cautions: TypeAlias = Iterator[Caution]


@dataclass(frozen=True)
class SummaryText:
    """The text of the summary. It is plain text, so that it outlives the rows.

    ``left`` and ``right`` are the two halves of the header. ``cautions`` are the messages that were raised as
    warnings, and ``notes`` are the other lines under the coefficients. If the report ``compares``, the summary adds
    a line on the classical fit. That costs a fit, so it waits until the summary is asked for. The
    ``sandwich_cautions`` do not apply under a covariance that has the model's degrees of freedom.
    """

    title: str
    left: Header
    right: Header
    notes: list[str]
    cautions: list[str]
    compares: bool = False
    sandwich_cautions: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, fit: StudyFit, cautions: list[Caution], has_model_df: bool) -> Self:
        """Raise the fit's warnings, and write its report."""
        notes = []
        warnings = []
        about_sandwich = []
        for caution in cautions:
            if caution.category is None:
                notes.append(str(caution))
                continue
            if caution.is_about_sandwich:
                about_sandwich.append(str(caution))
            else:
                warnings.append(str(caution))
            if not (caution.is_about_sandwich and has_model_df):
                warn(str(caution), caution.category)
        compares = bool(fit.solution.converged and fit.solution.weights.min() < REDUCED)
        compares &= fit.study.specification.aims_at_centre
        title = fit.study.specification.title
        return cls(
            title, _model_header(fit), _data_header(fit), notes + _notes(fit), warnings, compares, about_sandwich
        )


def _model_header(fit: StudyFit) -> Header:
    """The left half of the header, which describes the model."""
    dataset = fit.study.dataset
    solution = fit.solution
    response = dataset.endog_name
    if dataset.modelled_level is not None:
        response += f" = {dataset.modelled_level}"
    of_estimator = fit.study.specification.header(solution)
    if dataset.scale_labels is not None:
        name = str(dataset.scale_labels.name)
        of_estimator = [(title, name if title == "Scale by:" else value) for title, value in of_estimator]
    return [
        ("Dep. Variable:", response),
        *of_estimator,
        ("Family:", fit.study.law.name),
        ("Link:", type(solution.family.link).__name__),
        ("Dependence structure:", type(solution.structure).__name__),
    ]


def _data_header(fit: StudyFit) -> Header:
    """The right half of the header, which describes the data and the iteration."""
    dataset = fit.study.dataset
    solution = fit.solution
    sizes = fit.panel.sizes
    return [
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


def _notes(fit: StudyFit) -> list[str]:
    """The notes that describe the fit, as opposed to those that come from its checks."""
    study = fit.study
    solution = fit.solution
    notes = _weight_notes(fit)
    if study.specification.has_population_mean:
        notes.append(f"Working structure: {solution.structure.summary()}.")
    if solution.structure.orders_visits and not study.dataset.has_time:
        notes.append(
            "No time was given, so each subject's rows are taken as evenly spaced visits, in the data's order."
        )
    if study.law.constant_spread:
        notes.append(scale_note(fit))
    notes += _factor_notes(fit)
    notes += _dropped_row_notes(study.dataset)
    notes += study.specification.data_notes(study.dataset)
    notes += study.specification.notes(study.law, solution)
    notes += _dropout_notes(fit)
    if fit.constraints:
        notes.append(f"Constraints: {', '.join(fit.constraints)}.")
    return notes


def _factor_notes(fit: StudyFit) -> list[str]:
    """For a mixed model with several factors: how many levels each has, and which levels are down-weighted."""
    dataset = fit.study.dataset
    random = dataset.random
    if random is None or not random.level_names:
        return []
    names = [str(dataset.subject_labels.name), *random.level_names]
    factors = nesting_of(fit.panel).groups
    counts = ", ".join(f"{groups.count} of {name}" for name, groups in zip(names, factors, strict=True))
    arrangement = {
        None: "They are nested",
        "within subjects": f"They cross within {names[0]}",
        "across subjects": f"They cross, so no groups are independent. The clusters above are the levels of {names[0]}",
    }
    notes = [f"Levels: {counts}. {arrangement[random.crossed]}."]
    for level, weights in enumerate(fit.solution.state.weights_of_factors):
        lowest = np.argsort(weights.round(_WEIGHT_DECIMALS), kind="stable")[: int((weights < REDUCED).sum())]
        if len(lowest):
            labels = fit.study.level_labels(level, factors[level].first_rows[lowest[:_MOST_NAMED]])
            listed = ", ".join(
                f"{level_label(label)} ({weight:.2f})" for label, weight in zip(labels, weights[lowest], strict=False)
            )
            more = f", and {len(lowest) - _MOST_NAMED} more" if len(lowest) > _MOST_NAMED else ""
            notes.append(f"Levels of {names[level]} that are down-weighted as a whole: {listed}{more}.")
    return notes


def _dropped_row_notes(dataset: Dataset) -> list[str]:
    reasons = []
    if dataset.n_missing:
        reasons.append(f"{dataset.n_missing} with missing values")
    if dataset.n_weightless:
        reasons.append(f"{dataset.n_weightless} with zero weight")
    if not reasons:
        return []
    return [f"Rows dropped: {' and '.join(reasons)}."]


def _dropout_notes(fit: StudyFit) -> list[str]:
    """If the fit has a dropout model: how many subjects left, the model and its weights, and any skipped visits."""
    staying = fit.panel.staying
    terms = fit.study.dataset.dropout
    if staying is None or terms is None:
        return []
    n_subjects = fit.panel.n_subjects
    n_left = staying.attendance.leavers.sum()
    model = terms.design.formula
    if fit.n_replaced:
        model += f", with {fit.n_replaced} wild responses replaced by fitted values"
    weights = staying.weights
    weight_range = f"from {weights.min():.2f} to {weights.max():.2f}"
    if staying.cap is not None:
        weight_range += f", with {(staying.uncapped > staying.cap).sum()} rows capped at {staying.cap:g}"
    notes = [
        f"Dropout: {n_left} of {n_subjects} subjects ({n_left / n_subjects:.1%}) left before the last visit. "
        f"Logistic model: {model}. Weights run {weight_range}."
    ]
    n_skipped = staying.attendance.n_skipped
    if n_skipped:
        notes.append(f"Skipped visits: {n_skipped}, taken as missing completely at random.")
    return notes


def _weight_notes(fit: StudyFit) -> list[str]:
    """How many rows are down-weighted, and which rows and subjects have the lowest weights."""
    weights = fit.solution.weights
    n_rows = fit.panel.n_rows
    n_reduced = int((weights < REDUCED).sum())
    if not n_reduced:
        return [f"Down-weighted: no row has a weight below {REDUCED}."]
    n_halved = int((weights < _HALVED).sum())
    notes = [
        f"Down-weighted: {n_reduced} of {n_rows} rows ({n_reduced / n_rows:.1%}) have a weight below {REDUCED}, and "
        f"{n_halved} below {_HALVED}.",
        f"Rows with the lowest weight: {'; '.join(_lowest_rows(fit))}.",
    ]
    subjects = _lowest_subjects(fit)
    if subjects:
        notes.append(f"Subjects with the lowest mean weight: {', '.join(subjects)}.")
    return notes + own_effects_notes(fit, fit.study.law)


def own_effects_notes(fit: Fit, law: Law) -> list[str]:
    """The note that a subject or level with a low weight is not simply lost, if the fit has one."""
    has_own_effects = fit.solution.expected is not None and law.constant_spread
    if not has_own_effects or min(map(np.min, fit.solution.state.weights_of_factors)) >= _HALVED:
        return []
    unit = "subject" if fit.panel.effects is None or fit.panel.levels is None else "level"
    return [
        f"A {unit} that is down-weighted as a whole gets effects of its own. Its rows still inform the comparisons "
        f"within {unit}s that those leave."
    ]


def _lowest_subjects(fit: StudyFit) -> list[str]:
    """The subjects with the lowest mean weights, as text. A weight that would be printed as 1.00 is left out."""
    mean_weights = fit.panel.means(fit.solution.weights)
    rounded = mean_weights.round(9)  # Rounding errors must not decide the order of equal weights.
    candidates = np.flatnonzero(_among_lowest(rounded, _MOST_NAMED))
    lowest = candidates[np.argsort(rounded[candidates], kind="stable")[:_MOST_NAMED]]
    labels = fit.study.dataset.subject_labels
    return [
        f"{labels[subject]} ({mean_weights[subject]:.2f})" for subject in lowest if round(mean_weights[subject], 2) < 1
    ]


def _lowest_rows(fit: StudyFit) -> list[str]:
    """The rows with the lowest weights, as text.

    Among rows of equal weight, such as zero, the one furthest from its expected value comes first.
    """
    endog = fit.panel.endog
    weights = fit.solution.weights.round(_WEIGHT_DECIMALS)
    expected, spread = fit.solution.judged_against
    rows = np.flatnonzero((weights < REDUCED) & _among_lowest(weights, _MOST_NAMED * _CANDIDATES_PER_NAMED))
    distances = np.abs(endog[rows] - expected[rows]) / spread[rows]
    rows = rows[np.lexsort((-distances, weights[rows]))]
    # A row of the data that a frequency weight repeats is named only once.
    _, first_copies = np.unique(fit.study.order[rows], return_index=True)
    rows = rows[np.sort(first_copies)][:_MOST_NAMED]
    return [
        f"{fit.study.describe_row(row)}, {endog[row]:.6g} "
        f"(expected {number(expected[row], 2)}, weight {weights[row]:.2f})"
        for row in rows.tolist()
    ]


def _among_lowest(values: Array, count: int) -> Array:
    """A mask of the ``count`` lowest values and of any that tie with them. It avoids sorting all the values."""
    position = min(count, len(values)) - 1
    return values <= np.partition(values, position)[position]


def scale_note(fit: StudyFit) -> str:
    """What the square root of the scale estimates, under a family whose spread is constant.

    A robust standard deviation can be far from the ordinary one, as on a rating scale, so both are given.
    """
    solution = fit.solution
    deviation = number(np.sqrt(solution.scale))
    robust_kind = fit.study.specification.scale_meaning()
    if fit.study.dataset.random is not None:
        robust = "robust " if solution.weights.min() < 1 else ""
        note = f"The {robust}standard deviation of the errors, without the random effects, is {deviation}"
        note += "." if fit.study.dataset.var_weights is None else " at a variance weight of 1."
    elif robust_kind is None:
        note = f"The residual standard deviation is {deviation}."
    else:
        residuals = fit.panel.endog - solution.mean
        ordinary = np.sqrt(np.average(residuals**2, weights=fit.panel.all_weights))
        note = f"Its square root, {deviation}, is {robust_kind}."
        note += f" The root mean square of all residuals is {number(ordinary)}."
    return f"Scale is a variance. {note} {_variation(fit)}".rstrip()


def _variation(fit: StudyFit) -> str:
    """A sentence on how ``scale_by`` makes the standard deviation vary, or nothing."""
    power = fit.solution.power
    labels = fit.study.dataset.scale_labels
    if power is not None:
        base = "the mean" if labels is None else str(labels.name)
        return f"The standard deviation varies as {base} to the power {power:.3f}."
    if fit.panel.strata is None or labels is None:
        return ""
    spreads = np.sqrt(fit.panel.strata.sums(fit.model.error_variances) / fit.panel.strata.sizes)
    listed = [f"{number(spread)} for {level_label(label)}" for label, spread in zip(labels, spreads, strict=True)]
    return f"By {labels.name}, the standard deviation is {', '.join(listed)}."
