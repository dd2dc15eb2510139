"""From a fit, pooled fits or a scenario to its report."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.inputs.columns import is_categorical
from robustgee._data.inputs.visits import labels_in_time_order, with_order_of_numbers
from robustgee._messages import true_or_false, whole_number
from robustgee._reporting.linearized import Fits, analyses_of
from robustgee._reporting.means.contrasts import MarginalContrasts
from robustgee._reporting.means.table import MarginalMeans
from robustgee._reporting.publication.effects import EffectScale, at_in_words, conditions_of, response_of, warnings_in
from robustgee._reporting.publication.methods import classical_footnote, footnotes
from robustgee._reporting.publication.report import Report
from robustgee._reporting.publication.subjects import count_subjects
from robustgee._typing import Array

_OF_MEANS = ("The means are averaged over the random", "The means are those of a subject")


class Source(Protocol):
    """What has marginal means."""

    @property
    def _fits(self) -> Fits: ...

    @property
    def _classical(self) -> "Source": ...

    @property
    def _errors_in_words(self) -> str | None:
        """Where its standard errors come from, if they are not those of the fits."""

    def _population(self, factor: str) -> tuple[pd.DataFrame, Array, str]:
        """The rows that count, the subject of each, and a sentence that says who those are."""


def _visits(analysis: Analysis, by: list[str]) -> tuple[str | None, pd.Series]:
    """The column of ``by`` that labels the visits, if there is one, and the time of each label in order."""
    dataset = analysis.study.dataset
    times = dataset.visit_times[dataset.visit]
    for name in by if dataset.has_time and dataset.frame is not None else ():
        assert dataset.frame is not None
        if name in dataset.frame and labels_in_time_order(dataset.frame[name], dataset.subject, times) is not None:
            return name, pd.Series(times).groupby(dataset.frame[name].to_numpy(object)).median().sort_values()
    return None, pd.Series()


@dataclass(frozen=True)
class Request:
    """The arguments of ``report`` that decide its numbers."""

    factor: str
    by: list[str]
    reference: Hashable | None
    at: Mapping[str, object]
    scale: EffectScale
    adjust: str | None

    def tables(self, source: Source) -> tuple[MarginalMeans, MarginalContrasts]:
        compared = self.scale.means(source, self.factor, self.by, self.at)
        contrasts = self.scale.contrasts(compared, self.reference, adjust=self.adjust)
        if self.scale.on_link:
            return replace(self.scale, on_link=False).means(source, self.factor, self.by, self.at), contrasts
        return compared, contrasts


def report(
    source: Source,
    request: Request,
    classical: bool,
    alpha: float,
    decimals: int | None,
    labels: Mapping[str, str],
    title: str | None,
) -> Report:
    if not isinstance(request.factor, str):
        raise TypeError("factor must be the name of one column, such as the arm. Give any others as by=.")
    analyses = analyses_of(source._fits)
    if true_or_false("classical", classical) and not analyses[0].study.specification.downweights:
        raise ValueError("This fit is the classical one. Leave classical out, or call report on the robust fit.")
    held = {name: values for name, values in request.at.items() if name not in (request.factor, *request.by)}
    visit, times = _visits(analyses[0], request.by)
    orders = _orders_of_numbers(analyses[0], request.by)
    if visit is not None and times.index.inferred_type == "string":
        orders[visit] = times.index.tolist()
    request = replace(request, at={**orders, **request.at})

    tables = [request.tables(each) for each in ([source, source._classical] if classical else [source])]
    means, contrasts = tables[0]
    cells = means.params.index
    levels = cells.get_level_values(-1)
    is_reference = np.asarray(levels == (levels[0] if request.reference is None else request.reference))
    if len(contrasts.params) != (~is_reference).sum():
        raise ValueError(
            f"Some cell of {request.by} has no row of the reference, so {request.factor!r} is nested there."
        )

    rows, subjects, who = source._population(request.factor)
    conditions = cells.to_frame(index=False)
    notes = [f"{who}.", *footnotes(analyses, request.factor, source._errors_in_words)]
    if classical:
        notes.append(classical_footnote(analyses, analyses_of(source._classical._fits), source._errors_in_words))
    stated = conditions_of(contrasts)
    if request.scale.on_link:  # The means that are shown are not those that were compared.
        stated = [note for note in conditions_of(means) if note.startswith(_OF_MEANS)] + [
            note for note in stated if not note.startswith(_OF_MEANS)
        ]
    notes += [note for note in stated if note not in notes]
    response = response_of(analyses[0], request.scale, labels)
    names = [labels.get(name, name) for name in cells.names]
    return Report(
        _counts=count_subjects(analyses[0].study.dataset, rows, subjects, conditions, held),
        _means=[each.summary_frame(alpha) for each, _ in tables],
        _contrasts=[each.summary_frame(alpha).set_axis(cells[~is_reference]).reindex(cells) for _, each in tables],
        _is_reference=is_reference,
        _title=title or f"{response}{at_in_words(held, labels)}, by {' and '.join(names)}",
        _notes=notes + warnings_in(contrasts),
        _mean_name=request.scale.mean_name,
        _contrast_name=request.scale.name(contrasts),
        _factors=(100.0 if request.scale.is_percent else 1.0, request.scale.factor),
        _is_ratio=request.scale.is_ratio,
        _alpha=alpha,
        _decimals=None if decimals is None else whole_number("decimals", decimals, 0),
        _labels=names,
        _response=response,
        _times=_cell_times(conditions[visit], times) if request.by == [visit] else None,
    )


def _orders_of_numbers(analysis: Analysis, by: list[str]) -> dict[str, list[str]]:
    """For each of these columns that has labels such as "Week 2" and "Week 12", those in the order of their numbers."""
    frame = analysis.study.dataset.frame
    orders = {}
    for name in by:
        if frame is not None and name in frame:
            labels = with_order_of_numbers(frame[name].drop_duplicates())
            if is_categorical(labels) and labels.cat.ordered:
                orders[name] = labels.sort_values().tolist()
    return orders


def _cell_times(visits: pd.Series, times: pd.Series) -> Array:
    """A visit that is a number is its own time, which may lie between those of the data."""
    return (visits if visits.dtype.kind in "fiu" else times[visits.tolist()]).to_numpy(float)
