"""Subjects that can be read in two ways, and the rule that chooses between the roots that those readings give.

Two far rows may be errors, or their subject's level may be far out. Each reading supports itself: the rows that it
keeps contradict those that it sets aside. So each gives a root of the equations, and the start decides which is found.
Likewise a visit with a variance of its own can be narrow with outliers, or wide without them.

The rule is to keep the root with the smaller robust loss::

    (log det V + log det D' inverse(V) D + r'P V P r) / 2 + sum of (rho(z) - psi(z)^2 / 2)

``V P r`` is what the weights leave of the residuals, and the first term is its normal deviance over 2. The sum is over
the deviates of the rows and the subjects, and is the price of what was set aside. It is zero at a weight of 1.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustgee._estimators.conditional.normal import ABSURD, NormalModel, precision_of
from robustgee._estimators.conditional.search.iteration import Iteration
from robustgee._estimators.conditional.search.settling import MOST_ROWS, Judged, Reading, Subjects
from robustgee._estimators.conditional.search.start import with_variances_from_above
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import gram, invert
from robustgee._typing import Array

# A subject is in doubt if it or one of its rows has a weight under this.
_DOUBTFUL = 0.75
# A subject is tried without each of this many rows, which are those that agree least with its others.
_MOST_SUSPECTS = 3
# It is also tried without all the rows beyond this many marginal standard deviations.
_FAR = 2.5
# The weights of a trial are solved for to this tolerance. Two readings differ if some weight does by over _DIFFERENT.
_ROUGH = 0.02
_DIFFERENT = 0.25
#: Another root matters if it moves a coefficient by this many standard errors.
MATTERS = 0.2
#: It is about as good if its loss is larger by less than this, as in a likelihood ratio test at the 5% level.
AS_GOOD = 2.0
# With the estimates held, a reading looks worse and nearer than it is. It is followed up at these multiples of both.
_SCREENING = 2.0
# At most so many readings are followed up, the most promising first.
_MOST_TRIALS = 4
# A trial's rounds stop at this multiple of the usual tolerance.
_TRIAL_SLACK = 50.0


@dataclass(frozen=True, eq=False)
class _Root:
    model: NormalModel
    #: The lower the better. A root at which some visit or stratum has no errors left comes after all others.
    rank: tuple[bool, float]

    @classmethod
    def of(cls, model: NormalModel) -> Self:
        return cls(model, (model.has_vanished_errors, robust_loss(model)))

    def is_as_good_as(self, best: Self) -> bool:
        return self.rank < (best.rank[0], best.rank[1] + AS_GOOD)


def robust_loss(model: NormalModel) -> float:
    conditional, deviates = model.standardize(DEFAULT_NORM)
    covariance = model.precision.covariance
    precision_times_residuals = model.precision.diagonal[:, None] * conditional.rows
    unweighted = replace(model, precision=precision_of(covariance))
    deviance = unweighted.precision.log_det() + np.vdot(
        precision_times_residuals, covariance.multiply(precision_times_residuals)
    )
    if model.settings.reml:
        deviance += np.linalg.slogdet(unweighted.coef_information()[0])[1]
    all_deviates = [deviates.rows, *(of_levels.statistics for of_levels in deviates.levels.values())]
    return float(deviance / 2 + _prices(np.concatenate(all_deviates)).sum())


def _prices(deviates: Array) -> Array:
    return DEFAULT_NORM.rho(deviates) - DEFAULT_NORM.psi(deviates) ** 2 / 2


def best_reading(model: NormalModel, maxiter: int) -> tuple[NormalModel, list[NormalModel]]:
    """From a root: the one with the smallest loss, and any others that are about as good."""
    doubtful = _doubtful_subjects(model)
    starts = _promising_starts(model, doubtful)
    if model.parameters.has_free_spreads and (len(doubtful) or model.has_vanished_errors):
        starts.insert(0, with_variances_from_above(model))
    if not starts:
        return model, []

    best = _Root.of(model)
    roots = [best]
    for _ in range(_MOST_TRIALS):
        iteration = Iteration(starts.pop(0))
        with suppress(OutOfRange):
            is_root = iteration.run(DEFAULT_NORM, maxiter, slack=_TRIAL_SLACK)
            if is_root and all(differences(iteration.model, root.model).max() > _DIFFERENT for root in roots):
                roots.append(_Root.of(iteration.model))
        if roots[-1].rank < best.rank:
            best = roots[-1]
            starts = _promising_starts(best.model, _doubtful_subjects(best.model))
        if not starts:
            break

    return best.model, [root.model for root in roots if root is not best and root.is_as_good_as(best)]


def rival_of(model: NormalModel, others: list[NormalModel], maxiter: int) -> NormalModel | None:
    """Of some other roots, the one that is furthest from the model's, if it is far enough to matter."""
    if not others:
        return None
    basis = model.panel.predictor.basis
    errors = np.linalg.norm(basis @ model.curvature().coef_root, axis=1) * model.settings.unit

    def shift(other: NormalModel) -> float:
        return float((np.abs(basis @ (other.coef - model.coef)) / (errors + 1e-300)).max(initial=0))

    # A trial stops early, and may only have been creeping towards the model's own root.
    iteration = Iteration(max(others, key=shift))
    if shift(iteration.model) > MATTERS:
        with suppress(OutOfRange):
            iteration.run(DEFAULT_NORM, maxiter)
    return iteration.model if shift(iteration.model) > MATTERS else None


