"""Whitening as the estimating equations do it: with any dropout weights, and without copies of a large design."""

from collections.abc import Iterator

import numpy as np

from robustgee._data.layout import Layout, parts_of
from robustgee._numerics.linalg import by_row, gram
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure


def weighted_whitening(structure: WorkingStructure, layout: Layout, values: Array) -> Array:
    """The structure's own whitening, unless there are dropout weights."""
    if layout.dropout_weights is None:
        return structure.whiten(layout, values)
    return by_row(np.sqrt(layout.dropout_weights), structure.whiten_in_order(layout, values))


def has_closed_form(structure: WorkingStructure) -> bool:
    return type(structure).inverse_times is not WorkingStructure.inverse_times


def _parts(structure: WorkingStructure, layout: Layout, values: Array) -> list[tuple[slice, Layout]]:
    return parts_of(layout, values.shape[1]) if has_closed_form(structure) else [(slice(None), layout)]


def _scaled(values: Array, factor: Array | float, rows: slice) -> Array:
    return by_row(factor[rows] if isinstance(factor, np.ndarray) and factor.ndim else factor, values[rows])


def whitened_parts(
    structure: WorkingStructure, layout: Layout, values: Array, *factors: Array | float
) -> Iterator[tuple[slice, list[Array]]]:
    """Some rows at a time: those rows, and for each factor the whitened product of it and the (N, r) values."""
    for rows, part in _parts(structure, layout, values):
        yield rows, [weighted_whitening(structure, part, _scaled(values, factor, rows)) for factor in factors]


def whitened(structure: WorkingStructure, layout: Layout, values: Array, factor: Array | float) -> Array:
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
    """For that whitened table: its product with the scores, whitened too, and its cross-products under the weights."""
    total, information = np.zeros(values.shape[1]), np.zeros((values.shape[1],) * 2)
    for rows, part in _parts(structure, layout, values):
        design = weighted_whitening(structure, part, _scaled(values, factor, rows))
        total += weighted_whitening(structure, part, scores[rows]) @ design
        information += gram(design, None if weights is None else weights[rows])
    return total, information
