"""A solved problem, with everything that inference needs to revisit it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.solution import Equation, Solution, Solver
from robustgee._families.laws import Law
from robustgee._inference.leverage import Leverage
from robustgee._numerics.linalg import by_row, gram
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A row that all but determines its own fitted mean would otherwise have a residual over a spread of zero.
_MOST_EXPLAINED = 0.9


@dataclass(frozen=True, eq=False)
class Fit:
    """``anchored`` says that the user chose the start, so that the usual one may lead to another root."""

    solver: Solver
    panel: Panel
    solution: Solution
    anchored: bool = field(default=False, kw_only=True)

    def start_for(self, panel: Panel) -> Array | None:
        """Where a side fit with the same parameters starts: if anchored, as near to this fit as it can."""
        if not self.anchored:
            return None
        own, other = self.panel.predictor, panel.predictor
        if other.n_coef == own.n_coef:
            return other.coef(own.params(self.solution.coef))
        origin = own.coef(other.origin)
        directions = np.array([own.coef(other.origin + column) - origin for column in other.basis.T])
        directions = directions.reshape(other.n_coef, own.n_coef)
        weighted = directions @ gram(self.equation.design)
        return np.linalg.solve(weighted @ directions.T, weighted @ (self.solution.coef - origin))

    def refit(self, solver: Solver, panel: Panel, purpose: str, start: Array | None = None) -> "Fit":
        """A side fit for a test, which must converge to be of any use."""
        try:
            solution = solver.solve(panel, self.start_for(panel) if start is None else start)
        except FitError as error:
            raise FitError(f"The {purpose} failed. {error}") from None
        if not solution.converged:
            raise FitError(f"The {purpose} did not converge. Raise maxiter in fit(), or use wald_test.")
        return Fit(solver, panel, solution, anchored=self.anchored)

    @property
    def equation(self) -> Equation:
        return self.solution.equation

    @property
    def law(self) -> Law:
        """The solver's, with any shape that was estimated."""
        return self.solver.law.as_fitted(self.solution.family)

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage(self.panel, self.equation.design)

    @property
    def standardized_residuals(self) -> Array:
        """The fitted mean's model-based variance is taken off a marginal residual's."""
        panel, solution = self.panel, self.solution
        slope = self.solver.law.mean(panel, solution.coef)[1]
        gradient = by_row(slope / solution.spread, panel.predictor.jacobian(solution.coef))
        explained = ((gradient @ self.equation.naive) * gradient).sum(axis=1)
        if solution.expected is not None:
            return (panel.endog - solution.expected) / solution.expected_spread
        return (panel.endog - solution.mean) / solution.spread / np.sqrt(1 - np.minimum(explained, _MOST_EXPLAINED))

    def with_equation(self, equation: Equation) -> "Fit":
        """The same rows under another equation, such as the one at a null hypothesis."""
        return Fit(self.solver, self.panel, replace(self.solution, equation=equation))
