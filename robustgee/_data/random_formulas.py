"""From a mixed model's bars, ``re_formula`` and ``vc_formula`` to its sets of random effects."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy

from robustgee._data.dataset import Dataset
from robustgee._data.effects import MOST_EFFECTS, EffectSet, too_many_effects, with_effects
from robustgee._data.formula.bars import Bar, split_bars
from robustgee._data.formula.design import Design
from robustgee._data.formula.dialect import check_dialect
from robustgee._data.formula.lookup import find_frame
from robustgee._data.formula.text import factor_codes, sides, variables
from robustgee._data.inputs import columns
from robustgee._data.inputs.rows import column_of
from robustgee._messages import warn
from robustgee._typing import Column, Data

# Matches a column's name, bare or in Q(), with or without C() around it.
_PLAIN_FACTOR = re.compile(r"(C\()?(\w+|Q\(.*?\))(?(1)\))")
# Matches the name of a column that compares levels of a factor, such as "arm[T.b]".
_CONTRAST = re.compile(r"\[[A-Z]?\.")


@dataclass(frozen=True)
class RandomFormulas:
    """The random effects as the user wrote them: either ``bars``, or statsmodels' two arguments.

    As in statsmodels, there is a random intercept by default only where there are no variance components.
    """

    re_formula: str | None
    vc_formula: Mapping[str, str]
    bars: list[Bar]
    has_groups: bool
    #: Whether the rows have errors of their own, so that no factor may have a level for each row.
    has_errors: bool = True

    @classmethod
    def of(
        cls,
        formula: str,
        re_formula: str | None,
        vc_formula: Mapping[str, str] | None,
        groups: Column | None,
        data: Data | None,
        scope: Mapping[str, Any],
    ) -> tuple[str, Self]:
        """The formula of the fixed effects alone, and the random effects."""
        if not isinstance(re_formula, str | None) or not isinstance(vc_formula, Mapping | None):
            raise TypeError("re_formula must be like '~ week', and vc_formula like {'class': '0 + C(class)'}.")
        if any("|" in text for text in [re_formula or "", *(vc_formula or {}).values()]):
            raise ValueError(
                "re_formula and vc_formula take no |. Write re_formula='~ week' with groups= for the subject, or put "
                "(week | id) in the formula itself."
            )

        def is_logical(name: str) -> bool:
            if groups is None:
                return False
            frame = find_frame(data, [name], groups, scope)[0]
            return name in frame.columns and bool(column_of(frame, name, "The formula").dropna().isin([0, 1]).all())

        left, right = sides(formula)
        fixed, bars = split_bars(right, is_logical)
        if bars and (re_formula is not None or vc_formula):
            raise ValueError("Give the random effects either in the formula or in re_formula and vc_formula, not both.")
        if not bars and groups is None:
            raise ValueError("There are no random effects. Add (1 | id) to the formula, or give groups='id'.")
        random = cls(re_formula, vc_formula or {}, bars, groups is not None)
        return f"{left} ~ {fixed}" if bars else formula, random

    @property
    def text(self) -> str:
        """All the effects as one sum of terms, from which to learn which columns they read."""
        parts = [self.re_formula or "1", *self.vc_formula.values(), *(bar.effects for bar in self.bars)]
        return " + ".join(f"({part.strip().lstrip('~')})" for part in parts)

    @property
    def grouping_columns(self) -> list[str]:
        """The columns that are named after a bar."""
        return list(dict.fromkeys(name for bar in self.bars for name in bar.columns))

    @property
    def first_grouping(self) -> str | list[str]:
        """The innermost grouping of the first term. It serves as the subject unless some factor contains all others."""
        names = [bar.columns for bar in self.bars if bar.text == self.bars[0].text][-1]
        return names[0] if len(names) == 1 else list(names)

    def attach(self, dataset: Dataset, frame: pd.DataFrame, scope: dict[str, Any]) -> Dataset:
        """Evaluate the formulas on the frame, and add their random effects to the dataset."""
        check_dialect(f"~ {self.text}", frame, scope)
        sets = [_of_bar(bar, frame, scope) for bar in self.bars]
        if self.re_formula is not None:
            sets.append(_evaluated(self.re_formula.strip().lstrip("~"), frame, scope))
        # statsmodels reports the components in the order of their names.
        for name, text in sorted(self.vc_formula.items()):
            component = _component(name, text, frame, scope)
            _warn_if_labels(component, dataset)
            sets.append(component)
        return with_effects(dataset, sets, not self.has_groups, self.has_errors)


def _is_categorical(code: str, frame: pd.DataFrame) -> bool:
    """Whether a factor of a formula is a column of labels, or any column in C()."""
    used = [column for column in variables(code) if column in frame.columns]
    if len(used) != 1 or not _PLAIN_FACTOR.fullmatch(code):
        return False
    return code.startswith("C(") or frame[used[0]].dtype.kind not in "fiu"


def _evaluated(text: str, frame: pd.DataFrame, scope: dict[str, Any]) -> EffectSet:
    """The correlated effects of a formula's right-hand side, so far for the subjects."""
    if text.strip() == "1":
        return EffectSet.intercept(frame.index)
    used = [name for name in variables(text) if name in frame.columns]
    # The matrix of a factor with very many levels would be slow to make, or not fit in memory.
    for code in factor_codes(f"~ {text}") or ():
        if _is_categorical(code, frame):
            n_levels = frame[next(name for name in variables(code) if name in used)].nunique()
            if n_levels > MOST_EFFECTS + 1:
                raise too_many_effects(code, n_levels)
    design, matrix, names = Design.build(f"0 ~ {text}", frame, used, scope)
    return EffectSet(pd.DataFrame(matrix, frame.index, names), [0] * len(names), design=design)


