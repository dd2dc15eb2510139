"""The check of dropout that has no model, and of the distance from the independence fit.

These are one check because dropout that depends on the responses also separates the two fits. It then decides which of
them to trust.
"""

import numpy as np
from scipy import special

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import Study, StudyFit
from robustgee._checks.advice import takes_conditional_residuals, takes_mixed_model
from robustgee._checks.independence import shift_from_independence
from robustgee._checks.limits import MOST_VISITS, SAMPLE_SIZE, SMALLEST_GROUP
from robustgee._data.dropout import objection_to_dropout
from robustgee._data.panel.layout import Layout
from robustgee._data.panel.staying import Attendance
from robustgee._data.panel.views import nesting_of, series_of
from robustgee._inference.fit import Fit
from robustgee._messages import number
from robustgee._numerics.groups import Groups
from robustgee._numerics.linalg import by_row, column_basis
from robustgee._typing import Array

# The summary says that dropout depends on the responses under this p-value.
_NOTED = 0.01
# It is a warning under this one, which leaves room for the other checks within 2% of clean fits.
_CLEAR = 0.004

_LEAVERS_DIFFER = "Subjects who left differ from those who stayed, at their last visit."

# Dropout matters once this share of the subjects leave.
_MATERIAL_SHARE = 0.1
# Residuals are clipped at this many standard deviations, so that outliers do not decide the test.
_CLIP = 2
# Irregular times are cut into this many periods. Leaving during the last is not seen, so each holds only 5% of rows.
_PERIODS = 20


def dropout_or_wrong_mean(fit: StudyFit) -> Cautions:
    """Dropout depends on the responses and has no model, or else the fit is far from the independence fit."""
    study = fit.study
    pvalue = _pvalue(fit)
    allows_for_dropout = study.specification.follows_leavers(study.law)
    gap = _gap_from_independence(fit)

    if pvalue is not None and pvalue < _NOTED:
        if _rows_are_visits(fit):
            if allows_for_dropout:
                yield _dropout_allowed_for(gap)
            else:
                yield _dropout_ignored(study, gap, is_clear=pvalue < _CLEAR)
            return
        if len(fit.panel.visit_times) <= MOST_VISITS:
            yield Caution(
                "The responses are related to the number or the order of a subject's rows.",
                "If the rows are visits, give time=, so that the fit can be checked for dropout.",
                category=None,
            )

    if gap is not None:
        yield _pulled_away(fit, gap, many_leave=pvalue is not None)


def _pulled_away(fit: StudyFit, gap: str, many_leave: bool) -> Caution:
    """The warning for a gap that no dropout is known to explain. It says when independence is the safer fit."""
    cause = "subjects may have left because of their responses"
    remedy = "Add the missing terms, or use robust_gee with cov_struct='independence'."
    if many_leave and _rows_are_visits(fit):
        remedy = (
            "Add any missing terms. Many subjects leave, so use robust_gee with cov_struct='independence' only if they "
            "left for reasons unrelated to their responses."
        )
    elif many_leave:
        cause = "a subject's number of rows may be related to its responses"
        remedy = (
            "Add any missing terms. The fit of robust_gee with cov_struct='independence' describes the average row, "
            "so it favours the subjects with many rows, and selective dropout biases it."
        )
    return Caution(
        f"The working structure has pulled the fit far from the independence fit: {gap}. The mean model may be wrong, "
        f"as a line through a curve is, or {cause}.",
        remedy,
    )


def _pvalue(fit: StudyFit) -> float | None:
    """The test of dropout that has no model. Only a mixed model can allow for it among units within the subjects."""
    if fit.panel.staying is not None:
        return None
    if takes_mixed_model(fit.study):
        return nested_dropout_pvalue(fit, fit.study.dataset.has_time)
    return selective_dropout_pvalue(fit)


def _gap_from_independence(fit: StudyFit) -> str | None:
    """In words, the coefficient that is furthest from the independence fit's, if any is far."""
    shift = shift_from_independence(fit)
    if shift is None:
        return None
    return f"{fit.study.names[shift.param]!r} is {number(shift.fitted)}, against {number(shift.independent)}"


