"""New responses from a fit, for new subjects on its own rows or on others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.study import REMOVED
from robustgee._data.dataset import Dataset
from robustgee._data.inputs import columns
from robustgee._data.inputs.frames import as_frame
from robustgee._data.inputs.rows import column_of, combined
from robustgee._data.panel import sorting
from robustgee._data.panel.views import series_of
from robustgee._messages import NotAvailable, suggest
from robustgee._reporting.effects.table import random_terms
from robustgee._reporting.predictions import new_rows
from robustgee._typing import Array, Data, Values

# The fields of a Dataset that a draw may need besides the subject and the time.
_FURTHER = ("levels", "effects", "var_weights", "scale_values", "trials")


def true_params(analysis: Analysis, params: Values | Mapping[str, float] | None) -> Array:
    """The fitted coefficients, with any that the user gave by name in their place, or else all given by position."""
    names = analysis.study.names
    values = analysis.estimates.params.copy()
    if isinstance(params, Mapping | pd.Series):
        for name, value in params.items():
            if name not in names:
                raise ValueError(f"params has {name!r}, which is not a coefficient. {suggest(name, names)}")
            values[names.index(name)] = value
    elif params is not None:
        values = np.asarray(params, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"params must be a dict of some coefficients, or {len(names)} finite numbers for {names}.")
    return values


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to draw responses for. The subjects are numbered from 0, and ``further`` is coded as in the fit."""

    predictor: Array
    subject: Array
    time: Array
    further: dict[str, Array]

    @classmethod
    def fitted(cls, analysis: Analysis, params: Array) -> Self:
        dataset = analysis.study.dataset
        if analysis.solved is None:
            raise NotAvailable(REMOVED)
        if dataset.weights is not None or dataset.frequencies is not None:
            raise NotAvailable("Weights do not say how a row is distributed. Fit the rows one by one, without them.")
        offset = dataset.total_offset
        predictor = analysis.study.function.value(params, dataset.exog) + (0 if offset is None else offset)
        further = {name: getattr(dataset, name) for name in _FURTHER if getattr(dataset, name) is not None}
        return cls(predictor, dataset.subject, dataset.visit_times[dataset.visit], further)

    @classmethod
    def read(cls, analysis: Analysis, params: Array, data: Data) -> Self:
        dataset = analysis.study.dataset
        random = random_terms(analysis)
        if random.grouping_columns is None:
            raise ValueError("New rows need a model from a formula, whose groups and time are columns of the data.")
        if dataset.trials is not None:
            raise ValueError("New rows cannot be given numbers of trials. Leave data out, to draw for the fitted rows.")
        frame = as_frame(data)
        for role in ("offset", "exposure"):
            if getattr(dataset, role) is not None:
                if role not in dataset.sources:
                    raise ValueError(
                        f"New rows need an {role}. Put it in a column of the data, and fit with that name."
                    )
                _complete(frame, dataset.sources[role])
        matrix, offset, _ = new_rows(analysis, frame, True, None, None)
        predictor = analysis.study.function.value(params, matrix) + offset
        subject, *levels = [
            pd.factorize(combined([_complete(frame, name) for name in names]))[0] for names in random.grouping_columns
        ]
        further = {}
        if dataset.levels is not None:
            if not levels:
                levels = [pd.factorize(_complete(frame, str(labels.name)))[0] for labels in dataset.level_labels]
            further["levels"] = np.column_stack(levels)
        if dataset.effects is not None:
            ones = np.ones((len(frame), 1))
            further["effects"] = np.hstack(
                [design.transform(frame)[0] if design else ones for design in random.designs]
            )
        if dataset.var_weights is not None:
            further["var_weights"] = _positive(_complete(frame, dataset.sources.get("var_weights", "var_weights")))
        if dataset.scale_labels is not None:
            column = _complete(frame, str(dataset.scale_labels.name))
            is_power = not len(dataset.scale_labels)
            further["scale_values"] = _positive(column) if is_power else _codes(column, dataset.scale_labels)
        is_complete = np.isfinite(np.column_stack([predictor, *further.values()])).all(axis=1)
        if not is_complete.all():
            row = columns.label(frame.index, int(is_complete.argmin()))
            raise ValueError(f"The new row {row} has no mean, as when a covariate is missing. Leave such rows out.")
        return cls(predictor, subject, _times(dataset, frame, subject), further)

    def take(self, rows: Array, subject: Array, levels: Array | None) -> Self:
        """Some of the rows, as those of other subjects and levels."""
        further = {name: values[rows] for name, values in self.further.items()}
        if levels is not None:
            further["levels"] = levels
        return replace(self, predictor=self.predictor[rows], subject=subject, time=self.time[rows], further=further)


