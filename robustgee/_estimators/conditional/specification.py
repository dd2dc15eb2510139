"""The options of an M-fit on conditional residuals."""

from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import numpy as np

from robustgee._data.dataset import Dataset
from robustgee._data.panel.panel import Panel
from robustgee._estimators import words
from robustgee._estimators.conditional.solver import ConditionalSolver
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.m.specification import MSpecification
from robustgee._estimators.options import Accepted
from robustgee._estimators.rates.solver import RateSolver, RateState
from robustgee._estimators.rates.specification import FITTED_RULE_NOTE, check_options, spread_notes
from robustgee._estimators.solution import Solution
from robustgee._estimators.solver import Solver
from robustgee._estimators.specification import FitOptions, Header, Specification, chosen
from robustgee._estimators.words import Words
from robustgee._families.conditional import has_conditional_law
from robustgee._families.laws import Law
from robustgee._families.successes import Bernoulli
from robustgee._messages import choose
from robustgee._typing import Array, Downweight
from robustgee.cov_struct import Cholesky
from robustgee.norms import LeastSquares, Norm
from robustgee.norms._resolve import is_odd


def check_norm(norm: Norm, who: str) -> None:
    """Raise unless the norm has a continuous, symmetric score function of residuals in standard deviations."""
    if norm.tuning_is_auto or norm.psi_jumps() or norm.rescales != norm.downweights or not is_odd(norm):
        raise ValueError(
            f"{who} cannot take the norm {norm!r}. Leave it out, or use 'huber', 'tukey', 'hampel' or "
            "'least_squares' with a fixed constant. robust_gee with residuals='marginal' takes every norm."
        )


def downweight_header(downweight: str) -> Header:
    """The line for the summary if subjects are not down-weighted as wholes."""
    return [("Down-weights:", "rows only")] if downweight == "rows" else []


def keeping_subjects(solution: Solution[Any]) -> list[str]:
    """The advice for a fit that has rejected whole subjects, if it has."""
    if min(weights.min() for weights in solution.state.weights_of_factors) >= 0.5:
        return []
    return ["keep every subject with downweight='rows'"]


