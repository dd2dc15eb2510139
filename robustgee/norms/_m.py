"""Score functions for M-estimation."""

from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from robustgee._messages import proportion
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.norms._base import Norm

# A smooth score is approximated by this many straight pieces, which keeps its bias correction within 1e-3.
_PIECES = 80
# The ramp that replaces the trimmed mean's jump is this many times narrower than usual. A wide ramp would turn the
# norm into Hampel's.
_STEEPER = 100


def _positive(name: str, value: object, or_auto: str = "") -> float:
    if not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"The tuning constant {name} must be a positive number{or_auto}, not {value!r}.")
    return float(value)


def _positive_or_auto(c: float | Literal["auto"]) -> float | Literal["auto"]:
    if c == "auto":
        return c
    return _positive("c", c, " or 'auto'")


class _Tuned(Norm):
    """A norm with one tuning constant, which may be left to the data."""

    def __init__(self, c: float | Literal["auto"]) -> None:
        self.c: Any = _positive_or_auto(c)


@pickled_as("norms.LeastSquares")
class LeastSquares(Norm):
    """The score ``psi(z) = z``, which down-weights nothing: classical GEE, with this package's inference.

    It has no parameters.
    """

    downweights = False
    rescales = False

    def psi(self, z: Array) -> Array:
        return z

    def psi_deriv(self, z: Array) -> Array:
        return np.ones_like(z)

    def rho(self, z: Array) -> Array:
        return z**2 / 2


@pickled_as("norms.Huber")
class Huber(_Tuned):
    """Huber's score, which clips residuals at ``c`` robust standard deviations.

    ``psi(z) = max(-c, min(z, c))``. An outlier's influence is bounded, but does not vanish.

    Parameters
    ----------
    c : float or "auto", default 1.345
        The default keeps 95% efficiency on independent normal data. "auto" tries values from 0.7
        to 3 and keeps the one whose coefficients have the least estimated variance.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> norm = rg.norms.Huber(c=2)
    >>> norm.psi(np.array([-5.0, 1.0, 8.0])).tolist()
    [-2.0, 1.0, 2.0]
    >>> norm.weights(np.array([-5.0, 1.0, 8.0])).round(2).tolist()
    [0.4, 1.0, 0.25]
    """

    tuning_choices = (3.0, 2.5, 2.0, 1.7, 1.345, 1.0, 0.7)

    def __init__(self, c: float | Literal["auto"] = 1.345) -> None:
        super().__init__(c)

    def psi(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, -self.c), self.c)

    def psi_deriv(self, z: Array) -> Array:
        return (np.abs(z) <= self.c).astype(float)

    def rho(self, z: Array) -> Array:
        clipped = self.psi(z)
        return clipped * (z - clipped / 2)

    def weights(self, z: Array) -> Array:
        return 1 / np.maximum(np.abs(z) / self.c, 1)

    def psi_knots(self) -> Array:
        return np.array([-self.c, self.c])


@pickled_as("norms.Winsorized")
class Winsorized(Huber):
    """Jung and Therneau's score, which clips residuals at ``c`` units of the response.

    It differs from :class:`Huber` in that the clipping point does not follow the estimated scale. It is for the
    Gaussian family only.

    Parameters
    ----------
    c : float or "auto"
        The clipping point, in the units of the response. "auto" tries from 0.7 to 3 times the scale of a Huber fit,
        and keeps the value whose coefficients have the least estimated variance.
    """

    rescales = False

    def __init__(self, c: float | Literal["auto"]) -> None:
        super().__init__(c)

    def at_scale(self, scale: float) -> Norm:
        return Huber(self.c / scale)


@pickled_as("norms.Tukey")
class Tukey(_Tuned):
    """Tukey's biweight, which gives no weight to residuals beyond ``c`` robust standard deviations.

    ``psi(z) = z * (1 - (z / c)**2)**2`` within ``c``, and 0 beyond.

    Parameters
    ----------
    c : float or "auto", default 4.685
        The default keeps 95% efficiency on independent normal data. "auto" tries values from 3.5
        to 9 and keeps the one whose coefficients have the least estimated variance.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> rg.norms.Tukey().weights(np.array([0.0, 2.0, 5.0])).round(2).tolist()
    [1.0, 0.67, 0.0]
    """

    redescending = True
    tuning_choices = (9.0, 7.0, 5.5, 4.685, 4.0, 3.5)

    def __init__(self, c: float | Literal["auto"] = 4.685) -> None:
        super().__init__(c)

    def _root_weights(self, z: Array) -> Array:
        """The square roots of the weights: ``1 - (z / c)**2`` within ``c``, and 0 beyond."""
        return 1 - np.minimum(np.abs(z) / self.c, 1) ** 2

    def psi(self, z: Array) -> Array:
        return z * self.weights(z)

    def psi_deriv(self, z: Array) -> Array:
        root_weights = self._root_weights(z)
        return root_weights * (5 * root_weights - 4)

    def rho(self, z: Array) -> Array:
        return self.c**2 / 6 * (1 - self._root_weights(z) ** 3)

    def weights(self, z: Array) -> Array:
        return self._root_weights(z) ** 2

    def psi_knots(self) -> Array:
        return np.linspace(-self.c, self.c, _PIECES + 1)


