"""Gill's (2000) estimator: the normal likelihood, with Huber's loss of the whitened residuals for their squares."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from robustgee._data.panel import Panel
from robustgee._estimators.conditional.iteration import Iteration
from robustgee._estimators.conditional.parameters import Parameters
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.conditional.weighing import normal_mean
from robustgee._estimators.mixed.solver import MixedSolver
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.spread import Limits
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.linalg import by_row, gram, invert
from robustgee._typing import Array
from robustgee.norms import LeastSquares

# The search has converged if no unconstrained parameter has a steeper objective than this, for each row.
_FLAT = 1e-4
# No unconstrained parameter needs to go below minus this.
_FAR = 25


@dataclass(frozen=True)
class GillSolver(MixedSolver):
    def _whitened(self, iteration: Iteration) -> tuple[Array, Array]:
        both = iteration.precision.variance.whiten(np.column_stack([iteration.residuals, iteration.design]))
        return both[:, 0], both[:, 1:]

    def _place(self, iteration: Iteration, free: Array) -> None:
        iteration.theta = _constrained(iteration.parameters, free)
        iteration.weigh(np.ones(iteration.panel.n_rows), np.ones(iteration.panel.n_subjects))

    def _profile(self, iteration: Iteration) -> bool:
        """Move the coefficients to their best for the covariance."""
        (z, design), case = self._whitened(iteration), 1.0 if iteration.case_weights is None else iteration.case_weights

        def update(move: Array) -> tuple[Array, Array]:
            residuals = z - design @ move
            inverse = invert(gram(design, case * self.norm.weights(residuals) + 1e-10))
            return inverse @ ((case * self.norm.psi(residuals)) @ design), np.sqrt(inverse.diagonal() * len(z))

        root = fixed_point(update, np.zeros(design.shape[1]), self.options.maxiter)
        iteration.coef = iteration.coef + iteration.unit * root.value
        return root.converged

    def _solve(self, panel: Panel, start: Array | None) -> Solution[ConditionalState]:
        limits, huggins = Limits.of(panel), normal_mean(lambda z: z * self.norm.psi(z))
        iteration = self._begin(panel, start, limits)

        def objective(free: Array) -> float:
            self._place(iteration, free)
            z, design = self._whitened(iteration)
            log_det = iteration.precision.log_det() + self.options.reml * np.linalg.slogdet(gram(design))[1]
            return float(huggins * log_det / 2 + self.norm.rho(z).sum()) / panel.n_rows

        def profiled(free: Array) -> tuple[float, Array]:
            self._place(iteration, free)
            self._profile(iteration)
            return objective(free), optimize.approx_fprime(free, objective, 1e-7)

        first = _unconstrained(iteration.parameters, iteration.theta)
        options = {"maxiter": self.options.maxiter, "ftol": 1e-14, "gtol": 1e-7}
        found = optimize.minimize(
            profiled, first, jac=True, method="L-BFGS-B", bounds=[(-_FAR, None)] * len(first), options=options
        )
        self._place(iteration, found.x)
        converged, iteration.n_iter = self._profile(iteration) and np.abs(found.jac).max() < _FLAT, found.nit
        # No row has an added variance, so the rest of the solution is that of least squares.
        solution = replace(self, norm=LeastSquares())._solution(iteration, bool(converged), limits)
        weights = np.clip(self.norm.weights(self._whitened(iteration)[0]), 0, 1)
        return replace(
            solution, weights=weights, equation=self._equation(iteration), tuning=getattr(self.norm, "c", None)
        )

    def _equation(self, iteration: Iteration) -> Equation:
        (z, design), case = self._whitened(iteration), 1.0 if iteration.case_weights is None else iteration.case_weights
        design = by_row(np.sqrt(case) / iteration.unit, design)
        scores, slopes = self.norm.psi(z), self.norm.psi_deriv(z)
        subject_scores, pooled = (
            iteration.panel.sums(by_row(np.sqrt(case) * scores, design)),
            slopes.mean() * gram(design),
        )
        # Equation 2.9 of the thesis, with the expectations at the normal.
        factor, inverse = (
            normal_mean(lambda x: self.norm.psi(x) ** 2) / normal_mean(lambda x: x * self.norm.psi(x)) ** 2,
            invert(gram(design)),
        )
        naive = factor * inverse @ gram(by_row(np.sqrt(case), design)) @ inverse
        return Equation(
            design, subject_scores, gram(design, slopes + 1e-8), naive, pooled=(subject_scores.sum(axis=0), pooled)
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[ConditionalState]) -> Equation:
        return self._equation(self.resume(panel, coef, like))

    def predicted_effects(self, panel: Panel, solution: Solution[ConditionalState]) -> Array:
        return MixedSolver(LeastSquares(), self.law, self.structure, None, self.options).predicted_effects(
            panel, solution
        )


def _constrained(parameters: Parameters, free: Array) -> Array:
    """From the log of the errors' variance, Cholesky factors, and a transformed correlation."""
    theta = np.append(np.exp(free[0]), free[1:])
    for term, span in zip(parameters.terms, parameters.spans, strict=True):
        root = np.tril(term.matrix(free[span]))
        theta[span] = term.entries(root @ root.T)
    if parameters.serial:
        lowest, highest = parameters.serial_range
        theta[-1] = lowest + (highest - lowest) * (1 + np.tanh(free[-1])) / 2
    return theta


def _unconstrained(parameters: Parameters, theta: Array) -> Array:
    """The inverse, for a start whose covariances are diagonal."""
    free = np.append(np.log(theta[0]), np.sqrt(np.abs(theta[1:])))
    if parameters.serial:
        lowest, highest = parameters.serial_range
        free[-1] = np.arctanh(np.clip(2 * (theta[-1] - lowest) / (highest - lowest) - 1, -0.99, 0.99))
    return free
