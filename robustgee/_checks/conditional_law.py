"""Whether counts or amounts follow the law that judges each row given its subject's others.

Each comparison is a sum over subjects of bounded terms that have a mean near zero under that law. It counts only if it
is statistically significant, and larger than a few outliers or log-normal levels could make it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import StudyFit
from robustgee._estimators.conditional.subjects import consistency_constant
from robustgee._estimators.rates.rows import WeightedRows
from robustgee._estimators.rates.scores import WithinSubjects
from robustgee._messages import listing
from robustgee._typing import Array

_CLASSICAL = "norm='least_squares', which needs only the mean"

# Each comparison is significant at this one-sided level, which keeps all of them together under 1%.
_LEVEL = 0.001
# The fitted dispersion has already taken up most of any chance excess of zeros, which halves their t statistic. So
# their test is as strict at this level.
_ZEROS_LEVEL = 0.025
# A material excess of zeros, as a share of the rows.
_MATERIAL_ZEROS = 0.02
# A material excess of subjects with no event, as a share of the subjects.
_MATERIAL_EMPTY = 0.05
# A zero with a probability under this is an outlier.
_IMPROBABLE_ZERO = 0.01
# That holds only as long as such zeros are under this share of the rows.
_MOST_OUTLYING_ZEROS = 0.075
# A subject's total says where its zeros can be if it is over this, which it is with one event.
_LEAST_TOTAL = 0.1
# The beta-binomial law is the binomial at this dispersion.
_LEAST_DISPERSION = 1e-6
# A material ratio of two variances.
_MATERIAL_RATIO = 1.3
# A material change in the variance, as a share of it, for each standard deviation of the log of the mean.
_MATERIAL_TREND = 0.25
# The spread within subjects is checked only if its sum of squares has at least about so many degrees of freedom.
_FEWEST_SQUARES = 10
# A subject shows a drift only if its rows have at least these degrees of freedom, which takes three rows.
_FEWEST_DF = 1.5
# Fewer rejected counts than this in one subject may well all be errors.
_FEWEST_LOST_COUNTS = 3
# A row is lost if its own weight is under this.
_LOST = 0.5
# The weights take about this factor from a mean square.
_WEIGHTS_FACTOR = 1 + 2 * consistency_constant(1)


class Excess(NamedTuple):
    """A number of zeros, and the number that the law expects."""

    observed: int
    expected: float


def _is_significant(terms: Array, level: float = _LEVEL) -> bool:
    """Whether a t test finds the mean of the subjects' terms to be positive."""
    if len(terms) < 2:
        return False
    return bool(terms.mean() > -special.stdtrit(len(terms) - 1, level) * terms.std(ddof=1) / np.sqrt(len(terms)))


