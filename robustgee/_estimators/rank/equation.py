"""The rank estimating equation at one set of whitened residuals."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.rank.cells import Cells
from robustgee._estimators.rank.dispersion import HighBreakdownPairs, midrank_scores
from robustgee._estimators.rank.frame import Frame
from robustgee._estimators.rank.tau import density_window, steepness, tau, tau_sign
from robustgee._estimators.solution import Equation, trust
from robustgee._numerics.linalg import by_row, gram, invert, take_rows
from robustgee._numerics.pairs import Pairs
from robustgee._typing import Array
from robustgee.exceptions import FitError
from robustgee.norms import RankScores, Wilcoxon

# Silverman's bandwidth, in taus, for a difference of two residuals: 1.06 times the root of 2.
_BANDWIDTH = 1.5
# This share of the pooled slope keeps the bread invertible when a sparse category has no close pairs.
_LEAST_SLOPE = 0.1
# The narrowest cells, in standard deviations, that measure a density: of differences over the cube root of the rows,
# and at the median over their fifth root. With 100 rows these flatten a normal density by 1% and 4%.
_PAIR_REACH, _SIGN_REACH = 2.0, 2.5


@dataclass(frozen=True, eq=False)
class Ranked:
    """``equation``, but for its design, is in the frame's slopes and level. ``level_tau`` is the level's own tau.

    The slopes of the scores are one over the taus. ``spreads`` are the standard deviations of the two kinds of score.
    """

    equation: Equation
    scores: Array
    tau: float
    level_tau: float
    dispersion: float
    spreads: tuple[float, float] = 1.0, 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Parts:
    """What the equation needs of the ranks.

    ``pulls`` are the rows' weighted scores and ``partners`` the subjects' effects on the other rows' terms.
    ``signs`` are the scores of the level, and ``density`` how fast each falls. ``squares`` are the variances of the
    pulls, and ``sign_spread`` the standard deviation of a sign, if the working model is right.
    """

    pulls: Array
    partners: Array
    slope: Array
    tau: float
    signs: Array
    density: Array
    level_tau: float
    squares: Array
    sign_spread: float = 1.0


def linearize(
    panel: Panel,
    frame: Frame,
    pairs: Pairs,
    residuals: Array,
    rank_scores: RankScores,
    median: bool,
    hbr: HighBreakdownPairs | None,
) -> Ranked:
    """For exact ranks."""
    weights, (n_rows, n_slopes) = frame.weights, frame.centred.shape
    tied_share = float(panel.tie_counts @ (panel.tie_counts - 1) / (n_rows * (n_rows - 1)))
    window = density_window(pairs, n_slopes, tied_share)
    slope_tau = tau(pairs, rank_scores, window)
    level_tau = slope_tau if isinstance(rank_scores, Wilcoxon) else tau(pairs, Wilcoxon(), window)

    # A wide window says how the density of close pairs varies with the design; tau says how high it is.
    reach, rising = max(window.width, _BANDWIDTH * level_tau * n_rows**-0.2), steepness(pairs, rank_scores)
    scores = midrank_scores(rank_scores, pairs)
    if hbr:
        pulls, partners, close = hbr.pair_sums(residuals, frame.centred, reach + pairs.fuzz, pairs.fuzz)
        partners, neighbours = panel.sums(partners), pairs.neighbours(reach)
    else:
        pulls, (partners, close, neighbours) = weights * scores, _pair_sums(panel, pairs, frame.centred, rising, reach)

    if median:
        level_tau = tau_sign(pairs, n_slopes, level_tau)
        signs = np.sign(residuals) * (np.abs(residuals) > pairs.fuzz)
        density = np.exp(-2 * np.minimum(np.abs(residuals) / reach, 15) ** 2)
    else:
        below = pairs.weight_below(-pairs.sorted - pairs.fuzz) + pairs.weight_below(pairs.fuzz - pairs.sorted)
        signs, density = (
            _signed_ranks(pairs.in_given_order(below / (2 * n_rows)), weights),
            pairs.in_given_order(neighbours),
        )
    parts = _Parts(
        pulls=pulls,
        partners=partners,
        slope=close * n_rows / slope_tau / ((rising * pairs.weights) @ neighbours),
        tau=slope_tau,
        signs=signs,
        density=density,
        level_tau=level_tau,
        squares=(pulls if hbr else weights) ** 2,
    )
    return Ranked(_equation(panel, frame, parts, not hbr), scores, slope_tau, level_tau, float(pulls @ residuals))


def linearize_spread(
    panel: Panel, frame: Frame, cells: Cells, rank_scores: RankScores, median: bool, scale: float
) -> Ranked:
    """For ranks that are spread over their cells. The scores are smooth, and their own slopes make the bread."""
    weights, residuals, n_rows = frame.weights, cells.residuals, len(frame.weights)

    def widened(reach: float) -> Cells:
        """A whole number of cells, which evens out the rounding as one does, if one holds too few rows."""
        count = round(reach * scale / cells.widths.mean())
        return Cells(residuals, count * cells.widths, weights) if count > 1 else cells

    wide, scores = widened(_PAIR_REACH * n_rows ** (-1 / 3)), cells.scores(rank_scores)
    if median:
        widths = widened(_SIGN_REACH * n_rows**-0.2).widths
        signs, density = np.clip(2 * residuals / cells.widths, -1, 1), 2 * (np.abs(residuals) <= widths / 2) / widths
    else:
        signs, density = _signed_ranks(cells.mirrored()[0], weights), np.sqrt(12) * wide.mirrored()[1]
    slope, level_slope = wide.slope(rank_scores), float(np.mean(weights * density))
    if not min(slope, level_slope) > 0:
        raise FitError("Too few residuals are near each other to measure their density. Use ties='exact'.")
    spreads = [float(np.sqrt(np.mean(weights * (each - np.mean(weights * each)) ** 2))) for each in (scores, signs)]
    parts = _Parts(
        pulls=weights * scores,
        partners=panel.sums(cells.partners(rank_scores, frame.centred)),
        slope=wide.curvature(rank_scores, frame.centred),
        tau=1 / slope,
        signs=signs,
        density=density,
        level_tau=1 / level_slope,
        squares=(weights * spreads[0]) ** 2 * n_rows / (n_rows - frame.centred.shape[1]),
        sign_spread=spreads[1],
    )
    equation, dispersion = _equation(panel, frame, parts, True), cells.dispersion(rank_scores)
    return Ranked(equation, scores, parts.tau, parts.level_tau, dispersion, (spreads[0], spreads[1]))


def _signed_ranks(mirrored: Array, weights: Array) -> Array:
    """From the share of the residuals that lie below each one's negative."""
    signs = np.sqrt(3) * (1 - 2 * mirrored)
    # A shift moves both members of each pair, so the total changes twice as fast as the bread says.
    return signs - weights @ signs / (2 * len(signs))


