"""Gill's (2000) estimator: the normal likelihood, with Huber's loss of the whitened residuals for their squares.

It minimises ``E[z psi(z)] log det(V) / 2 + sum of rho(z)``. The expectation is at the normal, and makes the variances
consistent there. REML adds the log determinant of the information to that of V.

Huber's loss depends on the root of V that whitens r into z. The errors are whitened first, by their innovations under
AR(1), and then each layer of random effects by its symmetric root.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.normal import NormalModel
from robustgee._estimators.conditional.search.start import StartingScale
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.conditional.weights import normal_mean
from robustgee._estimators.mixed.solver import FittedMixedModel, MixedSolver
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.spread import Limits
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.layers import Layer
from robustgee._numerics.linalg import by_row, gram, invert
from robustgee._typing import Array
from robustgee.norms import LeastSquares

# The search has converged if the objective divided by N is no steeper than this in any unconstrained parameter.
_FLAT = 1e-4
# No unconstrained parameter needs to go below this.
_LOWEST = -25
# The step of the objective's numerical derivatives.
_STEP = 1e-7
# With case weights, the coefficients and the variance parameters take at most so many turns.
_MOST_SEARCHES = 20


@dataclass(frozen=True)
class GillSolver(MixedSolver):
    def _within_share(self, scale: StartingScale, parameters: Parameters) -> float:
        return scale.within_share(parameters.layout)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[ConditionalState]:
        limits = Limits.of(panel)
        model = self._starting_model(panel, start, limits)
        unconstrained = _unconstrained(model.parameters, model.theta)
        n_iter = 0
        # Without case weights, one search is enough. With them, the coefficients minimise another objective than the
        # variance parameters do, so the two are solved in turn.
        for _ in range(_MOST_SEARCHES):
            model, search = self._search(model, unconstrained)
            n_iter += search.nit
            unconstrained = search.x
            model, has_best_coef = self._with_best_coef(_at_unconstrained(model, unconstrained))
            gradient = optimize.approx_fprime(unconstrained, self._objective, _STEP, model)
            converged = bool(has_best_coef and np.abs(gradient).max() < _FLAT)
            if model.case_weights is None or search.nit <= 1:
                break

        # No row has an added variance, so the rest of the solution is that of least squares.
        solution = replace(self, norm=LeastSquares())._solution(model, converged, n_iter, limits)
        weights = np.clip(self.norm.weights(_whitened(model)[0]), 0, 1)
        return replace(solution, weights=weights, equation=self._equation(model), tuning=getattr(self.norm, "c", None))

    def _objective(self, unconstrained: Array, model: NormalModel) -> float:
        """The objective divided by N, at these variance parameters and the model's coefficients."""
        trial = _at_unconstrained(model, unconstrained)
        z, design = _whitened(trial)
        log_det = trial.precision.log_det()
        if self.options.reml:
            log_det += np.linalg.slogdet(gram(design))[1]
        return float(self._consistency_factor * log_det / 2 + self.norm.rho(z).sum()) / len(z)

    @cached_property
    def _consistency_factor(self) -> float:
        return normal_mean(lambda z: z * self.norm.psi(z))

    def _search(self, model: NormalModel, first: Array) -> tuple[NormalModel, optimize.OptimizeResult]:
        """Minimise over the variance parameters. Without case weights, the coefficients follow them meanwhile."""

        def value_and_gradient(unconstrained: Array) -> tuple[float, Array]:
            nonlocal model
            if model.case_weights is None:
                # The objective is flat in the best coefficients, so its gradient can still hold them fixed.
                model = self._with_best_coef(_at_unconstrained(model, unconstrained))[0]
            gradient = optimize.approx_fprime(unconstrained, self._objective, _STEP, model)
            return self._objective(unconstrained, model), gradient

        search = optimize.minimize(
            value_and_gradient,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=[(_LOWEST, None)] * len(first),
            options={"maxiter": self.options.maxiter, "ftol": 1e-14, "gtol": 1e-7},
        )
        return model, search

    def _with_best_coef(self, model: NormalModel) -> tuple[NormalModel, bool]:
        """The model at the M-estimate for its covariance, and whether reweighted least squares converged to that."""
        z, design = _whitened(model)
        case_weights = 1.0 if model.case_weights is None else model.case_weights

        def update(move: Array) -> tuple[Array, Array]:
            residuals = z - design @ move
            inverse = invert(gram(design, case_weights * self.norm.weights(residuals) + 1e-10))
            score = (case_weights * self.norm.psi(residuals)) @ design
            return inverse @ score, np.sqrt(inverse.diagonal() * len(z))

        root = fixed_point(update, np.zeros(design.shape[1]), self.options.maxiter)
        return model.with_coef(model.mean.coef + model.settings.unit * root.value), root.converged

    def _equation(self, model: NormalModel) -> Equation:
        z, design = _whitened(model)
        root_weights = 1.0 if model.case_weights is None else np.sqrt(model.case_weights)
        design = by_row(root_weights / model.settings.unit, design)
        slopes = self.norm.psi_deriv(z)
        subject_scores = model.panel.sums(by_row(root_weights * self.norm.psi(z), design))
        information = gram(design)

        # The model-based covariance is equation 2.9 of Cucos's thesis, with the expectations at the normal.
        mean_square = normal_mean(lambda x: self.norm.psi(x) ** 2)
        mean_slope = normal_mean(lambda x: x * self.norm.psi(x))
        inverse = invert(information)
        naive = mean_square / mean_slope**2 * inverse @ gram(by_row(root_weights, design)) @ inverse
        return Equation(
            design=design,
            subject_scores=subject_scores,
            bread=gram(design, slopes + 1e-8),
            naive=naive,
            pooled=(subject_scores.sum(axis=0), slopes.mean() * information),
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[ConditionalState]) -> Equation:
        return self._equation(self.model_at(panel, coef, like))

    def describe(self, panel: Panel, solution: Solution[ConditionalState]) -> FittedMixedModel:
        """No row has an added variance, so the random effects are predicted as by least squares."""
        classical = MixedSolver(LeastSquares(), self.law, self.structure, None, self.options)
        return _FittedByGill(self.law, panel, solution, classical)


