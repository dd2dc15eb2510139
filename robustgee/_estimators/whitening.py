"""Whitening as the estimating equations do it: with any dropout weights, and without copies of a large design."""

from collections.abc import Iterator

import numpy as np

from robustgee._data.layout import Layout, parts_of
from robustgee._numerics.linalg import by_row
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure


def weighted_whitening(structure: WorkingStructure, layout: Layout, values: Array) -> Array:
    """The structure's own whitening, unless there are dropout weights."""
    if layout.dropout_weights is None:
        return structure.whiten(layout, values)
    return by_row(np.sqrt(layout.dropout_weights), structure.whiten_in_order(layout, values))


def has_closed_form(structure: WorkingStructure) -> bool:
    return type(structure).inverse_times is not WorkingStructure.inverse_times


def whitened_parts(
    structure: WorkingStructure, layout: Layout, values: Array, *factors: Array | float
) -> Iterator[tuple[slice, list[Array]]]:
    """Some rows at a time: those rows, and for each factor the whitened product of it and the (N, r) values."""
    for rows, part in parts_of(layout, values.shape[1]) if has_closed_form(structure) else [(slice(None), layout)]:
        scaled = (
            by_row(factor[rows] if isinstance(factor, np.ndarray) and factor.ndim else factor, values[rows])
            for factor in factors
        )
        yield rows, [weighted_whitening(structure, part, each) for each in scaled]


def whitened(structure: WorkingStructure, layout: Layout, values: Array, factor: Array | float) -> Array:
    result = np.empty(values.shape)
    for rows, (part,) in whitened_parts(structure, layout, values, factor):
        result[rows] = part
    return result
