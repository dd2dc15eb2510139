"""GEE for the cumulative model, with one score for each row however many categories there are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from statsmodels.genmod.families import Family

from robustgee._data.panel.panel import Panel
from robustgee._estimators.fitted import FittedModel
from robustgee._estimators.ordinal.equation import WorkingEquation
from robustgee._estimators.ordinal.independence import Profile
from robustgee._estimators.ordinal.problem import Problem
from robustgee._estimators.ordinal.thresholds import ThresholdErrors
from robustgee._estimators.solution import Equation, Solution, State
from robustgee._estimators.solver import Drop, Solver, no_objective
from robustgee._families.distribution import Cumulative
from robustgee._families.laws import Law
from robustgee._families.ordinal import Ordinal
from robustgee._numerics.fixed_point import Root
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured, WorkingStructure
from robustgee.exceptions import FitError
from robustgee.norms import Huber


@dataclass(frozen=True, eq=False)
class OrdinalState(State):
    """The J distinct responses in order, the J - 1 thresholds between them, and each row's normal deviate.

    The thresholds belong with the covariates as the user gave them, and not with the centred ones. The independence fit
    that gave them their shape has the slopes ``independence_params``, and thresholds higher by ``independence_shift``.
    """

    values: Array
    thresholds: Array
    residuals: Array
    independence_params: Array
    independence_shift: float

    @property
    def deviates(self) -> Array:
        return self.residuals

    def distribution(self, law: Law, family: Family) -> Cumulative:
        return Ordinal(family).cumulative(self.values, self.thresholds)

    def with_dispersion_of(self, other: Self) -> Self:
        return other

    def without_rows(self) -> Self:
        return replace(self, residuals=np.empty(0))


@dataclass(frozen=True)
class OrdinalSolver(Solver[OrdinalState]):
    """The solver of an ordinal fit. ``mallows`` and ``dep_updates`` are as for an M-estimator."""

    law: Ordinal
    structure: WorkingStructure
    mallows: bool = False
    maxiter: int = 200
    dep_updates: int | None = None

    # The fit begins with a concave likelihood.
    depends_on_start = False

    @property
    def rejects(self) -> bool:
        return False

    def independent(self) -> "OrdinalSolver":
        return replace(self, structure=Independence(), dep_updates=None)

    def unstructured(self) -> "OrdinalSolver":
        return replace(self, structure=Unstructured(method="jung_therneau"), dep_updates=1)

    def naive_replication(self, panel: Panel) -> float:
        # As in statsmodels and polr, this one covariance reads the weights as frequencies.
        return float(np.mean(panel.case_weights))

    def problem(self, panel: Panel) -> Problem:
        return Problem(panel, self.law.latent, self.mallows)

    def describe(self, panel: Panel, solution: Solution[OrdinalState]) -> "FittedOrdinal":
        return FittedOrdinal(self.law, panel, solution, self)

    def _stages(self, problem: Problem, start: Array | None) -> tuple[Array, Root, WorkingStructure | None]:
        """Fit under independence, and from there under the structure.

        The result holds the independence fit's point, and the last root with the iterations of all stages. It also
        holds the structure that this root was found under, unless that is to be estimated at the root.
        """
        self.structure.check_layout(problem.panel)
        first = problem.maximize(problem.start(start), self.maxiter)
        if not self.structure.correlates:
            return first.value, first, self.structure
        roots = [first]
        structure = None
        if self.dep_updates is None:
            roots.append(problem.iterate(first.value, self.structure, True, self.maxiter))
        elif self.dep_updates == 0:
            structure = self.structure.held(problem.panel)
            roots.append(problem.iterate(first.value, structure, False, self.maxiter))
        else:
            for _ in range(self.dep_updates):
                structure = problem.working(roots[-1].value, self.structure, reestimate=True).weighting.structure
                roots.append(problem.iterate(roots[-1].value, structure, False, self.maxiter))
        last = Root(roots[-1].value, first.converged and roots[-1].converged, sum(root.n_iter for root in roots))
        return first.value, last, structure

    def _solve(self, panel: Panel, start: Array | None) -> Solution[OrdinalState]:
        problem = self.problem(panel)
        first, root, structure = self._stages(problem, start)
        working = problem.working(root.value, structure or self.structure, reestimate=structure is None)
        profile = problem.profile(first) if self.structure.correlates else Profile(problem.design, working.likelihood)
        coef = root.value[: problem.n_coef]
        predictor = working.likelihood.predictor
        fitted = self.law.cumulative(problem.values, working.likelihood.thresholds)
        mean, spread = fitted.mean_and_spread(predictor)
        thresholds = fitted.thresholds + problem.predictor.at_centre(coef)
        first_coef = first[: problem.n_coef]
        state = OrdinalState(
            values=problem.values,
            thresholds=thresholds,
            residuals=fitted.deviates(problem.category, predictor),
            independence_params=problem.predictor.params(first_coef),
            independence_shift=float(first[problem.n_coef] + problem.predictor.at_centre(first_coef) - thresholds[0]),
        )
        return Solution(
            coef=coef,
            mean=mean,
            spread=spread,
            scale=1.0,
            weights=np.ones(panel.n_rows) * problem.leverage,
            family=self.law.family,
            structure=working.weighting.structure,
            equation=self._equation(problem, working, profile),
            converged=root.converged,
            n_iter=root.n_iter,
            state=state,
        )

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        with np.errstate(all="ignore"):
            _, root, _ = self._stages(self.problem(panel), start)
        return root.value[: len(start)] if root.converged else None

    def _equation(self, problem: Problem, working: WorkingEquation, profile: Profile) -> Equation:
        equation = working.linearized(profile, problem.leverage)
        if self.structure.is_full_matrix and self.dep_updates != 0:
            return replace(equation, estimated="matrix")
        return equation

    def revisit(self, problem: Problem, coef: Array, like: Solution[OrdinalState]) -> WorkingEquation:
        """The equation at these slopes, with the thresholds and the structure of a fit to the same rows."""
        structure = like.structure if self.structure.correlates else self.structure
        return problem.working(_point(problem, coef, like.state.thresholds), structure)

    def independence_profile(self, problem: Problem, state: OrdinalState) -> Profile:
        """The equations of the independence fit that gave this state's thresholds their shape."""
        coef = problem.predictor.coef(state.independence_params)
        return problem.profile(_point(problem, coef, state.thresholds + state.independence_shift))

    def evaluate(self, panel: Panel, coef: Array, like: Solution[OrdinalState]) -> Equation:
        problem = self.problem(panel)
        working = self.revisit(problem, coef, like)
        if self.structure.correlates:
            return self._equation(problem, working, self.independence_profile(problem, like.state))
        return self._equation(problem, working, Profile(problem.design, working.likelihood))

    def drop(self, panel: Panel, solution: Solution[OrdinalState], null_panel: Panel, start: Array | None) -> Drop:
        if self.structure.correlates:
            raise no_objective("with a working correlation, an ordinal fit maximises no likelihood")
        null = self.problem(null_panel)
        root = null.maximize(null.start(start), self.maxiter)
        if not root.converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        full = self.independence_profile(self.problem(panel), solution.state)
        return Drop(2 * (full.likelihood.value - null.likelihood(root.value).value), solution.equation)


