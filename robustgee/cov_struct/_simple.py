"""The two structures that ignore time."""

from typing import Self

import numpy as np

from robustgee._data.layout import Layout
from robustgee._numerics.linalg import by_row
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, WorkingStructure
from robustgee.cov_struct._dropout import pair_moments

# A correlation of -1 / (n - 1) makes the matrix of n rows singular. Equal sizes may come this near; unequal ones half.
_NEAREST_SINGULAR = 0.99


@pickled_as("cov_struct.Independence")
class Independence(WorkingStructure):
    """No working correlation. Standard errors still allow for any dependence within a subject."""

    orders_visits = False
    correlates = False

    def __init__(self) -> None:
        super().__init__()

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        return self

    def whiten(self, layout: Layout, values: Array) -> Array:
        return values

    whiten_in_order = whiten

    def inverse_times(self, layout: Layout, values: Array) -> Array:
        return values if layout.dropout_weights is None else layout.dropout_weights * values

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        return 1.0 * (rows[:, :, None] == rows[:, None, :])

    def log_det(self, layout: Layout) -> float:
        return 0.0

    def n_params(self) -> int:
        return 0

    def summary(self) -> str:
        return "rows are weighted as if independent"


@pickled_as("cov_struct.Exchangeable")
class Exchangeable(WorkingStructure):
    """One correlation, ``dep_params``, between any two rows of a subject."""

    orders_visits = False

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        others = layout.sizes - 1
        squares = layout.sums(scores * scores)
        if not others @ squares > 0:
            return self.with_values(dep_params=0.0)
        totals = layout.sums(scores)
        products = totals @ totals - squares.sum()
        correlation = products / (others @ layout.sizes) / (squares.sum() / layout.n_rows)
        if layout.dropout_weights is not None:
            weighted, count = pair_moments(layout, None, scores)
            correlation = weighted / count / np.average(scores * scores, weights=layout.dropout_weights)
        # With unequal sizes the moment estimate can pass 1, or make the largest subject's matrix singular
        # and so hand that subject all the weight. Both bounds are idle when the sizes are equal.
        highest = min((1 + products / (others @ squares)) / 2, LIMIT)
        lowest = -(_NEAREST_SINGULAR - (1 - others.mean() / others.max()) / 2) / others.max()
        return self.with_values(dep_params=float(min(max(correlation, lowest), highest)))

    def held(self, layout: Layout) -> Self:
        lowest = -1 / max(layout.sizes.max() - 1, 1)
        if not lowest < self.dep_params < 1:
            raise ValueError(f"An exchangeable correlation must lie between {lowest:.3g} and 1 for these data.")
        return self

    def whiten(self, layout: Layout, values: Array) -> Array:
        # The symmetric root, so that the order of a subject's rows cannot matter.
        within = 1 - self.dep_params
        shrink = (1 - np.sqrt(within / (within + layout.sizes * self.dep_params))) / layout.sizes
        result = layout.expand(by_row(-shrink, layout.sums(values)))
        result += values
        result *= 1 / np.sqrt(within)
        return result

    def whiten_in_order(self, layout: Layout, values: Array) -> Array:
        slopes, variances = self._regressions(layout)
        result = by_row(-slopes, layout.earlier_sums(values))
        result += values
        return by_row(1 / np.sqrt(variances), result)

    def _regressions(self, layout: Layout) -> tuple[Array, Array]:
        """Each row's slope on the sum of the earlier ones, and the variance that is left."""
        earlier = np.arange(layout.sizes.max())
        slopes = self.dep_params / (1 + (earlier - 1) * self.dep_params)
        return slopes.take(layout.places), (1 - earlier * self.dep_params * slopes).take(layout.places)

    def inverse_times(self, layout: Layout, values: Array) -> Array:
        if layout.dropout_weights is None:
            within = 1 - self.dep_params
            return (
                values
                - layout.expand(layout.sums(values) * (self.dep_params / (within + layout.sizes * self.dep_params)))
            ) / within
        slopes, variances = self._regressions(layout)
        pulls = (values - slopes * layout.earlier_sums(values)) * layout.dropout_weights / variances
        passed = slopes * pulls
        return pulls - (layout.expand(layout.sums(passed)) - layout.earlier_sums(passed) - passed)

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        return np.where(rows[:, :, None] == rows[:, None, :], 1.0, self.dep_params)

    def log_det(self, layout: Layout) -> float:
        others = layout.sizes - 1
        return float((others * np.log1p(-self.dep_params) + np.log1p(others * self.dep_params)).sum())

    def summary(self) -> str:
        return f"correlation {self.dep_params:.3f} between any two rows of a subject"
