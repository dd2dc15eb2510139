"""The checks in the order in which they are reported, and the check of the iteration itself."""

from collections.abc import Callable
from typing import TypeAlias

from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import StudyFit
from robustgee._checks.design import (
    binary_as_gaussian,
    dominant_subjects,
    empty_cells,
    extreme_dropout_weights,
    flat_visits,
    lone_subjects,
    offset_without_log,
    vanished_terms,
    weights_within_subjects,
)
from robustgee._checks.dropout import dropout_or_wrong_mean
from robustgee._checks.family import wrong_family
from robustgee._checks.findings import outliers_tied_to_design
from robustgee._checks.rejections import (
    rare_outcome_rejected,
    second_reading,
    small_group_lost_subject,
    too_many_rejected,
)
from robustgee._checks.sites import alike_within_sites
from robustgee._checks.spread import small_variable_group, unequal_scales, vanished_errors
from robustgee._checks.visits import (
    effect_outside_its_visits,
    positions_are_not_visits,
    unstructured_with_missed_visits,
)
from robustgee._checks.within_subjects import outliers_within_subjects
from robustgee.exceptions import FitError

# A fitted mean this near the edge of its range has reached that edge.
_EDGE = 1e-6

Check: TypeAlias = Callable[[StudyFit], Cautions]


def _convergence(fit: StudyFit) -> Cautions:
    """The fit did not converge. The remedy depends on the likely cause: the link, the correlation, or separation."""
    solution = fit.solution
    law = fit.solver.law
    if solution.converged:
        return
    seen = f"The fit did not converge in {solution.n_iter} iterations, so do not report it."
    at_edge = law.has_edge and law.room(solution.mean).min() < _EDGE
    known_remedy = fit.study.specification.convergence_remedy(law, solution)
    if known_remedy:
        yield Caution(seen, known_remedy, ConvergenceWarning)
    elif law.has_edge and law.presses_on_edge(solution.mean):
        yield Caution(seen, law.range_remedy, ConvergenceWarning)
    elif _converges_under_independence(fit):
        remedy = "It converges once the correlation is left out: use robust_gee with cov_struct='independence'"
        if not at_edge:
            remedy += ", or raise maxiter"
        yield Caution(seen, f"{remedy}.", ConvergenceWarning)
    else:
        yield Caution(seen, "Raise maxiter, or simplify the model.", ConvergenceWarning)
        if at_edge:
            yield Caution(
                "Separation: some fitted means have reached the edge of their range, so a coefficient has no finite "
                "estimate.",
                "Merge or drop the category whose responses are all alike, or the covariate that splits them.",
                PerfectSeparationWarning,
            )


def _converges_under_independence(fit: StudyFit) -> bool:
    """Whether the fit has a working correlation, and converges without it."""
    if not (fit.solution.structure.correlates and fit.study.specification.has_population_mean):
        return False
    try:
        fit.refit(fit.solver.independent(), fit.panel, "check")
    except FitError:
        return False
    return True


def _from_estimator(fit: StudyFit) -> Cautions:
    """The cautions that the solver and the specification give themselves."""
    specification = fit.study.specification
    of_fit = specification.cautions(fit.panel, fit.solution)
    for message in [*specification.data_cautions(fit.study.dataset), *fit.solution.cautions, *of_fit]:
        yield Caution(message)


def _few_subjects(fit: StudyFit) -> Cautions:
    """There are too few subjects for the sandwich."""
    for message in fit.study.specification.few_subjects(fit.panel, fit.solution):
        yield Caution(message, is_about_sandwich=True)


_ALWAYS: tuple[Check, ...] = (
    _convergence,
    _few_subjects,
    _from_estimator,
    lone_subjects,
    dominant_subjects,
    empty_cells,
    vanished_terms,
    offset_without_log,
    positions_are_not_visits,
    unstructured_with_missed_visits,
    weights_within_subjects,
    flat_visits,
    extreme_dropout_weights,
    binary_as_gaussian,
)
_IF_CONVERGED: tuple[Check, ...] = (
    too_many_rejected,
    second_reading,
    rare_outcome_rejected,
    wrong_family,
    unequal_scales,
    effect_outside_its_visits,
    vanished_errors,
    outliers_within_subjects,
    small_variable_group,
    dropout_or_wrong_mean,
    alike_within_sites,
    small_group_lost_subject,
    outliers_tied_to_design,
)
# The others concern the weights or the family, and so only a fit that judges the responses by their values.
_WITHOUT_WEIGHTS: tuple[Check, ...] = (dropout_or_wrong_mean, alike_within_sites)
# These read the residuals from the fitted mean as if they had a mean of zero.
_NEED_POPULATION_MEAN: tuple[Check, ...] = (
    outliers_within_subjects,
    small_variable_group,
    dropout_or_wrong_mean,
    alike_within_sites,
    effect_outside_its_visits,
    vanished_errors,
    unequal_scales,
)
# These checks rest on comparisons between subjects, or concern the sandwich.
_NEED_INDEPENDENT_SUBJECTS: tuple[Check, ...] = (
    _few_subjects,
    lone_subjects,
    small_variable_group,
    dropout_or_wrong_mean,
    alike_within_sites,
)


def cautions(fit: StudyFit) -> list[Caution]:
    """Run every check that applies to the fit."""
    checks = _ALWAYS
    if fit.solution.converged:
        checks += _IF_CONVERGED if fit.study.specification.weighs_responses else _WITHOUT_WEIGHTS
    if not fit.study.specification.has_population_mean:
        checks = tuple(check for check in checks if check not in _NEED_POPULATION_MEAN)
    if not fit.panel.has_independent_subjects:
        checks = tuple(check for check in checks if check not in _NEED_INDEPENDENT_SUBJECTS)
    return [caution for check in checks for caution in check(fit)]