@dataclass(frozen=True, eq=False)
class LawChecks:
    """Each method returns the size of one departure from the law, or None if there is no such departure."""

    rows: WeightedRows

    def extra_zeros(self, fits_dispersion: bool) -> Excess | None:
        """More zeros than the subjects' totals allow. Given its total, a row's count is about beta-binomial."""
        panel = self.rows.panel
        is_zero = panel.endog == 0
        if is_zero.mean() < _MATERIAL_ZEROS:
            return None
        # The zeros count in full here, even if the fit has rejected them.
        rows = replace(self.rows, shares=np.maximum(self.rows.shares, is_zero))
        within = WithinSubjects.of(rows)
        totals = panel.expand(within.totals)
        of_all = panel.expand(1 / (max(rows.within, _LEAST_DISPERSION) * within.pooled.dispersion_share))
        of_others = of_all * (1 - within.shares)
        chances = np.exp(special.betaln(of_all, totals) - special.betaln(of_others, totals))

        weights = rows.shares * panel.expand(rows.subject_weights) * (totals > _LEAST_TOTAL)
        excesses = weights * (is_zero - chances)
        is_improbable = is_zero & (chances < _IMPROBABLE_ZERO)
        counted = excesses if is_improbable.mean() > _MOST_OUTLYING_ZEROS else excesses * ~is_improbable
        level = _ZEROS_LEVEL if fits_dispersion and rows.within > 0 else _LEVEL
        if counted.mean() < _MATERIAL_ZEROS or not _is_significant(panel.sums(counted), level):
            return None
        return Excess(int(is_zero.sum()), float(is_zero.sum() - excesses.sum()))

    def extra_empty_subjects(self) -> Excess | None:
        """More subjects with no event at all than the law of the levels predicts."""
        is_empty = self.rows.panel.sums(self.rows.panel.endog) == 0
        if is_empty.mean() < _MATERIAL_EMPTY:
            return None
        _, mean, dispersion = self.rows.judged_subjects
        chances = self.rows.law.cdf(np.zeros(len(mean)), mean, dispersion)
        # The subjects are independent, so the binomial variance holds. One more keeps a few outliers from counting.
        least_excess = -special.ndtri(_LEVEL) * np.sqrt(chances @ (1 - chances) + 1)
        if (is_empty - chances).sum() < max(least_excess, _MATERIAL_EMPTY * len(mean)):
            return None
        return Excess(int(is_empty.sum()), float(chances.sum()))

    def subjects_left_with_zeros(self) -> Array:
        """The subjects whose zeros are so many that most of their positive counts are rejected."""
        panel = self.rows.panel
        is_positive = panel.endog > 0
        n_positive = panel.sums(1.0 * is_positive)
        n_lost = panel.sums(1.0 * (is_positive & (self.rows.weights < _LOST)))
        is_mostly_zero = n_positive < panel.sizes / 2
        return np.flatnonzero(is_mostly_zero & (n_lost >= _FEWEST_LOST_COUNTS) & (n_lost > n_positive / 2))

    @cached_property
    def _within(self) -> WithinSubjects:
        return WithinSubjects.of(self.rows)

    @cached_property
    def _subject_weights(self) -> Array:
        """u, times a factor that leaves out a subject with a single event, since that shows no spread."""
        return self.rows.subject_weights * np.maximum(1 - self.rows.law.poisson_share / self._within.totals, 0)

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """Each row's weighted squared Pearson residual about its subject's level, and its expectation."""
        rows = self.rows
        within = self._within
        squares = (rows.mean.ratios * rows.mean.values / within.means - 1) ** 2 * within.sensitivities
        # Holding the subject's total takes this factor from the variance.
        squares *= rows.panel.expand(1 + rows.within * within.pooled.dispersion_share)
        weights = rows.shares * rows.panel.expand(self._subject_weights)
        return weights * rows.shares * squares * _WEIGHTS_FACTOR, weights * (1 - within.shares)

    def overdispersion(self) -> float | None:
        """The ratio of the variance within subjects to the law's."""
        observed, expected = self._squares
        if expected.sum() < _FEWEST_SQUARES or observed.sum() <= _MATERIAL_RATIO * expected.sum():
            return None
        if not _is_significant(self.rows.panel.sums(observed - expected)):
            return None
        return float(observed.sum() / expected.sum())

    def variance_trend(self) -> float | None:
        """The slope of that ratio on the standardised log of the row's mean, given its subject's level."""
        observed, expected = self._squares
        if min(expected.sum(), observed.sum()) < _FEWEST_SQUARES:
            return None
        logs = np.log(self._within.means)
        logs -= np.average(logs, weights=expected)
        logs /= np.sqrt(np.average(logs**2, weights=expected)) + 1e-6
        terms = self.rows.panel.sums(logs * (observed * expected.sum() / observed.sum() - expected))
        slope = float(terms.sum() / expected.sum())
        if abs(slope) < _MATERIAL_TREND or not _is_significant(np.sign(slope) * terms):
            return None
        return slope

    def drift(self) -> float | None:
        """How many times its share of a subject's sum of squares a line in time explains, on average.

        If the rows are exchangeable about the subject's level, that share is one over their degrees of freedom.
        """
        rows = self.rows
        panel = rows.panel
        within = self._within
        time = panel.time - panel.expand(panel.time[panel.bounds[:-1]])
        time = time - panel.expand(panel.sums(within.shares * time))
        residuals = rows.mean.ratios - panel.expand(within.pooled.ratio)
        denominators = panel.sums(within.precisions * time**2) * panel.sums(within.precisions * residuals**2)
        df = panel.sums(rows.shares * (1 - within.shares))
        is_usable = (df > _FEWEST_DF) & (denominators > 0) & (self._subject_weights > 0)
        if not is_usable.any():
            return None
        explained = panel.sums(within.precisions * time * residuals)[is_usable] ** 2 / denominators[is_usable]
        weights = self._subject_weights[is_usable]
        ratios = df[is_usable] * explained
        ratio = float(np.average(ratios, weights=weights))
        if ratio < _MATERIAL_RATIO or not _is_significant(weights * (ratios - 1)):
            return None
        return ratio


