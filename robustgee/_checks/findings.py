"""Whether a fit's outliers are errors or findings: where they gather, by each column, by time or by the mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustgee._analysis.comparison import Comparison, classical_fit
from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import Study, StudyFit
from robustgee._checks.association import clusterings, coefficient_tests, column_tests, outlier_scores
from robustgee._checks.family import wrong_family
from robustgee._data.panel.layout import Layout
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.fit import Fit
from robustgee._messages import level_label
from robustgee._numerics.scales import median, typical_deviation
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A column with at most so many values is looked at level by level. A numeric one with more is looked at as a trend.
_MOST_LEVELS = 8
# A larger study is looked at through a sample of whole subjects with about this many rows. That bounds the cost, and a
# tie that so many rows do not show is slight.
_SAMPLE_ROWS = 5000
# The sample keeps at least this many subjects.
_FEWEST_SAMPLED = 100
# A numeric column is cut at this many standard deviations, so that a leverage point cannot decide its trend.
_TREND_CUT = 2.0
# A column is named in place of time or the fitted mean if its own p-value is under this.
_NAMED_AT = 0.1
# A covariate beyond this many robust standard deviations from its median makes its row a leverage point.
_FAR = 4.0
# No tie can be clear unless so many subjects have a row whose outlier score is beyond the size below.
_FEWEST_SUBJECTS = 3
_NOTABLE_SCORE = 0.3
_FITTED_MEAN = "fitted mean"

# The outliers are clearly tied to the design if Bonferroni's p-value is under this. The tests overlap heavily and each
# is cautious, so the true level is far lower. The benchmark of the warning measures it.
_CLEAR = 0.08


@dataclass(frozen=True)
class Gathering:
    """The clearest tie of the outliers to one ``view`` of the design. Its p-value allows for all that was tried there.

    ``rows`` says which outliers gather, and ``place`` where.
    """

    view: str
    rows: str
    place: str
    pvalue: float
    n_tests: int

    def __str__(self) -> str:
        return f"{self.rows} gather {self.place}"


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A column on which the outliers may depend, and the words for their being where it is high or where it is low."""

    view: str
    values: Array
    where_high: str
    where_low: str


def gatherings(study: Study, fit: Fit, is_left_out: Array | None = None) -> list[Gathering]:
    """A result for each view of the design, the clearest first. There is none if the outliers are too few."""
    rows, layout = _sample(fit.panel)
    if is_left_out is not None:
        is_kept = ~is_left_out[rows]
        rows = rows[is_kept]
        bounds = np.unique(np.append(0, np.cumsum(is_kept))[layout.bounds])
        layout = Layout(bounds, layout.visit[is_kept], layout.visit_times)
    scores = outlier_scores(fit, rows)
    if np.count_nonzero(layout.sums(1.0 * (np.abs(scores) > _NOTABLE_SCORE))) < _FEWEST_SUBJECTS:
        return []
    candidates = [each for each in _candidates(study, fit, rows, layout) if np.ptp(each.values) > 0]
    if not candidates:
        return []
    columns = np.array([candidate.values for candidate in candidates], dtype=float).T

    # Outliers can gather on one side, which shifts a mean, or on both, which shows a wider spread. A skewed family's
    # scores are centred at their expectations, so there only the first can be tested, at the same level.
    kinds = {"signed": scores}
    if fit.solver.law.symmetric or fit.solution.expected is not None:
        kinds["either"] = np.abs(scores)
    results = column_tests(clusterings(fit.panel, rows), list(kinds.values()), columns)
    tests = [(kind, *result) for kind, result in zip(kinds, results, strict=True)]

    found = []
    for view in dict.fromkeys(candidate.view for candidate in candidates):
        places = [place for place, candidate in enumerate(candidates) if candidate.view == view]
        pvalue, kind, statistic, place = min(
            (pvalues[place], kind, statistics[place], place) for kind, statistics, pvalues in tests for place in places
        )
        n_tests = 2 * len(places)
        words = _describe(kind, statistic, candidates[place], scores)
        found.append(Gathering(view, *words, min(float(pvalue) * n_tests, 1), n_tests))
    return sorted(found, key=lambda gathering: gathering.pvalue / gathering.n_tests)


