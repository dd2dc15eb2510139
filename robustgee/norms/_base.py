"""The interface of a score function for M-estimation."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from robustgee._typing import Array


class Norm(ABC):
    """Base class of the score functions ``psi`` for M-estimation.

    Its methods take residuals that are measured in robust standard deviations.

    A new norm defines :meth:`psi`, :meth:`psi_deriv` and :meth:`rho`, scaled so that ``psi(z)`` is close to ``z``
    near zero, and sets ``redescending`` if ``psi`` falls back towards zero. The other members have defaults.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> class LogCosh(rg.norms.Norm):
    ...     def psi(self, z):
    ...         return np.tanh(z)
    ...     def psi_deriv(self, z):
    ...         return 1 - np.tanh(z) ** 2
    ...     def rho(self, z):
    ...         return np.logaddexp(z, -z) - np.log(2)
    >>> LogCosh().weights(np.array([0.0, 1.0, 10.0])).round(2).tolist()
    [1.0, 0.76, 0.1]
    """

    #: Whether ``psi`` falls back towards zero, so that far outliers have no influence. Such fits start from a Huber
    #: fit.
    redescending = False
    #: Whether large residuals get less weight. Only least squares sets it to False, and then needs neither a robust
    #: scale nor a bias correction.
    downweights = True
    #: Whether each residual is first divided by its row's robust standard deviation, so that ``scale_by`` acts
    #: through the scale.
    rescales = True
    #: The values that ``c="auto"`` chooses among, for a norm that keeps its tuning constant as ``c``.
    tuning_choices: tuple[float, ...] = ()

    @abstractmethod
    def psi(self, z: Array) -> Array:
        """Compute the score of each residual.

        Parameters
        ----------
        z : ndarray
            Residuals in robust standard deviations, of any shape.
        """

    @abstractmethod
    def psi_deriv(self, z: Array) -> Array:
        """Compute the derivative of ``psi``, where it has one.

        Parameters
        ----------
        z : ndarray
            Residuals in robust standard deviations, of any shape.

        Returns
        -------
        ndarray
            The derivatives, in the shape of ``z``. Jumps are not included: :meth:`psi_jumps` declares them.
        """

    @abstractmethod
    def rho(self, z: Array) -> Array:
        """Compute the loss, whose derivative is ``psi``.

        Parameters
        ----------
        z : ndarray
            Residuals in robust standard deviations, of any shape.
        """

    def weights(self, z: Array) -> Array:
        """Compute the robustness weights ``psi(z) / z``.

        Parameters
        ----------
        z : ndarray
            Residuals in robust standard deviations, of any shape.

        Returns
        -------
        ndarray
            The weights, in the shape of ``z``. A residual that counts in full has weight 1.
        """
        z = np.where(z == 0, 1e-100, z)
        return self.psi(z) / z

    def psi_knots(self) -> Array:
        """List the points between and beyond which ``psi`` is linear, or nearly so.

        If they are the corners of a piecewise linear ``psi``, the families' bias correction is exact.

        Returns
        -------
        ndarray
            The knots in ascending order. The default is a grid that is fine near zero and reaches 100.
        """
        return 2 * np.sinh(np.linspace(-4.6, 4.6, 161))

    def psi_jumps(self) -> Sequence[tuple[float, float]]:
        """List the discontinuities of ``psi``. Standard errors need the density of the residuals there.

        Returns
        -------
        sequence of (float, float)
            The place and the size of each jump. The size is the limit from the right minus the limit from the left.
            The default is no jumps.
        """
        return ()

    def without_jumps(self, width: float) -> "Norm":
        """Make ``psi`` continuous, so that the estimating equation has a root.

        Parameters
        ----------
        width : float
            By default, a straight line replaces ``psi`` within this distance of each jump.

        Returns
        -------
        Norm
            A continuous norm, which is this one if it has no jumps.
        """
        if self.psi_jumps():
            return _Ramped(self, width)
        return self

    def at_scale(self, scale: float) -> "Norm":
        """Give the norm to apply to residuals that were divided by ``scale``.

        Parameters
        ----------
        scale : float
            The robust standard deviation of the residuals, in the units of the response.

        Returns
        -------
        Norm
            This norm, unless its tuning constant is in the units of the response and must be divided too.
        """
        return self

    @property
    def tuning_is_auto(self) -> bool:
        """Whether the tuning constant is left to the data."""
        return bool(self.tuning_choices) and getattr(self, "c", None) == "auto"

    def with_tuning(self, c: float) -> Self:
        """Copy this norm with another tuning constant.

        Parameters
        ----------
        c : float
            The new tuning constant.
        """
        tuned = copy.copy(self)
        vars(tuned)["c"] = c
        return tuned

    def __repr__(self) -> str:
        arguments = []
        for name, value in vars(self).items():
            if isinstance(value, float):
                arguments.append(f"{name}={value:.4g}")
            else:
                arguments.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"


class _Ramped(Norm):
    """A norm in which a straight line, from ``width`` before to ``width`` after, replaces each jump."""

    def __init__(self, norm: Norm, width: float) -> None:
        self.norm = norm
        self.width = width
        self.redescending = norm.redescending

    def psi(self, z: Array) -> Array:
        scores = self.norm.psi(z)
        for place, _ in self.norm.psi_jumps():
            ends = place + np.array([-self.width, self.width])
            on_ramp = np.abs(z - place) < self.width
            scores = np.where(on_ramp, np.interp(z, ends, self.norm.psi(ends)), scores)
        return scores

    def psi_deriv(self, z: Array) -> Array:
        ramp_slopes = (
            size / (2 * self.width) * (np.abs(z - place) < self.width) for place, size in self.norm.psi_jumps()
        )
        return self.norm.psi_deriv(z) + sum(ramp_slopes)

    def rho(self, z: Array) -> Array:
        return self.norm.rho(z)
