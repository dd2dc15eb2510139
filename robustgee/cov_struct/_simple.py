"""The two structures that ignore time."""

from typing import Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._numerics.linalg import by_row
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, Components, WorkingStructure, pair_moments

# A correlation of -1 / (n - 1) makes the matrix of n rows singular. An estimate may go this share of the way there if
# all subjects have n rows, and about half of the way if their sizes are very unequal.
_NEAREST_SINGULAR = 0.99


@pickled_as("cov_struct.Independence")
class Independence(WorkingStructure):
    """No working correlation. Standard errors still allow for any dependence within a subject.

    It has no parameters.
    """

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
        if layout.dropout_weights is None:
            return values
        return layout.dropout_weights * values

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        return 1.0 * (rows[:, :, None] == rows[:, None, :])

    def log_det(self, layout: Layout) -> float:
        return 0.0

    def n_params(self) -> int:
        return 0

    def _components(self, layout: Layout, is_held: bool) -> Components | None:
        return Components()

    def summary(self) -> str:
        return "rows are weighted as if independent"


@pickled_as("cov_struct.Exchangeable")
class Exchangeable(WorkingStructure):
    """One correlation between any two rows of a subject.

    It is the moment estimate from the scores, bounded so that very unequal sizes cannot make the matrix singular.

    Parameters
    ----------
    dep_params : float, optional
        The correlation to hold under ``fit(dep_updates=0)``. In a fitted copy it is the estimate.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> structure = rg.cov_struct.Exchangeable()
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct=structure).fit()
    >>> round(results.cov_struct.dep_params, 2)
    0.63
    """

    orders_visits = False

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        n_others = layout.sizes - 1
        squares = layout.sums(scores * scores)
        if not n_others @ squares > 0:
            return self.with_values(dep_params=0.0)

        # The estimate is the mean product over the pairs of rows within subjects, divided by the mean square.
        totals = layout.sums(scores)
        products = totals @ totals - squares.sum()
        if layout.dropout_weights is None:
            mean_product = products / (n_others @ layout.sizes)
            mean_square = squares.sum() / layout.n_rows
        else:
            weighted_products, pair_weight = pair_moments(layout, None, scores)
            mean_product = weighted_products / pair_weight
            mean_square = np.average(scores * scores, weights=layout.dropout_weights)
        correlation = mean_product / mean_square

        # With unequal sizes the moment estimate can pass 1, or make the largest subject's matrix singular
        # and so give that subject all the weight. With equal sizes the bounds act only next to a singular matrix.
        highest = min((1 + products / (n_others @ squares)) / 2, LIMIT)
        imbalance = 1 - n_others.mean() / n_others.max()
        lowest = -(_NEAREST_SINGULAR - imbalance / 2) / n_others.max()
        return self.with_values(dep_params=float(min(max(correlation, lowest), highest)))

    def held(self, layout: Layout) -> Self:
        lowest = -1 / max(layout.sizes.max() - 1, 1)
        if not lowest < self.dep_params < 1:
            raise ValueError(f"An exchangeable correlation must lie between {lowest:.3g} and 1 for these data.")
        return self

    def whiten(self, layout: Layout, values: Array) -> Array:
        # This is the symmetric root, so that the order of a subject's rows cannot matter. It subtracts a share of the
        # subject's total from each row. The arithmetic is in place, because the values may be a large design.
        within = 1 - self.dep_params
        share_of_total = (1 - np.sqrt(within / (within + layout.sizes * self.dep_params))) / layout.sizes
        result = layout.expand(by_row(-share_of_total, layout.sums(values)))
        result += values
        result *= 1 / np.sqrt(within)
        return result

    def whiten_in_order(self, layout: Layout, values: Array) -> Array:
        slopes, variances = self._regressions(layout)
        innovations = by_row(-slopes, layout.earlier_sums(values))
        innovations += values
        return by_row(1 / np.sqrt(variances), innovations)

    def _regressions(self, layout: Layout) -> tuple[Array, Array]:
        """Regress each row on the sum of its subject's earlier rows: the slopes and the residual variances."""
        n_earlier = np.arange(layout.sizes.max())
        slopes = self.dep_params / (1 + (n_earlier - 1) * self.dep_params)
        variances = 1 - n_earlier * self.dep_params * slopes
        return slopes.take(layout.places), variances.take(layout.places)

    def inverse_times(self, layout: Layout, values: Array) -> Array:
        if layout.dropout_weights is None:
            # The Sherman-Morrison formula.
            within = 1 - self.dep_params
            share_of_total = self.dep_params / (within + layout.sizes * self.dep_params)
            return (values - layout.expand(layout.sums(values) * share_of_total)) / within

        # With T the map from values to innovations, the result is T' diag(weights / variances) T values.
        slopes, variances = self._regressions(layout)
        weighted_innovations = (values - slopes * layout.earlier_sums(values)) * layout.dropout_weights / variances
        # T' subtracts from each row the sum of these terms over its subject's later rows.
        terms = slopes * weighted_innovations
        return weighted_innovations - (layout.expand(layout.sums(terms)) - layout.earlier_sums(terms) - terms)

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        return np.where(rows[:, :, None] == rows[:, None, :], 1.0, self.dep_params)

    def log_det(self, layout: Layout) -> float:
        # A matrix of n rows has the eigenvalue 1 - rho, n - 1 times, and the eigenvalue 1 + (n - 1) rho once.
        n_others = layout.sizes - 1
        return float((n_others * np.log1p(-self.dep_params) + np.log1p(n_others * self.dep_params)).sum())

    def _components(self, layout: Layout, is_held: bool) -> Components | None:
        # A negative correlation is no variance component.
        return None if is_held and self.dep_params < 0 else Components(n_factors=1)

    def summary(self) -> str:
        return f"correlation {self.dep_params:.3f} between any two rows of a subject"
