"""Small dense linear algebra."""

import numpy as np

from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

_CACHE_CELLS = 50_000
# Speed only. NumPy's loops are short across a few columns, so a long table with few is stored column by column.
_LONG, _NARROW = 4000, 16
SINGULAR = (
    "The rows that keep any weight do not determine every coefficient. A sparse category may have been "
    "rejected whole: merge sparse categories, simplify the model, or use a gentler fit such as "
    "robust_gee(norm='huber')."
)


def by_row(factor: Array | float, values: Array) -> Array:
    """Multiply each row of a vector or matrix by its factor."""
    return values * factor[:, None] if isinstance(factor, np.ndarray) and values.ndim == 2 else values * factor


def times(factor: Array | float, values: Array) -> Array:
    """The same, but a factor of 1 gives the values themselves. The result must not be changed in place."""
    return values if not np.ndim(factor) and factor == 1 else by_row(factor, values)


def suits_columns(n_rows: int, n_columns: int) -> bool:
    return n_rows >= _LONG and 1 < n_columns <= _NARROW


def is_by_columns(table: Array) -> bool:
    is_table = isinstance(table, np.ndarray) and table.ndim == 2
    return is_table and 1 < table.shape[1] <= _NARROW and table.strides[0] == table.itemsize


def product(table: Array, matrix: Array) -> Array:
    """``table @ matrix``, stored in the order that suits its shape."""
    return (matrix.T @ table.T).T if suits_columns(len(table), matrix.shape[1]) else table @ matrix


def take_rows(table: Array, rows: Array) -> Array:
    """NumPy's ``take`` would first copy the whole of a table that is stored by columns."""
    return table.T.take(rows, axis=1).T if is_by_columns(table) else table.take(rows, axis=0)


def gram(design: Array, weights: Array | float | None = None) -> Array:
    """``design' diag(weights) design``."""
    if not isinstance(weights, np.ndarray):
        return design.T @ design * (1.0 if weights is None else weights)
    if design.size <= _CACHE_CELLS:
        return design.T @ by_row(weights, design)
    # The product of a table with itself is half the work, which repays a square root if the table is wide.
    total, by_roots = np.zeros((design.shape[1],) * 2), design.shape[1] > _NARROW and weights.min() >= 0
    for rows in row_slices(design):
        scaled = by_row(np.sqrt(weights[rows]) if by_roots else weights[rows], design[rows])
        total += scaled.T @ (scaled if by_roots else design[rows])
    return total


def row_slices(table: Array) -> list[slice]:
    """Runs of rows that stay in the processor's cache, so that no copy of the whole table is made."""
    length = max(_CACHE_CELLS // max(table.shape[1], 1), 1000)
    return [slice(first, first + length) for first in range(0, len(table), length)]


def stacked_triangles(table: Array) -> Array:
    """A short table with the same cross-products, and none of their rounding: the R of each run of rows."""
    return np.vstack([np.linalg.qr(table[rows], mode="r") for rows in row_slices(table)])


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
