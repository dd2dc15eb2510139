"""Trimmed GEE (Herawati and Nisa, 2017), as published and in a consistent, high-breakdown version."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._messages import FitError
from robustgee._solvers.laws import Law
from robustgee._solvers.least_trimmed import trimmed_coef
from robustgee._solvers.m_estimation import MSolver
from robustgee._solvers.solution import Equation, Solution, Solver
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured, WorkingStructure
from robustgee.norms import LeastSquares, Tukey


@dataclass(frozen=True)
class TrimmedSolver(Solver):
    """A trimmed start, then a biweight M-step with the family's bias correction."""

    law: Law
    structure: WorkingStructure
    keep: float
    maxiter: int = 200
    dep_updates: int | None = None
    seed: int = 0

    @property
    def _step(self) -> MSolver:
        return MSolver(Tukey(), self.law, self.structure, maxiter=self.maxiter, dep_updates=self.dep_updates)

    def _solve(self, panel: Panel, start: Array | None) -> Solution:
        coef = trimmed_coef(panel, self.law, self.keep, self.seed, start)
        # With few subjects a trimmed fit hugs some of them, and its residuals understate the spread.
        caution = 1 + 5 * len(coef) / panel.n_rows + 5 / panel.n_subjects
        return self._step.solve_from(panel, coef, caution)

    def evaluate(self, panel: Panel, coef: Array, like: Solution) -> Equation:
        return self._step.evaluate(panel, coef, like)

    def independent(self) -> "TrimmedSolver":
        return replace(self, structure=Independence(), dep_updates=None)

    def unstructured(self) -> "TrimmedSolver":
        return replace(self, structure=Unstructured(method="pairwise"), dep_updates=1)


class PublishedTrimmedSolver(TrimmedSolver):
    """From the classical fit, refit classical GEE to the rows with the smallest raw residuals, and repeat."""

    @property
    def _step(self) -> MSolver:
        return replace(super()._step, norm=LeastSquares())

    def _solve(self, panel: Panel, start: Array | None) -> Solution:
        fit = self._step.solve(panel, start)
        n_kept = max(round(self.keep * panel.n_rows), len(fit.coef) + 1)
        visited: set[bytes] = set()
        while len(visited) < self.maxiter:
            mean = self.law.mean(panel, fit.coef)[0]
            sizes = np.abs(panel.endog - mean)
            # Rows tied at the cut are all kept, so that their order cannot matter.
            closest = sizes <= np.partition(sizes, n_kept - 1)[n_kept - 1] * (1 + 1e-9)
            if closest.tobytes() in visited:
                break
            visited.add(closest.tobytes())
            kept = closest
            part = panel.take_rows(kept)
            try:
                fit = self._step.solve(part, fit.coef)
            except FitError as error:
                raise FitError(
                    f"The rows that trimming kept cannot be fitted: raise keep, or use refine=True. {error}"
                ) from None
        if part.grid.n_visits < panel.grid.n_visits and self.structure._is_full_matrix:
            raise FitError("Trimming removed a whole visit. Raise keep, or use refine=True.")
        mean = self.law.mean(panel, fit.coef)[0]
        return replace(
            fit,
            mean=mean,
            spread=np.broadcast_to(self.law.spread(mean, fit.scale), panel.n_rows),
            weights=kept.astype(float),
            equation=fit.equation.on_all_rows(panel, kept),
            converged=fit.converged and len(visited) < self.maxiter,
            n_iter=len(visited),
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution) -> Equation:
        kept = like.weights > 0
        return self._step.evaluate(panel.take_rows(kept), coef, like).on_all_rows(panel, kept)
