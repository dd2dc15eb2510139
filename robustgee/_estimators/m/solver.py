"""M-estimation for clustered data (Jung and Therneau, 2002), for every family."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.m.distributional import DistributionalProblem
from robustgee._estimators.m.equation import POOLED, Weighting
from robustgee._estimators.m.problem import MOptions, MState, Problem
from robustgee._estimators.m.symmetric import SymmetricProblem
from robustgee._estimators.solution import Drop, Equation, Pilot, Solution, Solver, no_objective
from robustgee._estimators.spread import check_visits
from robustgee._estimators.start import initial_coef
from robustgee._numerics.fixed_point import TOLERANCE, OutOfRange, Root
from robustgee._numerics.linalg import gram
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured
from robustgee.exceptions import FitError
from robustgee.norms import Huber

# In residual standard deviations: near enough for a stage that only supplies a start.
_ROUGH = 1e-2
# Near enough to tell wild responses from the others.
_PILOT = 0.1
# In residual standard deviations: far below the Monte Carlo error of any bootstrap.
_REPLICATE = 2e-5


@dataclass(frozen=True)
class MSolver(MOptions, Solver[MState]):
    def independent(self) -> "MSolver":
        return replace(self, structure=Independence(), scale_by=None, dep_updates=None)

    def unstructured(self) -> "MSolver":
        # Example 5 of the paper, whose weights come from the independence fit.
        scale_by = "visit" if self.law.median_scale else None
        return replace(self, structure=Unstructured(method="jung_therneau"), scale_by=scale_by, dep_updates=1)

    def naive_replication(self, panel: Panel) -> float:
        # As in statsmodels, this one covariance reads the weights as frequencies.
        return float(np.mean(panel.case_weights))

    def _problem(self, panel: Panel, sibling: Problem | None = None) -> Problem:
        return (SymmetricProblem if self.law.median_scale else DistributionalProblem)(self, panel, sibling)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[MState]:
        if not self.norm.tuning_is_auto:
            return self.solve_from(panel, start)
        pilot = replace(self, norm=Huber()).solve_from(panel, start)
        unit = 1.0 if self.norm.rescales else pilot.scale**0.5
        norms = [self.norm.with_tuning(c * unit) for c in self.norm.tuning_choices]
        fits = [replace(self, norm=norm).solve_from(panel, pilot.coef) for norm in norms]
        return min(fits, key=lambda fit: (not fit.converged or POOLED in fit.cautions, _log_variance(fit.equation)))

    def pilot(self, panel: Panel, start: Array | None) -> Pilot | None:
        if not self.norm.downweights:
            return None
        problem = replace(self, norm=Huber())._problem(panel)
        with np.errstate(all="ignore"):
            first = problem.state(initial_coef(panel, self.law) if start is None else start, 1.0)
            state = problem.iterate(first, Weighting(Independence(), problem.root_weights), _PILOT).value
            rows = problem.rows(state)
        return Pilot(state[: problem.n_coef], rows.mean, rows.spread)

    def solve_from(self, panel: Panel, coef: Array | None, spread_factor: float = 1.0) -> Solution[MState]:
        """Solve from the given coefficients, or from a monotone fit under independence."""
        problem, root, weighting = self._stages(panel, coef, spread_factor, TOLERANCE)
        return problem.solution(root, weighting)

    def solve_for_weighting(self, panel: Panel, start: Array | None) -> Solution[MState]:
        """The fit with a blank equation, for an estimator that takes over its spread and structure."""
        with np.errstate(all="ignore"):
            problem, root, weighting = self._stages(panel, start, 1.0, TOLERANCE)
            return problem.solution(root, weighting, blank=True)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        if self.norm.tuning_is_auto:
            return super().replicate(panel, start)
        with np.errstate(all="ignore"):
            root = self._stages(panel, start, 1.0, _REPLICATE)[1]
        return root.value[: len(start)] if root.converged else None

    def _stages(
        self, panel: Panel, coef: Array | None, spread_factor: float, tolerance: float
    ) -> tuple[Problem, Root, Weighting]:
        self.structure.check_layout(panel)
        if self.scale_by == "visit":
            check_visits(panel)
        problem = self._problem(panel)
        weighting = plain = Weighting(Independence(), problem.root_weights)
        is_plain = not self.structure.correlates and self.learned_by is None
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
            run(gentle._problem(panel, problem), plain, tolerance=_ROUGH)
        if is_plain:
            run(problem, plain)
            roots += problem.polish(roots[-1])
        elif self.dep_updates is None or (self.dep_updates == 0 and self.learned_by):
            run(problem, plain, learn=True)
            weighting = problem.learn(problem.rows(roots[-1].value), plain)
        elif self.dep_updates == 0:
            weighting = replace(plain, structure=self.structure.held(panel))
            run(problem, weighting)
        else:
            run(problem, plain)
            for _ in range(self.dep_updates):
                weighting = problem.learn(problem.rows(roots[-1].value), plain)
                run(problem, weighting)
        return problem, replace(roots[-1], n_iter=sum(root.n_iter for root in roots)), weighting

    def _tuned(self, like: Solution[MState]) -> "MSolver":
        return (
            replace(self, norm=self.norm.with_tuning(like.tuning)) if like.tuning and self.norm.tuning_is_auto else self
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[MState]) -> Equation:
        problem = self._tuned(like)._problem(panel)
        rows = problem.rows(np.append(coef, like.state.dispersion), exact=True)
        return problem.equation(rows, _weighting(problem, like))[0]

    def drop(self, panel: Panel, solution: Solution[MState], null_panel: Panel, start: Array | None) -> Drop:
        if not self.law.median_scale:
            raise no_objective("a fit for this family solves an equation whose variance moves with the mean")
        if self.norm.downweights and self.structure.correlates:
            raise no_objective("with a working correlation, robust scores are not the gradient of any objective")
        full, null = (SymmetricProblem(self._tuned(solution), each) for each in (panel, null_panel))
        full.held_spread = null.held_spread = solution.spread if self.norm.rescales else solution.scale**0.5
        weighting = _weighting(full, solution)
        root = null.iterate(initial_coef(null_panel, self.law) if start is None else start, weighting)
        root = [root, *null.polish(root)][-1]
        if not root.converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        rise = null.objective(root.value, weighting) - full.objective(solution.coef, weighting)
        return Drop(2 * rise, solution.equation)


def _weighting(problem: Problem, like: Solution[MState]) -> Weighting:
    return Weighting(like.structure, problem.root_weights, like.state.size, like.state.gain)


def _log_variance(equation: Equation) -> float:
    return float(np.linalg.slogdet(gram(equation.subject_scores))[1] - 2 * np.linalg.slogdet(equation.bread)[1])
