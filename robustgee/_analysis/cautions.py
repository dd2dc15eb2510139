"""Everything about a fit that its user must not miss.

A check is a function from a fit to its cautions. Each caution says what was seen and what to do, and goes into the
summary. All but the mere notes are also raised as warnings, so a check must be silent on nearly all clean data.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from statsmodels.genmod.families import Gaussian
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from robustgee._analysis.study import StudyFit
from robustgee._estimators.spread import OUTSIZED
from robustgee._families.laws import Misfit
from robustgee._inference import adequacy, symptoms
from robustgee._inference.symptoms import REJECTED
from robustgee._messages import listing, number
from robustgee.exceptions import FitError, RobustGEEWarning

# A fitted mean this near the edge of its range has run there.
_EDGE = 1e-6
# A coefficient rests on one subject if that subject alone determines this share of its variance.
_HIDDEN_SHARE = 0.01
# So few subjects cannot supply a standard error by themselves.
_FEW = 5
# Rejecting over a third is more than the 30% that any estimator here is meant for.
_TOO_MANY = 1 / 3
# Rejections are one outcome's if they take a tenth of its rows, five at least, and nine in ten of them are its own.
_OF_OUTCOME, _FEWEST_REJECTED, _ONE_SIDED = 0.1, 5, 0.9
# Ratios of the widest visit's spread to the narrowest's. From the first, Huber's weights fall on the one and spare the
# other. The level benchmark shows what happens past the second.
_UNEVEN, _VERY_UNEVEN = 2.5, 6.0
# A dropout weight is extreme from the customary 20, if it is also this share of its visit. No subject can stand for
# those whose chance of staying is under the last figure, once they are that share of the study.
_LARGE_WEIGHT, _LARGE_SHARE, _NO_CHANCE = 20.0, 0.02, 0.01
_DROPOUT = "Use robust_gee or trimmed_gee with dropout=, or for a Gaussian response robust_mixedlm."


@dataclass(frozen=True)
class Caution:
    """``category`` is None for a note, which is not raised."""

    seen: str
    remedy: str = ""
    category: type[Warning] | None = RobustGEEWarning

    def __str__(self) -> str:
        return f"{self.seen} {self.remedy}".strip()


Cautions = Iterator[Caution]


def _convergence(fit: StudyFit) -> Cautions:
    solution, law = fit.solution, fit.solver.law
    if solution.converged:
        return
    seen = f"The fit did not converge in {solution.n_iter} iterations, so do not report it."
    at_edge = law.has_edge and law.room(solution.mean).min() < _EDGE
    if law.has_edge and law.presses_on_edge(solution.mean):
        yield Caution(seen, law.range_remedy, ConvergenceWarning)
    elif _converges_under_independence(fit):
        remedy = "It does without the working correlation: use robust_gee with cov_struct='independence'"
        yield Caution(seen, remedy + ("." if at_edge else ", or raise maxiter."), ConvergenceWarning)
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
    with suppress(FitError):
        return fit.solution.structure.correlates and bool(fit.refit(fit.solver.independent(), fit.panel, "check"))
    return False


def _estimators_own(fit: StudyFit) -> Cautions:
    yield from map(Caution, [*fit.solution.cautions, *fit.study.specification.cautions(fit.panel, fit.solution)])


def _lone_subjects(fit: StudyFit) -> Cautions:
    if saturated := fit.leverage.saturated():
        whitened = fit.panel.predictor.basis @ fit.leverage.root
        hidden = ((whitened @ np.column_stack([directions for _, directions in saturated])) ** 2).sum(axis=1)
        affected = np.array(fit.study.names)[hidden > _HIDDEN_SHARE * (whitened**2).sum(axis=1)]
        subjects = listing(fit.study.dataset.subject_labels[[subject for subject, _ in saturated]])
        yield Caution(
            f"The standard error of {listing(affected) or 'a contrast'} cannot be trusted: it rests on one subject "
            f"only ({subjects}), as when a category is seen in one subject.",
            "Merge that category with another.",
        )


def _dominant_subjects(fit: StudyFit) -> Cautions:
    sizes = fit.panel.sizes
    outsized = sizes > OUTSIZED * np.median(sizes)
    is_plain = not fit.solution.structure.correlates
    if is_plain and 0 < outsized.sum() <= _FEW and fit.leverage.by_subject[outsized].sum() > len(fit.solution.coef) / 2:
        yield Caution(
            f"The subjects {listing(fit.study.dataset.subject_labels[outsized])} have so many rows that they outweigh "
            f"the other {(~outsized).sum()} together, and the standard errors rest on those few.",
            "Use cov_struct='exchangeable', which gives each subject a like say in effects between subjects.",
        )


def _empty_cells(fit: StudyFit) -> Cautions:
    design = fit.study.dataset.design
    left_out = [] if design is None else design.left_out
    if zero := [name for name, _, combination in left_out if not combination.any()]:
        yield Caution(f"Left out, since no row is in those cells: {listing(zero, 20)}.", category=None)
    if aliased := [name for name, _, combination in left_out if combination.any()]:
        yield Caution(
            f"Some cells have no rows, so the other columns determine {listing(aliased, 20)}. Those are left out, "
            "which changes what the remaining coefficients of their factors compare.",
            "Write the interaction as 'a + a:b' for one plain coefficient per cell.",
        )


def _weights_within_subjects(fit: StudyFit) -> Cautions:
    panel = fit.panel
    if panel.weights is None or not fit.solution.structure.correlates:
        return
    if not np.allclose(panel.weights, panel.expand(panel.weights[panel.bounds[:-1]]), atol=0):
        yield Caution(
            "The weights vary within subjects. Under a working correlation they then act as precisions, and not as "
            "numbers of rows or as inverse probabilities.",
            "For a table of counts use freq_weights=, for dropout use dropout=, and otherwise "
            "robust_gee with cov_struct='independence'.",
        )


def _flat_visits(fit: StudyFit) -> Cautions:
    if seen := fit.study.flat_visits:
        yield Caution(
            f"{seen} A robust scale comes from the other visits, and coefficients that describe that visit alone "
            "have no valid test.",
            "Leave those rows out with subset=.",
        )


def _minority(fit: StudyFit) -> Cautions:
    panel, rejected = fit.panel, fit.solution.weights < REJECTED
    for flags, unit in ((panel.means(1.0 * rejected) == 1, "subjects"), (rejected, "rows")):
        if flags.mean() > _TOO_MANY:
            yield Caution(
                f"{flags.sum()} of {len(flags)} {unit} are rejected, too many to be outliers: the model may describe "
                "a minority of the data.",
                "Look at plot_profiles() for a missing term or a wrong family, or use robust_gee with its default "
                "norm, which keeps every row.",
            )
            return


def _one_outcome(fit: StudyFit) -> Cautions:
    panel, rejected = fit.panel, fit.solution.weights < REJECTED
    if not fit.study.law.discrete or rejected.sum() < _FEWEST_REJECTED:
        return
    for rows, outcome in (((panel.endog > 0) & (panel.endog <= 1), "an event"), (panel.endog == 0, "no event")):
        count = (rejected & rows).sum()
        if rows.mean() < 0.5 and count >= max(_OF_OUTCOME * rows.sum(), _ONE_SIDED * rejected.sum()):
            yield Caution(
                f"{count} of the {rows.sum()} rows with {outcome} have a weight under {REJECTED}, and "
                "hardly any others do: the fit takes the rarer outcome itself for an outlier.",
                "Use robust_gee with norm='huber', or with 'least_squares' if that warns too.",
            )


def _binary_as_gaussian(fit: StudyFit) -> Cautions:
    study = fit.study
    if study.specification.corrects_bias and isinstance(study.law.family, Gaussian) and study.dataset.is_binary:
        response = (
            ""
            if study.dataset.is_zero_or_one
            else f"Write 'I({study.dataset.endog_name} == {fit.panel.endog.max():g}) ~ ...'. "
        )
        yield Caution(
            "The response has two values, and the Gaussian family judges its rows by one spread.",
            f"{response}Use family='binomial': with link='identity' for risk differences, or as it is for odds "
            "ratios. For risk ratios use family='poisson'.",
        )


_SEEN: dict[Misfit, str] = {
    "wider": "they are overdispersed, with at least {observed:.1f} times its variance even without outliers",
    "narrower": "they are underdispersed, with about {observed:.2f} times its variance",
    "more zeros": "they have too many zeros, {observed:.0f} where it expects {expected:.0f}",
    "fewer zeros": "they have too few zeros, {observed:.0f} where it expects {expected:.0f}",
    "more skewed": "their bulk is more skewed",
    "less skewed": "their bulk is less skewed",
    "steeper": "their spread grows faster with the mean",
    "flatter": "their spread grows more slowly with the mean",
}


def _wrong_family(fit: StudyFit) -> Cautions:
    law = fit.study.law
    if not fit.study.specification.corrects_bias or (remedies := law.remedies(fit.panel)) is None:
        return
    if found := adequacy.misfits(fit):
        seen = ", and ".join(_SEEN[each.misfit].format(**each._asdict()) for each in found)
        other = f"{remedies[found[0].misfit]}; or " if found[0].misfit in remedies else ""
        yield Caution(
            f"The responses do not follow the {law.name} family: {seen}. The bias correction assumes the family, so "
            "the estimates may be biased.",
            f"Use {other}norm='least_squares', which needs only the mean.",
        )


def _uneven_spread(fit: StudyFit) -> Cautions:
    residuals = fit.study.specification.pooled_residuals(fit.panel, fit.solution)
    if residuals is None or not fit.study.law.constant_spread:
        return
    if (found := symptoms.spread_ratio(fit.panel, residuals, fit.solution)) and found.ratio > _UNEVEN:
        is_gross = found.ratio > _VERY_UNEVEN and fit.solution.structure.correlates
        where = "at some visits as at others" if found.by == "visit" else "at some fitted means as at others"
        yield Caution(
            f"The residuals spread {found.ratio:.3g} times as widely {where}, so the down-weighting falls on the wide "
            f"ones{', and p-values may be much too small' * is_gross}.",
            f"Use robust_gee with scale_by={found.by!r}, or transform the response.",
            RobustGEEWarning if is_gross else None,
        )


def _missed_within_subjects(fit: StudyFit) -> Cautions:
    if not fit.study.law.constant_spread or fit.solution.expected is not None:
        return
    if len(rows := symptoms.missed_within_subjects(fit)):
        yield Caution(
            f"Out of line with the subject's other rows, yet ordinary for the sample and so hardly down-weighted: "
            f"{'; '.join(map(fit.study.describe_row, rows[:3]))}{f' and {len(rows) - 3} more' * (len(rows) > 3)}.",
            "To resist such values, use robust_gee with residuals='conditional' and a working correlation, or "
            "robust_mixedlm.",
            None,
        )


def _small_wide_group(fit: StudyFit) -> Cautions:
    if fit.solution.weights.min() < 1 and (found := symptoms.small_wide_group(fit)):
        count, ratio = found
        yield Caution(
            f"Some coefficient rests on {count} subjects, such as a small arm, whose residuals spread {ratio:.1f} "
            "times as widely as the others'. Its p-value is then too small.",
            "Check it with robust_gee(norm='least_squares'), which holds its level better here.",
        )


def _extreme_weights(fit: StudyFit) -> Cautions:
    panel, staying = fit.panel, fit.panel.staying
    if staying is None:
        return
    weights, row = staying.weights, int(staying.weights.argmax())
    share = weights[row] / weights[panel.visit == panel.visit[row]].sum()
    if weights[row] > _LARGE_WEIGHT and share > _LARGE_SHARE and weights[row] != staying.cap:
        yield Caution(
            f"The dropout weights are extreme: subject {fit.study.describe_row(row)} counts {weights[row]:.0f} times, "
            f"which is {share:.0%} of that visit. The estimates rest on a few subjects, and p-values may be too small.",
            "Use fewer terms in dropout, or set dropout_cap, which trades that for some bias.",
        )
    elif (count := int((staying.next_chances < _NO_CHANCE).sum())) > _NO_CHANCE * panel.n_subjects:
        yield Caution(
            f"The dropout model gives {count} subjects under a {_NO_CHANCE:.0%} chance of staying. Their weights would "
            "be extreme, and hardly anyone who stayed can stand for them, so some bias remains.",
            "If few subjects left, use fewer terms in dropout. For a Gaussian response, use cov_struct='cholesky' "
            "with residuals='conditional', which needs no weights.",
        )


def _pulled_by_structure(fit: StudyFit) -> Cautions:
    differ = fit.panel.staying is None and symptoms.leavers_differ(fit)
    seen = "Subjects who left differ from those who stayed, at their last visit."
    if differ and fit.study.specification.follows_leavers(fit.study.law):
        # The independence fit is then the biased one, and says nothing about this one.
        yield Caution(seen, "The fit allows for that if its mean and covariance are right at every visit.", None)
        return
    if differ:
        yield Caution(f"{seen} This fit takes dropout for completely at random, so it is biased.", _DROPOUT, None)
    if pull := symptoms.pull_of_structure(fit):
        yield Caution(
            f"The working structure has pulled the fit far from the independence fit: {fit.study.names[pull.param]!r} "
            f"is {number(pull.fitted)}, against {number(pull.independent)}. The mean model may be wrong, as a line "
            "through a curve is, or subjects may have left because of their responses.",
            _DROPOUT if differ else "Add the missing terms, or use robust_gee with cov_struct='independence'.",
        )


Check = Callable[[StudyFit], Cautions]
_ALWAYS: tuple[Check, ...] = (
    _convergence,
    _estimators_own,
    _lone_subjects,
    _dominant_subjects,
    _empty_cells,
    _weights_within_subjects,
    _flat_visits,
    _extreme_weights,
    _binary_as_gaussian,
)
_IF_CONVERGED: tuple[Check, ...] = (
    _minority,
    _one_outcome,
    _wrong_family,
    _uneven_spread,
    _missed_within_subjects,
    _small_wide_group,
    _pulled_by_structure,
)


def cautions(fit: StudyFit) -> list[Caution]:
    return [caution for check in _ALWAYS + _IF_CONVERGED * bool(fit.solution.converged) for caution in check(fit)]
