"""M-estimation for clustered data (Jung and Therneau, 2002), for every family."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.fitted import FittedModel
from robustgee._estimators.m.correction import Corrected
from robustgee._estimators.m.distributional import DistributionalProblem
from robustgee._estimators.m.equation import POOLED, Weighting
from robustgee._estimators.m.problem import MOptions, MState, Problem
from robustgee._estimators.m.symmetric import SymmetricProblem
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Drop, Pilot, Solver, no_objective
from robustgee._estimators.spread import check_strata
from robustgee._estimators.start import initial_coef
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import TOLERANCE, OutOfRange, Root
from robustgee._numerics.linalg import gram
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured
from robustgee.exceptions import FitError
from robustgee.norms import Huber, LeastSquares

# The tolerance, in residual standard deviations, of a stage that only supplies a start.
_ROUGH = 1e-2
# The tolerance of a pilot fit, which only has to tell wild responses from the others.
_PILOT = 0.1
# The tolerance of a bootstrap replicate, which is far below the Monte Carlo error of any bootstrap.
_REPLICATE = 2e-5

# A response is ordinary if one at least as extreme has more than this chance.
_ORDINARY_CHANCE = 0.01


@dataclass(frozen=True)
class MSolver(MOptions, Solver[MState]):
    """The solver of the M-estimating equation. With ``LeastSquares`` as its norm, it fits classical GEE."""

    @property
    def rejects(self) -> bool:
        return self.norm.redescending

    def independent(self) -> "MSolver":
        return replace(self, structure=Independence(), scale_by=None, dep_updates=None)

    def unstructured(self) -> "MSolver":
        # Example 5 of the paper, whose weights come from the independence fit.
        scale_by = "visit" if self.law.median_scale else None
        return replace(self, structure=Unstructured(method="jung_therneau"), scale_by=scale_by, dep_updates=1)

    def naive_replication(self, panel: Panel) -> float:
        # As in statsmodels, this one covariance reads the weights as frequencies.
        return float(np.mean(panel.case_weights))

    def describe(self, panel: Panel, solution: Solution[MState]) -> "FittedMModel":
        return FittedMModel(self.law, panel, solution, self.mallows)

    def _problem(self, panel: Panel, sibling: Problem | None = None) -> Problem:
        if self.law.median_scale:
            return SymmetricProblem(self, panel, sibling)
        return DistributionalProblem(self, panel, sibling)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[MState]:
        if not self.norm.tuning_is_auto:
            return self.solve_from(panel, start)
        # Try each tuning constant from a Huber fit. The choices are in standard deviations, and so are converted for a
        # norm in the units of the response.
        pilot = replace(self, norm=Huber()).solve_from(panel, start)
        unit = 1.0 if self.norm.rescales else pilot.scale**0.5
        norms = [self.norm.with_tuning(c * unit) for c in self.norm.tuning_choices]
        fits = [replace(self, norm=norm).solve_from(panel, pilot.coef) for norm in norms]
        return min(fits, key=_tuning_criterion)

    def pilot(self, panel: Panel, start: Array | None) -> Pilot | None:
        if not self.norm.downweights:
            return None
        problem = replace(self, norm=Huber())._problem(panel)
        with np.errstate(all="ignore"):
            state = problem.state(self._start(panel, start), spread_factor=1.0)
            state = problem.iterate(state, Weighting(Independence(), problem.root_weights), _PILOT).value
            rows = problem.rows(state)
        return Pilot(state[: problem.n_coef], rows.mean, rows.spread)

    def _start(self, panel: Panel, coef: Array | None) -> Array:
        """The given coefficients, or else the default start."""
        return initial_coef(panel, self.law) if coef is None else coef

    def solve_from(self, panel: Panel, coef: Array | None, spread_factor: float = 1.0) -> Solution[MState]:
        """Solve from the given coefficients, or from a monotone fit under independence.

        ``spread_factor`` widens the starting spread, for a law whose dispersion is solved for.
        """
        problem, root, weighting = self._stages(panel, coef, spread_factor, TOLERANCE)
        return problem.solution(root, weighting)

    def solve_for_weighting(self, panel: Panel, start: Array | None) -> Solution[MState]:
        """The fit with a blank equation, for an estimator that takes over its spread and structure."""
        with np.errstate(all="ignore"):
            problem, root, weighting = self._stages(panel, start, spread_factor=1.0, tolerance=TOLERANCE)
            return problem.solution(root, weighting, blank=True)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        if self.norm.tuning_is_auto:
            return super().replicate(panel, start)
        with np.errstate(all="ignore"):
            _, root, _ = self._stages(panel, start, spread_factor=1.0, tolerance=_REPLICATE)
        return root.value[: len(start)] if root.converged else None

    def _stages(
        self, panel: Panel, coef: Array | None, spread_factor: float, tolerance: float
    ) -> tuple[Problem, Root, Weighting]:
        """Solve in stages, each of which starts from the root of the one before.

        The result holds the problem, the last root with the iterations of all stages, and the final weighting.
        """
        self.structure.check_layout(panel)
        check_strata(panel, self.scale_by)
        problem = self._problem(panel)
        independence = Weighting(Independence(), problem.root_weights)
        needs_weighting = self.structure.correlates or self.weight_by is not None
        state = problem.state(self._start(panel, coef), spread_factor)
        roots = [Root(state, converged=True, n_iter=0)]

        def run(problem: Problem, weighting: Weighting, tolerance: float = tolerance, reestimate: bool = False) -> None:
            try:
                roots.append(problem.iterate(roots[-1].value, weighting, tolerance, reestimate))
            except OutOfRange:
                # An earlier stage that ran to the edge, as under separation, is reported as not converged.
                if roots[-1].converged:
                    raise

        def weighting_at_last_root() -> Weighting:
            return problem.estimate_weighting(problem.rows(roots[-1].value), independence)

        if coef is None and (self.norm.redescending or needs_weighting):
            # A redescending norm and an estimated weighting both need a good start.
            monotone = replace(self, norm=Huber()) if self.norm.redescending else self
            run(monotone._problem(panel, problem), independence, tolerance=_ROUGH)

        weighting = independence
        if not needs_weighting:
            run(problem, weighting)
            roots += problem.polish(roots[-1])
        elif self.dep_updates is None or (self.dep_updates == 0 and self.weight_by):
            # Even where the structure is held, the weights under scale_by are estimated at every step.
            run(problem, independence, reestimate=True)
            weighting = weighting_at_last_root()
        elif self.dep_updates == 0:
            weighting = replace(independence, structure=self.structure.held(panel))
            run(problem, weighting)
        else:
            run(problem, independence)
            for _ in range(self.dep_updates):
                weighting = weighting_at_last_root()
                run(problem, weighting)
        n_iter = sum(root.n_iter for root in roots)
        return problem, replace(roots[-1], n_iter=n_iter), weighting

    def _tuned(self, like: Solution[MState]) -> "MSolver":
        """This solver with an automatic tuning constant fixed at the value that the given fit chose."""
        if like.tuning and self.norm.tuning_is_auto:
            return replace(self, norm=self.norm.with_tuning(like.tuning))
        return self

    def evaluate(self, panel: Panel, coef: Array, like: Solution[MState]) -> Equation:
        problem = self._tuned(like)._problem(panel)
        rows = problem.rows(np.append(coef, like.state.dispersion), exact=True)
        equation, _ = problem.equation(rows, _weighting(problem, like))
        return equation

    def drop(self, panel: Panel, solution: Solution[MState], null_panel: Panel, start: Array | None) -> Drop:
        if not self.law.median_scale:
            raise no_objective("a fit for this family solves an equation whose variance moves with the mean")
        if self.norm.downweights and self.structure.correlates:
            raise no_objective("with a working correlation, robust scores are not the gradient of any objective")
        solver = self._tuned(solution)
        full = SymmetricProblem(solver, panel)
        null = SymmetricProblem(solver, null_panel)
        # Both objectives use the spread and the weighting of the full fit, so that they can be compared.
        spread = solution.spread if self.norm.rescales else solution.scale**0.5
        full.held_spread = spread
        null.held_spread = spread
        weighting = _weighting(full, solution)
        root = null.iterate(self._start(null_panel, start), weighting)
        polished = null.polish(root)
        if polished:
            root = polished[-1]
        if not root.converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        rise = null.objective(root.value, weighting) - full.objective(solution.coef, weighting)
        return Drop(2 * rise, solution.equation)


def _weighting(problem: Problem, like: Solution[MState]) -> Weighting:
    """The weighting of an earlier fit, for a problem on the same rows."""
    return Weighting(like.structure, problem.root_weights, like.state.size, like.state.gain)


def _tuning_criterion(fit: Solution[MState]) -> tuple[bool, float]:
    """The key to minimise over tuning constants.

    Fits that did not converge, or whose bread was pooled, come last. The rest are in order of the log determinant of
    their sandwich covariance.
    """
    is_unreliable = not fit.converged or POOLED in fit.cautions
    _, log_det_meat = np.linalg.slogdet(gram(fit.equation.subject_scores))
    _, log_det_bread = np.linalg.slogdet(fit.equation.bread)
    return is_unreliable, float(log_det_meat - 2 * log_det_bread)


@dataclass(frozen=True, eq=False)
class FittedMModel(FittedModel[MState]):
    """An M-fit. Under a skewed family, its bias correction assumes the family's distribution."""

    mallows: bool = False

    def tails(self) -> tuple[Array, Array] | None:
        panel = self.panel
        fitted = Corrected.of(panel, self.law, LeastSquares(), self.solution.mean, self.solution.state.dispersion)
        return fitted.law.distribution(panel.endog, fitted.mean, fitted.dispersion, panel.trials)

    @cached_property
    def outlier_weights(self) -> Array:
        """A count or an event of ordinary chance is no outlier, whatever its standardised residual."""
        tails = self.tails() if self.law.discrete and self.solution.weights.min() < 1 else None
        if tails is None:
            return self.solution.weights
        is_ordinary = np.minimum(tails[1], 1 - tails[0]) > _ORDINARY_CHANCE
        exog = self.panel.predictor.exog
        of_leverage = leverage_weights(exog[:, continuous_columns(exog)]) if self.mallows else 1.0
        return np.where(is_ordinary, of_leverage, self.solution.weights)
