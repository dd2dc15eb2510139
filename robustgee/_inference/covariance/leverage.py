"""Each subject's leverage, and the small-sample corrections and degrees of freedom that follow from it.

A fit is drawn towards each subject, so the subject's score at the fit varies less than at the true coefficients, and
the plain sandwich is too small. With the whitened design ``QR``, subject i has ``G_i = Q_i'Q_i``, and
``A_i = (I - G_i)^(-1/2)`` restores the variance of its score.

For least squares the results equal the CR2 covariance, Satterthwaite degrees of freedom and HTZ test of Pustejovsky
and Tipton (2018).
"""

import numpy as np

from robustgee._inference.covariance import degrees_of_freedom
from robustgee._inference.covariance.hat_matrix import SMALL_LEVERAGE, HatMatrix, n_series_terms
from robustgee._typing import Array


class Leverage(HatMatrix):
    """A hat matrix, with the adjustment of the scores and the degrees of freedom that inference takes from it."""

    def adjust(self, subject_scores: Array, times: int) -> Array:
        """(K, r): the adjusted scores ``R' A_i^times R^-T U_i``.

        ``times`` is 1 for Kauermann and Carroll's covariance, and 2 for Mancl and DeRouen's.
        """
        if self.has_many_subjects and self.by_subject.max() < SMALL_LEVERAGE:
            return self._adjust_by_series(subject_scores, times / 2)
        return self._adjust_by_blocks(subject_scores, times)

    def _adjust_by_blocks(self, subject_scores: Array, times: int) -> Array:
        """Move to orthonormal coordinates, multiply by ``A_i = I + F_i' C_i F_i``, and move back."""
        scores = subject_scores @ self.root
        for block in self.blocks():
            block_scores = scores[block.subjects]
            for _ in range(times):
                projected = np.einsum("kab,kb->ka", block.factor, block_scores)
                projected = np.einsum("kab,kb->ka", block.correction, projected)
                block_scores += np.einsum("kab,ka->kb", block.factor, projected)
            scores[block.subjects] = block_scores
        return scores @ np.linalg.inv(self.root)

    def _adjust_by_series(self, subject_scores: Array, power: float) -> Array:
        """Sum the binomial series of ``(I - G_i)^-power`` on the scores, by passes over the rows and with no blocks.

        In working coordinates ``G_i`` acts as ``R' G_i R^-T = X_i'X_i (X'X)^-1``. So the series starts with ``U_i``,
        and its term n is ``(n - 1 + power) / n`` times that matrix times the term before.
        """
        inverse_information = self.root @ self.root.T
        adjusted = subject_scores.copy(order="K")
        n_terms = n_series_terms(self.by_subject.max())
        for subjects, rows, layout in self.runs():
            design = self.design[rows]
            term = subject_scores[subjects]
            for n in range(1, n_terms + 1):
                multiplier = inverse_information * (n - 1 + power) / n
                # Transposing twice stores the product by columns, which is faster for a long, narrow table.
                coef_by_row = layout.expand((multiplier @ term.T).T)
                term = layout.weighted_sums(np.einsum("ij,ij->i", design, coef_by_row), design)
                adjusted[subjects] += term
        return adjusted

    def shares_of(self, score: Array) -> Array:
        """(K, r): the part of a total score U that each subject's leverage accounts for, ``R' G_i R^-T U``.

        The parts sum to U, since the ``G_i`` sum to the identity.
        """
        coef = self.root @ (score @ self.root)
        return self.panel.weighted_sums(self.design @ coef, self.design)

    def df_each(self, contrasts: Array) -> Array:
        """Satterthwaite's degrees of freedom for each row of ``contrasts``: ``tr(P)^2 / tr(P^2)``.

        ``degrees_of_freedom.satterthwaite_df`` defines P.
        """
        return degrees_of_freedom.satterthwaite_df(self, contrasts)

    def df_joint(self, contrasts: Array) -> float:
        """The degrees of freedom eta of the Wishart distribution that matches the sandwich of several contrasts.

        ``degrees_of_freedom.wishart_df`` gives the formula.
        """
        return degrees_of_freedom.wishart_df(self, contrasts)
