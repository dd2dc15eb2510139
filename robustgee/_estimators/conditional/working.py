"""Working structures as parameters of the conditional fit, and back."""

import numpy as np

from robustgee._data.layout import Layout
from robustgee._data.nesting import nesting_of, series_of
from robustgee._estimators.conditional.errors import Dense
from robustgee._estimators.conditional.parameters import Parameters, Term
from robustgee._estimators.conditional.precision import Precision
from robustgee._typing import Array
from robustgee.cov_struct import Autoregressive, Exchangeable, Independence, Nested, WorkingStructure
from robustgee.exceptions import FitError

# A structure with no closed form costs the cube of a subject's rows at every round.
_MOST_DENSE_ROWS = 300


def parameters_of(structure: WorkingStructure, layout: Layout, is_held: bool) -> Parameters:
    """Those that are variance components or AR(1) are estimated by likelihood, and need no matrix."""
    groups, kind = nesting_of(layout).groups, type(structure)
    alone = [Term(groups[0], None, ())]
    if kind is Independence:
        return Parameters(layout, alone)
    if kind is Nested or (kind is Exchangeable and not (is_held and structure.dep_params < 0)):
        return Parameters(layout, [Term(each, None) for each in (groups[::-1] if kind is Nested else groups[:1])])
    if type(structure) is Autoregressive and not structure.grid and (is_held or structure.method == "pooled"):
        return Parameters(layout, alone, serial=True)
    if layout.sizes.max() > _MOST_DENSE_ROWS:
        raise FitError(
            f"With residuals='conditional', this structure takes subjects of at most {_MOST_DENSE_ROWS} rows, and one "
            f"has {layout.sizes.max()}. Use cov_struct='exchangeable', 'nested' or 'ar1'."
        )
    return Parameters(layout, alone, dense=structure)


def theta_of(structure: WorkingStructure, parameters: Parameters) -> Array:
    """The parameters of a structure that has its values, at a variance of 1."""
    theta = parameters.start(1.0)
    if parameters.serial:
        theta[parameters.n_variances] = structure.dep_params
    elif parameters.n_variances > 1:
        shares = np.atleast_1d(structure.dep_params)[::-1]
        theta[: parameters.n_variances] = [1 - shares.sum(), *shares]
    return theta


def structure_of(structure: WorkingStructure, parameters: Parameters, theta: Array) -> WorkingStructure:
    if parameters.dense is not None:
        return parameters.dense
    if parameters.serial:
        step = series_of(parameters.layout)[1].step
        return structure.with_values(dep_params=float(theta[parameters.n_variances]), step=step)
    shares = np.maximum(theta[parameters.n_variances - 1 : 0 : -1], 0) / theta[: parameters.n_variances].sum()
    if not len(shares):
        return structure
    return structure.with_values(dep_params=shares if isinstance(structure, Nested) else float(shares[0]))


def reestimated(precision: Precision, errors: Dense, scores: Array, lost: Array) -> tuple[WorkingStructure, float]:
    """An EM step through the structure's own estimator, and the sum of the squared changes in its matrices.

    Each subject becomes a few made-up ones, whose second moments are those expected of its clean residuals: the
    square of their prediction, the variance that the prediction leaves, and what fitting the mean has taken.
    """
    layout, variance, factors = errors.layout, precision.variance, []
    cleaned = variance.scaled(variance.times(np.column_stack([scores, lost])), -1)
    added = variance.scaled(precision.added, -2)
    for rows, matrices in errors.blocks:
        inverse = np.linalg.inv(matrices + added[rows][:, :, None] * np.eye(rows.shape[1]))
        totals, doubt = inverse.sum(axis=2), 1 - precision.subject_weights[layout.subject[rows[:, 0]]]
        inverse -= (doubt / totals.sum(axis=1))[:, None, None] * totals[:, :, None] * totals[:, None, :]
        moments = matrices - matrices @ inverse @ matrices + cleaned[rows] @ cleaned[rows].transpose(0, 2, 1)
        values, vectors = np.linalg.eigh(moments)
        factors.append((rows, (vectors * np.sqrt(np.maximum(values, 0))[:, None])[:, :, ::-1]))
    count = max(int((np.abs(factor).max(axis=(0, 1)) > 1e-6).sum()) for _, factor in factors)
    copies = np.zeros((count, layout.n_rows))
    for rows, factor in factors:
        copies[: factor.shape[2], rows] = factor.transpose(2, 0, 1)[:count]
    bounds = np.append(0, np.cumsum(np.tile(layout.sizes, count)))
    levels = None if layout.levels is None else np.tile(layout.levels, (count, 1))
    stacked = Layout(bounds, np.tile(layout.visit, count), layout.visit_times, levels=levels)
    structure = errors.structure.estimate(stacked, copies.ravel(), copies.ravel())
    moved = (
        ((structure.working_matrix(layout, rows) - old / errors.variance) ** 2).sum() for rows, old in errors.blocks
    )
    return structure, float(sum(moved))
