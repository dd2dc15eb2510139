"""An EM step for a working structure that has no variance components, such as a whole visit-by-visit matrix.

The residuals are read as clean ones, with covariance V, plus contamination with the added variances. The E step finds
the expected cross-products of each subject's clean residuals. The M step gives those to the structure's own estimator.
"""

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import grid_of
from robustgee._estimators.conditional.covariance.matrix_errors import MatrixErrors
from robustgee._estimators.conditional.covariance.precision import Precision
from robustgee._numerics.groups import Groups
from robustgee._numerics.layers import definite_inverses
from robustgee._typing import Array
from robustgee.cov_struct import Cholesky, WorkingStructure

# A column of a square root whose entries are all under this is left out.
_NEGLIGIBLE = 1e-6


def explained_cross_products(precision: Precision, errors: MatrixErrors, columns: Array) -> list[Array]:
    """``(V X)(V X)'`` for the ``columns`` X, with a (k, n, n) array for each block of subjects. S is divided out."""
    covariance = precision.covariance
    predictions = covariance.scaled(covariance.multiply(columns), -1)
    by_block = [block.gather(predictions) for block in errors.blocks]
    return [np.einsum("kiq,kjq->kij", each, each) for each in by_block]


def updated_structure(
    precision: Precision, errors: MatrixErrors, precision_times_residuals: Array, from_design: list[Array]
) -> tuple[WorkingStructure, float]:
    """The structure after one step, and the sum of the squared changes in the subjects' working matrices.

    The residuals have the consistency correction. The cross-products ``from_design`` restore the variance that fitting
    the mean has removed.
    """
    layout = errors.layout
    from_residuals = explained_cross_products(precision, errors, precision_times_residuals)
    added_variances = precision.covariance.scaled(precision.added_variances, -2)
    cross_products = []
    for block, matrices, of_design in zip(errors.blocks, from_residuals, from_design, strict=True):
        matrices += of_design
        subject_weights = precision.subject_weights[layout.subject[block.rows[:, 0]]]
        added = block.gather(added_variances)
        # A subject with full weights has no contamination, so nothing of its clean residuals is unknown.
        reduced = np.flatnonzero((np.einsum("kn->k", added) > 0) | (subject_weights < 1))
        matrices[reduced] += _unexplained(
            block.distinct[block.kinds[reduced]], added[reduced], subject_weights[reduced]
        )
        cross_products.append((block.rows, matrices))

    if type(errors.structure) is Cholesky:
        structure: WorkingStructure = errors.structure._from_sums(layout, _sums_by_pattern(layout, cross_products))
    else:
        pseudo_layout, pseudo_residuals = _pseudo_subjects(layout, cross_products)
        structure = errors.structure.estimate(pseudo_layout, pseudo_residuals, pseudo_residuals.copy())

    change = 0.0
    for block in errors.blocks:
        firsts, counts = np.unique(block.kinds, return_index=True, return_counts=True)[1:]
        differences = structure.working_matrix(layout, block.rows[firsts]) - block.distinct / errors.variance
        change += float(counts @ (differences**2).sum(axis=(1, 2)))
    return structure, change


def _unexplained(matrices: Array, added_variances: Array, subject_weights: Array) -> Array:
    """``V - V P V`` for each of some subjects."""
    inverses = definite_inverses(matrices + added_variances[:, :, None] * np.eye(matrices.shape[1]))

    # A subject's weight u removes the share 1 - u of the information on its level.
    row_sums = inverses.sum(axis=2)
    factors = (1 - subject_weights) / row_sums.sum(axis=1)
    inverses -= factors[:, None, None] * row_sums[:, :, None] * row_sums[:, None, :]
    return matrices - matrices @ inverses @ matrices


def _sums_by_pattern(layout: Layout, cross_products: list[tuple[Array, Array]]) -> Array:
    """(P, m, m): the sum of the cross-products over the subjects with each pattern of visits."""
    grid = grid_of(layout)
    n_visits = grid.n_visits
    sums = np.zeros((len(grid.patterns.masks), n_visits, n_visits))
    for rows, matrices in cross_products:
        patterns, firsts, kinds = np.unique(
            grid.patterns.code[layout.subject[rows[:, 0]]], return_index=True, return_inverse=True
        )
        totals = Groups(kinds, len(patterns)).sums(matrices.reshape(len(rows), -1))
        columns = grid.column[rows[firsts]]
        sums[patterns[:, None, None], columns[:, :, None], columns[:, None, :]] += totals.reshape(
            -1, *matrices.shape[1:]
        )
    return sums


def _pseudo_subjects(layout: Layout, cross_products: list[tuple[Array, Array]]) -> tuple[Layout, Array]:
    """Several copies of each subject, with residuals whose cross-products add up to the given ones.

    A structure's estimator takes residuals and not cross-products. Each column of a matrix's square root serves as
    the residuals of one copy.
    """
    roots = []
    for rows, matrices in cross_products:
        eigenvalues, eigenvectors = np.linalg.eigh(matrices)
        smallest_first = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
        roots.append((rows, smallest_first[:, :, ::-1]))
    n_copies = max(int((np.abs(root).max(axis=(0, 1)) > _NEGLIGIBLE).sum()) for _, root in roots)

    residuals = np.zeros((n_copies, layout.n_rows))
    for rows, root in roots:
        residuals[: root.shape[2], rows] = root.transpose(2, 0, 1)[:n_copies]
    bounds = np.append(0, np.cumsum(np.tile(layout.sizes, n_copies)))
    levels = None if layout.levels is None else np.tile(layout.levels, (n_copies, 1))
    return Layout(bounds, np.tile(layout.visit, n_copies), layout.visit_times, levels=levels), residuals.ravel()