# A Poisson fit that rejects over this share of its rows is taken to have overdispersed counts.
_MANY_REJECTED = 0.2
_REMEDIES = {
    "family": "It needs the plain Gaussian family, or 'poisson', 'negative_binomial' or 'gamma' under the log link. "
    "Use residuals='marginal'.",
    "leverage": "It resists bad leverage points through its high-breakdown start. Or use residuals='marginal'.",
    "dropout": "With cov_struct='cholesky' it needs none, if the responses are about normal. "
    "Otherwise use residuals='marginal', or trimmed_gee.",
    "scale_by": "scale_by needs the Gaussian family, since any other sets the spread itself.",
    "dep_updates": "The correlation follows from the variances and the means, so it cannot be held. "
    "Or use residuals='marginal'.",
}
_NORMAL = Accepted(
    "robust_gee with residuals='conditional'",
    ("gaussian",),
    ("cov_struct", "norm", "scale_by", "mean", "downweight", "dep_updates"),
    _REMEDIES,
)
_RATES = Accepted(
    "robust_gee with residuals='conditional' and a skewed family",
    ("poisson", "negative_binomial", "gamma"),
    ("cov_struct", "norm", "mean", "downweight"),
    _REMEDIES,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalSpecification(Specification[Any]):
    function = "robust_gee with residuals='conditional'"
    title = "Robust GEE"
    maxiter = 500

    norm: Norm
    downweight: str = "both"
    #: False only for a model that version 0.2 saved, so that its refits and tests agree with its estimates.
    allows_for_few: bool = True
    #: True only for the twin of a fit to counts or amounts. Least squares then keeps the subjects' levels, where the
    #: user's own ``norm="least_squares"`` gives marginal GEE.
    keeps_levels: bool = False
    #: Whether the user left ``cov_struct`` out.
    has_default_structure: bool = False

    @classmethod
    def of(cls, marginal: MSpecification, downweight: Downweight, has_default_structure: bool) -> Self:
        """The options of a fit on marginal residuals, checked for use with conditional ones."""
        check_norm(marginal.norm, "residuals='conditional'")
        _NORMAL.check(leverage=marginal.leverage)
        return cls(
            family=marginal.family,
            structure=marginal.structure,
            mean=marginal.mean,
            norm=marginal.norm,
            scale_by=marginal.scale_by,
            downweight=choose("downweight", downweight, get_args(Downweight)),
            has_default_structure=has_default_structure,
        )

    @property
    def accepted(self) -> Accepted:
        return _NORMAL if self.family.name == "gaussian" else _RATES

    def check(self, dataset: Dataset, law: Law) -> None:
        if isinstance(law, Bernoulli):
            raise ValueError(
                f"{dataset.endog_name!r} is always 0 or 1, so no row can be told to be wrong for its subject. Use "
                "residuals='marginal'."
            )
        super().check(dataset, law)
        if has_conditional_law(law):
            check_options(dataset, law, self.structure, self.norm)
        elif not law.constant_spread:
            raise ValueError(f"residuals='conditional' takes no variance function of your own. {_REMEDIES['family']}")

    @property
    def corrects_bias(self) -> bool:
        return self.norm.downweights

    def results_kind(self, law: Law) -> str | None:
        return "rates" if (self.norm.downweights or self.keeps_levels) and has_conditional_law(law) else None

    def solver(self, law: Law, options: FitOptions) -> Solver[Any]:
        # With no weights, the two kinds of residual give one equation.
        if not (self.norm.downweights or self.keeps_levels):
            return MSolver(self.norm, law, self.structure, self.scale_by, False, options.maxiter, options.dep_updates)
        return super().solver(law, options)

    def _solver(self, law: Law, options: FitOptions) -> Solver[Any]:
        weighs_subjects = self.downweight == "both" and self.norm.downweights
        if has_conditional_law(law):
            return RateSolver(self.norm, law, self.structure, options, weighs_subjects)
        if options.dep_updates:
            raise ValueError(
                "With residuals='conditional' the structure and the weights are found together, so dep_updates can "
                "only be 0. Leave it out, or use residuals='marginal'."
            )
        return ConditionalSolver(
            self.norm, law, self.structure, self.scale_by, options, weighs_subjects, self.allows_for_few
        )

    def classical(self) -> Self:
        keeps_levels = self.accepted is _RATES and (self.norm.downweights or self.keeps_levels)
        return replace(self, norm=LeastSquares(), keeps_levels=keeps_levels)

    def convergence_remedy(self, law: Law, solution: Solution[Any]) -> str | None:
        if self.family.name == "poisson" and np.mean(solution.weights < 0.5) > _MANY_REJECTED:
            return "The counts vary far more than Poisson counts do. Use family='negative_binomial'."
        return None

    def scale_meaning(self) -> str | None:
        return super().scale_meaning() if self.norm.downweights else None

    def in_words(self, dataset: Dataset, solution: Solution[Any], options: FitOptions) -> Words:
        dependence = words.working_structure(solution.structure, options.dep_updates == 0)
        details = words.conditional_weights(self.norm, self.downweight == "both") + words.spreads(
            self.scale_by, dataset
        )
        model = "generalized estimating equations (GEE)"
        if isinstance(solution.state, RateState):
            model += " with a random level for each subject"
        is_robust = self.norm.downweights
        return Words("robust " * is_robust + model, "Liang and Zeger, 1986", dependence, details, is_own=is_robust)

    def header(self, solution: Solution[Any]) -> Header:
        header = chosen(("Residuals", "conditional"), ("Norm", repr(self.norm)), ("Scale by", self.scale_by))
        return header + downweight_header(self.downweight)

    def notes(self, law: Law, solution: Solution[Any]) -> list[str]:
        state = solution.state
        if not isinstance(state, RateState):
            return super().notes(law, solution)
        notes = spread_notes(law, state, has_repeats=len(state.row_weights) > len(state.subject_weights))
        notes.append(
            "This is a model with a level for each subject. Marginal GEE, which norm='least_squares' gives, weights "
            "the subjects otherwise, and can differ from it with no outliers at all. The classical fit here is this "
            "model's."
        )
        if self.norm.downweights and self.downweight == "both":
            notes.append(FITTED_RULE_NOTE)
        return notes

    def cautions(self, panel: Panel, solution: Solution[Any]) -> list[str]:
        is_normal = self.accepted is _NORMAL and self.norm.downweights
        if not (is_normal and self.has_default_structure and panel.n_rows > panel.n_subjects):
            return []
        return [
            "Under the default cov_struct, independence, a subject's other rows predict nothing, so residuals="
            "'conditional' conditions on nothing and misses values that are wild for their subject. Give "
            "cov_struct='exchangeable' or 'ar1'."
        ]

    def remedies_for_ties(self, law: Law, solution: Solution[Any]) -> list[str]:
        return ["let the spread differ with scale_by", *keeping_subjects(solution)]

    def follows_leavers(self, law: Law) -> bool:
        return isinstance(self.structure, Cholesky)

    def pooled_residuals(self, panel: Panel, solution: Solution[Any]) -> Array | None:
        if self.scale_by or not self.norm.downweights:
            return None
        expected, spread = solution.judged_against
        return (panel.endog - expected) / spread
