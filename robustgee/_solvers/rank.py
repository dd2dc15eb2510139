"""Rank-based GEE (Cucos, 2002): whiten, then minimise the dispersion of all rows' residuals.

The spread and the working structure come from a pilot M-fit with the same options. Its scores are
continuous, so the iteration between structure and coefficients converges, which on ranks it need not.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustgee._data.panel import Panel
from robustgee._data.predictor import Curve
from robustgee._messages import FitError
from robustgee._numerics import polyhedral
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import by_row
from robustgee._numerics.pairs import Pairs
from robustgee._numerics.scales import median
from robustgee._solvers.dispersion import HBR_ROW_LIMIT, HighBreakdownPairs, rank_dispersion
from robustgee._solvers.laws import Law
from robustgee._solvers.least_trimmed import trimmed_coef
from robustgee._solvers.m_estimation import MSolver
from robustgee._solvers.rank_equation import Frame, Ranked, linearize
from robustgee._solvers.solution import Drop, Equation, Solution, Solver
from robustgee._solvers.spread import TIED
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured, WorkingStructure
from robustgee.norms import Huber, RankScores, Tukey

# Whitening spreads a residual over its neighbours, so residuals beyond this many robust standard
# deviations are pulled in first. Otherwise a growing outlier would keep moving the fit.
_REACH = 20.0


@dataclass(frozen=True)
class RankSolver(Solver):
    scores: RankScores
    law: Law
    structure: WorkingStructure
    scale_by: str | None = None
    leverage: str | None = None
    intercept: str = "signed_rank"
    maxiter: int = 200
    dep_updates: int | None = None
    seed: int = 0

    def independent(self) -> "RankSolver":
        return replace(self, structure=Independence(), scale_by=None, dep_updates=None)

    def unstructured(self) -> "RankSolver":
        return replace(self, structure=Unstructured(method="pairwise"), dep_updates=1)

    def _pilot(self, panel: Panel, start: Array | None) -> Solution:
        """The M-fit, with what the rank fit needs from it as its details."""
        if self.leverage == "hbr":
            if panel.n_rows > HBR_ROW_LIMIT:
                raise FitError(
                    f"leverage='hbr' takes at most {HBR_ROW_LIMIT:,} rows, and the data have {panel.n_rows:,}. "
                    "Use trimmed_gee, which also resists bad leverage points, or leverage='gr'."
                )
            start = trimmed_coef(panel, Law(self.law.family), 0.5, self.seed, start)
        norm = Tukey() if self.leverage == "hbr" else Huber()
        options = (self.scale_by, self.leverage == "gr", self.maxiter, self.dep_updates)
        pilot = MSolver(norm, self.law, self.structure, *options).solve(panel, start)
        z = (panel.endog - pilot.mean) / pilot.spread
        details: dict[str, Any] = {key: pilot.details[key] for key in {"power"} & pilot.details.keys()}
        details["endog"] = panel.endog
        if self.leverage == "hbr":
            # The pair weights alone fall too slowly: a tenth of bad leverage points would still move a slope
            # by several standard errors, the more so once whitening has spread them over their subjects.
            details["kept"] = np.abs(z) < Tukey().c
            panel, z = panel.take_rows(details["kept"]), z[details["kept"]]
        elif not isinstance(self.structure, Independence):
            tame = pilot.mean + np.clip(z, -_REACH, _REACH) * pilot.spread
            details["endog"] = np.where(np.abs(z) > _REACH, tame, panel.endog)
        if self.leverage:
            exog = panel.predictor.exog[:, continuous_columns(panel.predictor.exog)]
            details["leverage"] = leverage_weights(pilot.structure._whiten(panel, exog - np.median(exog, axis=0)))
        if self.leverage == "hbr":
            details["outlyingness"] = HighBreakdownPairs.outlyingness_of(
                pilot.structure._whiten(panel, z), details.pop("leverage")
            )
        return replace(pilot, details=details)

    def _solve(self, panel: Panel, start: Array | None) -> Solution:
        pilot = self._pilot(panel, start)
        problem = _Problem(self, panel, pilot)
        coef, frame, residuals, converged = problem.minimize(pilot.coef)
        ranked = problem.linearize(frame, residuals)
        mean, weights = self.law.mean(panel, coef)[0], np.zeros(panel.n_rows)
        weights[problem.kept] = problem.trust / np.maximum(
            np.abs(residuals) / (ranked.tau * np.maximum(np.abs(ranked.scores), 1)), 1
        )
        if not isinstance(self.structure, Independence):
            weights /= np.maximum(np.abs(panel.endog - mean) / (_REACH * pilot.spread), 1)
        numbers = {"tau": ranked.tau, "dispersion": ranked.dispersion}
        if self.intercept == "median":
            numbers["tau_sign"] = ranked.level_tau
        return replace(
            pilot,
            coef=coef,
            mean=mean,
            weights=weights,
            equation=problem.on_all_rows(frame.project(ranked.equation)),
            converged=converged and pilot.converged,
            details=pilot.details | numbers,
            cautions=tuple(caution for caution in pilot.cautions if caution == TIED),
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution) -> Equation:
        problem = _Problem(self, panel, like)
        frame, residuals = problem.whitened(coef)
        return problem.on_all_rows(frame.project(problem.linearize(frame, residuals).equation))

    def drop(self, panel: Panel, solution: Solution, matrix: Array, values: Array) -> Drop:
        null_panel = panel.restrict(matrix, values)
        full, null = _Problem(self, panel, solution), _Problem(self, null_panel, solution)
        coef, _, _, converged = null.minimize(self._pilot(null_panel, None).coef)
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


class _Problem:
    """A solver applied to a panel, with the spread, structure and weights of the pilot held fixed."""

    def __init__(self, solver: RankSolver, panel: Panel, pilot: Solution) -> None:
        self.solver, self.pilot, self._whole = solver, pilot, panel
        self.kept = pilot.details.get("kept", slice(None))
        self.panel = panel = panel.take_rows(self.kept) if "kept" in pilot.details else panel
        self.scale = float(np.sqrt(pilot.scale))
        outlyingness = pilot.details.get("outlyingness")
        self.hbr = None if outlyingness is None else HighBreakdownPairs(outlyingness)
        self.trust = self.hbr.row_weights() if self.hbr else pilot.details.get("leverage", np.ones(panel.n_rows))
        weights = self.trust * (1 if panel.weights is None else panel.weights)
        self.weights = weights / weights.mean()
        self.uneven = self.weights if np.ptp(weights) > 0 else None

    def on_all_rows(self, equation: Equation) -> Equation:
        return equation if self.panel is self._whole else equation.on_all_rows(self._whole, self.kept)

    def whitened(self, coef: Array) -> tuple[Frame, Array]:
        panel, structure = self.panel, self.pilot.structure
        mean, slope = self.solver.law.mean(panel, coef)
        precision = self.scale / self.pilot.spread[self.kept]
        design = structure._whiten(panel, by_row(slope * precision, panel.predictor.jacobian(coef)))
        return Frame(design, self.weights), structure._whiten(
            panel, (self.pilot.details["endog"][self.kept] - mean) * precision
        )

    def _level(self, residuals: Array) -> float:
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
        is_linear = solver.law.is_linear and not isinstance(self.panel.predictor, Curve)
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
        return coef, frame, residuals - level, root.converged and bool(is_linear or size < 0.2)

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
        pairs, by_median = Pairs(residuals, self.scale, self.uneven), self.solver.intercept == "median"
        ranked = linearize(self.panel, frame, pairs, residuals, self.solver.scores, by_median, self.hbr)
        pilot = self.pilot.equation
        return replace(ranked, equation=replace(ranked.equation, estimated=pilot.estimated, noise=pilot.noise))
