"""The rows of a study, sorted by subject and time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustgee._data.panel.layout import Layout, rows_of
from robustgee._data.panel.staying import Staying
from robustgee._data.panel.views import Gaps, VisitGrid, gaps_of, grid_of
from robustgee._data.predictors.predictor import Predictor
from robustgee._numerics.groups import Groups
from robustgee._typing import Array

# A visit needs this many rows to count as flat. On a rating scale, fewer responses can all be equal by chance.
_FEWEST_FLAT = 8


@dataclass(frozen=True, eq=False)
class Panel(Layout):
    """A layout with its response and predictor.

    ``weights`` are case weights, and ``trials`` the denominators of a binomial response. ``staying`` is the model
    behind the dropout weights. A resample of subjects fits it again, while a subset of rows keeps the weights.
    ``var_weights`` and ``scale_values`` are as in a ``Dataset``.
    """

    endog: Array
    predictor: Predictor
    weights: Array | None = None
    trials: Array | None = None
    staying: Staying | None = None
    var_weights: Array | None = None
    scale_values: Array | None = None

    @property
    def has_independent_subjects(self) -> bool:
        return self.crossed != "across subjects"

    @property
    def has_weights_within_subjects(self) -> bool:
        """Whether some subject's rows differ in their case weights."""
        if self.weights is None:
            return False
        return not np.allclose(self.weights, self.expand(self.weights[self.bounds[:-1]]), atol=0)

    @cached_property
    def strata(self) -> Groups | None:
        """The rows at each value of the column of ``scale_by``, if each value has a spread of its own."""
        if self.scale_values is None or self.scale_values.dtype.kind == "f":
            return None
        distinct, code = np.unique(self.scale_values, return_inverse=True)
        return Groups(code, len(distinct))

    @property
    def case_weights(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    @cached_property
    def all_weights(self) -> Array | None:
        """The case weights times the dropout weights: how much a row counts in a plain average."""
        if self.dropout_weights is None:
            return self.weights
        return self.case_weights * self.dropout_weights

    @cached_property
    def relative_weights(self) -> Array:
        """``all_weights`` scaled to a mean of 1, or ones if there are no weights."""
        if self.all_weights is None:
            return np.ones(self.n_rows)
        return self.all_weights / self.all_weights.mean()

    def with_dropout(self, design: Array, cap: float | None) -> "Panel":
        """The panel with the weights from a dropout model that is fitted on the given design."""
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
        """The visits at which every subject has the same response, as a change from baseline has at baseline.

        Only a visit with at least half as many rows as there are subjects counts. If the response varies at no visit,
        none counts.
        """
        no_visits = np.empty(0, dtype=int)
        is_well_attended = np.bincount(self.visit) >= max(self.n_subjects / 2, _FEWEST_FLAT)
        if not is_well_attended.any():
            return no_visits
        # Each visit gets the response of one of its rows, with which the others are compared.
        one_response = np.empty(len(self.visit_times))
        one_response[self.visit] = self.endog
        n_differing = np.bincount(self.visit, self.endog != one_response[self.visit])
        if not n_differing.any():
            return no_visits
        return np.flatnonzero((n_differing == 0) & is_well_attended)

    @cached_property
    def varying(self) -> Array | slice:
        """The rows outside the flat visits, which alone say anything about the spread."""
        if not len(self.flat_visits):
            return slice(None)
        return ~np.isin(self.visit, self.flat_visits)

    @cached_property
    def tie_counts(self) -> Array:
        """How often each distinct response occurs outside the flat visits, in ascending order of the response."""
        ordered = np.sort(self.endog[self.varying])
        differs = ordered[1:] != ordered[:-1]
        if differs.all():
            return np.broadcast_to(1, len(ordered))  # These ones take no memory.
        tie_bounds = np.flatnonzero(np.concatenate([[True], differs, [True]]))
        return np.diff(tie_bounds)

    def take_subjects(self, subjects: Array) -> "Panel":
        """The panel of the given subjects. One that is listed twice becomes two subjects."""
        rows, bounds = rows_of(self, subjects)
        taken = self._take(rows, bounds)
        if self.staying is None:
            return taken
        return taken.with_dropout(self.staying.design[rows], self.staying.cap)

    def take_rows(self, mask: Array) -> "Panel":
        """The panel of the rows where the mask is true. A subject that has none of them is left out."""
        sizes = np.bincount(self.subject[mask])
        bounds = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
        return self._take(np.flatnonzero(mask), bounds)

    def restrict(self, matrix: Array, values: Array) -> "Panel":
        """The same rows under the restriction ``matrix @ params = values``."""
        return replace(self, predictor=self.predictor.restrict(matrix, values))

    def _take(self, rows: Array, bounds: Array) -> "Panel":
        def take(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        return Panel(
            bounds=bounds,
            visit=self.visit[rows],
            visit_times=self.visit_times,
            endog=self.endog[rows],
            predictor=self.predictor.take(rows),
            weights=take(self.weights),
            trials=take(self.trials),
            levels=take(self.levels),
            effects=take(self.effects),
            crossed=self.crossed,
            var_weights=take(self.var_weights),
            scale_values=take(self.scale_values),
            dropout_weights=take(self.dropout_weights),
        )
