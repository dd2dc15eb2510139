"""The classical fit beside the robust one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustgee._analysis.study import Study, StudyFit
from robustgee._estimators.specification import FitOptions
from robustgee._inference.fit import Fit
from robustgee._inference.testing.reference import ratio
from robustgee._messages import number
from robustgee._typing import Array

# A coefficient is moved if the classical estimate is more than this many robust standard errors away.
_MOVED = 1.0
# The summary gives at most so many classical values.
_MOST_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each parameter's robust and classical estimate, and the second minus the first in robust standard errors."""

    names: list[str]
    robust: Array
    classical: Array
    shifts: Array
    is_intercept: Array

    @classmethod
    def of(cls, study: Study, fit: Fit, classical: Fit, errors: Array) -> Self:
        predictor = fit.panel.predictor
        robust = predictor.params(fit.solution.coef)
        unweighted = predictor.params(classical.solution.coef)
        is_intercept = np.isin(study.names, ("Intercept", "const"))
        return cls(study.names, robust, unweighted, ratio(unweighted - robust, errors), is_intercept)

    @property
    def moved(self) -> Array:
        """The parameters that differ much, the largest shift first and the intercept last."""
        sizes = np.nan_to_num(np.abs(self.shifts))
        order = np.lexsort((-sizes, self.is_intercept))
        return order[sizes[order] > _MOVED]

    def describe(self, param: int) -> str:
        return f"{self.names[param]!r} is {number(self.classical[param])} there and {number(self.robust[param])} here"

    def notes(self) -> list[str]:
        """The summary's line on the coefficients that differ much, if any do."""
        moved = self.moved
        if not len(moved):
            return []
        listed = "; ".join(self.describe(param) for param in moved[:_MOST_SHOWN])
        if len(moved) > _MOST_SHOWN:
            listed += f"; and {len(moved) - _MOST_SHOWN} more"
        return [f"The classical fit differs by over one standard error: {listed}. See outliers()."]


def classical_fit(study: Study, options: FitOptions, fit: Fit, constraints: tuple[str, ...] = ()) -> StudyFit:
    """The same model on the same rows, with every weight at 1."""
    specification = study.specification.classical()
    twin = replace(study, specification=specification, law=specification.law(study.dataset, study.order))
    solver = specification.solver(twin.law, options)
    # A dropout model is fitted again, since the robust fit has kept wild responses out of it.
    panel = twin.with_dropout(fit.panel, solver, None)[0]
    # The robust estimate is a near start, and one that outliers cannot have spoiled.
    refit = fit.refit(solver, panel, "classical fit", fit.solution.coef)
    return StudyFit(solver, panel, refit.solution, twin, options, constraints, anchored=fit.anchored)
