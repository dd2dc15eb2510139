"""A solved problem, with everything that inference needs to revisit it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.fitted import FittedModel
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Solver
from robustgee._families.laws import Law
from robustgee._inference.covariance.leverage import Leverage
from robustgee._inference.covariance.small_groups import variance_floor
from robustgee._messages import NoIndependentGroups
from robustgee._numerics.linalg import by_row, gram
from robustgee._typing import Array
from robustgee.exceptions import FitError

# The most of a row's variance that its fitted mean may account for. Without this cap, a row that all but determines
# its fitted mean would have its residual divided by zero.
_MOST_EXPLAINED = 0.9


@dataclass(frozen=True, eq=False)
class Fit:
    """A solver, the rows that it was given, and its solution.

    ``anchored`` says that the user chose the starting values. The usual start may then lead to another root, so
    every refit starts from this fit.
    """

    solver: Solver
    panel: Panel
    solution: Solution
    anchored: bool = field(default=False, kw_only=True)

    def start_for(self, panel: Panel) -> Array | None:
        """The starting coefficients for a refit to a panel with the same parameters, or None for the usual start.

        An anchored fit gives its estimate. If the panel is restricted, it gives the point that meets the restriction
        and is nearest to the estimate, in the metric ``X'X`` of the whitened design.
        """
        if not self.anchored:
            return None
        predictor = self.panel.predictor
        other = panel.predictor
        if other.n_coef == predictor.n_coef:
            return other.coef(predictor.params(self.solution.coef))
        # In this fit's working coefficients, the restricted model is the plane ``origin + coef @ directions``.
        origin = predictor.coef(other.origin)
        directions = np.array([predictor.coef(other.origin + column) - origin for column in other.basis.T])
        directions = directions.reshape(other.n_coef, predictor.n_coef)  # Keeps two axes if no direction is left.
        weighted = directions @ gram(self.equation.design)
        return np.linalg.solve(weighted @ directions.T, weighted @ (self.solution.coef - origin))

    def refit(self, solver: Solver, panel: Panel, purpose: str, start: Array | None = None) -> "Fit":
        """Another fit that a test needs. It must converge to be of any use, and ``purpose`` names it in the error."""
        try:
            if start is None:
                start = self.start_for(panel)
            solution = solver.solve(panel, start)
        except FitError as error:
            raise FitError(f"The {purpose} failed. {error}") from None
        if not solution.converged:
            raise FitError(
                f"The {purpose} did not converge. "
                "Raise maxiter in fit(). To test coefficients without a second fit, use wald_test."
            )
        return Fit(solver, panel, solution, anchored=self.anchored)

    def require_independent_subjects(self, what: str, remedy: str) -> None:
        if not self.panel.has_independent_subjects:
            raise NoIndependentGroups(
                f"{what} needs independent groups, and the crossed random effects leave none. {remedy}"
            )

    @cached_property
    def model(self) -> FittedModel:
        """What the estimator says about the parameters and the rows."""
        return self.solver.describe(self.panel, self.solution)

    @property
    def equation(self) -> Equation:
        return self.solution.equation

    @property
    def law(self) -> Law:
        """The solver's law, with any shape parameter at its estimate."""
        return self.solver.law.as_fitted(self.solution.family)

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage(self.panel, self.equation.design)

    @cached_property
    def variance_floor(self) -> tuple[Array, Array] | None:
        """The least default covariance, and the rejected subjects that call for it, if a small group has lost any."""
        if not self.solver.rejects or not self.panel.has_independent_subjects or self.model.distribution.n_variances:
            return None
        return variance_floor(self.panel, self.solution, self.solver.law)

    @property
    def standardized_residuals(self) -> Array:
        """Each residual over its standard deviation.

        For a marginal fit that is ``(y - mean) / (spread * sqrt(1 - h))``, where h is the model-based variance of the
        fitted mean over ``spread^2``. A conditional or mixed fit has ``(y - expected) / expected_spread``. That is
        conditional on the subject's other rows, except for a row whose subject has a lower weight than its own. A fit
        that does not link its mean has the normal deviate of the row's tail probability.
        """
        panel = self.panel
        solution = self.solution
        if solution.state.deviates is not None:
            return solution.state.deviates
        if solution.expected is not None:
            return (panel.endog - solution.expected) / solution.expected_spread
        mean_derivative = self.solver.law.mean(panel, solution.coef)[1]
        gradient = by_row(mean_derivative / solution.spread, panel.predictor.jacobian(solution.coef))
        explained = ((gradient @ self.equation.naive) * gradient).sum(axis=1)
        return (panel.endog - solution.mean) / solution.spread / np.sqrt(1 - np.minimum(explained, _MOST_EXPLAINED))

    def with_equation(self, equation: Equation) -> "Fit":
        """The same rows under another equation, such as the one at a null hypothesis."""
        return Fit(self.solver, self.panel, replace(self.solution, equation=equation))
