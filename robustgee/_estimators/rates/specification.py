"""What the conditional fit asks of a model for counts or amounts, and what its summary says about their spread."""

import numpy as np
from statsmodels.genmod.families import links

from robustgee._data.dataset import Dataset
from robustgee._estimators.rates.solver import RateState
from robustgee._families.counts import NegativeBinomial
from robustgee._families.laws import Law
from robustgee.cov_struct import Exchangeable, Independence, WorkingStructure
from robustgee.norms import Norm

#: The summary's line on the factor eta, for a fit that weights its subjects.
FITTED_RULE_NOTE = "How much a high subject is down-weighted follows a rule whose constants were chosen by simulation."


def check_options(dataset: Dataset, law: Law, structure: WorkingStructure, norm: Norm) -> None:
    """Raise for an option that the conditional law of this family cannot honour."""
    who = f"With the {law.name} family, residuals='conditional'"
    if type(law.family.link) not in (links.Log, getattr(links, "log", links.Log)):
        raise ValueError(
            f"{who} needs the log link, since a subject's level multiplies its means. Give link='log', or use "
            "residuals='marginal'."
        )
    if type(structure) not in (Exchangeable, Independence):
        raise ValueError(
            f"{who} takes cov_struct='exchangeable' or 'independence', since under {type(structure).__name__} a row "
            "has no known law given the others. Their standard errors hold under any dependence. Or use "
            "residuals='marginal'."
        )
    if norm.downweights and not norm.redescending:
        raise ValueError(
            f"{who} needs a norm that rejects far values, since {norm!r} would not bound the pull of a high one. Leave "
            "norm out, use 'tukey' or 'hampel', or use residuals='marginal'."
        )
    if dataset.weights is not None and _varies_within_subjects(dataset):
        raise ValueError(
            f"{who} takes case weights only if each subject's rows share one. For counts over unequal periods, give "
            "exposure. Otherwise use residuals='marginal'."
        )


def _varies_within_subjects(dataset: Dataset) -> bool:
    assert dataset.weights is not None
    of_subjects = np.empty(len(dataset.subject_labels))
    of_subjects[dataset.subject] = dataset.weights
    return not np.allclose(dataset.weights, of_subjects[dataset.subject], atol=0)


def spread_notes(law: Law, state: RateState, has_repeats: bool) -> list[str]:
    """The summary's lines on the spread between and within subjects."""
    if not has_repeats and law.free_dispersion:
        whole = state.between + state.within * (1 + state.between)
        return [f"With one row for each subject, the spread cannot be divided. Its dispersion is {whole:.3g} in all."]
    between = (
        f"Between subjects: their levels have a variance of {state.between:.3g} about 1, which is a coefficient of "
        f"variation of {np.sqrt(state.between):.0%}."
    )
    if not law.discrete:
        within = f"gamma with a dispersion of {state.within:.3g}, a coefficient of variation of {state.within**0.5:.0%}"
    elif isinstance(law, NegativeBinomial):
        how = "estimated robustly" if law.free_dispersion else "as given"
        within = f"negative binomial with an alpha of {state.within:.3g}, {how}"
    else:
        within = "Poisson"
    return [between, f"Within subjects: given its subject's level, a row is {within}."]
