"""Small dense linear algebra."""

import numpy as np
from scipy.linalg import lapack

from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

# Speed only: a table with this many cells stays in the processor's cache.
_CACHE_CELLS = 50_000
# Speed only: a table is long from this many rows. NumPy's loops across a few columns are short and therefore slow,
# so a table that is both long and narrow is stored column by column.
_LONG = 4000
# Speed only: a table is narrow up to this many columns.
_NARROW = 16
# A matrix with a unit diagonal counts as singular if an entry of its inverse is this large.
_LARGEST_INVERSE = 1e13
# An eigenvalue of the cross-products counts as zero up to this share of the largest.
_ZERO_EIGENVALUE = 1e-11

SINGULAR = (
    "The rows that keep any weight do not determine every coefficient. A sparse category may have been "
    "rejected whole: merge sparse categories, simplify the model, or use a gentler fit such as "
    "robust_gee(norm='huber')."
)


def by_row(factor: Array | float, values: Array) -> Array:
    """Multiply each row of a vector or matrix by its factor."""
    if isinstance(factor, np.ndarray) and values.ndim == 2:
        return values * factor[:, None]
    return values * factor


def times(factor: Array | float, values: Array) -> Array:
    """Like :func:`by_row`, but a factor of 1 returns the values uncopied. Do not change the result in place."""
    if np.ndim(factor) == 0 and factor == 1:
        return values
    return by_row(factor, values)


def suits_columns(n_rows: int, n_columns: int) -> bool:
    """Whether a table of this shape is faster to work with if it is stored column by column."""
    return n_rows >= _LONG and 1 < n_columns <= _NARROW


def is_by_columns(table: Array) -> bool:
    """Whether this is a narrow table that is stored column by column."""
    is_table = isinstance(table, np.ndarray) and table.ndim == 2
    return is_table and 1 < table.shape[1] <= _NARROW and table.strides[0] == table.itemsize


def product(table: Array, matrix: Array) -> Array:
    """``table @ matrix``, stored in the order that suits its shape."""
    if suits_columns(len(table), matrix.shape[1]):
        return (matrix.T @ table.T).T
    return table @ matrix


def take_rows(table: Array, rows: Array) -> Array:
    """``table[rows]``, stored as the table is."""
    if is_by_columns(table):
        # NumPy's take would first copy the whole of a table that is stored by columns.
        return table.T.take(rows, axis=1).T
    return table.take(rows, axis=0)


def gram(design: Array, weights: Array | float | None = None) -> Array:
    """The weighted cross-products ``design.T @ diag(weights) @ design``."""
    if weights is None:
        weights = 1.0
    if not isinstance(weights, np.ndarray):
        return design.T @ design * weights
    if design.size <= _CACHE_CELLS:
        return design.T @ by_row(weights, design)

    n_columns = design.shape[1]
    # The product of a table with itself is half the work, which repays a square root if the table is wide.
    use_roots = n_columns > _NARROW and weights.min() >= 0
    total = np.zeros((n_columns, n_columns))
    for rows in row_slices(design):
        if use_roots:
            scaled = by_row(np.sqrt(weights[rows]), design[rows])
            total += scaled.T @ scaled
        else:
            scaled = by_row(weights[rows], design[rows])
            total += scaled.T @ design[rows]
    return total


def row_slices(table: Array) -> list[slice]:
    """Runs of rows that stay in the processor's cache. Working on one at a time avoids a copy of the whole table."""
    length = max(_CACHE_CELLS // max(table.shape[1], 1), 1000)
    return [slice(first, first + length) for first in range(0, len(table), length)]


def stacked_triangles(table: Array) -> Array:
    """A short table with the same cross-products, made without the rounding error of computing them.

    It stacks the R factors from the QR decomposition of each run of rows.
    """
    return np.vstack([np.linalg.qr(table[rows], mode="r") for rows in row_slices(table)])


def invert(matrix: Array) -> Array:
    """The inverse of a matrix whose rows and columns may be in very different units."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    if not scales.all():
        raise OutOfRange(SINGULAR)
    units = scales[:, None] * scales
    try:
        inverse = np.linalg.inv(matrix / units)
    except np.linalg.LinAlgError:
        raise OutOfRange(SINGULAR) from None
    if not np.abs(inverse).max(initial=0) < _LARGEST_INVERSE:  # Written so that NaN fails too.
        raise OutOfRange(SINGULAR)
    return inverse / units


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of one matrix, or of each in a stack."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise OutOfRange(SINGULAR) from None


def inverse_root(matrix: Array) -> Array:
    """The upper triangular T with ``T.T @ matrix @ T = I``, for a positive definite matrix in any units."""
    scales = np.sqrt(matrix.diagonal())
    if not scales.all():
        raise OutOfRange(SINGULAR)
    if not len(matrix):  # LAPACK cannot take an empty matrix.
        return np.empty((0, 0))
    root, failure = lapack.dpotrf(matrix / scales / scales[:, None], lower=True)
    if failure:
        raise OutOfRange(SINGULAR)
    return lapack.dtrtri(root, lower=True)[0].T / scales[:, None]


def small_eigh(matrix: Array) -> tuple[Array, Array]:
    """The same as NumPy's ``eigh``, whose checks take far longer than the work if the matrix is tiny."""
    eigenvalues, eigenvectors, failure = lapack.dsyev(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return eigenvalues, eigenvectors


def column_basis(columns: Array) -> Array:
    """An orthonormal basis of the span of the columns, which may be linearly dependent."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram(columns))
    kept = eigenvalues > _ZERO_EIGENVALUE * eigenvalues.max(initial=0)
    return columns @ (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))


def to_correlation(covariance: Array) -> Array:
    scales = np.sqrt(covariance.diagonal())
    return covariance / scales / scales[:, None]


def modified_cholesky(covariance: Array) -> tuple[Array, Array]:
    """Regress each variable on the earlier ones.

    Returns the coefficients as a strictly lower triangular matrix, and the residual (innovation) variances.
    """
    root = cholesky(covariance)
    coefficients = np.tril(-np.linalg.inv(root / root.diagonal()), -1)
    return coefficients, root.diagonal() ** 2


def covariance_root(covariance: Array) -> Array:
    """A matrix L with ``L L'`` equal to the covariance, which may be singular and have entries of any sizes."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    return scales[:, None] * axes * np.sqrt(np.maximum(variances, 0))
