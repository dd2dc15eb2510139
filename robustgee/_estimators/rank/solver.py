"""Rank-based GEE (Cucos, 2002): whiten, then minimise the dispersion of all rows' residuals.

The spread and the working structure come from a pilot M-fit with the same options. Its scores are
continuous, so the iteration between structure and coefficients converges, which on ranks it need not.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.rank.cells import Cells, cell_dispersion, rounding_cell, whitening_diagonal
from robustgee._estimators.rank.dispersion import HBR_ROW_LIMIT, HighBreakdownPairs, rank_dispersion
from robustgee._estimators.rank.equation import Ranked, linearize_cells, linearize_exact
from robustgee._estimators.rank.frame import Frame
from robustgee._estimators.solution import Equation, Solution, State
from robustgee._estimators.solver import Drop, Solver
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

#: Whitening passes part of a residual to its neighbours, so residuals are first clipped at this many robust standard
#: deviations. Otherwise a growing outlier would keep moving the fit.
RESIDUAL_LIMIT = 20.0
# A nonlinear fit may alternate between two corners of the dispersion. It counts as converged if they are within this
# many standard errors of each other.
_CORNER_GAP = 0.2
# The most Gauss-Newton steps of a nonlinear fit.
_MOST_STEPS = 30
# Rounding is coarse once its cell is this many times the standard deviation over the root of the rows. That is about
# one standard error of a difference between two arms, from where an exact minimum visibly sticks to the lattice.
_COARSE = 3.0
# With this share of the responses in one cell, a normal spread is under half a cell, and ranks over cells cannot
# recover it.
_MOST_TIED = 0.7
_COARSE_HBR = (
    "The responses are so coarsely rounded that exact ranks stick to whole steps, and their tests do not hold their "
    "level. leverage='hbr' cannot spread them: use leverage='gr', or trimmed_gee."
)


@dataclass(frozen=True, eq=False)
class RankState(State):
    """What a rank fit takes from its pilot, and what it reports.

    The last three fields are for the report, and are not known until the ranks have been fitted.
    """

    #: The response, with far outliers clipped if the rows are whitened.
    endog: Array
    #: The rows' leverage weights under ``leverage="gr"``.
    leverage: Array | None = None
    #: Under ``leverage="hbr"``, the mask of the rows that the pilot did not reject. Only those are fitted.
    kept: Array | None = None
    #: The outlyingness of those rows, which gives the weights of their pairs.
    outlyingness: Array | None = None
    #: The width of each response's rounding cell, or 0 for exact ranks.
    cell: float = 0.0
    #: The scale parameter of the slopes.
    tau: float = np.nan
    #: The scale parameter of the level, if that is the median.
    tau_sign: float | None = None
    #: Jaeckel's dispersion at the fit.
    dispersion: float = np.nan


@dataclass(frozen=True)
class RankSolver(Solver[RankState]):
    """The solver of a rank fit: a pilot M-fit, and then the minimum of the dispersion under the pilot's weighting."""

    scores: RankScores
    law: Law
    structure: WorkingStructure
    scale_by: str | None
    leverage: str | None
    intercept: str
    options: FitOptions
    #: "auto", "spread", or the width of the rounding cell itself, which is 0 for exact ranks.
    ties: str | float = 0.0

    def settled(self, solution: Solution[RankState]) -> "RankSolver":
        return replace(self, ties=solution.state.cell)

    @property
    def rejects(self) -> bool:
        return False

    def independent(self) -> "RankSolver":
        return replace(self, structure=Independence(), scale_by=None, options=replace(self.options, dep_updates=None))

    def unstructured(self) -> "RankSolver":
        return replace(self, structure=Unstructured(method="pairwise"), options=replace(self.options, dep_updates=1))

    def naive_df(self, panel: Panel) -> float:
        """Model-based rank inference is referred to t and F, as in the thesis."""
        return float(panel.n_rows - panel.predictor.n_coef)

    def _pilot(self, panel: Panel, start: Array | None) -> Solution[RankState]:
        """The pilot M-fit. Its state is replaced by a RankState with what the rank fit needs from it."""
        is_hbr = self.leverage == "hbr"
        if is_hbr:
            if panel.n_rows > HBR_ROW_LIMIT:
                raise FitError(
                    f"leverage='hbr' takes at most {HBR_ROW_LIMIT:,} rows, and the data have {panel.n_rows:,}. "
                    "Use trimmed_gee, which also resists bad leverage points, or leverage='gr'."
                )
            start = trimmed_coef(panel, self.law, HALF, self.options.seed, start)
        pilot_solver = MSolver(
            Tukey() if is_hbr else Huber(),
            self.law,
            self.structure,
            scale_by=self.scale_by,
            mallows=self.leverage == "gr",
            maxiter=self.options.maxiter,
            dep_updates=self.options.dep_updates,
        )
        pilot: Solution[Any] = pilot_solver.solve_for_weighting(panel, start)
        state = self._state(panel, pilot)
        cell = self._cell(panel, pilot)

        # Of the pilot's cautions only the one about ties applies, and only if rounding cells do not resolve the ties.
        cautions = []
        resolves_ties = cell and panel.tie_counts.max() < _MOST_TIED * panel.n_rows
        if TIED in pilot.cautions and not resolves_ties:
            cautions.append(TIED)
        if is_hbr and cell:
            cell = 0.0
            cautions.append(_COARSE_HBR)
        return replace(pilot, state=replace(state, cell=cell), tuning=None, cautions=tuple(cautions))

    def _cell(self, panel: Panel, pilot: Solution[Any]) -> float:
        """The width of the rounding cell that the option ``ties`` asks for, or 0 for exact ranks."""
        if not isinstance(self.ties, str):
            return self.ties
        cell = rounding_cell(panel)
        is_coarse = cell * np.sqrt(panel.n_rows) > _COARSE * np.mean(pilot.spread)
        if is_coarse or self.ties == "spread":
            return cell
        return 0.0

    def _state(self, panel: Panel, pilot: Solution[Any]) -> RankState:
        """The response to rank and any leverage weights, from the pilot's residuals."""
        z = (panel.endog - pilot.mean) / pilot.spread
        if self.leverage == "hbr":
            # The rows that the pilot rejects are left out, because the pair weights alone fall too slowly. A tenth of
            # bad leverage points would still move a slope by several standard errors, the more so once whitening has
            # passed them on to their subjects' other rows.
            kept = np.abs(z) < Tukey().c
            kept_panel = panel.take_rows(kept)
            residuals = pilot.structure.whiten(kept_panel, z[kept])
            outlyingness = HighBreakdownPairs.outlyingness_of(residuals, _leverage(kept_panel, pilot.structure))
            return RankState(panel.endog, kept=kept, outlyingness=outlyingness)

        endog = panel.endog
        if self.structure.correlates:
            clipped = pilot.mean + np.clip(z, -RESIDUAL_LIMIT, RESIDUAL_LIMIT) * pilot.spread
            endog = np.where(np.abs(z) > RESIDUAL_LIMIT, clipped, endog)
        if self.leverage:
            return RankState(endog, leverage=_leverage(panel, pilot.structure))
        return RankState(endog)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[RankState]:
        pilot = self._pilot(panel, start)
        problem = _Problem(self, panel, pilot)
        coef, frame, residuals, converged = problem.minimize(pilot.coef)
        ranked = problem.linearize(frame, residuals)
        mean = self.law.mean(panel, coef)[0]

        # The reported weight is tau * max(|score|, 1) / |residual|, at most 1, like an M-fit's psi(z) / z. It is then
        # multiplied by any leverage weight, and by the share of the residual that clipping kept.
        weights = np.zeros(panel.n_rows)
        weights[problem.kept] = problem.leverage_weights / np.maximum(
            np.abs(residuals) / (ranked.tau * np.maximum(np.abs(ranked.scores), 1)), 1
        )
        if self.structure.correlates:
            weights /= np.maximum(np.abs(panel.endog - mean) / (RESIDUAL_LIMIT * pilot.spread), 1)

        # The reported taus are those of scores with variance 1.
        state = replace(pilot.state, tau=ranked.tau * ranked.score_sd, dispersion=ranked.dispersion)
        if self.intercept == "median":
            state = replace(state, tau_sign=ranked.level_tau * ranked.level_score_sd)
        return replace(
            pilot,
            coef=coef,
            mean=mean,
            weights=weights,
            equation=problem.on_all_rows(frame.project(ranked.equation)),
            converged=converged and pilot.converged,
            state=state,
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[RankState]) -> Equation:
        problem = _Problem(self, panel, like)
        frame, residuals = problem.whitened(coef)
        equation = problem.linearize(frame, residuals).equation
        return problem.on_all_rows(frame.project(equation))

    def drop(self, panel: Panel, solution: Solution[RankState], null_panel: Panel, start: Array | None) -> Drop:
        # Both problems have the weighting of the full fit. The pilot under the null supplies only a start.
        full = _Problem(self, panel, solution)
        null = _Problem(self, null_panel, solution)
        null_coef, _, _, converged = null.minimize(self._pilot(null_panel, start).coef)
        if not converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        frame, residuals = full.whitened(solution.coef)
        ranked = full.linearize(frame, residuals)
        rise = null.objective(null_coef, ranked.tau) - full.objective(solution.coef, ranked.tau)
        curvature = frame.curvature(ranked.equation.bread, ranked.tau)
        pooled_curvature = frame.curvature(ranked.equation.model_based().bread, ranked.tau)
        total = solution.equation.subject_scores.sum(axis=0)
        return Drop(2 * rise, replace(solution.equation, bread=curvature, pooled=(total, pooled_curvature)))


