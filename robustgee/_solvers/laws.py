"""What each family says about the errors: their spread, and the mean of a function of them.

Clipping a skewed residual biases it, so a robust fit must know ``E[psi]`` under the family. For a
piecewise-linear function that mean is a sum of stop-loss terms ``E[max(Y - t, 0)]``, which have
closed forms. Huber's and Hampel's scores are exactly of that kind; others are cut into short pieces.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from robustgee._data.panel import Panel
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

Function = Callable[[Array], Array]


def _tabulated(function: Function, mean: Array, spacing: float) -> Array:
    """A costly function of the mean, interpolated between points that are evenly spaced in its log."""
    position = np.log(np.clip(mean, 1e-10, 1e30)) / spacing
    below = np.floor(position)
    cell = (below - below.min()).astype(int)
    needed = np.flatnonzero(np.convolve(np.bincount(cell), [1, 1]))
    table = np.zeros(cell.max() + 2)
    table[needed] = function(np.exp((needed + below.min()) * spacing))
    return table[cell] + (position - below) * np.diff(table)[cell]


@dataclass(frozen=True)
class Law:
    """Symmetric errors, whose variance is a known function of the mean times an unknown scale."""

    family: Any

    discrete: ClassVar[bool] = False
    #: Whether the scale is the median absolute residual and scores need no correction.
    symmetric: ClassVar[bool] = True

    @property
    def free_dispersion(self) -> bool:
        """Whether a dispersion parameter is solved for along with the coefficients."""
        return False

    @property
    def is_linear(self) -> bool:
        return type(self.family.link).__name__.lower() == "identity"

    @property
    def is_gaussian(self) -> bool:
        return type(self.family).__name__ == "Gaussian"

    def mean(self, panel: Panel, coef: Array) -> tuple[Array, Array | float]:
        """The mean of each row, and its derivative in the predictor."""
        predictor = panel.predictor.value(coef)
        if self.is_linear:
            mean, slope = predictor, 1.0
        else:
            mean, slope = self.family.link.inverse(predictor), self.family.link.inverse_deriv(predictor)
        if not self.allows(mean).all():
            raise OutOfRange(
                "Some fitted means fall outside the range of the family. Use a link that respects the range, "
                "such as the log or logit, or give start_params."
            )
        return mean, slope

    def allows(self, mean: Array) -> Array:
        return np.isfinite(mean) if self.is_gaussian else (mean > 0) & (mean < np.inf)

    def interior(self, panel: Panel) -> Array:
        """The response, moved off the edge of its range so that the link is finite."""
        return panel.endog

    def room(self, mean: Array) -> Array:
        """Distance from the mean to the edge of its range."""
        return mean

    def spread(self, mean: Array, dispersion: float, trials: Array | None = None) -> Array | float:
        if self.is_gaussian:
            return math.sqrt(dispersion)
        return np.sqrt(dispersion * self.family.variance(mean))

    def stabilize(self, values: Array) -> Array:
        """A transform under which the variance is about constant."""
        return values

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        """Each row's mean of a function of its Pearson residual. The function is linear between the knots."""
        # Kinks in the mean need a fine table where the function is exact; a smooth one needs few points.
        spacing = 0.1 if len(knots) > 10 else 0.001
        if len(knots) <= 10 and len(mean) <= 4000:
            return self._expect_each(function, knots, mean, dispersion, trials)
        return _tabulated(lambda means: self._expect_each(function, knots, means, dispersion, None), mean, spacing)

    def _expect_each(
        self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None
    ) -> Array:
        points = np.concatenate([knots[:1] - 1, np.unique(knots), knots[-1:] + 1])
        values = function(points)
        slopes = np.diff(values) / np.diff(points)
        mean, trials = mean[:, None], None if trials is None else trials[:, None]
        spread = self.spread(mean, dispersion, trials)
        excess = self._stop_loss(mean + spread * points[1:-1], mean, dispersion, trials) / spread
        return values[1] - slopes[0] * points[1] + excess @ np.diff(slopes)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        raise NotImplementedError

    def dispersion(self, state: float) -> float:
        """The dispersion parameter for a value of the solver's unconstrained state."""
        return float(np.exp(state)) if self.free_dispersion else 1.0

    def state(self, variance_ratio: float, mean: Array) -> float:
        """A starting state, from the variance of the residuals relative to that at dispersion 1."""
        return float(np.log(variance_ratio))


class _ScaleFamily(Law):
    """A family whose Pearson residual has one distribution at every mean."""

    symmetric = False

    @property
    def free_dispersion(self) -> bool:
        return True

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        unit = 1.0 if self.is_gaussian else dispersion
        return np.broadcast_to(self._expect_each(function, knots, np.ones(1), unit, None), mean.shape)


class Normal(_ScaleFamily):
    """Normal errors, for a fit that solves for its scale."""

    def room(self, mean: Array) -> Array:
        return np.full_like(mean, np.inf)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        z = limit - mean
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)


class Gamma(_ScaleFamily):
    def stabilize(self, values: Array) -> Array:
        return np.log(values)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        scaled = np.maximum(limit, 0) / (mean * dispersion)
        return mean * special.gammaincc(1 / dispersion + 1, scaled) - limit * special.gammaincc(1 / dispersion, scaled)


