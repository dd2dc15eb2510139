"""Rows that are ordinary for the sample but outlying for their subject, which marginal residuals do not reveal."""

import numpy as np

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import Study, StudyFit
from robustgee._checks.advice import takes_conditional_residuals, takes_mixed_model
from robustgee._checks.limits import INLIER_LIMIT, SAMPLE_SIZE
from robustgee._data.panel.panel import Panel
from robustgee._inference.fit import Fit
from robustgee._numerics.scales import median_scale
from robustgee._typing import Array

# A note names at most this many rows.
_MOST_NAMED = 3
# A row is a clear outlier beyond this many within-subject standard deviations, as one normal row in two million is.
_CLEAR_OUTLIER = 5.0
# The fit has missed it if every row of the subject has a weight above this.
_MOSTLY_KEPT = 0.5
# The within-subject standard deviation needs this many rows, from subjects that have three or more.
_FEWEST_ROWS = 40
# Neighbours in time predict a row better than its subject's mean does if their errors are at most this share of the
# mean's, which is beyond chance.
_NEIGHBOURS_BETTER = 0.8


def outliers_within_subjects(fit: StudyFit) -> Cautions:
    """A fit with marginal residuals has kept rows that are outlying for their subject."""
    if not takes_conditional_residuals(fit.study) or fit.solution.expected is not None:
        return
    rows = missed_within_subjects(fit)
    if not len(rows):
        return
    named = "; ".join(fit.study.describe_row(row) for row in rows[:_MOST_NAMED])
    if len(rows) > _MOST_NAMED:
        named += f" and {len(rows) - _MOST_NAMED} more"
    yield Caution(
        f"Out of line with the subject's other rows, yet ordinary for the sample and so hardly down-weighted: {named}.",
        f"To resist such values, use {_conditional_fits(fit.study)}.",
        category=None,
    )


def _conditional_fits(study: Study) -> str:
    """The fits on conditional residuals that accept this study."""
    if study.dataset.random is not None:
        return "refine=True with the default norm"
    fits = "robust_gee with residuals='conditional', its default norm and a working correlation"
    if study.dataset.dropout is not None:
        fits = (
            "robust_gee with residuals='conditional', its default norm and cov_struct='cholesky' in place of dropout="
        )
    if takes_mixed_model(study):
        fits += "; or robust_mixedlm"
    return fits


def missed_within_subjects(fit: Fit) -> Array:
    """The rows that are clear outliers given their subject's other rows, but keep most of their weight; worst first."""
    panel = fit.panel
    solution = fit.solution
    has_three_rows = panel.sizes > 2
    if panel.sizes @ has_three_rows < _FEWEST_ROWS:
        return np.empty(0, dtype=int)
    z = np.clip((panel.endog - solution.mean) / solution.spread, -2 * INLIER_LIMIT, 2 * INLIER_LIMIT)
    errors, scale = _prediction_errors(panel, z, has_three_rows)
    if not scale > 1e-6:  # Most rows are predicted exactly, so there is no scale to judge the others by.
        return np.empty(0, dtype=int)

    rows = np.flatnonzero(np.abs(errors) > _CLEAR_OUTLIER * scale)
    rows = rows[np.argsort(-np.abs(errors[rows]), kind="stable")]
    subjects = panel.bounds.searchsorted(rows, side="right") - 1
    keeps_every_row = panel.sums(1.0 * (solution.weights <= _MOSTLY_KEPT)) == 0
    is_missed = has_three_rows[subjects] & keeps_every_row[subjects]

    # One outlier makes its subject's other rows look odd too, so only the worst row of each subject counts.
    _, first_of_subject = np.unique(subjects[is_missed], return_index=True)
    return rows[is_missed][np.sort(first_of_subject)]


def _prediction_errors(panel: Panel, z: Array, has_three_rows: Array) -> tuple[Array, float]:
    """The errors of predicting each residual from its subject's others, and their robust standard deviation.

    The prediction is the mean of the other rows, or that of the neighbours in time if those do better. Both kinds of
    error are scaled to the variance of one independent value.
    """
    stride = panel.n_rows // SAMPLE_SIZE * 2 + 1
    # The copy frees the full array of indices, which a view would keep alive.
    sample = np.flatnonzero(panel.expand(has_three_rows))[::stride].copy()
    from_neighbours = _second_differences(panel, z)
    from_mean = z - panel.expand(panel.means(z))
    from_mean *= panel.expand(np.sqrt(panel.sizes / np.maximum(panel.sizes - 1, 1)))
    neighbours_scale = median_scale(from_neighbours[sample])
    mean_scale = median_scale(from_mean[sample])
    if neighbours_scale > _NEIGHBOURS_BETTER * mean_scale:
        return from_mean, mean_scale
    return from_neighbours, neighbours_scale


def _second_differences(panel: Panel, z: Array) -> Array:
    """Each value minus the mean of its neighbours in time, scaled to the variance of one independent value.

    That is ``(2 z - previous - next) / sqrt(6)``, and ``(z - neighbour) / sqrt(2)`` at a subject's first and last rows.
    """
    first_differences = np.diff(z, prepend=0, append=0)
    first_differences[panel.bounds] = 0  # No difference is taken across two subjects.
    second_differences = -np.diff(first_differences) / np.sqrt(6)
    first_and_last_rows = np.append(panel.bounds[:-1], panel.bounds[1:] - 1)
    second_differences[first_and_last_rows] *= np.sqrt(3)
    return second_differences
