"""What inference may ask of any estimator's solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.fitted import FittedModel
from robustgee._estimators.solution import Equation, S, Solution
from robustgee._families.laws import Law
from robustgee._messages import without_numpy_errors
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class Drop:
    """Twice the rise in the objective under a null. The equation's bread is the objective's curvature."""

    value: float
    equation: Equation


class Pilot(NamedTuple):
    """A rough robust fit, which serves to find wild responses."""

    coef: Array
    mean: Array
    spread: Array | float


class Solver(ABC, Generic[S]):
    """An estimator with all its options, which can fit any panel. Inference calls it again for refits."""

    law: Law
    #: Whether a refit without one subject should start from the fit, and so stay with its root.
    resumes: ClassVar[bool] = True
    #: Whether another start can lead to another root.
    depends_on_start: ClassVar[bool] = True

    @property
    def rejects(self) -> bool:
        """Whether far outliers lose all their weight, and so leave no trace in the sandwich."""
        return True

    def solve(self, panel: Panel, start: Array | None = None) -> Solution[S]:
        """Fit the panel, from the coefficients ``start`` if they are given."""
        # Trial steps may overflow. The iteration detects that and steps back.
        with without_numpy_errors():
            return self._solve(panel, start)

    def describe(self, panel: Panel, solution: Solution[S]) -> FittedModel[S]:
        """The description of a fit, which is all that the floors above need to know of its estimator."""
        return FittedModel(self.law, panel, solution)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        """Fit a bootstrap sample, and return only its coefficients, or None if they do not converge."""
        solution = self.solve(panel, start)
        return solution.coef if solution.converged else None

    @abstractmethod
    def _solve(self, panel: Panel, start: Array | None) -> Solution[S]: ...

    @abstractmethod
    def evaluate(self, panel: Panel, coef: Array, like: Solution[S]) -> Equation:
        """The equation at any coefficients, with the weighting of another fit to the same rows."""

    @abstractmethod
    def independent(self) -> "Solver[S]":
        """The same estimator with no working correlation."""

    def unstructured(self) -> "Solver[S]":
        """The same estimator with a free working matrix."""
        return self

    def pilot(self, panel: Panel, start: Array | None) -> "Pilot | None":
        """A quick fit that shows which responses are wild, or None if the estimator treats no response as wild."""
        return None

    def settled(self, solution: Solution[S]) -> "Solver[S]":
        """The solver for refits, in which any choice between methods is fixed as the given fit made it."""
        return self

    def naive_df(self, panel: Panel) -> float:
        """The degrees of freedom of model-based inference."""
        return np.inf

    def naive_replication(self, panel: Panel) -> float:
        """How many rows the model-based covariance takes an average row to stand for."""
        return 1.0

    def drop(self, panel: Panel, solution: Solution[S], null_panel: Panel, start: Array | None) -> Drop:
        """The rise in the objective under a restriction, from the given start if any."""
        raise no_objective("this estimator solves an equation and minimises no fixed objective")


def no_objective(reason: str) -> ValueError:
    """The error to raise when a fit has no objective function for a drop in dispersion test."""
    return ValueError(f"There is no drop in dispersion to test: {reason}. Use score_test or wald_test.")
