"""Predicted random effects, as tables and as statsmodels' dicts."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import RandomTerms
from robustgee._data.panel.views import nesting_of
from robustgee._estimators.fitted import UNKNOWN, Combinations
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._messages import NotAvailable
from robustgee._typing import Array

# The subjects' covariance matrices have at most so many entries in all.
_MOST_ENTRIES = 5_000_000


def random_terms(analysis: Analysis) -> RandomTerms:
    """The terms of a mixed model, or else the intercept for each subject that a fit to counts or amounts has."""
    dataset = analysis.study.dataset
    if dataset.random is not None:
        return dataset.random
    name = str(dataset.subject_labels.name)
    # Several columns that identify a subject together have their names joined in that of its labels.
    columns = [dataset.sources["groups"]] if "groups" in dataset.sources else name.split(", ")
    grouping_columns = None if dataset.design is None else [columns]
    return RandomTerms([name], ["Intercept"], [0], [0], 1, [], None, grouping_columns, (None,))


def random_structure(analysis: Analysis) -> RandomEffects:
    """A mixed model's fitted covariance."""
    return cast(RandomEffects, analysis.estimates.structure)


def factor_names(analysis: Analysis) -> list[str]:
    """The name of each factor, from the subjects on."""
    dataset = analysis.study.dataset
    return [str(dataset.subject_labels.name), *random_terms(analysis).level_names]


class _OfSubject(pd.Series):
    """One subject's effects. The intercept is also found under "Group", as statsmodels has it if groups is no name."""

    def __getitem__(self, key: object) -> Any:
        if isinstance(key, str) and key == "Group" and key not in self.index and "intercept" in self.attrs:
            key = self.attrs["intercept"]
        return super().__getitem__(key)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return pd.Series, (self.to_numpy(), self.index)


class EffectsTable:
    """Every random effect of a fit: one for each column of the design and each level of that column's factor."""

    def __init__(self, analysis: Analysis) -> None:
        fit = analysis.fit
        self._analysis = analysis
        self._random = random_terms(analysis)
        self._factors = nesting_of(fit.panel).groups
        self.predicted = fit.model.effects()

        counts = [self._factors[level].count for level in self._random.levels]
        self._columns = np.repeat(np.arange(len(counts)), counts)
        self._levels = np.array(self._random.levels)[self._columns]
        self._groups = np.concatenate([np.arange(count) for count in counts])
        # All the rows of a group share its effects, so the first one stands for the group.
        self._rows = np.concatenate([self._factors[level].first_rows for level in self._random.levels])

    def _combinations(self, effects: Array) -> Combinations:
        """Each of these effects by itself."""
        columns = np.eye(len(self._random.levels))[self._columns[effects]]
        levels = range(len(self._factors))
        return Combinations(
            columns, [np.where(self._levels[effects] == level, self._groups[effects], UNKNOWN) for level in levels]
        )

    @cached_property
    def _values(self) -> Array:
        return self.predicted.values(self._combinations(np.arange(len(self._rows))))

    def _own_labels(self, level: int, rows: Array) -> pd.Index:
        """The labels that these rows of the panel have in one factor."""
        study = self._analysis.study
        if not level:
            return study.dataset.subject_labels[self._analysis.fit.panel.subject[rows]]
        return study.dataset.inner_labels(study.order[rows])[level - 1][1]

    def frame(self) -> pd.DataFrame:
        """A row for each effect, with its standard deviation given the rows, and its level's weight."""
        fit = self._analysis.fit
        names = factor_names(self._analysis)
        everything = self._combinations(np.arange(len(self._rows)))
        deviations = np.sqrt(np.maximum(self.predicted.covariances(everything, everything), 0))
        weights = fit.solution.state.weights_of_factors

        tables = []
        for column in np.argsort(self._random.levels, kind="stable"):
            level = self._random.levels[column]
            of_column = self._columns == column
            table = {
                "level": names[level],
                "label": self._analysis.study.level_labels(level, self._rows[of_column]),
                "term": self._random.terms[column],
                "estimate": self._values[of_column],
                "std dev": deviations[of_column],
                "weight": weights[level] if level < len(weights) else 1.0,
            }
            tables.append(pd.DataFrame(table))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _by_subject(self) -> tuple[Array, Array]:
        """The effects that belong to a subject, sorted by subject, and the subject of each."""
        panel = self._analysis.fit.panel
        effects = np.flatnonzero((self._levels == 0) | panel.has_independent_subjects)
        subjects = panel.subject[self._rows[effects]]
        order = np.argsort(subjects, kind="stable")
        return effects[order], subjects[order]

    def series(self) -> pd.Series:
        """The subjects' effects, under statsmodels' names."""
        labels = np.array(self._random.names, dtype=object)[self._columns]
        for level in range(1, len(self._factors)):
            at_level = self._levels == level
            own_labels = self._own_labels(level, self._rows[at_level])
            labels[at_level] += "[" + own_labels.map(str).to_numpy(object) + "]"
        effects, subjects = self._by_subject
        subject_labels = self._analysis.study.dataset.subject_labels[subjects]
        index = pd.MultiIndex.from_arrays([subject_labels, pd.Index(labels[effects].tolist(), name="effect")])
        return pd.Series(self._values[effects], index, name="random_effect")

    def by_subject(self) -> dict[Hashable, pd.Series]:
        values = self.series().droplevel(0).rename_axis(None).rename(None)
        labels = self._analysis.study.dataset.subject_labels
        found = {}
        for code, of_subject in values.groupby(self._by_subject[1], sort=False):
            found[labels[code]] = _OfSubject(of_subject)
            if self._random.n_correlated and self._random.terms[0] == "Intercept":
                found[labels[code]].attrs["intercept"] = self._random.names[0]
        return found

    def covariances_by_subject(self) -> dict[Hashable, pd.DataFrame]:
        """The covariance of each subject's effects, given the rows and the coefficients."""
        effects, subjects = self._by_subject
        counts = np.bincount(subjects)
        if counts @ counts > _MOST_ENTRIES:
            raise NotAvailable("These matrices would be too large. random_effects_frame() has each effect's deviation.")
        # Each effect is paired with every effect of its subject.
        starts = np.cumsum(counts) - counts
        n_partners = counts[subjects]
        first = np.repeat(np.arange(len(effects)), n_partners)
        second = (
            starts[subjects[first]] + np.arange(len(first)) - np.repeat(np.cumsum(n_partners) - n_partners, n_partners)
        )
        entries = self.predicted.covariances(self._combinations(effects[first]), self._combinations(effects[second]))
        matrices = np.split(entries, np.cumsum(counts**2)[:-1])
        return {
            label: pd.DataFrame(matrix.reshape(len(values), -1), values.index, values.index)
            for (label, values), matrix in zip(self.by_subject().items(), matrices, strict=True)
        }
