"""What every solver returns, and what inference may ask of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from robustgee._data.panel import Panel
from robustgee._solvers.laws import Law
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure


@dataclass(frozen=True, eq=False)
class Equation:
    """An estimating equation, linearised: the error in ``coef`` is ``inv(bread) @ sum(subject_scores)``.

    ``design`` (N, r) is whitened and sets each subject's leverage. ``subject_scores`` is (K, r),
    ``bread`` (r, r), and ``naive`` (r, r) the covariance of ``coef`` if the working model is right.
    ``estimated`` says how much of a visit-by-visit matrix came from the data, and ``noise`` how
    variable that estimate is, relative to the sample covariance of normal data. ``pooled`` is the
    total score and the bread when all rows are taken as alike, where those differ from the observed ones.
    """

    design: Array
    subject_scores: Array
    bread: Array
    naive: Array
    estimated: Literal["nothing", "variances", "matrix"] = "nothing"
    noise: float = 1.0
    pooled: tuple[Array, Array] | None = None

    def model_based(self) -> "Equation":
        """The equation that ``naive`` belongs to, with all subjects' scores as one."""
        total, bread = self.pooled or (self.subject_scores.sum(axis=0), self.bread)
        return replace(self, subject_scores=total[None], bread=bread)


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit, in the panel's row order and working coefficients.

    ``mean``, ``spread`` (the robust standard deviation of each row) and ``weights`` are (N,).
    ``scale`` is the dispersion, a variance. ``details`` holds the numbers and arrays that belong to
    one estimator, and ``cautions`` the messages that the user must see.
    """

    coef: Array
    mean: Array
    spread: Array
    scale: float
    weights: Array
    structure: WorkingStructure
    equation: Equation
    converged: bool
    n_iter: int
    details: dict[str, Any] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Drop:
    """Twice the rise in the objective under a null: about ``d' inv(contrast inv(bread) contrast') d``."""

    value: float
    equation: Equation
    contrast: Array


class Solver(ABC):
    law: Law

    def solve(self, panel: Panel, start: Array | None = None) -> Solution:
        # Trial steps may overflow. The iteration detects that and steps back.
        with np.errstate(all="ignore"):
            return self._solve(panel, start)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        """Just the coefficients of a bootstrap sample, or None if they do not converge."""
        solution = self.solve(panel, start)
        return solution.coef if solution.converged else None

    @abstractmethod
    def _solve(self, panel: Panel, start: Array | None) -> Solution: ...

    @abstractmethod
    def evaluate(self, panel: Panel, coef: Array, like: Solution) -> Equation:
        """The equation at any coefficients, with the scale and structure of another fit to the same rows."""

    @abstractmethod
    def independent(self) -> "Solver":
        """The same estimator with no working correlation."""

    def unstructured(self) -> "Solver":
        """The same estimator with a free working matrix."""
        return self

    def drop(self, panel: Panel, solution: Solution, matrix: Array, values: Array) -> Drop:
        """The rise in the objective under ``matrix @ params = values``."""
        raise no_objective("this estimator solves an equation and minimises no fixed objective")


def no_objective(reason: str) -> ValueError:
    return ValueError(f"There is no drop in dispersion to test: {reason}. Use score_test or wald_test.")
