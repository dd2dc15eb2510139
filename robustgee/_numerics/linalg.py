"""Small dense linear algebra."""

import numpy as np

from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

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
    return design.T @ (design if weights is None else by_row(weights, design))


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
