"""Checks that what a fit rejects is little enough, and varied enough, to be outliers."""

from typing import NamedTuple

import numpy as np

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import StudyFit
from robustgee._checks.limits import REJECTED
from robustgee._estimators.conditional.search.readings import MATTERS
from robustgee._estimators.solution import Solution
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.fit import Fit
from robustgee._inference.testing.reference import ratio, two_sided
from robustgee._messages import listing, number
from robustgee._typing import Array

# Rejecting over this share is more than the 30% that any estimator here is meant for.
_TOO_MANY = 1 / 3
# The rarer outcome is itself being rejected if this share of its rows are.
_SHARE_OF_OUTCOME = 0.1
# Its rows must also be this share of all the rejected rows.
_SHARE_OF_REJECTED = 0.9
# Fewer rejected rows than this in all are too few to tell.
_FEWEST_REJECTED = 5


def too_many_rejected(fit: StudyFit) -> Cautions:
    """Too many whole subjects, or else too many rows, are rejected for them to be outliers."""
    is_row_rejected = fit.solution.weights < REJECTED
    is_subject_rejected = fit.panel.means(1.0 * is_row_rejected) == 1
    remedy = "Look at plot_profiles() for a missing term or a wrong family."
    if fit.study.specification.family_name == "poisson":
        remedy += " Counts that vary more than Poisson counts do need family='negative_binomial'."
    if fit.solver.rejects:
        remedy += " Or use robust_gee with norm='huber' and residuals='marginal', which keeps every row."
    for is_rejected, unit in ((is_subject_rejected, "subjects"), (is_row_rejected, "rows")):
        if is_rejected.mean() > _TOO_MANY:
            yield Caution(
                f"{is_rejected.sum()} of {len(is_rejected)} {unit} are rejected, too many to be outliers: the model "
                "may describe a minority of the data.",
                remedy,
            )
            return


def rare_outcome_rejected(fit: StudyFit) -> Cautions:
    """The rejected rows of a discrete response nearly all have the same, rarer outcome."""
    endog = fit.panel.endog
    is_rejected = fit.solution.weights < REJECTED
    if fit.model.conditional_rows() is not None:  # The check of its conditional law looks at the zeros.
        return
    if not fit.study.law.discrete or is_rejected.sum() < _FEWEST_REJECTED:
        return
    remedy = "Use robust_gee with norm='least_squares'."
    if fit.solver.rejects:
        remedy = "Use robust_gee with norm='huber', or with 'least_squares' if that warns too."
    outcomes = {"an event": (endog > 0) & (endog <= 1), "no event": endog == 0}
    for outcome, has_outcome in outcomes.items():
        is_rarer = has_outcome.mean() < 0.5
        n_rejected = (is_rejected & has_outcome).sum()
        limit = max(_SHARE_OF_OUTCOME * has_outcome.sum(), _SHARE_OF_REJECTED * is_rejected.sum())
        if is_rarer and n_rejected >= limit:
            yield Caution(
                f"{n_rejected} of the {has_outcome.sum()} rows with {outcome} have a weight under {REJECTED}, and "
                "hardly any others do: the fit takes the rarer outcome itself for an outlier.",
                remedy,
            )


def small_group_lost_subject(fit: StudyFit) -> Cautions:
    """A note that the default standard errors have a floor, since a small group has lost a subject."""
    if fit.variance_floor is not None:
        labels = fit.study.dataset.subject_labels[fit.variance_floor[1]]
        yield Caution(
            f"A small group has lost a subject ({listing(labels)}), so its estimates rest on the few that are left.",
            "The default standard error of its mean is kept at or above the one that pools all subjects.",
            category=None,
        )


def second_reading(fit: StudyFit) -> Cautions:
    """The equations have another root, which is about as good and gives other estimates."""
    if fit.solution.second_reading is None:
        return
    subject, solution = fit.solution.second_reading
    here = _Coefficients.of(fit)
    there = _Coefficients.of(Fit(fit.solver, fit.panel, solution))
    shifts = np.nan_to_num(np.abs(ratio(there.params - here.params, here.errors)))
    # The intercept is seldom of interest, so it is named only if nothing else moves.
    is_slope = (shifts > MATTERS) & ~np.isin(fit.study.names, ("Intercept", "const"))
    is_moved = is_slope if is_slope.any() else shifts == shifts.max()
    # Of those that move, the one whose p-value changes by the largest factor is the most likely to change a verdict.
    changes = np.abs(np.log(there.pvalues.clip(_DECISIVE) / here.pvalues.clip(_DECISIVE)))
    param = int(np.argmax(np.where(is_moved, changes, -1)))
    yield Caution(
        f"Subject {fit.study.dataset.subject_labels[subject]} can be read in two ways, which fit about equally well. "
        f"Here {_set_aside(fit, fit.solution, subject)}, and {fit.study.names[param]!r} is {here.describe(param)}. In "
        f"the other reading {_set_aside(fit, solution, subject)}, and it is {there.describe(param)}.",
        "Check that subject's records. If they do not settle it, report both.",
    )


class _Coefficients(NamedTuple):
    params: Array
    errors: Array
    pvalues: Array

    @classmethod
    def of(cls, fit: Fit) -> "_Coefficients":
        covariance = default_type(fit).covariance(fit)
        predictor = fit.panel.predictor
        params = predictor.params(fit.solution.coef)
        errors = covariance.errors(predictor.basis)
        return cls(params, errors, two_sided(ratio(params, errors), covariance.df_each(predictor.basis)))

    def describe(self, param: int) -> str:
        return f"{number(self.params[param])} (p = {self.pvalues[param]:.2g})"


def _set_aside(fit: Fit, solution: Solution, subject: int) -> str:
    weights = solution.weights[fit.panel.bounds[subject] : fit.panel.bounds[subject + 1]]
    return f"its rows have the weights {', '.join(f'{weight:.2f}' for weight in weights)}"


# P-values under this are all read alike.
_DECISIVE = 0.001
