"""Score functions for M-estimation."""

import copy
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from robustgee._typing import Array


class Norm(ABC):
    """A score function ``psi`` of residuals in robust standard deviations.

    A new norm defines ``psi``, ``psi_deriv`` and ``rho``, scaled so that ``psi(z)`` is close to ``z``
    near zero, and sets ``redescending`` if ``psi`` falls back towards zero.
    """

    #: Whether far outliers get no say at all. Such fits start from a Huber fit.
    redescending = False
    _rescales = True
    _has_jumps = False
    _choices: tuple[float, ...] = ()

    @abstractmethod
    def psi(self, z: Array) -> Array:
        """The score of each residual."""

    @abstractmethod
    def psi_deriv(self, z: Array) -> Array:
        """The derivative of ``psi``, where it has one."""

    @abstractmethod
    def rho(self, z: Array) -> Array:
        """The loss, whose derivative is ``psi``."""

    def weights(self, z: Array) -> Array:
        """``psi(z) / z``: 1 for a residual that counts in full."""
        z = np.where(z == 0, 1e-100, z)
        return self.psi(z) / z

    def _knots(self) -> Array:
        """Points between and beyond which ``psi`` is linear, or nearly so."""
        return 2 * np.sinh(np.linspace(-4.6, 4.6, 161))

    def _continuous(self, width: float) -> "Norm":
        """This norm with any jump spread over the width, so that its equation has a root."""
        return self

    def _slope(self, z: Array, bandwidth: float) -> Array:
        """``psi_deriv``, plus each jump times a kernel whose mean estimates the density there."""
        return self.psi_deriv(z)

    @property
    def _is_auto(self) -> bool:
        return getattr(self, "c", None) == "auto" and bool(self._choices)

    def _with(self, c: float) -> Self:
        """This norm at another tuning constant."""
        tuned = copy.copy(self)
        tuned.__dict__["c"] = c
        return tuned

    def _candidates(self, scale: float) -> list[Self]:
        """The norms that automatic tuning chooses among."""
        return [self._with(c * (1.0 if self._rescales else scale)) for c in self._choices]

    def __repr__(self) -> str:
        shown = (
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value!r}"
            for key, value in vars(self).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _positive(name: str, value: Any, or_auto: str = "") -> float:
    if not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"The tuning constant {name} must be a positive number{or_auto}, not {value!r}.")
    return float(value)


def _kernel(z: Array, bandwidth: float) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(z / bandwidth), 30) ** 2) / (bandwidth * np.sqrt(2 * np.pi))


class _Tuned(Norm):
    """A norm with one tuning constant, which may be left to the data."""

    def __init__(self, c: float | Literal["auto"]) -> None:
        self.c: Any = c if c == "auto" else _positive("c", c, " or 'auto'")


class LeastSquares(Norm):
    """No down-weighting: classical GEE, with this package's inference."""

    _rescales = False

    def psi(self, z: Array) -> Array:
        return z

    def psi_deriv(self, z: Array) -> Array:
        return np.ones_like(z)

    def rho(self, z: Array) -> Array:
        return z**2 / 2


class Huber(_Tuned):
    """Clip residuals at ``c`` robust standard deviations.

    Parameters
    ----------
    c : float or "auto"
        The default keeps 95% efficiency on independent normal data. "auto" tries values from 0.7
        to 3 and keeps the one whose coefficients have the least estimated variance.
    """

    _choices = (3.0, 2.5, 2.0, 1.7, 1.345, 1.0, 0.7)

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

    def _knots(self) -> Array:
        return np.array([-self.c, self.c])


class Winsorized(Huber):
    """Clip residuals at ``c`` units of the response, as Jung and Therneau do. ``c`` may be "auto"."""

    _rescales = False

    def __init__(self, c: float | Literal["auto"]) -> None:
        super().__init__(c)


