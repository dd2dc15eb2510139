"""The iteration between the weights, the coefficients and the variance parameters, and its stopping rule."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.weights import DEFAULT_NORM, Deviates, LevelDeviates, Weights
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array
from robustgee.norms import Norm

# The iteration stops when its steps are shorter than this many standard errors.
_TOLERANCE = 1e-4
# With more rows than this, some weight is always still creeping. The tolerance then grows with the root of the rows,
# and so stays a fixed share of a residual standard deviation.
_MANY_ROWS = 100
# Least squares has no weights, so its tolerance is this share of the usual one.
_LEAST_SQUARES_SHARE = 0.01
# That holds for this many rounds. Where a covariance matrix is singular, rounding errors can keep the steps above it.
_ROUNDS_WITH_FINE_TOLERANCE = 40
# What matters about a move of the weights shows in the steps that it causes, so the squared move counts only this much.
_WEIGHT_MOVE_SHARE = 1e-4

# A step from afar can overshoot to a variance of zero, so in this many first rounds every variance component keeps
# the share below of its value.
_EARLY_ROUNDS = 3
_EARLY_KEPT_SHARE = 0.1
# A step in the coefficients that takes a mean out of its range is halved, at most this often.
_MOST_HALVINGS = 30
# The step length of the variance parameters is halved when they turn back, and otherwise grows by this factor.
_RECOVERY = 1.3
# After this many rounds the swings are taken to be lasting. Each turn then also lowers the length that can be regained.
_ROUNDS_WITH_FULL_RECOVERY = 100
# It lowers that length by this factor,
_LOWERING = 0.7
# but not to under this.
_LEAST_LONGEST_STEP = 0.1

# Speed only: the curvature is reused until the steps have added up to this many standard deviations of a row.
_REUSE_WITHIN = 0.05
# That holds from this many subjects on. With fewer, REML's term is too large a part of the score.
_MANY_SUBJECTS = 1000
# The curvature is then reused only once the steps are under this many standard errors,
_SHORT_STEP = 0.3
# and for as long as the error that this causes is about this share of a step.
_ERROR_SHARE = 0.3
# With fewer subjects than this, that is hardly ever so, and the curvature is never reused.
_FEWEST_FOR_REUSE = 50

# Speed only: weights are settled once a step is under this many standard deviations of a row.
_NEAR_ROOT = 0.005
# That holds for this many rounds. Weights that still move then are circling, which only the full rounds' damping ends.
_ROUNDS_WITH_SETTLING = 40


class Unknowns(Enum):
    """What one run of the iteration solves for. The rest is held."""

    WEIGHTS = auto()
    WEIGHTS_AND_COEFFICIENTS = auto()
    ALL_BUT_WEIGHTS = auto()
    ALL = auto()


class Model(Protocol):
    """What a family supplies to the iteration: its model at one value of the coefficients, theta and the weights.

    ``conditional`` is what ``standardize`` found, and ``curvature`` holds the parts of a step that change slowly. The
    iteration only hands them back, so each model has its own types for them.
    """

    @property
    def panel(self) -> Panel: ...

    @property
    def coef(self) -> Array: ...

    @property
    def theta(self) -> Array: ...

    @property
    def row_weights(self) -> Array: ...

    @property
    def level_weights(self) -> dict[int, Array]:
        """The weights of the subjects, and of the levels of any other factor, if those can be down-weighted."""

    @property
    def fewest_levels(self) -> int:
        """The number of levels of the factor that has fewest."""

    @property
    def has_steady_curvature(self) -> bool:
        """Whether a step that is short in standard errors leaves the curvature nearly as it was."""

    def with_coef(self, coef: Array) -> Self:
        """Raise ``OutOfRange`` if the step to these coefficients should be shorter."""

    def with_weights(
        self, row_weights: Array, level_weights: Mapping[int, Array], theta: Array | None = None
    ) -> Self: ...

    def after_round(self, weights: Weights, levels: Mapping[int, LevelDeviates], theta: Array, settles: bool) -> Self:
        """The model with a round's weights and theta. If the round ``settles``, it may take the weights further."""

    def with_influence(self, curvature: Any) -> Self:
        """The model with the record that its estimates were made under its current weights."""

    def with_updated_matrix(self, norm: Norm, conditional: Any, curvature: Any) -> tuple[Self, float]:
        """The model after a step in its working matrix, if it estimates one, and the squared size of that step."""

    def standardize(self, norm: Norm) -> tuple[Any, Deviates]:
        """Judge each row and level by its conditional law."""

    def curvature(self, conditional: Any = None) -> Any: ...

    def coef_step(self, conditional: Any, curvature: Any) -> tuple[Array, float]:
        """A scoring step in the coefficients, and its squared length in standard errors."""

    def theta_step(self, norm: Norm, conditional: Any, curvature: Any, kept_share: float) -> tuple[Array, Array]:
        """A scoring step in theta that leaves each variance that share of its value, and the information."""

    def theta_after(self, step: Array) -> Array: ...


