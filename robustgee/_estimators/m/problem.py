"""An M-estimator applied to one panel: its rows at any coefficients, its iteration, and its Solution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.dropout import allow_for_dropout
from robustgee._estimators.m.equation import POOLED, Rows, Weighting
from robustgee._estimators.solution import Equation, Solution, State
from robustgee._estimators.spread import Limits
from robustgee._families.laws import Law
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import TOLERANCE, Root, fixed_point
from robustgee._numerics.linalg import by_row, invert
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import Norm

# The variance of a visit's robust spread over that of its sample standard deviation, as far as it reaches the
# coefficients. It is a round figure between 1 and the median scale's 2.7; the level benchmark's options check it.
VISIT_SPREAD_NOISE = 1.5
# For speed, a design with more cells than this keeps its information matrix from one step to the next. That changes
# the path to the root, and not the root.
_LARGE = 50_000
# The matrix is computed anew once the fit has moved this many standard deviations.
_UNCHANGED = 0.3


@dataclass(frozen=True)
class MOptions:
    """The options of an M-estimator.

    ``mallows`` adds leverage weights. ``dep_updates`` is how often the structure is estimated, where None means until
    convergence.
    """

    norm: Norm
    law: Law
    structure: WorkingStructure
    scale_by: str | None = None
    mallows: bool = False
    maxiter: int = 200
    dep_updates: int | None = None

    @property
    def weight_by(self) -> str | None:
        """``scale_by`` if it acts through the weighting, and otherwise None.

        A norm in the units of the response allows for unequal spread through its weights, and not its scale.
        """
        return None if self.norm.rescales else self.scale_by


@dataclass(frozen=True, eq=False)
class MState(State):
    """What an M-fit needs to be evaluated again.

    ``dispersion`` is the part of the iteration's state after the coefficients: the law's state for its dispersion and
    then any shape, or nothing. ``size`` and ``gain`` are those of the fit's :class:`Weighting`.
    """

    dispersion: Array
    size: Array | float = 1.0
    gain: Array | float = 1.0

    @property
    def weighs_rows_alike(self) -> bool:
        return not np.ndim(self.size)

    def with_dispersion_of(self, other: Self) -> Self:
        return replace(self, dispersion=other.dispersion)


class Problem(ABC):
    """The options applied to a panel.

    The iteration's state is a vector of the coefficients, followed by the law's state if its dispersion is free.
    A ``sibling`` is a problem on the same panel, whose limits and leverage weights are reused.
    """

    def __init__(self, options: MOptions, panel: Panel, sibling: "Problem | None" = None) -> None:
        self.options = options
        self.panel = panel
        self.law = options.law
        self.n_coef = panel.predictor.n_coef
        self.limits: Limits = sibling.limits if sibling else Limits.of(panel, self.law.constant_spread)
        #: Mallows' leverage weights, or 1.
        self.leverage: Array | float = 1.0
        if sibling:
            self.leverage = sibling.leverage
        elif options.mallows:
            exog = panel.predictor.exog
            self.leverage = leverage_weights(exog[:, continuous_columns(exog)])
        #: The factor on each row before whitening. Dropout weights come after whitening, and so are not in it.
        self.root_weights = np.sqrt(self.leverage * panel.case_weights)
        #: How much each row counts where no working structure is involved.
        self.row_weights = self.leverage * (1.0 if panel.all_weights is None else panel.all_weights)

    def state(self, coef: Array, spread_factor: float) -> Array:
        """The state to start from, with any spread that it holds widened by the factor."""
        return coef

    @abstractmethod
    def rows(self, state: Array, exact: bool = False) -> Rows:
        """Evaluate the rows at a state. Unless ``exact``, a norm with jumps is made continuous."""

    @abstractmethod
    def _linearize(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        """The equation before any allowance for dropout, and whether its bread had to be pooled."""

    @abstractmethod
    def _reported(self, rows: Rows, weighting: Weighting) -> tuple[Array | float, float | None, list[str]]:
        """Each row's spread, the power of the mean in it, and any cautions."""

    def _whole_step(self, rows: Rows, state: Array, step: Array, unit: Array) -> tuple[Array, Array]:
        """Extend the step and the units of the coefficients to those of the whole state."""
        return step, unit

    def polish(self, root: Root) -> list[Root]:
        """Any further stage that makes a root under independence exact."""
        return []

    def estimate_weighting(self, rows: Rows, weighting: Weighting) -> Weighting:
        """Update the weighting from the rows' scores, as far as the options ask."""
        options = self.options
        is_held = options.dep_updates == 0
        return weighting.estimate(self.panel, rows, options.structure, options.weight_by, is_held)

    def iterate(
        self, state: Array, weighting: Weighting, tolerance: float = TOLERANCE, reestimate: bool = False
    ) -> Root:
        """Solve by iteratively reweighted least squares. With ``reestimate``, every step also updates the weighting.

        Newton's method would fail where few residuals lie in the range in which ``psi`` rises.
        """
        panel = self.panel
        total_weight = float(np.mean(self.row_weights)) * panel.n_rows
        # Under separation the variances grow without limit, and every move would look small.
        largest_variance = 1.0 if self.law.has_edge else np.inf
        reuse_within = _UNCHANGED if panel.n_rows * self.n_coef > _LARGE else 0.0
        inverse = np.empty(0)
        inverted_at = state

        def can_reuse_inverse(state: Array) -> bool:
            if not len(inverse):
                return False
            move = (state - inverted_at)[: self.n_coef]
            variances = np.minimum(inverse.diagonal() * total_weight, largest_variance)
            return np.sum(move**2 / variances) < reuse_within**2

        def update(state: Array) -> tuple[Array, Array]:
            nonlocal inverse, inverted_at
            rows = self.rows(state)
            current = self.estimate_weighting(rows, weighting) if reestimate else weighting
            if can_reuse_inverse(state):
                total = current.total(panel, rows)
            else:
                total, information = current.total_and_information(panel, rows)
                inverse = invert(information)
                inverted_at = state
            # A coefficient's unit is the standard error that it would have from one row's information.
            unit = np.sqrt(inverse.diagonal() * total_weight)
            step, unit = self._whole_step(rows, state, inverse @ total, unit)
            return step, unit * self.limits.tolerance_factor(rows.spread)

        return fixed_point(update, state, self.options.maxiter, tolerance)

    def equation(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        """The linearised equation for inference, and whether its bread had to be pooled."""
        panel = self.panel

        def row_terms() -> Array:
            return by_row(weighting.scores(panel, rows.scores), weighting.design(panel, rows))

        equation, is_pooled = self._linearize(rows, weighting)
        equation = allow_for_dropout(panel, equation, row_terms)
        return self._with_estimated(equation), is_pooled

    def _with_estimated(self, equation: Equation) -> Equation:
        """Record in the equation how much of a visit-by-visit matrix was estimated."""
        if self.options.structure.is_full_matrix and self.options.dep_updates != 0:
            return replace(equation, estimated="matrix")
        if self.options.scale_by == "visit":
            return replace(equation, estimated="variances", noise=VISIT_SPREAD_NOISE)
        return equation

    def solution(self, root: Root, weighting: Weighting, blank: bool = False) -> Solution[MState]:
        """The Solution at a root. If ``blank``, its equation is empty and says only what was estimated."""
        rows = self.rows(root.value, exact=True)
        if blank:
            equation = self._with_estimated(Equation.blank())
            is_pooled = False
        else:
            equation, is_pooled = self.equation(rows, weighting)
        spread, power, cautions = self._reported(rows, weighting)
        if is_pooled:
            cautions = [POOLED, *cautions]
        return Solution(
            coef=root.value[: self.n_coef],
            mean=rows.mean,
            spread=np.broadcast_to(spread, self.panel.n_rows),
            scale=self.law.scale(rows.dispersion),
            weights=np.clip(rows.norm.weights(rows.z), 0, 1) * self.leverage,
            family=rows.law.fitted_family(rows.dispersion),
            structure=weighting.structure,
            equation=equation,
            converged=root.converged,
            n_iter=root.n_iter,
            state=MState(root.value[self.n_coef :], weighting.size, weighting.gain),
            tuning=getattr(self.options.norm, "c", None),
            power=power,
            cautions=tuple(cautions),
        )
