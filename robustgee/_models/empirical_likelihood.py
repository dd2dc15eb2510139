"""EmpiricalLikelihoodGEE: the mean and the visit covariance together."""

from typing import Any

from robustgee._inference.fit import Fit
from robustgee._models.base import check_refine
from robustgee._models.visit_matrix import VisitMatrixModel
from robustgee._results.special import EmpiricalLikelihoodResults
from robustgee._solvers.empirical_likelihood import LikelihoodSolver
from robustgee._solvers.solution import Solution, Solver
from robustgee._solvers.two_stage import TwoStageSolver
from robustgee._solvers.visit_matrix import is_skewed

_SKEWED = (
    "The residuals are skewed, which biases el_gee's intercept and trends in time and makes their p-values too "
    "small. Differences between arms are unaffected. Transform the response, or use robust_gee."
)


class EmpiricalLikelihoodGEE(VisitMatrixModel):
    """Fan and Xu's efficient robust estimator of a linear mean and its visit covariance.

    It needs a few common visits, which subjects may miss, and over twice as many subjects at each visit
    as there are visits.

    Parameters
    ----------
    endog, exog, groups, time, missing, offset, weights
        As in :class:`RobustGEE`. The family is Gaussian, and the covariance is estimated in full.
    refine : bool
        True iterates the mean, weights and covariance together. False is the paper's two-stage
        estimator, which is less efficient.
    """

    __module__ = "robustgee"
    _title = "Empirical Likelihood GEE"
    _function = "el_gee"
    _results_class = EmpiricalLikelihoodResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "drop",
        offset: Any = None,
        exposure: Any = None,
        *,
        weights: Any = None,
        refine: bool = True,
        **unknown: Any,
    ) -> None:
        self._setup(locals())

    def _configure(self, **options: Any) -> None:
        self._options = {"refine": check_refine(options["refine"])}

    def _solver(self, maxiter: int, dep_updates: int | None, seed: int) -> Solver:
        self._refuse_dep_updates(dep_updates)
        return (LikelihoodSolver if self._options["refine"] else TwoStageSolver)(self._law, maxiter, seed)

    def _describe(self, solution: Solution) -> tuple[list[tuple[str, str]], list[str]]:
        method = "iterated" if self._options["refine"] else "two-stage"
        return [("Method:", method), ("Norm:", f"exp(-{solution.details['tilt']:.3g} z^2) weights")], []

    def _cautions(self, fit: Fit) -> list[str]:
        return super()._cautions(fit) + [_SKEWED] * is_skewed(fit.panel, fit.solution)