M = TypeVar("M", bound=Model)


@dataclass
class _Run:
    """The settings of one run, and what its rounds hand on to each other."""

    norm: Norm
    unknowns: Unknowns
    n_rows: int
    n_subjects: int
    n_coef: int
    has_steady_curvature: bool
    weights: Weights
    n_rounds: int = 0
    curvature: Any = None
    #: In standard deviations of a row, the length of the last step, and that of all the steps since the curvature.
    last_step: float = np.inf
    moved_since_curvature: float = np.inf

    @property
    def includes_theta(self) -> bool:
        return self.unknowns in (Unknowns.ALL, Unknowns.ALL_BUT_WEIGHTS)

    @property
    def is_early(self) -> bool:
        return self.includes_theta and self.n_rounds <= _EARLY_ROUNDS

    @property
    def settles(self) -> bool:
        """Speed only: among many subjects, some weights creep for dozens of rounds, and are solved by themselves."""
        is_plain = self.unknowns is Unknowns.ALL and self.norm is DEFAULT_NORM
        is_creeping = self.last_step < _NEAR_ROOT and self.n_rounds <= _ROUNDS_WITH_SETTLING
        return is_plain and is_creeping and self.n_subjects >= _MANY_SUBJECTS

    @property
    def squared_tolerance(self) -> float:
        tolerance = _TOLERANCE**2 * (1 + self.n_rows / _MANY_ROWS)
        if self.norm.downweights or self.n_rounds > _ROUNDS_WITH_FINE_TOLERANCE:
            return tolerance
        return tolerance * _LEAST_SQUARES_SHARE**2

    @property
    def needs_curvature(self) -> bool:
        if not (self.norm.downweights and self.has_steady_curvature) or self.n_subjects < _FEWEST_FOR_REUSE:
            return True
        if self.n_subjects >= _MANY_SUBJECTS:
            return self.moved_since_curvature > _REUSE_WITHIN
        # REML's term is about the share p / K of the score, for p coefficients and K subjects.
        error = self.moved_since_curvature * self.n_coef / self.n_subjects
        return self.last_step * np.sqrt(self.n_rows) > _SHORT_STEP or not error < _ERROR_SHARE * self.last_step


