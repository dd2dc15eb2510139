"""The options of an empirical likelihood fit."""

from dataclasses import dataclass
from typing import Any, Self

from robustgee._data.dataset import Dataset
from robustgee._data.panel.panel import Panel
from robustgee._estimators.el.solver import LikelihoodSolver, TiltedState
from robustgee._estimators.el.two_stage import TwoStageSolver
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import Solution
from robustgee._estimators.solver import Solver
from robustgee._estimators.specification import FitOptions, Header
from robustgee._estimators.visit_matrix import MATRIX_REMEDIES, MatrixSpecification, is_skewed
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice, FamilyLike
from robustgee._families.laws import Law
from robustgee._messages import true_or_false
from robustgee.cov_struct._resolve import StructureLike

_SKEWED = (
    "The residuals are skewed, which biases el_gee's intercept and trends in time and makes their p-values too "
    "small. Differences between arms are unaffected. Transform the response, or use robust_gee."
)


_ACCEPTED = Accepted("el_gee", ("gaussian",), (), MATRIX_REMEDIES)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodSpecification(MatrixSpecification[TiltedState]):
    """The options of ``el_gee``. Without ``refine`` it is the published two-stage estimator."""

    function = "el_gee"
    title = "Empirical Likelihood GEE"

    refine: bool

    @classmethod
    def of(cls, family: FamilyLike | None, cov_struct: StructureLike | None, refine: bool) -> Self:
        refine = true_or_false("refine", refine)
        return cls(family=FamilyChoice.of(family), structure=cls._structure(cov_struct), refine=refine)

    @property
    def accepted(self) -> Accepted:
        return _ACCEPTED

    def _solver(self, law: Law, options: FitOptions) -> Solver[Any]:
        if self.refine:
            return LikelihoodSolver(law, options.maxiter, options.seed)
        return TwoStageSolver(law, options.maxiter, options.seed)

    def in_words(self, dataset: Dataset, solution: Solution[TiltedState], options: FitOptions) -> Words:
        details = ["The two stages were iterated to convergence, which the published method does not do."] * self.refine
        return Words("robust empirical likelihood", "Fan and Xu, 2018", "The covariance was unstructured.", details)

    def header(self, solution: Solution[TiltedState]) -> Header:
        method = "iterated" if self.refine else "two-stage"
        return [("Method:", method), ("Norm:", f"exp(-{solution.state.tilt:.3g} z^2) weights")]

    def cautions(self, panel: Panel, solution: Solution[TiltedState]) -> list[str]:
        return [_SKEWED] if is_skewed(panel, solution) else []
