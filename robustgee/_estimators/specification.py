"""What a model is asked to fit, before any data are read."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeAlias

from robustgee._data.curves import NonlinearMean
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.solution import S, Solution, Solver
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._families.successes import Bernoulli
from robustgee._typing import Array
from robustgee.cov_struct import Unstructured, WorkingStructure
from robustgee.norms import LeastSquares

Header: TypeAlias = list[tuple[str, str]]

# The fewest subjects at which the level benchmark found the default tests to hold: in all, and for a fit that
# estimates a visit-by-visit matrix, in all and for each visit.
_FEWEST_SUBJECTS = 10
_FEWEST_FOR_MATRIX, _FEWEST_PER_VISIT = 20, 4


@dataclass(frozen=True)
class FitOptions:
    """``dep_updates`` is how often the structure is estimated: None for until convergence.

    ``reml`` belongs to the mixed model.
    """

    maxiter: int = 200
    dep_updates: int | None = None
    seed: int = 0
    reml: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(ABC, Generic[S]):
    """An estimator and its checked options. Each subclass has an ``of`` that takes them as a user writes them."""

    #: The formula function's name, and the summary's title.
    function: ClassVar[str]
    title: ClassVar[str]
    maxiter: ClassVar[int] = FitOptions.maxiter

    family: FamilyChoice
    structure: WorkingStructure
    mean: NonlinearMean | None = None

    @property
    def corrects_bias(self) -> bool:
        """Whether the fit leans on the family's whole distribution."""
        return True

    def law(self, dataset: Dataset, order: Array) -> Law:
        law = self.family.law(dataset, order)
        if self.corrects_bias and not law.takes_trials and self._fits_risks_under(law) and dataset.is_zero_or_one:
            return Bernoulli.under(law, dataset.endog[order])
        return law

    def _fits_risks_under(self, law: Law) -> bool:
        return law.has_edge

    @abstractmethod
    def check(self, dataset: Dataset, law: Law) -> None:
        """Raise if the estimator cannot take this family or response."""

    def check_levels(self, dataset: Dataset) -> None:
        if dataset.levels is not None and not self.structure.uses_levels:
            raise ValueError("dep_data gives the levels of cov_struct='nested', and no other structure reads it.")

    def classical(self, law: Law, options: FitOptions) -> Solver[Any]:
        """Least squares with the same family and working structure."""
        structure, scale_by, held = self.structure, None, 0 if options.dep_updates == 0 else None
        if structure.is_full_matrix:
            scale_by = "visit" if law.constant_spread else None
            structure = structure if held == 0 else Unstructured(method="pairwise")
        return MSolver(LeastSquares(), law, structure, scale_by, dep_updates=held)

    @abstractmethod
    def solver(self, law: Law, options: FitOptions) -> Solver[S]: ...

    @abstractmethod
    def header(self, solution: Solution[S]) -> Header:
        """The estimator's own lines at the top of the summary."""

    def notes(self, law: Law, solution: Solution[S]) -> list[str]:
        """The estimator's own lines at the foot of the summary."""
        return law.notes(solution.family, solution.scale)

    def cautions(self, panel: Panel, solution: Solution[S]) -> list[str]:
        """The estimator's own warnings."""
        fewest, remedy = _FEWEST_SUBJECTS, ""
        if solution.equation.estimated == "matrix":
            remedy = f" robust_gee with cov_struct='exchangeable' or 'ar1' holds its level from {fewest}."
            fewest = max(_FEWEST_FOR_MATRIX, _FEWEST_PER_VISIT * panel.grid.n_visits)
        if panel.n_subjects >= fewest:
            return []
        return [
            f"With {panel.n_subjects} subjects, p-values may be too small: this fit needs {fewest} or more.{remedy}"
        ]

    def follows_leavers(self, law: Law) -> bool:
        """Whether the fit is a normal likelihood's, which holds if subjects leave because of earlier responses."""
        return False

    def pooled_residuals(self, panel: Panel, solution: Solution[S]) -> Array | None:
        """The residuals that the fit takes to share one spread at all visits, if it does."""
        return (panel.endog - solution.mean) / solution.spread

    def _refuse_binary(self, dataset: Dataset, law: Law) -> None:
        if law.takes_trials or (not law.discrete and dataset.is_binary):
            name, highest = dataset.endog_name, dataset.endog.max()
            recoded = f", and write 'I({name} == {highest:g}) ~ ...'" if dataset.is_binary and highest > 1 else ""
            raise ValueError(
                f"{self.function} cannot fit a binary or binomial response like {name!r}. "
                f"Use robust_gee with family='binomial'{recoded}."
            )


def chosen(*options: tuple[str, str | None]) -> Header:
    """Header lines for those of the options that are set."""
    return [(f"{title}:", value) for title, value in options if value]
