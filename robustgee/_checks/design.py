"""Checks of the design, the weights and the kind of response. They apply whether or not the fit converged."""

import numpy as np
from statsmodels.genmod.families import Gaussian, links

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import EXPOSURE_REMEDY, StudyFit
from robustgee._checks.advice import takes_conditional_residuals
from robustgee._data.panel.sorting import BLANK_REMEDY
from robustgee._estimators.spread import OUTSIZED
from robustgee._messages import as_indicator, listing

# A coefficient rests on one subject if that subject alone determines this share of its variance.
_ONE_SUBJECT_SHARE = 0.01
# This many subjects or fewer cannot supply a standard error by themselves.
_FEW_SUBJECTS = 5
# A dropout weight is extreme beyond this customary limit.
_LARGE_WEIGHT = 20.0
# It must also be over this share of the total weight at its visit.
_LARGE_SHARE = 0.02
# No subject can stand for those whose probability of staying is under this, once they are this share of the study.
_NO_CHANCE = 0.01


def lone_subjects(fit: StudyFit) -> Cautions:
    """One subject alone determines some contrast, so that no sandwich can estimate the contrast's variance."""
    saturated = fit.leverage.saturated()
    if not saturated:
        return
    # Each row is a parameter in orthonormal coordinates. Its squared length is proportional to its variance.
    params = fit.panel.predictor.basis @ fit.leverage.root
    saturated_directions = np.column_stack([directions for _, directions in saturated])
    variances = (params**2).sum(axis=1)
    saturated_variances = ((params @ saturated_directions) ** 2).sum(axis=1)
    affected = np.array(fit.study.names)[saturated_variances > _ONE_SUBJECT_SHARE * variances]
    labels = fit.study.dataset.subject_labels[[subject for subject, _ in saturated]]
    yield Caution(
        f"The standard error of {listing(affected) or 'a contrast'} cannot be trusted: it rests on one subject "
        f"only ({listing(labels)}), as when a category is seen in one subject.",
        "Merge that category with another.",
    )


def dominant_subjects(fit: StudyFit) -> Cautions:
    """Without a working correlation, a few subjects with very many rows hold over half of the total leverage."""
    if fit.solution.structure.correlates:
        return
    sizes = fit.panel.sizes
    is_outsized = sizes > OUTSIZED * np.median(sizes)
    if not 0 < is_outsized.sum() <= _FEW_SUBJECTS:
        return
    total_leverage = len(fit.solution.coef)
    if fit.leverage.by_subject[is_outsized].sum() > total_leverage / 2:
        labels = fit.study.dataset.subject_labels[is_outsized]
        yield Caution(
            f"The subjects {listing(labels)} have so many rows that they outweigh "
            f"the other {(~is_outsized).sum()} together, and the standard errors rest on those few.",
            "Use cov_struct='exchangeable', which gives subjects a similar weight in effects between subjects.",
        )


def empty_cells(fit: StudyFit) -> Cautions:
    """Columns were left out because some cells have no rows.

    Leaving out a column of zeros changes nothing else, so it gets a note. Leaving out a combination of other columns
    changes what those mean, so it gets a warning.
    """
    design = fit.study.dataset.design
    if design is None:
        return
    all_zero = [name for name, _, combination in design.left_out if not combination.any()]
    aliased = [name for name, _, combination in design.left_out if combination.any()]
    if all_zero:
        yield Caution(f"Left out, since no row is in those cells: {listing(all_zero, 20)}.", category=None)
    if aliased:
        yield Caution(
            f"Some cells have no rows, so the other columns determine {listing(aliased, 20)}. Those are left out, "
            "which changes what the remaining coefficients of their factors compare.",
            "For one plain coefficient per cell, make one column that labels the cells. Or write the interaction as "
            "'a + a:b', if the reference level of b occurs at every level of a.",
        )