def _rows_are_visits(fit: StudyFit) -> bool:
    """Whether there are times, or a covariate that rises along the rows of each innermost group as a time would.

    Otherwise the rows may be the pupils of a school, among whom nobody leaves.
    """
    dataset = fit.study.dataset
    if dataset.has_time:
        return True
    covariates = dataset.exog
    if dataset.design is not None:
        covariates = dataset.design.frame.select_dtypes("number").to_numpy(float, na_value=np.nan)
    if len(covariates) != len(dataset.endog):  # The design has repeated the rows by their frequencies.
        return False
    by_series, gaps = series_of(fit.panel)
    later_rows = gaps.later
    order = fit.study.order[by_series]
    steps = covariates[order[later_rows]] - covariates[order[later_rows - 1]]
    return bool((steps > 0).all(axis=0).any())


def _dropout_allowed_for(gap: str | None) -> Caution:
    """The note for a fit that rests on a likelihood, and so stays valid."""
    meaning = "The fit allows for that if its mean and covariance are right at every visit."
    if gap is not None:
        meaning += (
            f" Such dropout biases the independence fit, which can explain why this fit differs from that one: {gap}."
        )
    return Caution(_LEAVERS_DIFFER, meaning, category=None)


def _dropout_ignored(study: Study, gap: str | None, is_clear: bool) -> Caution:
    """The caution for a fit that assumes dropout to be completely at random. It is a warning if the signs are clear."""
    # A working correlation removes some of the bias, and the true covariance would remove nearly all of it.
    verdict = "may be biased" if study.specification.structure.correlates else "is biased"
    seen = f"{_LEAVERS_DIFFER} This fit assumes that dropout is completely at random, so it {verdict}."
    if gap is not None:
        seen += f" It is also far from the independence fit, which assumes the same: {gap}."
    if is_clear or gap is not None:
        return Caution(seen, _dropout_remedy(study))
    return Caution(seen, _dropout_remedy(study), category=None)


def _dropout_remedy(study: Study) -> str:
    """The fits that allow for dropout and accept this study's response and times."""
    specification = study.specification
    if study.dataset.random is not None:  # Of the mixed models, only Gill's estimator gets here.
        return "Use refine=True, which allows for such dropout."
    has_planned_visits = study.dataset.has_time and objection_to_dropout(study.dataset) is None
    weighted = "use robust_gee with dropout= and its default norm and residuals"
    if "dropout" in specification.accepted.options:
        weighted = "give dropout= a model of who stays"

    remedies = []
    if takes_mixed_model(study):
        if has_planned_visits:
            remedies.append("use robust_mmrm")
        remedies.append("use robust_mixedlm, with a random slope in time, as in (time | id)")
    elif takes_conditional_residuals(study) and has_planned_visits:
        remedies.append("use robust_gee with cov_struct='cholesky' and residuals='conditional'")
    if has_planned_visits:
        remedies.append(weighted)
    elif not remedies or (not study.dataset.has_time and study.dataset.levels is None):
        remedies.append(f"give time= the planned visit that each row belongs to, and {weighted}")
    return f"To allow for it, {'; or '.join(remedies)}."


def selective_dropout_pvalue(fit: Fit) -> float | None:
    """Test whether the subjects who leave have other last residuals than those who stay. None if few leave."""
    return _pvalue_for_units(fit, np.arange(fit.panel.n_rows), fit.panel)


def nested_dropout_pvalue(fit: Fit, has_time: bool) -> float | None:
    """The same test at every level of a nest, with Bonferroni's correction, since patients leave and sites do not.

    Without times, a row's visit is its place among the rows of its own unit.
    """
    panel = fit.panel
    pvalues = [selective_dropout_pvalue(fit)]
    if panel.crossed is None:
        for units in nesting_of(panel).groups[1:]:
            order, bounds = units.runs()
            layout = Layout(bounds, panel.visit[order], panel.visit_times)
            if not has_time:
                layout = Layout(bounds, layout.places, np.arange(float(layout.sizes.max())))
            pvalues.append(_pvalue_for_units(fit, order, layout))
    tested = [pvalue for pvalue in pvalues if pvalue is not None]
    if not tested:
        return None
    return min(len(tested) * min(tested), 1.0)


