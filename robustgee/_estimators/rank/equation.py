"""The rank estimating equation at one set of whitened residuals."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.rank.cells import Cells
from robustgee._estimators.rank.dispersion import HighBreakdownPairs, midrank_scores
from robustgee._estimators.rank.frame import Frame
from robustgee._estimators.rank.tau import density_window, score_derivatives, tau, tau_sign
from robustgee._estimators.solution import Equation, shrinkage_factors
from robustgee._numerics.linalg import by_row, gram, invert, take_rows
from robustgee._numerics.pairs import Pairs
from robustgee._typing import Array
from robustgee.exceptions import FitError
from robustgee.norms import RankScores, Wilcoxon

# Silverman's bandwidth, in taus, for a difference of two residuals: 1.06 times the root of 2.
_BANDWIDTH = 1.5
# This share of the pooled slope keeps the bread invertible when a sparse category has no close pairs.
_LEAST_SLOPE = 0.1
# The narrowest cell that measures the density of differences is this many standard deviations over the cube root of
# the number of rows. With 100 rows that flattens a normal density by 1%.
_PAIR_WIDTH = 2.0
# For the density at the median it is this many over the fifth root, which flattens it by 4% with 100 rows.
_SIGN_WIDTH = 2.5


@dataclass(frozen=True, eq=False)
class Ranked:
    """The rank equation at one set of residuals, and what a fit reports about it."""

    #: The equation in the frame's slopes and level. Only its design is in the coefficients.
    equation: Equation
    #: Each row's rank score.
    scores: Array
    #: One over the mean derivative of a rank score with respect to its residual.
    tau: float
    #: The same for the scores that estimate the level, which are signs or signed ranks.
    level_tau: float
    #: Jaeckel's dispersion.
    dispersion: float
    #: The standard deviation of the rank scores, which is taken as 1 for exact ranks.
    score_sd: float = 1.0
    #: The same for the scores of the level.
    level_score_sd: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Parts:
    """What the equation needs from the ranks, whether they are exact or taken over cells. There are q slopes."""

    #: Each row's rank score times its weight, (N,).
    weighted_scores: Array
    #: The variances of those, (N,), if the working model is right.
    score_variances: Array
    #: Each subject's effect on the other rows' terms through their ranks, (K, q).
    rank_effects: Array
    #: The slopes' block of the bread, (q, q).
    slope_bread: Array
    tau: float
    #: Each row's score for the level, (N,).
    level_scores: Array
    #: Values in proportion to the derivative of each of those with respect to its residual, (N,).
    level_derivatives: Array
    level_tau: float
    #: The standard deviation of a score for the level, if the working model is right.
    level_score_sd: float = 1.0


def linearize_exact(
    panel: Panel,
    frame: Frame,
    pairs: Pairs,
    residuals: Array,
    rank_scores: RankScores,
    by_median: bool,
    hbr: HighBreakdownPairs | None,
) -> Ranked:
    """The equation for exact ranks. The level is the median if ``by_median``, and else the Hodges-Lehmann centre.

    Exact scores are step functions, so the bread comes from counting the pairs of residuals that are close together.
    """
    weights = frame.weights
    n_rows, n_slopes = frame.centred.shape
    tied_share = float(panel.tie_counts @ (panel.tie_counts - 1) / (n_rows * (n_rows - 1)))
    window = density_window(pairs, n_slopes, tied_share)
    slope_tau = tau(pairs, rank_scores, window)
    wilcoxon_tau = slope_tau if isinstance(rank_scores, Wilcoxon) else tau(pairs, Wilcoxon(), window)

    bandwidth = max(window.width, _BANDWIDTH * wilcoxon_tau * n_rows**-0.2)
    derivatives = score_derivatives(pairs, rank_scores)
    scores = midrank_scores(rank_scores, pairs)
    if hbr:
        weighted_scores, rank_effects, close_products = hbr.pair_sums(
            residuals, frame.centred, bandwidth + pairs.fuzz, pairs.fuzz
        )
        rank_effects = panel.sums(rank_effects)
        neighbours = pairs.neighbours(bandwidth)
    else:
        weighted_scores = weights * scores
        rank_effects, close_products, neighbours = _pair_sums(panel, pairs, frame.centred, derivatives, bandwidth)
    # The wide bandwidth shows how the density of close pairs varies with the design, and tau sets how high it is.
    slope_bread = close_products * n_rows / slope_tau / ((derivatives * pairs.weights) @ neighbours)

    if by_median:
        level_tau = tau_sign(pairs, n_slopes, wilcoxon_tau)
        level_scores = np.sign(residuals) * (np.abs(residuals) > pairs.fuzz)
        # This is a normal kernel whose standard deviation is half the bandwidth.
        level_derivatives = np.exp(-2 * np.minimum(np.abs(residuals) / bandwidth, 15) ** 2)
    else:
        level_tau = wilcoxon_tau
        level_scores = _signed_ranks(_share_below_negative(pairs), weights)
        level_derivatives = pairs.in_given_order(neighbours)

    parts = _Parts(
        weighted_scores=weighted_scores,
        score_variances=(weighted_scores if hbr else weights) ** 2,
        rank_effects=rank_effects,
        slope_bread=slope_bread,
        tau=slope_tau,
        level_scores=level_scores,
        level_derivatives=level_derivatives,
        level_tau=level_tau,
    )
    equation = _equation(panel, frame, parts, pairs_are_alike=not hbr)
    return Ranked(equation, scores, slope_tau, level_tau, dispersion=float(weighted_scores @ residuals))


def linearize_cells(
    panel: Panel, frame: Frame, cells: Cells, rank_scores: RankScores, by_median: bool, scale: float
) -> Ranked:
    """The equation for ranks over rounding cells. The scores are smooth, so their derivatives make the bread."""
    weights = frame.weights
    residuals = cells.residuals
    n_rows, n_slopes = frame.centred.shape

    def widened(relative_width: float) -> Cells:
        """Cells of about this many standard deviations, where single cells hold too few rows to measure a density.

        They are a whole number of cells wide, which evens out the rounding as a single cell does.
        """
        multiple = round(relative_width * scale / cells.widths.mean())
        if multiple > 1:
            return Cells(residuals, multiple * cells.widths, weights)
        return cells

    wide_cells = widened(_PAIR_WIDTH * n_rows ** (-1 / 3))
    scores = cells.scores(rank_scores)
    if by_median:
        # A row's score is the mean of the sign over its cell.
        widths = widened(_SIGN_WIDTH * n_rows**-0.2).widths
        level_scores = np.clip(2 * residuals / cells.widths, -1, 1)
        level_derivatives = 2 * (np.abs(residuals) <= widths / 2) / widths
    else:
        level_scores = _signed_ranks(cells.mirrored()[0], weights)
        level_derivatives = np.sqrt(12) * wide_cells.mirrored()[1]

    slope = wide_cells.slope(rank_scores)
    level_slope = float(np.mean(weights * level_derivatives))
    if not min(slope, level_slope) > 0:
        raise FitError("Too few residuals are near each other to measure their density. Use ties='exact'.")

    score_sd = _weighted_sd(scores, weights)
    level_score_sd = _weighted_sd(level_scores, weights)
    parts = _Parts(
        weighted_scores=weights * scores,
        rank_effects=panel.sums(cells.rank_effects(rank_scores, frame.centred)),
        slope_bread=wide_cells.curvature(rank_scores, frame.centred),
        score_variances=(weights * score_sd) ** 2 * n_rows / (n_rows - n_slopes),
        tau=1 / slope,
        level_scores=level_scores,
        level_derivatives=level_derivatives,
        level_tau=1 / level_slope,
        level_score_sd=level_score_sd,
    )
    equation = _equation(panel, frame, parts, pairs_are_alike=True)
    dispersion = cells.dispersion(rank_scores)
    return Ranked(equation, scores, parts.tau, parts.level_tau, dispersion, score_sd, level_score_sd)


def _weighted_sd(values: Array, weights: Array) -> float:
    """The standard deviation under weights that have mean 1."""
    mean = np.mean(weights * values)
    return float(np.sqrt(np.mean(weights * (values - mean) ** 2)))


def _share_below_negative(pairs: Pairs) -> Array:
    """For each residual e, in the order of the input, the share of all residuals below -e. Ties count half."""
    twice_the_weight = pairs.weight_below(-pairs.sorted - pairs.fuzz) + pairs.weight_below(pairs.fuzz - pairs.sorted)
    return pairs.in_given_order(twice_the_weight / (2 * len(pairs.sorted)))


def _signed_ranks(share_below_negative: Array, weights: Array) -> Array:
    """The scores of the Hodges-Lehmann centre, ``sqrt(3) (1 - 2 F(-e))``, from ``F(-e)`` for each residual e."""
    scores = np.sqrt(3) * (1 - 2 * share_below_negative)
    # A shift moves both members of each pair, so the total changes twice as fast as the bread says. Subtracting half
    # of the mean score halves the total.
    return scores - weights @ scores / (2 * len(scores))


def _equation(panel: Panel, frame: Frame, parts: _Parts, pairs_are_alike: bool) -> Equation:
    """Assemble the equation in the slopes and then the level.

    The thesis gives all residuals one distribution, and that yields ``naive``. The sandwich lets their spread vary.
    ``pairs_are_alike`` is False under HBR's pair weights, for which the pooled bread is not ``N / tau``.
    """
    weights = frame.weights
    n_rows, n_slopes = frame.centred.shape

    # The centred columns are orthogonal with mean square 1, so the pooled bread is diagonal.
    pooled_bread = np.diag(np.append(np.full(n_slopes, n_rows / parts.tau), n_rows / parts.level_tau))
    bread = pooled_bread.copy()
    bread[:-1, :-1] = _with_least_eigenvalue(parts.slope_bread, _LEAST_SLOPE * n_rows / parts.tau)
    # The level's equation depends on the slopes as far as the rows that it is most sensitive to are off centre.
    sensitivity = weights * parts.level_derivatives
    bread[-1, :-1] = sensitivity @ frame.centred / sensitivity.sum() * n_rows / parts.level_tau
    if not pairs_are_alike:
        pooled_bread[:-1, :-1] = bread[:-1, :-1]

    meat = np.zeros((n_slopes + 1, n_slopes + 1))
    meat[:-1, :-1] = gram(frame.centred, parts.score_variances)
    meat[-1, -1] = (weights @ weights) * parts.level_score_sd**2
    inverse = invert(pooled_bread)

    subject_scores = _subject_scores(panel, frame, parts)
    equation = Equation(
        design=frame.design if frame.has_equal_weights else by_row(np.sqrt(weights), frame.design),
        subject_scores=subject_scores,
        bread=bread,
        naive=inverse @ meat @ inverse.T,
        pooled=(subject_scores.sum(axis=0), pooled_bread),
    )
    return replace(equation, bread=equation.steady_bread())


def _subject_scores(panel: Panel, frame: Frame, parts: _Parts) -> Array:
    """Each subject's term of the equation, (K, q + 1).

    A row moves the equation directly by its score, and indirectly by shifting the ranks of the others. The scores are
    not centred within subjects: that would make the variance of a treatment effect zero.
    """
    weights = frame.weights
    direct = np.column_stack(
        [panel.weighted_sums(parts.weighted_scores, frame.centred), panel.sums(weights * parts.level_scores)]
    )
    mean_effect = parts.rank_effects.sum(axis=0) / len(weights)
    indirect = parts.rank_effects - np.outer(panel.sums(weights), mean_effect)
    # With few subjects the indirect part carries noise between directions, and is shrunk as the bread's entries are.
    shrinkage = shrinkage_factors(np.linalg.eigvalsh(gram(direct)), panel.n_subjects).min()
    return direct + shrinkage * np.column_stack([indirect, np.zeros(len(indirect))])


def _with_least_eigenvalue(matrix: Array, least: float) -> Array:
    """Add to the diagonal just enough to raise the smallest eigenvalue of the symmetric part to ``least``."""
    smallest = float(np.linalg.eigvalsh((matrix + matrix.T) / 2).min(initial=np.inf))
    return matrix + np.eye(len(matrix)) * max(least - smallest, 0.0)


def _pair_sums(
    panel: Panel, pairs: Pairs, design: Array, derivatives: Array, bandwidth: float
) -> tuple[Array, Array, Array]:
    """Three sums over pairs of rows, from running sums over the sorted residuals.

    ``derivatives`` are those of the score function at the sorted rows. Two rows are neighbours if their residuals are
    within the bandwidth. The results are:

    - each subject's effect on the terms of the rows above its rows, (K, q);
    - the weighted sum over neighbours i and j of ``derivative_i x_i (x_i - x_j)'``, (q, q), for rows x of the design;
    - the total weight of each sorted row's neighbours, (N,).
    """
    n_rows, n_columns = design.shape
    # A row and its neighbours are the sorted rows from ``low`` up to ``high``.
    low = pairs.count_below(pairs.sorted - (bandwidth + pairs.fuzz))
    high = pairs.count_below(pairs.sorted + (bandwidth + pairs.fuzz))
    columns = np.ascontiguousarray(take_rows(design, pairs.order).T)

    # One buffer holds every running sum in turn. Its first entry stays zero.
    running = np.zeros(n_rows + 1)
    np.cumsum(pairs.weights, out=running[1:])
    nearby_weight = running.take(high) - running.take(low)

    weighted_derivatives = derivatives * pairs.weights
    subject = panel.subject.take(pairs.order)
    tie_starts = np.repeat(pairs.tie_starts, pairs.tie_sizes)
    tie_stops = tie_starts + np.repeat(pairs.tie_sizes, pairs.tie_sizes)
    # A row raises rank / (N + 1) for each row above it by its weight over N + 1. This is half of that.
    half_shifts = pairs.weights / (2 * n_rows + 2)

    rank_effects = np.empty((panel.n_subjects, n_columns))
    close_products = np.empty((n_columns, n_columns))
    # One column at a time stays in the processor's cache.
    for index, column in enumerate(columns):
        np.cumsum(pairs.weights * column, out=running[1:])
        summed_differences = nearby_weight * column - running.take(high) + running.take(low)
        close_products[:, index] = columns @ (weighted_derivatives * summed_differences)

        # The rows above a row count twice here, and the rows tied with it count once.
        np.cumsum(weighted_derivatives * column, out=running[1:])
        twice_above = 2 * running[-1] - running.take(tie_starts) - running.take(tie_stops)
        rank_effects[:, index] = np.bincount(subject, half_shifts * twice_above)
    return rank_effects, close_products, nearby_weight - pairs.weights
