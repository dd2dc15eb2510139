"""What every solver returns, and what inference may ask of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from statsmodels.genmod.families import Family

from robustgee._data.panel import Panel
from robustgee._families.laws import Law
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure

Estimated: TypeAlias = Literal["nothing", "variances", "matrix"]

# Directions whose scores vary less than this share of the most variable one count as varying that much.
_LEAST_VARIANCE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Equation:
    """An estimating equation, linearised: the error in ``coef`` is ``inv(bread) @ sum(subject_scores)``.

    ``design`` (N, r) is whitened and sets each subject's leverage. ``subject_scores`` is (K, r),
    ``bread`` (r, r), and ``naive`` (r, r) the covariance of ``coef`` if the working model is right.
    ``estimated`` says how much of a visit-by-visit matrix came from the data, and ``noise`` how
    variable that estimate is, relative to the sample covariance of normal data. ``pooled`` is the
    total score and the bread when all rows are taken as alike, where those differ from the observed ones.
    ``inflation`` and ``df_share`` scale the default standard errors and degrees of freedom. ``absorbed`` is each
    subject's leverage in a dropout model, whose fit has taken that share from the variance of its score.
    """

    design: Array
    subject_scores: Array
    bread: Array
    naive: Array
    estimated: Estimated = "nothing"
    noise: float = 1.0
    pooled: tuple[Array, Array] | None = None
    inflation: float = 1.0
    df_share: float = 1.0
    absorbed: Array | None = None

    @classmethod
    def blank(cls) -> "Equation":
        """For a fit that only serves another, and so needs no standard errors."""
        nothing = np.empty((0, 0))
        return cls(nothing, nothing, nothing, nothing)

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

    def with_nuisance(self, scores: Array, transfer: Array, slope: Array) -> "Equation":
        """Allow for q estimated parameters that the equation depends on.

        They solve their own equation, with the subjects' ``scores`` (K, q), whose total falls with ``coef`` at
        the rate ``slope`` (q, r). ``transfer`` (q, r) is the change in our total for a unit change in theirs.
        """
        return replace(
            self, subject_scores=self.subject_scores - scores @ transfer, bread=self.bread - transfer.T @ slope
        )

    def model_based(self) -> "Equation":
        """The equation that ``naive`` belongs to, with all subjects' scores as one."""
        total, bread = self.pooled or (self.subject_scores.sum(axis=0), self.bread)
        return replace(self, subject_scores=total[None], bread=bread)


def trust(variances: Array, n_subjects: int) -> Array:
    """How far to believe a term that carries noise from one direction to another.

    The noise is of order ``1 / n_subjects`` times the ratio of the two variances, so trust rises to 1.
    """
    variances = np.maximum(variances, _LEAST_VARIANCE_SHARE * variances.max() + 1e-300)
    ratios = variances / variances[:, None]
    return n_subjects / (n_subjects + 2 * (np.maximum(ratios, ratios.T) - 1))


@dataclass(frozen=True, eq=False)
class State:
    """What one estimator needs, beyond the rest of a Solution, to revisit a fit or report on it."""

    @property
    def weighs_rows_alike(self) -> bool:
        """Whether the rows' spreads and the working structure are all the weighting there is."""
        return True

    def with_dispersion_of(self, other: Self) -> Self:
        """This state at another fit's dispersion, where that is part of the state."""
        return self

    def without_rows(self) -> Self:
        """Only the single numbers."""
        arrays = (field.name for field in fields(self) if isinstance(getattr(self, field.name), np.ndarray))
        return replace(self, **{name: np.empty(0) for name in arrays})


S = TypeVar("S", bound=State)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Generic[S]):
    """A fit, in the panel's row order and working coefficients.

    ``mean``, ``spread`` (the robust standard deviation of each row) and ``weights`` are (N,).
    ``scale`` is the dispersion, a variance, and ``family`` has any parameter that was estimated.
    ``tuning`` is the norm's constant, and ``power`` that of the mean in the spread, where there is one.
    ``cautions`` are messages that the user must see. A fit that judges each row given its subject's others
    has the value ``expected`` from those, and the ``expected_spread`` about it.
    """

    coef: Array
    mean: Array
    spread: Array
    scale: float
    weights: Array
    family: Family
    structure: WorkingStructure
    equation: Equation
    converged: bool
    n_iter: int
    state: S
    tuning: float | None = None
    power: float | None = None
    cautions: tuple[str, ...] = ()
    expected: Array | None = None
    expected_spread: Array | None = None

    @property
    def judged_against(self) -> tuple[Array, Array]:
        """The value that each row's weight compares it with, and the spread about that."""
        if self.expected is None or self.expected_spread is None:
            return self.mean, self.spread
        return self.expected, self.expected_spread


@dataclass(frozen=True, eq=False)
class Drop:
    """Twice the rise in the objective under a null. The equation's bread is the objective's curvature."""

    value: float
    equation: Equation


class Pilot(NamedTuple):
    coef: Array
    mean: Array
    spread: Array | float


class Solver(ABC, Generic[S]):
    law: Law
    #: Whether a refit without one subject should start from the fit, and so stay with its root.
    resumes: ClassVar[bool] = True

    def solve(self, panel: Panel, start: Array | None = None) -> Solution[S]:
        # Trial steps may overflow. The iteration detects that and steps back.
        with np.errstate(all="ignore"):
            return self._solve(panel, start)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        """Just the coefficients of a bootstrap sample, or None if they do not converge."""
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
        """A quick fit that tells which responses are wild; None if the estimator takes none for wild."""
        return None

    def settled(self, solution: Solution[S]) -> "Solver[S]":
        """The solver for refits, which must not choose anew between methods."""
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
    return ValueError(f"There is no drop in dispersion to test: {reason}. Use score_test or wald_test.")
