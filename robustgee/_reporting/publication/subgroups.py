"""A treatment's effect in each level of some columns, from a model with each column's interactions in turn."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data.dataset import Dataset
from robustgee._data.dropout import with_dropout
from robustgee._data.formula.design import Design
from robustgee._data.formula.factors import is_nested
from robustgee._data.formula.lookup import term_column
from robustgee._data.formula.text import sides
from robustgee._data.inputs.columns import is_categorical, is_missing
from robustgee._messages import level_label, suggest, warn
from robustgee._reporting.linearized import analyses_of
from robustgee._reporting.publication.effects import (
    EffectScale,
    EffectTable,
    at_in_words,
    compared,
    conditions_of,
    effect_columns,
    response_of,
    warnings_in,
)
from robustgee._reporting.publication.methods import footnotes
from robustgee._reporting.publication.subjects import count_subjects, is_continuous, visit_columns
from robustgee._typing import Array
from robustgee.exceptions import FitError

# An effect needs at least this many subjects in each of its two arms.
_FEWEST_SUBJECTS = 2
_OVERALL = ("Overall", "All")


class Subgroups:
    """``source`` is a fit or pooled fits. The first fit's rows decide which levels are too small."""

    def __init__(
        self, source: Any, factor: str, reference: Hashable | None, at: Mapping[str, object] | None, scale: EffectScale
    ) -> None:
        self._source = source
        self._analysis = analyses_of(source._fits)[0]
        self._factor = factor
        self._at = at
        self._scale = scale
        if self._analysis.constraints or self._analysis.study.specification.mean is not None:
            raise ValueError("Subgroups add terms to the formula, so the fit can have no constraints and no mean=.")
        means = scale.means(source, factor, None, at)
        self._overall = scale.contrasts(means, reference)
        arms = means.params.index.tolist()
        self._reference = arms[0] if reference is None else reference
        self._others = [arm for arm in arms if arm != self._reference]
        self._rows, self._subjects, self._who = source._population(factor)
        self._visit_columns = visit_columns(self._analysis.study.dataset)
        self._notes: list[str] = []

        design = self._analysis.study.dataset.design
        assert design is not None
        terms = [set(term.columns) for term in design.described.values()]
        #: The columns that the effect depends on.
        self._modifying = set().union(*(columns for columns in terms if factor in columns))
        # Any of those that is held at a value, and changes within subjects, is a time even if it names no visits.
        held = self._modifying & set(at or {})
        changing = {name for name in held if not is_nested(self._subjects, pd.factorize(self._rows[name])[0])}
        #: The columns whose terms each subgroup gets anew.
        self._crossed = {factor, *self._visit_columns, *changing}
        own_terms = [columns for columns in terms if columns <= self._crossed]
        if not all(any(columns & self._crossed <= own for own in own_terms) for columns in terms if factor in columns):
            raise ValueError(
                f"Subgroups vary the terms in {factor!r} and the visit, and the formula has some of those only within "
                "interactions with other columns. Join those columns with * in place of : or /."
            )

    def table(self, names: list[str], labels: Mapping[str, str]) -> EffectTable:
        n = self._compared(pd.DataFrame(index=[0]))
        parts = [effect_columns(self._overall).assign(n=n, **{"interaction p": np.nan})]
        keys: list[tuple[str, Hashable]] = [_OVERALL]
        for name in dict.fromkeys(names):
            levels = self._levels(name)
            parts.append(self._of_column(name, levels))
            keys += [(name, level) for level in levels]
        if any(level in (0, 1) and not isinstance(level, bool) for _, level in keys):
            # An index cannot tell True from 1.
            keys = [(name, str(level) if isinstance(level, bool) else level) for name, level in keys]
        contrasts = self._overall.params.index
        index = pd.MultiIndex.from_tuples(
            [(*key, contrast) for key in keys for contrast in contrasts], names=["column", "level", "contrast"]
        )
        effects = pd.concat(parts).set_axis(index if len(contrasts) > 1 else index.droplevel("contrast"))

        response = response_of(self._analysis, self._scale, labels)
        comparison = compared(labels.get(self._factor, self._factor), self._others, self._reference)
        title = f"{response}{at_in_words(self._at, labels)}: {comparison}, by subgroup"
        notes = [
            f"{self._who}, in the two arms together.",
            *footnotes(analyses_of(self._source._fits), self._factor),
            "For each set of subgroups, that model was fitted again with their interactions with the arm and any "
            "visit.",
            *conditions_of(self._overall),
            *self._modifiers(),
            *warnings_in(self._overall),
            *self._notes,
        ]
        name = self._scale.name(self._overall)
        return EffectTable(effects, self._scale, name, title, notes, "Subgroup", self._lines(keys, labels))

    def _modifiers(self) -> list[str]:
        """The note that the effect depends on other covariates, which do not follow the subgroups."""
        others = sorted(self._modifying - {*self._crossed, *(self._at or {})})
        if not others:
            return []
        return [
            f"The model lets the effect depend on {', '.join(others)}. All subgroups of other columns are compared at "
            "the same values of those, which may be untypical of a subgroup."
        ]

    def _lines(self, keys: list[tuple[str, Hashable]], labels: Mapping[str, str]) -> list[tuple[str, int | None]]:
        """The table's labels, each with its row of the effects. A heading has no row."""
        arms = list(map(level_label, self._others))
        lines: list[tuple[str, int | None]] = []
        for place, (name, level) in enumerate(keys):
            column = labels.get(name, name)
            if len(arms) > 1:
                lines.append((f"{column}: {level_label(level)}" if place else column, None))
                lines += [(arm, row) for row, arm in enumerate(arms, start=place * len(arms))]
                continue
            if place and name != keys[place - 1][0]:
                lines.append((column, None))
            lines.append((level_label(level) if place else column, place))
        return lines

    def _levels(self, name: str) -> pd.Index:
        if name not in self._rows:
            raise ValueError(
                f"The fit's data have no column {name!r}. A saved fit keeps only those of its model. "
                f"{suggest(name, self._rows)}"
            )
        if name == self._factor or name in self._visit_columns:
            raise ValueError(f"{name!r} is the arm or the visit, and no subgroup. For each visit, use report with by=.")
        if name in (self._at or {}):
            raise ValueError(
                f"at holds {name!r} at some values, so it has no subgroups. Leave it out of one of the two."
            )
        column = self._rows[name]
        lacks = is_missing(column)
        levels = pd.Index(pd.factorize(column[~lacks], sort=True)[1].tolist(), name=name, tupleize_cols=False)
        if is_continuous(column[~lacks]):
            raise ValueError(
                f"{name!r} has {len(levels)} values, which are too many for subgroups. Cut it into a few, as "
                f"pd.qcut(data[{name!r}], 3) does, or if they are codes make it text. Then fit again."
            )
        if not len(levels):
            raise ValueError(f"{name!r} is missing in every row. Leave it out.")
        if lacks.any():
            self._notes.append(f"The subgroups of {name} leave out {lacks.sum()} observations in which it is missing.")
        return levels

    def _counts(self, levels: pd.DataFrame, arms: list[Hashable], at: Mapping[str, object]) -> Array:
        cells = levels.merge(pd.DataFrame({self._factor: arms}), how="cross")
        return count_subjects(self._analysis.study.dataset, self._rows, self._subjects, cells, at)

    def _sizes(self, levels: pd.DataFrame) -> Array:
        """(levels, arms): the numbers of subjects at the chosen visits, with the reference first."""
        at = {name: values for name, values in (self._at or {}).items() if name in self._visit_columns}
        return self._counts(levels, [self._reference, *self._others], at).reshape(len(levels), -1)

    def _compared(self, levels: pd.DataFrame) -> Array:
        """For each level and contrast, the number of subjects in either arm. In a crossover, each is in both."""
        return self._counts(levels, [(self._reference, other) for other in self._others], self._at or {})

    def _of_column(self, name: str, levels: pd.Index) -> pd.DataFrame:
        """A row for each level and contrast. While the fit fails, it is tried again without its weakest level."""
        sizes = self._sizes(levels.to_frame(index=False))
        is_kept = sizes >= _FEWEST_SUBJECTS
        is_kept &= is_kept[:, :1] & is_kept[:, 1:].any(axis=1, keepdims=True)
        cells = pd.MultiIndex.from_product([levels, [self._reference, *self._others]])
        index = pd.MultiIndex.from_product([levels, self._overall.params.index])
        effects = pd.DataFrame(np.nan, index, ["centre", "error", "df"])
        pvalue = np.nan
        for weakest in np.lexsort((sizes.min(axis=1), ~self._have_flat_cells(name, levels))):
            if not is_kept[weakest].any():
                continue
            try:
                found, pvalue = self._effects(name, cells[is_kept.ravel()])
            except FitError:
                is_kept[weakest] = False
                self._notes.append(f"The model could not be fitted with {name} = {level_label(levels[weakest])}.")
            except ValueError as error:
                raise ValueError(
                    f"The model cannot take the subgroups of {name!r}. If its formula has them under another name, ask "
                    f"for that column. {error}"
                ) from error
            else:
                effects = found.reindex(index)
                break
        return effects.assign(n=self._compared(levels.to_frame(index=False)), **{"interaction p": pvalue})

    def _have_flat_cells(self, name: str, levels: pd.Index) -> Array:
        """For each level, whether the response is constant in some arm and visit, as it is where no event occurred."""
        keys = [self._rows[column].to_numpy(object) for column in (name, self._factor, *self._visit_columns)]
        is_flat = pd.Series(self._analysis.study.dataset.endog).groupby(keys, sort=False).nunique() == 1
        return levels.isin(is_flat.index.get_level_values(0)[is_flat])

    def _effects(self, name: str, cells: pd.MultiIndex) -> tuple[pd.DataFrame, float]:
        """The contrasts in each level and the p-value for interaction, from the rows in these levels and arms."""
        levels = cells.unique(0)
        change = partial(_with_interactions, name=name, factor=self._factor, cells=cells, crossed=self._crossed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            source = self._source._refitted(change)
            if not all(analysis.estimates.converged for analysis in analyses_of(source._fits)):
                raise FitError("The fit did not converge.")
            means = self._scale.means(source, self._factor, name if len(levels) > 1 else None, self._at)
            contrasts = self._scale.contrasts(means, self._reference)
            pvalue = self._interaction_pvalue(means) if len(levels) > 1 else np.nan
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            warn(f"In the fit by {name}: {message}")
        self._notes += [note.replace("Warning", f"Warning for {name}", 1) for note in warnings_in(contrasts)]
        effects = effect_columns(contrasts)
        return (effects if len(levels) > 1 else pd.concat({levels[0]: effects})), pvalue

    def _interaction_pvalue(self, means: Any) -> float:
        differences = self._scale.contrasts(means, self._reference, interaction=True)._tested
        assert differences is not None
        try:
            return differences.independent().joint_test("", "").pvalue
        except FitError:
            return np.nan


def _with_interactions(dataset: Dataset, name: str, factor: str, cells: pd.MultiIndex, crossed: set[str]) -> Dataset:
    """The rows in these cells of the column and the arm, with the column's interactions in their design."""
    assert dataset.design is not None and dataset.frame is not None
    design = dataset.design
    keys = pd.MultiIndex.from_arrays([dataset.frame[column].to_numpy(object) for column in (name, factor)])
    taken = dataset.take(np.flatnonzero(keys.isin(cells)))
    assert taken.frame is not None
    frame = taken.frame.copy(deep=False)
    if name not in design.frame:
        frame[name] = term_column(frame[name], {"coded"}, is_covariate=True, handles_missing=False)
    used = list(dict.fromkeys([*design.frame, name] if len(cells.unique(0)) > 1 else design.frame))
    for column in filter(lambda column: is_categorical(frame[column]), used):
        frame[column] = frame[column].cat.remove_unused_categories()

    formula = _formula(design, name, crossed, is_divided=len(cells.unique(0)) > 1)
    new_design, exog, names = Design.build(formula, frame, used, design.scope)
    changed = replace(taken, frame=frame, design=new_design, exog=exog, exog_names=names)
    if dataset.dropout is None:
        return changed
    staying = dataset.dropout.design
    return with_dropout(changed, sides(staying.formula)[1], dataset.dropout.cap, staying.scope)


def _formula(design: Design, name: str, crossed: set[str], is_divided: bool) -> str:
    """The formula with the column as a factor, crossed with each term that reads only the ``crossed`` columns."""
    coded = f"C({name})" if name.isidentifier() else f"C(Q({name!r}))"
    removed = ""
    added = f" + {coded}"
    for label, term in design.described.items():
        columns = set(term.columns)
        if name in columns and columns - {name} <= crossed:
            removed += f" - {label}"  # The new terms span the column's own.
        elif columns and columns <= crossed:
            added += f" + {coded}:{label}"
    return design.formula + removed + added * is_divided
