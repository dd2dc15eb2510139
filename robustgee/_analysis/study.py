"""A specification together with its data: all that a model is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family, links

from robustgee._data import dropout, sorting
from robustgee._data.columns import label
from robustgee._data.dataset import Dataset
from robustgee._data.design import Design
from robustgee._data.means import CurveFunction, LinearFunction
from robustgee._data.panel import Panel
from robustgee._data.predictor import Predictor
from robustgee._data.rows import by_name
from robustgee._estimators.dropout import wild_rows
from robustgee._estimators.solution import Solver
from robustgee._estimators.specification import FitOptions, Specification
from robustgee._estimators.start import linked_response
from robustgee._families.choice import check_response
from robustgee._families.laws import Law
from robustgee._inference.constraints import describe, independent_rows, parse_hypothesis
from robustgee._inference.fit import Fit
from robustgee._messages import NotAvailable, choose, warn
from robustgee._numerics.runtime import blas_for
from robustgee._typing import Array, Hypothesis, Values
from robustgee.exceptions import FitError

REMOVED = "This needs the data, which remove_data() removed. Fit the model again."


@dataclass(frozen=True, eq=False)
class Study:
    """Row ``i`` of the panel is the dataset's row ``order[i]``. There is no panel once the rows have been removed."""

    specification: Specification
    dataset: Dataset
    missing: str
    law: Law
    order: Array
    panel: Panel | None

    @classmethod
    def of(cls, specification: Specification, dataset: Dataset, missing: str) -> Self:
        """Check that the two suit each other, and sort the rows."""
        order = sorting.sort_order(dataset)
        law, structure = specification.law(dataset, order), specification.structure
        study = cls(specification, dataset, missing, law, order, None)
        if not len(dataset.endog):
            return study
        sorting.check_counts(dataset, len(study.names))
        specification.check(dataset, law)
        specification.check_levels(dataset)
        study = replace(study, dataset=check_response(dataset, law, specification.corrects_bias))
        with blas_for(dataset.exog.shape[1]):
            dataset, panel = study._sorted()
        if structure.orders_visits:
            sorting.check_distinct_times(dataset, panel, f"the {type(structure).__name__} structure")
        if dataset.dropout is not None:
            dropout.check_visits(dataset, panel)
        return replace(study, dataset=dataset, panel=panel)

    def _sorted(self) -> tuple[Dataset, Panel]:
        dataset, order, mean = self.dataset, self.order, self.specification.mean
        if mean is None:
            dataset, predictor = sorting.linear_predictor(dataset, order)
            return dataset, sorting.build_panel(dataset, order, predictor)
        exog, offset = dataset.exog[order], sorting.in_order(dataset.total_offset, order)
        panel = sorting.build_panel(dataset, order, Predictor(exog, offset, np.zeros(0), np.zeros((0, 0))))
        with np.errstate(all="ignore"):
            target = linked_response(panel, self.law) - (0 if offset is None else offset)
        return dataset, replace(panel, predictor=CurveFunction(mean).predictor(exog, offset, target))

    def without_rows(self) -> Self:
        return self.of(self.specification, self.dataset.without_rows(), self.missing)

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        mean = self.specification.mean
        return list(self.dataset.exog_names) if mean is None else mean.names

    @property
    def function(self) -> LinearFunction | CurveFunction:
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
        if self.panel is None:
            raise ValueError(REMOVED)
        panel, structure, described = self.panel, self.specification.structure, []
        if options.dep_updates == 0 and structure.correlates and structure.dep_params is None:
            raise ValueError(
                "dep_updates=0 holds the structure fixed, so give it a value, as in Exchangeable(dep_params=0.5)."
            )
        if constraints is not None:
            matrix, values = independent_rows(*parse_hypothesis(constraints, self.names), panel.predictor.basis)
            if len(matrix) == len(self.names):
                raise ValueError("The constraints fix every coefficient, which leaves nothing to fit. Use score_test.")
            panel, described = panel.restrict(matrix, values), describe(matrix, values, self.names)
        solver = self.specification.solver(self.law, options)
        start = None if start_params is None else panel.predictor.coef(self._start(start_params))
        try:
            panel, n_replaced = self._with_dropout(panel, solver, start)
            solution = solver.solve(panel, start)
        except FitError as error:
            if self.flat_visits is None:
                raise
            raise FitError(f"{self.flat_visits} Leave those rows out with subset=. {error}") from None
        return StudyFit(
            solver.settled(solution), panel, solution, self, tuple(described), n_replaced, anchored=start is not None
        )

    def _with_dropout(self, panel: Panel, solver: Solver, start: Array | None) -> tuple[Panel, int]:
        """The panel with any dropout weights, and how many wild responses were kept out of their model."""
        if (terms := self.dataset.dropout) is None:
            return panel, 0
        design, count = terms.matrix, 0
        if terms.responses and not self.dataset.is_zero_or_one and (pilot := solver.pilot(panel, start)):
            wild = wild_rows(panel, self.law, pilot.mean, pilot.spread) & (panel.visit < len(panel.visit_times) - 1)
            if count := int(wild.sum()):
                design = dropout.with_typical_responses(self.dataset, self.by_row(wild), self.by_row(pilot.mean))
        return panel.with_dropout(sorting.in_order(design, self.order), terms.cap), count

    def _start(self, start_params: Values | Mapping[str, float]) -> Array:
        names = self.names
        if isinstance(start_params, Mapping | pd.Series) and set(start_params.keys()) == set(names):
            start_params = [start_params[name] for name in names]
        values = np.asarray(start_params)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"start_params must be {len(names)} finite numbers, for {names}.")
        return values.astype(float)

    def describe_row(self, row: int) -> str:
        """A row of the panel, by its subject and time; or by its label in the data, if there is no time."""
        dataset, row = self.dataset, self.order[row]
        subject, time = dataset.subject_labels[dataset.subject[row]], dataset.visit_labels[dataset.visit[row]]
        if not dataset.has_time:
            return f"{subject} in row {label(dataset.index, row)}"
        return f"{subject} at {dataset.visit_labels.name} {f'{time:g}' if isinstance(time, float) else time}"

    def by_row(self, values: Array) -> Array:
        """From the panel's order to the caller's."""
        result = np.empty(len(self.dataset.endog), dtype=values.dtype)
        result[self.order] = values
        return result

    def row_series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self.by_row(values), self.dataset.index, name=name)

    def subject_series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.dataset.subject_labels, name=name, copy=True)

    def visit_frame(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.dataset.visit_labels, self.dataset.visit_labels, copy=True)

    def rows_to_predict(
        self, exog: Values | None, offset: Values | None = None, exposure: Values | None = None
    ) -> tuple[Array, Array | float]:
        """The design matrix and the total offset, from the rows fitted if ``exog`` is None."""
        dataset, n_columns = self.dataset, len(self.dataset.exog_names)
        if exog is None:
            if self.panel is None:
                raise NotAvailable(REMOVED)
            offset = dataset.offset if offset is None else offset
            exog, exposure = dataset.exog, dataset.exposure if exposure is None else exposure
        exog = np.asarray(by_name(exog, dataset.exog_names), dtype=float)
        exog = exog.reshape(-1, 1) if n_columns == 1 and exog.ndim < 2 else np.atleast_2d(exog)
        if exog.shape[1] != n_columns:
            raise ValueError(
                f"exog must have the {n_columns} columns {dataset.exog_names}, but has shape {exog.shape}."
            )
        if exposure is not None and not isinstance(self.law.family.link, links.Log):
            raise ValueError("exposure needs the log link.")
        total: Array | float = 0.0
        for role, given, neutral in (("offset", offset, 0), ("exposure", exposure, 1)):
            if given is None:
                if getattr(dataset, role) is not None:
                    warn(
                        f"The model has an {role} but the new rows have none, so it is taken as {neutral}. "
                        f"Pass {role}= to set it."
                    )
                continue
            values = np.asarray(given, dtype=float)
            if values.shape not in ((), (len(exog),)) or (role == "exposure" and (values <= 0).any()):
                raise ValueError(
                    f"{role} must be one number or one for each of the {len(exog)} rows, and an exposure positive."
                )
            total = total + (np.log(values) if neutral else values)
        return exog, total

    def predict(self, params: Array, exog: Array, offset: Array | float, which: str, family: Family) -> Array:
        which = choose("which", which, ("mean", "linear", "var_unscaled"))
        predictor = self.function.value(params, exog) + offset
        if which == "linear":
            return predictor
        mean = family.link.inverse(predictor)
        return mean if which == "mean" else family.variance(mean)


@dataclass(frozen=True, eq=False)
class StudyFit(Fit):
    """A fit of a study, with any constraints on it in words, and the wild responses that a dropout model replaced."""

    study: Study
    constraints: tuple[str, ...] = ()
    n_replaced: int = 0