def _pvalue_for_units(fit: Fit, order: Array, layout: Layout) -> float | None:
    """The test for the units that are the subjects of ``layout``, whose row ``i`` is the panel's row ``order[i]``.

    Each visit after which a subject could leave gives one term, which has mean zero if dropout is completely at
    random::

        (stays - the share who stay after that visit) * z

    z is the clipped standardised residual, minus its regression on the design. The difference may depend on the
    covariates, as when it is in one arm only. So each subject's sum of terms is tested both alone and times the columns
    of the design, and the smaller p-value is doubled.

    Units within a subject may leave together, as a patient's eyes do, and the subjects may be a few sites. So the
    terms of such units are summed by subject and visit. Those sums are uncorrelated too.
    """
    panel = fit.panel
    solution = fit.solution
    if not np.ptp(layout.sizes):
        return None
    attendance = Attendance.of(_by_period(layout))
    # Where many end and none goes on, a schedule has ended, as when each cohort has its own days.
    n_seen = np.bincount(attendance.layout.visit, minlength=len(attendance.leavers))
    ends_schedule = (attendance.leavers == n_seen) & (n_seen >= SMALLEST_GROUP)
    if attendance.leavers[~ends_schedule].sum() < max(_MATERIAL_SHARE * layout.n_subjects, SMALLEST_GROUP):
        return None

    # A large study is thinned by whole subjects. An odd stride keeps both arms if the subjects alternate.
    stride = len(attendance.at_risk) // SAMPLE_SIZE * 2 + 1
    is_sampled = attendance.layout.subject[attendance.at_risk] % stride == 0
    entries = attendance.at_risk[is_sampled]
    if not len(entries):
        return None
    rows = order[attendance.rows[entries]]
    stays = attendance.stays[is_sampled]
    visit = attendance.layout.visit[entries]
    share_staying = np.bincount(visit, stays) / np.maximum(np.bincount(visit), 1)

    z = np.clip(solution.marginal_residuals(panel, rows), -_CLIP, _CLIP)
    design = column_basis(panel.predictor.jacobian(solution.coef)[rows])
    z -= design @ (z @ design)

    terms = (stays - share_staying[visit]) * z
    keys = panel.subject[rows]
    if layout.n_subjects > panel.n_subjects:
        keys = keys * (visit.max() + 1) + visit
    distinct, code = np.unique(keys, return_inverse=True)
    clusters = Groups(code, len(distinct))
    pvalue_with_covariates = _score_test_pvalue(clusters.sums(by_row(terms, design)))
    pvalue_overall = _score_test_pvalue(clusters.sums(terms[:, None]))
    return min(2 * pvalue_with_covariates, 2 * pvalue_overall, 1.0)


def _by_period(panel: Layout) -> Layout:
    """The layout itself if it has few visits. Otherwise periods with equally many rows take the place of visits."""
    if len(panel.visit_times) <= MOST_VISITS:
        return panel
    rows_per_visit = np.bincount(panel.visit, minlength=len(panel.visit_times))
    n_earlier_rows = np.cumsum(rows_per_visit) - rows_per_visit
    period_of_visit = n_earlier_rows * _PERIODS // panel.n_rows
    return Layout(panel.bounds, period_of_visit[panel.visit], np.arange(period_of_visit[-1] + 1.0))


def _score_test_pvalue(terms: Array) -> float:
    """Test that the q columns of a table T have mean zero: ``1'T (T'T)^-1 T'1`` is referred to chi-square(q)."""
    basis = column_basis(terms)
    if not basis.shape[1]:
        return 1.0
    statistic = (basis.sum(axis=0) ** 2).sum()
    return float(special.chdtrc(basis.shape[1], statistic))
