"""What every solver returns, and what inference may ask of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from robustgee._data.panel import Panel
from robustgee._numerics.linalg import gram, inverse_root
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
    ``inflation`` and ``df_share`` scale the default standard errors and degrees of freedom.
    """

    design: Array
    subject_scores: Array
    bread: Array
    naive: Array
    estimated: Literal["nothing", "variances", "matrix"] = "nothing"
    noise: float = 1.0
    pooled: tuple[Array, Array] | None = None
    inflation: float = 1.0
    df_share: float = 1.0

    def steady_bread(self) -> Array:
        """The bread, shrunk towards the pooled one in the entries whose noise would do most harm.

        Under a working structure that misses a strong correlation, scores vary far more between subjects
        than within them. A chance entry of the bread would leak the one into the other, and make tests of
        time effects too cautious.
        """
        if self.pooled is None or not len(self.bread):
            return self.bread
        root = inverse_root((self.pooled[1] + self.pooled[1].T) / 2)
        variances, vectors = np.linalg.eigh(gram(self.subject_scores @ root))
        back = np.linalg.inv(root @ vectors)
        turned = vectors.T @ root.T @ self.bread @ root @ vectors
        return back.T @ (turned * trust(variances, len(self.subject_scores))) @ back

    def on_all_rows(self, panel: Panel, kept: Array) -> "Equation":
        """From an equation for the kept rows to one for the panel, in which the others count for nothing."""
        design, scores = (np.zeros((panel.n_rows, len(self.bread))), np.zeros((panel.n_subjects, len(self.bread))))
        design[kept], scores[np.unique(panel.subject[kept])] = self.design, self.subject_scores
        return replace(self, design=design, subject_scores=scores)

    def model_based(self) -> "Equation":
        """The equation that ``naive`` belongs to, with all subjects' scores as one."""
        total, bread = self.pooled or (self.subject_scores.sum(axis=0), self.bread)
        return replace(self, subject_scores=total[None], bread=bread)


def trust(variances: Array, n_subjects: int) -> Array:
    """How far to believe a term that carries noise from one direction to another.

    The noise is of order ``1 / n_subjects`` times the ratio of the two variances, so trust rises to 1.
    """
    variances = np.maximum(variances, 1e-3 * variances.max() + 1e-300)
    ratios = variances / variances[:, None]
    return n_subjects / (n_subjects + 2 * (np.maximum(ratios, ratios.T) - 1))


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
    """Twice the rise in the objective under a null. The equation's bread is the objective's curvature."""

    value: float
    equation: Equation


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
        """The equation at any coefficients, with the weighting of another fit to the same rows."""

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
