"""Logistic regression that copes with outcomes that are certain."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustgee._numerics.linalg import stacked_triangles
from robustgee._typing import Array

# A fitted chance this near to 0 or 1 is running there.
_CERTAIN = 1e-8
# Newton's steps square the error, so the step after a gain in log likelihood this small leaves none.
_LEAST_GAIN, _MOST_STEPS = 1e-9, 60
# A column with under this share of its length outside the earlier ones depends on them.
_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Logistic:
    """``chances`` are every row's. The rest is for the ``columns`` that the uncertain rows determine.

    ``root`` makes those columns orthonormal.
    """

    columns: Array
    root: Array
    coef: Array
    covariance: Array
    chances: Array


def logistic(design: Array, events: Array, certain: Array) -> Logistic:
    """The ``certain`` rows, and any that the fit separates, have their outcome as their chance and take no part."""
    while True:
        used = slice(None) if not certain.any() else ~certain
        columns, root = _independent_columns(design[used])
        basis, chances = np.asfortranarray(design[used][:, columns] @ root), 1.0 * events
        coef, information, chances[used] = _newton(basis, events[used])
        separated = ~certain & (np.abs(chances - events) < _CERTAIN)
        if not separated.any() or np.linalg.eigvalsh(information)[0] > _CERTAIN:
            return Logistic(columns, root, root @ coef, root @ np.linalg.inv(information) @ root.T, chances)
        certain = certain | separated


def _independent_columns(design: Array) -> tuple[Array, Array]:
    """The columns that do not depend on earlier ones, and the matrix that makes them orthonormal.

    Cross-products would lose a column whose mean is far larger than its spread.
    """
    if not len(design):
        return np.zeros(0, dtype=int), np.zeros((0, 0))
    triangle = stacked_triangles(design)
    kept, axes = list[int](), np.zeros((len(triangle), 0))
    for place, column in enumerate(triangle.T):
        rest = column - axes @ (column @ axes)
        rest -= axes @ (rest @ axes)
        if (size := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(column):
            axes = np.column_stack([axes, rest / size])
            kept.append(place)
    root = np.linalg.inv(np.triu(axes.T @ triangle[:, kept]))
    return np.array(kept, dtype=int), root


def _newton(basis: Array, events: Array) -> tuple[Array, Array, Array]:
    """The coefficients, their information and the chances, for orthonormal columns."""
    share = (events.sum() + 0.5) / (len(events) + 1)
    coef = (special.logit(share) + (events - share) / 4 / (share * (1 - share))) @ basis
    gain, ridge = np.inf, 1e-14 * np.eye(len(coef))
    for _ in range(_MOST_STEPS):
        chances = special.expit(basis @ coef)
        information = (basis.T * (chances * (1 - chances))) @ basis + ridge
        if gain < _LEAST_GAIN:
            break
        score = (events - chances) @ basis
        step = np.linalg.solve(information, score)
        gain = float(score @ step)
        # A step of over two units of log odds for the typical row could overshoot.
        coef = coef + step / max(1, np.linalg.norm(step) / np.sqrt(len(events) + 1) / 2)
    return coef, information, chances
