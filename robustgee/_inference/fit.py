"""A solved problem, with everything that inference needs to revisit it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.solution import Equation, Solution, Solver
from robustgee._inference.leverage import Leverage
from robustgee._numerics.linalg import by_row
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A row that all but determines its own fitted mean would otherwise have a residual over a spread of zero.
_MOST_EXPLAINED = 0.9


@dataclass(frozen=True, eq=False)
class Fit:
    solver: Solver
    panel: Panel
    solution: Solution

    @classmethod
    def solved(cls, solver: Solver, panel: Panel, purpose: str) -> "Fit":
        """A side fit for a test, which must converge to be of any use."""
        try:
            solution = solver.solve(panel)
        except FitError as error:
            raise FitError(f"The {purpose} failed. {error}") from None
        if not solution.converged:
            raise FitError(f"The {purpose} did not converge. Raise maxiter in fit(), or use wald_test.")
        return cls(solver, panel, solution)

    @property
    def equation(self) -> Equation:
        return self.solution.equation

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage(self.panel, self.equation.design)

    @property
    def standardized_residuals(self) -> Array:
        """The fitted mean's model-based variance is taken off the residual's."""
        panel, solution = self.panel, self.solution
        slope = self.solver.law.mean(panel, solution.coef)[1]
        gradient = by_row(slope / solution.spread, panel.predictor.jacobian(solution.coef))
        explained = ((gradient @ self.equation.naive) * gradient).sum(axis=1)
        return (panel.endog - solution.mean) / solution.spread / np.sqrt(1 - np.minimum(explained, _MOST_EXPLAINED))

    def with_equation(self, equation: Equation) -> "Fit":
        """The same rows under another equation, such as the one at a null hypothesis."""
        return Fit(self.solver, self.panel, replace(self.solution, equation=equation))
