"""Logistic regression that copes with separation, where some outcomes are predicted with certainty."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustgee._numerics.linalg import stacked_triangles
from robustgee._typing import Array

# A fitted probability this near to 0 or 1 is taken to be converging there.
_CERTAIN = 1e-8
# Newton's steps square the error, so none is left after a step that gains this little in log likelihood.
_LEAST_GAIN = 1e-9
# The most Newton steps in one fit.
_MOST_STEPS = 60
# A column depends on the earlier ones if less than this share of its length lies outside their span.
_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Logistic:
    """A fitted logistic regression.

    ``chances`` holds the fitted probability of every row. ``columns`` lists the columns of the design that the
    uncertain rows determine, and ``coef`` and ``covariance`` are for those columns alone. Over the uncertain rows,
    ``design[:, columns] @ root`` is orthonormal.
    """

    columns: Array
    root: Array
    coef: Array
    covariance: Array
    chances: Array


def logistic(design: Array, events: Array, certain: Array) -> Logistic:
    """Fit the probability of the events by maximum likelihood.

    The rows marked ``certain``, and any that the fit separates, take no part. Their fitted probability is their
    outcome.
    """
    while True:  # Each round makes more rows certain, so this ends.
        used = ~certain if certain.any() else slice(None)  # A slice avoids a copy.
        columns, root = _independent_columns(design[used])
        basis = np.asfortranarray(design[used][:, columns] @ root)
        chances = 1.0 * events
        coef, information, chances[used] = _newton(basis, events[used])
        # Under separation, some probabilities reach their outcomes and the information becomes singular.
        separated = ~certain & (np.abs(chances - events) < _CERTAIN)
        if not separated.any() or np.linalg.eigvalsh(information)[0] > _CERTAIN:
            covariance = root @ np.linalg.inv(information) @ root.T
            return Logistic(columns, root, root @ coef, covariance, chances)
        certain = certain | separated


def _independent_columns(design: Array) -> tuple[Array, Array]:
    """The columns that do not depend on earlier ones, and the matrix that makes them orthonormal.

    This is Gram-Schmidt orthogonalisation. Cross-products would lose a column whose mean is far larger than its
    standard deviation.
    """
    if not len(design):
        return np.zeros(0, dtype=int), np.zeros((0, 0))
    triangle = stacked_triangles(design)
    kept: list[int] = []
    axes = np.zeros((len(triangle), 0))
    for position, column in enumerate(triangle.T):
        remainder = column - axes @ (column @ axes)
        remainder -= axes @ (remainder @ axes)  # A second pass removes the rounding error of the first.
        length = np.linalg.norm(remainder)
        if length > _DEPENDENT * np.linalg.norm(column):
            axes = np.column_stack([axes, remainder / length])
            kept.append(position)
    root = np.linalg.inv(np.triu(axes.T @ triangle[:, kept]))
    return np.array(kept, dtype=int), root


def _newton(basis: Array, events: Array) -> tuple[Array, Array, Array]:
    """Newton's method on orthonormal columns. Returns the coefficients, their information and the probabilities."""
    # The start is a quarter of a Newton step from a constant probability.
    rate = (events.sum() + 0.5) / (len(events) + 1)
    coef = (special.logit(rate) + (events - rate) / 4 / (rate * (1 - rate))) @ basis
    ridge = 1e-14 * np.eye(len(coef))
    gain = np.inf
    for _ in range(_MOST_STEPS):
        chances = special.expit(basis @ coef)
        information = (basis.T * (chances * (1 - chances))) @ basis + ridge
        if gain < _LEAST_GAIN:
            break
        score = (events - chances) @ basis
        step = np.linalg.solve(information, score)
        gain = float(score @ step)
        # A step that changes the typical row's log odds by more than 2 could overshoot, and is shortened.
        typical_change = np.linalg.norm(step) / np.sqrt(len(events) + 1)
        coef = coef + step / max(1, typical_change / 2)
    return coef, information, chances
