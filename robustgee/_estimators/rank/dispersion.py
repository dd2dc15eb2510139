"""Rank dispersions, with their corners rounded for the polyhedral minimiser."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from robustgee._numerics.linalg import by_row, gram, take_rows
from robustgee._numerics.ordering import sort_with_order
from robustgee._numerics.pairs import Pairs
from robustgee._numerics.polyhedral import Objective, Rounded
from robustgee._numerics.scales import mad, median
from robustgee._typing import Array
from robustgee.norms import RankScores, Wilcoxon

#: HBR compares each suspect row with every other, so its time grows with the square of the rows.
HBR_ROW_LIMIT = 20_000
# Chang et al. put their cut-off this many MADs above the median.
_CUTOFF_MADS = 3


def rank_dispersion(scores: RankScores, n_rows: int, weights: Array | None = None) -> Objective:
    """Jaeckel's dispersion, the sum of score times residual. Weights have mean 1.

    The dispersion is the largest such sum over all orderings of the scores. Penalising the scores'
    squares rounds it, and the rounded scores come from one isotonic regression on the sorted residuals.
    """
    fixed, ones = scores.scores(n_rows), np.ones(n_rows)

    def objective(residuals: Array, width: float) -> Rounded:
        ordered, order = sort_with_order(residuals)
        mass = ones if weights is None else weights[order]
        exact = fixed if weights is None else scores.weighted_scores(mass)
        bounds = optimize.isotonic_regression(ordered - width * exact, weights=mass).blocks
        sizes = bounds[1:] - bounds[:-1]
        pooled = np.flatnonzero(np.repeat(sizes > 1, sizes))
        sizes = sizes[sizes > 1]
        starts, pooled_mass = np.cumsum(sizes) - sizes, mass[pooled]
        totals = np.add.reduceat(pooled_mass, starts)

        def centre(values: Array) -> Array:
            means = by_row(1 / totals, np.add.reduceat(by_row(pooled_mass, values), starts))
            return values - np.repeat(means, sizes, axis=0)

        deviations = centre(ordered[pooled] - np.repeat(ordered[pooled[starts]], sizes))
        excess = centre(exact[pooled]) - deviations / width
        gradient = np.empty(n_rows)
        gradient[order] = exact if weights is None else mass * exact
        gradient[order[pooled]] -= pooled_mass * excess
        return Rounded(
            gradient,
            float((pooled_mass * excess) @ deviations),
            lambda design: gram(centre(take_rows(design, order[pooled])), pooled_mass) / width,
        )

    return objective


def midrank_scores(scores: RankScores, pairs: Pairs) -> Array:
    """Each row's score, in the order of the input. Tied rows share their mean score."""
    exact = scores.weighted_scores(pairs.weights) * pairs.weights
    shared = np.add.reduceat(exact, pairs.tie_starts) / np.add.reduceat(pairs.weights, pairs.tie_starts)
    return pairs.in_given_order(np.repeat(shared, pairs.tie_sizes))


class HighBreakdownPairs:
    """The Wilcoxon dispersion with the pair weights ``min(1, 1 / (a_i a_j))`` of Chang et al. (1999).

    ``outlyingness`` is their ``|a|`` over the root of their cut-off, so pairs of rows below 1 count in full.
    """

    def __init__(self, outlyingness: Array) -> None:
        self.outlyingness = outlyingness
        self._unit = np.sqrt(3) / (len(outlyingness) + 1)

    @staticmethod
    def outlyingness_of(residuals: Array, leverage: Array) -> Array:
        sizes = residuals / leverage
        return np.abs(sizes) / (abs(median(sizes)) + _CUTOFF_MADS * (mad(sizes) or 1.0))

    def _blocks(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        for block in np.array_split(rows, len(rows) * len(self.outlyingness) // 100_000 + 1):
            yield block, 1 / np.maximum(np.outer(self.outlyingness[block], self.outlyingness), 1)

    def row_weights(self) -> Array:
        rows = np.arange(len(self.outlyingness))
        return np.concatenate([weights.mean(axis=1) for _, weights in self._blocks(rows)])

    def objective(self) -> Objective:
        suspect = self.outlyingness > 1
        plain = np.flatnonzero(~suspect)
        among_plain = rank_dispersion(Wilcoxon(), len(plain))
        share = (len(plain) + 1) / (len(suspect) + 1)
        once = np.where(suspect, 0.5, 1.0) * self._unit

        def objective(residuals: Array, width: float) -> Rounded:
            inner, window = among_plain(residuals[plain], width), 2 * self._unit * width
            gradient, gap, near = np.zeros(len(residuals)), share * inner.gap, []
            gradient[plain] = share * inner.scores
            for block, weights in self._blocks(np.flatnonzero(suspect)):
                weights *= once
                signs = np.clip((residuals[block, None] - residuals) / window, -1, 1)
                first, second = np.nonzero(np.abs(signs) < 1)
                inside, inside_weights = np.abs(signs[first, second]), weights[first, second]
                gap += window * inside_weights @ (inside * (1 - inside))
                near.append((block[first], second, inside_weights / window))
                signs *= weights
                gradient[block] += signs.sum(axis=1)
                gradient -= signs.sum(axis=0)

            def curvature(design: Array) -> Array:
                between = sum(gram(design[first] - design[second], weights) for first, second, weights in near)
                return share * inner.curvature(design[plain]) + between

            return Rounded(gradient, gap, curvature)

        return objective

    def pair_sums(self, residuals: Array, design: Array, reach: float, fuzz: float) -> tuple[Array, Array, Array]:
        """Each row's score, its effect on the others' terms, and ``z_i (z_i - z_j)'`` summed over close pairs."""
        scores, partners, close = (np.empty(len(residuals)), np.empty(design.shape), np.zeros((design.shape[1],) * 2))
        for block, weights in self._blocks(np.arange(len(residuals))):
            differences = residuals[block, None] - residuals
            signs = weights * np.sign(differences) * (np.abs(differences) > fuzz)
            scores[block], partners[block] = signs.sum(axis=1), -signs @ design
            weights *= np.abs(differences) <= reach
            close += gram(design[block], weights.sum(axis=1)) - design[block].T @ (weights @ design)
        return self._unit * scores, self._unit * partners, np.sqrt(12) * close
