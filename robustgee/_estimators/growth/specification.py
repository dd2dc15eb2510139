"""The options of a growth curve."""

from dataclasses import dataclass
from typing import Self

from robustgee._data.dataset import Dataset
from robustgee._estimators.growth.solver import GrowthCurveSolver, GrowthState
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header
from robustgee._estimators.visit_matrix import MATRIX_REMEDIES, MatrixSpecification
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice, FamilyLike
from robustgee._families.laws import Law
from robustgee._messages import proportion
from robustgee._typing import Array
from robustgee.cov_struct._resolve import StructureLike

# Past this share of rejected subjects, the level benchmark finds the tests too cautious.
_MANY_REJECTED = 0.2


_ACCEPTED = Accepted("growth_curve", ("gaussian",), (), MATRIX_REMEDIES)


@dataclass(frozen=True, eq=False, kw_only=True)
class GrowthSpecification(MatrixSpecification[GrowthState]):
    """The options of ``growth_curve``.

    ``alpha`` is the upper tail of the distances' gamma law in which subjects get no weight. ``within`` is the paper's
    within-subject design X, for a model that was built from its matrices.
    """

    function = "growth_curve"
    title = "Robust Growth Curve"

    alpha: float
    within: Array | None = None

    @classmethod
    def of(cls, family: FamilyLike | None, cov_struct: StructureLike | None, alpha: float) -> Self:
        alpha = proportion("alpha", alpha)
        return cls(family=FamilyChoice.of(family), structure=cls._structure(cov_struct), alpha=alpha)

    @property
    def accepted(self) -> Accepted:
        return _ACCEPTED

    def _solver(self, law: Law, options: FitOptions) -> GrowthCurveSolver:
        return GrowthCurveSolver(law, self.alpha, options.maxiter, options.seed)

    def in_words(self, dataset: Dataset, solution: Solution[GrowthState], options: FitOptions) -> Words:
        details = [f"Subjects in the upper {100 * self.alpha:g}% tail of the distances had no weight."]
        source = "Satoh, Yanagihara and Kamo, 2010"
        return Words("a robust growth curve model", source, "The covariance was unstructured.", details)

    def header(self, solution: Solution[GrowthState]) -> Header:
        return [("Norm:", f"subject biweight (alpha={self.alpha:g})")]

    def notes(self, law: Law, solution: Solution[GrowthState]) -> list[str]:
        state = solution.state
        rejected = int((state.subject_weights == 0).sum())
        note = (
            f"Squared distances: a gamma law with {state.df:.3f} degrees of freedom puts the cut-off at "
            f"{state.cutoff:.3f}. Subjects beyond it, with no weight: {rejected}."
        )
        if rejected > _MANY_REJECTED * len(state.subject_weights):
            note += " With so many rejected, p-values err on the large side; el_gee keeps those subjects' other rows."
        return [note]
