"""RobustGrowthCurve: one weight for each subject's whole curve."""

from typing import Any, Self

import numpy as np
import pandas as pd

from robustgee._messages import proportion
from robustgee._models.visit_matrix import VisitMatrixModel
from robustgee._results.special import GrowthCurveResults
from robustgee._solvers.growth_curve import GrowthCurveSolver
from robustgee._solvers.solution import Solution
from robustgee._typing import Array


class RobustGrowthCurve(VisitMatrixModel):
    """Satoh, Yanagihara and Kamo's growth curve model, which down-weights whole subjects.

    It needs a few common visits, which subjects may miss, and over twice as many subjects at each visit
    as there are visits.

    Parameters
    ----------
    endog, exog, groups, time, missing, offset, weights
        As in :class:`RobustGEE`. The family is Gaussian, and the covariance is estimated in full.
    alpha : float
        The tail of the fitted distribution of distances in which a subject has no weight.
    """

    __module__ = "robustgee"
    _title = "Robust Growth Curve"
    _function = "growth_curve"
    _results_class = GrowthCurveResults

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
        alpha: float = 0.01,
        **unknown: Any,
    ) -> None:
        self._setup(locals())

    @classmethod
    def from_matrices(cls, Y: Any, A: Any, X: Any, alpha: float = 0.01) -> Self:
        """The model ``Y = A Theta X + E``, in the paper's notation.

        ``Y`` is subjects by visits, with NaN at missed visits. ``A`` is subjects by k between-subject
        covariates, and ``X`` is q within-subject terms by visits. The coefficients are Theta row by row.
        """
        responses, within = pd.DataFrame(Y), pd.DataFrame(X)
        between = pd.DataFrame(A)
        if isinstance(Y, pd.DataFrame) and isinstance(A, pd.DataFrame) and not between.index.equals(responses.index):
            between = between.loc[responses.index]
        (n_subjects, n_visits), labels = responses.shape, responses.index
        if len(between) != n_subjects or within.shape[1] != n_visits:
            raise ValueError(
                f"Y is {responses.shape}, so A needs {n_subjects} rows and X needs {n_visits} columns, "
                f"but they are {between.shape} and {within.shape}."
            )
        rows = between.columns if isinstance(A, pd.DataFrame) else [f"a{i}" for i in between.columns]
        terms = within.index if isinstance(X, pd.DataFrame) else [f"x{i}" for i in within.index]
        names = [f"{row}:{term}" for row in rows for term in terms]
        exog = pd.DataFrame(np.kron(between.to_numpy(float), within.to_numpy(float).T), columns=names)
        groups = pd.Series((labels if labels.is_unique else pd.RangeIndex(n_subjects)).repeat(n_visits), name="subject")
        time = pd.Categorical.from_codes(np.tile(np.arange(n_visits), n_subjects), responses.columns, ordered=True)
        model = cls(pd.Series(responses.to_numpy().ravel(), name="Y"), exog, groups, time, alpha=alpha)
        model._options["within"] = within.to_numpy(float, copy=True)
        return model

    @property
    def _within(self) -> Array | None:
        return self._options["within"]

    def _configure(self, **options: Any) -> None:
        self._options = {"alpha": proportion("alpha", options["alpha"]), "within": options.get("within")}

    def _solver(self, maxiter: int, dep_updates: int | None, seed: int) -> GrowthCurveSolver:
        self._refuse_dep_updates(dep_updates)
        return GrowthCurveSolver(self._law, self._options["alpha"], maxiter, seed)

    def _describe(self, solution: Solution) -> tuple[list[tuple[str, str]], list[str]]:
        details = solution.details
        rejected = int((details["subject_weights"] == 0).sum())
        note = (
            f"Squared distances: a gamma law with {details['df']:.3f} degrees of freedom puts the cut-off at "
            f"{details['cutoff']:.3f}. Subjects beyond it, with no weight: {rejected}."
        )
        if rejected > 0.2 * len(details["subject_weights"]):
            note += " With so many rejected, p-values err on the large side; el_gee keeps those subjects' other rows."
        return [("Norm:", f"subject biweight (alpha={self._options['alpha']:g})")], [note]
