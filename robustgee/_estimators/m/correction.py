"""Scores and dispersion equations that have mean zero under a family (Cantoni and Ronchetti, 2001)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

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
# Relative steps of the numerical derivatives in the mean, and in the dispersion and shape.
_MEAN_STEP, _NUISANCE_STEP = 1e-4, 1e-3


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
        """``state`` is the law's: nothing, or that of its dispersion and then any shape."""
        law = law.with_shape(state[1]) if len(state) > 1 else law
        return cls(panel, law, norm, mean, law.dispersion(state[0] if len(state) else 0))

    @cached_property
    def spread(self) -> Array | float:
        return self.law.spread(self.mean, self.dispersion, self.panel.trials)

    @cached_property
    def residuals(self) -> Array:
        return (self.panel.endog - self.mean) / self.spread

    def expect(self, function: Function, knots: Array) -> Array:
        return self.law.expect(function, knots, self.mean, self.dispersion, self.panel.trials)

    def scores(self) -> Array:
        z = self.residuals
        if not self.norm.downweights or self.law.symmetric:
            return self.norm.psi(z)
        bias = self.expect(self.norm.psi, self.norm.psi_knots())
        return self.norm.psi(z) - bias * self.presence

    @cached_property
    def presence(self) -> Array | float:
        """1, falling to 0 for the rows that a redescending norm has rejected beyond doubt."""
        if not self.norm.redescending:
            return 1.0
        far = np.abs(self.panel.endog - self.mean) / np.maximum(self.spread, self.law.least_step(self.panel.trials))
        return np.clip((_FADED - far) / (_FADED - _FADING), 0, 1)

    def score_variances(self) -> Array:
        if not self.norm.downweights:
            return np.ones(len(self.mean))
        knots = self.norm.psi_knots()
        fine = knots if len(knots) > FEW_KNOTS else knots[-1] * _GRID
        squares = self.expect(lambda z: self.norm.psi(z) ** 2, fine)
        return np.maximum(squares - self.expect(self.norm.psi, knots) ** 2, 0)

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
            return huber.psi(z) ** 2, self.expect(lambda x: huber.psi(x) ** 2, huber.c * _GRID)
        knots, weights = _BIWEIGHT.c * _GRID, _BIWEIGHT.weights(z)
        ratio = self.expect(lambda x: x * _BIWEIGHT.psi(x), knots) / self.expect(_BIWEIGHT.weights, knots)
        return weights * z * z, weights * ratio * (1 - self.panel.predictor.n_coef / len(z))

    def shape_terms(self, excess: Array) -> tuple[Array, Array]:
        terms, slopes = self.law.shape_terms(self.panel.endog, self.mean, self.dispersion, excess)
        return terms * self.presence, slopes * self.presence

    def nuisance_terms(self, with_shape: bool) -> Array:
        """(N, q): each row's terms in the equations for the dispersion, and perhaps the shape."""
        excess = np.subtract(*self.squares())
        return np.column_stack([excess, self.shape_terms(excess)[0]]) if with_shape else excess[:, None]

    def nudged(self) -> list[Self]:
        """The same at a slightly larger dispersion, and at another shape if that is free and off its bounds."""
        found, shape = [replace(self, dispersion=self.dispersion * (1 + _NUISANCE_STEP))], self.law.shape
        if shape and shape.lowest < shape.value < shape.highest - _NUISANCE_STEP:
            law = self.law.with_shape(shape.value + _NUISANCE_STEP)
            found.append(
                replace(self, law=law, dispersion=self.dispersion * law.dispersion(0) / self.law.dispersion(0))
            )
        return found

    def moved(self, sign: int) -> tuple[Self, Array]:
        """The same at slightly different means, and the size of the moves."""
        shift = _MEAN_STEP * np.minimum(self.spread, self.law.room(self.mean))
        return replace(self, mean=self.mean + sign * shift), shift