def wrong_conditional_law(fit: StudyFit, rows: WeightedRows) -> Cautions:
    """Given their subject's level, the rows do not have the law that their weights and the correction assume."""
    checks = LawChecks(rows)
    opening = f"Given their subject's level, the responses do not follow the {fit.study.law.name} family"
    yield from _wrong_spread(checks, fit.study.law.free_dispersion, opening)

    empty = checks.extra_empty_subjects()
    if empty is not None:
        yield Caution(
            f"{empty.observed} subjects have no event at all, where the law of the subjects' levels expects "
            f"{empty.expected:.0f}. Some may not be at risk, and the fit may treat them as outliers.",
            f"Use downweight='rows' to keep them, or {_CLASSICAL}.",
        )
    left_with_zeros = checks.subjects_left_with_zeros()
    if len(left_with_zeros):
        labels = fit.study.level_labels(0, fit.panel.bounds[left_with_zeros])
        yield Caution(
            f"Some subjects have so many zeros that most of their other counts are rejected: {listing(labels)}. Their "
            "predicted levels describe the zeros alone, and are far too low if those counts are real.",
            f"Check those records. If they are right, use {_CLASSICAL}.",
        )
    drift = checks.drift()
    if drift is not None:
        has_time = fit.study.dataset.has_time
        line = "a line in time" if has_time else "a line in the order of the rows"
        terms = "in time" if has_time else "by which the rows are sorted"
        yield Caution(
            f"The subjects' levels drift: {line} explains {drift:.1f} times as much of a subject's variation as it "
            "should. The standard errors allow for that. But the fitted trend is then a typical subject's, good rows "
            "may lose weight, and predictions for a known subject miss its own trend.",
            f"Check the terms {terms}. For a slope in each subject, use robust_mixedlm with a family and a term "
            "like (time | id).",
        )


def _wrong_spread(checks: LawChecks, fits_dispersion: bool, opening: str) -> Cautions:
    """The plainest of overdispersion, extra zeros and a wrong variance function, since each can cause the next."""
    ratio = None if fits_dispersion else checks.overdispersion()
    if ratio is not None:
        yield Caution(
            f"{opening}: they have at least {ratio:.1f} times its variance, so good rows lose their weight.",
            "Use family='negative_binomial', which estimates the dispersion within subjects.",
        )
        return
    zeros = checks.extra_zeros(fits_dispersion)
    if zeros is not None:
        yield Caution(
            f"{opening}: they have too many zeros, {zeros.observed} where it expects {zeros.expected:.0f}. The fit may "
            "treat zeros as outliers, and so overstate the mean.",
            f"Use family='tweedie' with residuals='marginal'; or {_CLASSICAL}.",
        )
        return
    trend = checks.variance_trend()
    if trend is None:
        return
    if trend > 0:  # The Tweedie family's spread grows more slowly still.
        yield Caution(
            f"{opening}: their spread grows faster with the mean, so the down-weighting falls on high means.",
            f"Use {_CLASSICAL}.",
        )
    else:
        yield Caution(
            f"{opening}: their spread grows more slowly with the mean, so the down-weighting falls on low means.",
            f"Use family='tweedie' with residuals='marginal'; or {_CLASSICAL}.",
        )
