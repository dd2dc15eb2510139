"""Fixed factors that are nested in others, such as sites within arms, or subjects within a crossover's sequences.

The nested factor is the inner one. As in emmeans, nesting is found in two ways:

- In the data, if each level of the inner factor occurs with only one level of the outer. It then determines the outer.
- In the formula, if the inner factor appears only in terms with the outer, as in ``arm / site``. This matters only if
  the levels of the outer factor do not all have the same levels of the inner.

Rows of a grid are frames of codes here. A code is a position among the values that the grid gives to a variable.
"""

from collections.abc import Collection, Iterable
from itertools import permutations
from typing import TypeAlias

import numpy as np
import pandas as pd

from robustgee._data.formula.factors import is_nested
from robustgee._reporting.grid.variables import Variables

#: The values that each of some variables takes.
Levels: TypeAlias = dict[str, pd.Index]


class Nesting:
    """Which of a design's categorical variables are nested in which.

    ``outer`` lists, for each nested variable, all those that it is nested in. ``determined`` lists those of them that
    it determines.
    """

    def __init__(self, variables: Variables) -> None:
        self.outer: dict[str, list[str]] = {}
        self.determined: dict[str, list[str]] = {}
        self._values: Levels = {}
        codes = {}
        for name in filter(variables.is_coded, variables.names):
            row_codes, values = pd.factorize(variables.data[name])
            if len(values) > 1:
                codes[name] = row_codes
                self._values[name] = pd.Index(np.asarray(values), tupleize_cols=False)
        self._codes = pd.DataFrame(codes)

        # Of two factors that determine each other, the later one is taken for the inner.
        for outer, inner in permutations(codes, 2):
            has_enough_levels = len(self._values[inner]) >= len(self._values[outer])
            if has_enough_levels and inner not in self.closure([outer]) and is_nested(codes[inner], codes[outer]):
                self.determined.setdefault(inner, []).append(outer)
                self.outer.setdefault(inner, []).append(outer)
        terms = [set(term.columns) for term in variables.design.described.values()]
        for inner in codes:
            self._add_from_formula(inner, terms)

    def _add_from_formula(self, inner: str, terms: list[set[str]]) -> None:
        """Nest a factor in those that it never appears without, and that do appear without it."""
        companions = set.intersection(*(term for term in terms if inner in term))
        elsewhere = set().union(*(term for term in terms if inner not in term))
        candidates = [name for name in self._values if name in companions & elsewhere]
        outer = [name for name in candidates if inner not in self.closure([name])]
        known = self.outer.get(inner, [])
        if set(outer) <= set(known):
            return
        if self._n_combinations([*outer, inner]) < self._n_combinations(outer) * len(self._values[inner]):
            self.outer[inner] = list(dict.fromkeys(known + outer))

    def _n_combinations(self, names: list[str]) -> int:
        return len(self._codes[names].drop_duplicates())

    def closure(self, names: Iterable[str], given: Collection[str] = ()) -> list[str]:
        """The variables with all that they are nested in, outermost first. The search stops at ``given`` ones."""
        found: list[str] = []
        for name in names:
            if name not in given:
                found += self.closure(self.outer.get(name, ()), given)
            found.append(name)
        return list(dict.fromkeys(found))

    def combinations(self, names: list[str], levels: Levels) -> pd.DataFrame:
        """The codes of those combinations of the variables' ``levels`` that some row of the data has."""
        observed = self._codes[names].drop_duplicates()
        recoded = {name: levels[name].get_indexer(self._values[name])[observed[name]] for name in names}
        frame = pd.DataFrame(recoded)
        return frame[(frame >= 0).all(axis=1)]

    def completed(self, rows: pd.DataFrame, levels: Levels) -> pd.DataFrame:
        """The rows with the variables that their own determine, and without the rows that contradict the nesting."""
        for inner, outer in self.determined.items():
            if inner in rows:
                rows = rows.merge(self.combinations([*outer, inner], levels))
        return rows

    def observed(self, rows: pd.DataFrame, levels: Levels) -> pd.DataFrame:
        """The rows in which each nested variable has a level that the data have with those of its outer ones."""
        for inner, outer in self.outer.items():
            if inner in rows:
                rows = rows.merge(self.combinations([*outer, inner], levels))
        return rows
