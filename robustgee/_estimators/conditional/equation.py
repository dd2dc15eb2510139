"""The conditional estimating equation, linearised."""

import numpy as np

from robustgee._estimators.conditional.iteration import Iteration
from robustgee._estimators.conditional.weighing import normal_mean
from robustgee._estimators.solution import Equation
from robustgee._numerics.layers import multiply
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee.norms import Norm

# The slopes of the weights may take at most this share of the information in any direction. With a handful of subjects
# behind a coefficient, two on the falling part of the score would otherwise leave the bread singular.
_MOST_LOST = 0.5


def linearize(iteration: Iteration, norm: Norm) -> Equation:
    """The bread is the information under V*, less what the weights lose as the residuals grow.

    A weight enters V* through a term of rank one, so its slope takes the square of one left-out row of the design.
    """
    panel, precision, design = iteration.panel, iteration.precision, iteration.design / iteration.unit
    _, judged, z = iteration.judge(norm)
    case = np.ones(panel.n_rows) if iteration.case_weights is None else iteration.case_weights
    left = precision.judge(design)

    falls = np.clip(norm.weights(z.rows), 0, 1) - norm.psi_deriv(z.rows)
    falling = np.flatnonzero(falls > 1e-12)
    lost = gram(left.residuals[falling], (case * falls / precision.variances)[falling])
    falls = np.clip(norm.weights(z.subjects), 0, 1) - norm.psi_deriv(z.subjects)
    falling = np.flatnonzero((falls > 1e-12) & (z.subjects > 0))
    pulls = (multiply(precision.subject_metric[falling], judged.totals[falling]) * left.totals[falling]).sum(axis=1)
    # The deviate is the distance itself, shifted where there are several effects and rescaled where there is one.
    rate = z.distances[falling] * (z.subjects if judged.totals.shape[1] > 1 else z.distances)[falling]
    lost += gram(pulls, (case[panel.bounds[:-1]] * falls)[falling] / rate)

    pulled = np.multiply(left.residuals, precision.diagonal[:, None], out=left.residuals)
    is_weighted = iteration.case_weights is not None
    weighted = by_row(case, design) if is_weighted else design
    information = weighted.T @ pulled
    information = (information + information.T) / 2
    root = inverse_root(information)
    shares, vectors = np.linalg.eigh(root.T @ lost @ root)
    back = np.linalg.inv(root @ vectors)
    bread = gram(back, 1 - np.minimum(shares, _MOST_LOST))

    slope, spread = (
        normal_mean(f) / normal_mean(norm.weights) for f in (lambda x: x * norm.psi(x), lambda x: norm.psi(x) ** 2)
    )
    subject_scores = panel.weighted_sums(precision.diagonal * judged.residuals[:, 0], weighted)
    inverse = invert(information)
    meat = by_row(case, weighted).T @ pulled if is_weighted else information
    naive = inverse @ meat @ inverse * spread / slope**2
    # The design as the weights leave it: a rejected row has no leverage.
    del design, weighted  # They would set the peak memory.
    effective = precision.variance.whiten(precision.variance.times(pulled))
    effective = by_row(np.sqrt(case), effective) if is_weighted else effective
    return Equation(effective, subject_scores, bread, naive, pooled=(subject_scores.sum(axis=0), slope * information))
