"""The rank estimating equation at one set of whitened residuals."""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.rank.dispersion import HighBreakdownPairs, midrank_scores
from robustgee._estimators.rank.tau import density_window, steepness, tau, tau_sign
from robustgee._estimators.solution import Equation, trust
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee._numerics.pairs import Pairs
from robustgee._typing import Array
from robustgee.norms import RankScores, Wilcoxon

# Silverman's bandwidth, in taus, for a difference of two residuals: 1.06 times the root of 2.
_BANDWIDTH = 1.5
# This share of the pooled slope keeps the bread invertible when a sparse category has no close pairs.
_LEAST_SLOPE = 0.1


class Frame:
    """A whitened design with a constant column added where it lacks one (the thesis's section 3.5.2).

    ``centred`` spans the part that ranks can estimate, with weighted mean 0 and mean square 1. A fit
    ``centred @ slopes + level`` projects back to the coefficients ``back @ [slopes, level]``.
    """

    def __init__(self, design: Array, weights: Array) -> None:
        n_rows, n_coef = design.shape
        self.design, self.weights = design, weights
        basis = inverse_root(gram(design, weights) / n_rows)
        columns = design @ basis
        constant = weights @ columns / n_rows
        rest = 1 - columns @ constant
        size = np.sqrt(weights @ rest**2 / n_rows)
        if size > 1e-6:
            columns, constant = np.column_stack([columns, rest / size]), np.append(constant, size)
        others = np.linalg.svd(constant[None])[2][1:].T
        self.centred = columns @ others
        self.back = basis @ np.column_stack([others, constant])[:n_coef]

    def curvature(self, bread: Array, tau: float) -> Array:
        """In the coefficients: the slopes' part of the bread, with ``N / tau`` for the level."""
        weighted = by_row(self.weights / len(self.weights), self.design)
        slopes, level = self.centred.T @ weighted, weighted.sum(axis=0)
        return slopes.T @ bread[:-1, :-1] @ slopes + np.outer(level, level) * len(self.weights) / tau

    def project(self, equation: Equation) -> Equation:
        """From an equation in the slopes and level to one in the coefficients."""
        design = by_row(np.sqrt(self.weights), self.design)
        information = gram(design)

        def carried(scores: Array, bread: Array) -> Array:
            return scores @ (information @ self.back @ invert(bread)).T

        return replace(
            equation,
            design=design,
            subject_scores=carried(equation.subject_scores, equation.bread),
            bread=information,
            naive=self.back @ equation.naive @ self.back.T,
            pooled=(carried(equation.model_based().subject_scores[0], equation.model_based().bread), information),
        )


@dataclass(frozen=True, eq=False)
class Ranked:
    """``equation`` is in the frame's slopes and level. ``level_tau`` is the level's own tau."""

    equation: Equation
    scores: Array
    tau: float
    level_tau: float
    dispersion: float