def _point(problem: Problem, coef: Array, thresholds: Array) -> Array:
    """The point with these coefficients, and with these thresholds of the uncentred covariates."""
    return np.append(coef, thresholds - problem.predictor.at_centre(coef))


@dataclass(frozen=True, eq=False)
class FittedOrdinal(FittedModel[OrdinalState]):
    solver: OrdinalSolver

    @cached_property
    def problem(self) -> Problem:
        return self.solver.problem(self.panel)

    def further_parameters(self) -> ThresholdErrors:
        profile = self.solver.independence_profile(self.problem, self.solution.state)
        return ThresholdErrors(self.problem, profile, self.solution.equation)

    @property
    def linear_predictor(self) -> Array:
        return self.panel.predictor.value(self.solution.coef) + self.problem.predictor.at_centre(self.solution.coef)

    @property
    def expected(self) -> Array:
        """The median."""
        distribution = self.distribution.whole
        return distribution.values[distribution.median_category(self.linear_predictor)]

    @property
    def deviates(self) -> Array:
        return self.solution.state.residuals

    @cached_property
    def outlier_weights(self) -> Array:
        """No response is down-weighted, so these are the weights that Huber's norm would give."""
        return Huber().weights(self.deviates) * self.solution.weights

    def tails(self) -> tuple[Array, Array]:
        below, above = self.distribution.whole.tails(self.problem.category, self.linear_predictor)
        return below, 1 - above
