"""Measures of the ways in which a converged fit can mislead. Each is both tested and sized, and cheap on clean data."""

from typing import NamedTuple

import numpy as np
from scipy import special

from robustgee._data.panel import Panel
from robustgee._data.staying import Attendance
from robustgee._estimators.solution import Solution
from robustgee._estimators.whitening import normal_equations
from robustgee._inference.cov_types import KauermannCarroll, Robust
from robustgee._inference.fit import Fit
from robustgee._numerics.linalg import by_row, column_basis, gram, invert
from robustgee._numerics.scales import median, median_scale
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Spreads are compared among at most so many visits, or else among so many bins, each of so many rows at least.
_MOST_VISITS, _BINS, _FEWEST_ROWS = 30, 4, 8
# A thinner sample of rows measures a spread well enough.
_SAMPLE = 10_000
# The standard error of the log of a median absolute normal residual is this over the root of the rows.
_LOG_MEDIAN_ERROR = 1.17
# Two spreads differ clearly beyond this many standard errors, which allows for taking the extremes of several.
_CLEAR = 4.0

# A small group has at most so many subjects, each with this many times the median subject's leverage for a row. Its
# spread is materially wider from the next ratio, and clearly so at the last figure's one-sided p-value.
_SMALL_GROUP, _HIGH_LEVERAGE, _WIDER, _WIDER_PVALUE = 12, 1.8, 1.7, 0.01

# The independence fit is far if some coefficient differs by the first number of standard errors; or by the second,
# with means that differ by the third of a residual standard deviation, in root mean square. The error is the larger
# of the two fits', which under a right mean exceeds that of their difference.
_VERY_FAR, _FAR, _FAR_MEANS = 3.0, 2.5, 0.1
# A step towards it, on the rows within this many standard deviations, says whether it is worth fitting.
_INLIERS, _WORTH_FITTING = 4.0, 1.5

# A row is a clear outlier beyond this many of its subject's standard deviations, which one normal row in two million
# is. Its fit has missed it if no row of the subject has a weight under the next figure. The scale needs so many rows.
_CLEAR_OUTLIER, _MOSTLY_KEPT, _FEWEST_JUDGED = 5.0, 0.5, 40
# Neighbours predict better than the subject's mean if they leave this share of its spread, which is beyond chance.
_NEIGHBOURS_BETTER = 0.8

# Leavers matter from this share of the subjects, and differ clearly at this p-value.
_MANY_LEAVE, _LEAVERS_PVALUE = 0.1, 0.005
#: A row under this weight counts as rejected.
REJECTED = 0.1


class SpreadRatio(NamedTuple):
    """The widest spread over the narrowest, ``by`` "visit" or "mean"."""

    ratio: float
    by: str


def spread_ratio(panel: Panel, residuals: Array, solution: Solution) -> SpreadRatio | None:
    """The largest clear difference in spread that ``scale_by`` could model."""
    rows = np.arange(panel.n_rows)[panel.varying]
    if len(rows) > _SAMPLE:
        rows = rows[np.random.default_rng(0).integers(len(rows), size=_SAMPLE)]
    found, counts = [], np.bincount(panel.visit)
    if len(counts) <= _MOST_VISITS and counts.min() >= 5:
        found.append(SpreadRatio(_clear_ratio(np.abs(residuals[rows]), panel.visit[rows]), "visit"))
    # Rejected rows may be bad leverage points, whose fitted means are all at one end.
    mean, rows = solution.mean, rows[solution.weights[rows] >= REJECTED]
    if mean.min() > 0 and len(rows):
        bins = np.searchsorted(np.quantile(mean[rows], np.arange(1, _BINS) / _BINS), mean[rows].round(12))
        found.append(SpreadRatio(_clear_ratio(np.abs(residuals[rows]), bins), "mean"))
    return max(found, default=None)


