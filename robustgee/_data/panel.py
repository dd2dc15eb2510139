"""The rows of a study, sorted by subject and time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustgee._data.layout import Layout
from robustgee._data.predictor import Predictor
from robustgee._data.staying import Staying
from robustgee._data.visits import Gaps, VisitGrid, gaps_of, grid_of
from robustgee._typing import Array

# Fewer equal responses than this can be chance, on a rating scale.
_FEWEST_FLAT = 8


@dataclass(frozen=True, eq=False)
class Panel(Layout):
    """A layout with its values. ``weights`` are case weights, and ``trials`` the denominators of a binomial.

    ``staying`` is the model behind the dropout weights. Resampled subjects refit it, and a subset of rows
    keeps its weights.
    """

    endog: Array
    predictor: Predictor
    weights: Array | None = None
    trials: Array | None = None
    staying: Staying | None = None

    @property
    def case_weights(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    @cached_property
    def all_weights(self) -> Array | None:
        """The case weights times the dropout weights: how much a row counts in a plain average."""
        return self.weights if self.dropout_weights is None else self.case_weights * self.dropout_weights

    @cached_property
    def relative_weights(self) -> Array:
        """Those, scaled to a mean of 1."""
        return np.ones(self.n_rows) if self.all_weights is None else self.all_weights / self.all_weights.mean()

    def with_dropout(self, design: Array, cap: float | None) -> "Panel":
        staying = Staying.fit(self, design, cap)
        return replace(self, staying=staying, dropout_weights=staying.weights)

    @property
    def gaps(self) -> Gaps:
        return gaps_of(self)

    @property
    def grid(self) -> VisitGrid:
        return grid_of(self)

    @cached_property
    def flat_visits(self) -> Array:
        """The visits at which every subject has one and the same response, as a change from baseline has."""
        is_common = np.bincount(self.visit) >= max(self.n_subjects / 2, _FEWEST_FLAT)
        if not is_common.any():
            return np.empty(0, dtype=int)
        typical = np.empty(len(self.visit_times))
        typical[self.visit] = self.endog
        differing = np.bincount(self.visit, self.endog != typical[self.visit])
        flat = np.flatnonzero((differing == 0) & is_common)
        return flat if differing.any() else flat[:0]

    @cached_property
    def varying(self) -> Array | slice:
        """The rows outside those visits, which alone say anything about the spread."""
        return ~np.isin(self.visit, self.flat_visits) if len(self.flat_visits) else slice(None)

    @cached_property
    def tie_counts(self) -> Array:
        """How often each distinct response occurs outside the flat visits, in ascending order of the response."""
        ordered = np.sort(self.endog[self.varying])
        if (differs := ordered[1:] != ordered[:-1]).all():
            return np.broadcast_to(1, len(ordered))
        return np.diff(np.flatnonzero(np.concatenate([[True], differs, [True]])))

    def take_subjects(self, subjects: Array) -> "Panel":
        """The given subjects. One that is listed twice becomes two subjects."""
        sizes = self.sizes[subjects]
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        rows = np.repeat(self.bounds[subjects] - bounds[:-1], sizes) + np.arange(bounds[-1])
        taken = self._take(rows, bounds)
        return taken if self.staying is None else taken.with_dropout(self.staying.design[rows], self.staying.cap)

    def take_rows(self, mask: Array) -> "Panel":
        """The masked rows. A subject that has none drops out."""
        sizes = np.bincount(self.subject[mask])
        return self._take(np.flatnonzero(mask), np.concatenate([[0], np.cumsum(sizes[sizes > 0])]))

    def restrict(self, matrix: Array, values: Array) -> "Panel":
        """The same rows under the restriction ``matrix @ params = values``."""
        return replace(self, predictor=self.predictor.restrict(matrix, values))

    def _take(self, rows: Array, bounds: Array) -> "Panel":
        weights, trials, levels, effects, dropout = (
            None if values is None else values[rows]
            for values in (self.weights, self.trials, self.levels, self.effects, self.dropout_weights)
        )
        values = self.endog[rows], self.predictor.take(rows), weights, trials
        return Panel(
            bounds, self.visit[rows], self.visit_times, *values, levels=levels, effects=effects, dropout_weights=dropout
        )
