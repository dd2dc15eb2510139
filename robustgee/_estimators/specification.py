"""What a model is asked to fit, before any data are read."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeAlias

from robustgee._data.dataset import Dataset
from robustgee._data.panel import sorting
from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.curves import NonlinearMean
from robustgee._data.predictors.predictor import Predictor
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import S, Solution
from robustgee._estimators.solver import Solver
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._families.successes import Bernoulli
from robustgee._messages import as_indicator
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure

Header: TypeAlias = list[tuple[str, str]]

# The fewest subjects at which the level benchmark found the default tests to hold.
_FEWEST_SUBJECTS = 10
# The fewest that it found for a fit that estimates a visit-by-visit matrix.
_FEWEST_FOR_MATRIX = 20
# Such a fit also needed this many subjects for each visit.
_FEWEST_PER_VISIT = 4


@dataclass(frozen=True)
class FitOptions:
    """The options of ``fit`` that reach a solver.

    ``dep_updates`` is how often the structure is estimated, where None means until convergence. ``seed`` is for the
    random starts of a trimmed search. Only the mixed model reads ``reml``.
    """

    maxiter: int = 200
    dep_updates: int | None = None
    seed: int = 0
    reml: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(ABC, Generic[S]):
    """An estimator and its checked options. Each subclass has an ``of`` that takes them as a user writes them."""

    #: The name of the formula function.
    function: ClassVar[str]
    #: The title of the summary.
    title: ClassVar[str]
    #: The default limit on the number of iterations.
    maxiter: ClassVar[int] = FitOptions.maxiter
    #: Whether the fit judges the responses by their values, and so can down-weight them.
    weighs_responses: ClassVar[bool] = True
    #: Whether any variances can be fitted by REML.
    has_reml: ClassVar[bool] = True
    #: Whether the fitted mean is that of the population, and not that of a subject whose random effects are zero.
    has_population_mean: ClassVar[bool] = True

    family: FamilyChoice
    structure: WorkingStructure
    mean: NonlinearMean | None = None
    scale_by: str | None = None

    @property
    @abstractmethod
    def accepted(self) -> Accepted:
        """The families and options that this estimator takes."""

    def results_kind(self, law: Law) -> str | None:
        """The name under which the results class is registered, if it is not the model's usual one."""
        return None

    @property
    def downweights(self) -> bool:
        """Whether any row can get a weight under 1."""
        norm = getattr(self, "norm", None)
        return bool(getattr(self, "leverage", None) or (self.weighs_responses and getattr(norm, "downweights", True)))

    @property
    def family_name(self) -> str:
        return self.family.name

    @property
    def corrects_bias(self) -> bool:
        """Whether the fit has a bias correction, and so depends on the family's whole distribution."""
        return True

    def law(self, dataset: Dataset, order: Array) -> Law:
        """The family's law, or the Bernoulli law where a bias correction meets a response of 0 and 1."""
        law = self.family.law(dataset, order)
        if self.corrects_bias and not law.takes_trials and self._fits_risks_under(law) and dataset.is_zero_or_one:
            return Bernoulli.under(law, dataset.endog[order])
        return law

    def _fits_risks_under(self, law: Law) -> bool:
        """Whether a response of 0 and 1 is fitted as Bernoulli, with the link and working variance of this law."""
        return law.has_edge

    def check(self, dataset: Dataset, law: Law) -> None:
        """Raise if the estimator cannot take this family, response or options. A subclass adds its finer limits."""
        accepted = self.accepted
        if "binomial" not in accepted.families and self.weighs_responses:
            self._refuse_binary(dataset, law)
        accepted.check_family(self.family_name)
        accepted.check(dropout=dataset.dropout, scale_by=self.scale_by)
        if dataset.levels is not None and not self.structure.uses_levels:
            raise ValueError("dep_data gives the levels of cov_struct='nested', and no other structure reads it.")

    def linear_predictor(self, dataset: Dataset, order: Array) -> tuple[Dataset, Predictor]:
        """The dataset without any columns that have no parameter, and its predictor."""
        return sorting.linear_predictor(dataset, order)

    @abstractmethod
    def classical(self) -> "Specification[Any]":
        """The classical twin: the same model with every weight at 1."""

    def solver(self, law: Law, options: FitOptions) -> Solver[S]:
        """The solver of this estimator. Raise if it cannot honour the options."""
        self.accepted.check(dep_updates=options.dep_updates is not None)
        return self._solver(law, options)

    @abstractmethod
    def _solver(self, law: Law, options: FitOptions) -> Solver[S]: ...

    @abstractmethod
    def header(self, solution: Solution[S]) -> Header:
        """The lines that this estimator adds at the top of the summary."""

    @abstractmethod
    def in_words(self, dataset: Dataset, solution: Solution[S], options: FitOptions) -> Words:
        """What was fitted."""

    def notes(self, law: Law, solution: Solution[S]) -> list[str]:
        """The lines that this estimator adds at the foot of the summary."""
        return law.notes(solution.family, solution.scale)

    def scale_meaning(self) -> str | None:
        """In words, the kind of standard deviation that the fit estimates, or None for the ordinary one."""
        return "a robust standard deviation, which leaves out the outliers"

    def centre(self, law: Law) -> str:
        """The centre of the responses that the fit predicts: their mean, their median, or another."""
        return "mean"

    def centre_notes(self, law: Law) -> list[str]:
        """What a table of those predictions must say about them."""
        return []

    @property
    def aims_at_centre(self) -> bool:
        """Whether the fit aims at the middle of the responses, and so should agree with its twin on clean data."""
        return True

    def convergence_remedy(self, law: Law, solution: Solution[S]) -> str | None:
        """What to do about a fit that did not converge, if the estimator knows a likely cause."""
        return None

    def cautions(self, panel: Panel, solution: Solution[S]) -> list[str]:
        """The warnings that are particular to this estimator."""
        return []

    def data_cautions(self, dataset: Dataset) -> list[str]:
        """Its warnings about the way in which the data are coded."""
        return []

    def data_notes(self, dataset: Dataset) -> list[str]:
        """What its summary says about that coding."""
        return []

    def few_subjects(self, panel: Panel, solution: Solution[S]) -> list[str]:
        """The warning that there are too few subjects for the sandwich, if there are."""
        fewest = _FEWEST_SUBJECTS
        remedy = ""
        if solution.equation.estimated == "matrix":
            fewest = max(_FEWEST_FOR_MATRIX, _FEWEST_PER_VISIT * panel.grid.n_visits)
            remedy = f" robust_gee with cov_struct='exchangeable' or 'ar1' holds its level from {_FEWEST_SUBJECTS}."
        if panel.n_subjects >= fewest:
            return []
        units = "subjects" if panel.effects is None or panel.levels is None else "independent groups"
        return [f"With {panel.n_subjects} {units}, p-values may be too small: this fit needs {fewest} or more.{remedy}"]

    def remedies_for_ties(self, law: Law, solution: Solution[S]) -> list[str]:
        """What this estimator offers when its outliers are tied to the design and the records are right."""
        if "scale_by" not in self.accepted.options:
            return ["let the spread differ with scale_by in robust_gee"]
        return [] if self.scale_by else ["let the spread differ with scale_by"]

    def follows_leavers(self, law: Law) -> bool:
        """Whether the fit rests on a normal likelihood, and so stays valid if dropout depends on earlier responses."""
        return False

    def pooled_residuals(self, panel: Panel, solution: Solution[S]) -> Array | None:
        """The standardised residuals if the fit assumes that they are equally variable at all visits, or else None."""
        return (panel.endog - solution.mean) / solution.spread

    def _refuse_binary(self, dataset: Dataset, law: Law) -> None:
        """Raise for a binary or binomial response, on behalf of an estimator that cannot fit one."""
        if law.takes_trials or (not law.discrete and dataset.is_binary):
            name = dataset.endog_name
            recoded = ""
            if dataset.trials is None and dataset.is_binary and not dataset.is_zero_or_one:
                recoded = f", and write {as_indicator(name, dataset.endog)}"
            raise ValueError(
                f"{self.function} cannot fit a binary or binomial response like {name!r}. "
                f"Use robust_gee with family='binomial' and its default norm and residuals{recoded}."
            )


def chosen(*options: tuple[str, str | None]) -> Header:
    """Header lines for those of the options that are set."""
    return [(f"{title}:", value) for title, value in options if value]
