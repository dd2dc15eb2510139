"""An M-estimator applied to one panel: its rows at any coefficients, its iteration, and its Solution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustgee._data.panel import Panel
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
# Speed only. From so many cells of the design, the matrix of the steps is kept until the fit has moved this many
# standard deviations. It sets the path to the root, and not the root.
_LARGE, _UNCHANGED = 50_000, 0.3


@dataclass(frozen=True)
class MOptions:
    """``dep_updates`` is how often the structure is estimated: None for until convergence."""

    norm: Norm
    law: Law
    structure: WorkingStructure
    scale_by: str | None = None
    mallows: bool = False
    maxiter: int = 200
    dep_updates: int | None = None

    @property
    def learned_by(self) -> str | None:
        """A norm in the response's own units meets unequal spread through its weights, not its scale."""
        return None if self.norm.rescales else self.scale_by


@dataclass(frozen=True, eq=False)
class MState(State):
    """``dispersion`` is the end of the iteration's state: the law's own values, if any. The rest is Weighting's."""

    dispersion: Array
    size: Array | float = 1.0
    gain: Array | float = 1.0

    @property
    def weighs_rows_alike(self) -> bool:
        return not np.ndim(self.size)

    def with_dispersion_of(self, other: Self) -> Self:
        return replace(self, dispersion=other.dispersion)


class Problem(ABC):
    """The options applied to a panel. The state is the coefficients, then the dispersion's if that is free."""

    def __init__(self, options: MOptions, panel: Panel, sibling: "Problem | None" = None) -> None:
        self.options, self.panel, self.law = options, panel, options.law
        self.n_coef = panel.predictor.n_coef
        self.limits: Limits = sibling.limits if sibling else Limits.of(panel, self.law.constant_spread)
        self.leverage: Array | float = sibling.leverage if sibling else 1.0
        if options.mallows and not sibling:
            exog = panel.predictor.exog
            self.leverage = leverage_weights(exog[:, continuous_columns(exog)])
        self.root_weights = np.sqrt(self.leverage * panel.case_weights)
        #: How much each row counts where no working structure is involved.
        self.row_weights = self.leverage * (1.0 if panel.all_weights is None else panel.all_weights)

    def state(self, coef: Array, spread_factor: float) -> Array:
        """The state to start from, with any spread that it holds widened by the factor."""
        return coef

    @abstractmethod
    def rows(self, state: Array, exact: bool = False) -> Rows:
        """The rows at a state. Unless ``exact``, a norm with jumps is made continuous."""

    @abstractmethod
    def _linearize(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]: ...

    @abstractmethod
    def _reported(self, rows: Rows, weighting: Weighting) -> tuple[Array | float, float | None, list[str]]:
        """Each row's spread, the power of the mean in it, and any cautions."""

    def _whole_step(self, rows: Rows, state: Array, step: Array, unit: Array) -> tuple[Array, Array]:
        """From the coefficients' step and units to the whole state's."""
        return step, unit

    def polish(self, root: Root) -> list[Root]:
        """Any further stage that makes a root under independence exact."""
        return []

    def learn(self, rows: Rows, weighting: Weighting) -> Weighting:
        options = self.options
        return weighting.learn(self.panel, rows, options.structure, options.learned_by, options.dep_updates == 0)

    def iterate(self, state: Array, weighting: Weighting, tolerance: float = TOLERANCE, learn: bool = False) -> Root:
        """Reweighted least squares, which unlike Newton's method survives a narrow window."""
        panel, total_weight = self.panel, float(np.mean(self.row_weights)) * self.panel.n_rows

        largest = 1.0 if self.law.has_edge else np.inf  # Under separation the standard deviations grow without limit.
        inverse, last = np.empty(0), np.full(len(state), np.inf)
        reach = _UNCHANGED if panel.n_rows * self.n_coef > _LARGE else 0.0

        def update(state: Array) -> tuple[Array, Array]:
            nonlocal inverse, last
            rows = self.rows(state)
            current = self.learn(rows, weighting) if learn else weighting
            moved = (state - last)[: self.n_coef]
            if len(inverse) and np.sum(moved**2 / np.minimum(inverse.diagonal() * total_weight, largest)) < reach**2:
                total = current.total(panel, rows)
            else:
                total, information = current.total_and_information(panel, rows)
                inverse, last = invert(information), state
            step, unit = self._whole_step(rows, state, inverse @ total, np.sqrt(inverse.diagonal() * total_weight))
            return step, unit * self.limits.stretch(rows.spread)

        return fixed_point(update, state, self.options.maxiter, tolerance)

    def equation(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        equation, is_flat = self._linearize(rows, weighting)
        panel = self.panel
        equation = allow_for_dropout(
            panel, equation, lambda: by_row(weighting.scores(panel, rows.scores), weighting.design(panel, rows))
        )
        return self._with_estimated(equation), is_flat

    def _with_estimated(self, equation: Equation) -> Equation:
        if self.options.structure.is_full_matrix and self.options.dep_updates != 0:
            return replace(equation, estimated="matrix")
        if self.options.scale_by == "visit":
            return replace(equation, estimated="variances", noise=VISIT_SPREAD_NOISE)
        return equation

    def solution(self, root: Root, weighting: Weighting, blank: bool = False) -> Solution[MState]:
        """If ``blank``, its equation says only what was estimated."""
        rows = self.rows(root.value, exact=True)
        equation, is_flat = (self._with_estimated(Equation.blank()), False) if blank else self.equation(rows, weighting)
        spread, power, cautions = self._reported(rows, weighting)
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
            cautions=(*[POOLED] * is_flat, *cautions),
        )
