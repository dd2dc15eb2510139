"""A trial as it was planned: a row for every randomised subject at every visit."""

from functools import cached_property

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import DroppedRows
from robustgee._data.dropout import objection_to_dropout
from robustgee._data.formula.design import Design
from robustgee._data.inputs.columns import is_missing, label
from robustgee._data.panel.sorting import check_distinct_times
from robustgee._estimators.fitted import NO_VISIT_COVARIANCES
from robustgee._estimators.mmrm.frames import MOST_VISITS
from robustgee._messages import NotAvailable, level_label, listing
from robustgee._typing import Array


def _is_constant_within(groups: Array, codes: Array) -> bool:
    one_code = np.zeros(groups.max(initial=0) + 1, dtype=int)
    one_code[groups] = codes
    return bool((one_code[groups] == codes).all())


class PlannedRows:
    """The K subjects are the fit's, followed by those who have no response. Each has m rows, in order of time.

    The rows that are *known* are the fitted ones, followed by those that were dropped for a missing value.
    """

    def __init__(self, analysis: Analysis) -> None:
        _require_planned_visits(analysis)
        dataset = analysis.study.dataset
        assert dataset.design is not None and dataset.frame is not None
        self.dataset = dataset
        self.design = dataset.design
        self._frame = dataset.frame
        none = np.empty(0, dtype=int)
        self._dropped = dataset.dropped or DroppedRows(dataset.frame[:0], dataset.subject_labels[:0], none, none, none)

        others = self._dropped.subjects[~self._dropped.subjects.isin(dataset.subject_labels)].unique()
        self.subjects = dataset.subject_labels.append(others) if len(others) else dataset.subject_labels
        self.shape = (len(self.subjects), len(dataset.visit_times))
        self._subject = np.append(dataset.subject, self.subjects.get_indexer(self._dropped.subjects))
        self._visit = np.append(dataset.visit, self._dropped.visit)
        self._require_responses_fitted()

        #: (K, m): whether each subject was seen at each visit, and whether it had left by then.
        self.seen = self.widen(np.ones(len(dataset.endog), dtype=bool))
        self.has_left = np.cumsum(self.seen[:, ::-1], axis=1)[:, ::-1] == 0

    def _require_responses_fitted(self) -> None:
        """A response that was dropped for a missing covariate would otherwise pass for a missed visit."""
        dropped = self._dropped
        for row in np.flatnonzero(dropped.has_response)[:1]:
            lacking = [name for name in self.design.frame if is_missing(dropped.frame[name])[row]]
            raise ValueError(
                f"Subject {label(dropped.subjects, row)} has a response that was not fitted, since "
                f"{repr(lacking[0]) if lacking else 'its visit or some term'} is missing. Every subject must count "
                "here, so fill that in, or leave the subject out with subset=."
            )

    def widen(self, values: Array) -> Array:
        """Arrange the values of the fitted rows, in the caller's order, as a (K, m) table with zeros elsewhere."""
        table = np.zeros(self.shape, dtype=values.dtype)
        table[self.dataset.subject, self.dataset.visit] = values
        return table

    def _sources(self, codes: Array) -> Array:
        """(K, m): a known row that gives each planned one its value, or -1. A missing value has the code -1."""
        # In a fitted row, a missing value is a value like any other: it is how a flag says no.
        is_fitted = np.arange(len(codes)) < len(self.dataset.endog)
        given = np.flatnonzero(is_fitted | (codes >= 0))[::-1]
        placed = given[self._visit[given] >= 0]
        sources = np.full(self.shape, -1)
        if _is_constant_within(self._subject[given], codes[given]):
            sources[self._subject[given]] = given[:, None]
        elif _is_constant_within(self._visit[placed], codes[placed]):
            sources[:, self._visit[placed]] = placed
        else:
            # A column that most of a subject's rows give alike belongs to the subject, and merely has blanks.
            known = given[codes[given] >= 0]
            n_blanks = np.isin(self._subject[is_fitted & (codes < 0)], self._subject[known]).sum()
            if n_blanks < len(known) and _is_constant_within(self._subject[known], codes[known]):
                sources[self._subject[known]] = known[:, None]
        sources[self._subject[placed], self._visit[placed]] = placed
        return sources

    def _known(self, name: str) -> tuple[pd.Series, Array]:
        """A column's values in the known rows, and their codes."""
        values = self._frame[name]
        if len(self._dropped.frame):
            further = self._dropped.frame[name]
            if further.dtype != values.dtype:
                values = values.astype(object)
                further = further.astype(object)
            values = pd.concat([values, further], ignore_index=True)
        return values, np.where(is_missing(values), -1, pd.factorize(values)[0])

    def column(self, name: str, is_needed: bool = True) -> pd.Series:
        """A column of the data in all the planned rows. What the data do not give is an error, or else missing."""
        values, codes = self._known(name)
        sources = self._sources(codes)
        if is_needed:
            self._require_all(name, sources)
        column = pd.Series(values.array.take(sources.ravel(), allow_fill=True), name=name)
        return (
            column.astype(self._frame[name].dtype) if column.isin(self._frame[name]).all() else column.infer_objects()
        )

    def _require_all(self, name: str, sources: Array) -> None:
        for subject, visit in np.argwhere(sources < 0)[:1]:
            visits = self.dataset.visit_labels
            raise ValueError(
                f"{name!r} is not known for subject {label(self.subjects, subject)} at {visits.name} = "
                f"{level_label(visits[visit])}, and every subject's mean is needed at every visit. Give each missed "
                "visit a row with its covariates and a missing response, or leave that column out of the model."
            )

    @cached_property
    def _random_designs(self) -> tuple[Design | None, ...]:
        return () if self.dataset.random is None else self.dataset.random.designs

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """The columns that the fixed and the random effects read."""
        names = dict.fromkeys(
            name for design in (self.design, *self._random_designs) if design for name in design.frame
        )
        return pd.DataFrame({name: self.column(name) for name in names}, index=range(self.seen.size))

    @cached_property
    def strata(self) -> Array:
        """(K, m): each row's code in ``cov_by`` or ``scale_by``, or zero if there is no such column."""
        dataset = self.dataset
        if dataset.scale_values is None or dataset.scale_labels is None or not len(dataset.scale_labels):
            return np.zeros(self.shape, dtype=int)
        codes = np.append(dataset.scale_values, self._dropped.stratum)
        sources = self._sources(codes)
        self._require_all(str(dataset.scale_labels.name), sources)
        return codes[sources]

    @cached_property
    def visit_column(self) -> str:
        """The column of the formula that names the visit."""
        tables = {name: pd.factorize(self.covariates[name])[0].reshape(self.shape) for name in self.design.frame}
        names = [name for name, codes in tables.items() if codes.any() and (codes == codes[0]).all()]
        if len(names) != 1 or tables[names[0]].max() + 1 < self.shape[1]:
            raise ValueError(
                f"The formula must read the visit from one column, and it reads {listing(names) or 'none'}. Write "
                "every term in time from that column, as in C(week) or I(week > 0)."
            )
        return names[0]

    @cached_property
    def visits(self) -> pd.Index:
        """That column's value at each visit."""
        return pd.Index(self.covariates[self.visit_column].iloc[: self.shape[1]].tolist())

    def designs(self, covariates: pd.DataFrame) -> tuple[Array, Array | None]:
        """The (k, m, p) design of some subjects' fixed effects, and that of any random effects."""
        n_visits = self.shape[1]
        fixed, gaps = self.design.rows(covariates)
        if gaps.any() or not np.isfinite(fixed).all():
            raise ValueError(
                "The model has no mean for some subject at some visit, in its own arm or in the reference, because "
                "the data lack that cell. Merge rare levels, or leave out an interaction."
            )
        fixed = fixed.reshape(-1, n_visits, fixed.shape[1])
        if not self._random_designs:
            return fixed, None
        ones = np.ones((len(covariates), 1))
        effects = np.hstack([ones if design is None else design.rows(covariates)[0] for design in self._random_designs])
        return fixed, effects.reshape(-1, n_visits, effects.shape[1])

    def as_frame(self) -> pd.DataFrame:
        """All the columns of the data, with the subject and the visit."""
        dataset = self.dataset
        frame = pd.DataFrame({name: self.column(name, is_needed=False) for name in self._frame.columns.unique()})
        n_subjects, n_visits = self.shape
        for labels, codes in (
            (self.subjects.rename(dataset.subject_labels.name), np.repeat(np.arange(n_subjects), n_visits)),
            (dataset.visit_labels, np.tile(np.arange(n_visits), n_subjects)),
        ):
            if labels.name not in frame:
                frame[labels.name] = labels[codes]
        return frame


def _require_planned_visits(analysis: Analysis) -> None:
    dataset = analysis.study.dataset
    fit = analysis.fit
    law = analysis.study.law
    has_others = dataset.weights is not None or dataset.offset is not None or not dataset.has_time
    if has_others or dataset.levels is not None or not analysis.study.specification.follows_leavers(law):
        raise NotAvailable(NO_VISIT_COVARIANCES)
    if dataset.design is None:
        raise ValueError("This follows the formula, and the model has none. Build it with robustgee.formula.api.")
    is_irregular = dataset.random is not None and objection_to_dropout(dataset, needs_leavers=False)
    if is_irregular or len(dataset.visit_times) > MOST_VISITS:
        raise ValueError(
            f"This needs at most {MOST_VISITS} visits that were planned for all subjects, and the "
            f"{len(dataset.visit_times)} values of {dataset.visit_labels.name!r} are not such. Give time= the planned "
            "visit."
        )
    check_distinct_times(dataset, fit.panel, "an assumption about those who left")
    if dataset.n_missing and dataset.dropped is None:
        raise ValueError("An earlier version saved this fit without the rows that it dropped. Build the model again.")