def differences(first: NormalModel, second: NormalModel) -> Array:
    """For each subject, the largest difference between two models in its own weight or in that of one of its rows."""
    of_rows = np.maximum.reduceat(np.abs(first.row_weights - second.row_weights), first.panel.bounds[:-1])
    return np.maximum(of_rows, np.abs(first.precision.subject_weights - second.precision.subject_weights))


def _doubtful_subjects(model: NormalModel) -> Array:
    """The subjects that have lost some weight, and whose reading could matter."""
    panel = model.panel
    precision = model.precision
    is_doubtful = (panel.sums(1.0 * (model.row_weights < _DOUBTFUL)) > 0) | (precision.subject_weights < _DOUBTFUL)
    if not (is_doubtful.any() and len(model.coef)):
        return np.empty(0, dtype=int)
    # A reading moves a row by a few standard deviations, which matters only if the row has some leverage.
    design = model.design
    scales = precision.conditional_variances
    rows = np.flatnonzero(is_doubtful[panel.subject])
    leverages = np.einsum("nr,nr->n", design[rows] @ invert(gram(design, 1 / scales)), design[rows]) / scales[rows]
    reach = DEFAULT_NORM.b * np.sqrt(np.bincount(panel.subject[rows], leverages) / len(model.coef))
    return np.flatnonzero(reach > MATTERS / _SCREENING)


def _promising_starts(model: NormalModel, doubtful: Array) -> list[NormalModel]:
    """The model under each other reading of a subject that is worth following up, with the best first."""
    panel = model.panel
    precision = model.precision
    has_absurd_row = panel.sums(1.0 * (np.abs(model.mean.residuals) > ABSURD)) > 0
    doubtful = doubtful[(panel.sizes[doubtful] > 1) & (panel.sizes[doubtful] <= MOST_ROWS) & ~has_absurd_row[doubtful]]
    if not (len(doubtful) and model.has_separate_subjects):
        return []

    of_levels = model.standardize(DEFAULT_NORM)[1].levels.get(len(model.parameters.terms) - 1)
    subjects = Subjects.of(precision.covariance, model.mean.residuals, doubtful, of_levels)
    current = subjects.current(model.row_weights, precision.subject_weights[doubtful], precision.conditional_variances)
    owners, trial = _trial_readings(subjects, of_levels is not None)
    tried = subjects.take(owners)
    found = tried.settle(trial, _ROUGH)
    is_new = np.abs(found.weights - current.weights[owners]).max(axis=1) > _DIFFERENT
    if not is_new.any():
        return []

    now = subjects.judge(current)
    then = tried.judge(found)
    rises = _losses(tried, then) - _losses(subjects, now)[owners]
    changes = then.precision_times_residuals - now.precision_times_residuals[owners]
    scores = np.einsum("kn,knr->kr", changes, model.design[tried.rows])
    shifts = np.linalg.norm(scores @ model.curvature().coef_root, axis=1)
    promising = np.flatnonzero(is_new & (rises < _SCREENING * AS_GOOD) & (shifts > MATTERS / _SCREENING))
    promising = promising[np.argsort(rises[promising])]
    best_of_each = promising[np.sort(np.unique(owners[promising], return_index=True)[1])]

    starts = []
    for position in best_of_each[:_MOST_TRIALS]:
        is_real = tried.is_real[position]
        added = precision.added_variances.copy()
        added[tried.rows[position, is_real]] = found.added[position, is_real]
        level_weights = {layer: weights.copy() for layer, weights in model.level_weights.items()}
        for weights in level_weights.values():
            weights[doubtful[owners[position]]] = found.weights[position, -1]
        starts.append(model.with_added(added, level_weights))
    return starts


def _trial_readings(subjects: Subjects, weighs_subjects: bool) -> tuple[Array, Reading]:
    """Several starts for each subject, with the position of the subject that each is for.

    They are: without its far rows, without each suspect row in turn, and with all rows and effects of its own.
    """
    count, n_rows = subjects.rows.shape
    variances = np.einsum("kii->ki", subjects.covariance)
    in_full = subjects.judge(Reading(np.ones((count, n_rows + 1)), np.zeros((count, n_rows))))
    suspects = np.argsort(-np.abs(in_full.deviates[:, :-1]), axis=1)[:, :_MOST_SUSPECTS]
    is_out = [np.abs(subjects.residuals) > _FAR * np.sqrt(variances)]
    is_out += [np.arange(n_rows) == column[:, None] for column in suspects.T]
    weights = [np.column_stack([1.0 - each, np.ones(count)]) for each in is_out]
    weights.append(np.column_stack([np.ones((count, n_rows)), np.full(count, 1.0 - weighs_subjects)]))
    owners = np.tile(np.arange(count), len(weights))
    return owners, Reading.of(np.vstack(weights), variances[owners])


def _losses(subjects: Subjects, judged: Judged) -> Array:
    """Each subject's terms of the robust loss that its weights change."""
    values = judged.precision_times_residuals
    return np.einsum("ki,kij,kj->k", values, subjects.covariance, values) / 2 + _prices(judged.deviates).sum(axis=1)
