"""Trimmed GEE (Herawati and Nisa, 2017), as published and in a consistent, high-breakdown version."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.least_trimmed import trimmed_coef
from robustgee._estimators.m.problem import MState
from robustgee._estimators.m.solver import FittedMModel, MSolver
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Pilot, Solver
from robustgee._estimators.specification import FitOptions
from robustgee._estimators.spread import inlier_scale
from robustgee._families.laws import Law
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured, WorkingStructure
from robustgee.exceptions import FitError
from robustgee.norms import LeastSquares, Tukey

# With few rows or subjects a trimmed fit overfits some of them, and its residuals understate the spread. The starting
# scale is widened after Rousseeuw and Leroy's (1987) factor 1 + 5 / (N - p). The final scale does not keep it.
_SMALL_SAMPLE = 5


def widening(panel: Panel) -> float:
    """The factor on the scale of a trimmed start: ``1 + 5 (p / N + 1 / K)``, for N rows of K subjects."""
    return 1 + _SMALL_SAMPLE * (panel.predictor.n_coef / panel.n_rows + 1 / panel.n_subjects)


@dataclass(frozen=True)
class TrimmedSolver(Solver[MState]):
    """A trimmed start, then a biweight M-step with the family's bias correction."""

    law: Law
    structure: WorkingStructure
    keep: float
    options: FitOptions

    @property
    def _m_solver(self) -> MSolver:
        return MSolver(
            Tukey(), self.law, self.structure, maxiter=self.options.maxiter, dep_updates=self.options.dep_updates
        )

    def _solve(self, panel: Panel, start: Array | None) -> Solution[MState]:
        coef = trimmed_coef(panel, self.law, self.keep, self.options.seed, start)
        return self._m_solver.solve_from(panel, coef, widening(panel))

    def pilot(self, panel: Panel, start: Array | None) -> Pilot:
        with np.errstate(all="ignore"):
            coef = trimmed_coef(panel, self.law, self.keep, self.options.seed, start, is_rough=True)
        mean = self.law.mean(panel, coef)[0]
        spread = self.law.spread(mean, 1.0)
        if self.law.free_dispersion:
            residuals = ((panel.endog - mean) / spread)[panel.varying]
            spread = spread * widening(panel) * inlier_scale(residuals)
        return Pilot(coef, mean, spread)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[MState]) -> Equation:
        return self._m_solver.evaluate(panel, coef, like)

    def independent(self) -> "TrimmedSolver":
        return replace(self, structure=Independence(), options=replace(self.options, dep_updates=None))

    def describe(self, panel: Panel, solution: Solution[MState]) -> FittedMModel:
        return FittedMModel(self.law, panel, solution)

    def unstructured(self) -> "TrimmedSolver":
        return replace(self, structure=Unstructured(method="pairwise"), options=replace(self.options, dep_updates=1))


class PublishedTrimmedSolver(TrimmedSolver):
    """From the classical fit, refit classical GEE to the rows with the smallest raw residuals, and repeat."""

    @property
    def _m_solver(self) -> MSolver:
        return replace(super()._m_solver, norm=LeastSquares())

    def _solve(self, panel: Panel, start: Array | None) -> Solution[MState]:
        fit = self._m_solver.solve(panel, start)
        n_kept = max(round(self.keep * panel.n_rows), len(fit.coef) + 1)
        # The set of kept rows can cycle, so the iteration ends when any earlier set comes back.
        visited: set[bytes] = set()
        while len(visited) < self.options.maxiter:
            mean = self.law.mean(panel, fit.coef)[0]
            sizes = np.abs(panel.endog - mean)
            cut = np.partition(sizes, n_kept - 1)[n_kept - 1]
            # Rows tied at the cut are all kept, so that their order cannot matter.
            closest = sizes <= cut * (1 + 1e-9)
            if closest.tobytes() in visited:
                break
            visited.add(closest.tobytes())
            kept = closest
            part = panel.take_rows(kept)
            try:
                fit = self._m_solver.solve(part, fit.coef)
            except FitError as error:
                raise FitError(
                    f"The rows that trimming kept cannot be fitted: raise keep, or use refine=True. {error}"
                ) from None
        if part.grid.n_visits < panel.grid.n_visits and self.structure.is_full_matrix:
            raise FitError("Trimming removed a whole visit. Raise keep, or use refine=True.")
        mean = self.law.mean(panel, fit.coef)[0]
        return replace(
            fit,
            mean=mean,
            spread=np.broadcast_to(self.law.spread(mean, fit.scale), panel.n_rows),
            weights=kept.astype(float),
            equation=fit.equation.on_all_rows(panel, kept),
            converged=fit.converged and len(visited) < self.options.maxiter,
            n_iter=len(visited),
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[MState]) -> Equation:
        kept = like.weights > 0
        return self._m_solver.evaluate(panel.take_rows(kept), coef, like).on_all_rows(panel, kept)
