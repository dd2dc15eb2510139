"""An ordinal fit to one panel: its categories, its start and its iterations."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.ordinal.equation import Weighting, WorkingEquation
from robustgee._estimators.ordinal.independence import Profile
from robustgee._estimators.ordinal.likelihood import Likelihood
from robustgee._estimators.ordinal.separation import check_direction
from robustgee._estimators.ordinal.slopes import Slopes
from robustgee._estimators.ordinal.variance import score_spread
from robustgee._families.distribution import category_of
from robustgee._families.latent import Latent
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import OutOfRange, Root, fixed_point
from robustgee._numerics.linalg import gram
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.exceptions import FitError

# Newton's method converges quadratically, so after a step this short on the scale of the link, about 1e-12 remains.
_LAST_STEP = 1e-6
# Under a working correlation, a step moves the predictors by at most this much, in root mean square.
_LONGEST_STEP = 1.0
# A step is halved at most this many times.
_MOST_HALVINGS = 50
# A step may lower the log likelihood by this share, which is its rounding error.
_ROUNDING = 1e-11
# A threshold with less than this share of one row's information makes no difference to the fit.
_NO_INFORMATION = 1e-8
# Fits with finite slopes seldom take this many steps, so each later step is checked for separation.
_SUSPICIOUS_STEPS = 9
# A category whose weight is under this share of one row's joins the one below, or its thresholds would differ by little
# more than rounding. Mallows' weight is this small at 200 standard deviations.
_NEGLIGIBLE_WEIGHT = 1e-4


class Problem:
    """The cumulative model on a panel. A point is the working coefficients followed by the thresholds."""

    def __init__(self, panel: Panel, latent: Latent, mallows: bool) -> None:
        self.panel = panel
        self.latent = latent
        self.predictor = cast(Slopes, panel.predictor)
        self.n_coef = self.predictor.n_coef
        self.design = self.predictor.jacobian(np.zeros(self.n_coef))
        #: Mallows' leverage weights, or 1.
        self.leverage: Array | float = 1.0
        if mallows:
            self.leverage = leverage_weights(self.predictor.exog[:, continuous_columns(self.predictor.exog)])
        self.root_weights = np.sqrt(self.leverage * panel.case_weights)
        #: How much each row counts where no working structure is involved.
        self.row_weights = self.leverage * (1.0 if panel.all_weights is None else panel.all_weights)
        self.values, self.category = _categories(panel.endog, self.row_weights)
        if len(self.values) < 2:
            raise FitError("All these rows are in one category, so there is nothing to fit.")

    @cached_property
    def cumulative_shares(self) -> Array:
        """(J - 1,): the weighted share of the rows at or below each threshold."""
        totals = np.bincount(self.category, np.broadcast_to(self.row_weights, self.panel.n_rows)).cumsum()
        return totals[:-1] / totals[-1]

    def likelihood(self, point: Array) -> Likelihood:
        predictor = self.predictor.value(point[: self.n_coef])
        return Likelihood.of(self.latent, self.category, self.row_weights, point[self.n_coef :], predictor)

    def start(self, coef: Array | None) -> Array:
        """The most likely of the points with no slopes, with slopes that undo any offset, and with the given ones."""
        candidates = [np.zeros(self.n_coef)]
        offset = self.predictor.value(candidates[0])
        if offset.any():
            candidates.append(-np.linalg.lstsq(self.design, offset, rcond=None)[0])
        if coef is not None:
            candidates.append(coef)
        points = [self._with_thresholds(np.append(each[:-1], 0)) for each in candidates]
        return max(points, key=lambda point: self.likelihood(point).value) if len(points) > 1 else points[0]

    def _with_thresholds(self, coef: Array) -> Array:
        """A point whose thresholds give about the observed shares, allowing for the variance of the predictor."""
        predictor = self.predictor.value(coef)
        widening = np.sqrt(1 + predictor.var() / self.latent.variance)
        return np.append(coef, predictor.mean() + widening * self.latent.quantile(self.cumulative_shares))

    def maximize(self, point: Array, maxiter: int) -> Root:
        """The independence fit, by Newton's method. The log likelihood is concave, so halving long steps is enough."""
        likelihood = self.likelihood(point)
        for n_iter in range(1, maxiter + 1):
            try:
                step = Profile(self.design, likelihood).newton_step()
                if np.abs(step / self._units(point, likelihood)).max() < _LAST_STEP:
                    return Root(point + step, True, n_iter)
                if n_iter > _SUSPICIOUS_STEPS:
                    check_direction(self.predictor, self.category, step[: self.n_coef])
                    check_direction(self.predictor, self.category, point[: self.n_coef])
                point, likelihood = self._ascend(point, step, likelihood.value)
            except OutOfRange:
                check_direction(self.predictor, self.category, point[: self.n_coef])
                raise FitError(
                    "The ordinal fit broke down, since the data do not determine every slope and threshold. Merge "
                    "sparse groups, simplify the model, or check any offset."
                ) from None
        return Root(point, False, maxiter)

    def _units(self, point: Array, likelihood: Likelihood) -> Array:
        """The unit of a step in each component: that of the link, or the component's own size if that is larger.

        A far covariate can leave a threshold in a gap between the rows, where it may lie anywhere. Its step is ignored.
        """
        units = np.maximum(np.abs(point), 1)
        is_in_gap = likelihood.threshold_information < _NO_INFORMATION * np.mean(self.row_weights)
        units[self.n_coef :][is_in_gap] = np.inf
        return units

    def _ascend(self, point: Array, step: Array, value: float) -> tuple[Array, Likelihood]:
        """Take the longest of the halved steps that keeps the thresholds in order and does not lower the likelihood."""
        for _ in range(_MOST_HALVINGS):
            trial = point + step
            if (np.diff(trial[self.n_coef :]) > 0).all():
                likelihood = self.likelihood(trial)
                if likelihood.value >= value - _ROUNDING * abs(value):
                    return trial, likelihood
            step = step / 2
        raise OutOfRange("No step raises the likelihood.")

    def profile(self, point: Array) -> Profile:
        return Profile(self.design, self.likelihood(point))

    def iterate(self, point: Array, structure: WorkingStructure, reestimate: bool, maxiter: int) -> Root:
        """Solve for the slopes and the location, under a structure that is held or is estimated anew at each step."""
        thresholds = point[self.n_coef :]
        weights = np.broadcast_to(self.row_weights, self.panel.n_rows)
        # The covariates' mean squares and products, with little weight on any leverage points.
        metric = gram(self.design, weights / weights.sum())

        def update(coef: Array) -> tuple[Array, Array]:
            step = self.working(np.append(coef, thresholds), structure, reestimate).newton_step()
            return step / max(1, np.sqrt(step @ metric @ step) / _LONGEST_STEP), np.maximum(np.abs(coef), 1)

        root = fixed_point(update, point[: self.n_coef], maxiter)
        return replace(root, value=np.concatenate([root.value[:-1], [0], thresholds - root.value[-1]]))

    def working(self, point: Array, structure: WorkingStructure, reestimate: bool = False) -> WorkingEquation:
        """The equation at a point, with the structure as it is given or as it is estimated there."""
        likelihood = self.likelihood(point)
        spread = score_spread(self.latent, likelihood.thresholds, likelihood.predictor)
        if reestimate:
            standardized = likelihood.rows.score / spread
            structure = structure.estimate(self.panel, standardized, standardized)
        return WorkingEquation(self.panel, self.design, likelihood, Weighting(structure, self.root_weights, spread))


def _categories(endog: Array, weights: Array | float) -> tuple[Array, Array]:
    """The distinct responses that have any weight to speak of, and each row's position among them."""
    values, category = np.unique(endog, return_inverse=True)
    if not np.ndim(weights):
        return values, category
    values = values[np.bincount(category, weights) >= _NEGLIGIBLE_WEIGHT * np.mean(weights)]
    return values, category_of(endog, values)
