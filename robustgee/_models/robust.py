"""RobustGEE: M-estimation."""

from typing import Any

from robustgee._data.curves import NonlinearMean
from robustgee._data.dataset import Dataset
from robustgee._messages import choose
from robustgee._models.base import RobustModel
from robustgee._solvers.m_estimation import MSolver
from robustgee._solvers.solution import Solution
from robustgee.norms import LeastSquares, Norm, Winsorized
from robustgee.norms._resolve import Adapted, resolve_norm


def check_mean(mean: Any) -> NonlinearMean | None:
    if not (mean is None or isinstance(mean, NonlinearMean)):
        raise TypeError(f"mean must be an instance of robustgee.NonlinearMean, not {mean!r}.")
    return mean


class RobustGEE(RobustModel):
    """GEE with bounded scores: M-estimation, for every family.

    Parameters
    ----------
    endog, exog, groups : array_like
        The response, the design matrix and each row's subject. pandas objects are matched by index.
    time, family, cov_struct, missing, offset, exposure, weights
        As in :func:`robustgee.formula.api.robust_gee`, with arrays in place of column names.
    norm : str or Norm
        "huber", "tukey", "hampel", "median", "trimmed_mean" or "least_squares", an object from
        :mod:`robustgee.norms`, or a statsmodels ``RobustNorm``.
    scale_by : None, "visit" or "mean"
        Whether each visit has its own spread, or the spread is a power of the mean. Gaussian family only.
    leverage : None or "mallows"
        Whether to down-weight rows that are outlying in the continuous covariates.
    mean : NonlinearMean, optional
        A mean that is nonlinear in its parameters.
    """

    __module__ = "robustgee"
    _title = "Robust GEE"
    _function = "robust_gee"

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
        norm: Any = "huber",
        scale_by: str | None = None,
        leverage: str | None = None,
        mean: NonlinearMean | None = None,
        **unknown: Any,
    ) -> None:
        self._setup(locals())

    def _configure(self, **options: Any) -> None:
        norm = resolve_norm(options["norm"])
        if not isinstance(norm, Norm):
            raise ValueError(f"{norm!r} is a rank norm. Use RankGEE, or the formula function robust_gee.")
        self.norm, self._mean = norm, check_mean(options["mean"])
        self._options = {
            "norm": norm.norm if isinstance(norm, Adapted) else norm,
            "scale_by": choose("scale_by", options["scale_by"], (None, "visit", "mean")),
            "leverage": choose("leverage", options["leverage"], (None, "mallows")),
            "mean": self._mean,
        }

    def _needs_counts(self) -> bool:
        return not isinstance(self.norm, LeastSquares)

    def _check(self, dataset: Dataset) -> None:
        family = type(self.family).__name__
        if self._law.is_gaussian:
            return
        if self.norm._has_jumps or isinstance(self.norm, Winsorized):
            raise ValueError(
                f"The norm {self.norm!r} needs the Gaussian family. With {family}, use 'huber', 'tukey' or 'hampel'."
            )
        if self._options["scale_by"]:
            raise ValueError(f"scale_by needs the Gaussian family. The {family} family sets the spread itself.")

    def _solver(self, maxiter: int, dep_updates: int | None, seed: int) -> MSolver:
        mallows = self._options["leverage"] == "mallows"
        return MSolver(self.norm, self._law, self._structure, self._options["scale_by"], mallows, maxiter, dep_updates)

    def _describe(self, solution: Solution) -> tuple[list[tuple[str, str]], list[str]]:
        header, notes = [("Norm:", repr(self.norm))], []
        if self.norm._is_auto:
            header = [("Norm:", f"{type(self.norm).__name__}(c={solution.details['c']:.4g}, auto)")]
        header += [
            (f"{name}:", self._options[key])
            for name, key in (("Scale by", "scale_by"), ("Leverage", "leverage"))
            if self._options[key]
        ]
        if "alpha" in solution.details:
            how = "estimated robustly" if self._estimates_alpha else "as given"
            notes.append(f"Negative binomial alpha: {solution.details['alpha']:.4g}, {how}.")
        return header, notes
