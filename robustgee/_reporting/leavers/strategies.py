"""What each strategy of Carpenter, Roger and Kenward (2013) puts in the place of a leaver's missed visits.

A subject has the means m and the covariance V in its own arm, and r and R in the reference arm. Part 1 is the visits
up to the last that it attended, and part 2 is the rest. With ``c = E(y - m)`` given its observed rows o:

    missing at random    m_2 + c_2
    jump to reference    r_2 + R_21 inverse(R_11) c_1
    copy increments      the jump, less (r - m) at the last visit of part 1
    copy reference       r_2 + R_2o inverse(R_oo) (y - r)_o
    last mean            c_2, plus m at the last visit of part 1
"""

from dataclasses import dataclass

import numpy as np

from robustgee._typing import Array

#: Each strategy's name, and what it is in words.
STRATEGIES = {
    "mar": "missing at random",
    "jump_to_reference": "jump to reference",
    "copy_reference": "copy reference",
    "copy_increments": "copy increments in reference",
    "last_mean": "last mean carried forward",
}


@dataclass(frozen=True, eq=False)
class Histories:
    """k subjects at m visits: where each was ``seen`` and ``has_left``, and the variance that each row's weight adds.

    The methods take (..., k, m, m) covariances, and values with c columns as (..., k, m, c).
    """

    seen: Array
    has_left: Array
    added: Array

    def expected(self, covariance: Array, residuals: Array, noise: Array | None = None) -> Array:
        """The residuals at all the visits, given those that were seen: their mean, or a draw if there is ``noise``.

        A down-weighted row is read as a true value plus an error of its added variance. A draw is an unconditional one,
        corrected by the mean's operator for what it gets wrong about the observed rows.
        """
        free: Array | float = 0.0
        if noise is not None:
            free = np.linalg.cholesky(covariance) @ noise[0]
            residuals = residuals - free - np.sqrt(self.added)[:, :, None] * noise[1]
        both = self.seen[:, :, None] & self.seen[:, None, :]
        diagonal = (self.added + ~self.seen)[:, :, None] * np.eye(self.seen.shape[1])
        return free + covariance @ np.linalg.solve(both * covariance + diagonal, self.seen[:, :, None] * residuals)

    def completed(
        self, responses: Array, own: tuple[Array, Array], reference: tuple[Array, Array], noise: Array | None = None
    ) -> Array:
        """The values at every visit under each strategy in turn, from each arm's means and covariances."""
        means, covariance = own
        reference_means, reference_covariance = reference
        has_left = self.has_left[:, :, None]
        residuals = self.expected(covariance, responses - means, noise)

        # In the reference arm's Cholesky factor, part 1 fixes the first innovations and leaves the others free.
        root = np.linalg.cholesky(reference_covariance)
        innovations = np.where(has_left, 0 if noise is None else noise[0], np.linalg.solve(root, residuals))
        jump = reference_means + root @ innovations
        copy = reference_means + self.expected(reference_covariance, responses - reference_means, noise)

        # A subject with no response has no gap to the reference yet, and carries the mean of the first visit.
        n_before = (~self.has_left).sum(axis=1)
        subjects = np.arange(len(n_before))
        last = np.maximum(n_before - 1, 0)
        gaps = (reference_means - means)[..., subjects, last, :] * (n_before > 0)[:, None]
        last_means = means[..., subjects, last, :]
        at_random = means + residuals
        after = [at_random, jump, copy, jump - gaps[..., None, :], last_means[..., None, :] + residuals]
        return np.where(has_left, after, at_random)