def _equation(panel: Panel, frame: Frame, parts: _Parts, pairs_are_alike: bool) -> Equation:
    """The thesis takes all residuals as alike, which gives ``naive``. The sandwich lets their spread vary."""
    weights, (n_rows, n_slopes), density = frame.weights, frame.centred.shape, frame.weights * parts.density
    pooled = np.diag(np.append(np.full(n_slopes, n_rows / parts.tau), n_rows / parts.level_tau))
    bread = pooled.copy()
    bread[:-1, :-1] = parts.slope + np.eye(n_slopes) * _shortfall(parts.slope, _LEAST_SLOPE * n_rows / parts.tau)
    bread[-1, :-1] = density @ frame.centred / density.sum() * n_rows / parts.level_tau
    if not pairs_are_alike:
        pooled[:-1, :-1] = bread[:-1, :-1]
    meat = np.eye(n_slopes + 1) * (weights @ weights) * parts.sign_spread**2
    meat[:-1, :-1] = gram(frame.centred, parts.squares)

    # A row moves the equation by its own score and by shifting the ranks of the others. The scores are
    # not centred within subjects: that would zero the variance of a treatment effect.
    own = np.column_stack([panel.weighted_sums(parts.pulls, frame.centred), panel.sums(weights * parts.signs)])
    shifts = parts.partners - np.outer(panel.sums(weights), parts.partners.sum(axis=0) / n_rows)
    believed = trust(np.linalg.eigvalsh(gram(own)), panel.n_subjects).min()
    subject_scores = own + believed * np.column_stack([shifts, np.zeros(len(shifts))])
    design, inverse = frame.design if frame.is_even else by_row(np.sqrt(weights), frame.design), invert(pooled)
    equation = Equation(
        design, subject_scores, bread, inverse @ meat @ inverse.T, pooled=(subject_scores.sum(axis=0), pooled)
    )
    return replace(equation, bread=equation.steady_bread())


def _shortfall(matrix: Array, least: float) -> float:
    return max(least - float(np.linalg.eigvalsh((matrix + matrix.T) / 2).min(initial=np.inf)), 0.0)


def _pair_sums(panel: Panel, pairs: Pairs, design: Array, rising: Array, reach: float) -> tuple[Array, Array, Array]:
    """Each subject's effect on the terms of the rows above its own, the sum of ``z_i (z_i - z_j)'`` over close pairs,
    and the weight of each sorted row's neighbours. One column at a time stays in the processor's cache.
    """
    low, high = (pairs.count_below(pairs.sorted + sign * (reach + pairs.fuzz)) for sign in (-1, 1))
    ordered, running = np.ascontiguousarray(take_rows(design, pairs.order).T), np.zeros(len(design) + 1)

    def summed(values: Array) -> Array:
        np.cumsum(values, out=running[1:])
        return running

    within, steep = summed(pairs.weights).take(high) - running.take(low), rising * pairs.weights
    firsts, subject = np.repeat(pairs.tie_starts, pairs.tie_sizes), panel.subject.take(pairs.order)
    lasts, shares = firsts + np.repeat(pairs.tie_sizes, pairs.tie_sizes), pairs.weights / (2 * len(design) + 2)
    partners, close = np.empty((panel.n_subjects, len(ordered))), np.empty((len(ordered),) * 2)
    for place, column in enumerate(ordered):
        pulled = within * column - summed(pairs.weights * column).take(high) + running.take(low)
        close[:, place] = ordered @ (steep * pulled)
        above = 2 * summed(steep * column)[-1] - running.take(firsts) - running.take(lasts)
        partners[:, place] = np.bincount(subject, shares * above)
    return partners, close, within - pairs.weights
