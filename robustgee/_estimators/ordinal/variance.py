"""The variance of a row's score, ``sum p s^2`` over the categories that the row could have had.

Under the logit it is ``(1 - sum p^3) / 3``. It only weights the rows, so an approximation costs no bias.
"""

import numpy as np
from statsmodels.genmod.families import links

from robustgee._families.distribution import Cumulative
from robustgee._families.latent import Latent
from robustgee._numerics.interpolation import interpolated
from robustgee._typing import Array

# The variance is exact for up to this many categories.
_FEW_CATEGORIES = 20
# Beyond that, narrow categories are merged into runs this many standard deviations of the errors wide. That lowers the
# variance by about 1%.
_MERGED_WIDTH = 0.25
# The variance is kept above this, so that a row whose response is all but certain can be standardised.
_LEAST_VARIANCE = 1e-14
# Speed only: the variances are computed for about this many pairs of a predictor and a category at a time.
_PAIRS_AT_ONCE = 100_000


def _unmerged(latent: Latent, thresholds: Array) -> Array:
    """The positions of the thresholds that remain when narrow categories are merged. A wide one keeps both its own."""
    if len(thresholds) < _FEW_CATEGORIES:
        return np.arange(len(thresholds))
    positions = (thresholds - thresholds[0]) / (_MERGED_WIDTH * np.sqrt(latent.variance))
    begins_run = np.append(True, np.diff(np.floor(positions)) > 0)
    precedes_wide = np.append(np.diff(positions) > 1, True)
    return np.flatnonzero(begins_run | precedes_wide)


def score_spread(latent: Latent, thresholds: Array, predictor: Array) -> Array:
    """Each row's standard deviation of the score."""
    thresholds = thresholds[_unmerged(latent, thresholds)]
    distribution = Cumulative(links.Identity(), latent, np.arange(len(thresholds) + 1.0), thresholds)
    limits = distribution.limits[:, None]

    def variance(points: Array) -> Array:
        with np.errstate(all="ignore"):
            rows = latent.row_terms(limits[:-1] - points, limits[1:] - points)
            return np.nansum(np.exp(rows.log_likelihood) * rows.score**2, axis=0)

    def log_variance(points: Array) -> Array:
        batches = np.array_split(points, len(points) * len(limits) // _PAIRS_AT_ONCE + 1)
        return np.log(np.concatenate([variance(batch) for batch in batches]) + _LEAST_VARIANCE)

    return np.exp(interpolated(log_variance, distribution.within_reach(predictor)) / 2)