class Tukey(_Tuned):
    """Tukey's biweight: no say beyond ``c`` robust standard deviations. ``c`` may be "auto"."""

    redescending = True
    _choices = (9.0, 7.0, 5.5, 4.685, 4.0, 3.5)

    def __init__(self, c: float | Literal["auto"] = 4.685) -> None:
        super().__init__(c)

    def _room(self, z: Array) -> Array:
        return 1 - np.minimum(np.abs(z) / self.c, 1) ** 2

    def psi(self, z: Array) -> Array:
        return z * self.weights(z)

    def psi_deriv(self, z: Array) -> Array:
        room = self._room(z)
        return room * (5 * room - 4)

    def rho(self, z: Array) -> Array:
        return self.c**2 / 6 * (1 - self._room(z) ** 3)

    def weights(self, z: Array) -> Array:
        return self._room(z) ** 2

    def _knots(self) -> Array:
        return np.linspace(-self.c, self.c, 81)


class Hampel(Norm):
    """Linear up to ``a`` robust standard deviations, flat up to ``b``, and down to zero at ``c``.

    With ``c="auto"`` the three are shrunk or stretched together, with ``c`` twice ``b``.
    """

    redescending = True
    _choices = (12.0, 10.0, 8.0, 6.5, 5.0, 4.0)

    def __init__(self, a: float = 2.0, b: float = 4.0, c: float | Literal["auto"] = 8.0) -> None:
        self.a, self.b = _positive("a", a), _positive("b", b)
        self.c: Any = c if c == "auto" else _positive("c", c, " or 'auto'")
        if not (self.a <= self.b and (self.c == "auto" or self.b < self.c < np.inf)):
            raise ValueError(f"Hampel's constants must satisfy a <= b < c, not {a}, {b}, {c}.")

    def psi(self, z: Array) -> Array:
        return np.interp(z, self._knots(), [0, -self.a, -self.a, self.a, self.a, 0])

    def psi_deriv(self, z: Array) -> Array:
        size = np.abs(z)
        return (size <= self.a) - ((size > self.b) & (size < self.c)) * (self.a / (self.c - self.b))

    def rho(self, z: Array) -> Array:
        fall = np.clip(np.abs(z), self.b, self.c) - self.b
        return Huber(self.a).rho(np.clip(z, -self.b, self.b)) + self.a * fall * (1 - fall / (2 * (self.c - self.b)))

    def _knots(self) -> Array:
        return np.array([-self.c, -self.b, -self.a, self.a, self.b, self.c])

    def _with(self, c: float) -> Self:
        return type(self)(c / 2 * self.a / self.b, c / 2, c)


class Median(Norm):
    """The sign of the residual: median regression."""

    _has_jumps = True

    def psi(self, z: Array) -> Array:
        return np.sign(z) * (np.abs(z) > 1e-9)

    def psi_deriv(self, z: Array) -> Array:
        return np.zeros_like(z)

    def rho(self, z: Array) -> Array:
        return np.abs(z)

    def weights(self, z: Array) -> Array:
        """``psi(z) / z``, capped at 1 within one robust standard deviation."""
        return 1 / np.maximum(np.abs(z), 1)

    def _continuous(self, width: float) -> Norm:
        return Huber(width)

    def _slope(self, z: Array, bandwidth: float) -> Array:
        return 2 * _kernel(z, bandwidth)


class TrimmedMean(_Tuned):
    """Full say within ``c`` robust standard deviations and none beyond. ``c`` may be "auto"."""

    redescending = True
    _has_jumps = True
    _choices = (4.0, 3.5, 3.0, 2.5, 2.0)

    def __init__(self, c: float | Literal["auto"] = 2.0) -> None:
        super().__init__(c)

    def psi(self, z: Array) -> Array:
        return z * self.psi_deriv(z)

    def psi_deriv(self, z: Array) -> Array:
        return (np.abs(z) <= self.c).astype(float)

    def rho(self, z: Array) -> Array:
        return np.minimum(np.abs(z), self.c) ** 2 / 2

    def _continuous(self, width: float) -> Norm:
        return Hampel(self.c, self.c, self.c * (1 + width / 100))

    def _slope(self, z: Array, bandwidth: float) -> Array:
        return self.psi_deriv(z) - self.c * (_kernel(z - self.c, bandwidth) + _kernel(z + self.c, bandwidth))
