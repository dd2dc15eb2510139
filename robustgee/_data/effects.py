"""A mixed model's random effects: which factors they belong to, and how those nest in or cross each other.

Bars, ``re_formula``, ``vc_formula`` and arrays all become sets of effects, and those become one ``RandomTerms``.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from robustgee._data.dataset import Dataset, RandomTerms
from robustgee._data.formula.design import Design
from robustgee._data.inputs import columns
from robustgee._data.inputs.rows import combined
from robustgee._data.predictors.predictor import orthogonal_basis
from robustgee._messages import listing
from robustgee._numerics.crossing import Crossing
from robustgee._numerics.groups import Groups
from robustgee._typing import Array, Crossed

#: One level of a factor has at most so many random effects. The cost grows as the sixth power of their number.
MOST_EFFECTS = 30
# The crossed factors other than the largest have at most so many effects in one independent group.
_MOST_DENSE_EFFECTS = 4000
# Their number in a group, times the number of all the effects, is at most this. That many numbers take 0.8 GB.
_MOST_CROSSED_CELLS = 100_000_000

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class EffectSet:
    """Columns of the design of the random effects, which vary between the combinations of some ``labels``.

    Columns are correlated if they have the same number in ``blocks``. With no labels, the effects are the subjects'.
    If the set ``is_within_subject``, the same labels in two subjects are two levels. A variance component has a
    ``name``. ``design`` gives the columns for new data, and is None for a column of ones or for arrays.
    """

    columns: pd.DataFrame
    blocks: list[int]
    labels: list[pd.Series] = field(default_factory=list)
    is_within_subject: bool = True
    name: str | None = None
    design: Design | None = None

    @classmethod
    def intercept(cls, index: pd.Index) -> Self:
        return cls(pd.DataFrame({INTERCEPT: 1.0}, index), [0])

    @property
    def level_name(self) -> str:
        return self.name or ":".join(str(column.name) for column in self.labels)

    def groups(self, subjects: Groups) -> Groups:
        """The partition of the rows into the levels that have these effects."""
        if not self.labels:
            return subjects
        code = subjects.code if self.is_within_subject else np.zeros(len(subjects.code), dtype=int)
        for column in self.labels:
            label_codes = columns.subjects(column)[0]
            code = pd.factorize(code * (label_codes.max() + 1) + label_codes)[0]
        return Groups(code, int(code.max()) + 1)


def too_many_effects(name: str, count: int) -> ValueError:
    return ValueError(
        f"{name} gives each level {count} random effects, and at most {MOST_EFFECTS} can be fitted. For one variance "
        "that the levels of a factor share, write (1 | id:factor). For a covariance over planned visits, use "
        "robust_mmrm."
    )


def _contains(outer: Groups, inner: Groups) -> bool:
    """Whether each inner group lies within one outer group."""
    parents = np.empty(inner.count, dtype=int)
    parents[inner.code] = outer.code
    return bool((parents[inner.code] == outer.code).all())


def _are_alike(first: Groups, second: Groups) -> bool:
    return first is second or (first.count == second.count and _contains(first, second))


def with_effects(
    dataset: Dataset, sets: list[EffectSet], chooses_subject: bool = False, has_errors: bool = True
) -> Dataset:
    """Add the design of the random effects to the dataset, with the levels at which they vary.

    If the user gave no groups, the function ``chooses_subject``: any factor that contains all the others.
    """
    if not sets:
        sets = [EffectSet.intercept(dataset.index)]
    sets = [each for each in sets if each.columns.shape[1]]
    if not sets:
        raise ValueError("There are no random effects. Leave re_formula out for a random intercept, or use robust_gee.")
    if len(dataset.subject_labels) == 1 and all(each.labels and each.name for each in sets):
        # This is how statsmodels fits crossed factors: as components within one group that holds all the rows.
        sets = [replace(each, is_within_subject=False) for each in sets]
        dataset = _with_subjects(dataset, sets[0].labels)
        chooses_subject = True

    subjects = Groups(dataset.subject, len(dataset.subject_labels))
    partitions = [each.groups(subjects) for each in sets]
    for each, groups in zip(sets, partitions, strict=True):
        _check_grouping(each, groups, subjects, has_errors)
    outermost = min(range(len(sets)), key=lambda position: partitions[position].count)
    is_above_subjects = partitions[outermost].count < subjects.count and _contains(partitions[outermost], subjects)
    if is_above_subjects and all(_contains(partitions[outermost], groups) for groups in partitions):
        if not chooses_subject:
            raise ValueError(
                f"{sets[outermost].level_name!r} contains the groups {dataset.subject_labels.name!r}, which are then "
                "not independent. Leave groups out."
            )
        dataset = _with_subjects(dataset, sets[outermost].labels)
        subjects = Groups(dataset.subject, len(dataset.subject_labels))
    return _arranged(dataset, sets, partitions, subjects, has_errors)


def _with_subjects(dataset: Dataset, labels: list[pd.Series]) -> Dataset:
    subject, subject_labels = columns.subjects(combined(labels))
    sources = {role: name for role, name in dataset.sources.items() if role != "groups"}
    if len(labels) == 1 and dataset.design is not None:
        sources["groups"] = str(labels[0].name)
    return replace(dataset, subject=subject, subject_labels=subject_labels, sources=sources)


def _check_grouping(effects: EffectSet, groups: Groups, subjects: Groups, has_errors: bool) -> None:
    """Raise if a set's labels cannot be those of random effects. Only a Gaussian model ``has_errors`` of its own."""
    if not effects.labels:
        return
    name = effects.level_name
    if has_errors and groups.count == len(groups.code):
        remedy = "Leave it out."
        if effects.is_within_subject:
            remedy += f" If the subjects share its labels, as they do items, write (1 | subject) + (1 | {name})."
        raise ValueError(f"{name!r} has a label for each row, so it is the error itself. {remedy}")
    if groups.count == 1:
        raise ValueError(f"{name!r} has one level, so its variance cannot be estimated. Leave it out.")
    if effects.is_within_subject and groups.count == subjects.count:
        n_labels = replace(effects, is_within_subject=False).groups(subjects).count
        if n_labels < subjects.count:
            column = effects.labels[0].name
            raise ValueError(
                f"The component {name!r} is a level above the subject: each of its {n_labels} labels holds whole "
                f"subjects. Give groups={column!r}, with the subjects as a component; or write (1 | {column}/id) in "
                "the formula, in place of groups and vc_formula."
            )