def _of_bar(bar: Bar, frame: pd.DataFrame, scope: dict[str, Any]) -> EffectSet:
    try:
        effects = _evaluated(bar.effects, frame, scope)
    except ValueError as error:
        raise ValueError(f"The random effects {bar.text} cannot be used. {error}") from error
    if effects.columns.columns.empty:
        raise ValueError(f"{bar.text} has no effects. Leave it out, or write (1 | {bar.columns[-1]}).")
    if not bar.is_correlated and effects.design is not None:
        if any(_CONTRAST.search(name) for name in effects.columns):
            raise ValueError(
                f"In {bar.text}, the double bar does not separate the levels of a factor, here or in lme4. Use a "
                "single bar, or make the factor into numeric columns of 0 and 1."
            )
        # Each term has a variance of its own, and so has each level of a factor.
        starts = [
            position == 0 or _is_categorical(term.split(":")[0], frame) or _is_categorical(term.split(":")[-1], frame)
            for term, span in effects.design.terms.items()
            for position in range(len(span))
        ]
        effects = replace(effects, blocks=(np.cumsum(starts) - 1).tolist())
    return replace(effects, labels=[column_of(frame, name, bar.text) for name in bar.columns], is_within_subject=False)


def _component(name: str, text: str, frame: pd.DataFrame, scope: dict[str, Any]) -> EffectSet:
    """Read an entry of ``vc_formula``. Its categorical factors give the labels, and its numeric ones the values.

    The factors are read one at a time, since a matrix with a column for every label would not fit in memory.
    """
    labels = []
    numeric = []
    for code in _factors_of_one_term(name, text):
        if _is_categorical(code, frame):
            labels.append(frame[next(column for column in variables(code) if column in frame.columns)])
        else:
            numeric.append(code)
    effects = _evaluated(f"0 + {':'.join(numeric)}" if numeric else "1", frame, scope)
    if effects.columns.shape[1] != 1:
        raise ValueError(
            f"vc_formula[{name!r}] has {':'.join(numeric)!r}. Make that a column of the data, and write C(column)."
        )
    return replace(effects, labels=labels, name=name)


def _factors_of_one_term(name: str, text: str) -> list[str]:
    """The code of each factor in an entry of ``vc_formula``. Raises unless it is one term with no intercept."""
    quoted = re.sub("`([^`]+)`", lambda match: f"Q({match[1]!r})", text)
    try:
        terms = patsy.ModelDesc.from_formula(quoted).rhs_termlist
    except patsy.PatsyError:
        terms = []
    if len(terms) == 1 and terms[0].factors:
        return sorted(factor.code for factor in terms[0].factors)
    raise ValueError(
        f"vc_formula[{name!r}] must be one term with no intercept, like '0 + C(class)' or '0 + C(class):week', "
        f"not {text!r}. Give each variance its own entry."
    )


def _warn_if_labels(component: EffectSet, dataset: Dataset) -> None:
    """Warn of a slope in whole numbers that are neither a time nor in the fixed effects, and so are probably labels."""
    term = component.columns.columns[0]
    if component.labels or component.design is None or term not in component.design.frame.columns:
        return
    assert dataset.design is not None
    if term in dataset.design.frame.columns or term == dataset.sources.get("time"):
        return
    values = columns.numbers(component.columns[term])
    if (values == np.rint(values)).all() and len(np.unique(values)) > 2:
        warn(
            f"vc_formula[{component.name!r}] is fitted as a random slope, since {term!r} holds numbers. If they are "
            f"labels, write '0 + C({term})'. If a slope is meant, add {term!r} to the fixed effects."
        )
