"""The interface of a score function for M-estimation."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from robustgee._typing import Array


class Norm(ABC):
    """A score function ``psi`` of residuals in robust standard deviations.

    A new norm defines ``psi``, ``psi_deriv`` and ``rho``, scaled so that ``psi(z)`` is close to ``z``
    near zero, and sets ``redescending`` if ``psi`` falls back towards zero. The other members have defaults.
    """

    #: Whether far outliers get no say at all. Such fits start from a Huber fit.
    redescending = False
    #: False for least squares alone, which needs no robust scale and no bias correction.
    downweights = True
    #: Whether residuals are divided by their own spread first, so that ``scale_by`` acts through the scale.
    rescales = True
    #: The values that ``c="auto"`` chooses among, for a norm that keeps its tuning constant as ``c``.
    tuning_choices: tuple[float, ...] = ()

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

    def psi_knots(self) -> Array:
        """Points between and beyond which ``psi`` is linear, or nearly so.

        If they are the corners of a piecewise linear ``psi``, the families' bias correction is exact. The
        default is a grid that is fine near zero and reaches 100.
        """
        return 2 * np.sinh(np.linspace(-4.6, 4.6, 161))

    def psi_jumps(self) -> Sequence[tuple[float, float]]:
        """Where ``psi`` jumps, and by how much. Standard errors need the residuals' density there."""
        return ()

    def without_jumps(self, width: float) -> "Norm":
        """This norm with any jump spread over the width, so that its equation has a root."""
        return _Ramped(self, width) if self.psi_jumps() else self

    def at_scale(self, scale: float) -> "Norm":
        """The norm to apply to residuals that were divided by ``scale``."""
        return self

    @property
    def tuning_is_auto(self) -> bool:
        """Whether the tuning constant is left to the data."""
        return bool(self.tuning_choices) and getattr(self, "c", None) == "auto"

    def with_tuning(self, c: float) -> Self:
        """This norm at another tuning constant."""
        tuned = copy.copy(self)
        vars(tuned)["c"] = c
        return tuned

    def __repr__(self) -> str:
        shown = (
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value!r}"
            for key, value in vars(self).items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class _Ramped(Norm):
    """A norm whose jumps are bridged by straight lines."""

    def __init__(self, norm: Norm, width: float) -> None:
        self.norm, self.width, self.redescending = norm, width, norm.redescending

    def psi(self, z: Array) -> Array:
        scores = self.norm.psi(z)
        for place, _ in self.norm.psi_jumps():
            ends = place + np.array([-self.width, self.width])
            scores = np.where(np.abs(z - place) < self.width, np.interp(z, ends, self.norm.psi(ends)), scores)
        return scores

    def psi_deriv(self, z: Array) -> Array:
        ramps = (size / (2 * self.width) * (np.abs(z - place) < self.width) for place, size in self.norm.psi_jumps())
        return self.norm.psi_deriv(z) + sum(ramps)

    def rho(self, z: Array) -> Array:
        return self.norm.rho(z)
