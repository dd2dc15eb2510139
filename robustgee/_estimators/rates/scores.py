"""The equations for the coefficients and for the two variance parameters.

Each has a part that compares a subject's rows with each other, and a part that compares its level with the other
subjects'. The first does not depend on the law of the levels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from robustgee._estimators.rates.correction import Corrections
from robustgee._estimators.rates.judging import SubjectRule
from robustgee._estimators.rates.levels import Pooled
from robustgee._estimators.rates.rows import WITHIN, WeightedRows
from robustgee._numerics.linalg import by_row, gram, inverse_root, product
from robustgee._typing import Array

# This is added to a sum of weights before it divides, for a subject with no row left.
_TINY = 1e-300
#: A subject with no event has no observed information. It is given this share of the expected, so that a category
#: of such subjects does not make the information singular.
LEAST_OBSERVED = 1e-3


class Conditional(NamedTuple):
    """The corrections for the rows and for the subjects, and the rule for the subjects if they have weights."""

    rows: Corrections
    subjects: Corrections
    rule: SubjectRule | None


@dataclass(frozen=True, eq=False)
class Curvature:
    """The parts of a scoring step that change slowly, and so can serve for several rounds.

    ``coef_root`` times its transpose is the inverse information of the coefficients. ``prediction_variances`` holds g
    for each subject, and ``row_leverages`` each row's leverage in the comparisons within subjects.
    """

    coef_root: Array
    prediction_variances: Array
    row_leverages: Array


def _shares_in_subject(rows: WeightedRows, values: Array) -> Array:
    return values / rows.panel.expand(rows.panel.sums(values) + _TINY)


@dataclass(frozen=True, eq=False)
class CoefTerms:
    """A subject's score is ``u sum of q x (r - mean of r) + u I xbar (A / c - 1)``, at the corrected ratios r.

    ``within`` holds q, which also weights that mean. ``level_shares`` holds the weights of A and xbar, which add up to
    1 for each subject. ``level_information`` is I.
    """

    rows: WeightedRows
    within: Array
    level_shares: Array
    level_information: Array

    @classmethod
    def exchangeable(cls, rows: WeightedRows) -> Self:
        """The comparisons within a subject have the precision that suits its own level.

        The weights of its level do not depend on its responses, so that part is unbiased under any law of the levels.
        """
        within = rows.shares * rows.precisions_at(rows.levels.mode)
        level_shares = _shares_in_subject(rows, rows.shares * rows.precisions)
        return cls(rows, within, level_shares, 1 / rows.level_variances)

    @classmethod
    def independent(cls, rows: WeightedRows) -> Self:
        """The two parts then add up to ``u sum of w x (r - 1)``, over each ratio's marginal variance."""
        precisions = rows.weights / rows.law.relative_variance(rows.mean.values, rows.marginal_dispersion)
        return cls(rows, precisions, _shares_in_subject(rows, precisions), rows.panel.sums(precisions))

    @cached_property
    def case_weights(self) -> Array:
        """Each subject's case weight, which multiplies its score."""
        panel = self.rows.panel
        if panel.weights is None:
            return np.ones(panel.n_subjects)
        return panel.means(panel.relative_weights)

    @cached_property
    def subject_factors(self) -> Array:
        return self.case_weights * self.rows.subject_weights

    @cached_property
    def within_shares(self) -> Array:
        return _shares_in_subject(self.rows, self.within)

    @cached_property
    def level_design(self) -> Array:
        """(K, r): xbar."""
        return self.rows.panel.weighted_sums(self.level_shares, self.rows.mean.design)

    @cached_property
    def within_design(self) -> Array:
        """(N, r): the whitened design of the comparisons within subjects."""
        panel = self.rows.panel
        design = self.rows.mean.design
        centred = design - panel.expand(panel.weighted_sums(self.within_shares, design))
        levels = panel.sums(self.within_shares * self.rows.mean.ratios)
        levels = np.maximum(levels, LEAST_OBSERVED * self.rows.levels.mode)
        return by_row(np.sqrt(self.within * panel.expand(self.subject_factors * levels)), centred)

    def curvature(self) -> Curvature:
        between = gram(self.level_design, self.subject_factors * self.level_information)
        coef_root = inverse_root(gram(self.within_design) + between)
        of_levels = ((self.level_design @ coef_root) ** 2).sum(axis=1) * self.level_information * self.case_weights
        standardized = product(self.within_design, coef_root)
        return Curvature(coef_root, of_levels, np.einsum("nr,nr->n", standardized, standardized))

    def level_ratios(self, conditional: Conditional) -> Array:
        """``A / c`` for each subject, from its corrected ratios."""
        ratios = self.rows.panel.sums(self.level_shares * self.rows.mean.ratios / conditional.rows.mean)
        return ratios / conditional.subjects.mean

    def level_scores(self, conditional: Conditional) -> Array:
        return self.level_information * (self.level_ratios(conditional) - 1)

    def row_scores(self, conditional: Conditional) -> Array:
        """The number by which each row of the design is multiplied in the score."""
        panel = self.rows.panel
        ratios = self.rows.mean.ratios / conditional.rows.mean
        scores = self.within * (ratios - panel.expand(panel.sums(self.within_shares * ratios)))
        scores += self.level_shares * panel.expand(self.level_scores(conditional))
        return scores * panel.expand(self.subject_factors)


