"""The first layer of the results: coefficients, their covariance and their reference distribution."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEResults, GEEResultsWrapper

from robustgee._inference.covariance import DESCRIPTIONS, RESAMPLED, Covariance, default_type
from robustgee._inference.fit import Fit
from robustgee._inference.resampling import Resampling, resampled_covariance
from robustgee._inherited import NotAvailable
from robustgee._messages import choose, warn, whole_number
from robustgee._results.tables import critical_value, estimates_frame, ratio, two_sided
from robustgee._typing import Array

REMOVED = "This needs the data, which remove_data() removed. Fit the model again."


def check_cov_type(cov_type: Any) -> str | None:
    return None if cov_type is None else choose("cov_type", cov_type, DESCRIPTIONS)


def resampling_options(n_boot: int, seed: int, n_jobs: int, progress: bool) -> Resampling:
    if n_jobs == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for one per core.")
    return Resampling(
        whole_number("n_boot", n_boot, 2),
        whole_number("seed", seed, 0),
        whole_number("n_jobs", n_jobs, -1000),
        progress,
    )


class Estimates(GEEResults):
    """statsmodels' own constructors are not called: they would compute non-robust covariances."""

    # Plain class attributes, which hide properties of the same names in the base classes.
    use_t: Any = None
    nobs: Any = None
    df_resid: Any = None
    normalized_cov_params: Any = None

    def __init__(
        self, model: Any, fit: Fit, fit_options: dict[str, Any], cov_type: str | None, resampling: Resampling
    ) -> None:
        solution, predictor = fit.solution, fit.panel.predictor
        self.model, self._fit_options = model, fit_options
        self._live: Fit | None = fit
        self._basis, self._origin = predictor.basis, predictor.origin
        self._numbers = {key: value for key, value in solution.details.items() if np.ndim(value) == 0}
        self.params = predictor.params(solution.coef)
        self.scale, self.converged, self.cov_struct = (
            float(solution.scale),
            bool(solution.converged),
            solution.structure,
        )
        self.n_iter, self.nobs = solution.n_iter, fit.panel.n_rows
        self._attach()
        self._use(cov_type, resampling)

    def _attach(self) -> None:
        """Set what follows from the rest."""
        self.k_constant, self.family = self.model.k_constant, copy.deepcopy(self.model.family)
        if "alpha" in self._numbers:
            self.family = type(self.family)(self.family.link, alpha=self._numbers["alpha"])
        self.df_resid = self.nobs - self._basis.shape[1]
        self.df_model = self._basis.shape[1] - (0 if self.model._mean else self.k_constant)
        self._cache: dict[str, Any] = {}

    def _use(self, cov_type: str | None, resampling: Resampling) -> None:
        name = cov_type or default_type(self._fit.solution.equation)
        self.n_replicates = self.n_failed = 0
        if name in RESAMPLED:
            covariance, self.n_replicates, self.n_failed = resampled_covariance(self._fit, name, resampling)
            if self.n_failed:
                warn(
                    f"{self.n_failed} of {self.n_replicates} {name} replicates failed and were left out, so "
                    "the standard errors may be too small."
                )
        else:
            covariance = self._fit.covariance(name)
        self._set_covariance(covariance, covariance.df_each(self._basis))

    def _set_covariance(self, covariance: Covariance, df: Array) -> None:
        self._covariance, self._df, self.cov_type = covariance, df, covariance.name
        self.cov_params_default = self._in_params(covariance.matrix)
        self.normalized_cov_params = self.cov_params_default / self.scale
        self.cov_kwds = {"description": f"Standard errors are {DESCRIPTIONS[covariance.name]}."}
        self.use_t = bool(np.isfinite(df).any())

    def _wrapped(self) -> GEEResultsWrapper:
        """statsmodels' own wrapper, which other packages look for.

        Its ``conf_int`` is bound to GEEResults' function and so to the normal. The instance's takes its place.
        """
        wrapper = GEEResultsWrapper(self)
        wrapper.conf_int = self.conf_int
        return wrapper

    def _in_params(self, matrix: Array) -> Array:
        return self._basis @ matrix @ self._basis.T

    @property
    def _fit(self) -> Fit:
        if self._live is None:
            raise NotAvailable(REMOVED)
        return self._live

    @property
    def _names(self) -> list[str]:
        return list(self.model.data.param_names)

    def _errors(self, contrasts: Array) -> Array:
        """Standard errors of contrasts that are given in working coefficients."""
        return np.sqrt(np.maximum(((contrasts @ self._covariance.matrix) * contrasts).sum(axis=1), 0))

    def _df_of(self, gradients: Array) -> Array:
        """Degrees of freedom for each row of derivatives in the parameters."""
        if not self.use_t or (self._covariance.leverage is None and np.isfinite(self._covariance.df)):
            return np.full(len(gradients), self._covariance.df)
        affordable = self._live is not None and len(gradients) * self._live.panel.n_subjects * self._basis.size < 3e8
        if affordable or (self._live is not None and len(gradients) <= 10 * len(self._basis)):
            parts = np.array_split(gradients @ self._basis, len(gradients) // 50 + 1)
            return np.concatenate([self._covariance.df_each(part) for part in parts])
        # Without the rows, or for very many contrasts of very many subjects: the least of the coefficients involved.
        return np.where(gradients != 0, self._df, self._df.max()).min(axis=1)

    @property
    def bse(self) -> Array:
        """Standard errors under ``cov_type``."""
        return self._errors(self._basis)

    @property
    def tvalues(self) -> Array:
        """Coefficients over their standard errors."""
        return ratio(self.params, self.bse)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from t with ``df_inference`` degrees of freedom."""
        return two_sided(self.tvalues, self._df)

    @property
    def df_inference(self) -> pd.Series:
        """Each coefficient's degrees of freedom. They are infinite where the reference is the normal."""
        return pd.Series(self._df, self._names, name="df", copy=True)

    def conf_int(self, alpha: float = 0.05, cols: Any = None, cov_type: str | None = None) -> Any:
        """Confidence intervals, from the same reference distribution as ``pvalues``."""
        if cols is not None:
            raise ValueError("cols is not supported. Select rows of the result instead.")
        other = self if cov_type is None else self.get_robustcov_results(cov_type)._results
        reach = critical_value(other._df, alpha) * other.bse
        return self.model.data.wrap_output(np.column_stack([self.params - reach, self.params + reach]), "columns")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table."""
        return estimates_frame(self._names, self.params, self.bse, self._df, alpha)

    def get_robustcov_results(
        self, cov_type: str | None = None, *, n_boot: int = 1000, seed: int = 0, n_jobs: int = 1, progress: bool = True
    ) -> Any:
        """The same fit under another covariance. The options are those of ``fit``."""
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        other._use(check_cov_type(cov_type), resampling_options(n_boot, seed, n_jobs, progress))
        return other._wrapped()

    def standard_errors(self, cov_type: str | None = None) -> Array:
        """Standard errors under the given covariance, or under this fit's own."""
        return self.bse if cov_type in (None, self.cov_type) else self.get_robustcov_results(cov_type)._results.bse

    @cached_property
    def cov_robust(self) -> Array:
        """The plain sandwich covariance."""
        return self._in_params(self._fit.covariance("robust").matrix)

    @cached_property
    def cov_naive(self) -> Array:
        """The model-based covariance."""
        return self._in_params(self._fit.covariance("naive").matrix)

    @cached_property
    def cov_robust_bc(self) -> Array:
        """Mancl and DeRouen's bias-reduced covariance."""
        return self._in_params(self._fit.covariance("bias_reduced").matrix)
