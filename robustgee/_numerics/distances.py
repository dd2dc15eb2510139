"""Robust distances among covariates, and the leverage weights built on them."""

import numpy as np
from scipy import special

from robustgee._numerics.scales import median, typical_deviation
from robustgee._typing import Array

_SAMPLE = 4000
# The share of rows in the minimum covariance determinant estimate, and the tail that its reweighting leaves out
# (Rousseeuw and Van Driessen, 1999).
_CORE, _REWEIGHTING_TAIL = 0.75, 0.025
# Rows in this tail of chi-square are down-weighted (Fan and Xu, equation 6).
_LEVERAGE_TAIL = 0.05
# A value that takes this share of the rows could fill over half of the core.
_MOST_TIED = 0.4
# Keeps distances finite when the core lies on a plane, as t and t**2 do at few visits.
_RIDGE = 1e-3


def continuous_columns(exog: Array) -> Array:
    """Mask of the columns that can hold a leverage point.

    A column in which one value takes 40% of the rows or more (an intercept, a dummy, most products
    with a dummy) would make the scatter of the central half singular or nearly so.
    """
    ordered = np.sort(exog, axis=0)
    run = max(int(_MOST_TIED * len(exog)), 2)
    return ~(ordered[run - 1 :] == ordered[: len(exog) - run + 1]).any(axis=0)


def leverage_weights(columns: Array) -> Array:
    """``min(1, b / d2)``: d2 is the squared robust distance, b the 0.95 quantile of its chi-square."""
    if columns.shape[1] == 0:
        return np.ones(len(columns))
    limit = special.chdtri(columns.shape[1], _LEVERAGE_TAIL)
    return limit / np.maximum(robust_distances(columns), limit)


def robust_distances(columns: Array) -> Array:
    """Squared distances from a reweighted minimum covariance determinant estimate on 75% of the rows.

    Concentration steps run from two deterministic starts, so no seed or row order enters.
    """
    centred = columns - np.median(columns, axis=0)
    standard = centred / np.array([typical_deviation(column) or 1.0 for column in centred.T])
    radius = (standard**2).sum(axis=1)
    sample = standard
    if len(sample) > _SAMPLE:
        sample = standard[np.argsort(radius)[np.linspace(0, len(radius) - 1, _SAMPLE).astype(int)]]
    starts = ((sample**2).sum(axis=1), _distances(sample, np.tanh(sample))[0])
    core = min((_concentrate(sample, start) for start in starts), key=lambda found: found[1])[0]
    distances = _calibrate(_distances(standard, sample[core])[0], columns.shape[1])
    inliers = distances <= special.chdtri(columns.shape[1], _REWEIGHTING_TAIL)
    return _calibrate(_distances(standard, standard[inliers])[0], columns.shape[1])


def _concentrate(points: Array, distances: Array) -> tuple[Array, float]:
    best = np.inf
    for _ in range(50):
        core = distances <= np.quantile(distances, _CORE) * (1 + 1e-9)
        distances, log_det = _distances(points, points[core])
        if log_det > best - 1e-9:
            break
        best = log_det
    return core, log_det


def _distances(points: Array, core: Array) -> tuple[Array, float]:
    scatter = np.atleast_2d(np.cov(core, rowvar=False)) + _RIDGE * np.eye(points.shape[1])
    root = np.linalg.cholesky(scatter)
    whitened = (points - core.mean(axis=0)) @ np.linalg.inv(root).T
    return (whitened**2).sum(axis=1), float(np.log(root.diagonal()).sum())


def _calibrate(distances: Array, n_columns: int) -> Array:
    return distances * special.chdtri(n_columns, 0.5) / max(median(distances), 1e-12)
