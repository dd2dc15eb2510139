"""Means that are nonlinear in their parameters."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from robustgee._numerics.scales import median, typical_deviation
from robustgee._pickling import pickled_as
from robustgee._typing import Array

# A ready-made curve starts from the shape that best fits this share of the rows.
_KEPT = 0.8


@pickled_as("NonlinearMean")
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

    #: Scales the starting values into the least size on which a numerical derivative bases its step.
    _FLOOR = 1.0

    def __init__(
        self,
        func: Callable[[Array, Array], ArrayLike],
        start: Mapping[str, float],
        jac: Callable[[Array, Array], ArrayLike] | None = None,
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
        n_kept = int(len(x) * _KEPT + 1e-9) + 1

        def fit(params: Array) -> tuple[float, Array]:
            shape = np.maximum(self._shape(params, x), 1e-100)
            height = median(target / shape, shape)
            return np.sort(np.abs(target - height * shape))[:n_kept].sum(), np.append(height, params)

        return min(map(fit, self._grid(np.geomspace(x.min() / 3, 3 * x.max(), 12))), key=lambda found: found[0])[1]


@pickled_as("MichaelisMenten")
class MichaelisMenten(_ReadyMade):
    """The saturation curve ``vmax * x / (km + x)``, in the formula's one covariate. It needs no start."""

    _names = ("vmax", "km")

    def _shape(self, params: Array, x: Array) -> Array:
        return x / (params[0] + x)

    def _grid(self, typical: Array) -> Array:
        return typical[:, None]


@pickled_as("Bateman")
class Bateman(_ReadyMade):
    """Absorption and elimination: ``a * ka / (ka - ke) * (exp(-ke * t) - exp(-ka * t))``. It needs no start.

    ``a`` is dose over volume. Swapping the two rates gives the same curve; the search starts at ``ka > ke``.
    """

    _names = ("a", "ka", "ke")

    def _shape(self, params: Array, x: Array) -> Array:
        # Written so that it stays exact as the two rates meet.
        return params[0] * x * np.exp(-params.min() * x) * special.exprel(-np.ptp(params) * x)

    def _grid(self, typical: Array) -> Array:
        slower, faster = np.tril_indices(len(typical), -1)
        return 1 / np.column_stack([typical[faster], typical[slower]])


def check_mean(mean: NonlinearMean | None) -> NonlinearMean | None:
    if not (mean is None or isinstance(mean, NonlinearMean)):
        raise TypeError(f"mean must be an instance of robustgee.NonlinearMean, not {mean!r}.")
    return mean
