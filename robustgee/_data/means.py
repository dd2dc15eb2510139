"""The predictor as a function of the caller's parameters, for the rows fitted and for new ones."""

from dataclasses import dataclass

import numpy as np

from robustgee._data.curves import NonlinearMean
from robustgee._data.predictor import Curve
from robustgee._typing import Array


class LinearFunction:
    def value(self, params: Array, exog: Array) -> Array:
        return exog @ params

    def gradient(self, params: Array, exog: Array) -> Array:
        return exog


@dataclass(frozen=True)
class CurveFunction:
    """A user's mean, with its output checked and its derivatives supplied."""

    mean: NonlinearMean

    def value(self, params: Array, exog: Array) -> Array:
        value = np.asarray(self.mean.func(params, exog), dtype=float)
        if value.shape not in ((len(exog),), (len(exog), 1)):
            raise ValueError(
                f"The nonlinear mean must return one value for each of the {len(exog)} rows, not shape {value.shape}. "
                f"It is given exog with {exog.shape[1]} columns, the intercept included unless the formula removes it."
            )
        return value.reshape(len(exog))

    def gradient(self, params: Array, exog: Array) -> Array:
        if self.mean.jac is not None:
            gradient = np.asarray(self.mean.jac(params, exog), dtype=float)
            if gradient.shape != (len(exog), len(params)):
                raise ValueError(f"jac must return shape {(len(exog), len(params))}, not {gradient.shape}.")
            return gradient
        floors = 0.01 * self.mean._FLOOR * np.array([abs(value) or 1 for value in self.mean.start.values()])
        steps, value = np.diag(1e-5 * np.maximum(np.abs(params), floors)), self.value(params, exog)
        return np.column_stack([self._derivative(params, step, exog, value) for step in steps])

    def _derivative(self, params: Array, step: Array, exog: Array, value: Array) -> Array:
        """A central difference. The step shrinks while the curve bends within it, as for a location far from 0."""
        for shrunk in step * 0.05 ** np.arange(5)[:, None]:
            above, below = self.value(params + shrunk, exog), self.value(params - shrunk, exog)
            bend = np.abs(above - 2 * value + below).max() - 1e-13 * np.abs(value).max()
            if not bend > 1e-3 * np.abs(above - below).max():
                break
        return (above - below) / ((params + shrunk) - (params - shrunk)).sum()

    def predictor(self, exog: Array, offset: Array | None, target: Array) -> Curve:
        """The curve at its starting values, in a basis where each coefficient moves it about equally."""
        with np.errstate(all="ignore"):
            start = self.mean._start(exog, target)
            value, gradient = self.value(start, exog), self.gradient(start, exog)
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise ValueError("The nonlinear mean is not finite at its starting values. Give others in start.")
        size = np.sqrt((gradient**2).mean(axis=0))
        if not size.all():
            raise ValueError(
                f"The nonlinear mean does not change with {self.mean.names[int(size.argmin())]!r} at its starting "
                "values. Give others in start, and check which columns of exog the function reads: the first is the "
                "intercept unless the formula removes it."
            )
        return Curve(exog, offset, start, np.diag(1 / size), self.value, self.gradient)