def linearize(
    panel: Panel,
    frame: Frame,
    pairs: Pairs,
    residuals: Array,
    rank_scores: RankScores,
    median: bool,
    hbr: HighBreakdownPairs | None,
) -> Ranked:
    """The thesis takes all residuals as alike, which gives ``naive``. The sandwich lets their spread vary."""
    weights, (n_rows, n_slopes) = frame.weights, frame.centred.shape
    tied_share = float(panel.tie_counts @ (panel.tie_counts - 1) / (n_rows * (n_rows - 1)))
    window = density_window(pairs, n_slopes, tied_share)
    slope_tau = tau(pairs, rank_scores, window)
    level_tau = slope_tau if isinstance(rank_scores, Wilcoxon) else tau(pairs, Wilcoxon(), window)

    # A wide window says how the density of close pairs varies with the design; tau says how high it is.
    reach, rising = max(window.width, _BANDWIDTH * level_tau * n_rows**-0.2), steepness(pairs, rank_scores)
    neighbours, scores = pairs.neighbours(reach), midrank_scores(rank_scores, pairs)
    if hbr:
        pulls, partners, close = hbr.pair_sums(residuals, frame.centred, reach + pairs.fuzz, pairs.fuzz)
    else:
        pulls, (partners, close) = weights * scores, _pair_sums(pairs, frame.centred, rising, reach)
    slope = close * n_rows / slope_tau / ((rising * pairs.weights) @ neighbours)

    if median:
        level_tau = tau_sign(pairs, n_slopes, level_tau)
        signs = np.sign(residuals) * (np.abs(residuals) > pairs.fuzz)
        density = weights * np.exp(-2 * np.minimum(np.abs(residuals) / reach, 15) ** 2)
    else:
        below = pairs.weight_below(-pairs.sorted - pairs.fuzz) + pairs.weight_below(pairs.fuzz - pairs.sorted)
        signs, density = (
            pairs.in_given_order(np.sqrt(3) * (1 - below / n_rows)),
            weights * pairs.in_given_order(neighbours),
        )

    if not median:
        # A shift moves both members of each pair, so the total changes twice as fast as the bread says.
        signs -= weights @ signs / (2 * n_rows)

    pooled = np.diag(np.append(np.full(n_slopes, n_rows / slope_tau), n_rows / level_tau))
    bread = pooled.copy()
    bread[:-1, :-1] = slope + np.eye(n_slopes) * _shortfall(slope, _LEAST_SLOPE * n_rows / slope_tau)
    bread[-1, :-1] = density @ frame.centred / density.sum() * n_rows / level_tau
    if hbr:
        pooled[:-1, :-1] = bread[:-1, :-1]
    meat = np.eye(n_slopes + 1) * (weights @ weights)
    meat[:-1, :-1] = gram(frame.centred, (pulls if hbr else weights) ** 2)

    # A row moves the equation by its own score and by shifting the ranks of the others. The scores are
    # not centred within subjects: that would zero the variance of a treatment effect.
    own = np.column_stack([panel.sums(by_row(pulls, frame.centred)), panel.sums(weights * signs)])
    shifts = panel.sums(partners - np.outer(weights, partners.mean(axis=0)))
    believed = trust(np.linalg.eigvalsh(gram(own)), panel.n_subjects).min()
    subject_scores = own + believed * np.column_stack([shifts, np.zeros(len(shifts))])
    design, inverse = (by_row(np.sqrt(weights), np.column_stack([frame.centred, np.ones(n_rows)])), invert(pooled))
    equation = Equation(
        design, subject_scores, bread, inverse @ meat @ inverse.T, pooled=(subject_scores.sum(axis=0), pooled)
    )
    return Ranked(
        replace(equation, bread=equation.steady_bread()), scores, slope_tau, level_tau, float(pulls @ residuals)
    )


def _shortfall(matrix: Array, least: float) -> float:
    return max(least - float(np.linalg.eigvalsh((matrix + matrix.T) / 2).min(initial=np.inf)), 0.0)


def _pair_sums(pairs: Pairs, design: Array, rising: Array, reach: float) -> tuple[Array, Array]:
    """Each row's effect on the terms of the rows above it, and the sum of ``z_i (z_i - z_j)'`` over close pairs."""
    ordered = design.take(pairs.order, axis=0)
    weighted = by_row(pairs.weights, ordered)
    running = np.vstack([np.zeros(design.shape[1]), np.cumsum(weighted, axis=0)])
    low, high = (
        pairs.sorted.searchsorted(pairs.sorted + sign * (reach + pairs.fuzz), side="right") for sign in (-1, 1)
    )
    pulled = (
        by_row(pairs.neighbours(reach) + pairs.weights, ordered)
        - running.take(high, axis=0)
        + running.take(low, axis=0)
    )
    steep = by_row(rising, weighted)
    below = np.vstack([np.zeros(design.shape[1]), np.cumsum(steep, axis=0)])
    middle = (below.take(pairs.tie_starts, axis=0) + below.take(pairs.tie_starts + pairs.tie_sizes, axis=0)) / 2
    above = below[-1] - np.repeat(middle, pairs.tie_sizes, axis=0)
    return pairs.in_given_order(by_row(pairs.weights / (len(design) + 1), above)), steep.T @ pulled
