"""A specification together with its data: all that a model is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family, links

from robustgee._data import dropout
from robustgee._data.dataset import Dataset
from robustgee._data.formula.design import Design
from robustgee._data.inputs.columns import label
from robustgee._data.inputs.rows import by_name
from robustgee._data.panel import sorting
from robustgee._data.panel.panel import Panel
from robustgee._data.panel.views import nesting_of
from robustgee._data.predictors.functions import CurveFunction, LinearFunction
from robustgee._data.predictors.predictor import Predictor
from robustgee._estimators.dropout import wild_rows
from robustgee._estimators.solver import Solver
from robustgee._estimators.specification import FitOptions, Specification
from robustgee._estimators.start import linked_response
from robustgee._families.choice import check_response
from robustgee._families.laws import Law
from robustgee._inference.fit import Fit
from robustgee._inference.testing.constraints import describe, independent_rows, parse_hypothesis
from robustgee._messages import NotAvailable, choose, level_label, warn
from robustgee._numerics.runtime import blas_for
from robustgee._typing import Array, Hypothesis, Values
from robustgee.exceptions import FitError

REMOVED = "This needs the data, which remove_data() removed. Fit the model again."

EXPOSURE_REMEDY = "If the offset is a length of time or a size, give it as exposure=, which takes its log."
# Under the log link, no offset that is the log of anything is likely to be beyond this.
_LARGEST_LOG = 25.0


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be fitted, and the data to fit it to.

    The ``dataset`` has the rows in the caller's order, and the ``panel`` has them sorted by subject and time: row ``i``
    of the panel is the dataset's row ``order[i]``. There is no panel once the rows have been removed.
    """

    specification: Specification
    dataset: Dataset
    missing: str
    law: Law
    order: Array
    panel: Panel | None

    @classmethod
    def of(cls, specification: Specification, dataset: Dataset, missing: str) -> Self:
        """Check that the specification and the data suit each other, and sort the rows."""
        order = sorting.sort_order(dataset)
        law = specification.law(dataset, order)
        structure = specification.structure
        study = cls(specification, dataset, missing, law, order, None)
        if not len(dataset.endog):  # The rows have been removed.
            return study
        sorting.check_counts(dataset, max(len(study.names), not law.links_mean))
        specification.check(dataset, law)
        study = replace(study, dataset=check_response(dataset, law, specification.corrects_bias))
        with blas_for(dataset.exog.shape[1]):
            dataset, panel = study._build_panel()
        if structure.orders_visits:
            sorting.check_distinct_times(dataset, panel, f"the {type(structure).__name__} structure")
        return replace(study, dataset=dataset, panel=panel)

    def _build_panel(self) -> tuple[Dataset, Panel]:
        """The dataset without the columns of any empty cells, and its sorted rows with their predictor."""
        dataset = self.dataset
        order = self.order
        nonlinear_mean = self.specification.mean
        if nonlinear_mean is None:
            dataset, predictor = self.specification.linear_predictor(dataset, order)
            return dataset, sorting.build_panel(dataset, order, predictor)

        # A nonlinear mean takes its starting values from the sorted response. So the panel is first built with a
        # predictor that has no parameters.
        exog = dataset.exog[order]
        offset = sorting.in_order(dataset.total_offset, order)
        placeholder = Predictor(exog, offset, np.zeros(0), np.zeros((0, 0)))
        panel = sorting.build_panel(dataset, order, placeholder)
        with np.errstate(all="ignore"):
            target = linked_response(panel, self.law) - (0 if offset is None else offset)
        predictor = CurveFunction(nonlinear_mean).predictor(exog, offset, target)
        return dataset, replace(panel, predictor=predictor)

    def without_rows(self) -> Self:
        return self.of(self.specification, self.dataset.without_rows(), self.missing)

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        mean = self.specification.mean
        return list(self.dataset.exog_names) if mean is None else mean.names

    @property
    def function(self) -> LinearFunction | CurveFunction:
        """The predictor as a function of the parameters and the covariates."""
        mean = self.specification.mean
        return LinearFunction() if mean is None else CurveFunction(mean)

    @property
    def linear_design(self) -> Design | None:
        """The formula's design, if its columns are the parameters'."""
        return self.dataset.design if self.specification.mean is None else None

    @property
    def flat_visits(self) -> str | None:
        """A sentence that names the visits at which a continuous response does not vary, if there are any."""
        if self.panel is None or self.law.has_edge or not len(self.panel.flat_visits):
            return None
        labels = self.dataset.visit_labels
        named = ", ".join(map(str, labels[self.panel.flat_visits]))
        return f"Every subject has the same response at {labels.name} = {named}, as a change from baseline has."

    def solve(
        self, options: FitOptions, start_params: Values | Mapping[str, float] | None, constraints: Hypothesis | None
    ) -> "StudyFit":
        """Fit the model, under any linear constraints on its parameters."""
        if self.panel is None:
            raise ValueError(REMOVED)
        # The solver comes first, because some estimators take no dep_updates at all.
        solver = self.specification.solver(self.law, options)
        structure = self.specification.structure
        if options.dep_updates == 0 and structure.correlates and structure.dep_params is None:
            raise ValueError(
                "dep_updates=0 holds the structure fixed, so give it a value, as in "
                "cov_struct=robustgee.cov_struct.Exchangeable(dep_params=0.5)."
            )
        panel, constraints_in_words = self._constrained(self.panel, constraints)
        start = None
        if start_params is not None:
            start = panel.predictor.coef(self._checked_start(start_params))
        try:
            panel, n_replaced = self.with_dropout(panel, solver, start)
            solution = solver.solve(panel, start)
        except FitError as error:
            cause = self._likely_cause()
            if cause is None:
                raise
            raise FitError(f"{cause} {error}") from None
        solver = solver.settled(solution)
        is_anchored = start is not None and solver.depends_on_start
        return StudyFit(solver, panel, solution, self, options, constraints_in_words, n_replaced, anchored=is_anchored)

    def _likely_cause(self) -> str | None:
        """What about the data may have made a fit fail, and its remedy."""
        dataset = self.dataset
        if self.flat_visits is not None:
            return f"{self.flat_visits} Leave those rows out with subset=."
        if dataset.random is not None and dataset.frequencies is not None and dataset.frequencies.max() > 1:
            return (
                "The rows that freq_weights repeats agree exactly, and so look like errors of no variance. If they are "
                "means of that many values, give the numbers as var_weights= instead."
            )
        is_logged = isinstance(self.law.family.link, links.Log)
        if is_logged and dataset.offset is not None and dataset.offset.max() > _LARGEST_LOG:
            return (
                f"The offset reaches {dataset.offset.max():g}, and is added to the log of the mean. {EXPOSURE_REMEDY}"
            )
        return None

    def _constrained(self, panel: Panel, constraints: Hypothesis | None) -> tuple[Panel, tuple[str, ...]]:
        """The panel under any constraints, and each independent constraint in words."""
        if constraints is None:
            return panel, ()
        matrix, values = parse_hypothesis(constraints, self.names)
        matrix, values = independent_rows(matrix, values, panel.predictor.basis)
        if len(matrix) == len(self.names):
            raise ValueError("The constraints fix every coefficient, which leaves nothing to fit. Use score_test.")
        return panel.restrict(matrix, values), tuple(describe(matrix, values, self.names))

    def with_dropout(self, panel: Panel, solver: Solver, start: Array | None) -> tuple[Panel, int]:
        """The panel with any dropout weights, and how many outlying responses were kept out of the dropout model.

        If that model has the response among its terms, a gross outlier would distort it. A pilot fit finds such
        responses, and typical ones replace them in the dropout model alone.
        """
        terms = self.dataset.dropout
        if terms is None:
            return panel, 0
        pilot = None
        if terms.responses and not self.dataset.is_zero_or_one:
            pilot = solver.pilot(panel, start)
        design = terms.matrix
        n_replaced = 0
        if pilot is not None:
            is_outlier = wild_rows(panel, self.law, pilot.mean, pilot.spread)
            is_outlier &= panel.visit < len(panel.visit_times) - 1  # Nobody can leave after the last visit.
            n_replaced = int(is_outlier.sum())
            if n_replaced:
                design = dropout.with_typical_responses(self.dataset, self.by_row(is_outlier), self.by_row(pilot.mean))
        return panel.with_dropout(sorting.in_order(design, self.order), terms.cap), n_replaced

    def _checked_start(self, start_params: Values | Mapping[str, float]) -> Array:
        """The user's starting values, given by name or by position, as an array in the order of the parameters."""
        names = self.names
        if isinstance(start_params, Mapping | pd.Series) and set(start_params.keys()) == set(names):
            start_params = [start_params[name] for name in names]
        values = np.asarray(start_params)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"start_params must be {len(names)} finite numbers, for {names}.")
        return values.astype(float)

    def describe_row(self, row: int) -> str:
        """Name a row of the panel by its subject and time, or by its subject and its label if there is no time."""
        dataset = self.dataset
        data_row = self.order[row]
        subject = str(dataset.subject_labels[dataset.subject[data_row]])
        for name, labels in dataset.inner_labels(np.array([data_row])):
            subject += f", {name} {level_label(labels[0])}"
        if not dataset.has_time:
            return f"{subject} in row {label(dataset.index, data_row)}"
        time = dataset.visit_labels[dataset.visit[data_row]]
        if isinstance(time, float):
            time = f"{time:g}"
        return f"{subject} at {dataset.visit_labels.name} {time}"

    def level_labels(self, level: int, rows: Array) -> pd.Index:
        """The labels of these rows of the panel in one factor, where 0 is the subjects.

        If the factor's own labels repeat in other groups, those of the groups come first, in a tuple.
        """
        assert self.panel is not None
        dataset = self.dataset
        data_rows = self.order[rows]
        labels = [dataset.subject_labels[dataset.subject[data_rows]]]
        labels += [of_level for _, of_level in dataset.inner_labels(data_rows)[:level]]
        if not level or len(dataset.level_labels[level - 1]) == nesting_of(self.panel).groups[level].count:
            return labels[-1]
        # The labels of an inner level may already include those of the levels between it and the subjects.
        is_combined = isinstance(dataset.level_labels[level - 1][0], tuple)
        if self.panel.crossed is not None or is_combined:
            labels = [labels[0], labels[-1]]
        return pd.MultiIndex.from_arrays(labels).to_flat_index()

    def by_row(self, values: Array) -> Array:
        """Put one value for each row of the panel into the order of the caller's rows."""
        result = np.empty(len(self.dataset.endog), dtype=values.dtype)
        result[self.order] = values
        return result

    def row_series(self, values: Array, name: str) -> pd.Series:
        """One value for each row of the panel, as a Series on the index of the caller's data."""
        return pd.Series(self.by_row(values), self.dataset.index, name=name)

    def subject_series(self, values: Array, name: str) -> pd.Series:
        """One value for each subject, as a Series on the subjects' labels."""
        return pd.Series(values, self.dataset.subject_labels, name=name, copy=True)

    def visit_frame(self, matrix: Array) -> pd.DataFrame:
        """A visit-by-visit matrix, with the visits' labels on both axes."""
        return pd.DataFrame(matrix, self.dataset.visit_labels, self.dataset.visit_labels, copy=True)

    def rows_to_predict(
        self, exog: Values | None, offset: Values | None = None, exposure: Values | None = None
    ) -> tuple[Array, Array | float]:
        """The design matrix and the total offset of new rows, or of the fitted rows if ``exog`` is None."""
        dataset = self.dataset
        if exog is None:
            if self.panel is None:
                raise NotAvailable(REMOVED)
            exog = dataset.exog
            if offset is None:
                offset = dataset.offset
            if exposure is None:
                exposure = dataset.exposure
        design = self._checked_design(exog)
        return design, self._total_offset(offset, exposure, len(design))

    def _checked_design(self, exog: Values) -> Array:
        """New rows as a matrix with the model's columns. A vector is one row, unless the model has one column."""
        names = self.dataset.exog_names
        design = np.asarray(by_name(exog, names), dtype=float)
        if len(names) == 1 and design.ndim < 2:
            design = design.reshape(-1, 1)
        design = np.atleast_2d(design)
        if not self.law.links_mean and design.shape[1] == len(names) + 1 and (design[:, 0] == 1).all():
            design = design[:, 1:]  # The model left out its own column of ones too.
        if design.shape[1] != len(names):
            raise ValueError(f"exog must have the {len(names)} columns {names}, but has shape {design.shape}.")
        return design

    def _total_offset(self, offset: Values | None, exposure: Values | None, n_rows: int) -> Array | float:
        """``offset + log(exposure)`` for new rows. Warn if they lack one of the two that the model has."""
        if exposure is not None and not isinstance(self.law.family.link, links.Log):
            raise ValueError("exposure needs the log link.")
        total: Array | float = 0.0
        for role, given, default in (("offset", offset, 0), ("exposure", exposure, 1)):
            if given is None:
                if getattr(self.dataset, role) is not None:
                    warn(
                        f"The model has an {role} but the new rows have none, so it is taken as {default}. "
                        f"Pass {role}= to set it."
                    )
                continue
            values = np.asarray(given, dtype=float)
            is_exposure = role == "exposure"
            if values.shape not in ((), (n_rows,)) or (is_exposure and (values <= 0).any()):
                raise ValueError(
                    f"{role} must be one number or one for each of the {n_rows} rows, and an exposure positive."
                )
            total = total + (np.log(values) if is_exposure else values)
        return total

    def predict(self, params: Array, exog: Array, offset: Array | float, which: str, family: Family) -> Array:
        """Each row's mean, its linear predictor, or the family's variance function at its mean."""
        which = choose("which", which, ("mean", "linear", "var_unscaled"))
        predictor = self.function.value(params, exog) + offset
        if which == "linear":
            return predictor
        if not self.law.links_mean:
            raise ValueError("The slopes alone give only which='linear'. For more, use the predict of the results.")
        mean = family.link.inverse(predictor)
        return mean if which == "mean" else family.variance(mean)


@dataclass(frozen=True, eq=False)
class StudyFit(Fit):
    """A fit together with its study and the options that it was made with.

    ``constraints`` has any constraints on the fit, in words. ``n_replaced`` is the number of outlying responses that
    were replaced in the dropout model.
    """

    study: Study
    options: FitOptions
    constraints: tuple[str, ...] = ()
    n_replaced: int = 0