def _leverage(panel: Panel, structure: WorkingStructure) -> Array:
    """Mallows' weights of the continuous covariates, after those are centred and whitened."""
    exog = panel.predictor.exog[:, continuous_columns(panel.predictor.exog)]
    return leverage_weights(structure.whiten(panel, exog - np.median(exog, axis=0)))


class _Problem:
    """A solver applied to a panel, with the spread, structure and weights of the pilot held fixed.

    ``panel`` holds only the rows that are ``kept``. Whitened residuals are in the units of the pilot's ``scale``.
    """

    def __init__(self, solver: RankSolver, panel: Panel, pilot: Solution[RankState]) -> None:
        state = pilot.state
        self.solver = solver
        self.pilot = pilot
        self.scale = float(np.sqrt(pilot.scale))
        self._whole_panel = panel
        self.kept: Array | slice = slice(None)
        if state.kept is not None:
            self.kept = state.kept
            panel = panel.take_rows(state.kept)
        self.panel = panel

        self.hbr = None
        if state.outlyingness is not None:
            self.hbr = HighBreakdownPairs(state.outlyingness)
            self.leverage_weights = self.hbr.row_weights()
        elif state.leverage is not None:
            self.leverage_weights = state.leverage
        else:
            self.leverage_weights = np.ones(panel.n_rows)
        weights = self.leverage_weights * panel.case_weights
        self.weights = weights / weights.mean()
        #: The weights, or None if they are all equal, which allows faster routes.
        self.unequal_weights = self.weights if np.ptp(weights) > 0 else None

        #: The widths of the whitened residuals' rounding cells, or None for exact ranks.
        self.widths = None
        if state.cell:
            self.widths = state.cell * self.scale / pilot.spread * whitening_diagonal(panel, pilot.structure)

    def on_all_rows(self, equation: Equation) -> Equation:
        """Extend an equation for the kept rows to the whole panel."""
        kept = self.pilot.state.kept
        if kept is None:
            return equation
        return equation.on_all_rows(self._whole_panel, kept)

    def whitened(self, coef: Array) -> tuple[Frame, Array]:
        """The frame of the whitened design, and the whitened residuals, at these coefficients."""
        panel = self.panel
        structure = self.pilot.structure
        mean, slope = self.solver.law.mean(panel, coef)
        rescaling = self.scale / self.pilot.spread[self.kept]
        design = whitened(structure, panel, panel.predictor.jacobian(coef), slope * rescaling)
        frame = Frame(design, self.weights)
        residuals = structure.whiten(panel, (self.pilot.state.endog[self.kept] - mean) * rescaling)
        return frame, residuals

    def _level(self, residuals: Array) -> float:
        """The centre of the residuals: their median, or their Hodges-Lehmann estimate."""
        by_median = self.solver.intercept == "median"
        if self.widths is not None:
            cells = Cells(residuals, self.widths, self.weights)
            return cells.median() if by_median else cells.hodges_lehmann()
        if by_median:
            return median(residuals, self.unequal_weights)
        return Pairs(residuals, self.scale, self.unequal_weights).hodges_lehmann()

    def objective(self, coef: Array, tau: float) -> float:
        """The objective of the drop test: ``dispersion + N * level**2 / (2 tau)``.

        The dispersion ignores the level, and projecting back minimises the square of the level. Without the second
        term, a constant added to the design would absorb much of the effect under test.
        """
        frame, residuals = self.whitened(coef)
        dispersion = self.linearize(frame, residuals).dispersion
        return dispersion + len(residuals) * self._level(residuals) ** 2 / (2 * tau)

    def _dispersion(self) -> polyhedral.Objective:
        """The dispersion in the form that the polyhedral minimiser takes."""
        if self.widths is not None:
            return cell_dispersion(self.solver.scores, self.widths / self.scale, self.weights)
        if self.hbr:
            return self.hbr.objective()
        return rank_dispersion(self.solver.scores, self.panel.n_rows, self.unequal_weights)

    def minimize(self, coef: Array) -> tuple[Array, Frame, Array, bool]:
        """Minimise the dispersion by Gauss-Newton steps, each solved exactly. A linear model needs one step.

        The result holds the coefficients, the last frame, the residuals in that frame, and whether the steps converged.
        """
        dispersion = self._dispersion()
        is_linear = self.solver.law.is_linear and self.panel.predictor.is_linear
        n_steps = 1 if is_linear else _MOST_STEPS
        for n_iter in range(n_steps):
            frame, residuals = self.whitened(coef)
            root = polyhedral.minimize(dispersion, frame.centred, residuals, self.scale)
            residuals = residuals - frame.centred @ root.value
            level = self._level(residuals)
            step = frame.to_coef @ np.append(root.value, level)
            # A minimum that lies between two corners makes full steps alternate, so late steps are damped.
            coef = self._advance(coef, step / max(n_iter - 8, 1))
            # This length is roughly in standard errors.
            step_length = np.linalg.norm(frame.design @ step) / self.scale
            if step_length < 1e-7:
                break
        converged = root.converged and bool(is_linear or step_length < _CORNER_GAP)
        return coef, frame, residuals - level, converged

    def _advance(self, coef: Array, step: Array) -> Array:
        """Take the step, halving it until all means are within the family's range."""
        for share in 0.5 ** np.arange(30):
            try:
                self.solver.law.mean(self._whole_panel, coef + share * step)
            except OutOfRange:
                continue
            return coef + share * step
        return coef

    def linearize(self, frame: Frame, residuals: Array) -> Ranked:
        """The equation at these whitened residuals. It records how much of a visit matrix the pilot estimated."""
        scores = self.solver.scores
        by_median = self.solver.intercept == "median"
        if self.widths is None:
            pairs = Pairs(residuals, self.scale, self.unequal_weights)
            ranked = linearize_exact(self.panel, frame, pairs, residuals, scores, by_median, self.hbr)
        else:
            cells = Cells(residuals, self.widths, self.weights)
            ranked = linearize_cells(self.panel, frame, cells, scores, by_median, self.scale)
        pilot = self.pilot.equation
        equation = replace(ranked.equation, estimated=pilot.estimated, noise=pilot.noise)
        return replace(ranked, equation=equation)
