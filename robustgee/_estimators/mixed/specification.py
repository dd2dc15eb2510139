"""The options of a mixed model."""

from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.arguments import scale_kind
from robustgee._data.panel.panel import Panel
from robustgee._data.panel.views import nesting_of
from robustgee._estimators import words
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.conditional.specification import check_norm, downweight_header, keeping_subjects
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.m.specification import MSpecification
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.mixed.gill import GillSolver
from robustgee._estimators.mixed.solver import MixedSolver
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification, chosen
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._messages import choose, true_or_false
from robustgee._typing import Array, Downweight, ScaleBy
from robustgee.norms import LeastSquares, Norm
from robustgee.norms._resolve import NormLike

# A residual that is this many times the median absolute residual is ten standard deviations out.
_GROSS = 15
# A level counts as rejected under this weight.
_REJECTED_LEVEL = 0.5
_INFLATED = (
    "Some residuals are gross. Gill's estimator bounds their pull on the coefficients but not on the variances, and "
    "spreads each over its subject's other rows. Report the default, refine=True."
)


TOGETHER = (
    "It estimates the mean and covariance together, so dep_updates and sensitivity_params do not apply. Use robust_gee "
    "with residuals='conditional'."
)
_NOT_BY_GILL = "Gill's estimator takes neither crossed random effects nor scale_by. Leave refine out."
_MIXED = Accepted(
    "robust_mixedlm",
    ("gaussian",),
    ("norm", "scale_by", "downweight", "serial", "var_weights"),
    {"dep_updates": TOGETHER},
)
_GILL = Accepted(
    "robust_mixedlm with refine=False",
    ("gaussian",),
    ("norm", "serial", "var_weights"),
    {
        "dep_updates": TOGETHER,
        "downweight": "Gill's estimator has no weights for subjects. For downweight='rows', leave refine out.",
        "scale_by": _NOT_BY_GILL,
    },
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedSpecification(Specification[ConditionalState]):
    function = "robust_mixedlm"
    title = "Robust Mixed Linear Model"
    maxiter = 500

    structure: RandomEffects
    norm: Norm
    refine: bool
    downweight: str = "both"
    #: False only for a model that version 0.2 saved, so that its refits and tests agree with its estimates. Such a
    #: model also has no weights for the levels within its subjects.
    allows_for_few: bool = True

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        serial: Literal["ar1"] | None,
        norm: NormLike | None,
        refine: bool,
        downweight: Downweight,
        scale_by: ScaleBy | None,
    ) -> Self:
        random = dataset.random
        assert random is not None
        refine = true_or_false("refine", refine)
        is_serial = choose("serial", serial, (None, "ar1")) is not None
        default_norm: NormLike = DEFAULT_NORM if refine else "huber"
        plain = MSpecification.of(FamilyChoice.of(None), None, norm or default_norm, None, None, None)
        check_norm(plain.norm, cls.function)
        if plain.norm.redescending and not refine:
            raise ValueError("Gill's estimator, refine=False, needs a norm that does not redescend. Use 'huber'.")
        chosen_downweight = choose("downweight", downweight, get_args(Downweight))
        (_MIXED if refine else _GILL).check(downweight=chosen_downweight != "both")
        if is_serial and random.crossed is not None:
            raise ValueError(
                "serial='ar1' needs nested random effects, and these cross. Leave serial out, or put the factor that "
                "crosses the others among the fixed effects."
            )
        if not refine and random.crossed is not None:
            raise ValueError(_NOT_BY_GILL)
        names = [str(dataset.subject_labels.name), *random.level_names]
        labels = [f"{term!r} of {names[level]!r}" for term, level in zip(random.terms, random.levels, strict=True)]
        return cls(
            family=plain.family,
            structure=RandomEffects(random.levels, random.blocks, random.n_correlated, is_serial, labels),
            norm=plain.norm,
            refine=refine,
            downweight=chosen_downweight,
            scale_by=scale_kind(scale_by),
        )

    @property
    def accepted(self) -> Accepted:
        return _MIXED if self.refine else _GILL

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        assert dataset.random is not None
        if dataset.weights is not None and dataset.random.crossed == "across subjects":
            raise ValueError(
                "Case weights need independent groups, and the crossed random effects leave none. If the weights are "
                "precisions, as lmer's are, give them as var_weights=."
            )

    def _solver(self, law: Law, options: FitOptions) -> MixedSolver:
        solver_class = MixedSolver if self.refine else GillSolver
        return solver_class(
            self.norm, law, self.structure, self.scale_by, options, self.downweight == "both", self.allows_for_few
        )

    def classical(self) -> Self:
        return replace(self, norm=LeastSquares(), refine=True)

    def convergence_remedy(self, law: Law, solution: Solution[ConditionalState]) -> str | None:
        if self.scale_by != "mean":
            return None
        return (
            "Under scale_by='mean' the spreads and the fitted values keep changing each other, as they do when some "
            "fitted value is near zero. Give scale_by a column or 'visit', or leave it out."
        )

    def in_words(self, dataset: Dataset, solution: Solution[ConditionalState], options: FitOptions) -> Words:
        dependence = words.random_effects(dataset)
        details = [f"The variances were estimated by {words.likelihood(options.reml)}."]
        details += ["The errors were first-order autoregressive in time."] * self.structure.serial
        details += words.spreads(self.scale_by, dataset)
        if not self.norm.downweights:
            return Words("a linear mixed model", "Laird and Ware, 1982", dependence, details)
        if not self.refine:
            details.append(f"Whitened residuals were bounded by the score function {self.norm!r}.")
            return Words("a robust linear mixed model", "Gill, 2000", dependence, details)
        details += words.conditional_weights(self.norm, self.downweight == "both", "Subjects and other levels")
        return Words("a robust linear mixed model", "Laird and Ware, 1982", dependence, details, is_own=True)

    def header(self, solution: Solution[ConditionalState]) -> Header:
        residuals = "conditional" if self.refine else "whitened (Gill)"
        header = chosen(("Residuals", residuals), ("Norm", repr(self.norm)), ("Scale by", self.scale_by))
        return header + downweight_header(self.downweight)

    def remedies_for_ties(self, law: Law, solution: Solution[ConditionalState]) -> list[str]:
        return ["let the spread differ with scale_by", *keeping_subjects(solution)]

    def follows_leavers(self, law: Law) -> bool:
        return self.refine

    def pooled_residuals(self, panel: Panel, solution: Solution[ConditionalState]) -> Array | None:
        if self.scale_by or not self.norm.downweights:
            return None
        expected, spread = solution.judged_against
        residuals = (panel.endog - expected) / spread
        if panel.crossed is None:
            return residuals
        # The rows of a rejected level are compared with the population's mean, and can make up a whole visit. They
        # are given the median size, so that they say nothing about its spread.
        levels = zip(solution.state.weights_of_factors, nesting_of(panel).groups, strict=False)
        is_rejected = np.any([weights[groups.code] < _REJECTED_LEVEL for weights, groups in levels], axis=0)
        return np.where(is_rejected, np.median(np.abs(residuals)), residuals)

    def few_subjects(self, panel: Panel, solution: Solution[ConditionalState]) -> list[str]:
        messages = super().few_subjects(panel, solution)
        if not self.refine or panel.weights is not None:
            return messages
        remedy = "If the random effects are right, fit(cov_type='kenward_roger') or 'satterthwaite' needs fewer."
        return [f"{message} {remedy}" for message in messages]

    def cautions(self, panel: Panel, solution: Solution[ConditionalState]) -> list[str]:
        cautions = []
        if not self.refine and self.norm.downweights:
            sizes = np.abs(panel.endog - solution.mean)
            if sizes.max() > _GROSS * np.median(sizes):
                cautions.append(_INFLATED)
        return cautions
