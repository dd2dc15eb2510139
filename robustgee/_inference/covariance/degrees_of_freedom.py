"""Degrees of freedom for the CR2 sandwich: Satterthwaite's for one contrast, and a Wishart's for several.

Both match the mean and variance that the sandwich has if the whitened errors are independent and normal, with equal
variances. They therefore depend on the whitened design alone. For least squares they are the Satterthwaite and HTZ
degrees of freedom of Pustejovsky and Tipton (2018).

For a contrast l, the formulas use::

    w = R^-T l        the contrast in orthonormal coordinates, called its direction here
    a_i = A_i w
    v_i = G_i a_i     stacked as the rows of V
    d_i = a_i'v_i
    P = diag(d) - V V'

P is K by K and is never formed. The code works from ``z_i = F_i a_i``, with the ``F_i`` and ``H_i`` of
``hat_matrix``. Then ``v_i = F_i'z_i``, ``d_i = z_i'z_i`` and ``v_i'v_i = z_i' H_i z_i``.
"""

import numpy as np

from robustgee._inference.covariance.hat_matrix import HatMatrix
from robustgee._inference.covariance.subject_pairs import joint_pair_sum_for, pair_sum_for
from robustgee._numerics.linalg import gram, product
from robustgee._typing import Array

# The terms for pairs of subjects are left out if a bound puts them under this share of tr(P^2), which takes hundreds of
# degrees of freedom. The result is then too large by at most this share.
_NEGLIGIBLE = 5e-3
# The bound divides by one minus each subject's leverage, and is tried only if every leverage is under this.
_MOST_LEVERAGE_FOR_BOUND = 0.5
# Speed only: the cells of the arrays that one pass over the subjects may build.
_PASS_CELLS = 10_000_000


def satterthwaite_df(hat_matrix: HatMatrix, contrasts: Array) -> Array:
    """Satterthwaite's degrees of freedom for each row of ``contrasts``: ``tr(P)^2 / tr(P^2)``, and at least 1.

    ``tr(P^2)`` has a term for each subject, from the diagonal of P, and a term for each pair of subjects. With
    hundreds of subjects the costly second part is negligible, and it is left out where a bound shows that.
    """
    directions = (contrasts @ hat_matrix.root).T
    directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-300)

    # Unless a subject is saturated, tr(P) = w'w. Where the pairs matter, exact traces replace these below.
    trace = (directions**2).sum(axis=0)
    trace_of_square = np.zeros(len(contrasts))
    needs_pairs = np.ones(len(contrasts), dtype=bool)
    if hat_matrix.has_many_subjects and hat_matrix.by_subject.max() < _MOST_LEVERAGE_FOR_BOUND:
        trace_of_square, bound_on_pairs = _diagonal_part_and_bound(hat_matrix, directions)
        needs_pairs = bound_on_pairs > _NEGLIGIBLE * trace_of_square

    exact = np.flatnonzero(needs_pairs)
    if len(exact):
        n_passes = len(exact) * hat_matrix.n_coef**2 // _PASS_CELLS + 1
        for batch in np.array_split(exact, n_passes):
            trace[batch], trace_of_square[batch] = _exact_traces(hat_matrix, directions[:, batch])

    # The trace is zero for a contrast that a restriction fixes, or that saturated subjects alone determine.
    df = np.where(trace > 1e-9, trace**2 / np.maximum(trace_of_square, 1e-300), 1)
    return np.maximum(df, 1)


def _diagonal_part_and_bound(hat_matrix: HatMatrix, directions: Array) -> tuple[Array, Array]:
    """For each direction, the part of ``tr(P^2)`` from the diagonal of P, and an upper bound on the rest.

    Neither needs ``A_i``. The diagonal is ``P_ii = d_i - v_i'v_i = w' G_i w``. With ``h_i`` the subject's leverage,
    the Cauchy-Schwarz inequality bounds the rest::

        sum_(i != j) (v_i'v_j)^2  <=  (sum_i v_i'v_i)^2  <=  (sum_i P_ii h_i / (1 - h_i))^2
    """
    # The design times these is Q w, so that Q itself is not formed.
    working_directions = hat_matrix.root @ directions
    diagonal_part = np.zeros(directions.shape[1])
    root_of_bound = np.zeros(directions.shape[1])
    for subjects, rows, layout in hat_matrix.runs():
        diagonal = layout.sums(product(hat_matrix.design[rows], working_directions) ** 2)
        leverages = hat_matrix.by_subject[subjects]
        diagonal_part += np.einsum("ks,ks->s", diagonal, diagonal)
        root_of_bound += (leverages / (1 - leverages)) @ diagonal
    return diagonal_part, root_of_bound**2


