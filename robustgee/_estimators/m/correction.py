"""Scores and dispersion equations that have mean zero under a family (Cantoni and Ronchetti, 2001)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustgee._data.panel import Panel
from robustgee._families.laws import FEW_KNOTS, Function, Law
from robustgee._typing import Array
from robustgee.norms import Huber, Norm, Tukey

_BIWEIGHT = Tukey()
_GRID = np.linspace(-1, 1, 61) * np.abs(np.linspace(-1, 1, 61)) ** 0.5
# A rejected outlier must not pull through the correction either, so that fades out between these distances.
# The families themselves almost never reach so far, in standard deviations and in counts.
_FADING, _FADED = 7.0, 9.0
# Overdispersion is material from this ratio of variances, and clear from this many standard errors.
_MATERIAL, _CLEAR = 1.25, 3.0


@dataclass(frozen=True)
class Corrected:
    """The residuals of a panel at given means and dispersion, and the functions of them that a fit needs."""

    panel: Panel
    law: Law
    norm: Norm
    mean: Array
    dispersion: float

    @cached_property
    def spread(self) -> Array | float:
        return self.law.spread(self.mean, self.dispersion, self.panel.trials)

    @cached_property
    def residuals(self) -> Array:
        return (self.panel.endog - self.mean) / self.spread

    def _expect(self, function: Function, knots: Array) -> Array:
        return self.law.expect(function, knots, self.mean, self.dispersion, self.panel.trials)

    def scores(self) -> Array:
        z = self.residuals
        if not self.norm.downweights or self.law.symmetric:
            return self.norm.psi(z)
        bias = self._expect(self.norm.psi, self.norm.psi_knots())
        if self.norm.redescending:
            far = np.abs(self.panel.endog - self.mean) / np.maximum(self.spread, self.law.least_step(self.panel.trials))
            bias = bias * np.clip((_FADED - far) / (_FADED - _FADING), 0, 1)
        return self.norm.psi(z) - bias

    def score_variances(self) -> Array:
        if not self.norm.downweights:
            return np.ones(len(self.mean))
        knots = self.norm.psi_knots()
        fine = knots if len(knots) > FEW_KNOTS else knots[-1] * _GRID
        return self._expect(lambda z: self.norm.psi(z) ** 2, fine) - self._expect(self.norm.psi, knots) ** 2

    def squares(self) -> tuple[Array, Array]:
        """Each row's bounded squared residual and what it should be. The dispersion makes the sums agree.

        Monotone norms use Huber's proposal 2. Redescending norms use a biweighted variance, in which
        far outliers have no part.
        """
        z = self.residuals
        if not self.norm.downweights:
            return z * z, np.full(len(z), 1 - self.panel.predictor.n_coef / len(z))
        if not self.norm.redescending:
            huber = self.norm if isinstance(self.norm, Huber) else Huber()
            return huber.psi(z) ** 2, self._expect(lambda x: huber.psi(x) ** 2, huber.c * _GRID)
        knots, weights = _BIWEIGHT.c * _GRID, _BIWEIGHT.weights(z)
        ratio = self._expect(lambda x: x * _BIWEIGHT.psi(x), knots) / self._expect(_BIWEIGHT.weights, knots)
        return weights * z * z, weights * ratio * (1 - self.panel.predictor.n_coef / len(z))


def overdispersion(panel: Panel, law: Law, mean: Array) -> float | None:
    """The inliers' variance over the family's, if it is clearly and materially above 1."""
    observed, expected = Corrected(panel, law, _BIWEIGHT, mean, 1.0).squares()
    excess = panel.sums(observed - expected)
    ratio = float(observed.sum() / expected.sum())
    return ratio if ratio > _MATERIAL and excess.sum() > _CLEAR * excess.std() * np.sqrt(len(excess)) else None
