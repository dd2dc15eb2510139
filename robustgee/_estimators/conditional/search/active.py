"""Speed only: rounds that cover the active subjects alone, which are those with a weight under 1 or about to have one.

The other subjects are quiet. Their weights are all 1 and stay so, and the sum of their scores is therefore a smooth
function of the estimates. Near the root it is replaced by its tangent. The rounds then follow the same path as those
over all subjects would, and only a round over all subjects can end the iteration.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustgee._data.panel.layout import rows_of
from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals
from robustgee._estimators.conditional.normal import Curvature, FittedMean, NormalModel, precision_of
from robustgee._estimators.conditional.subjects import held_subject_deviates
from robustgee._estimators.conditional.weights import Deviates, LevelDeviates, Weights, full_weight_within
from robustgee._numerics.linalg import invert
from robustgee._typing import Array
from robustgee.norms import Norm

# With fewer subjects than this for each coefficient, the tangent is too rough, and saves no time.
_SUBJECTS_FOR_EACH_COEF = 500
# Nor does it save time if more than this share of the subjects are active.
_LARGEST_SHARE = 0.5
# A subject is active if some deviate of its is beyond this share of the range in which the weight is 1.
_MARGIN = 0.97
# The step of a numerical derivative, in standard errors.
_STEP = 0.01
# If there are more quiet subjects than this, a random sample of so many gives the tangent's slopes in theta.
_MOST_SAMPLED = 50_000


@dataclass(frozen=True, eq=False)
class _Tangent:
    """The quiet subjects' ``scores`` at some ``estimates``, and their ``slopes``. Coefficients come before theta."""

    estimates: Array
    scores: Array
    slopes: Array

    def at(self, model: NormalModel) -> Array:
        return self.scores + self.slopes @ (_estimates(model) - self.estimates)


