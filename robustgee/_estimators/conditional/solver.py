"""GEE on conditional residuals, from a high-breakdown start."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.conditional import working
from robustgee._estimators.conditional.equation import linearize
from robustgee._estimators.conditional.iteration import Iteration
from robustgee._estimators.conditional.parameters import Parameters
from robustgee._estimators.conditional.precision import Precision
from robustgee._estimators.conditional.weighing import DEFAULT_NORM
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.m.problem import VISIT_SPREAD_NOISE
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.solution import Equation, Solution, Solver, State
from robustgee._estimators.specification import FitOptions
from robustgee._estimators.spread import Limits, check_positive, check_visits, inlier_scale, robust_spread, voting_rows
from robustgee._estimators.trimmed.solver import widening
from robustgee._families.laws import Law
from robustgee._typing import Array
from robustgee.cov_struct import Cholesky, Independence, Unstructured, WorkingStructure
from robustgee.exceptions import FitError
from robustgee.norms import Norm, Tukey

# At the start, the share of the variance that lies between neighbouring rows is taken to be within these bounds.
_WITHIN = 1e-4, 0.9
# Under scale_by="mean" the means that set the spreads are the start's, and are then renewed so many times.
_MEAN_ROUNDS = 3
# Errors with under this share of the variance are rounding, or exact fits.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True, eq=False)
class ConditionalState(State):
    """The iteration where it ended. ``log_means`` are those that ``scale_by="mean"`` used."""

    theta: Array
    unit: float
    added: Array
    subject_weights: Array
    log_means: Array | None = None


@dataclass(frozen=True)
class ConditionalSolver(Solver[ConditionalState]):
    norm: Norm
    law: Law
    structure: WorkingStructure
    scale_by: str | None
    options: FitOptions

    def independent(self) -> "ConditionalSolver":
        options = replace(self.options, dep_updates=None)
        return ConditionalSolver(self.norm, self.law, Independence(), self.scale_by, options)

    def unstructured(self) -> "ConditionalSolver":
        return replace(self.independent(), structure=Unstructured(method="pairwise"))

    @property
    def _is_held(self) -> bool:
        return self.options.dep_updates == 0

    def _covariance(self, panel: Panel, structure: WorkingStructure) -> Parameters:
        return working.parameters_of(structure, panel, self._is_held)

    def _parameters(self, panel: Panel, structure: WorkingStructure, log_means: Array | None) -> Parameters:
        """Case weights that differ within a subject act as precisions, as they do under marginal residuals."""
        fixed = None if panel.weights is None else np.sqrt(panel.expand(panel.means(panel.weights)) / panel.weights)
        design = None if log_means is None else log_means[:, None]
        if self.scale_by == "visit" and not isinstance(structure, Cholesky):
            design = (np.eye(panel.grid.n_visits) - panel.grid.counts / panel.n_rows)[panel.grid.column, 1:]
        return replace(self._covariance(panel, structure), fixed_spread=fixed, spread_design=design)

    def _log_means(self, panel: Panel, mean: Array) -> Array | None:
        """A Cholesky structure has each visit's variance already, so there only the differences within visits count."""
        if self.scale_by != "mean":
            return None
        check_positive(mean)
        logs, column = np.log(mean), panel.grid.column
        centres = (
            (np.bincount(column, logs) / panel.grid.counts)[column]
            if isinstance(self.structure, Cholesky)
            else logs.mean()
        )
        return np.round(logs - centres, 12)

    def _iteration(self, panel: Panel, parameters: Parameters, coef: Array, theta: Array, unit: float) -> Iteration:
        iteration = Iteration(panel, self.law, parameters, coef, theta, unit)
        iteration.held = self._is_held
        return iteration

    def _first_coef(self, panel: Panel, start: Array | None) -> Array:
        if panel.predictor.is_linear and self.norm.downweights:
            return trimmed_coef(panel, self.law, HALF, self.options.seed, start, is_rough=True)
        norm = Tukey() if self.norm.downweights else self.norm
        return MSolver(norm, self.law, Independence()).solve(panel, start).coef

    def _begin(self, panel: Panel, start: Array | None, limits: Limits) -> Iteration:
        self.structure.check_layout(panel)
        coef = self._first_coef(panel, start)
        mean = self.law.mean(panel, coef)[0]
        residuals, relative = panel.endog - mean, np.ones(panel.n_rows)
        if self.scale_by:
            if self.scale_by == "visit":
                check_visits(panel)
            relative = relative * robust_spread(panel, residuals, mean, self.scale_by, limits.floor)[1]
            limits.check(relative)
            relative /= np.exp(np.log(relative).mean())
        residuals = residuals / relative
        voting = residuals[panel.varying][voting_rows(panel, residuals)[panel.varying]]
        unit = inlier_scale(voting) * widening(panel) if self.norm.downweights else float(residuals.std())
        limits.check(unit := max(unit, limits.floor))
        structure, z = self.structure.held(panel) if self._is_held else self.structure, residuals / unit
        parameters = self._parameters(panel, structure, self._log_means(panel, mean))
        if parameters.dense is not None and not self._is_held:
            parameters = parameters.with_dense(structure.estimate(panel, Tukey().psi(z), z))
        earlier, later = panel.neighbours()
        within = inlier_scale(z[later] - z[earlier]) ** 2 / 2 if len(later) else 1.0
        theta = (
            working.theta_of(structure, parameters) if self._is_held else parameters.start(np.clip(within, *_WITHIN))
        )
        if parameters.spread_design is not None:
            count = parameters.spread_design.shape[1]
            theta[len(theta) - count :] = np.linalg.lstsq(parameters.spread_design, np.log(relative), rcond=None)[0]
        iteration = self._iteration(panel, parameters, coef, theta, unit)
        iteration.least_variance = max((limits.floor / unit) ** 2, _LEAST_SHARE / 10)
        return iteration

    def _solve(self, panel: Panel, start: Array | None) -> Solution[ConditionalState]:
        limits, maxiter = Limits.of(panel), self.options.maxiter
        iteration = self._begin(panel, start, limits)
        if not self.norm.downweights:
            converged = iteration.run(self.norm, maxiter)
        else:
            # Whatever the norm, the covariance comes from the default one, for which its correction holds.
            iteration.start()
            converged = iteration.run(DEFAULT_NORM, maxiter)
            for _ in range(_MEAN_ROUNDS * (self.scale_by == "mean")):
                log_means = self._log_means(panel, iteration.mean)
                iteration.parameters = self._parameters(panel, iteration.parameters.dense or self.structure, log_means)
                converged = iteration.run(DEFAULT_NORM, maxiter)
            if repr(self.norm) != repr(DEFAULT_NORM):
                converged = iteration.run(self.norm, maxiter, covariance=False) and converged
        if iteration.theta[0] <= _LEAST_SHARE:
            raise FitError(
                "Most responses follow exactly from their subject's others, so there is no spread within subjects to "
                "judge them by. Look for a response that is constant within subjects, or use residuals='marginal'."
            )
        return self._solution(iteration, converged, limits)

    def _fitted(self, iteration: Iteration) -> tuple[WorkingStructure, float, Array]:
        """The structure, the scale, and each row's spread."""
        parameters, variance = iteration.parameters, iteration.precision.variance
        scale = float(iteration.theta[: parameters.n_variances].sum()) * iteration.unit**2
        spread = variance.scaled(np.full(iteration.panel.n_rows, np.sqrt(scale)), 1)
        return working.structure_of(self.structure, parameters, iteration.theta), scale, spread

    def _equation(self, iteration: Iteration) -> Equation:
        equation = linearize(iteration, self.norm)
        if self.structure.is_full_matrix and not self._is_held:
            return replace(equation, estimated="matrix")
        return (
            replace(equation, estimated="variances", noise=VISIT_SPREAD_NOISE) if self.scale_by == "visit" else equation
        )

    def _solution(self, iteration: Iteration, converged: bool, limits: Limits) -> Solution[ConditionalState]:
        panel, precision, unit = iteration.panel, iteration.precision, iteration.unit
        mean, (residuals, judged, _) = iteration.mean, iteration.judge(self.norm)
        structure, scale, spread = self._fitted(iteration)
        rows, subjects = iteration.row_weights, panel.expand(precision.subject_weights)
        # A row that loses its weight through its subject is judged against the population.
        by_own = rows <= subjects
        log_means, power = None, None
        if self.scale_by == "mean" and iteration.parameters.spread_design is not None:
            log_means = iteration.parameters.spread_design[:, 0]
            power = float(iteration.theta[-1]) if log_means.any() else None
        return Solution(
            coef=iteration.coef,
            mean=mean,
            spread=spread,
            scale=scale,
            weights=rows * subjects,
            family=self.law.family,
            structure=structure,
            equation=self._equation(iteration),
            converged=converged,
            n_iter=iteration.n_iter,
            state=ConditionalState(iteration.theta, unit, precision.added, precision.subject_weights, log_means),
            tuning=getattr(self.norm, "c", None),
            power=power,
            cautions=tuple(limits.cautions(np.sqrt(iteration.theta[0]) * unit)) if self.norm.downweights else (),
            expected=mean + by_own * unit * (residuals - judged.residuals[:, 0]),
            expected_spread=unit * np.sqrt(np.where(by_own, precision.variances, precision.variance.variances)),
        )

    def resume(self, panel: Panel, coef: Array, like: Solution[ConditionalState]) -> Iteration:
        """The iteration at the covariance and weights of a fit to the same rows."""
        state, parameters = like.state, self._parameters(panel, like.structure, like.state.log_means)
        iteration = self._iteration(panel, parameters, coef, state.theta, state.unit)
        iteration.precision = Precision(parameters.variance(state.theta), state.added, state.subject_weights)
        return iteration

    def evaluate(self, panel: Panel, coef: Array, like: Solution[ConditionalState]) -> Equation:
        iteration = self.resume(panel, coef, like)
        iteration.run(self.norm, self.options.maxiter, covariance=False, coefficients=False)
        return self._equation(iteration)