def leverage_points(study: Study) -> Array:
    """(N,): the rows that are far outside the bulk in a continuous covariate."""
    is_far = np.zeros(len(study.order), dtype=bool)
    for _, column in _model_columns(study, study.order):
        if _is_continuous(column):
            values = np.asarray(column, float)
            is_far |= np.abs(values - median(values)) > _FAR * typical_deviation(values)
    return is_far


def overall_pvalue(found: list[Gathering]) -> float:
    """Bonferroni's p-value for an even spread in every view."""
    if not found:
        return 1.0
    return min(found[0].pvalue / found[0].n_tests * sum(gathering.n_tests for gathering in found), 1)


def clearest(study: Study, found: list[Gathering]) -> Gathering:
    """The one to name. Time and the fitted mean can stand in for another column, so one that is tied comes first."""
    stand_ins = (_FITTED_MEAN, str(study.dataset.visit_labels.name))
    tied_columns = [each for each in found if each.view not in stand_ins and each.pvalue < _NAMED_AT]
    return (tied_columns or found)[0]


def _describe(kind: str, statistic: float, candidate: _Candidate, scores: Array) -> tuple[str, str]:
    """Which outliers gather, and where. A signed trend is put down to the side that has more of it."""
    centred = candidate.values - np.mean(candidate.values)
    of_high = np.maximum(scores, 0) @ centred
    of_low = np.maximum(-scores, 0) @ centred
    if kind == "either" and min(abs(of_high), abs(of_low)) > max(abs(of_high), abs(of_low)) / 3:
        rows, trend = "outliers on both sides", statistic
    elif abs(of_high) >= abs(of_low):
        rows, trend = "high values", of_high
    else:
        rows, trend = "low values", of_low
    return rows, candidate.where_high if trend > 0 else candidate.where_low


