"""What the estimators of a whole visit covariance share."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from statsmodels.genmod.families import Family

from robustgee._data.dataset import Dataset
from robustgee._data.panel.panel import Panel
from robustgee._estimators.m.specification import MSpecification, least_squares_like
from robustgee._estimators.solution import Equation, Solution, State
from robustgee._estimators.specification import Specification
from robustgee._estimators.spread import Limits, robust_spread
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import Root
from robustgee._typing import Array
from robustgee.cov_struct import Cholesky
from robustgee.cov_struct._resolve import StructureLike, resolve_structure

# Skewness is judged without the standardised residuals beyond this, which are outliers.
_SKEW_WITHIN = 3.5
# Skewness matters from this value. It is a round figure, well under the 1.4 at which the level benchmark's tests fail.
_MATERIAL_SKEW = 0.4
# Skewness is clear if it is this many standard errors from zero.
_CLEAR = 3.0

#: What the estimators of a whole covariance say about what they do not take.
MATRIX_REMEDIES = {
    "family": "It takes the plain Gaussian family with the identity link only. Use robust_gee.",
    "dep_updates": "It estimates the mean and covariance together, so dep_updates and sensitivity_params do not apply. "
    "Use robust_gee with cov_struct='cholesky'.",
}


@dataclass(frozen=True, eq=False)
class MatrixState(State):
    """The state of a fit that estimates the ``covariance`` (m, m) of the m visits."""

    covariance: Array


M = TypeVar("M", bound=MatrixState)


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixSpecification(Specification[M]):
    """Base class of the estimators that fit a linear mean and the whole visit covariance together."""

    maxiter = 500

    @classmethod
    def _structure(cls, cov_struct: StructureLike | None) -> Cholesky:
        """The structure that reports the covariance. Raise if the user asked for less than a full matrix."""
        if cov_struct is not None and not resolve_structure(cov_struct).is_full_matrix:
            raise ValueError(
                f"{cls.function} estimates the whole visit covariance and takes no other cov_struct. "
                "Leave it out, or use robust_gee."
            )
        return Cholesky()

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        if not (law.constant_spread and law.is_linear):
            raise ValueError(f"{self.function} has no other link or variance function. {MATRIX_REMEDIES['family']}")

    def pooled_residuals(self, panel: Panel, solution: Solution[M]) -> None:
        return None

    def classical(self) -> MSpecification:
        return least_squares_like(self)

    def scale_meaning(self) -> str:
        return "a robust standard deviation, from the mean of the visits' variances"


def visit_scales(panel: Panel, residuals: Array, limits: Limits) -> Array:
    """A robust standard deviation for each of the m visits."""
    scales = np.empty(panel.grid.n_visits)
    _, spread, _ = robust_spread(panel, residuals, residuals, "visit", limits.floor)
    scales[panel.grid.column] = spread
    limits.check(scales)
    return scales


def matrix_solution(
    panel: Panel, family: Family, coef: Array, weights: Array, equation: Equation, root: Root, state: M
) -> Solution[M]:
    """The Solution of a linear model with a fitted covariance."""
    variances = state.covariance.diagonal()
    scale = float(variances.mean())
    spread = np.sqrt(variances)[panel.grid.column]
    return Solution(
        coef=coef,
        mean=panel.predictor.value(coef),
        spread=spread,
        scale=scale,
        weights=weights,
        family=family,
        structure=Cholesky(state.covariance / scale),
        equation=equation,
        converged=root.converged,
        n_iter=root.n_iter,
        state=state,
        cautions=tuple(Limits.of(panel).cautions(spread)),
    )


def is_skewed(panel: Panel, solution: Solution[M]) -> bool:
    """Whether the bulk of the residuals is clearly and materially skewed."""
    z = (panel.endog - solution.mean) / solution.spread
    inside = np.abs(z) < _SKEW_WITHIN
    z = np.where(inside, (z - z[inside].mean()) / z[inside].std(), 0)
    # Subtracting 3 z leaves the total as it is, and makes the standard error allow for the estimated centre.
    by_subject = panel.sums(z**3 - 3 * z)
    material = _MATERIAL_SKEW * inside.sum()
    clear = _CLEAR * by_subject.std() * np.sqrt(len(by_subject))
    return bool(abs(by_subject.sum()) > max(material, clear))