def _arranged(
    dataset: Dataset, sets: list[EffectSet], partitions: list[Groups], subjects: Groups, has_errors: bool
) -> Dataset:
    """Number the factors from 0 for the subjects, by their numbers of levels. Sets that group alike share a factor."""
    factors = [subjects]
    first_sets: list[EffectSet] = []
    levels = [0] * len(sets)
    for position in sorted(range(len(sets)), key=lambda position: partitions[position].count):
        alike = [level for level, groups in enumerate(factors) if _are_alike(groups, partitions[position])]
        levels[position] = alike[0] if alike else len(factors)
        if not alike:
            factors.append(partitions[position])
            first_sets.append(sets[position])

    crossed: Crossed | None = None
    if not all(_contains(subjects, groups) for groups in factors[1:]):
        crossed = "across subjects"
    elif not all(_contains(outer, inner) for outer, inner in pairwise(factors[1:])):
        crossed = "within subjects"
    if crossed == "across subjects" and 0 not in levels:
        raise ValueError(
            f"The random effects do not all lie within the groups {dataset.subject_labels.name!r}, so those are not "
            "independent. Leave groups out, and give the subjects a term like (1 | id) in the formula."
        )

    subject_columns = _subject_columns(dataset)
    implied_columns = [] if crossed == "across subjects" else subject_columns
    level_labels = [_labels_of_level(each, implied_columns) for each in first_sets]
    dataset = with_levels(dataset, [combined(labels) for labels in level_labels])
    grouping_columns = [subject_columns, *([str(column.name) for column in labels] for labels in level_labels)]
    level_names = [each.level_name for each in first_sets]
    effects, random = _described(dataset, sets, levels, level_names, grouping_columns, crossed)
    _check_factors(
        effects, random, factors, [str(dataset.subject_labels.name), *level_names], dataset.frequencies, has_errors
    )
    return replace(dataset, effects=effects, random=random)


def _subject_columns(dataset: Dataset) -> list[str]:
    """The names of the columns that say which subject a new row belongs to."""
    name = str(dataset.subject_labels.name)
    is_combined = isinstance(dataset.subject_labels[0], tuple)
    return name.split(", ") if is_combined else [name]


def _labels_of_level(effects: EffectSet, subject_columns: list[str]) -> list[pd.Series]:
    """The columns that tell the levels of a factor apart, without any that only repeat the subject."""
    return [column for column in effects.labels if column.name not in subject_columns] or effects.labels


