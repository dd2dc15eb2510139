"""The predictor as a function of the caller's parameters, for the rows fitted and for new ones."""

from dataclasses import dataclass

import numpy as np

from robustgee._data.predictors.curves import NonlinearMean
from robustgee._data.predictors.predictor import Curve
from robustgee._typing import Array

# The first step of a numerical derivative, as a share of the parameter.
_RELATIVE_STEP = 1e-5
# The factors on that step that are tried in turn.
_STEP_FACTORS = 0.05 ** np.arange(5)


class LinearFunction:
    """The linear predictor ``exog @ params``."""

    def value(self, params: Array, exog: Array) -> Array:
        return exog @ params

    def gradient(self, params: Array, exog: Array) -> Array:
        return exog


@dataclass(frozen=True)
class CurveFunction:
    """A nonlinear mean, with checks on what it returns, and with numerical derivatives if it has none of its own."""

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
        """(N, p): the derivatives of the mean with respect to each parameter."""
        if self.mean.jac is not None:
            gradient = np.asarray(self.mean.jac(params, exog), dtype=float)
            if gradient.shape != (len(exog), len(params)):
                raise ValueError(f"jac must return shape {(len(exog), len(params))}, not {gradient.shape}.")
            return gradient
        start_sizes = np.array([abs(value) or 1 for value in self.mean.start.values()])
        floors = 0.01 * self.mean._FLOOR * start_sizes
        steps = np.diag(_RELATIVE_STEP * np.maximum(np.abs(params), floors))
        value = self.value(params, exog)
        return np.column_stack([self._derivative(params, step, exog, value) for step in steps])

    def _derivative(self, params: Array, first_step: Array, exog: Array, value: Array) -> Array:
        """A central difference along a step that moves one parameter. ``value`` is the curve at ``params``.

        The step shrinks for as long as the curve bends within it, as it does for a location parameter far from 0.
        """
        rounding = 1e-13 * np.abs(value).max()
        for factor in _STEP_FACTORS:
            step = first_step * factor
            above = self.value(params + step, exog)
            below = self.value(params - step, exog)
            second_difference = np.abs(above - 2 * value + below).max() - rounding
            first_difference = np.abs(above - below).max()
            is_bent = second_difference > 1e-3 * first_difference
            if not is_bent:
                break
        # After rounding, the distance between the two points may not be twice the step.
        distance = ((params + step) - (params - step)).sum()
        return (above - below) / distance

    def predictor(self, exog: Array, offset: Array | None, target: Array) -> Curve:
        """The curve with its starting values as origin, in a basis where each coefficient moves it about equally."""
        with np.errstate(all="ignore"):
            start = self.mean._start(exog, target)
            value = self.value(start, exog)
            gradient = self.gradient(start, exog)
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise ValueError("The nonlinear mean is not finite at its starting values. Give others in start.")
        sensitivities = np.sqrt((gradient**2).mean(axis=0))
        if not sensitivities.all():
            name = self.mean.names[int(sensitivities.argmin())]
            raise ValueError(
                f"The nonlinear mean does not change with {name!r} at its starting values. Give others in start, and "
                "check which columns of exog the function reads: the first is the intercept unless the formula "
                "removes it."
            )
        return Curve(exog, offset, start, np.diag(1 / sensitivities), self.value, self.gradient)