def weights_within_subjects(fit: StudyFit) -> Cautions:
    """Case weights vary within subjects under a working correlation."""
    if not fit.panel.has_weights_within_subjects or not fit.solution.structure.correlates:
        return
    if fit.study.dataset.random is not None:
        yield Caution(
            "The weights vary within subjects. They scale the random effects as well as the errors, so they are not "
            "the weights of lmer, and the variances are biased.",
            "For precisions, as for rows that are means of several values, give them as var_weights=. For a table of "
            "counts, use freq_weights=. For inverse probabilities, use robust_gee with cov_struct='independence'.",
        )
        return
    yield Caution(
        "The weights vary within subjects. Under a working correlation they then act as precisions, and not as "
        "numbers of rows or as inverse probabilities.",
        "Use robust_gee: with freq_weights= for a table of counts, with dropout= for dropout, and otherwise with "
        "cov_struct='independence'.",
    )


def flat_visits(fit: StudyFit) -> Cautions:
    """Every subject has the same response at some visit."""
    seen = fit.study.flat_visits
    if seen:
        yield Caution(
            f"{seen} A robust scale comes from the other visits, and coefficients that describe that visit alone "
            "have no valid test.",
            "Leave those rows out with subset=.",
        )


def extreme_dropout_weights(fit: StudyFit) -> Cautions:
    """One row has an extreme dropout weight, or else many subjects had almost no chance of staying."""
    panel = fit.panel
    staying = panel.staying
    if staying is None:
        return
    weights = staying.weights
    row = int(weights.argmax())
    largest = weights[row]
    share = largest / weights[panel.visit == panel.visit[row]].sum()
    # A weight at the cap is one that the user has already chosen to allow.
    if largest > _LARGE_WEIGHT and share > _LARGE_SHARE and largest != staying.cap:
        yield Caution(
            f"The dropout weights are extreme: subject {fit.study.describe_row(row)} counts {largest:.0f} times, "
            f"which is {share:.0%} of that visit. The estimates rest on a few subjects, and p-values may be too small.",
            "Use fewer terms in dropout, or set dropout_cap, which trades that for some bias.",
        )
        return
    n_unlikely = int((staying.next_chances < _NO_CHANCE).sum())
    if n_unlikely > _NO_CHANCE * panel.n_subjects:
        remedy = "If few subjects left, use fewer terms in dropout."
        if takes_conditional_residuals(fit.study):
            remedy += " In place of dropout=, robust_gee can take cov_struct='cholesky' with residuals='conditional'."
        yield Caution(
            f"The dropout model gives {n_unlikely} subjects under a {_NO_CHANCE:.0%} chance of staying. Their weights "
            "would be extreme, and hardly anyone who stayed can stand for them, so some bias remains.",
            remedy,
        )


def binary_as_gaussian(fit: StudyFit) -> Cautions:
    """A response with two values is fitted under the Gaussian family, by an estimator that relies on the family."""
    study = fit.study
    dataset = study.dataset
    if not (study.specification.corrects_bias and isinstance(study.law.family, Gaussian) and dataset.is_binary):
        return
    recoding = ""
    if not dataset.is_zero_or_one:
        recoding = f"Write {as_indicator(dataset.endog_name, dataset.endog)}. "
    yield Caution(
        "The response has two values, and the Gaussian family judges its rows by one spread.",
        f"{recoding}Use family='binomial': with link='identity' for risk differences, or as it is for odds "
        "ratios. For risk ratios use family='poisson'.",
    )


def vanished_terms(fit: StudyFit) -> Cautions:
    """A factor has one level in the rows used, so its terms have no columns."""
    design = fit.study.dataset.design
    if design is None:
        return
    vanished = [factor.label for factor in design.all_factors if factor.levels is not None and len(factor.levels) == 1]
    if vanished:
        yield Caution(
            f"{listing(dict.fromkeys(vanished))} has one level in the rows used, so nothing is estimated for it.",
            f"{BLANK_REMEDY} Otherwise leave the term out.",
        )


def offset_without_log(fit: StudyFit) -> Cautions:
    """An offset under the log link holds whole numbers that vary, as days do and their logs do not."""
    offset = fit.study.dataset.offset
    if offset is None or not isinstance(fit.study.law.family.link, links.Log):
        return
    if offset.min() >= 1 and np.ptp(offset) > 0 and (offset == np.rint(offset)).all():
        yield Caution("The offset holds whole numbers, and is added to the log of the mean as it is.", EXPOSURE_REMEDY)
