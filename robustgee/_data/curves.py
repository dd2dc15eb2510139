"""Means that are nonlinear in their parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from robustgee._data.predictor import Curve
from robustgee._numerics.scales import median, typical_deviation
from robustgee._typing import Array


class NonlinearMean:
    """A mean function for ``robust_gee`` and ``rank_gee``.

    Parameters
    ----------
    func : callable
        ``func(params, exog)`` returns one value per row. ``params`` is an array in the order of
        ``start``, and ``exog`` is the formula's design matrix, whose first column is the intercept
        unless the formula removes it, as ``"y ~ 0 + x"`` does. Under a link it gives the predictor.
    start : dict
        The parameters' names and starting values.
    jac : callable, optional
        ``jac(params, exog)`` returns the derivatives, one column per parameter. The default is
        central differences.
    """

    __module__ = "robustgee"
    #: Scales the starting values into the least size on which a numerical derivative bases its step.
    _FLOOR = 1.0

    def __init__(
        self,
        func: Callable[[Array, Array], Any],
        start: Mapping[str, float],
        jac: Callable[[Array, Array], Any] | None = None,
    ) -> None:
        if not callable(func) or not (jac is None or callable(jac)):
            raise TypeError("func and jac must be functions of (params, exog).")
        if not isinstance(start, Mapping) or not start or not np.isfinite(list(start.values())).all():
            raise ValueError("start must be a dict of named, finite starting values, like {'top': 10, 'rate': 0.5}.")
        self.func, self.start, self.jac = func, dict(start), jac

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.start]

    def _start(self, exog: Array, target: Array) -> Array:
        return np.array(list(self.start.values()), dtype=float)

    def _value(self, params: Array, exog: Array) -> Array:
        value = np.asarray(self.func(params, exog), dtype=float)
        if value.shape not in ((len(exog),), (len(exog), 1)):
            raise ValueError(
                f"The nonlinear mean must return one value for each of the {len(exog)} rows, not shape {value.shape}. "
                f"It is given exog with {exog.shape[1]} columns, the intercept included unless the formula removes it."
            )
        return value.reshape(len(exog))

    def _gradient(self, params: Array, exog: Array) -> Array:
        if self.jac is not None:
            gradient = np.asarray(self.jac(params, exog), dtype=float)
            if gradient.shape != (len(exog), len(params)):
                raise ValueError(f"jac must return shape {(len(exog), len(params))}, not {gradient.shape}.")
            return gradient
        floors = 0.01 * self._FLOOR * np.array([abs(value) or 1 for value in self.start.values()])
        steps, value = np.diag(1e-5 * np.maximum(np.abs(params), floors)), self._value(params, exog)
        return np.column_stack([self._derivative(params, step, exog, value) for step in steps])

    def _derivative(self, params: Array, step: Array, exog: Array, value: Array) -> Array:
        """A central difference. The step shrinks while the curve bends within it, as for a location far from 0."""
        for shrunk in step * 0.05 ** np.arange(5)[:, None]:
            above, below = self._value(params + shrunk, exog), self._value(params - shrunk, exog)
            bend = np.abs(above - 2 * value + below).max() - 1e-13 * np.abs(value).max()
            if not bend > 1e-3 * np.abs(above - below).max():
                break
        return (above - below) / ((params + shrunk) - (params - shrunk)).sum()

    def _predictor(self, exog: Array, offset: Array | None, target: Array) -> Curve:
        """The curve at its starting values, in a basis where each coefficient moves it about equally."""
        with np.errstate(all="ignore"):
            start = self._start(exog, target)
            value, gradient = self._value(start, exog), self._gradient(start, exog)
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise ValueError("The nonlinear mean is not finite at its starting values. Give others in start.")
        size = np.sqrt((gradient**2).mean(axis=0))
        if not size.all():
            raise ValueError(
                f"The nonlinear mean does not change with {self.names[int(size.argmin())]!r} at its starting values. "
                "Give others in start, and check which columns of exog the function reads: the first is the "
                "intercept unless the formula removes it."
            )
        return Curve(exog, offset, start, np.diag(1 / size), self._value, self._gradient)


class _ReadyMade(NonlinearMean):
    """A curve ``height * shape(x)`` in one covariate, started from the best of a grid of shapes."""

    _FLOOR = 1e-200
    _names: tuple[str, ...]

    def __init__(self) -> None:
        self.jac = None

    @property
    def start(self) -> dict[str, float]:  # type: ignore[override]
        return dict.fromkeys(self._names, 1.0)

    def func(self, params: Array, exog: Array) -> Array:
        return params[0] * self._shape(params[1:], exog[:, -1])

    def _shape(self, params: Array, x: Array) -> Array:
        raise NotImplementedError

    def _grid(self, typical: Array) -> Array:
        raise NotImplementedError

    def _start(self, exog: Array, target: Array) -> Array:
        x = exog[:, -1]
        if np.ptp(exog[:, :-1], axis=0).any() or x.min() < 0 or not np.ptp(x):
            raise ValueError(
                f"{type(self).__name__} takes one covariate that varies and is not negative, as in 'y ~ x'."
            )
        rows = np.argsort(x + 1e-9 * np.ptp(x) * np.tanh(target / (typical_deviation(target) or 1)))
        rows = rows[x[rows] > 0]
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), 500)).astype(int)]
        x, target = x[rows], target[rows]

        def fit(params: Array) -> tuple[float, Array]:
            shape = np.maximum(self._shape(params, x), 1e-100)
            height = median(target / shape, shape)
            return np.sort(np.abs(target - height * shape))[: len(x) * 4 // 5 + 1].sum(), np.append(height, params)

        return min(map(fit, self._grid(np.geomspace(x.min() / 3, 3 * x.max(), 12))), key=lambda found: found[0])[1]


class MichaelisMenten(_ReadyMade):
    """The saturation curve ``vmax * x / (km + x)``, in the formula's one covariate. It needs no start."""

    __module__ = "robustgee"
    _names = ("vmax", "km")

    def _shape(self, params: Array, x: Array) -> Array:
        return x / (params[0] + x)

    def _grid(self, typical: Array) -> Array:
        return typical[:, None]


class Bateman(_ReadyMade):
    """Absorption and elimination: ``a * ka / (ka - ke) * (exp(-ke * t) - exp(-ka * t))``. It needs no start.

    ``a`` is dose over volume. Swapping the two rates gives the same curve; the search starts at ``ka > ke``.
    """

    __module__ = "robustgee"
    _names = ("a", "ka", "ke")

    def _shape(self, params: Array, x: Array) -> Array:
        # Written so that it stays exact as the two rates meet.
        return params[0] * x * np.exp(-params.min() * x) * special.exprel(-np.ptp(params) * x)

    def _grid(self, typical: Array) -> Array:
        slower, faster = np.tril_indices(len(typical), -1)
        return 1 / np.column_stack([typical[faster], typical[slower]])
