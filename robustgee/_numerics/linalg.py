"""Small dense linear algebra."""

import numpy as np

from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

_CACHE_CELLS = 50_000
SINGULAR = (
    "The rows that keep any weight do not determine every coefficient. A sparse category may have been "
    "rejected whole: merge sparse categories, simplify the model, or use a gentler fit such as "
    "robust_gee(norm='huber')."
)


def by_row(factor: Array | float, values: Array) -> Array:
    """Multiply each row of a vector or matrix by its factor."""
    return values * factor[:, None] if isinstance(factor, np.ndarray) and values.ndim == 2 else values * factor


def gram(design: Array, weights: Array | None = None) -> Array:
    """``design' diag(weights) design``."""
    if weights is None:
        return design.T @ design
    if design.size <= _CACHE_CELLS:
        return design.T @ by_row(weights, design)
    total, is_positive = np.zeros((design.shape[1],) * 2), weights.min() >= 0
    for rows in row_slices(design):
        scaled = by_row(np.sqrt(weights[rows]) if is_positive else weights[rows], design[rows])
        total += scaled.T @ (scaled if is_positive else design[rows])
    return total


def row_slices(table: Array) -> list[slice]:
    """Runs of rows that stay in the processor's cache, so that no copy of the whole table is made."""
    length = max(_CACHE_CELLS // max(table.shape[1], 1), 1000)
    return [slice(first, first + length) for first in range(0, len(table), length)]


def invert(matrix: Array) -> Array:
    """Inverse of a matrix whose rows and columns may be in very different units."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    if not size.all():
        raise OutOfRange(SINGULAR)
    units = size[:, None] * size
    try:
        inverse = np.linalg.inv(matrix / units)
    except np.linalg.LinAlgError:
        raise OutOfRange(SINGULAR) from None
    if not np.abs(inverse).max(initial=0) < 1e13:
        raise OutOfRange(SINGULAR)
    return inverse / units


def cholesky(matrix: Array) -> Array:
    """Lower Cholesky factor of one matrix or of a stack."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise OutOfRange(SINGULAR) from None


def inverse_root(matrix: Array) -> Array:
    """``T`` with ``T' matrix T = I``, for a positive definite matrix in any units."""
    size = np.sqrt(matrix.diagonal())
    if not size.all():
        raise OutOfRange(SINGULAR)
    return np.linalg.inv(cholesky(matrix / size / size[:, None])).T / size[:, None]


def column_basis(columns: Array) -> Array:
    """Orthonormal basis of the span of the columns, which may be dependent."""
    values, vectors = np.linalg.eigh(gram(columns))
    kept = values > 1e-11 * values.max(initial=0)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def to_correlation(covariance: Array) -> Array:
    spread = np.sqrt(covariance.diagonal())
    return covariance / spread / spread[:, None]


def modified_cholesky(covariance: Array) -> tuple[Array, Array]:
    """Coefficients of each variable on the earlier ones (strictly lower), and innovation variances."""
    root = cholesky(covariance)
    return np.tril(-np.linalg.inv(root / root.diagonal()), -1), root.diagonal() ** 2