def _described(
    dataset: Dataset,
    sets: list[EffectSet],
    levels: list[int],
    level_names: list[str],
    grouping_columns: list[list[str]],
    crossed: Crossed | None,
) -> tuple[Array, RandomTerms]:
    """The design of all the effects, and its description. The subjects' first correlated block comes first."""
    own = [position for position, each in enumerate(sets) if levels[position] == 0 and each.name is None][:1]
    order = own + [position for position in range(len(sets)) if position not in own]
    all_level_names = [str(dataset.subject_labels.name), *level_names]

    matrix = []
    terms: list[str] = []
    names: list[str] = []
    column_levels: list[int] = []
    blocks: list[int] = []
    for position in order:
        each = sets[position]
        level = levels[position]
        first_block = max(blocks, default=-1) + 1
        for (term, column), block in zip(each.columns.items(), each.blocks, strict=True):
            matrix.append(columns.numbers(column))
            terms.append(str(term))
            names.append(each.name or _default_name(str(term), all_level_names[level], level))
            column_levels.append(level)
            blocks.append(first_block + block)
    random = RandomTerms(
        names=names,
        terms=terms,
        levels=column_levels,
        blocks=blocks,
        n_correlated=blocks.count(0) if own else 0,
        level_names=level_names,
        crossed=crossed,
        grouping_columns=None if dataset.design is None else grouping_columns,
        designs=tuple(sets[position].design for position in order),
    )
    return np.column_stack(matrix), random


def _default_name(term: str, level_name: str, level: int) -> str:
    """As in statsmodels, an intercept has the name of its factor."""
    if term == INTERCEPT:
        return level_name
    return f"{level_name} {term}" if level else term


def _check_factors(
    effects: Array,
    random: RandomTerms,
    factors: list[Groups],
    names: list[str],
    frequencies: Array | None,
    has_errors: bool,
) -> None:
    """Raise if some factor's effects are too many or collinear, or if the crossed factors are too large."""
    n_effects = [random.levels.count(level) for level in range(len(factors))]
    for level, (groups, name, count) in enumerate(zip(factors, names, n_effects, strict=True)):
        if count > MOST_EFFECTS:
            raise too_many_effects(f"The factor {name!r}", count)
        at_level = np.equal(random.levels, level)
        _, collinear = orthogonal_basis(effects[:, at_level])
        if collinear:
            if np.array(random.terms)[at_level][collinear].tolist() == [INTERCEPT] * 2:
                raise ValueError(
                    f"Two terms give {name!r} a random intercept, since (x | id) includes one. Write (x | id) alone, "
                    "or (1 | id) + (0 + x | id) for uncorrelated effects."
                )
            listed = listing(np.array(random.names)[at_level][collinear])
            raise ValueError(f"The random effects {listed} of {name!r} are collinear. Remove one.")
        sizes = np.bincount(groups.code, frequencies)
        # Independent variances at an inner level can be told from the errors' even if their effects fit every row.
        n_fitted = np.bincount(np.array(random.blocks)[at_level]).max() if level else count
        if has_errors and sizes.max() <= n_fitted:
            raise ValueError(
                f"{groups.count} levels of {name!r} with {count} random effects each would fit all {sizes.sum():.0f} "
                "rows, and leave nothing for the errors. Use fewer random effects, or robust_gee."
            )
    if random.crossed is not None:
        _check_size(factors, [max(count, 1) for count in n_effects], names, random.crossed)


def _check_size(factors: list[Groups], n_effects: list[int], names: list[str], crossed: Crossed) -> None:
    blocks = factors[0] if crossed == "within subjects" else Groups.whole(len(factors[0].code))
    crossing = Crossing.of(factors, n_effects, blocks)
    n_eliminated = factors[crossing.eliminated].count * n_effects[crossing.eliminated]
    n_cells = crossing.width * (n_eliminated + crossing.n_blocks * crossing.width)
    if crossing.width <= _MOST_DENSE_EFFECTS and n_cells <= _MOST_CROSSED_CELLS:
        return
    raise ValueError(
        f"The crossed factors are too large: {names[crossing.eliminated]!r} has {n_eliminated:,} effects, and the "
        f"others have {crossing.width:,} in one independent group. The second number can be at most "
        f"{_MOST_DENSE_EFFECTS:,}, and its product with the number of all effects at most {_MOST_CROSSED_CELLS:,}. "
        "Leave out a slope or a factor, or give groups= if the rows fall into independent groups."
    )


def with_levels(dataset: Dataset, labels: list[pd.Series]) -> Dataset:
    """Add levels within subjects to the dataset, given a column of labels for each level from the outermost."""
    if not labels:
        return dataset
    codes, level_labels = zip(*(columns.subjects(column) for column in labels), strict=True)
    return replace(dataset, levels=np.column_stack(codes), level_labels=level_labels)