class InverseGaussian(Law):
    symmetric = False

    @property
    def free_dispersion(self) -> bool:
        return True

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        # The residual's law depends on mean * dispersion alone, which has no units.
        return super().expect(function, knots, mean * dispersion, 1.0, None)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        positive = np.maximum(limit, 1e-12 * mean)
        low, high = ((positive / mean + sign) / np.sqrt(dispersion * positive) for sign in (-1, 1))
        tail = np.exp(-(low**2) / 2) * special.erfcx(high / np.sqrt(2)) / 2
        return (mean - limit) * special.ndtr(-low) + (mean + limit) * tail


class Poisson(Law):
    symmetric = False
    discrete = True

    def interior(self, panel: Panel) -> Array:
        return panel.endog + 0.3

    def spread(self, mean: Array, dispersion: float, trials: Array | None = None) -> Array:
        return np.sqrt(mean)

    def stabilize(self, values: Array) -> Array:
        return 2 * np.sqrt(values + 3 / 8)

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        rare = mean < 0.3
        if len(knots) <= 10 or not rare.any():
            return super().expect(function, knots, mean, dispersion, trials)

        # With rare events a redescending score is a small difference of large terms, too fine for pieces.
        def summed(means: Array) -> Array:
            counts = np.arange(25.0)[:, None]
            masses = self._mass(counts, means, dispersion)
            masses[-1] += 1 - masses.sum(axis=0)
            return (masses * function((counts - means) / self.spread(means, dispersion))).sum(axis=0)

        result = np.empty(len(mean))
        result[rare] = _tabulated(summed, mean[rare], 0.002)
        if not rare.all():
            result[~rare] = super().expect(function, knots, mean[~rare], dispersion, None)
        return result

    def _mass(self, count: Array, mean: Array, dispersion: float) -> Array:
        return np.exp(count * np.log(mean) - mean - special.gammaln(count + 1))

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        count = np.floor(np.maximum(limit, 0))
        inside = (mean - limit) * special.pdtrc(count, mean) + mean * self._mass(count, mean, dispersion)
        return np.where(limit < 0, mean - limit, inside)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The dispersion is alpha. When it is estimated, the state is ``log(1 + alpha * typical)``."""

    estimate_alpha: bool = False
    typical: float = 1.0

    @property
    def free_dispersion(self) -> bool:
        return self.estimate_alpha

    def dispersion(self, state: float) -> float:
        return max(float(np.expm1(state)), 1e-6) / self.typical if self.estimate_alpha else self.family.alpha

    def state(self, variance_ratio: float, mean: Array) -> float:
        return float(np.log(max(variance_ratio * (1 + np.median(mean)), 1.2)))

    def spread(self, mean: Array, dispersion: float, trials: Array | None = None) -> Array:
        return np.sqrt(mean * (1 + dispersion * mean))

    def _mass(self, count: Array, mean: Array, dispersion: float) -> Array:
        size = 1 / dispersion
        log_mass = count * np.log(mean / (mean + size)) - size * np.log1p(mean / size) - special.betaln(count + 1, size)
        return np.exp(log_mass) / (count + size)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        count, size = np.floor(np.maximum(limit, 0)), 1 / dispersion
        inside = (mean - limit) * special.betainc(count + 1, size, mean / (mean + size))
        inside += mean * (1 + dispersion * count) * self._mass(count, mean, dispersion)
        return np.where(limit < 0, mean - limit, inside)


class Binomial(Law):
    """The response is the share of successes among ``trials``, or 0 and 1."""

    symmetric = False
    discrete = True

    def allows(self, mean: Array) -> Array:
        return (mean > 0) & (mean < 1)

    def mean(self, panel: Panel, coef: Array) -> tuple[Array, Array | float]:
        predictor = panel.predictor.value(coef)
        mean, slope = self.family.link.inverse(predictor), self.family.link.inverse_deriv(predictor)
        if not ((mean >= 0) & (mean <= 1)).all():
            return super().mean(panel, coef)
        return np.clip(mean, 1e-11, 1 - 1e-11), np.nan_to_num(slope)

    def interior(self, panel: Panel) -> Array:
        trials = 1 if panel.trials is None else panel.trials
        return (panel.endog * trials + 0.3) / (trials + 0.6)

    def room(self, mean: Array) -> Array:
        return np.minimum(mean, 1 - mean)

    def spread(self, mean: Array, dispersion: float, trials: Array | None = None) -> Array:
        return np.sqrt(mean * (1 - mean) / (1 if trials is None else trials))

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        spread = self.spread(mean, 1, trials)
        if trials is None:
            return mean * function((1 - mean) / spread) + (1 - mean) * function(-mean / spread)
        if trials.max() > len(knots):
            return self._expect_each(function, knots, mean, dispersion, trials)
        counts = np.arange(trials.max() + 1)[:, None]
        return (_binomial_mass(counts, trials, mean) * function((counts / trials - mean) / spread)).sum(axis=0)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        assert trials is not None
        count = np.clip(np.floor(limit * trials), 0, trials - 1)
        inside = (mean - limit) * special.betainc(count + 1, trials - count, mean)
        inside += mean * (1 - count / trials) * _binomial_mass(count, trials, mean)
        return np.where(limit < 0, mean - limit, np.where(limit < 1, inside, 0))


def _binomial_mass(count: Array, trials: Array, chance: Array) -> Array:
    failures = np.maximum(trials - count, 0)
    log_mass = count * np.log(chance) + failures * np.log1p(-chance) - special.betaln(count + 1, failures + 1)
    return np.where(count <= trials, np.exp(log_mass) / (trials + 1), 0)