def _complete(frame: pd.DataFrame, name: str) -> pd.Series:
    column = column_of(frame, name, "The model")
    columns.require(~columns.is_missing(column), column, "must not be missing in new rows", "Leave those rows out.")
    return column


def _positive(column: pd.Series) -> Array:
    values = columns.numbers(column)
    columns.require(values > 0, column, "must be positive", "Leave those rows out.")
    return values


def _codes(column: pd.Series, labels: pd.Index) -> Array:
    codes = labels.get_indexer(pd.Index(column.tolist()))
    columns.require(codes >= 0, column, "must have one of its fitted values", "Leave those rows out.")
    return codes


def _times(dataset: Dataset, frame: pd.DataFrame, subject: Array) -> Array:
    """Each new row's time, as the fit counts it."""
    if not dataset.has_time:
        return pd.Series(subject).groupby(subject).cumcount().to_numpy(float)
    labels = dataset.visit_labels
    column = _complete(frame, str(labels.name))
    if labels.dtype.kind in "fiu":
        return columns.numbers(columns.plain(column.astype(object)))
    if labels.dtype.kind in "mM" and column.dtype.kind == labels.dtype.kind:
        return np.asarray((column - labels[0]) / pd.Timedelta(days=1), dtype=float)
    return dataset.visit_times[_codes(column, labels)]


def draw(analysis: Analysis, own: Rows, new: Rows, generator: np.random.Generator) -> Array:
    """A response for each new row. They follow the fit's ``own`` rows in one panel, which so has all its visits."""
    dataset = analysis.study.dataset
    visit_times, visit = np.unique(np.append(own.time, new.time), return_inverse=True)
    further: dict[str, Any] = {name: np.concatenate([own.further[name], new.further[name]]) for name in own.further}
    both = replace(
        dataset,
        endog=np.zeros(len(visit)),
        subject=np.append(own.subject, len(dataset.subject_labels) + new.subject),
        visit=visit,
        visit_times=visit_times,
        **further,
    )
    order = sorting.sort_order(both)
    panel = sorting.build_panel(both, order, analysis.fit.panel.predictor)
    if analysis.study.specification.structure.orders_visits and not series_of(panel)[1].lengths.all():
        raise ValueError("Some subject has two new rows at one time. Give each subject a label of its own.")
    values = np.empty(len(order))
    predictor = np.append(own.predictor, new.predictor)[order]
    try:
        values[order] = analysis.fit.model.draw(panel, predictor, generator)
    except np.linalg.LinAlgError:
        raise ValueError("The fitted correlation is not possible for subjects with these rows. Use fewer.") from None
    return values[len(own.time) :]


def simulate(
    analysis: Analysis, data: Data | None, params: Values | Mapping[str, float] | None, seed: int
) -> pd.Series:
    values = true_params(analysis, params)
    own = Rows.fitted(analysis, values)
    new = own if data is None else Rows.read(analysis, values, data)
    index = analysis.study.dataset.index if data is None else as_frame(data).index
    responses = draw(analysis, own, new, np.random.default_rng(seed))
    dataset = analysis.study.dataset
    if dataset.categories is not None:
        responses = pd.Categorical.from_codes(responses.astype(int) - 1, dataset.categories, ordered=True)
    return pd.Series(responses, index, name=dataset.endog_name if dataset.trials is None else "proportion")