class _FittedByGill(FittedMixedModel):
    def variance_information(self) -> None:
        return None


def _whitened(model: NormalModel) -> tuple[Array, Array]:
    """The whitened residuals and the whitened design."""
    covariance = model.precision.covariance
    both = replace(covariance, layers=_separate_layers(covariance.layers)).whiten(
        np.column_stack([model.mean.residuals, model.design])
    )
    return both[:, 0], both[:, 1:]


def _separate_layers(layers: list[Layer]) -> list[Layer]:
    """The layers, with one for each independent variance component of an inner level. That fixes the root of V."""
    separate = []
    for layer in layers[:-1]:
        variances = layer.covariance.diagonal()
        if len(variances) == 1 or (layer.covariance != np.diag(variances)).any():
            separate.append(layer)
            continue
        for column, variance in zip(layer.columns.T, variances, strict=True):
            separate.append(Layer(layer.groups, column[:, None], np.array([[variance]])))
    return [*separate, layers[-1]]


def _at_unconstrained(model: NormalModel, unconstrained: Array) -> NormalModel:
    theta = _constrained(model.parameters, unconstrained)
    return model.with_theta(theta)


def _constrained(parameters: Parameters, unconstrained: Array) -> Array:
    """theta, from the log variance of the errors, a Cholesky factor of each G, and a transformed correlation."""
    theta = unconstrained.copy()
    theta[0] = np.exp(unconstrained[0])
    for term, place in zip(parameters.terms, parameters.term_slices, strict=True):
        root = np.tril(term.matrix(unconstrained[place]))
        theta[place] = term.entries(root @ root.T)
    if parameters.serial:
        lowest, highest = parameters.serial_range
        share_of_range = (1 + np.tanh(unconstrained[parameters.serial_index])) / 2
        theta[parameters.serial_index] = lowest + (highest - lowest) * share_of_range
    return theta


def _unconstrained(parameters: Parameters, theta: Array) -> Array:
    """The inverse of ``_constrained``, for a start in which every G is diagonal."""
    unconstrained = np.append(np.log(theta[0]), np.sqrt(np.abs(theta[1:])))
    if parameters.serial:
        lowest, highest = parameters.serial_range
        share_of_range = (theta[parameters.serial_index] - lowest) / (highest - lowest)
        unconstrained[parameters.serial_index] = np.arctanh(np.clip(2 * share_of_range - 1, -0.99, 0.99))
    return unconstrained
