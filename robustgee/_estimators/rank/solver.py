"""Rank-based GEE (Cucos, 2002): whiten, then minimise the dispersion of all rows' residuals.

The spread and the working structure come from a pilot M-fit with the same options. Its scores are
continuous, so the iteration between structure and coefficients converges, which on ranks it need not.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.rank.cells import Cells, own_shares, rounding_cell, spread_dispersion
from robustgee._estimators.rank.dispersion import HBR_ROW_LIMIT, HighBreakdownPairs, rank_dispersion
from robustgee._estimators.rank.equation import Ranked, linearize, linearize_spread
from robustgee._estimators.rank.frame import Frame
from robustgee._estimators.solution import Drop, Equation, Solution, Solver, State
from robustgee._estimators.specification import FitOptions
from robustgee._estimators.spread import TIED
from robustgee._estimators.whitening import whitened
from robustgee._families.laws import Law
from robustgee._numerics import polyhedral
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.pairs import Pairs
from robustgee._numerics.scales import median
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured, WorkingStructure
from robustgee.exceptions import FitError
from robustgee.norms import Huber, RankScores, Tukey

# Whitening spreads a residual over its neighbours, so residuals beyond this many robust standard
# deviations are pulled in first. Otherwise a growing outlier would keep moving the fit.
REACH = 20.0
# A nonlinear fit may alternate between two corners. It has converged if they are this many errors apart.
_CORNER_GAP = 0.2
# Rounding is coarse once its cell is this many times the standard deviation over the root of the rows. That is about
# one standard error of a difference between two arms, from where an exact minimum visibly sticks to the lattice.
_COARSE = 3.0
# With this share of the responses in one cell, a normal spread is under half a cell, and spreading cannot recover it.
_MOST_TIED = 0.7
_COARSE_HBR = (
    "The responses are so coarsely rounded that exact ranks stick to whole steps, and their tests do not hold their "
    "level. leverage='hbr' cannot spread them: use leverage='gr', or trimmed_gee."
)


@dataclass(frozen=True, eq=False)
class RankState(State):
    """``endog`` is the response with far outliers pulled in. ``leverage`` holds the GR weights.

    HBR fits the rows that its pilot ``kept``, with pair weights from their ``outlyingness``. ``cell`` is the step
    over which each response is spread, or 0 for exact ranks. The last
    three are what the results report, and are not known until the ranks have been fitted.
    """

    endog: Array
    leverage: Array | None = None
    kept: Array | None = None
    outlyingness: Array | None = None
    cell: float = 0.0
    tau: float = np.nan
    tau_sign: float | None = None
    dispersion: float = np.nan


@dataclass(frozen=True)
class RankSolver(Solver[RankState]):
    scores: RankScores
    law: Law
    structure: WorkingStructure
    scale_by: str | None
    leverage: str | None
    intercept: str
    options: FitOptions
    #: "auto", "spread", or the cell itself, which is 0 for exact ranks.
    ties: str | float = 0.0

    def settled(self, solution: Solution[RankState]) -> "RankSolver":
        return replace(self, ties=solution.state.cell)

    def independent(self) -> "RankSolver":
        return replace(self, structure=Independence(), scale_by=None, options=replace(self.options, dep_updates=None))

    def unstructured(self) -> "RankSolver":
        return replace(self, structure=Unstructured(method="pairwise"), options=replace(self.options, dep_updates=1))

    def naive_df(self, panel: Panel) -> float:
        """Model-based rank inference is referred to t and F, as in the thesis."""
        return float(panel.n_rows - panel.predictor.n_coef)

    def _pilot(self, panel: Panel, start: Array | None) -> Solution[RankState]:
        """The M-fit, with what the rank fit needs from it as its state."""
        if self.leverage == "hbr":
            if panel.n_rows > HBR_ROW_LIMIT:
                raise FitError(
                    f"leverage='hbr' takes at most {HBR_ROW_LIMIT:,} rows, and the data have {panel.n_rows:,}. "
                    "Use trimmed_gee, which also resists bad leverage points, or leverage='gr'."
                )
            start = trimmed_coef(panel, self.law, HALF, self.options.seed, start)
        norm = Tukey() if self.leverage == "hbr" else Huber()
        options = (self.scale_by, self.leverage == "gr", self.options.maxiter, self.options.dep_updates)
        pilot: Solution[Any] = MSolver(norm, self.law, self.structure, *options).solve_for_weighting(panel, start)
        z = (panel.endog - pilot.mean) / pilot.spread
        state, cell = self._state(panel, pilot, z), self._cell(panel, pilot)
        is_resolved = cell and panel.tie_counts.max() < _MOST_TIED * panel.n_rows
        cautions = [caution for caution in pilot.cautions if caution == TIED and not is_resolved]
        if self.leverage == "hbr" and cell:
            cell, cautions = 0.0, [*cautions, _COARSE_HBR]
        return replace(pilot, state=replace(state, cell=cell), tuning=None, cautions=tuple(cautions))

    def _cell(self, panel: Panel, pilot: Solution[Any]) -> float:
        if not isinstance(self.ties, str):
            return self.ties
        cell = rounding_cell(panel)
        is_coarse = cell * np.sqrt(panel.n_rows) > _COARSE * np.mean(pilot.spread)
        return cell if is_coarse or self.ties == "spread" else 0.0

    def _state(self, panel: Panel, pilot: Solution[Any], z: Array) -> RankState:
        state = RankState(panel.endog)
        if self.leverage == "hbr":
            # The pair weights alone fall too slowly: a tenth of bad leverage points would still move a slope
            # by several standard errors, the more so once whitening has spread them over their subjects.
            kept = np.abs(z) < Tukey().c
            panel = panel.take_rows(kept)
            whitened, leverage = pilot.structure.whiten(panel, z[kept]), _leverage(panel, pilot.structure)
            return replace(state, kept=kept, outlyingness=HighBreakdownPairs.outlyingness_of(whitened, leverage))
        if self.structure.correlates:
            tame = pilot.mean + np.clip(z, -REACH, REACH) * pilot.spread
            state = RankState(np.where(np.abs(z) > REACH, tame, panel.endog))
        return replace(state, leverage=_leverage(panel, pilot.structure)) if self.leverage else state

    def _solve(self, panel: Panel, start: Array | None) -> Solution[RankState]:
        pilot = self._pilot(panel, start)
        problem = _Problem(self, panel, pilot)
        coef, frame, residuals, converged = problem.minimize(pilot.coef)
        ranked = problem.linearize(frame, residuals)
        mean, weights = self.law.mean(panel, coef)[0], np.zeros(panel.n_rows)
        weights[problem.kept] = problem.trust / np.maximum(
            np.abs(residuals) / (ranked.tau * np.maximum(np.abs(ranked.scores), 1)), 1
        )
        if self.structure.correlates:
            weights /= np.maximum(np.abs(panel.endog - mean) / (REACH * pilot.spread), 1)
        tau, level_tau = ranked.tau * ranked.spreads[0], ranked.level_tau * ranked.spreads[1]
        tau_sign = level_tau if self.intercept == "median" else None
        return replace(
            pilot,
            coef=coef,
            mean=mean,
            weights=weights,
            equation=problem.on_all_rows(frame.project(ranked.equation)),
            converged=converged and pilot.converged,
            state=replace(pilot.state, tau=tau, tau_sign=tau_sign, dispersion=ranked.dispersion),
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[RankState]) -> Equation:
        problem = _Problem(self, panel, like)
        frame, residuals = problem.whitened(coef)
        return problem.on_all_rows(frame.project(problem.linearize(frame, residuals).equation))

    def drop(self, panel: Panel, solution: Solution[RankState], null_panel: Panel, start: Array | None) -> Drop:
        full, null = _Problem(self, panel, solution), _Problem(self, null_panel, solution)
        coef, _, _, converged = null.minimize(self._pilot(null_panel, start).coef)
        if not converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        frame, residuals = full.whitened(solution.coef)
        ranked = full.linearize(frame, residuals)
        rise = null.objective(coef, ranked.tau) - full.objective(solution.coef, ranked.tau)
        observed, pooled = (
            frame.curvature(each.bread, ranked.tau) for each in (ranked.equation, ranked.equation.model_based())
        )
        total = solution.equation.subject_scores.sum(axis=0)
        return Drop(2 * rise, replace(solution.equation, bread=observed, pooled=(total, pooled)))


def _leverage(panel: Panel, structure: WorkingStructure) -> Array:
    exog = panel.predictor.exog[:, continuous_columns(panel.predictor.exog)]
    return leverage_weights(structure.whiten(panel, exog - np.median(exog, axis=0)))


class _Problem:
    """A solver applied to a panel, with the spread, structure and weights of the pilot held fixed."""

    def __init__(self, solver: RankSolver, panel: Panel, pilot: Solution[RankState]) -> None:
        self.solver, self.pilot, self._whole = solver, pilot, panel
        state = pilot.state
        self.kept = slice(None) if state.kept is None else state.kept
        self.panel = panel = panel if state.kept is None else panel.take_rows(state.kept)
        self.scale = float(np.sqrt(pilot.scale))
        self.hbr = None if state.outlyingness is None else HighBreakdownPairs(state.outlyingness)
        self.trust = np.ones(panel.n_rows) if state.leverage is None else state.leverage
        if self.hbr:
            self.trust = self.hbr.row_weights()
        weights = self.trust * panel.case_weights
        self.weights = weights / weights.mean()
        self.uneven = self.weights if np.ptp(weights) > 0 else None
        self.widths = None
        if state.cell:
            self.widths = state.cell * self.scale / pilot.spread * own_shares(panel, pilot.structure)

    def on_all_rows(self, equation: Equation) -> Equation:
        kept = self.pilot.state.kept
        return equation if kept is None else equation.on_all_rows(self._whole, kept)

    def whitened(self, coef: Array) -> tuple[Frame, Array]:
        panel, structure = self.panel, self.pilot.structure
        mean, slope = self.solver.law.mean(panel, coef)
        precision = self.scale / self.pilot.spread[self.kept]
        design = whitened(structure, panel, panel.predictor.jacobian(coef), slope * precision)
        return Frame(design, self.weights), structure.whiten(
            panel, (self.pilot.state.endog[self.kept] - mean) * precision
        )

    def _level(self, residuals: Array) -> float:
        if self.widths is not None:
            cells = Cells(residuals, self.widths, self.weights)
            return cells.median() if self.solver.intercept == "median" else cells.hodges_lehmann()
        if self.solver.intercept == "median":
            return median(residuals, self.uneven)
        return Pairs(residuals, self.scale, self.uneven).hodges_lehmann()

    def objective(self, coef: Array, tau: float) -> float:
        """The dispersion, which ignores the level, plus the square of the level that projecting back minimises.

        Without the second term a constant added to the design would absorb much of the effect under test.
        """
        frame, residuals = self.whitened(coef)
        return self.linearize(frame, residuals).dispersion + len(residuals) * self._level(residuals) ** 2 / (2 * tau)

    def minimize(self, coef: Array) -> tuple[Array, Frame, Array, bool]:
        """Gauss-Newton steps, each solved exactly. A linear model needs one."""
        solver, n_rows = self.solver, self.panel.n_rows
        objective = self.hbr.objective() if self.hbr else rank_dispersion(solver.scores, n_rows, self.uneven)
        if self.widths is not None:
            objective = spread_dispersion(solver.scores, self.widths / self.scale, self.weights)
        is_linear = solver.law.is_linear and self.panel.predictor.is_linear
        for n_iter in range(1 if is_linear else 30):
            frame, residuals = self.whitened(coef)
            root = polyhedral.minimize(objective, frame.centred, residuals, self.scale)
            residuals = residuals - frame.centred @ root.value
            level = self._level(residuals)
            step = frame.back @ np.append(root.value, level)
            # A minimum that lies between two corners makes full steps alternate, so late steps are damped.
            coef, size = (
                self._advance(coef, step / max(n_iter - 8, 1)),
                np.linalg.norm(frame.design @ step) / self.scale,
            )
            if size < 1e-7:
                break
        # The size is in standard errors, roughly.
        return coef, frame, residuals - level, root.converged and bool(is_linear or size < _CORNER_GAP)

    def _advance(self, coef: Array, step: Array) -> Array:
        """Take as much of the step as keeps the means within the family's range."""
        for share in 0.5 ** np.arange(30):
            try:
                self.solver.law.mean(self._whole, coef + share * step)
            except OutOfRange:
                continue
            return coef + share * step
        return coef

    def linearize(self, frame: Frame, residuals: Array) -> Ranked:
        scores, by_median = self.solver.scores, self.solver.intercept == "median"
        if self.widths is None:
            pairs = Pairs(residuals, self.scale, self.uneven)
            ranked = linearize(self.panel, frame, pairs, residuals, scores, by_median, self.hbr)
        else:
            cells = Cells(residuals, self.widths, self.weights)
            ranked = linearize_spread(self.panel, frame, cells, scores, by_median, self.scale)
        pilot = self.pilot.equation
        return replace(ranked, equation=replace(ranked.equation, estimated=pilot.estimated, noise=pilot.noise))