@pickled_as("norms.Hampel")
class Hampel(Norm):
    """Hampel's three-part score, which rises, stays flat, and then falls to zero.

    The constants are in robust standard deviations, and must satisfy ``a <= b < c``.

    Parameters
    ----------
    a : float, default 2
        Up to here the score is the residual itself.
    b : float, default 4
        From ``a`` up to here the score stays at ``a``.
    c : float or "auto", default 8
        From ``b`` the score falls linearly, to reach zero here. "auto" tries values from 4 to 12 and keeps the one
        whose coefficients have the least estimated variance. The three constants then change together: ``b`` is
        half of ``c``, and the ratio of ``a`` to ``b`` stays as given.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> rg.norms.Hampel().psi(np.array([1.0, 3.0, 6.0, 9.0])).round(2).tolist()
    [1.0, 2.0, 1.0, 0.0]
    """

    redescending = True
    tuning_choices = (12.0, 10.0, 8.0, 6.5, 5.0, 4.0)

    def __init__(self, a: float = 2.0, b: float = 4.0, c: float | Literal["auto"] = 8.0) -> None:
        self.a = _positive("a", a)
        self.b = _positive("b", b)
        self.c: Any = _positive_or_auto(c)
        if not (self.a <= self.b and (self.c == "auto" or self.b < self.c < np.inf)):
            raise ValueError(f"Hampel's constants must satisfy a <= b < c, not {a}, {b}, {c}.")

    def psi(self, z: Array) -> Array:
        return np.interp(z, self.psi_knots(), [0, -self.a, -self.a, self.a, self.a, 0])

    def weights(self, z: Array) -> Array:
        size = np.maximum(np.abs(z), self.a)
        # The weight is Huber's, times a factor that falls from 1 at b to 0 at c.
        descent = np.minimum(np.maximum(self.c - size, 0) / (self.c - self.b), 1)
        return self.a / size * descent

    def psi_deriv(self, z: Array) -> Array:
        size = np.abs(z)
        is_rising = size <= self.a
        is_falling = (size > self.b) & (size < self.c)
        return is_rising - is_falling * (self.a / (self.c - self.b))

    def rho(self, z: Array) -> Array:
        # Up to b the loss is Huber's. The falling part of psi adds the area of a trapezium.
        huber_loss = Huber(self.a).rho(np.clip(z, -self.b, self.b))
        beyond_b = np.clip(np.abs(z), self.b, self.c) - self.b
        return huber_loss + self.a * beyond_b * (1 - beyond_b / (2 * (self.c - self.b)))

    def psi_knots(self) -> Array:
        return np.array([-self.c, -self.b, -self.a, self.a, self.b, self.c])

    def with_tuning(self, c: float) -> Self:
        b = c / 2
        a = b * self.a / self.b
        return type(self)(a, b, c)


@pickled_as("norms.Quantile")
class Quantile(Norm):
    """The score ``psi(z) = sign(z) + 2 q - 1``, which gives the regression quantile of Koenker and Bassett (1978).

    It is for the Gaussian family only, which here stands for any continuous response.

    Parameters
    ----------
    q : float
        The share of the responses that lie under the fitted value.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.robust_gee("distance ~ age", "subject", dental, norm=rg.norms.Quantile(0.8)).fit()
    >>> round(float((results.resid < 1e-9).mean()), 1)
    0.8
    """

    def __init__(self, q: float) -> None:
        self.q = proportion("q", q)

    def psi(self, z: Array) -> Array:
        return np.sign(z) * (np.abs(z) > 1e-9) + (2 * self.q - 1)

    def psi_deriv(self, z: Array) -> Array:
        return np.zeros_like(z)

    def rho(self, z: Array) -> Array:
        return np.abs(z) + (2 * self.q - 1) * z

    def weights(self, z: Array) -> Array:
        """Compute ``1 / |z|``, capped at 1 within one robust standard deviation.

        Parameters
        ----------
        z : ndarray
            Residuals in robust standard deviations, of any shape.
        """
        return 1 / np.maximum(np.abs(z), 1)

    def without_jumps(self, width: float) -> Norm:
        return _TiltedHuber(width, 2 * self.q - 1)

    def psi_jumps(self) -> list[tuple[float, float]]:
        return [(0.0, 2.0)]


class _TiltedHuber(Huber):
    """A multiple of a quantile's score, whose jump is spread evenly to both sides."""

    def __init__(self, c: float, tilt: float) -> None:
        super().__init__(c)
        self._height = tilt * c

    def psi(self, z: Array) -> Array:
        return super().psi(z) + self._height

    def rho(self, z: Array) -> Array:
        return super().rho(z) + self._height * z


@pickled_as("norms.Median")
class Median(Quantile):
    """The score ``psi(z) = sign(z)``, which gives median regression.

    It has no parameters, and is for the Gaussian family only.
    """

    q = 0.5

    def __init__(self) -> None:
        pass


@pickled_as("norms.TrimmedMean")
class TrimmedMean(_Tuned):
    """The score that gives full weight to residuals within ``c`` robust standard deviations, and none beyond.

    It is for the Gaussian family only.

    Parameters
    ----------
    c : float or "auto", default 2
        The point of rejection. "auto" tries values from 2 to 4 and keeps the one whose coefficients have the least
        estimated variance.
    """

    redescending = True
    tuning_choices = (4.0, 3.5, 3.0, 2.5, 2.0)

    def __init__(self, c: float | Literal["auto"] = 2.0) -> None:
        super().__init__(c)

    def psi(self, z: Array) -> Array:
        return z * self.psi_deriv(z)

    def psi_deriv(self, z: Array) -> Array:
        return (np.abs(z) <= self.c).astype(float)

    def rho(self, z: Array) -> Array:
        return np.minimum(np.abs(z), self.c) ** 2 / 2

    def without_jumps(self, width: float) -> Norm:
        return Hampel(self.c, self.c, self.c * (1 + width / _STEEPER))

    def psi_jumps(self) -> list[tuple[float, float]]:
        c = self.tuning_choices[0] if self.tuning_is_auto else self.c
        return [(-c, -c), (c, -c)]
