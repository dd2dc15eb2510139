"""What the five model classes share: reading the data, fitting, and the saved form."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from robustgee._data import dataset as datasets
from robustgee._data import sorting
from robustgee._data.dataset import Dataset
from robustgee._data.formulas import caller_scope
from robustgee._data.panel import Panel
from robustgee._data.predictor import Predictor
from robustgee._inference.fit import Fit
from robustgee._inference.resampling import Resampling
from robustgee._messages import RobustGEEWarning, reject_keywords, warn, whole_number
from robustgee._models.families import check_response, is_binary, law_for, resolve_family
from robustgee._models.surface import Surface
from robustgee._numerics.runtime import blas_for, reuse_memory
from robustgee._results import report, saving
from robustgee._results.estimates import REMOVED, check_cov_type, resampling_options
from robustgee._results.results import RobustGEEResults
from robustgee._results.testing import describe, independent_rows, parse_hypothesis
from robustgee._solvers.m_estimation import MSolver
from robustgee._solvers.solution import Solution, Solver
from robustgee._solvers.start import linked_response
from robustgee.cov_struct import Independence, Unstructured
from robustgee.cov_struct._resolve import resolve_structure
from robustgee.norms import LeastSquares

_PER_ROW = ("time", "offset", "exposure", "weights")


def check_refine(refine: Any) -> bool:
    if not isinstance(refine, bool | np.bool_):
        raise ValueError(f"refine must be True or False, not {refine!r}.")
    return bool(refine)


class RobustModel(Surface):
    """A subclass names its own options in ``__init__``, and turns them into a solver."""

    _title: ClassVar[str]
    _function: ClassVar[str]
    _results_class: ClassVar[type[RobustGEEResults]] = RobustGEEResults
    _options: dict[str, Any]
    _maxiter = 200

    def _configure(self, **options: Any) -> None:
        """Check and keep the estimator's own options, before any data are read."""
        raise NotImplementedError

    def _check(self, dataset: Dataset) -> None:
        """Raise if the estimator cannot take this family or response."""

    def _solver(self, maxiter: int, dep_updates: int | None, seed: int) -> Solver:
        raise NotImplementedError

    def _describe(self, solution: Solution) -> tuple[list[tuple[str, str]], list[str]]:
        """The estimator's own lines in the summary's header, and its notes."""
        raise NotImplementedError

    def _needs_counts(self) -> bool:
        return True

    def _setup(self, arguments: dict[str, Any]) -> None:
        """Build the model from the arguments of a subclass's ``__init__``."""
        arguments = {name: value for name, value in arguments.items() if name not in ("self", "__class__")}
        self._reject(arguments.pop("unknown"))
        endog, exog, missing = (arguments.pop(name) for name in ("endog", "exog", "missing"))
        per_row = {role: arguments.pop(role) for role in ("groups", *_PER_ROW)}
        family, structure = arguments.pop("family"), arguments.pop("cov_struct", None)
        self.family, self.missing = resolve_family(family), missing
        self._estimates_alpha = isinstance(family, str) and family.lower() == "negative_binomial"
        self._configure(**arguments)
        self._structure = self._resolve_structure(structure)
        dataset = endog if isinstance(endog, Dataset) else datasets.from_arrays(endog, exog, per_row, missing)
        self._load(dataset)

    def _resolve_structure(self, structure: Any) -> Any:
        return resolve_structure(structure, self._options.get("scale_by"))

    @classmethod
    def _reject(cls, unknown: Any, *also_valid: str) -> None:
        valid = [name for name in inspect.signature(cls.__init__).parameters if name not in ("self", "unknown")]
        reject_keywords(cls._function, [name for name in unknown if name not in valid], [*valid[3:], *also_valid])

    def _load(self, dataset: Dataset) -> None:
        if len(dataset.endog) > 20_000:
            reuse_memory()
        self.cov_struct = self._structure
        self._law = law_for(self.family, self._estimates_alpha, dataset.endog)
        self._order = sorting.sort_order(dataset)
        if len(dataset.endog):
            sorting.check_counts(dataset, len(self._mean.names if self._mean else dataset.exog_names))
            self._check(dataset)
            dataset = check_response(dataset, self._law, self._needs_counts())
            with blas_for(dataset.exog.shape[1]):
                self._panel = self._build_panel(dataset)
            if self._structure._orders_visits:
                sorting.check_distinct_times(dataset, self._panel, f"the {type(self._structure).__name__} structure")
        self._expose(dataset)

    def _build_panel(self, dataset: Dataset) -> Panel:
        if self._mean is None:
            return sorting.build_panel(dataset, self._order, sorting.linear_predictor(dataset, self._order))
        exog, offset = dataset.exog[self._order], sorting.in_order(dataset.total_offset, self._order)
        panel = sorting.build_panel(dataset, self._order, Predictor(exog, offset, np.zeros(0), np.zeros((0, 0))))
        with np.errstate(all="ignore"):
            target = linked_response(panel, self._law) - (0 if offset is None else offset)
        return replace(panel, predictor=self._mean._predictor(exog, offset, target))

    def _refuse_binary(self, dataset: Dataset) -> None:
        if type(self.family).__name__ == "Binomial" or (not self._law.discrete and is_binary(dataset)):
            raise ValueError(
                f"{self._function} cannot fit a binary or binomial response like {dataset.endog_name!r}. "
                "Use robust_gee with family='binomial'."
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any = None,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        *,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula. See :func:`robustgee.formula.api.robust_gee` for the arguments."""
        cls._reject(options, "subset", "data")
        if isinstance(groups, pd.DataFrame) and groups.shape[1] > 1:
            raise TypeError("The second argument is groups and the third is data: write (formula, 'subject', data).")
        if eval_env is None or isinstance(eval_env, int):
            scope = {} if eval_env == -1 else caller_scope(eval_env or 0)
        else:
            scope = eval_env if isinstance(eval_env, Mapping) else eval_env.namespace
        per_row = {"groups": groups, "time": time, "offset": offset, "exposure": exposure, "weights": weights}
        return cls(
            datasets.from_formula(formula, data, per_row, subset, missing, scope),
            None,
            None,
            missing=missing,
            **options,
        )

    def fit(
        self,
        cov_type: str | None = None,
        maxiter: int | None = None,
        start_params: Any = None,
        dep_updates: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        *,
        n_boot: int = 1000,
        progress: bool = True,
        **unknown: Any,
    ) -> Any:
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
        return self._fit(
            None,
            cov_type,
            maxiter,
            start_params,
            dep_updates,
            seed,
            n_jobs,
            n_boot=n_boot,
            progress=progress,
            **unknown,
        )

    def fit_constrained(self, constraints: Any, start_params: Any = None, **fit_options: Any) -> Any:
        """Fit under linear constraints, given as for ``wald_test``. The other options are those of ``fit``."""
        return self._fit(constraints, start_params=start_params, **fit_options)

    def _fit(
        self,
        constraints: Any,
        cov_type: str | None = None,
        maxiter: int | None = None,
        start_params: Any = None,
        dep_updates: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        *,
        n_boot: int = 1000,
        progress: bool = True,
        **unknown: Any,
    ) -> Any:
        if not self.nobs:
            raise ValueError(REMOVED)
        reject_keywords("fit", unknown, list(inspect.signature(self.fit).parameters)[:-1])
        cov_type, resampling = check_cov_type(cov_type), resampling_options(n_boot, seed, n_jobs, progress)
        options: dict[str, Any] = {
            "maxiter": self._maxiter if maxiter is None else whole_number("maxiter", maxiter, 1),
            "dep_updates": None if dep_updates is None else whole_number("dep_updates", dep_updates, 0),
            "seed": resampling.seed,
        }
        if dep_updates == 0 and self._structure.dep_params is None and not isinstance(self._structure, Independence):
            raise ValueError(
                "dep_updates=0 holds the structure fixed, so give it a value, as in Exchangeable(dep_params=0.5)."
            )
        panel, notes, names = self._panel, [], self.data.param_names
        if constraints is not None:
            matrix, values = independent_rows(*parse_hypothesis(constraints, names), panel.predictor.basis)
            if len(matrix) == len(names):
                raise ValueError("The constraints fix every coefficient, which leaves nothing to fit. Use score_test.")
            panel = panel.restrict(matrix, values)
            notes = [f"Constraints: {', '.join(describe(*row, names) for row in zip(matrix, values, strict=True))}."]
        solver = self._solver(**options)
        start = None if start_params is None else panel.predictor.coef(self._start(start_params))
        with blas_for(len(names)):
            results = self._results(
                Fit(solver, panel, solver.solve(panel, start)), options, cov_type, resampling, notes
            )
        self.cov_struct = results.cov_struct
        return results

    def _start(self, start_params: Any) -> Any:
        names = self.data.param_names
        if isinstance(start_params, Mapping | pd.Series) and set(start_params.keys()) == set(names):
            start_params = [start_params[name] for name in names]
        if np.shape(start_params) != (len(names),) or not np.isfinite(start_params).all():
            raise ValueError(f"start_params must be {len(names)} finite numbers, for {names}.")
        return np.asarray(start_params, dtype=float)

    def _results(
        self, fit: Fit, options: dict[str, Any], cov_type: str | None, resampling: Resampling, notes: list[str]
    ) -> Any:
        cautions = report.cautions(fit, self._dataset, self.data.param_names)
        cautions += [(message, RobustGEEWarning) for message in self._cautions(fit)]
        for message, category in cautions:
            warn(message, category)
        results = self._results_class(self, fit, options, cov_type, resampling)
        header, own_notes = self._describe(fit.solution)
        results._report = report.facts(fit, self._dataset, [("Model:", type(self).__name__), *header], self.family)
        results._report["notes"] += own_notes + notes
        results._report |= {"title": self._title, "cautions": [message for message, _ in cautions]}
        return results._wrapped()

    def _fewest_subjects(self, fit: Fit) -> int:
        """Below this many subjects the default tests are not known to hold their level."""
        return 10 if fit.solution.equation.estimated != "matrix" else max(20, 4 * fit.panel.grid.n_visits)

    def _cautions(self, fit: Fit) -> list[str]:
        fewest, count = self._fewest_subjects(fit), fit.panel.n_subjects
        if count >= fewest:
            return []
        remedy = " robust_gee with cov_struct='exchangeable' or 'ar1' holds its level from 10." * (fewest > 10)
        return [f"With {count} subjects, p-values may be too small: this fit needs {fewest} or more.{remedy}"]

    def _fit_holding(self, panel: Panel, dep_params: Any, options: dict[str, Any], cov_type: str) -> Any:
        """A fit with the working structure held at the given value."""
        if isinstance(self._structure, Independence):
            raise ValueError("An independence fit has no dependence parameter to vary. Use another cov_struct.")
        model = object.__new__(type(self))
        model.__dict__.update(vars(self), _structure=self._structure._with(dep_params=dep_params))
        options = options | {"dep_updates": 0}
        solver = model._solver(**options)
        return model._results(
            Fit(solver, panel, solver.solve(panel)), options, cov_type, Resampling(seed=options["seed"]), []
        )

    def _classical(self, panel: Panel) -> Any:
        """Least squares with the same rows, family and working structure."""
        structure = Unstructured(method="pairwise") if self._structure._is_full_matrix else self._structure
        solver = MSolver(
            LeastSquares(),
            self._law,
            structure,
            "visit" if structure._is_full_matrix and self._law.is_gaussian else None,
        )
        fit = Fit.solved(solver, panel, "classical fit")
        return RobustGEEResults(self, fit, {}, None, Resampling())

    def _without_rows(self) -> Self:
        model = object.__new__(type(self))
        model._restore(self._settings(), self._dataset.without_rows())
        return model

    def _settings(self) -> dict[str, Any]:
        family = saving.pack_family(self.family)
        return {
            "options": self._options,
            "family": family,
            "estimates_alpha": self._estimates_alpha,
            "cov_struct": self._structure,
            "missing": self.missing,
        }

    def _restore(self, settings: dict[str, Any], dataset: Dataset) -> None:
        self.family, self.missing = saving.unpack_family(settings["family"]), settings["missing"]
        self._estimates_alpha, self._structure = settings["estimates_alpha"], settings["cov_struct"]
        self._configure(**settings["options"])
        self._load(dataset)

    def __getstate__(self) -> dict[str, Any]:
        return self._settings() | {"format_version": saving.FORMAT, "dataset": saving.pack_dataset(self._dataset)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(saving.opened(state), saving.unpack_dataset(state["dataset"]))
