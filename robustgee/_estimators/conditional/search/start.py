"""The starting values: resistant coefficients, a resistant scale, and the first weights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.normal import ABSURD, NormalModel
from robustgee._estimators.conditional.search.iteration import Iteration, Unknowns
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.spread import Limits, check_strata, inlier_scale, robust_spread, voting_rows
from robustgee._estimators.trimmed.solver import widening
from robustgee._families.laws import Law
from robustgee._numerics.groups import Groups
from robustgee._typing import Array
from robustgee.cov_struct import Independence
from robustgee.norms import Huber, Norm, Tukey

# The share of the variance that neighbouring rows do not have in common starts within these bounds.
_WITHIN_SHARE_BOUNDS = (1e-4, 0.9)
# Crossed factors are swept out of the residuals this many times, at the levels that have at least so many rows. A
# median of fewer would fit them too closely.
_POLISHING_SWEEPS = 2
_FEWEST_POLISHED = 5
# The first weights are this norm's. Being convex, it finds which of a subject's rows is the wild one, where a
# redescending norm would reject them all.
_CONVEX_NORM = Huber(1.0)
_CONVEX_ROUNDS = 5
# Those rounds keep out the rows beyond this many marginal standard deviations, since 30% of such rows would break them.
_MARGINAL_CUT = 4.0
# In those rounds a subject's statistic counts as at most this, so that a wild row cannot have its subject rejected.
_LARGEST_EARLY_STATISTIC = 3.0
# The default norm then has this many rounds to give most rows their full weight back, before anything is estimated.
_SETTLING_ROUNDS = 2
# If subjects have no weights, one that has lost at least this many rows is tried with effects of its own.
_SEVERAL_ROWS = 2
# Its rows are taken back if none is then further out than this, as about 1 normal row in 2,000 is.
_CONSISTENT = 3.5
# The variances then have at most this many rounds to grow to include those subjects.
_GROWING_ROUNDS = 15
# Those rounds stop at this multiple of the tolerance.
_ROUGH_SLACK = 500.0
# Variances that are fitted afresh begin with this share within subjects.
_NEUTRAL_SHARE = 0.5


def starting_coef(panel: Panel, law: Law, norm: Norm, seed: int, given: Array | None) -> Array:
    """Least trimmed squares; or the biweight fit for a nonlinear mean, or least squares if nothing is down-weighted.

    ``given`` coefficients replace only the random search. The steps of the trimmed or other fit still move them.
    """
    if not norm.downweights:
        return MSolver(norm, law, Independence()).solve(panel, given).coef
    if not panel.predictor.is_linear:
        return MSolver(Tukey(), law, Independence()).solve(panel, given).coef
    return trimmed_coef(panel, law, HALF, seed, given, is_rough=True)


@dataclass(frozen=True, eq=False)
class StartingScale:
    """The marginal standard deviation of the first residuals, which becomes the ``unit`` of the fit.

    ``relative_spread`` has a geometric mean of 1, and ``standardized`` holds the residuals divided by both.
    """

    unit: float
    relative_spread: Array
    standardized: Array

    @classmethod
    def of(cls, panel: Panel, mean: Array, norm: Norm, scale_by: str | None, limits: Limits) -> "StartingScale":
        residuals = panel.endog - mean
        relative_spread = np.ones(panel.n_rows)
        check_strata(panel, scale_by)
        if scale_by:
            relative_spread *= robust_spread(panel, residuals, mean, scale_by, limits.floor)[1]
            limits.check(relative_spread)
            relative_spread /= np.exp(np.log(relative_spread).mean())
        residuals /= relative_spread

        if norm.downweights:
            is_voting = voting_rows(panel, residuals)[panel.varying]
            unit = inlier_scale(residuals[panel.varying][is_voting]) * widening(panel)
        else:
            unit = float(residuals.std())
        unit = max(unit, limits.floor)
        limits.check(unit)
        return cls(unit, relative_spread, residuals / unit)

    def within_share(self, layout: Layout) -> float:
        """The share of the variance that neighbouring rows do not have in common, from their differences."""
        return _share_within(self.standardized, *layout.neighbours())

    def error_share(self, parameters: Parameters) -> float:
        """The same for neighbours within the innermost groups, once any factors that cross those are swept out."""
        crossing = parameters.crossing
        residuals = self.standardized
        innermost = parameters.terms[0 if crossing is None else crossing.eliminated].groups
        if crossing is not None:
            residuals = _median_polish(
                residuals, innermost, [parameters.terms[layer].groups for layer in crossing.places]
            )
        order = innermost.runs()[0]
        is_neighbour = innermost.code[order[1:]] == innermost.code[order[:-1]]
        return _share_within(residuals, order[:-1][is_neighbour], order[1:][is_neighbour])


def _share_within(residuals: Array, earlier: Array, later: Array) -> float:
    share = 1.0
    if len(later):
        share = inlier_scale(residuals[later] - residuals[earlier]) ** 2 / 2
    return float(np.clip(share, *_WITHIN_SHARE_BOUNDS))


def _median_polish(residuals: Array, innermost: Groups, others: list[Groups]) -> Array:
    """The residuals without the median of each level that has enough rows, one factor after another."""
    for groups in [innermost, *others] * _POLISHING_SWEEPS:
        medians = pd.Series(residuals).groupby(groups.code).median().to_numpy()
        residuals = residuals - np.where(groups.sizes >= _FEWEST_POLISHED, medians, 0)[groups.code]
    return residuals


def find_first_weights(iteration: Iteration[NormalModel]) -> None:
    """Make a new iteration ready to solve for all the unknowns.

    The iteration holds the only reference to its model, so that each earlier one leaves the memory.
    """
    settings = iteration.model.settings
    if settings.weighs_subjects:
        _settle_weights(iteration)
        return

    # Under the starting variances, a subject who is far out would lose its rows, and the variances would never learn of
    # it. So such subjects are found first, and the variances are estimated with them.
    iteration.model = replace(iteration.model, settings=replace(settings, weighs_subjects=True))
    _settle_weights(iteration)
    layers = iteration.model.weighted_layers
    iteration.model = replace(iteration.model, settings=settings)
    row_weights = iteration.model.row_weights
    for layer in reversed(layers):
        row_weights = _with_consistent_rows_restored(iteration.model, layer, row_weights)
    iteration.model = iteration.model.with_weights(row_weights, {})
    iteration.run(DEFAULT_NORM, _GROWING_ROUNDS, Unknowns.ALL_BUT_WEIGHTS, slack=_ROUGH_SLACK)


def with_variances_from_above(model: NormalModel) -> NormalModel:
    """Another start, whose variances are fitted afresh to all the rows that are not far out marginally."""
    is_kept_out, is_wild = _far_rows_and_levels(model)
    theta = model.parameters.starting_theta(_NEUTRAL_SHARE)
    if model.settings.holds_structure:
        theta = model.theta
    fresh = model.of(model.panel, model.law, model.settings, model.coef, model.parameters, theta)
    iteration = Iteration(fresh.with_weights(1.0 - is_kept_out, {layer: 1.0 - is_wild[layer] for layer in is_wild}))
    iteration.run(DEFAULT_NORM, _GROWING_ROUNDS, Unknowns.ALL_BUT_WEIGHTS, slack=_ROUGH_SLACK)
    return iteration.model


def _with_consistent_rows_restored(model: NormalModel, layer: int, weights: Array) -> Array:
    """The rows' weights, with 1 for each level whose lost rows agree with its others, given effects of its own.

    One of the lost rows may still be an error, so a level that fails is tried again without its worst row.
    """
    groups = model.parameters.terms[layer].groups
    order, bounds = groups.runs()
    is_pending = groups.sums(1.0 * (weights < 0.5)) >= _SEVERAL_ROWS
    trial_weights = 1.0 * (np.abs(model.mean.residuals) <= ABSURD)
    for n_left_out in (0, 1):
        with_fixed_effects = model.with_weights(trial_weights, {layer: np.zeros(groups.count)})
        sizes = trial_weights * np.abs(with_fixed_effects.standardize(DEFAULT_NORM)[1].rows)
        largest = np.maximum.reduceat(sizes[order], bounds[:-1])
        # Agreement means nothing unless the rows clearly outnumber the effects.
        n_spare = groups.sums(trial_weights) - with_fixed_effects.precision.levels[layer].ranks
        is_consistent = is_pending & (largest < _CONSISTENT) & (n_spare > n_left_out + 0.5)
        weights = np.where(is_consistent[groups.code], trial_weights, weights)
        is_pending &= ~is_consistent
        trial_weights = trial_weights * (sizes < largest[groups.code])
    return weights


def _settle_weights(iteration: Iteration[NormalModel]) -> None:
    """Find weights that suit the starting coefficients and variances, which are held meanwhile."""
    is_kept_out, is_wild = _far_rows_and_levels(iteration.model)
    iteration.model = iteration.model.with_weights(
        1.0 - is_kept_out, {layer: 1.0 - is_wild[layer] for layer in is_wild}
    )
    for _ in range(_CONVEX_ROUNDS):
        iteration.model = _after_convex_round(iteration.model, is_kept_out, is_wild)
    iteration.n_iter += _CONVEX_ROUNDS
    iteration.run(DEFAULT_NORM, _SETTLING_ROUNDS, Unknowns.WEIGHTS)


def _far_rows_and_levels(model: NormalModel) -> tuple[Array, dict[int, Array]]:
    """Which rows are kept out of the first rounds, and which levels of each layer are wild."""
    absolute_residuals = np.abs(model.mean.residuals)
    is_far = absolute_residuals / np.sqrt(model.precision.covariance.diagonal) > _MARGINAL_CUT

    # If all of a level's rows are far out, it is the level that is rejected. Its rows stay in, with their own effect.
    # The larger levels come first, so that a wild school is not taken for many wild children.
    is_wild = {}
    is_unexplained = is_far
    for layer in sorted(model.weighted_layers, key=lambda layer: model.parameters.terms[layer].groups.count):
        groups = model.parameters.terms[layer].groups
        is_wild[layer] = (groups.sums(1.0 * is_far) == groups.sizes) & (groups.sums(1.0 * is_unexplained) > 1)
        is_unexplained = is_unexplained & ~is_wild[layer][groups.code]
    return is_unexplained | (absolute_residuals > ABSURD), is_wild


def _after_convex_round(model: NormalModel, is_kept_out: Array, is_wild: dict[int, Array]) -> NormalModel:
    deviates = model.standardize(_CONVEX_NORM)[1]
    row_weights = _CONVEX_NORM.weights(deviates.rows)
    row_weights[is_kept_out] = 0
    level_weights = {}
    for layer, of_levels in deviates.levels.items():
        level_weights[layer] = DEFAULT_NORM.weights(np.minimum(of_levels.statistics, _LARGEST_EARLY_STATISTIC))
        level_weights[layer][is_wild[layer]] = 0
    return model.with_weights(row_weights, level_weights)
