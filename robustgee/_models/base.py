"""What the model classes share: building from a formula, fitting, and saving."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

from robustgee._analysis.study import Study
from robustgee._data import reading
from robustgee._data.dataset import Dataset
from robustgee._data.dropout import with_dropout
from robustgee._data.formula.text import Environment, scope_of
from robustgee._data.inputs.arguments import Given, PerRow, column_to_read
from robustgee._data.inputs.response import ResponseReader
from robustgee._data.reading import RandomArrays
from robustgee._estimators.specification import FitOptions, Specification
from robustgee._families.choice import response_reader
from robustgee._inference.covariance.cov_types import named_type
from robustgee._inference.covariance.resampling import Resampling
from robustgee._messages import whole_number, without_numpy_errors
from robustgee._models.keywords import checks_keywords
from robustgee._numerics.runtime import blas_for
from robustgee._results.effects import RandomInterceptResults
from robustgee._results.generalized import GeneralizedMixedResults, OrdinalMixedResults
from robustgee._results.many.each import EachResults, fit_each
from robustgee._results.ordinal.results import OrdinalResults
from robustgee._results.results import RobustGEEResults
from robustgee._saving import files
from robustgee._statsmodels.model import ModelSurface
from robustgee._statsmodels.results import wrapped
from robustgee._typing import Column, CovType, Data, Hypothesis, Missing, Subset, Values

Results = TypeVar("Results", bound=RobustGEEResults)

# The results class of each kind that a specification can name, in place of its model's usual one.
_RESULTS_CLASSES: dict[str, Any] = {
    "ordinal": OrdinalResults,
    "rates": RandomInterceptResults,
    "generalized": GeneralizedMixedResults,
    "ordinal mixed": OrdinalMixedResults,
}


class RobustModel(ModelSurface, Generic[Results]):
    """The base of all the models.

    A subclass's constructor turns its options into a specification, and passes that with the data to ``_read``.
    """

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
        """Check the data against the specification, and set the model's attributes."""
        dataset = self._dataset_of(endog, exog, per_row, missing, response_reader(specification.family_name))
        dataset = with_dropout(dataset, dropout, dropout_cap, scope_of(None))
        self._expose(Study.of(specification, dataset, missing))

    def _dataset_of(
        self,
        endog: Values,
        exog: Values,
        per_row: PerRow,
        missing: Missing,
        reader: ResponseReader,
        random: RandomArrays | None = None,
    ) -> Dataset:
        """The dataset that a formula gave, if the constructor still has its arrays. Otherwise they are read."""
        dataset = self.__dict__.pop("_from_formula", None)
        if dataset is None or exog is not dataset.exog:
            return reading.from_arrays(endog, exog, per_row, missing, random, reader)
        if endog is not dataset.endog or len(per_row.given()) > 1:
            raise TypeError("A model from a formula takes all its rows from the formula's data. Change those instead.")
        return dataset

    @classmethod
    def _of_dataset(cls, dataset: Dataset, **options: Any) -> Self:
        """Build the model through its constructor for arrays, since a user's subclass may extend that."""
        model: Any = cls.__new__(cls)
        model._from_formula = dataset
        model.__init__(dataset.endog, dataset.exog, dataset.subject_labels.to_numpy()[dataset.subject], **options)
        return model

    @staticmethod
    def _take_scale_column(options: dict[str, Any]) -> Column | None:
        """The column of ``scale_by``, if the options have one. They are left with a mark that it has been read."""
        column = column_to_read(options.get("scale_by"))
        if column is not None:
            options["scale_by"] = Given.COLUMN
        return column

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

        Parameters
        ----------
        formula : str
            The model for the mean, written as in statsmodels.
        groups : str, list of str or array_like
            Each row's subject.
        data : DataFrame, dict or Polars frame, optional
            The data, with one row for each observation.
        subset, time, offset, exposure, weights, freq_weights, dep_data, missing, eval_env
            See :func:`robustgee.formula.api.robust_gee`.
        **options
            The other options, which go to the constructor.
        """
        scale_column = cls._take_scale_column(options)
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights, dep_data, scale_by=scale_column)
        reader = response_reader(options.get("family"))
        dataset = reading.from_formula(formula, data, per_row, subset, missing, scope_of(eval_env), None, reader)
        if eval_env is not None:
            # The dropout formula must see the same names as the model's, but the constructor has no eval_env.
            dataset = with_dropout(dataset, options.get("dropout"), options.get("dropout_cap"), scope_of(eval_env))
        return cls._of_dataset(dataset, missing=missing, **options)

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
            The covariance of the coefficients. The default is a small-sample one with Satterthwaite's degrees of
            freedom: "kauermann_carroll", or "kackar_harville" where a visit-by-visit matrix is estimated. "robust",
            "naive" and "bias_reduced" are as in statsmodels. "fay_graubard" and "morel_bokossa_neerchal" are other
            small-sample corrections. "jackknife" and "bootstrap" resample whole subjects. The mixed model also has
            "satterthwaite" and "kenward_roger".
        maxiter : int, optional
            The largest number of iterations in each stage. The default is 200, or 500 for conditional residuals,
            mixed models, empirical likelihood and growth curves.
        start_params : array_like or dict, optional
            The coefficients at which to start. For a high-breakdown fit they replace the search for a start.
        dep_updates : int, optional
            How many times to estimate the working structure. With 1 it is estimated once, from the independence fit.
            With 0 it is held at its own ``dep_params``. By default it is iterated to convergence.
        seed : int
            The seed of the bootstrap, and of the random starts of the trimmed search.
        n_jobs : int
            The number of joblib workers for the jackknife and the bootstrap, or -1 for one on each core. The answer
            does not depend on it.
        n_boot : int
            The number of bootstrap replicates.
        progress : bool
            Whether resampling that takes long shows a progress bar in a terminal or notebook.

        Returns
        -------
        RobustGEEResults
            The results, of the subclass that belongs to the estimator, inside statsmodels' ``GEEResultsWrapper``.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> model = smf.robust_gee("distance ~ age * male", "subject", rg.datasets.load_dental())
        >>> model.fit().cov_type
        'kauermann_carroll'
        >>> model.fit(cov_type="robust").bse.round(1).to_dict()
        {'Intercept': 0.8, 'age': 0.1, 'male': 1.4, 'age:male': 0.1}
        """
        resampling = Resampling.of(n_boot, seed, n_jobs, progress)
        options = self._options(maxiter, dep_updates, seed)
        return self._results(options, start_params, None, cov_type, resampling)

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
        """Fit the model under linear equality constraints on its coefficients.

        Parameters
        ----------
        constraints : str, array_like or tuple
            The constraints, written as for the results' ``wald_test``: a string like ``"t:group = 0, group = 0"``, a
            matrix R for ``R @ params = 0``, or a pair of R and the values on the right.
        start_params, cov_type, maxiter, dep_updates, seed, n_jobs, n_boot, progress
            See :meth:`fit`.

        Returns
        -------
        RobustGEEResults
            The results, as from :meth:`fit`. A coefficient that the constraints fix has a standard error of zero.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> model = smf.robust_gee("distance ~ age * male", "subject", rg.datasets.load_dental())
        >>> model.fit_constrained("age = 0.5").params.round(1).to_dict()
        {'Intercept': 17.2, 'age': 0.5, 'male': -0.5, 'age:male': 0.2}
        """
        resampling = Resampling.of(n_boot, seed, n_jobs, progress)
        options = self._options(maxiter, dep_updates, seed)
        return self._results(options, start_params, constraints, cov_type, resampling)

    def fit_each(self, responses: Data, n_jobs: int = 1, progress: bool = True, **options: Any) -> EachResults:
        """Fit the model to each of many responses, in place of its own.

        The design is read once, so a spline has the same knots for all. A response may have its own missing values.
        A failure or a warning is recorded, and stops nothing.

        Parameters
        ----------
        responses : DataFrame
            A column for each response. Its rows are matched to the model's data by their index.
        n_jobs : int
            The number of joblib workers, or -1 for one on each core. The answer does not depend on it.
        progress : bool
            Whether a long run shows a progress bar in a terminal or notebook.
        **options
            The options of :meth:`fit`.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental().assign(flat=1.0)
        >>> each = smf.robust_gee("distance ~ age", "subject", dental).fit_each(dental[["distance", "flat"]])
        >>> each.failed.index.tolist()
        ['flat']
        """
        return fit_each(self, responses, n_jobs, progress, options)

    def _options(self, maxiter: int | None, dep_updates: int | None, seed: int) -> FitOptions:
        """Check the options that the solver takes, and fill in the estimator's default for ``maxiter``."""
        maxiter = self._study.specification.maxiter if maxiter is None else whole_number("maxiter", maxiter, 1)
        if dep_updates is not None:
            dep_updates = whole_number("dep_updates", dep_updates, 0)
        return FitOptions(maxiter, dep_updates, whole_number("seed", seed, 0))

    def _results(
        self,
        options: FitOptions,
        start_params: Values | Mapping[str, float] | None,
        constraints: Hypothesis | None,
        cov_type: CovType | None,
        resampling: Resampling,
    ) -> Results:
        """Solve the estimating equation, estimate the covariance, and wrap the results."""
        covariance_type = named_type(cov_type)
        options = replace(options, reml=options.reml and self._study.specification.has_reml)
        with blas_for(len(self._study.names)), without_numpy_errors():
            fit = self._study.solve(options, start_params, constraints)
            kind = self._study.specification.results_kind(self._study.law)
            results = (self._results_class if kind is None else _RESULTS_CLASSES[kind])(
                self, fit, options, covariance_type, resampling
            )
        # As in statsmodels, the model's structure holds the estimates after a fit.
        self.cov_struct = results.cov_struct
        return wrapped(results)

    def __getstate__(self) -> files.Saved:
        return files.pack_study(self._study)

    def __setstate__(self, state: files.Saved) -> None:
        self._expose(files.unpack_study(state))
