"""Levels within subjects, from ``dep_data``; and a mixed model's random effects, from its formulas or arrays."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustgee._data import columns
from robustgee._data.dataset import Dataset, RandomTerms
from robustgee._data.design import current_engine, evaluate
from robustgee._data.dialect import check_dialect
from robustgee._data.formulas import factor_codes, variables
from robustgee._data.predictor import orthogonal_basis
from robustgee._data.rows import combined
from robustgee._messages import listing
from robustgee._typing import Array

_CROSSED = "robust_mixedlm takes nested random effects only. Put the other factor among the fixed effects."


class Component(NamedTuple):
    """A variance component: the values times an effect for each label, or with none for each subject."""

    name: str
    labels: pd.Series | None
    values: Array | float = 1.0


def level_names(dep_data: object, frame: pd.DataFrame) -> list[str] | None:
    """The columns that ``dep_data`` names, as one name, a list or a formula like "0 + a + b"; None for values."""
    if isinstance(dep_data, str):
        return [dep_data] if dep_data in frame.columns else variables(dep_data)
    if isinstance(dep_data, list | tuple) and 0 < len(dep_data) < len(frame) and isinstance(dep_data[0], str):
        return list(dep_data)
    return None


def with_levels(dataset: Dataset, labels: list[pd.Series]) -> Dataset:
    if not labels:
        return dataset
    found = [columns.subjects(column) for column in labels]
    levels = np.column_stack([codes for codes, _ in found])
    return replace(dataset, levels=levels, level_labels=tuple(names for _, names in found))


class RandomFormulas(NamedTuple):
    """As in statsmodels, there is a random intercept by default only where there are no variance components."""

    re_formula: str | None
    vc_formula: Mapping[str, str] | None

    @property
    def text(self) -> str:
        """All of them as terms, from which to learn which columns they read."""
        if not isinstance(self.re_formula, str | None) or not isinstance(self.vc_formula, Mapping | None):
            raise TypeError("re_formula must be like '~ week', and vc_formula like {'class': '0 + C(class)'}.")
        parts = [self.re_formula or "1", *(self.vc_formula or {}).values()]
        if any("|" in part for part in parts):
            raise ValueError(
                "Write the random effects without |, as in re_formula='~ week', and give groups= the subject."
            )
        return " + ".join(f"({part.strip().lstrip('~')})" for part in parts)

    def attach(self, dataset: Dataset, frame: pd.DataFrame, scope: dict[str, Any]) -> Dataset:
        check_dialect(f"~ {self.text}", frame, scope)
        correlated = None
        if self.re_formula is not None:
            matrix, names, _ = evaluate(self.re_formula.strip().lstrip("~"), frame, scope, current_engine())
            names = [str(dataset.subject_labels.name) if name == "Intercept" else name for name in names]
            correlated = pd.DataFrame(matrix, frame.index, names)
        # statsmodels reports the components in the order of their names.
        components = [_component(name, text, frame, scope) for name, text in sorted((self.vc_formula or {}).items())]
        return with_effects(dataset, correlated, components)


def _component(name: str, text: str, frame: pd.DataFrame, scope: dict[str, Any]) -> Component:
    """Read factor by factor, since a column for every label would not fit in memory."""
    term = re.fullmatch(r"\s*~?\s*(?:(?:0|-\s*1)\s*\+(.*)|(.*?)(?:-\s*1|\+\s*0))\s*", text)
    codes = factor_codes(f"~ {term[1] or term[2]}") if term else None
    if not term or not codes or re.search(r"[+*/]", re.sub(r"\(.*?\)+", "", term[1] or term[2])):
        raise ValueError(
            f"vc_formula[{name!r}] must be one term with no intercept, like '0 + C(class)' or '0 + C(class):week', "
            f"not {text!r}. Give each variance its own entry."
        )
    labels, values = [], np.ones(len(frame))
    for code in codes:
        read = [column for column in variables(code) if column in frame.columns]
        is_plain = len(read) == 1 and re.fullmatch(r"(C\()?(\w+|Q\(.*?\))(?(1)\))", code)
        if is_plain and (code.startswith("C(") or frame[read[0]].dtype.kind not in "fiu"):
            labels.append(frame[read[0]])
        elif (matrix := evaluate(f"0 + {code}", frame, scope, current_engine())[0]).shape[1] == 1:
            values = values * matrix[:, 0]
        else:
            raise ValueError(f"vc_formula[{name!r}] has {code!r}. Make that a column of the data, and write C(column).")
    return Component(name, combined(labels) if labels else None, values)


def with_effects(dataset: Dataset, correlated: pd.DataFrame | None, components: list[Component]) -> Dataset:
    """Find how the components nest within each other."""
    n_rows = len(dataset.endog)
    if correlated is None:
        correlated = pd.DataFrame(
            np.ones((n_rows, int(not components))), columns=[dataset.subject_labels.name][: not components]
        )
    names, counts = [str(name) for name in correlated.columns], {}
    for name, labels, _ in components:
        codes = np.zeros(n_rows, dtype=int) if labels is None else columns.subjects(labels)[0]
        counts[name] = np.unique(dataset.subject * (codes.max() + 1) + codes, return_inverse=True)[1]
    level_of, chain, outer, outer_name = {}, list[pd.Series](), dataset.subject, None
    for name, labels, _ in sorted(components, key=lambda component: counts[component.name].max()):
        code = counts[name]
        if len(np.unique(code * (outer.max() + 1) + outer)) > code.max() + 1:
            raise ValueError(f"The variance components {outer_name!r} and {name!r} are crossed. {_CROSSED}")
        if code.max() == n_rows - 1:
            raise ValueError(f"{name!r} has a label for each row, so it is the error itself. Leave it out.")
        if labels is not None and code.max() > outer.max():
            chain, outer, outer_name = [*chain, labels], code, name
        level_of[name] = len(chain)
    every = [
        *(column for _, column in correlated.items()),
        *(pd.Series(each.values, dataset.index, name=each.name) for each in components),
    ]
    if not every:
        raise ValueError("There are no random effects. Leave re_formula out for a random intercept, or use robust_gee.")
    effects, levels = (
        np.column_stack([columns.numbers(column) for column in every]),
        [level_of[each.name] for each in components],
    )
    random = RandomTerms(names, [each.name for each in components], levels)
    _check_distinct(effects, random)
    return replace(with_levels(dataset, chain), effects=effects, random=random)


def _check_distinct(effects: Array, random: RandomTerms) -> None:
    names, levels = (
        np.array(random.correlated + random.components),
        np.array([0] * len(random.correlated) + random.levels),
    )
    for level in np.unique(levels):
        if collinear := orthogonal_basis(effects[:, levels == level])[1]:
            raise ValueError(
                f"The random effects {listing(names[levels == level][collinear])} are collinear. Remove one."
            )
