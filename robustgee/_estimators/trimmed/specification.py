"""The options of a trimmed fit."""

from dataclasses import dataclass
from typing import Self

from robustgee._data.dataset import Dataset
from robustgee._data.panel.panel import Panel
from robustgee._estimators import words
from robustgee._estimators.least_trimmed import HALF, THREE_QUARTERS
from robustgee._estimators.m.problem import MState
from robustgee._estimators.m.specification import MSpecification, least_squares_like
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification
from robustgee._estimators.trimmed.solver import PublishedTrimmedSolver, TrimmedSolver
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._messages import true_or_false
from robustgee.cov_struct._resolve import StructureLike, resolve_structure
from robustgee.norms import Tukey

_FAMILIES = ("gaussian", "poisson", "gamma")
_REMEDIES = {
    "family": "It takes the Gaussian, Poisson and gamma families. Use robust_gee with norm='tukey'.",
    "dropout": "The published algorithm has no dropout weights. Use refine=True.",
}
_REFINED = Accepted("trimmed_gee", _FAMILIES, ("cov_struct", "dropout", "dep_updates"), _REMEDIES)
_PUBLISHED = Accepted("trimmed_gee with refine=False", _FAMILIES, ("cov_struct", "dep_updates"), _REMEDIES)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedSpecification(Specification[MState]):
    """The options of ``trimmed_gee``. Its last step is an M-fit, so its state is an M-fit's."""

    function = "trimmed_gee"
    title = "Trimmed GEE"

    keep: float
    refine: bool

    @classmethod
    def of(cls, family: FamilyChoice, cov_struct: StructureLike | None, keep: float | None, refine: bool) -> Self:
        refine = true_or_false("refine", refine)
        if keep is None:
            keep = HALF if refine else THREE_QUARTERS
        if isinstance(keep, str | bool) or not HALF <= keep <= 1:
            raise ValueError(f"keep is the share of rows to keep, from 0.5 to 1, not {keep!r}.")
        return cls(family=family, structure=resolve_structure(cov_struct), keep=float(keep), refine=refine)

    @property
    def accepted(self) -> Accepted:
        return _REFINED if self.refine else _PUBLISHED

    @property
    def corrects_bias(self) -> bool:
        return self.refine

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        if law.has_custom_variance:
            raise ValueError(
                "trimmed_gee needs the family's own variance function. Use robust_gee, with norm='least_squares' "
                "unless the family is the Gaussian."
            )

    def classical(self) -> MSpecification:
        return least_squares_like(self)

    def scale_meaning(self) -> str | None:
        return super().scale_meaning() if self.refine else "the standard deviation of the residuals that trimming kept"

    def _solver(self, law: Law, options: FitOptions) -> TrimmedSolver:
        if self.refine:
            return TrimmedSolver(law.solving_for_scale(), self.structure, self.keep, options)
        return PublishedTrimmedSolver(law, self.structure, self.keep, options)

    def in_words(self, dataset: Dataset, solution: Solution[MState], options: FitOptions) -> Words:
        dependence = words.working_structure(solution.structure, options.dep_updates == 0)
        details = [f"The trimmed fit kept {self.keep:.0%} of the observations."]
        if self.refine:
            details.append(
                f"It was refined with the score function {Tukey()!r}, which the published method does not do."
            )
        return Words("trimmed generalized estimating equations (GEE)", "Herawati and Nisa, 2017", dependence, details)

    def header(self, solution: Solution[MState]) -> Header:
        if self.refine:
            return [("Norm:", repr(Tukey())), ("Share kept:", f"{self.keep:g} at the start")]
        return [("Norm:", "trimming, as published"), ("Share kept:", f"{self.keep:g}")]

    def few_subjects(self, panel: Panel, solution: Solution[MState]) -> list[str]:
        # The published algorithm's standard errors are too small with any number of subjects.
        return super().few_subjects(panel, solution) if self.refine else []

    def cautions(self, panel: Panel, solution: Solution[MState]) -> list[str]:
        if self.refine:
            return []
        return [
            "refine=False is the published algorithm. It is biased for skewed families such as the Poisson and gamma, "
            "and its standard errors ignore the trimming and are too small. Report the default, refine=True."
        ]
