"""What the model classes share: building from a formula, fitting, and saving."""

from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar

from robustgee._analysis.study import Study
from robustgee._data import reading
from robustgee._data.arguments import PerRow
from robustgee._data.dropout import with_dropout
from robustgee._data.formulas import Environment, scope_of
from robustgee._estimators.specification import FitOptions, Specification
from robustgee._inference.cov_types import named_type
from robustgee._inference.resampling import Resampling
from robustgee._messages import checks_keywords, whole_number
from robustgee._numerics.runtime import blas_for
from robustgee._results.results import RobustGEEResults
from robustgee._saving import files
from robustgee._statsmodels.model import ModelSurface
from robustgee._statsmodels.results import wrapped
from robustgee._typing import Column, CovType, Data, Hypothesis, Missing, Subset, Values

Results = TypeVar("Results", bound=RobustGEEResults)


class RobustModel(ModelSurface, Generic[Results]):
    """A subclass's constructor turns its options into a specification, and passes that to ``_read``."""

    _results_class: type[Results]

    def _read(
        self,
        specification: Specification,
        endog: Values,
        exog: Values,
        per_row: PerRow,
        missing: Missing,
        dropout: str | None = None,
        dropout_cap: float | None = None,
    ) -> None:
        dataset = with_dropout(reading.from_arrays(endog, exog, per_row, missing), dropout, dropout_cap, scope_of(None))
        self._expose(Study.of(specification, dataset, missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Column,
        data: Data | None = None,
        subset: Subset | None = None,
        time: Column | None = None,
        offset: Column | None = None,
        exposure: Column | None = None,
        *,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        dep_data: Column | None = None,
        missing: Missing = "drop",
        eval_env: Environment | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula, as :func:`robustgee.formula.api.robust_gee` does.

        The other ``options`` go to the constructor.
        """
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights, dep_data)
        dataset = reading.from_formula(formula, data, per_row, subset, missing, scope_of(eval_env))
        if eval_env is not None:  # Its formula sees the same names as the model's.
            dataset = with_dropout(dataset, options.get("dropout"), options.get("dropout_cap"), scope_of(eval_env))
        return cls(*reading.as_arrays(dataset), missing=missing, **options)

    @checks_keywords
    def fit(
        self,
        cov_type: CovType | None = None,
        maxiter: int | None = None,
        start_params: Values | Mapping[str, float] | None = None,
        dep_updates: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        *,
        n_boot: int = 1000,
        progress: bool = True,
    ) -> Results:
        """Fit the model.

        Parameters
        ----------
        cov_type : str, optional
            None picks a small-sample covariance with Satterthwaite degrees of freedom:
            "kauermann_carroll", or "kackar_harville" where a visit-by-visit matrix is estimated. The others
            are "robust", "naive" and "bias_reduced", as in statsmodels; "fay_graubard";
            "morel_bokossa_neerchal"; and "jackknife" and "bootstrap", over whole subjects.
        maxiter : int, optional
            The most iterations of each stage: 200, or 500 where a visit covariance is estimated.
        start_params : array, optional
            Where to start. For a high-breakdown fit this replaces the search for a start.
        dep_updates : int, optional
            How often to estimate the working structure. 1 estimates it once, from the independence fit,
            and 0 holds the structure's own ``dep_params``. The default iterates to convergence.
        seed : int
            Seeds the bootstrap and the random starts of the trimmed search.
        n_jobs : int
            joblib workers for the jackknife and bootstrap; -1 is one per core. The answer does not depend on it.
        n_boot : int
            Bootstrap replicates.
        progress : bool
            Whether long resampling shows a progress bar in a terminal or notebook.

        Returns
        -------
        RobustGEEResults
            In statsmodels' ``GEEResultsWrapper``.
        """
        resampling = Resampling.of(n_boot, seed, n_jobs, progress)
        return self._results(self._options(maxiter, dep_updates, seed), start_params, None, cov_type, resampling)

    @checks_keywords
    def fit_constrained(
        self,
        constraints: Hypothesis,
        start_params: Values | Mapping[str, float] | None = None,
        *,
        cov_type: CovType | None = None,
        maxiter: int | None = None,
        dep_updates: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        n_boot: int = 1000,
        progress: bool = True,
    ) -> Results:
        """Fit under linear constraints, given as for ``wald_test``. The other options are those of ``fit``."""
        resampling = Resampling.of(n_boot, seed, n_jobs, progress)
        return self._results(self._options(maxiter, dep_updates, seed), start_params, constraints, cov_type, resampling)

    def _options(self, maxiter: int | None, dep_updates: int | None, seed: int) -> FitOptions:
        return FitOptions(
            self._study.specification.maxiter if maxiter is None else whole_number("maxiter", maxiter, 1),
            None if dep_updates is None else whole_number("dep_updates", dep_updates, 0),
            whole_number("seed", seed, 0),
        )

    def _results(
        self,
        options: FitOptions,
        start_params: Values | Mapping[str, float] | None,
        constraints: Hypothesis | None,
        cov_type: CovType | None,
        resampling: Resampling,
    ) -> Results:
        kind = named_type(cov_type)
        with blas_for(len(self._study.names)):
            fit = self._study.solve(options, start_params, constraints)
            results = self._results_class(self, fit, options, kind, resampling)
        self.cov_struct = results.cov_struct
        return wrapped(results)

    def __getstate__(self) -> files.Saved:
        return files.pack_study(self._study)

    def __setstate__(self, state: files.Saved) -> None:
        self._expose(files.unpack_study(state))