def _sample(panel: Layout) -> tuple[Array, Layout]:
    """The rows of a seeded sample of the subjects, and their own layout."""
    n_sampled = max(panel.n_subjects * _SAMPLE_ROWS // panel.n_rows, _FEWEST_SAMPLED)
    if n_sampled >= panel.n_subjects:
        return np.arange(panel.n_rows), panel
    subjects = np.sort(np.random.default_rng(0).choice(panel.n_subjects, n_sampled, replace=False))
    sizes = panel.sizes[subjects]
    bounds = np.append(0, np.cumsum(sizes))
    rows = np.repeat(panel.bounds[subjects] - bounds[:-1], sizes) + np.arange(bounds[-1])
    return rows, Layout(bounds, panel.visit[rows], panel.visit_times)


def _candidates(study: Study, fit: Fit, rows: Array, layout: Layout) -> Iterator[_Candidate]:
    dataset = study.dataset
    time = layout.time - layout.time.min()
    time_name = dataset.sources.get("time")
    for name, column in _model_columns(study, study.order[rows]):
        if name != time_name:
            yield from _of_column(name, column, layout, time if dataset.has_time else None)
    if dataset.has_time:
        yield _Candidate(str(dataset.visit_labels.name), time, "at later visits", "at earlier visits")
        last_rows = layout.bounds[1:] - 1
        if np.ptp(layout.visit[last_rows]):
            is_leaving = np.zeros(layout.n_rows)
            is_leaving[last_rows] = layout.visit[last_rows] < layout.visit.max()
            yield _Candidate("last visit", is_leaving, "at a subject's last visit", "before a subject's last visit")
    mean = fit.solution.mean[rows]
    # Equal means can differ by rounding, which must not pass for a trend.
    if np.ptp(mean) > 1e-9 * np.abs(mean).max():
        yield _Candidate(_FITTED_MEAN, _bounded(mean), "at high fitted means", "at low fitted means")


def _model_columns(study: Study, data_rows: Array) -> Iterator[tuple[str, Array | pd.Categorical]]:
    """The columns that the formula reads, or those of the design matrix if there is no formula."""
    dataset = study.dataset
    if dataset.design is None or dataset.frame is None:
        yield from zip(dataset.exog_names, dataset.exog[data_rows].T, strict=True)
        return
    for name in dataset.design.frame.columns:
        column = dataset.frame[name]
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        yield name, values[data_rows]


def _of_column(name: str, column: Array | pd.Categorical, layout: Layout, time: Array | None) -> Iterator[_Candidate]:
    if _is_continuous(column):
        yield _Candidate(name, _bounded(np.asarray(column, float)), f"at high {name}", f"at low {name}")
        return
    codes, levels = pd.factorize(column)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        return
    is_between_subjects = np.array_equal(codes, layout.expand(codes[layout.bounds[:-1]]))
    places = [f"where {name} is {level_label(level)}" for level in levels]
    for code, place in enumerate(places):
        is_level = codes == code
        elsewhere = places[1 - code] if len(places) == 2 else place.replace(" is ", " is not ", 1)
        if code or len(places) > 2:  # Of two levels, each is the other's complement.
            yield _Candidate(name, 1.0 * is_level, place, elsewhere)
        if is_between_subjects and time is not None:
            # An effect of treatment usually grows with time.
            yield _Candidate(name, is_level * time, f"{place}, at later visits", f"{elsewhere}, or at earlier visits")


def _is_continuous(column: Array | pd.Categorical) -> bool:
    """Whether the column is numeric and complete, with too many values to look at one by one."""
    if column.dtype.kind not in "fiu" or pd.isna(column).any():
        return False
    # The first rows usually settle it, without a look at all the others.
    return len(pd.unique(column[:200])) > _MOST_LEVELS or len(pd.unique(column)) > _MOST_LEVELS


def _bounded(values: Array) -> Array:
    centred = values - values.mean()
    limit = _TREND_CUT * centred.std()
    return np.clip(centred, -limit, limit)


def outliers_tied_to_design(fit: StudyFit) -> Cautions:
    """The outliers gather in one part of the design, and so may be an effect. It is a warning if that matters."""
    if not fit.study.specification.aims_at_centre:  # Its weights are meant to differ between the two sides.
        return
    found = gatherings(fit.study, fit)
    if overall_pvalue(found) > _CLEAR:
        return

    if any(wrong_family(fit)):  # That explains the tie, and has its own warning.
        return

    # Bad leverage points gather at their own far covariates. They say nothing about the range that the fit describes.
    is_far = leverage_points(fit.study)
    among_bulk = gatherings(fit.study, fit, is_far) if is_far.any() else found
    moved = None
    if overall_pvalue(among_bulk) <= _CLEAR:
        found = among_bulk
        moved = _moved_by_outliers(fit)
    if moved:
        yield Caution(
            f"The down-weighted rows are tied to the design: {clearest(fit.study, found)}. The classical fit keeps "
            f"them, and {moved}. They may be a real effect and not errors.",
            _remedy(fit),
        )
    else:
        yield Caution(f"The down-weighting is uneven: {clearest(fit.study, found)}.", "See outliers().", category=None)


def _moved_by_outliers(fit: StudyFit) -> str | None:
    """In words, the moved coefficient that is most clearly tied to the outliers, if there is one."""
    try:
        classical = classical_fit(fit.study, fit.options, fit)
    except FitError:
        return None
    errors = default_type(fit).covariance(fit).errors(fit.panel.predictor.basis)
    comparison = Comparison.of(fit.study, fit, classical, errors)
    moved = comparison.moved
    moved = moved[~comparison.is_intercept[moved]]
    if not len(moved):
        return None
    return comparison.describe(moved[coefficient_tests(fit)[moved].argmin()])


def _remedy(fit: StudyFit) -> str:
    steps = ["try another family"]
    if fit.study.law.constant_spread:
        steps = ["transform the response", *fit.study.specification.remedies_for_ties(fit.study.law, fit.solution)]
    steps.append("report the classical fit too")
    # The combined test needs the correlation of the two fits over independent subjects.
    pointer = ": see combined_test()" if fit.panel.has_independent_subjects else ""
    return f"Check those records with outliers(). If they are right, {', or '.join(steps)}{pointer}."
