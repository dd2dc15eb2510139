"""Levels within a subject."""

from typing import Self

import numpy as np

from robustgee._data.layout import Layout
from robustgee._data.nesting import nesting_of
from robustgee._numerics import layers
from robustgee._numerics.layers import Layer
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, WorkingStructure
from robustgee.cov_struct._dropout import pair_moments
from robustgee.exceptions import FitError


@pickled_as("cov_struct.Nested")
class Nested(WorkingStructure):
    """A shared effect at each level: eyes within patients, or pupils within classes within schools.

    ``groups`` is the outermost level, and the model's ``dep_data`` gives the others from outer to inner.
    ``dep_params`` holds each level's share of the variance, outermost first. The correlation of two rows
    is the sum of the shares of the levels that they have in common.
    """

    orders_visits = False
    uses_levels = True

    def check_layout(self, layout: Layout) -> None:
        counts = [groups.count for groups in nesting_of(layout).groups]
        if len(counts) == 1:
            raise FitError("cov_struct='nested' needs dep_data, the columns that label the levels within a subject.")
        if not (np.diff([*counts, layout.n_rows]) > 0).all():
            raise FitError(
                f"The levels have {', '.join(map(str, counts))} groups for {layout.n_rows} rows. Each must divide the "
                "one before it, and the last must leave some rows together. List dep_data from outer to inner, "
                "without the subject or the row itself."
            )

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        """From the mean product of the pairs of rows that share just so many levels, as in statsmodels."""
        squares, groups = scores @ scores, nesting_of(layout).groups
        totals, sizes = [each.sums(scores) for each in groups], [np.bincount(each.code) for each in groups]
        products = -np.diff([*(total @ total for total in totals), squares])
        pairs = -np.diff([*(size @ size for size in sizes), layout.n_rows])
        if layout.dropout_weights is not None:
            products, pairs = -np.diff([*(pair_moments(layout, each, scores) for each in groups), (0, 0)], axis=0).T
        variance = np.average(scores * scores, weights=layout.dropout_weights)
        shares = np.maximum(np.diff(products / np.maximum(pairs, 1), prepend=0), 0) / variance
        # With unequal sizes the shares can pass 1. The rows keep at least half of the variance seen within groups.
        within = (squares - totals[-1] @ (totals[-1] / sizes[-1])) / max(layout.n_rows - groups[-1].count, 1)
        highest = min(1 - within / (squares / layout.n_rows) / 2, LIMIT)
        return self.with_values(dep_params=shares * min(max(highest, 0) / max(shares.sum(), 1e-300), 1))

    def held(self, layout: Layout) -> Self:
        shares, count = np.array(self.dep_params, dtype=float), len(nesting_of(layout).groups)
        if shares.shape != (count,) or shares.min() < 0 or shares.sum() >= 1:
            raise ValueError(f"dep_params must be {count} shares of the variance, with a sum under 1.")
        return self.with_values(dep_params=shares)

    def _layers(self, layout: Layout, unit: float) -> list[Layer]:
        pairs = zip(nesting_of(layout).groups, self.dep_params, strict=True)
        return [Layer(groups, None, np.array([[share / unit]])) for groups, share in pairs][::-1]

    def whiten(self, layout: Layout, values: Array) -> Array:
        rest = 1 - self.dep_params.sum()
        whitened = layers.whiten(self._layers(layout, rest), np.atleast_2d(values.T).T)[0]
        return whitened.reshape(values.shape) / np.sqrt(rest)

    def log_det(self, layout: Layout) -> float:
        rest = 1 - self.dep_params.sum()
        return layers.whiten(self._layers(layout, rest), np.zeros((layout.n_rows, 1)))[1] + layout.n_rows * np.log(rest)

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        shared = sum(layer.matrices(rows) for layer in self._layers(layout, 1.0))
        return np.where(rows[:, :, None] == rows[:, None, :], 1.0, shared)

    def summary(self) -> str:
        first, *others = (f"{share:.3f}" for share in self.dep_params)
        return f"shares of the variance {first} between subjects, then {', '.join(others)} by level within them"
