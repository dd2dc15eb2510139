"""What every solver returns: the estimates, the linearised equation, and the estimator's own state."""

from dataclasses import dataclass, fields, replace
from typing import Generic, Literal, Self, TypeAlias, TypeVar

import numpy as np
from statsmodels.genmod.families import Family

from robustgee._data.panel.panel import Panel
from robustgee._families.distribution import Distribution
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

    There are N rows, K subjects and r coefficients.
    """

    #: The whitened design, (N, r), which sets each subject's leverage.
    design: Array
    #: Each subject's term of the equation, (K, r).
    subject_scores: Array
    #: Minus the derivative of the total score with respect to ``coef``, (r, r).
    bread: Array
    #: The covariance of ``coef`` if the working model is right, (r, r).
    naive: Array
    #: How much of a visit-by-visit matrix was estimated from the data.
    estimated: Estimated = "nothing"
    #: The variance of that estimate, relative to that of the sample covariance of normal data.
    noise: float = 1.0
    #: The total score and the bread when all rows' errors are taken to have one distribution, where those differ from
    #: the observed ones.
    pooled: tuple[Array, Array] | None = None
    #: A factor on the default standard errors.
    inflation: float = 1.0
    #: A factor on the default degrees of freedom.
    df_share: float = 1.0
    #: Each subject's leverage in a dropout model, whose fit has taken that share from the variance of its score.
    absorbed: Array | None = None

    @classmethod
    def blank(cls) -> "Equation":
        """An empty equation, for a fit that only serves another and so needs no standard errors."""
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
        pooled_bread = self.pooled[1]
        # Change to the basis in which the pooled bread is the identity and the subjects' scores are uncorrelated.
        root = inverse_root((pooled_bread + pooled_bread.T) / 2)
        variances, vectors = np.linalg.eigh(gram(self.subject_scores @ root))
        transformed = vectors.T @ root.T @ self.bread @ root @ vectors
        shrunk = transformed * shrinkage_factors(variances, len(self.subject_scores))
        inverse_basis = np.linalg.inv(root @ vectors)
        return inverse_basis.T @ shrunk @ inverse_basis

    def on_all_rows(self, panel: Panel, kept: Array) -> "Equation":
        """Extend an equation for the ``kept`` rows to the whole panel, with zeros for the other rows and subjects."""
        n_coef = len(self.bread)
        design = np.zeros((panel.n_rows, n_coef))
        design[kept] = self.design
        scores = np.zeros((panel.n_subjects, n_coef))
        scores[np.unique(panel.subject[kept])] = self.subject_scores
        return replace(self, design=design, subject_scores=scores)

    def with_nuisance(self, scores: Array, transfer: Array, slope: Array) -> "Equation":
        """Allow for q estimated nuisance parameters that the equation depends on.

        They solve a second equation, whose terms for the subjects are ``scores`` (K, q). ``slope`` (q, r) is minus the
        derivative of its total with respect to ``coef``. ``transfer`` (q, r) is the change in this equation's total
        when the nuisance parameters move so as to change the second equation's total by one unit.
        """
        return replace(
            self, subject_scores=self.subject_scores - scores @ transfer, bread=self.bread - transfer.T @ slope
        )

    def model_based(self) -> "Equation":
        """The equation that ``naive`` belongs to, with all subjects' scores as one."""
        total, bread = self.pooled or (self.subject_scores.sum(axis=0), self.bread)
        return replace(self, subject_scores=total[None], bread=bread)


def shrinkage_factors(variances: Array, n_subjects: int) -> Array:
    """The factors by which to shrink estimated terms that carry noise from one direction to another.

    ``variances`` are those of the scores in each direction. For two directions whose variances have the ratio r >= 1,
    the noise is of order r / K with K subjects. The factor is ``K / (K + 2 (r - 1))``, which rises to 1 as K grows.
    """
    variances = np.maximum(variances, _LEAST_VARIANCE_SHARE * variances.max() + 1e-300)
    ratios = variances / variances[:, None]
    return n_subjects / (n_subjects + 2 * (np.maximum(ratios, ratios.T) - 1))


@dataclass(frozen=True, eq=False)
class State:
    """What one estimator needs, beyond the rest of a Solution, to revisit a fit or report on it."""

    @property
    def weighs_rows_alike(self) -> bool:
        """Whether the rows are weighted only by their spreads and the working structure."""
        return True

    @property
    def weights_of_factors(self) -> tuple[Array, ...]:
        """The weight that each subject has as a whole, and then each level of any other factor, if there are such."""
        return ()

    @property
    def n_variance_parameters(self) -> int:
        """How many parameters the covariance has, if it is a model and not a working one."""
        return 0

    @property
    def deviates(self) -> Array | None:
        """Each row's residual as a normal deviate, if that is not its distance from the mean over the spread."""
        return None

    def distribution(self, law: Law, family: Family) -> Distribution:
        """The distribution of a row given no others. It outlives the rows."""
        return Distribution(family.link)

    def with_dispersion_of(self, other: Self) -> Self:
        """This state at another fit's dispersion, where that is part of the state."""
        return self

    def without_rows(self) -> Self:
        """A copy that keeps the single numbers, with every array emptied."""
        arrays = (field.name for field in fields(self) if isinstance(getattr(self, field.name), np.ndarray))
        return replace(self, **{name: np.empty(0) for name in arrays})


S = TypeVar("S", bound=State)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Generic[S]):
    """A fit, in the panel's row order and working coefficients."""

    coef: Array
    #: Each row's fitted mean, (N,).
    mean: Array
    #: Each row's robust standard deviation, (N,).
    spread: Array
    #: The dispersion, which is on the scale of a variance.
    scale: float
    #: Each row's robustness weight, (N,).
    weights: Array
    #: The family, with any parameter that was estimated.
    family: Family
    structure: WorkingStructure
    equation: Equation
    converged: bool
    n_iter: int
    state: S
    #: The norm's tuning constant, if it has one.
    tuning: float | None = None
    #: The power of the mean to which the spread is proportional, if that was estimated.
    power: float | None = None
    #: Messages that the user must see.
    cautions: tuple[str, ...] = ()
    #: For a fit on conditional residuals, each row's expected value given its subject's other rows.
    expected: Array | None = None
    #: Each row's standard deviation about that expected value.
    expected_spread: Array | None = None
    #: A subject that can be read in another way, and the fit under that reading, if it is as good and would matter.
    second_reading: "tuple[int, Solution[S]] | None" = None

    @property
    def judged_against(self) -> tuple[Array, Array]:
        """The value that each row's weight compares it with, and the spread about that."""
        if self.expected is None or self.expected_spread is None:
            return self.mean, self.spread
        return self.expected, self.expected_spread

    def marginal_residuals(self, panel: Panel, rows: Array | slice = slice(None)) -> Array:
        """These rows' residuals in standard deviations, without regard to their subjects' other rows."""
        if self.state.deviates is not None:
            return self.state.deviates[rows]
        return (panel.endog[rows] - self.mean[rows]) / self.spread[rows]
