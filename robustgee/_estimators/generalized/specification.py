"""The options of a mixed model for a family other than the Gaussian."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from robustgee._data.dataset import Dataset
from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.predictor import Predictor
from robustgee._estimators import words
from robustgee._estimators.conditional.specification import downweight_header, keeping_subjects
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.generalized.fitted import GeneralizedState
from robustgee._estimators.generalized.solver import ALL_ALIKE, GeneralizedSolver
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.mixed.specification import TOGETHER, MixedSpecification
from robustgee._estimators.options import Accepted
from robustgee._estimators.ordinal.slopes import slopes_predictor
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification, chosen
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice, FamilyLike, names_ordinal
from robustgee._families.distribution import MOST_SCORES
from robustgee._families.laws import Law
from robustgee._families.links import LinkLike, resolve_link
from robustgee._families.ordinal import LATENT, Ordinal, missing_codes, numerals_out_of_order
from robustgee._messages import level_label
from robustgee._typing import Array
from robustgee.norms import LeastSquares, Norm

_NO_ERRORS = "The family sets the variance of a row, so there are no errors of their own to model."
_CLASSICAL_ROWS = "A single outcome has no weight of its own, so with whole levels kept this is the classical fit."
_GENERALIZED = Accepted(
    "robust_mixedlm with a family",
    ("binomial", "poisson", "negative_binomial", "gamma", "ordinal"),
    ("norm", "downweight"),
    {"dep_updates": TOGETHER, **dict.fromkeys(("serial", "scale_by", "var_weights"), _NO_ERRORS)},
)
# Expectation propagation understates a variance of bounded responses from about this size, as a share of the latent.
_LARGE_VARIANCE = 2.0

# The normal approximation needs about this many rows with an event for each coefficient.
_EVENTS_PER_COEFFICIENT = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralizedSpecification(Specification[GeneralizedState]):
    function = "robust_mixedlm"
    title = "Robust Generalized Linear Mixed Model"
    maxiter = 500
    has_reml = False
    has_population_mean = False

    structure: RandomEffects
    norm: Norm
    downweight: str
    is_ordinal: bool

    @classmethod
    def of(cls, gaussian: MixedSpecification, family: FamilyLike | None, link: LinkLike | None) -> Self:
        """The model with the random effects and the options of a Gaussian one."""
        _GENERALIZED.check(serial=gaussian.structure.serial)
        if not gaussian.refine:
            raise ValueError("Gill's estimator is for a Gaussian response. Leave refine out.")
        if gaussian.norm.downweights and repr(gaussian.norm) != repr(DEFAULT_NORM):
            raise ValueError(
                "With a family, the consistency correction holds for the default norm alone. Leave norm out, or use "
                "'least_squares'."
            )
        is_ordinal = names_ordinal(family)
        if is_ordinal:
            choice = FamilyChoice(families.Binomial(resolve_link("link", link or "logit"), check_link=False))
        else:
            choice = FamilyChoice.of(family, link or ("log" if str(family).lower() == "gamma" else None))
            _GENERALIZED.check_family(choice.name)
        takes = list(LATENT) if isinstance(choice.family, families.Binomial) else [links.Log]
        if type(choice.family.link) not in takes:
            names = " or ".join(repr(each.__name__.lower()) for each in takes)
            raise ValueError(f"A mixed model for this family needs the link {names}. Give that, or use robust_gee.")
        return cls(
            family=choice,
            structure=gaussian.structure,
            scale_by=gaussian.scale_by,
            norm=gaussian.norm,
            downweight=gaussian.downweight,
            is_ordinal=is_ordinal,
        )

    @property
    def accepted(self) -> Accepted:
        return _GENERALIZED

    @property
    def family_name(self) -> str:
        return "ordinal" if self.is_ordinal else self.family.name

    def results_kind(self, law: Law) -> str:
        return "ordinal mixed" if self.is_ordinal else "generalized"

    def law(self, dataset: Dataset, order: Array) -> Law:
        return Ordinal(self.family.family) if self.is_ordinal else self.family.law(dataset, order)

    def linear_predictor(self, dataset: Dataset, order: Array) -> tuple[Dataset, Predictor]:
        return slopes_predictor(dataset, order) if self.is_ordinal else super().linear_predictor(dataset, order)

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        _GENERALIZED.check(var_weights=dataset.var_weights is not None)
        dataset = law.checked(dataset, True)  # This may read the weights as numbers of trials.
        if dataset.weights is not None:
            raise ValueError(
                "With a family, a mixed model takes weights only as the numbers of trials of a proportion. For rows "
                "that stand for several, use freq_weights=, and for counts over unequal periods, exposure=."
            )
        if self.is_ordinal and len(np.unique(dataset.endog)) > MOST_SCORES:
            raise ValueError(
                f"An ordinal mixed model takes at most {MOST_SCORES} categories. Merge some, or use robust_gee."
            )
        if law.discrete and not law.takes_trials and not self.is_ordinal and dataset.is_zero_or_one:
            raise ValueError("A response of 0 and 1 is no count. Use family='binomial', or for risk ratios robust_gee.")
        if self._has_single_outcomes(dataset):
            _check_variation(dataset)

    def _has_single_outcomes(self, dataset: Dataset) -> bool:
        """Whether each row is one binary or ordered outcome, which has no weight of its own."""
        has_one_trial = dataset.trials is None or dataset.trials.max() == 1
        return self.is_ordinal or (self.family_name == "binomial" and has_one_trial)

    def _weighs_nothing(self, dataset: Dataset) -> bool:
        return self.norm.downweights and self.downweight == "rows" and self._has_single_outcomes(dataset)

    def _solver(self, law: Law, options: FitOptions) -> GeneralizedSolver:
        return GeneralizedSolver(self.norm, law, self.structure, options, self.downweight == "both")

    def classical(self) -> Self:
        return replace(self, norm=LeastSquares())

    @property
    def _is_exact(self) -> bool:
        return len(self.structure.labels) == 1 and self.structure.labels[0].startswith("'Intercept'")

    @property
    def _integration(self) -> str:
        return "adaptive Gauss-Hermite quadrature" if self._is_exact else "expectation propagation (Minka, 2001)"

    def header(self, solution: Solution[GeneralizedState]) -> Header:
        return chosen(("Residuals", "conditional"), ("Norm", repr(self.norm))) + downweight_header(self.downweight)

    def in_words(self, dataset: Dataset, solution: Solution[GeneralizedState], options: FitOptions) -> Words:
        details = [
            f"The variances were estimated by maximum likelihood, through {self._integration}.",
            "The coefficients are subject-specific.",
        ]
        weights = words.conditional_weights(self.norm, self.downweight == "both", "Subjects and other levels")
        is_robust = self.norm.downweights
        if self._has_single_outcomes(dataset):
            weights = [sentence.replace(" too.", ".") for sentence in weights[1:]]
            if self._weighs_nothing(dataset):
                weights, is_robust = [], False
        model = "cumulative link mixed model" if self.is_ordinal else "generalized linear mixed model"
        source = "McCullagh, 1980" if self.is_ordinal else "Breslow and Clayton, 1993"
        return Words(
            f"a {'robust ' * is_robust}{model}", source, words.random_effects(dataset), details + weights, is_robust
        )

    def notes(self, law: Law, solution: Solution[GeneralizedState]) -> list[str]:
        notes = [
            "The coefficients are subject-specific: they compare rows with the same random effects. marginal_means "
            "averages over those effects.",
            f"The random effects are integrated out by {self._integration}.",
        ]
        if self.is_ordinal:
            notes.append("A positive slope means higher responses.")
        of_family = law.notes(solution.family, solution.scale)
        return notes + [note if self.norm.downweights else note.replace(" robustly", "") for note in of_family]

    def cautions(self, panel: Panel, solution: Solution[GeneralizedState]) -> list[str]:
        structure = solution.structure
        assert isinstance(structure, RandomEffects) and panel.effects is not None
        is_single = self.is_ordinal or (isinstance(solution.family, families.Binomial) and panel.trials is None)
        variance = np.mean((panel.effects @ structure.covariance) * panel.effects) * panel.effects.shape[1]
        if not is_single or variance < _LARGE_VARIANCE * structure.variance * (8 if self._is_exact else 1):
            return []
        return [
            f"The random effects have a standard deviation of {np.sqrt(variance):.1f}, so most levels have responses "
            "that are all alike. The integrals are then rough, and the coefficients rest on the effects being normal. "
            "Compare with robust_gee, whose population-averaged effects do not."
        ]

    def data_cautions(self, dataset: Dataset) -> list[str]:
        if self.is_ordinal:
            return numerals_out_of_order(dataset) + missing_codes(dataset)
        copies = 1 if dataset.frequencies is None else dataset.frequencies
        ends = (0, 1) if self.family_name == "binomial" else (0,)
        n_events = min(int(np.sum(copies * (dataset.endog != end))) for end in ends)
        if n_events >= _EVENTS_PER_COEFFICIENT * len(dataset.exog_names) or n_events > len(dataset.endog) / 2:
            return []
        return [
            f"Only {n_events} rows have the rarer outcome, for {len(dataset.exog_names)} coefficients, so the "
            "estimates and their standard errors cannot be trusted. Use fewer terms."
        ]

    def data_notes(self, dataset: Dataset) -> list[str]:
        notes = [_CLASSICAL_ROWS] if self._weighs_nothing(dataset) else []
        if dataset.categories is None:
            return notes
        return [
            *notes,
            f"The order of the responses, lowest first: {' < '.join(map(level_label, dataset.categories))}.",
        ]

    def few_subjects(self, panel: Panel, solution: Solution[GeneralizedState]) -> list[str]:
        remedy = "If the random effects are right, fit(cov_type='satterthwaite') needs fewer."
        return [f"{message} {remedy}" for message in super().few_subjects(panel, solution)]

    def remedies_for_ties(self, law: Law, solution: Solution[GeneralizedState]) -> list[str]:
        return ["add the terms or random slopes that the model lacks", *keeping_subjects(solution)]

    def pooled_residuals(self, panel: Panel, solution: Solution[GeneralizedState]) -> Array | None:
        return None

    def follows_leavers(self, law: Law) -> bool:
        return True


def _check_variation(dataset: Dataset) -> None:
    """Raise if some factor's variance has no estimate from responses that are single outcomes."""
    factors = [(dataset.subject_labels.name, dataset.subject)]
    for labels, codes in zip(dataset.level_labels, [] if dataset.levels is None else dataset.levels.T, strict=True):
        is_nested = dataset.random is not None and dataset.random.crossed != "across subjects"
        factors.append((labels.name, dataset.subject * len(labels) + codes if is_nested else codes))
    for name, codes in factors:
        _, first_rows, codes = np.unique(codes, return_index=True, return_inverse=True)
        if len(first_rows) == len(codes) and dataset.frequencies is None:
            raise ValueError(
                f"Each level of {name!r} has one row, and one outcome says nothing of a variance. Leave it out."
            )
        if (dataset.endog == dataset.endog[first_rows][codes]).all():
            raise ValueError(ALL_ALIKE)
