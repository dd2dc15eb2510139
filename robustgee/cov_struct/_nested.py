"""The structure for nested levels within a subject."""

from typing import Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import nesting_of
from robustgee._numerics import layers
from robustgee._numerics.layers import Layer
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, Components, WorkingStructure, pair_moments
from robustgee.exceptions import FitError


@pickled_as("cov_struct.Nested")
class Nested(WorkingStructure):
    """A shared effect at each level: eyes within patients, or pupils within classes within schools.

    ``groups`` is the outermost level, and the model's ``dep_data`` gives the others from outer to inner.
    The correlation of two rows is the sum of the shares of the variance of the levels that they have in common.
    As in statsmodels, the shares are estimated from the mean products of the pairs of rows at each level.

    Parameters
    ----------
    dep_params : array, optional
        Each level's share of the variance, outermost first, to hold under ``fit(dep_updates=0)``. The shares must
        not be negative, and their sum must be under 1. In a fitted copy they are the estimates.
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
        # Each level's variance is the rise in the mean product from the level outside it.
        levels = nesting_of(layout).groups
        sum_of_squares = scores @ scores
        totals = [groups.sums(scores) for groups in levels]
        sizes = [np.bincount(groups.code) for groups in levels]

        # Sum over the pairs of rows within each level's groups. Subtracting the next level's sum leaves the pairs that
        # share this level and no deeper one.
        if layout.dropout_weights is None:
            # These sums also pair each row with itself, which the last entry takes away.
            products = -np.diff([*(total @ total for total in totals), sum_of_squares])
            n_pairs = -np.diff([*(size @ size for size in sizes), layout.n_rows])
        else:
            moments = [pair_moments(layout, groups, scores) for groups in levels]
            products, n_pairs = -np.diff([*moments, (0, 0)], axis=0).T
        mean_products = products / np.maximum(n_pairs, 1)
        variance = np.average(scores * scores, weights=layout.dropout_weights)
        shares = np.maximum(np.diff(mean_products, prepend=0), 0) / variance

        # With unequal sizes the shares can pass 1. They are scaled down until the rows keep at least half of the
        # variance that is seen within the innermost groups.
        within_squares = sum_of_squares - totals[-1] @ (totals[-1] / sizes[-1])
        within_variance = within_squares / max(layout.n_rows - levels[-1].count, 1)
        highest_sum = min(1 - within_variance / (sum_of_squares / layout.n_rows) / 2, LIMIT)
        shrinkage = min(max(highest_sum, 0) / max(shares.sum(), 1e-300), 1)
        return self.with_values(dep_params=shares * shrinkage)

    def held(self, layout: Layout) -> Self:
        shares = np.array(self.dep_params, dtype=float)
        n_levels = len(nesting_of(layout).groups)
        if shares.shape != (n_levels,) or shares.min() < 0 or shares.sum() >= 1:
            raise ValueError(f"dep_params must be {n_levels} shares of the variance, with a sum under 1.")
        return self.with_values(dep_params=shares)

    def _layers(self, layout: Layout, unit: float) -> list[Layer]:
        """A random intercept for each level, innermost first, whose variance is the level's share over ``unit``."""
        levels = zip(nesting_of(layout).groups, self.dep_params, strict=True)
        outermost_first = [Layer(groups, None, np.array([[share / unit]])) for groups, share in levels]
        return outermost_first[::-1]

    def whiten(self, layout: Layout, values: Array) -> Array:
        # The matrix is error_share * (I + layers).
        error_share = 1 - self.dep_params.sum()
        columns = np.atleast_2d(values.T).T
        whitened, _ = layers.whiten(self._layers(layout, error_share), columns)
        return whitened.reshape(values.shape) / np.sqrt(error_share)

    def log_det(self, layout: Layout) -> float:
        error_share = 1 - self.dep_params.sum()
        _, log_det = layers.whiten(self._layers(layout, error_share), np.zeros((layout.n_rows, 1)))
        return log_det + layout.n_rows * np.log(error_share)

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        shared = sum(layer.matrices(rows) for layer in self._layers(layout, 1.0))
        return np.where(rows[:, :, None] == rows[:, None, :], 1.0, shared)

    def _components(self, layout: Layout, is_held: bool) -> Components | None:
        return Components(n_factors=len(nesting_of(layout).groups))

    def _with_shares(self, shares: Array) -> Self:
        return self.with_values(dep_params=shares)

    def summary(self) -> str:
        first, *others = (f"{share:.3f}" for share in self.dep_params)
        return f"shares of the variance {first} between subjects, then {', '.join(others)} by level within them"
