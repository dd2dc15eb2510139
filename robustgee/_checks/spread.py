"""Residuals whose scale differs between visits, between fitted means, or in a small group of subjects."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import Study, StudyFit
from robustgee._checks.limits import INLIER_LIMIT, MOST_VISITS, REJECTED, SAMPLE_SIZE, SMALLEST_GROUP
from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.normal import VANISHED
from robustgee._estimators.solution import Solution
from robustgee._inference.fit import Fit
from robustgee._numerics.linalg import gram
from robustgee._numerics.scales import median
from robustgee._typing import Array

# Beyond this ratio of the largest scale to the smallest, Huber's weights fall on the one group and spare the other.
_UNEQUAL = 2.5
# Beyond this ratio, p-values under a working correlation may be much too small, as the level benchmark shows.
_VERY_UNEQUAL = 6.0
# Scales are compared between visits only if every visit has at least this many rows.
_FEWEST_ROWS_PER_VISIT = 5
# Scales are compared between this many bins of the fitted means.
_BINS = 4
# The standard error of the log of a median absolute normal residual is this over the square root of the rows.
_LOG_MEDIAN_ERROR = 1.17
# Two scales differ significantly beyond this many standard errors, which allows for taking the extremes of several.
_CRITICAL_Z = 4.0

# A small group has at most this many subjects.
_LARGEST_SMALL_GROUP = 12
# Each of its subjects has, for each row, over this many times the leverage of the median subject.
_HIGH_LEVERAGE = 1.8
# Together they hold over this share of the information on some contrast.
_MOST_INFORMATION = 0.5
# Its residuals are materially larger than the others' beyond this ratio.
_MATERIAL_RATIO = 1.7
# They are significantly larger under this one-sided p-value.
_SMALL_GROUP_LEVEL = 0.01


class ScaleRatio(NamedTuple):
    """The largest scale of the residuals over the smallest, among groups of rows formed ``by`` "visit" or "mean"."""

    ratio: float
    by: str


def unequal_scales(fit: StudyFit) -> Cautions:
    """The fit uses one scale for residuals whose scale differs between visits or with the mean.

    That gets a note, or a warning if the difference is large enough to spoil p-values.
    """
    residuals = fit.study.specification.pooled_residuals(fit.panel, fit.solution)
    if residuals is None or not fit.study.law.constant_spread:
        return
    largest = scale_ratio(fit.panel, residuals, fit.solution)
    if largest is None or not largest.ratio > _UNEQUAL:
        return
    groups = "visits" if largest.by == "visit" else "fitted means"
    seen = (
        f"The residuals spread {largest.ratio:.3g} times as widely at some {groups} as at others, so the "
        "down-weighting falls on the wide ones"
    )
    option = f"scale_by={largest.by!r}"
    if "scale_by" not in fit.study.specification.accepted.options:
        option = f"robust_gee with {option}"
    remedy = f"Use {option}, or transform the response."
    if fit.study.specification.scale_by == largest.by:
        remedy = "Transform the response."
    if largest.ratio > _VERY_UNEQUAL and fit.solution.structure.correlates:
        yield Caution(f"{seen}, and p-values may be much too small.", remedy)
    else:
        yield Caution(f"{seen}.", remedy, category=None)


def scale_ratio(panel: Panel, residuals: Array, solution: Solution) -> ScaleRatio | None:
    """The larger of the ratios by visit and by fitted mean, each 1 unless significant. None if neither applies."""
    rows = np.arange(panel.n_rows)[panel.varying]
    if len(rows) > SAMPLE_SIZE:
        rows = rows[np.random.default_rng(0).integers(len(rows), size=SAMPLE_SIZE)]
    candidates = []

    rows_per_visit = np.bincount(panel.visit)
    if len(rows_per_visit) <= MOST_VISITS and rows_per_visit.min() >= _FEWEST_ROWS_PER_VISIT:
        ratio = _significant_ratio(np.abs(residuals[rows]), panel.visit[rows])
        candidates.append(ScaleRatio(ratio, "visit"))

    # Rejected rows may be bad leverage points, whose fitted means are all at one end.
    rows = rows[solution.weights[rows] >= REJECTED]
    if solution.mean.min() > 0 and len(rows):
        means = solution.mean[rows]
        edges = np.quantile(means, np.arange(1, _BINS) / _BINS)
        ratio = _significant_ratio(np.abs(residuals[rows]), np.searchsorted(edges, means.round(12)))
        candidates.append(ScaleRatio(ratio, "mean"))
    return max(candidates, default=None)


def _significant_ratio(absolute_residuals: Array, groups: Array) -> float:
    """The largest of the groups' median absolute residuals over the smallest, or 1 if that is not significant.

    If those two groups have n1 and n2 rows, the test statistic is ``log(ratio) / (1.17 sqrt(1 / n1 + 1 / n2))``.
    """
    counts = np.bincount(groups)
    compared = np.flatnonzero(counts >= SMALLEST_GROUP)
    scales = np.array([median(absolute_residuals[groups == group]) for group in compared])
    if len(compared) < 2 or not scales.min() > 0:
        return 1.0
    n_widest = counts[compared[scales.argmax()]]
    n_narrowest = counts[compared[scales.argmin()]]
    error = _LOG_MEDIAN_ERROR * np.sqrt(1 / n_widest + 1 / n_narrowest)
    ratio = float(scales.max() / scales.min())
    return ratio if np.log(ratio) > _CRITICAL_Z * error else 1.0


def small_variable_group(fit: StudyFit) -> Cautions:
    """In a fit that down-weights some rows, a coefficient rests on a few subjects whose residuals are larger."""
    if not fit.solution.weights.min() < 1:
        return
    group = small_wide_group(fit)
    if group is None:
        return
    n_subjects, ratio = group
    yield Caution(
        f"Some coefficient rests on {n_subjects} subjects, such as a small arm, whose residuals spread {ratio:.1f} "
        "times as widely as the others'. Its p-value is then too small.",
        "Check it with robust_gee(norm='least_squares'), which holds its level better here.",
    )


def small_wide_group(fit: Fit) -> tuple[int, float] | None:
    """A few subjects of high leverage, such as a small arm, if their residuals are clearly larger than the others'.

    The result is their number and the ratio of the two scales. The degrees of freedom assume equal variances, so such
    a group gets p-values that are too small.
    """
    panel = fit.panel
    solution = fit.solution
    if fit.solver.law.discrete or not panel.predictor.is_linear:
        return None
    design = panel.predictor.jacobian(solution.coef)
    # The working columns are orthogonal and of equal length, so a row's sum of squares is proportional to its leverage.
    leverage = panel.means(np.einsum("ij,ij->i", design, design))
    in_group = (leverage > _HIGH_LEVERAGE * median(leverage)) & (panel.means(solution.weights) >= REJECTED)
    group_size = int(in_group.sum())
    if not 2 <= group_size <= _LARGEST_SMALL_GROUP:
        return None
    group_information = gram(design[panel.expand(in_group)])
    if linalg.eigvalsh(group_information, gram(design))[-1] <= _MOST_INFORMATION:
        return None

    # A subject's scale is its mean absolute standardised residual, with outliers clipped.
    scales = panel.means(np.minimum(np.abs(panel.endog - solution.mean) / solution.spread, INLIER_LIMIT))
    ratio = median(scales[in_group]) / max(median(scales[~in_group]), 1e-9)
    # The test uses ranks, since a few outlying subjects among the others must not hide the difference.
    pvalue = _rank_sum_pvalue(scales, in_group)
    if ratio > _MATERIAL_RATIO and pvalue < _SMALL_GROUP_LEVEL:
        return group_size, ratio
    return None


def _rank_sum_pvalue(values: Array, in_group: Array) -> float:
    """The one-sided p-value of Wilcoxon's rank-sum test that the m values in the group exceed the n others.

    With U the number of pairs in which the group's value is the larger, the normal approximation is
    ``z = (U - m n / 2) / sqrt(m n (m + n + 1) / 12)``.
    """
    m = int(in_group.sum())
    n = len(values) - m
    u = np.searchsorted(np.sort(values[~in_group]), values[in_group]).sum()
    z = (u - m * n / 2) / np.sqrt(m * n * (m + n + 1) / 12)
    return special.ndtr(-z)


def vanished_errors(fit: StudyFit) -> Cautions:
    """This is a mere note, since the fixed effects stand. A prediction for a known subject raises it as a warning."""
    yield from stratum_without_errors(fit.study, fit)


def stratum_without_errors(study: Study, fit: Fit) -> Cautions:
    """A mixed model has put the variance of the errors at zero in some visit or stratum."""
    row = row_without_errors(fit)
    if row is not None:
        yield Caution(
            "Under scale_by, the errors have no variance left in the visit or stratum that includes subject "
            f"{study.describe_row(row)}. The random effects pass exactly through those rows, so "
            "the intervals of predictions for known subjects are far too narrow.",
            "For such predictions, leave scale_by out.",
            category=None,
        )


def row_without_errors(fit: Fit) -> int | None:
    """The first row of any visit or stratum in which a mixed model has put the variance of the errors at zero."""
    strata = fit.model.error_strata
    if strata is None:
        return None
    shares = fit.model.error_variances / fit.solution.judged_against[1] ** 2
    if fit.panel.var_weights is not None:
        shares /= fit.panel.var_weights
    has_vanished = strata.sums(1.0 * (shares > VANISHED)) == 0
    return int(strata.first_rows[has_vanished].min()) if has_vanished.any() else None