class Iteration(Generic[M]):
    """A search for the root that begins at ``model``. That attribute always holds the current values."""

    def __init__(self, model: M, n_iter: int = 0) -> None:
        self.model = model
        self.n_iter = n_iter
        self._theta_step_length = 1.0
        self._longest_theta_step = 1.0
        self._last_theta_step = np.zeros(len(model.theta))

    def run(self, norm: Norm, maxiter: int, unknowns: Unknowns = Unknowns.ALL, slack: float = 1.0) -> bool:
        """Take at most ``maxiter`` rounds, and return whether they converged. ``slack`` multiplies the tolerance."""
        n_rows = self.model.panel.n_rows
        weights = Weights.starting_at(self.model.row_weights, self.model.level_weights)
        self.model = self.model.with_weights(weights.rows.values, weights.level_values)
        n_coef = len(self.model.coef)
        run = _Run(norm, unknowns, n_rows, self.model.fewest_levels, n_coef, self.model.has_steady_curvature, weights)
        while run.n_rounds < maxiter:
            squared_step = self._round(run)
            if not run.is_early and squared_step < slack**2 * run.squared_tolerance:
                return True
        return False

    def _round(self, run: _Run) -> float:
        """Update the weights, the coefficients and theta once. Return the squared length of the step."""
        self.n_iter += 1
        run.n_rounds += 1
        theta = self.model.theta
        conditional, deviates = self.model.standardize(run.norm)
        weight_move = 0.0
        if run.unknowns is not Unknowns.ALL_BUT_WEIGHTS:
            weight_move = run.weights.move_towards(run.norm, deviates)
        of_levels = deviates.levels
        del deviates  # This and the deletion below lower the peak memory.

        squared_step = weight_move
        if run.unknowns is not Unknowns.WEIGHTS:
            theta, squared_step = self._step_estimates(run, conditional, weight_move)
        del conditional

        self.model = self.model.after_round(run.weights, of_levels, theta, run.settles)
        return squared_step

    def _step_estimates(self, run: _Run, conditional: object, weight_move: float) -> tuple[Array, float]:
        """Update the coefficients. Return the next theta, and the squared length of the whole round's step."""
        run.moved_since_curvature += weight_move / run.n_rows
        if run.needs_curvature:
            run.curvature = self.model.curvature(conditional if run.includes_theta else None)
            run.moved_since_curvature = 0.0
        self.model = self.model.with_influence(run.curvature)
        squared_step = _WEIGHT_MOVE_SHARE * weight_move + self._step_coefficients(conditional, run.curvature)

        theta = self.model.theta
        if run.includes_theta:
            # These steps use the residuals at the new coefficients, though the old curvature and correction.
            # If both steps used the old residuals, they could oscillate when the mean is wrong.
            self.model, matrix_change = self.model.with_updated_matrix(run.norm, conditional, run.curvature)
            theta, theta_change = self._next_theta(run, conditional)
            squared_step += matrix_change + theta_change
        run.last_step = np.sqrt(squared_step / run.n_rows)
        run.moved_since_curvature += run.last_step
        return theta, squared_step

    def _step_coefficients(self, conditional: object, curvature: object) -> float:
        """Take a Fisher scoring step, and return its squared length in standard errors."""
        step, squared_length = self.model.coef_step(conditional, curvature)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            with suppress(OutOfRange):
                self.model = self.model.with_coef(self.model.coef + length * step)
                break
        return squared_length

    def _next_theta(self, run: _Run, conditional: object) -> tuple[Array, float]:
        """The variance parameters after a scoring step, and the squared length of the step in standard errors."""
        model = self.model
        kept_share = _EARLY_KEPT_SHARE if run.is_early else 0.0
        step, information = model.theta_step(run.norm, conditional, run.curvature, kept_share)
        squared_length = float(step @ information @ step)

        # In a small sample the average information can be far below the true curvature, and the steps then swing.
        # In a large one whose weights are being settled, a turn only answers a jump of those weights.
        has_turned_back = not run.settles and step @ information @ self._last_theta_step < -squared_length / 2
        if has_turned_back:
            self._theta_step_length /= 2
            if run.n_rounds > _ROUNDS_WITH_FULL_RECOVERY:
                self._longest_theta_step = max(_LOWERING * self._longest_theta_step, _LEAST_LONGEST_STEP)
        else:
            self._theta_step_length = min(self._theta_step_length * _RECOVERY, self._longest_theta_step)
        self._last_theta_step = step
        return model.theta_after(self._theta_step_length * step), squared_length
