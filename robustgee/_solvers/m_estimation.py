"""M-estimation for clustered data (Jung and Therneau, 2002), for every family."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._messages import FitError
from robustgee._numerics.fixed_point import TOLERANCE, OutOfRange, Root
from robustgee._numerics.linalg import gram
from robustgee._solvers.m_equation import POOLED, Weighting
from robustgee._solvers.m_problem import MOptions, Problem
from robustgee._solvers.solution import Drop, Equation, Solution, Solver, no_objective
from robustgee._solvers.spread import check_visits
from robustgee._solvers.start import initial_coef
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured
from robustgee.norms import Huber, LeastSquares, Median

_ROUGH = 1e-2
# In residual standard deviations: far below the Monte Carlo error of any bootstrap.
_REPLICATE = 2e-5


@dataclass(frozen=True)
class MSolver(MOptions, Solver):
    def independent(self) -> "MSolver":
        return replace(self, structure=Independence(), scale_by=None, dep_updates=None)

    def unstructured(self) -> "MSolver":
        # Example 5 of the paper, whose weights come from the independence fit.
        scale_by = "visit" if self.law.symmetric else None
        return replace(self, structure=Unstructured(method="jung_therneau"), scale_by=scale_by, dep_updates=1)

    def _solve(self, panel: Panel, start: Array | None) -> Solution:
        if not self.norm._is_auto:
            return self.solve_from(panel, start)
        pilot = replace(self, norm=Huber()).solve_from(panel, start)
        fits = [
            replace(self, norm=norm).solve_from(panel, pilot.coef) for norm in self.norm._candidates(pilot.scale**0.5)
        ]
        return min(fits, key=lambda fit: (not fit.converged or POOLED in fit.cautions, _log_variance(fit.equation)))

    def solve_from(self, panel: Panel, coef: Array | None, spread_factor: float = 1.0) -> Solution:
        """Solve from the given coefficients, or from a monotone fit under independence."""
        problem, root, weighting = self._stages(panel, coef, spread_factor, TOLERANCE)
        return problem.solution(root, weighting)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        if self.norm._is_auto:
            return super().replicate(panel, start)
        with np.errstate(all="ignore"):
            root = self._stages(panel, start, 1.0, _REPLICATE)[1]
        return root.value[: len(start)] if root.converged else None

    def _stages(
        self, panel: Panel, coef: Array | None, spread_factor: float, tolerance: float
    ) -> tuple[Problem, Root, Weighting]:
        self.structure._check(panel)
        if self.scale_by == "visit":
            check_visits(panel)
        problem = Problem(self, panel)
        weighting = plain = Weighting(Independence(), problem.root_weights)
        is_plain = isinstance(self.structure, Independence) and self.learned_by is None
        roots = [Root(problem.state(initial_coef(panel, self.law) if coef is None else coef, spread_factor), True, 0)]

        def run(problem: Problem, weighting: Weighting, tolerance: float = tolerance, learn: bool = False) -> None:
            try:
                roots.append(problem.iterate(roots[-1].value, weighting, tolerance, learn))
            except OutOfRange:
                # An earlier stage that ran to the edge, as under separation, is reported as not converged.
                if roots[-1].converged:
                    raise

        if coef is None and (self.norm.redescending or not is_plain):
            gentle = replace(self, norm=Huber()) if self.norm.redescending else self
            run(Problem(gentle, panel, problem), plain, tolerance=_ROUGH)
        if is_plain:
            run(problem, plain)
            if isinstance(self.norm, Median):
                roots.append(problem.exact_median(roots[-1].value, problem.rows(roots[-1].value).spread))
        elif self.dep_updates is None:
            run(problem, plain, learn=True)
            weighting = problem.learn(problem.rows(roots[-1].value), plain)
        elif self.dep_updates == 0:
            weighting = replace(plain, structure=self.structure._fixed(panel))
            run(problem, weighting)
        else:
            run(problem, plain)
            for _ in range(self.dep_updates):
                weighting = problem.learn(problem.rows(roots[-1].value), plain)
                run(problem, weighting)
        return problem, replace(roots[-1], n_iter=sum(root.n_iter for root in roots)), weighting

    def _held(self, panel: Panel, like: Solution) -> tuple[Problem, Weighting, Array | float | None]:
        """The problem, weighting and spread of an earlier fit."""
        norm = self.norm._with(like.details["c"]) if self.norm._is_auto else self.norm
        problem = Problem(replace(self, norm=norm), panel)
        weighting = Weighting(like.structure, problem.root_weights, like.details["size"], like.details["gain"])
        spread = like.spread if norm._rescales else like.scale**0.5
        return problem, weighting, spread if self.law.symmetric else None

    def evaluate(self, panel: Panel, coef: Array, like: Solution) -> Equation:
        problem, weighting, _ = self._held(panel, like)
        rows = problem.rows(np.append(coef, like.details["state"]), exact=True)
        return problem.equation(rows, weighting)[0]

    def drop(self, panel: Panel, solution: Solution, matrix: Array, values: Array) -> Drop:
        if not self.law.symmetric:
            raise no_objective("a fit for this family solves an equation whose variance moves with the mean")
        if not isinstance(self.norm, LeastSquares) and not isinstance(self.structure, Independence):
            raise no_objective("with a working correlation, robust scores are not the gradient of any objective")
        null_panel = panel.restrict(matrix, values)
        full, weighting, spread = self._held(panel, solution)
        null = self._held(null_panel, solution)[0]
        root = null.iterate(initial_coef(null_panel, self.law), weighting, spread=spread)
        if isinstance(self.norm, Median):
            root = null.exact_median(root.value, spread)
        if not root.converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        rise = null.objective(root.value, weighting, spread) - full.objective(solution.coef, weighting, spread)
        return Drop(2 * rise, solution.equation)


def _log_variance(equation: Equation) -> float:
    return float(np.linalg.slogdet(gram(equation.subject_scores))[1] - 2 * np.linalg.slogdet(equation.bread)[1])