@dataclass(frozen=True, eq=False)
class _Whole:
    """What is needed to make the model of all subjects again. It takes far less memory than that model."""

    panel: Panel
    parameters: Parameters
    added_variances: Array
    subject_weights: Array

    @classmethod
    def of(cls, model: NormalModel) -> Self:
        precision = model.precision
        (subject_weights,) = precision.local_weights
        return cls(model.panel, model.parameters, precision.added_variances, subject_weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class ActiveModel(NormalModel):
    """The active ``subjects`` of the ``whole`` study, which have these ``rows`` there.

    All that depends on the other subjects is held: the curvature, the subjects' ratios ``d* / d``, and the
    ``influences``, which are those of all subjects.
    """

    whole: _Whole
    subjects: Array
    rows: Array
    held_curvature: Curvature
    adjustments: Array | None
    quiet: _Tangent | None = None

    def with_influence(self, curvature: Curvature) -> Self:
        return self

    def curvature(self, conditional: ConditionalResiduals | None = None) -> Curvature:
        return self.held_curvature

    def _level_deviates(self, layer: int, totals: Array) -> LevelDeviates:
        assert self.adjustments is not None
        return held_subject_deviates(self.precision.levels[layer], totals, self.adjustments)

    def coef_score(self, conditional: ConditionalResiduals) -> Array:
        score = super().coef_score(conditional)
        return score if self.quiet is None else score + self.quiet.at(self)[: len(score)]

    def theta_score(self, norm: Norm, conditional: ConditionalResiduals, curvature: Curvature) -> Array:
        score = super().theta_score(norm, conditional, curvature)
        return score if self.quiet is None else score + self.quiet.at(self)[-len(score) :]

    def rejoined(self) -> NormalModel:
        """The whole model at the estimates and the weights that this one has reached."""
        whole = self.whole
        added_variances = whole.added_variances.copy()
        added_variances[self.rows] = self.precision.added_variances
        weights = whole.subject_weights.copy()
        weights[self.subjects] = self.precision.local_weights[0]
        model = NormalModel.of(
            whole.panel, self.law, self.settings, self.coef, whole.parameters, self.theta, added_variances, [weights]
        )
        return replace(model, influences=self.influences)


def can_be_split(model: NormalModel) -> bool:
    """Whether the study is large, its subjects are its only factor, and theta holds all that is estimated of V."""
    is_large = model.panel.n_subjects >= _SUBJECTS_FOR_EACH_COEF * len(model.coef)
    return is_large and len(model.parameters.terms) == 1 and model.estimated_matrix is None


def active_model(
    whole: NormalModel, norm: Norm, weights: Weights, curvature: Curvature, slopes: Array | None
) -> ActiveModel | None:
    """The model of the active subjects, or None if they are too many. ``slopes`` may hold an earlier tangent's."""
    conditional, deviates = whole.standardize(norm)
    is_active = _is_active(whole, norm, weights, deviates)
    subjects = np.flatnonzero(is_active)
    if not 1 < len(subjects) <= _LARGEST_SHARE * whole.panel.n_subjects:
        return None
    total_scores = _scores_from(conditional, whole, norm, curvature)
    adjustments = deviates.levels[0].adjustments if deviates.levels else None
    del conditional, deviates  # They would otherwise add to the peak memory of the next steps.

    active = _part(whole, subjects, adjustments, curvature)
    scores = total_scores - _scores(active, norm, curvature)
    if slopes is None:
        n_coef = len(whole.coef)
        slopes = np.zeros((len(scores), len(scores)))
        information = invert(curvature.coef_root @ curvature.coef_root.T) - active.coef_information()[0]
        slopes[:n_coef, :n_coef] = -information / whole.settings.unit
        slopes[:, n_coef:] = _slopes_in_theta(whole, np.flatnonzero(~is_active), norm, curvature)
    return replace(active, quiet=_Tangent(_estimates(whole), scores, slopes))


def _slopes_in_theta(whole: NormalModel, quiet: Array, norm: Norm, curvature: Curvature) -> Array:
    """The numerical derivatives of the quiet subjects' total scores."""
    n_sampled = min(len(quiet), _MOST_SAMPLED)
    chosen = np.random.default_rng(0).choice(quiet, n_sampled, replace=False)
    sample = _part(whole, np.sort(chosen), None, curvature)
    scores = _scores(sample, norm, curvature)
    shifts = _STEP / np.sqrt(curvature.theta_information.diagonal())
    changes = [_scores(sample.with_theta(whole.theta + shift), norm, curvature) - scores for shift in np.diag(shifts)]
    return np.column_stack(changes) / shifts * len(quiet) / n_sampled


def _is_active(model: NormalModel, norm: Norm, weights: Weights, deviates: Deviates) -> Array:
    limit = _MARGIN * full_weight_within(norm)
    is_active = np.zeros(model.panel.n_subjects, dtype=bool)
    is_active[model.panel.subject[(weights.rows.values < 1) | (np.abs(deviates.rows) > limit)]] = True
    for layer, of_subjects in deviates.levels.items():
        is_active |= (weights.levels[layer].values < 1) | (of_subjects.statistics > limit)
    return is_active


def _part(whole: NormalModel, subjects: Array, adjustments: Array | None, curvature: Curvature) -> ActiveModel:
    """The model of these subjects, as yet without the others' scores."""
    rows = rows_of(whole.panel, subjects)[0]
    panel = whole.panel.take_subjects(subjects)
    parameters = whole.parameters.of_rows(panel, rows)
    added_variances = whole.precision.added_variances[rows]
    local_weights = whole.precision.local_weights[0][subjects]
    return ActiveModel(
        panel=panel,
        law=whole.law,
        settings=whole.settings,
        case_weights=None if whole.case_weights is None else whole.case_weights[rows],
        mean=FittedMean.at(panel, whole.law, whole.coef, whole.settings.unit),
        parameters=parameters,
        theta=whole.theta,
        precision=precision_of(parameters.covariance(whole.theta), added_variances, [local_weights]),
        influences=whole.influences,
        whole=_Whole.of(whole),
        subjects=subjects,
        rows=rows,
        held_curvature=curvature,
        adjustments=None if adjustments is None else adjustments[subjects],
    )


def _estimates(model: NormalModel) -> Array:
    return np.append(model.coef, model.theta)


def _scores(model: NormalModel, norm: Norm, curvature: Curvature) -> Array:
    conditional = model.precision.leave_one_out(model.usable_residuals(norm)[:, None])
    return _scores_from(conditional, model, norm, curvature)


def _scores_from(conditional: ConditionalResiduals, model: NormalModel, norm: Norm, curvature: Curvature) -> Array:
    """The scores of the coefficients and of theta. Theta's is without REML's term, which belongs to no subject."""
    theta_score = model.theta_score(norm, conditional, curvature) - curvature.reml_term / 2
    return np.append(model.coef_score(conditional), theta_score)