@dataclass(frozen=True, eq=False)
class WithinSubjects:
    """Each subject's rows, with the means that its own level gives them, which is estimated without any prior.

    ``precisions`` holds ``omega q`` at that level, and ``shares`` their shares in the subject's sum. ``pooled`` has the
    sums under those precisions.
    """

    rows: WeightedRows
    precisions: Array
    shares: Array
    pooled: Pooled

    @classmethod
    def of(cls, rows: WeightedRows) -> Self:
        unweighted = rows.precisions_at(rows.pooled.ratio)
        pooled = Pooled.of_subjects(rows.panel, rows.mean.ratios, rows.mean.values, unweighted, rows.shares)
        precisions = rows.shares * unweighted
        return cls(rows, precisions, precisions / rows.panel.expand(pooled.precision), pooled)

    @cached_property
    def means(self) -> Array:
        return self.rows.mean.values * self.rows.panel.expand(self.pooled.ratio)

    @cached_property
    def totals(self) -> Array:
        """``E A`` for each subject."""
        return self.pooled.expected_count * self.pooled.ratio

    @cached_property
    def sensitivities(self) -> Array:
        """(N,): the derivative of the log of each row's variance with respect to phi."""
        return 1 / self.rows.law.relative_variance(self.means, self.rows.within)

    @cached_property
    def degrees(self) -> Array:
        """(N,): each row's part of the degrees of freedom for phi. A subject with a single event has none."""
        of_subjects = np.maximum(1 - self.rows.law.poisson_share / self.totals, 0)
        return self.rows.shares * (1 - self.shares) * self.rows.panel.expand(of_subjects)

    def scores(self, row_corrections: Corrections) -> Array:
        """Twice each subject's score of phi, in the likelihood of its rows given their total.

        That likelihood is the product of the rows' own over that of the total, all at the subject's estimated level. It
        is exact for amounts, and for counts with equal means.
        """
        rows = self.rows
        law = rows.law
        squares = 1 + law.dispersion_score(rows.mean.ratios * rows.mean.values, self.means, np.array(rows.within))
        excesses = rows.shares * (rows.shares * squares - 1) + (1 - row_corrections.square) * self.degrees

        dispersions = rows.within * self.pooled.dispersion_share
        of_totals = law.dispersion_score(self.totals, self.totals, dispersions) * self.pooled.dispersion_share
        of_totals /= law.relative_variance(self.totals, dispersions)
        # The total counts as much as its rows do, on average.
        of_totals *= rows.panel.sums(rows.shares * self.shares)
        return rows.panel.sums(self.sensitivities * excesses) - of_totals


@dataclass(frozen=True, eq=False)
class ThetaTerms:
    """The corrected scores of phi and tau. Each has REML's allowance for the estimated coefficients.

    If phi is not estimated, the rows' part of its score is left out.
    """

    rows: WeightedRows
    conditional: Conditional
    curvature: Curvature
    estimates_within: bool

    @cached_property
    def _within(self) -> WithinSubjects:
        return WithinSubjects.of(self.rows)

    @cached_property
    def _level_gradients(self) -> Array:
        """(K, 2): the derivatives of the log of each subject's C with respect to theta."""
        rows = self.rows
        shares = rows.pooled.dispersion_share
        gradients = np.column_stack([(1 + rows.between) * shares, 1 + rows.within * shares])
        return gradients / rows.level_variances[:, None]

    @cached_property
    def _presence(self) -> Array:
        """The largest weight among each subject's rows, so that a subject with no row left counts for nothing."""
        return np.maximum.reduceat(self.rows.weights, self.rows.panel.bounds[:-1])

    def _level_squares(self) -> Array:
        """T for each subject: 1 plus the score of the dispersion of its total.

        A is a product of two gamma variables, whose dispersions are tau and ``b = phi s``. Where counts are small, the
        score depends on its variance, ``tau + b + tau b``. Where they are large it depends on the mean of its log. That
        is about ``-(alpha + alpha^2 / 6) / 2`` for one gamma variable, and the two add up, which gives a lower alpha.
        """
        rows = self.rows
        totals, mean, dispersion = rows.judged_subjects
        noise = rows.within * rows.pooled.dispersion_share
        for_logs = np.sqrt((rows.between + 3) ** 2 + noise * (noise + 6)) - 3
        share_beyond_counting = 1 - rows.law.poisson_share / (1 + dispersion * mean)
        dispersion = dispersion + share_beyond_counting * (for_logs - dispersion)
        return 1 + rows.law.dispersion_score(totals, mean, dispersion)

    def subject_scores(self) -> Array:
        """(K, 2): each subject's terms."""
        rows = self.rows
        weights = rows.subject_weights
        excesses = weights * (weights * self._level_squares() - self.conditional.subjects.square)
        excesses += weights**2 * self.curvature.prediction_variances
        scores = by_row(self._presence * excesses, self._level_gradients)
        if self.estimates_within:
            scores[:, WITHIN] += weights * self._within.scores(self.conditional.rows)
            scores[:, WITHIN] += rows.panel.sums(self._within.sensitivities * self.curvature.row_leverages)
        return scores / 2

    def information(self) -> Array:
        """About minus the expected derivative of the total score, if the weights were held."""
        return self._slopes(np.maximum(self.conditional.subjects.slope, 1), np.maximum(self.conditional.rows.slope, 1))

    def bread(self) -> Array:
        """The same when the weights follow theta."""
        return self._slopes(self.conditional.subjects.slope, self.conditional.rows.slope)

    def _slopes(self, of_subjects: Array, of_rows: Array) -> Array:
        weights = self.rows.subject_weights
        slopes = gram(self._level_gradients, self._presence * weights * of_subjects)
        if self.estimates_within:
            within = self._within
            slopes[WITHIN, WITHIN] += weights @ self.rows.panel.sums(of_rows * within.degrees * within.sensitivities**2)
        return slopes / 2