def _exact_traces(hat_matrix: HatMatrix, directions: Array) -> tuple[Array, Array]:
    """For each direction, the traces of P and of its square.

    They expand into sums over the subjects, and one over all pairs of subjects, which includes i = j::

        tr(P)   = sum_i (d_i - v_i'v_i)
        tr(P^2) = sum_i d_i (d_i - 2 v_i'v_i) + sum_ij (v_i'v_j)^2
    """
    n_contrasts = directions.shape[1]
    trace = np.zeros(n_contrasts)
    subject_terms = np.zeros(n_contrasts)
    pair_sum = pair_sum_for(hat_matrix, n_contrasts)
    for block in hat_matrix.blocks():
        z = block.adjusted_factor_times(directions)
        d = np.einsum("kms,kms->ks", z, z)
        v_squared = np.einsum("kms,kms->ks", z, block.hat @ z)
        trace += (d - v_squared).sum(axis=0)
        subject_terms += (d * (d - 2 * v_squared)).sum(axis=0)
        pair_sum.add(block.factor, z)
    return trace, subject_terms + pair_sum.total()


def wishart_df(hat_matrix: HatMatrix, contrasts: Array) -> float:
    """The degrees of freedom eta of the Wishart distribution that matches the sandwich of q contrasts; at least 1.

    The contrasts are first standardised, so that their sandwich has the identity as its mean. Contrasts s and t then
    have ``P_st = diag(a_si'v_ti) - V_s V_t'``, and matching the total variance of the sandwich's entries gives::

        eta = q (q + 1) / sum_st [tr(P_st P_st) + tr(P_ss P_tt)]

    The code sums over pairs of subjects in place of pairs of contrasts. Let ``Z_i`` have the ``z_i`` of the q
    contrasts as its columns, and write ``f(M) = tr(M M) + tr(M)^2``. The denominator is then::

        sum_i f(Z_i' (I - H_i) Z_i)  +  sum_(i != j) f(Z_i' F_i F_j' Z_j)
    """
    directions = _standardized_directions(hat_matrix, contrasts)
    n_contrasts = directions.shape[1]
    pair_sum = joint_pair_sum_for(hat_matrix, n_contrasts)
    total_variance = 0.0
    for block in hat_matrix.blocks():
        z = block.adjusted_factor_times(directions)
        # A trace allows its factors to be rotated, so f can be taken of these m by m matrices, however large q is.
        outer = z @ z.transpose(0, 2, 1)
        hat_times_outer = block.hat @ outer
        total_variance += _sum_of_trace_terms(outer - hat_times_outer)
        # The sum over pairs also counts each subject with itself, so that term is taken off.
        total_variance -= _sum_of_trace_terms(hat_times_outer)
        pair_sum.add(block.factor, z)
    total_variance += pair_sum.total()
    return max(n_contrasts * (n_contrasts + 1) / max(total_variance, 1e-300), 1.0)


def _standardized_directions(hat_matrix: HatMatrix, contrasts: Array) -> Array:
    """(r, q): directions that span the same hypothesis as the contrasts, and whose sandwich has the mean I."""
    directions = np.linalg.qr((contrasts @ hat_matrix.root).T)[0]
    saturated = hat_matrix.saturated()
    if not saturated:
        return directions
    # What one subject alone determines is missing from the sandwich, so standardise by the variance that is left.
    saturated_directions = np.column_stack([vectors for _, vectors in saturated])
    missing_variance = gram(saturated_directions.T @ directions)
    values, vectors = np.linalg.eigh(np.eye(len(contrasts)) - missing_variance)
    return directions @ (vectors / np.sqrt(np.maximum(values, 1e-9)))


def _sum_of_trace_terms(stack: Array) -> float:
    """The sum of ``f(M) = tr(M M) + tr(M)^2`` over a stack of square matrices M."""
    traces_of_squares = np.einsum("kab,kba->", stack, stack)
    squared_traces = (np.einsum("kaa->k", stack) ** 2).sum()
    return float(traces_of_squares + squared_traces)
