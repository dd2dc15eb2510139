"""The groups within subjects, and the series of rows within the innermost of them."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from robustgee._data.layout import Layout
from robustgee._data.visits import Gaps, gaps_of
from robustgee._numerics.groups import Groups
from robustgee._typing import Array

_NESTINGS: "WeakKeyDictionary[Layout, Nesting]" = WeakKeyDictionary()


class Nesting:
    """``groups`` holds the subjects, and then each finer partition."""

    def __init__(self, layout: Layout) -> None:
        self.groups, self._time = [Groups(layout.subject, layout.n_subjects)], layout.time
        for labels in () if layout.levels is None else layout.levels.T:
            distinct, code = np.unique(self.groups[-1].code * (labels.max() + 1) + labels, return_inverse=True)
            self.groups.append(Groups(code, len(distinct)))

    @cached_property
    def series(self) -> tuple[Array, Gaps]:
        order, bounds = self.groups[-1].runs()
        return order, Gaps(self._time[order], bounds)


def nesting_of(layout: Layout) -> Nesting:
    if layout not in _NESTINGS:
        _NESTINGS[layout] = Nesting(layout)
    return _NESTINGS[layout]


def series_of(layout: Layout) -> tuple[Array | slice, Gaps]:
    """The order that sorts the rows by innermost group and time, and the gaps in that order."""
    return (slice(None), gaps_of(layout)) if layout.levels is None else nesting_of(layout).series
