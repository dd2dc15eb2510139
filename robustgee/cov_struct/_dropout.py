"""Moments under dropout weights."""

import numpy as np

from robustgee._data.layout import Layout, earlier_sums
from robustgee._numerics.groups import Groups
from robustgee._typing import Array


def pair_moments(layout: Layout, groups: Groups | None, scores: Array) -> tuple[float, float]:
    """Over the pairs of rows within each group, or each subject: the weighted sum of products, and the total weight."""
    weights = layout.dropout_weights
    assert weights is not None
    if groups is None:
        return float((weights * scores) @ layout.earlier_sums(scores)), float(weights @ layout.places)
    order, bounds = groups.runs()
    earlier = earlier_sums(np.column_stack([scores[order], np.ones(len(order))]), bounds)
    return float((weights * scores)[order] @ earlier[:, 0]), float(weights[order] @ earlier[:, 1])
