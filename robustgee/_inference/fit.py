"""A solved problem, with everything that inference needs to revisit it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustgee._data.panel import Panel
from robustgee._inference.covariance import RESAMPLED, Covariance, covariance, default_type
from robustgee._inference.leverage import Leverage
from robustgee._messages import FitError
from robustgee._solvers.m_estimation import MSolver
from robustgee._solvers.rank import RankSolver
from robustgee._solvers.solution import Equation, Solution, Solver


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

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage(self.panel, self.solution.equation.design)

    @property
    def naive_df(self) -> float:
        """Model-based rank inference is referred to t and F, as in the thesis."""
        return float(self.panel.n_rows - len(self.solution.coef)) if isinstance(self.solver, RankSolver) else np.inf

    def sandwich_for(self, name: str) -> str:
        """The named covariance, or the default where that one would take resampling."""
        return default_type(self.solution.equation) if name in RESAMPLED else name

    def covariance(self, name: str, equation: Equation | None = None) -> Covariance:
        """A covariance that needs no refit, of this fit's equation or of another on the same rows."""
        leverage = self.leverage if equation is None else Leverage(self.panel, equation.design)
        found = covariance(name, self.panel, equation or self.solution.equation, leverage, self.naive_df)
        if name == "naive" and isinstance(self.solver, MSolver) and self.panel.weights is not None:
            # As in statsmodels, this one covariance reads the weights as frequencies.
            return replace(found, matrix=found.matrix / self.panel.weights.mean())
        return found
