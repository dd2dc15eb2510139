"""What the solver and the standard errors take for granted about a norm that a user wrote."""

import numpy as np

from robustgee._typing import Array
from robustgee.norms._base import Norm

# Fine near zero, and out to 100. An even number of points, so that none is at zero.
_GRID = 2 * np.sinh(np.linspace(-4.6, 4.6, 4000))
# A mismatch under this share of the score at one standard deviation changes no printed digit that matters.
_NEGLIGIBLE = 0.01


def _tuned(norm: Norm) -> Norm:
    return norm.with_tuning(norm.tuning_choices[0]) if norm.tuning_is_auto else norm


def is_odd(norm: Norm) -> bool:
    """Whether the score treats both signs alike, and so estimates a centre and not a quantile."""
    norm = _tuned(norm)
    return np.allclose(norm.psi(-_GRID), -norm.psi(_GRID), rtol=1e-6, atol=1e-9)


def check_slopes(norm: Norm) -> None:
    """Raise unless ``psi_deriv`` and ``psi_jumps`` account for all the change in ``psi``."""
    norm, lower, upper = _tuned(norm), _GRID[:-1], _GRID[1:]
    inside = lower[:, None] + np.diff(_GRID)[:, None] * (np.arange(8) + 0.5) / 8
    # A numerical derivative is huge at a point that straddles a jump, which the median passes over.
    slopes = np.median(np.reshape(norm.psi_deriv(inside.ravel()), inside.shape), axis=1)
    unexplained: Array = np.diff(norm.psi(_GRID)) - slopes * (upper - lower)
    for place, size in norm.psi_jumps():
        unexplained[_GRID.searchsorted(place) - 1] -= size
    tolerance, worst = _NEGLIGIBLE * np.abs(norm.psi(np.array([0.1, 0.5, 1.0]))).max(), np.abs(unexplained).argmax()
    if not abs(unexplained[worst]) <= tolerance + (upper - lower)[worst] * np.abs(slopes).max():
        raise ValueError(
            f"The psi of {norm!r} jumps by {unexplained[worst]:.3g} near {lower[worst]:.2f}, which would make the "
            "standard errors wrong. In a subclass of robustgee.norms.Norm, have psi_jumps() return the (place, size) "
            "of each jump."
        )
    if not np.abs(np.cumsum(unexplained[np.abs(lower) < 6])).max() <= 5 * tolerance:
        raise ValueError(f"The psi_deriv of {norm!r} is not the derivative of its psi, and standard errors rest on it.")
