"""Structures that estimate a whole visit-by-visit matrix."""

from collections.abc import Callable
from typing import Literal, Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import grid_of
from robustgee._messages import choose
from robustgee._numerics.fixed_point import OutOfRange, fixed_point
from robustgee._numerics.linalg import modified_cholesky, to_correlation
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, WorkingStructure
from robustgee.exceptions import FitError

#: Beyond this, a matrix for each pattern of missed visits takes too much memory.
MOST_VISITS = 200
# The smallest eigenvalue of a matrix of pairwise correlations is kept above this share of 1 - max|r|, which is the
# smallest eigenvalue that its strongest correlation would give alone.
_PAIRWISE_MARGIN = 0.25
REMEDY = (
    "For a Gaussian response use robust_mixedlm, which takes irregular times and still allows for dropout that depends "
    "on earlier responses. If there is no such dropout, use robust_gee with cov_struct='ar1' or 'exchangeable'. Or "
    "bin the times into fewer visits."
)


def check_support(layout: Layout, what: str, spare: int = 2) -> None:
    """Raise unless every visit has ``spare`` more subjects than there are visits."""
    n_visits = grid_of(layout).n_visits
    if n_visits > MOST_VISITS:
        raise FitError(f"{what} takes at most {MOST_VISITS} distinct times, and the data have {n_visits}. {REMEDY}")
    fewest = int(grid_of(layout).counts.min())
    if fewest < n_visits + spare:
        raise FitError(
            f"Too few subjects for {what}: a matrix over {n_visits} visits needs at least {n_visits + spare} "
            f"subjects at every visit, and one visit has {fewest}. {REMEDY}"
        )


def check_definite(covariance: Array) -> None:
    """Raise if the matrix is too close to singular to whiten with."""
    if not (covariance.diagonal().min() > 0 and np.linalg.eigvalsh(to_correlation(covariance))[0] > 1e-9):
        raise OutOfRange(
            "The estimated visit-by-visit covariance is singular: some visit is constant or follows exactly "
            f"from the others, or there are too few subjects for the number of visits. {REMEDY}"
        )


class _FullMatrix(WorkingStructure):
    """Base class of the structures whose ``dep_params`` is the matrix itself, over the visits in order of time."""

    is_full_matrix = True

    def check_layout(self, layout: Layout) -> None:
        check_support(layout, f"cov_struct={type(self).__name__.lower()!r}")

    def held(self, layout: Layout) -> Self:
        matrix = np.array(self.dep_params, dtype=float)
        size = grid_of(layout).n_visits
        if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise ValueError(f"dep_params must be a positive definite {size} by {size} matrix.")
        return self.with_values(dep_params=matrix)

    def whiten(self, layout: Layout, values: Array) -> Array:
        grid = grid_of(layout)
        inverse_roots = grid.patterns.inverse_roots(self.dep_params)
        return grid.lengthen(grid.patterns.apply(inverse_roots, grid.widen(values)))

    whiten_in_order = whiten

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        columns = grid_of(layout).column[rows]
        return self.dep_params[columns[:, :, None], columns[:, None, :]]

    def log_det(self, layout: Layout) -> float:
        patterns = grid_of(layout).patterns
        _, by_pattern = np.linalg.slogdet(patterns.padded(self.dep_params))
        return float(by_pattern[patterns.code].sum())

    def n_params(self) -> int:
        return len(self.dep_params) * (len(self.dep_params) - 1) // 2

    def summary(self) -> str:
        pairs = to_correlation(self.dep_params)[np.triu_indices(len(self.dep_params), 1)]
        if not len(pairs):
            return "one visit, so no correlation"
        return f"correlations from {pairs.min():.3f} to {pairs.max():.3f} over {len(self.dep_params)} visits"


def _shrink(correlation: Array, smallest: float) -> Array:
    """Shrink towards the identity matrix, just far enough to raise the smallest eigenvalue to ``smallest``."""
    divisor = max((1 - np.linalg.eigvalsh(correlation)[0]) / (1 - smallest), 1)
    return correlation / divisor + (1 - 1 / divisor) * np.eye(len(correlation))


