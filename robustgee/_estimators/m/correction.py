"""Scores and dispersion equations that have mean zero under a family (Cantoni and Ronchetti, 2001)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._families.laws import FEW_KNOTS, Function, Law
from robustgee._typing import Array
from robustgee.norms import Huber, Norm, Tukey

# Its weights define the dispersion under every redescending norm.
_BIWEIGHT = Tukey()
# Knots from -1 to 1, closer together near zero, at which a curved function such as psi**2 is cut into straight pieces.
_GRID = np.linspace(-1, 1, 61) * np.abs(np.linspace(-1, 1, 61)) ** 0.5
# A rejected outlier must have no influence through the correction either, so that starts to fade at this distance.
# The families themselves almost never reach so far, in standard deviations and in counts.
_FADING = 7.0
# At this distance the correction is gone.
_FADED = 9.0
# The relative step of the numerical derivatives with respect to the mean.
_MEAN_STEP = 1e-4
# The step of those with respect to the dispersion, where it is relative, and to the shape.
_NUISANCE_STEP = 1e-3


@dataclass(frozen=True)
class Corrected:
    """The residuals of a panel at given means and dispersion, and the functions of them that a fit needs."""

    panel: Panel
    law: Law
    norm: Norm
    mean: Array
    dispersion: float

    @classmethod
    def of(cls, panel: Panel, law: Law, norm: Norm, mean: Array, state: Array) -> Self:
        """Build it from the law's ``state``, which is empty, or holds that of the dispersion and then any shape."""
        if len(state) > 1:
            law = law.with_shape(state[1])
        dispersion = law.dispersion(state[0] if len(state) else 0)
        return cls(panel, law, norm, mean, dispersion)

    @cached_property
    def spread(self) -> Array | float:
        return self.law.spread(self.mean, self.dispersion, self.panel.trials)

    @cached_property
    def residuals(self) -> Array:
        """The Pearson residuals."""
        return (self.panel.endog - self.mean) / self.spread

    def expect(self, function: Function, knots: Array) -> Array:
        """Each row's expectation, under the law, of a function of its Pearson residual."""
        return self.law.expect(function, knots, self.mean, self.dispersion, self.panel.trials)

    def scores(self) -> Array:
        """The corrected scores ``psi(z) - E[psi(z)]``."""
        z = self.residuals
        if not self.norm.downweights or self.law.symmetric:
            return self.norm.psi(z)
        bias = self.expect(self.norm.psi, self.norm.psi_knots())
        return self.norm.psi(z) - bias * self.presence

    @cached_property
    def presence(self) -> Array | float:
        """The share of its correction that each row keeps.

        It is 1, and falls to 0 for the rows that a redescending norm has rejected beyond doubt.
        """
        if not self.norm.redescending:
            return 1.0
        smallest_step = self.law.least_step(self.panel.trials)
        distance = np.abs(self.panel.endog - self.mean) / np.maximum(self.spread, smallest_step)
        return np.clip((_FADED - distance) / (_FADED - _FADING), 0, 1)

    def score_variances(self) -> Array:
        """The variance of each row's score under the law, ``E[psi**2] - E[psi]**2``."""
        if not self.norm.downweights:
            return np.ones(len(self.mean))
        knots = self.norm.psi_knots()
        # The square of a piecewise linear psi is curved, and so needs more knots than its corners.
        fine_knots = knots if len(knots) > FEW_KNOTS else knots[-1] * _GRID
        mean_squares = self.expect(lambda z: self.norm.psi(z) ** 2, fine_knots)
        return np.maximum(mean_squares - self.expect(self.norm.psi, knots) ** 2, 0)

    def squares(self) -> tuple[Array, Array]:
        """Each row's bounded squared residual, and its expected value. The dispersion makes their sums agree.

        Monotone norms use Huber's proposal 2. Redescending norms use a biweighted variance, in which
        far outliers have no part.
        """
        z = self.residuals
        residual_df_share = 1 - self.panel.predictor.n_coef / len(z)
        if not self.norm.downweights:
            return z * z, np.full(len(z), residual_df_share)
        if not self.norm.redescending:
            huber = self.norm if isinstance(self.norm, Huber) else Huber()
            return huber.psi(z) ** 2, self.expect(lambda x: huber.psi(x) ** 2, huber.c * _GRID)
        # With biweights w, the weighted mean of z**2 is matched to E[w z**2] / E[w].
        knots = _BIWEIGHT.c * _GRID
        weights = _BIWEIGHT.weights(z)
        expected = self.expect(lambda x: x * _BIWEIGHT.psi(x), knots) / self.expect(_BIWEIGHT.weights, knots)
        return weights * z * z, weights * expected * residual_df_share

    def shape_terms(self, excess: Array) -> tuple[Array, Array]:
        """The terms and slopes of the law's equation for its shape, without the rejected outliers."""
        terms, slopes = self.law.shape_terms(self.panel.endog, self.mean, self.dispersion, excess)
        return terms * self.presence, slopes * self.presence

    def nuisance_terms(self, with_shape: bool) -> Array:
        """Each row's terms, (N, q), in the equation for the dispersion and, if asked, in that for the shape."""
        excess = np.subtract(*self.squares())  # Observed less expected.
        if not with_shape:
            return excess[:, None]
        return np.column_stack([excess, self.shape_terms(excess)[0]])

    def nudged(self) -> list[Self]:
        """Copies for numerical derivatives, each with one nuisance parameter slightly larger.

        The first moves the dispersion. A second moves the shape, if that is free and off its bounds.
        """
        copies = [replace(self, dispersion=self.dispersion * (1 + _NUISANCE_STEP))]
        shape = self.law.shape
        if shape and shape.lowest < shape.value < shape.highest - _NUISANCE_STEP:
            law = self.law.with_shape(shape.value + _NUISANCE_STEP)
            # The state of the dispersion is held fixed, so the dispersion itself moves with the shape.
            dispersion = self.dispersion * law.dispersion(0) / self.law.dispersion(0)
            copies.append(replace(self, law=law, dispersion=dispersion))
        return copies

    def moved(self, sign: int) -> tuple[Self, Array]:
        """A copy with each mean moved slightly in the direction of the sign, and the sizes of the moves."""
        shift = _MEAN_STEP * np.minimum(self.spread, self.law.room(self.mean))
        return replace(self, mean=self.mean + sign * shift), shift