def _clear_ratio(sizes: Array, groups: Array) -> float:
    counts = np.bincount(groups)
    used = np.flatnonzero(counts >= _FEWEST_ROWS)
    spreads = np.array([median(sizes[groups == group]) for group in used])
    if len(used) < 2 or not spreads.min() > 0:
        return 1.0
    error = _LOG_MEDIAN_ERROR * np.sqrt(1 / counts[used[spreads.argmax()]] + 1 / counts[used[spreads.argmin()]])
    ratio = float(spreads.max() / spreads.min())
    return ratio if np.log(ratio) > _CLEAR * error else 1.0


def missed_within_subjects(fit: Fit) -> Array:
    """The rows that are clear outliers given their subject's others but keep most of their weight, worst first.

    A row is predicted by the mean of its subject's others, or by its neighbours in time if those do better.
    """
    panel, solution = fit.panel, fit.solution
    if panel.sizes @ (panel.sizes > 2) < _FEWEST_JUDGED:
        return np.empty(0, dtype=int)
    z = np.clip((panel.endog - solution.mean) / solution.spread, -2 * _INLIERS, 2 * _INLIERS)
    sample = np.flatnonzero(panel.expand(panel.sizes > 2))[:: panel.n_rows // _SAMPLE * 2 + 1].copy()
    by_neighbours, by_mean = _bends(panel, z), z - panel.expand(panel.means(z))
    by_mean *= panel.expand(np.sqrt(panel.sizes / np.maximum(panel.sizes - 1, 1)))
    scales = median_scale(by_neighbours[sample]), median_scale(by_mean[sample])
    view, scale = (by_mean, scales[1]) if scales[0] > _NEIGHBOURS_BETTER * scales[1] else (by_neighbours, scales[0])
    rows = np.flatnonzero(np.abs(view) > (_CLEAR_OUTLIER * scale if scale > 1e-6 else np.inf))
    subjects = panel.bounds.searchsorted(rows, side="right") - 1
    missed = (panel.sizes > 2) & (panel.sums(1.0 * (solution.weights <= _MOSTLY_KEPT)) == 0)
    order = np.argsort(-np.abs(view[rows]), kind="stable")
    order = order[missed[subjects[order]]]
    # One wild row makes its subject's others look odd too, so only the worst counts.
    return rows[order[np.sort(np.unique(subjects[order], return_index=True)[1])]]


def _bends(panel: Panel, z: Array) -> Array:
    """Each value less the mean of its neighbours in time, scaled to the variance of one independent value."""
    rises = np.diff(z, prepend=0, append=0)
    rises[panel.bounds] = 0
    bends = -np.diff(rises) / np.sqrt(6)
    bends[np.append(panel.bounds[:-1], panel.bounds[1:] - 1)] *= np.sqrt(3)
    return bends


def small_wide_group(fit: Fit) -> tuple[int, float] | None:
    """The number of subjects of high leverage and their relative spread, if they are few and clearly more variable."""
    panel, solution = fit.panel, fit.solution
    if fit.solver.law.discrete or not panel.predictor.is_linear:
        return None
    design = panel.predictor.jacobian(solution.coef)
    leverage = panel.means(np.einsum("ij,ij->i", design, design))
    high = (leverage > _HIGH_LEVERAGE * median(leverage)) & (panel.means(solution.weights) >= REJECTED)
    count, total = int(high.sum()), panel.n_subjects
    if not 2 <= count <= _SMALL_GROUP:
        return None
    sizes = panel.means(np.minimum(np.abs(panel.endog - solution.mean) / solution.spread, _INLIERS))
    ratio = median(sizes[high]) / max(median(sizes[~high]), 1e-9)
    # The rank-sum test, since a few wild subjects among the others must not hide the difference.
    excess = np.searchsorted(np.sort(sizes[~high]), sizes[high]).sum() - count * (total - count) / 2
    pvalue = special.ndtr(-excess / np.sqrt(count * (total - count) * (total + 1) / 12))
    return (count, ratio) if ratio > _WIDER and pvalue < _WIDER_PVALUE else None


def leavers_differ(fit: Fit) -> bool:
    """Whether many subjects leave, and their last residuals clearly differ from those of the subjects who stay.

    The difference may depend on the covariates, as when it is in one arm only.
    """
    panel, solution = fit.panel, fit.solution
    if not np.ptp(panel.sizes) or len(panel.visit_times) > _MOST_VISITS:
        return False
    attendance = Attendance.of(panel)
    if attendance.leavers.sum() < max(_MANY_LEAVE * panel.n_subjects, _FEWEST_ROWS):
        return False
    kept = slice(None, None, len(attendance.at_risk) // _SAMPLE * 2 + 1)
    rows, stays = attendance.rows[attendance.at_risk][kept], attendance.stays[kept]
    visit, z = panel.visit[rows], np.clip((panel.endog[rows] - solution.mean[rows]) / solution.spread[rows], -2, 2)
    surprises = stays - (np.bincount(visit, stays) / np.maximum(np.bincount(visit), 1))[visit]
    design = column_basis(panel.predictor.jacobian(solution.coef)[rows])
    z -= design @ (z @ design)
    terms = by_row(surprises * z, design)
    pvalues = [
        special.chdtrc(len(each.T), (column_basis(each).sum(axis=0) ** 2).sum())
        for each in (terms, (surprises * z)[:, None])
    ]
    return bool(min(pvalues) < _LEAVERS_PVALUE)


class Pull(NamedTuple):
    """The parameter that differs most, and its values."""

    param: int
    fitted: float
    independent: float


def pull_of_structure(fit: Fit) -> Pull | None:
    """How the working structure has moved the fit, if far. A right mean model makes the two fits agree."""
    if not fit.solution.structure.correlates:
        return None
    predictor, own = fit.panel.predictor, Robust().covariance(fit).matrix

    def in_errors(shift: Array, variance: Array) -> Array:
        squares = np.maximum(*(((predictor.basis @ each) * predictor.basis).sum(axis=1) for each in (own, variance)))
        return np.abs(predictor.basis @ shift) / np.sqrt(np.maximum(squares, 1e-300))

    try:
        if in_errors(*_first_step(fit)).max() < _WORTH_FITTING:
            return None
        plain = fit.refit(fit.solver.independent(), fit.panel, "independence fit")
        covariance = KauermannCarroll().covariance(plain)
        shifts = in_errors(plain.solution.coef - fit.solution.coef, covariance.matrix)
    except FitError:
        return None
    # With few subjects the errors are themselves uncertain, so each shift becomes the normal one that is as rare.
    shifts = -special.ndtri(special.stdtr(covariance.df_each(predictor.basis), -shifts))
    distance = np.sqrt(np.mean(((fit.solution.mean - plain.solution.mean) / plain.solution.spread) ** 2))
    param = int(shifts.argmax())
    if shifts[param] < (_FAR if distance > _FAR_MEANS else _VERY_FAR):
        return None
    return Pull(param, predictor.params(fit.solution.coef)[param], predictor.params(plain.solution.coef)[param])


def _first_step(fit: Fit) -> tuple[Array, Array]:
    """Roughly the move to the independence fit, and that fit's covariance.

    The scores are crude and may be biased, so the step that they take under the fit's own structure is taken off.
    """
    panel, solution, law = fit.panel, fit.solution, fit.solver.law
    spread = solution.spread if np.ptp(solution.spread) else float(solution.spread[0])  # One number is faster.
    reach = _INLIERS * np.maximum(spread, law.least_step(panel.trials))
    root_weights = np.sqrt(panel.case_weights) / spread
    scores = np.clip(panel.endog - solution.mean, -reach, reach) * root_weights
    factor, jacobian = law.mean(panel, solution.coef)[1] * root_weights, panel.predictor.jacobian(solution.coef)
    weighted = factor if panel.dropout_weights is None else factor * panel.dropout_weights
    inverse = invert(gram(jacobian, weighted * factor))
    sums = panel.weighted_sums(weighted * scores, jacobian)
    step, squares = np.ones(len(sums)) @ sums @ inverse, inverse @ gram(sums) @ inverse
    total, information = normal_equations(solution.structure, panel, jacobian, factor, scores)
    return step - invert(information) @ total, squares - np.outer(step, step) / len(sums)
