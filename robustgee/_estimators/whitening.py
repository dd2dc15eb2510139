"""Whitening as the estimating equations do it: with any dropout weights, and without copies of a large design."""

from collections.abc import Iterator

import numpy as np

from robustgee._data.panel.layout import Layout, parts_of
from robustgee._numerics.linalg import by_row, gram
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure


def weighted_whitening(structure: WorkingStructure, layout: Layout, values: Array) -> Array:
    """Whiten the values. Under dropout, whiten in order of time and multiply each row by the root of its weight."""
    if layout.dropout_weights is None:
        return structure.whiten(layout, values)
    return by_row(np.sqrt(layout.dropout_weights), structure.whiten_in_order(layout, values))


def has_closed_form(structure: WorkingStructure) -> bool:
    """Whether the structure defines ``inverse_times``, which also allows whitening a few subjects at a time."""
    return type(structure).inverse_times is not WorkingStructure.inverse_times


def _parts(structure: WorkingStructure, layout: Layout, values: Array) -> list[tuple[slice, Layout]]:
    """The runs of whole subjects to whiten one after another, each as its rows and its layout."""
    if has_closed_form(structure):
        return parts_of(layout, values.shape[1])
    return [(slice(None), layout)]


def _scaled(values: Array, factor: Array | float, rows: slice) -> Array:
    """Some rows of the values times the factor, which is one number or one for each row of the whole."""
    if isinstance(factor, np.ndarray) and factor.ndim:
        factor = factor[rows]
    return by_row(factor, values[rows])


def whitened_parts(
    structure: WorkingStructure, layout: Layout, values: Array, *factors: Array | float
) -> Iterator[tuple[slice, list[Array]]]:
    """Whiten ``factor * values`` for each factor, a few subjects at a time. The values are (N, r).

    Each item holds the rows of those subjects, and a list with the whitened rows for each factor.
    """
    for rows, part in _parts(structure, layout, values):
        yield rows, [weighted_whitening(structure, part, _scaled(values, factor, rows)) for factor in factors]


def whitened(structure: WorkingStructure, layout: Layout, values: Array, factor: Array | float) -> Array:
    """Whiten ``factor * values``, for values (N, r) and a factor that is one number or one for each row."""
    result = np.empty_like(values)
    for rows, (part,) in whitened_parts(structure, layout, values, factor):
        result[rows] = part
    return result


def normal_equations(
    structure: WorkingStructure,
    layout: Layout,
    values: Array,
    factor: Array | float,
    scores: Array,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    """Compute ``X's`` and ``X' diag(weights) X``, where X is ``factor * values`` and s the scores, both whitened."""
    n_columns = values.shape[1]
    total = np.zeros(n_columns)
    information = np.zeros((n_columns, n_columns))
    for rows, part in _parts(structure, layout, values):
        design = weighted_whitening(structure, part, _scaled(values, factor, rows))
        total += weighted_whitening(structure, part, scores[rows]) @ design
        information += gram(design, None if weights is None else weights[rows])
    return total, information
