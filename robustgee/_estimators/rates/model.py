"""The model for counts and amounts at one value of its coefficients, variance parameters and weights.

It is to these families what ``normal`` is to the Gaussian: all that the iteration needs to know of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.subjects import SubjectInfluence
from robustgee._estimators.conditional.weights import Deviates, LevelDeviates, Weights, full_weight_within
from robustgee._estimators.rates.correction import CorrectionTable
from robustgee._estimators.rates.judging import SubjectRule, least_allowance
from robustgee._estimators.rates.rows import WITHIN, WeightedRows
from robustgee._estimators.rates.scores import CoefTerms, Conditional, Curvature, ThetaTerms
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array
from robustgee.norms import Norm

#: The key of the subjects among the weights of levels. They are the only factor.
SUBJECTS = 0
#: Speed only: from this many subjects on, those of full weight get no exact deviate, and the start is shorter.
MANY_SUBJECTS = 2000
# In one step the log of a mean moves at most this far, since a scoring step from far below would overshoot.
_LONGEST_STEP = 1.5
# In one step the dispersion of amounts keeps at least this share of its value.
_DISPERSION_KEPT = 0.25
# It stops at this value, which only rounding errors give.
_LEAST_DISPERSION = 1e-10
# In one step a variance grows at most to this multiple of itself, plus 1.
_MOST_GROWTH = 3.0
# This share is added to the diagonal of the information, for data that tell only the sum of the two variances.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """What stays the same throughout one stage of a fit."""

    #: Whether the equation for the coefficients allows for the dependence within subjects.
    is_exchangeable: bool
    #: Whether phi is estimated. Otherwise it stays at its starting value.
    estimates_within: bool
    #: Whether a subject can be down-weighted as a whole.
    weighs_subjects: bool
    #: Whether the allowance for the upper tail of the levels is held at its least.
    is_strict: bool = False
    #: The corrections for the rows under each norm that has been met.
    tables: dict[str, CorrectionTable] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class RateModel:
    """The ``rows`` at their current estimates and weights, and how those estimates rest on the subjects."""

    rows: WeightedRows
    settings: Settings
    influence: SubjectInfluence | None = None

    @property
    def panel(self) -> Panel:
        return self.rows.panel

    @property
    def coef(self) -> Array:
        return self.rows.mean.coef

    @property
    def theta(self) -> Array:
        return self.rows.theta

    @property
    def row_weights(self) -> Array:
        return self.rows.weights

    @property
    def level_weights(self) -> dict[int, Array]:
        return {SUBJECTS: self.rows.subject_weights} if self.settings.weighs_subjects else {}

    @property
    def has_steady_curvature(self) -> bool:
        return True

    @property
    def fewest_levels(self) -> int:
        return self.panel.n_subjects

    def with_coef(self, coef: Array) -> Self:
        rows = self.rows.with_coef(coef)
        factors = rows.mean.values / self.rows.mean.values
        if max(factors.max(), 1 / factors.min()) > np.exp(_LONGEST_STEP):
            raise OutOfRange("The step is too long.")
        return replace(self, rows=rows)

    def with_weights(self, row_weights: Array, level_weights: Mapping[int, Array], theta: Array | None = None) -> Self:
        subject_weights = level_weights.get(SUBJECTS, np.ones(self.panel.n_subjects))
        rows = self.rows.with_weights(row_weights, subject_weights, self.theta if theta is None else theta)
        return replace(self, rows=rows)

    def after_round(self, weights: Weights, levels: Mapping[int, LevelDeviates], theta: Array, settles: bool) -> Self:
        return self.with_weights(weights.rows.values, weights.level_values, theta)

    def with_influence(self, curvature: Curvature) -> Self:
        return replace(self, influence=SubjectInfluence(self.rows.subject_weights, curvature.prediction_variances))

    def with_updated_matrix(self, norm: Norm, conditional: Conditional, curvature: Curvature) -> tuple[Self, float]:
        return self, 0.0

    # How far out the rows and subjects are

    def standardize(self, norm: Norm) -> tuple[Conditional, Deviates]:
        """The corrections under this norm, and the deviates at which it gives the weights."""
        law = self.rows.law
        judged = self.rows.judged_rows
        # A value of full weight needs no exact deviate.
        full_within = full_weight_within(norm)
        deviates = Deviates(law.deviates_beyond(full_within, *judged), {})
        if repr(norm) not in self.settings.tables:
            self.settings.tables[repr(norm)] = CorrectionTable(law, norm.weights)
        row_corrections = self.settings.tables[repr(norm)].at(judged.mean, judged.dispersion)

        totals = self.rows.judged_subjects
        rule = None
        if self.settings.weighs_subjects:
            between = self.rows.between
            # Among few subjects, every deviate counts in the allowance for the others.
            limit = 0.0 if len(totals.mean) < MANY_SUBJECTS else full_within * least_allowance(between)
            distances = law.deviates_beyond(limit, *totals)
            rule = SubjectRule.of(distances, between, self.influence, self.settings.is_strict)
            statistics = rule.statistics(distances)
            deviates.levels[SUBJECTS] = LevelDeviates(distances, statistics, statistics)

        def subject_weights(at: Array) -> Array:
            return np.ones(at.shape) if rule is None else norm.weights(rule.at_true_values(at))

        subject_corrections = CorrectionTable(law, subject_weights).at(totals.mean, totals.dispersion)
        return Conditional(row_corrections, subject_corrections, rule), deviates

    # Scores and information

    @cached_property
    def coef_terms(self) -> CoefTerms:
        if self.settings.is_exchangeable:
            return CoefTerms.exchangeable(self.rows)
        return CoefTerms.independent(self.rows)

    def curvature(self, conditional: Conditional | None = None) -> Curvature:
        return self.coef_terms.curvature()

    def coef_step(self, conditional: Conditional, curvature: Curvature) -> tuple[Array, float]:
        standardized_score = self.coef_terms.row_scores(conditional) @ self.rows.mean.design @ curvature.coef_root
        return curvature.coef_root @ standardized_score, float(standardized_score @ standardized_score)

    def theta_step(
        self, norm: Norm, conditional: Conditional, curvature: Curvature, kept_share: float
    ) -> tuple[Array, Array]:
        terms = ThetaTerms(self.rows, conditional, curvature, self.settings.estimates_within)
        information = terms.information()
        information += _RIDGE * np.diag(information.diagonal())
        lowest = (kept_share - 1) * self.theta
        highest = (_MOST_GROWTH - 1) * self.theta + 1
        if not self.settings.estimates_within:
            lowest[WITHIN] = 0
            highest[WITHIN] = 0
        elif not self.rows.law.poisson_share:
            lowest[WITHIN] = max(_DISPERSION_KEPT * self.theta[WITHIN], _LEAST_DISPERSION) - self.theta[WITHIN]
        return _step_in_box(terms.subject_scores().sum(axis=0), information, lowest, highest), information

    def theta_after(self, step: Array) -> Array:
        return self.theta + step


def _step_in_box(score: Array, information: Array, lowest: Array, highest: Array) -> Array:
    """The step in two parameters that maximises ``score' step - step' information step / 2`` within these bounds."""
    if not (np.isfinite(score).all() and np.isfinite(information).all() and information.diagonal().all()):
        raise OutOfRange("The variances cannot be estimated from these data. Use residuals='marginal'.")
    free_step = np.linalg.solve(information, score)
    if ((lowest <= free_step) & (free_step <= highest)).all():
        return free_step
    # The best step is then on one of the four sides.
    candidates = []
    for held, other in ((0, 1), (1, 0)):
        for bound in (lowest[held], highest[held]):
            step = np.full(2, bound)
            step[other] = (score[other] - information[other, held] * bound) / information[other, other]
            candidates.append(np.clip(step, lowest, highest))
    return max(candidates, key=lambda step: score @ step - step @ information @ step / 2)
