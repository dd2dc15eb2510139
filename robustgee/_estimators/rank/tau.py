"""The scale parameters of rank fits: how precisely ranks, and signs, locate the residuals."""

from dataclasses import dataclass

import numpy as np

from robustgee._numerics.pairs import Pairs
from robustgee._numerics.scales import median, median_scale
from robustgee._typing import Array
from robustgee.exceptions import FitError
from robustgee.norms import RankScores, Wilcoxon

# Koul, Sievers and McKean's window is this quantile of the absolute differences, over the root of the rows.
_QUANTILE = 0.8
# The window must hold this many times the tied pairs, so that they cannot dominate the density,
_TIMES_TIED = 3
# and this many ordered pairs for each coefficient, since the fit itself makes one pair tie for each.
_PAIRS_PER_COEFFICIENT = 4
# Huber's (1973) correction counts the residuals within this many normalised MADs.
_CENTRAL = 2
# The sign test's interval is a 95% one.
_SIGN_Z = 1.96
# Ties can close that interval. Even for Laplace or Cauchy errors the sign's tau is 0.87 of Wilcoxon's.
_LEAST_SIGN_RATIO = 0.5


@dataclass(frozen=True)
class Window:
    """Pairs within ``width`` estimate the density of differences at zero; ``correction`` is for small samples."""

    width: float
    correction: float


def density_window(pairs: Pairs, n_slopes: int, tied_share: float) -> Window:
    """The window of Koul, Sievers and McKean (1987), widened where ties would fill it.

    Their window shrinks as the rows grow, while tied pairs stay inside it, so on a rating scale the
    density would grow without limit. ``tied_share`` is the share of pairs whose responses are equal.
    """
    n_rows = len(pairs.sorted)
    width = pairs.difference_quantile(_QUANTILE) / np.sqrt(n_rows)
    held = pairs.share_within(width + pairs.fuzz)
    ties = max(tied_share, pairs.share_within(pairs.fuzz))
    fewest = _PAIRS_PER_COEFFICIENT * (n_slopes + 1)
    if _TIMES_TIED * ties > held or held * n_rows * (n_rows - 1) < fewest:
        # End midway to the next difference so that a lattice is counted fairly.
        reach = pairs.difference_quantile(min(max(_TIMES_TIED * ties, fewest / n_rows**2), _QUANTILE)) + pairs.fuzz
        wide_share = pairs.share_within(reach)
        wide = (reach + pairs.difference_quantile(min(wide_share + 0.1 * ties, 1 - 1e-12))) / 2
        if wide / pairs.share_within(wide + pairs.fuzz) > width / max(held, 1e-300) or held == 0:
            width = wide
    if width < 10 * pairs.fuzz:
        raise FitError("Nearly all residuals are equal, so their ranks carry no information. Check the response.")
    deviations = pairs.sorted - median(pairs.sorted)
    central = max(float((np.abs(deviations) <= _CENTRAL * median_scale(deviations) + pairs.fuzz).mean()), 1e-3)
    correction = np.sqrt(n_rows / (n_rows - n_slopes)) * (1 + n_slopes / n_rows * (1 - central) / central)
    return Window(float(width), float(correction))


def steepness(pairs: Pairs, scores: RankScores) -> Array:
    """The derivative of the score function at each sorted row."""
    n_rows = len(pairs.sorted)
    if isinstance(scores, Wilcoxon):
        return np.full(n_rows, np.sqrt(12))
    middles = np.cumsum(pairs.weights) - pairs.weights / 2 - 0.5
    return np.interp(middles, np.arange(n_rows), np.gradient(scores.scores(n_rows)) * (n_rows + 1))


def tau(pairs: Pairs, scores: RankScores, window: Window) -> float:
    n_rows = len(pairs.sorted)
    share = (steepness(pairs, scores) * pairs.weights) @ pairs.neighbours(window.width) / pairs.pair_weight
    if not share > 0:
        raise FitError("The residuals are too sparse where these scores rise. Use norm='wilcoxon'.")
    return float(2 * window.width / (share * np.sqrt((n_rows - 1) / n_rows)) * window.correction)


def tau_sign(pairs: Pairs, n_slopes: int, wilcoxon_tau: float) -> float:
    """From the length of the sign test's interval for the median (McKean and Schrader, 1984)."""
    n_rows, z = len(pairs.sorted), _SIGN_Z
    k = max(int((n_rows - z * np.sqrt(n_rows) - 1) // 2), 0)
    length = pairs.sorted[n_rows - k - 1] - pairs.sorted[k]
    value = np.sqrt(n_rows / max(n_rows - n_slopes - 2, 1)) * np.sqrt(n_rows) * length / (2 * z)
    return float(value if value > _LEAST_SIGN_RATIO * wilcoxon_tau else wilcoxon_tau)
