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
# The most rows on which the shapes are compared.
_MOST_ROWS = 500
# The number of values that are tried for each parameter of the shape.
_GRID_SIZE = 12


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

    See Also
    --------
    MichaelisMenten, Bateman : Curves that find their own starting values.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> data = rg.datasets.simulate(200, 6, dispersion=0.1)
    >>> data["level"] = 20 * np.exp(-0.4 * data.t) + (data.y - data["mean"])
    >>> def decay(params, exog):
    ...     return params[0] * np.exp(-params[1] * exog[:, 0])
    >>> mean = rg.NonlinearMean(decay, start={"top": 10, "rate": 1})
    >>> results = smf.robust_gee("level ~ 0 + t", "subject", data, mean=mean).fit()
    >>> print(f"{results.params['top']:.0f} {results.params['rate']:.1f}")
    20 0.4
    """

    #: The step of a numerical derivative is proportional to the parameter, down to a floor. That floor is
    #: proportional to the parameter's starting value and to this factor.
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
        self.func = func
        self.start = dict(start)
        self.jac = jac

    @property
    def names(self) -> list[str]:
        """The names of the parameters, in the order of ``params``."""
        return [str(name) for name in self.start]

    def _start(self, exog: Array, target: Array) -> Array:
        """The starting values for a fit in which the curve should come near to ``target``."""
        return np.array(list(self.start.values()), dtype=float)


class _ReadyMade(NonlinearMean):
    """A curve ``height * shape(x)`` in one covariate, started from the best of a grid of shapes."""

    # ``start`` holds placeholders that say nothing about the units, so the steps have next to no floor.
    _FLOOR = 1e-200
    _names: tuple[str, ...]

    def __init__(self) -> None:
        self.jac = None

    @property
    def start(self) -> dict[str, float]:  # type: ignore[override]
        return dict.fromkeys(self._names, 1.0)

    def func(self, params: Array, exog: Array) -> Array:
        """Evaluate the curve.

        Parameters
        ----------
        params : array
            The parameters, in the order of ``names``.
        exog : array (N, p)
            The design matrix, whose last column is the covariate.
        """
        return params[0] * self._shape(params[1:], exog[:, -1])

    def _shape(self, params: Array, x: Array) -> Array:
        """The curve with a height of 1. ``params`` are the parameters after the height."""
        raise NotImplementedError

    def _grid(self, typical: Array) -> Array:
        """The parameters of the shapes to try, one set to a row, given ascending values on the scale of x."""
        raise NotImplementedError

    def _start(self, exog: Array, target: Array) -> Array:
        """The curve of the grid that has the least trimmed sum of absolute residuals."""
        x = exog[:, -1]
        others_vary = np.ptp(exog[:, :-1], axis=0).any()
        if others_vary or x.min() < 0 or np.ptp(x) == 0:
            raise ValueError(
                f"{type(self).__name__} takes one covariate that varies and is not negative, as in 'y ~ x'."
            )
        rows = _sample_rows(x, target)
        x = x[rows]
        target = target[rows]
        n_kept = int(len(x) * _KEPT + 1e-9) + 1

        def fit(shape_params: Array) -> tuple[float, Array]:
            shape = np.maximum(self._shape(shape_params, x), 1e-100)
            height = median(target / shape, shape)  # This weighted median minimises the sum of absolute residuals.
            loss = np.sort(np.abs(target - height * shape))[:n_kept].sum()
            return loss, np.append(height, shape_params)

        grid = self._grid(np.geomspace(x.min() / 3, 3 * x.max(), _GRID_SIZE))
        _, params = min(map(fit, grid), key=lambda candidate: candidate[0])
        return params


def _sample_rows(x: Array, target: Array) -> Array:
    """Rows with positive x, evenly spaced in the order of x. The target breaks ties, so the rows' order cannot."""
    target_scale = typical_deviation(target) or 1
    rows = np.argsort(x + 1e-9 * np.ptp(x) * np.tanh(target / target_scale))
    rows = rows[x[rows] > 0]
    picks = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)
    return rows[picks]


@pickled_as("MichaelisMenten")
class MichaelisMenten(_ReadyMade):
    """The saturation curve ``vmax * x / (km + x)``, as a mean for ``robust_gee`` and ``rank_gee``.

    ``x`` is the formula's one covariate, which must not be negative. ``vmax`` is the level that the curve approaches,
    and ``km`` is the ``x`` at which it reaches half of that. The class takes no arguments, since it finds its own
    starting values.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> data = rg.datasets.simulate(200, 6, dispersion=0.1)
    >>> data["dose"] = 2.0**data.t
    >>> data["rate"] = 50 * data.dose / (4 + data.dose) + (data.y - data["mean"])
    >>> results = smf.robust_gee("rate ~ dose", "subject", data, mean=rg.MichaelisMenten()).fit()
    >>> results.params.round().to_dict()
    {'vmax': 50.0, 'km': 4.0}
    """

    _names = ("vmax", "km")

    def _shape(self, params: Array, x: Array) -> Array:
        km = params[0]
        return x / (km + x)

    def _grid(self, typical: Array) -> Array:
        return typical[:, None]


@pickled_as("Bateman")
class Bateman(_ReadyMade):
    """Absorption and elimination of a dose, as a mean for ``robust_gee`` and ``rank_gee``.

    The curve is ``a * ka / (ka - ke) * (exp(-ke * t) - exp(-ka * t))``. ``t`` is the formula's one covariate, which
    must not be negative. ``a`` is dose over volume, ``ka`` the rate of absorption and ``ke`` the rate of elimination.
    The class takes no arguments, since it finds its own starting values.

    Notes
    -----
    Swapping the two rates gives the same curve with another ``a``. The search starts at ``ka > ke``.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> data = rg.datasets.simulate(200, 8, dispersion=0.01)
    >>> curve = 10 * 1.5 / (1.5 - 0.2) * (np.exp(-0.2 * data.t) - np.exp(-1.5 * data.t))
    >>> data["level"] = curve + (data.y - data["mean"])
    >>> results = smf.robust_gee("level ~ t", "subject", data, mean=rg.Bateman()).fit()
    >>> results.params.round(1).to_dict()
    {'a': 10.0, 'ka': 1.5, 'ke': 0.2}
    """

    _names = ("a", "ka", "ke")

    def _shape(self, params: Array, x: Array) -> Array:
        # With exprel(z) = (exp(z) - 1) / z, this form stays exact as the two rates meet.
        ka = params[0]
        slower_rate = params.min()
        difference = np.ptp(params)
        return ka * x * np.exp(-slower_rate * x) * special.exprel(-difference * x)

    def _grid(self, typical: Array) -> Array:
        # Each pair of times gives two rates, of which the faster is ka.
        longer, shorter = np.tril_indices(len(typical), -1)
        return 1 / np.column_stack([typical[shorter], typical[longer]])


def check_mean(mean: NonlinearMean | None) -> NonlinearMean | None:
    if not (mean is None or isinstance(mean, NonlinearMean)):
        raise TypeError(f"mean must be an instance of robustgee.NonlinearMean, not {mean!r}.")
    return mean