@pickled_as("cov_struct.Unstructured")
class Unstructured(_FullMatrix):
    """A free correlation for each pair of visits.

    Parameters
    ----------
    dep_params : array, optional
        The matrix to hold under ``fit(dep_updates=0)``.
    method : "pairwise", "jung_therneau" or None
        They differ only where visits are missed. "pairwise" correlates the subjects seen at both
        visits. "jung_therneau" divides each sum of products by the larger of the two visits' counts,
        which shrinks towards zero. None takes the second under ``scale_by="visit"``, where it
        completes that paper's Example 5, and the first otherwise.

    Examples
    --------
    These are the correlations of the first visit with each of the four.

    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> structure = rg.cov_struct.Unstructured()
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, time="age", cov_struct=structure).fit()
    >>> results.cov_struct.dep_params[0].round(1).tolist()
    [1.0, 0.6, 0.7, 0.5]
    """

    def __init__(
        self, dep_params: Array | None = None, method: Literal["pairwise", "jung_therneau"] | None = None
    ) -> None:
        super().__init__(dep_params)
        self.method = choose("method", method, ("pairwise", "jung_therneau", None))

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        grid = grid_of(layout)
        table = grid.widen(scores)

        # Over the subjects seen at both visits j and k, products[j, k] sums the products of the two scores, and
        # squares[j, k] sums the squared scores at visit j.
        products = table.T @ table
        if layout.dropout_weights is not None:
            # A pair of visits has the weight of the later one.
            weights = grid.widen(layout.dropout_weights)
            is_earlier = ~np.tri(grid.n_visits, dtype=bool)
            products = np.where(is_earlier, table.T @ (weights * table), (weights * table).T @ table)
            squares = np.where(is_earlier, (table**2).T @ weights, (weights * table**2).T @ grid.seen)
        elif self.method == "jung_therneau":
            # The paper's estimate uses means, and takes each visit's mean square over all its subjects.
            products /= np.maximum(grid.counts, grid.counts[:, None])
            squares = np.broadcast_to(products.diagonal(), products.shape)
        else:
            squares = (table**2).T @ grid.seen
        correlation = products / np.maximum(np.sqrt(squares * squares.T), 1e-300)
        np.fill_diagonal(correlation, 1)

        smallest = 1 - LIMIT
        if self.method != "jung_therneau" and not grid.complete:
            # Correlations from different sets of subjects can nearly contradict each other by chance.
            strongest = np.abs(np.triu(correlation, 1)).max()
            smallest = max(smallest, _PAIRWISE_MARGIN * (1 - strongest))
        return self.with_values(dep_params=_shrink(correlation, smallest))

    def summary(self) -> str:
        text = super().summary()
        if self.method == "jung_therneau":
            text += ", shrunk where visits are missed"
        return text


@pickled_as("cov_struct.Cholesky")
class Cholesky(_FullMatrix):
    """The modified Cholesky structure: each visit is regressed on the earlier ones.

    Unlike :class:`Unstructured` it lets the variance differ by visit, and it is positive definite under
    any pattern of missed visits, which the EM algorithm fills in.

    Parameters
    ----------
    dep_params : array, optional
        The matrix to hold under ``fit(dep_updates=0)``. In a fitted copy it is the covariance of the scores, scaled
        to a mean variance of 1.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> structure = rg.cov_struct.Cholesky()
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, time="age", cov_struct=structure).fit()
    >>> results.cov_struct.innovation_variances.round(1).tolist()
    [0.9, 0.7, 0.4, 0.4]
    """

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        grid = grid_of(layout)
        root_mean_square = np.sqrt(scores @ scores / len(scores))
        table = grid.widen(scores / root_mean_square)

        def expected_sum(covariance: Array) -> Array:
            completed, conditional_covariance = grid.patterns.em_step(covariance, table)
            return completed.T @ completed + conditional_covariance

        return self._by_em(layout, expected_sum)

    def _from_sums(self, layout: Layout, sums: Array) -> Self:
        """The same estimate, from the (P, m, m) sums of the scores' cross-products for each pattern of visits."""
        patterns = grid_of(layout).patterns
        standardized = sums / (np.einsum("pii->", sums) / layout.n_rows)
        return self._by_em(layout, lambda covariance: patterns.expected_sum(covariance, standardized))

    def _by_em(self, layout: Layout, expected_sum: Callable[[Array], Array]) -> Self:
        """Iterate the EM algorithm, whose E step gives the expected sum of the complete cross-products."""
        size = grid_of(layout).n_visits

        def em_update(entries: Array) -> tuple[Array, Array]:
            covariance = entries.reshape(size, size)
            check_definite(covariance)
            return (expected_sum(covariance) / layout.n_subjects - covariance).ravel(), np.ones(size * size)

        # A structure that already holds an estimate starts from there.
        start = self.dep_params if np.shape(self.dep_params) == (size, size) else np.eye(size)
        root = fixed_point(em_update, np.ravel(start) * 1.0, maxiter=200, tolerance=1e-11)
        covariance = root.value.reshape(size, size)
        # Make the matrix exactly symmetric, with a mean variance of 1, and keep it away from singularity.
        covariance = (covariance + covariance.T) / (2 * covariance.diagonal().mean())
        return self.with_values(dep_params=LIMIT * covariance + (1 - LIMIT) * np.eye(size))

    def n_params(self) -> int:
        return super().n_params() + len(self.dep_params) - 1

    @property
    def ar_coefficients(self) -> Array:
        """The strictly lower triangular matrix whose row j holds the coefficients of visit j on the earlier visits."""
        return modified_cholesky(self.dep_params)[0]

    @property
    def innovation_variances(self) -> Array:
        """The residual variance of each visit in its regression on the earlier visits."""
        return modified_cholesky(self.dep_params)[1]
