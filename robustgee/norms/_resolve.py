"""From the ``norm`` argument to a norm, and the checks of one that a user wrote."""

import copy
from collections.abc import Callable
from typing import Literal, Protocol, TypeAlias

import numpy as np
from statsmodels.robust import norms as sm_norms

from robustgee._messages import choose
from robustgee._typing import Array
from robustgee.norms._base import Norm
from robustgee.norms._m import Hampel, Huber, LeastSquares, Median, TrimmedMean, Tukey
from robustgee.norms._rank import NormalScores, RankScores, Wilcoxon

# The grid is fine near zero and reaches 100. It has an even number of points, so that none is at zero.
_GRID = 2 * np.sinh(np.linspace(-4.6, 4.6, 4000))
# A mismatch under this share of the score at one standard deviation changes no printed digit that matters.
_NEGLIGIBLE = 0.01


class StatsmodelsNorm(Protocol):
    """A statsmodels ``RobustNorm``. That class has no type information, so naming it would let any string pass."""

    def psi(self, z: Array) -> Array: ...


NormName: TypeAlias = Literal["huber", "tukey", "hampel", "median", "trimmed_mean", "least_squares"]
NormLike: TypeAlias = NormName | Norm | StatsmodelsNorm
RankNorm: TypeAlias = Literal["wilcoxon", "normal_scores"] | RankScores
RankNormLike: TypeAlias = RankNorm | Callable[[Array], Array]

NAMES: dict[str, Callable[[], Norm | RankScores]] = {
    "huber": Huber,
    "tukey": Tukey,
    "hampel": Hampel,
    "median": Median,
    "trimmed_mean": TrimmedMean,
    "least_squares": LeastSquares,
    "wilcoxon": Wilcoxon,
    "normal_scores": NormalScores,
}

# The statsmodels norms that have an exact equivalent here. Any other is wrapped in ``Adapted``.
_EQUIVALENTS: dict[type, Callable[[sm_norms.RobustNorm], Norm]] = {
    sm_norms.HuberT: lambda norm: Huber(norm.t),
    sm_norms.TukeyBiweight: lambda norm: Tukey(norm.c),
    sm_norms.Hampel: lambda norm: Hampel(norm.a, norm.b, norm.c),
    sm_norms.TrimmedMean: lambda norm: TrimmedMean(norm.c),
    sm_norms.LeastSquares: lambda norm: LeastSquares(),
}


class Adapted(Norm):
    """A statsmodels ``RobustNorm``, rescaled so that a small residual has weight 1."""

    def __init__(self, norm: sm_norms.RobustNorm) -> None:
        self.norm = norm
        near_zero = np.array([-1e-6, 1e-6])
        self._slope_at_zero = float(np.max(norm.psi(near_zero) / near_zero))
        increments = np.diff(self.psi(np.linspace(0, 50, 500)))
        self.redescending = bool(increments.min() < -1e-9)

    def psi(self, z: Array) -> Array:
        return self.norm.psi(z) / self._slope_at_zero

    def psi_deriv(self, z: Array) -> Array:
        return (self.psi(z + 1e-6) - self.psi(z - 1e-6)) / 2e-6

    def rho(self, z: Array) -> Array:
        return self.norm.rho(z) / self._slope_at_zero

    def __repr__(self) -> str:
        tuning = ", ".join(
            f"{key}={value:.4g}" for key, value in vars(self.norm).items() if isinstance(value, int | float)
        )
        return f"{type(self.norm).__name__}({tuning})"


def resolve_norm(norm: NormLike | RankNormLike) -> Norm | RankScores:
    """A private copy of the norm that a name or an object stands for."""
    if isinstance(norm, str):
        return NAMES[choose("norm", norm, NAMES)]()
    if isinstance(norm, Huber) and norm.c == np.inf:
        return LeastSquares()
    if isinstance(norm, Norm | RankScores):
        return copy.copy(norm)
    if isinstance(norm, sm_norms.RobustNorm):
        convert = _EQUIVALENTS.get(type(norm), Adapted)
        return convert(copy.deepcopy(norm))
    if isinstance(norm, type):
        raise TypeError(f"norm must be an instance: write {norm.__name__}() with the brackets.")
    raise TypeError(
        f"norm must be a name, an object from robustgee.norms or a statsmodels RobustNorm, not {norm!r}. "
        "Wrap a rank score function in robustgee.norms.RankScores."
    )


def as_given(norm: Norm | RankScores) -> NormLike | RankNormLike:
    """The public object that a resolved norm stands for."""
    if isinstance(norm, Adapted):
        return norm.norm
    return norm


def _tuned(norm: Norm) -> Norm:
    """The norm with a number for its tuning constant, so that it can be evaluated."""
    if norm.tuning_is_auto:
        return norm.with_tuning(norm.tuning_choices[0])
    return norm


def is_odd(norm: Norm) -> bool:
    """Whether the score treats both signs alike, and so estimates a centre and not a quantile."""
    norm = _tuned(norm)
    return np.allclose(norm.psi(-_GRID), -norm.psi(_GRID), rtol=1e-6, atol=1e-9)


def check_slopes(norm: Norm) -> None:
    """Raise unless ``psi_deriv`` and ``psi_jumps`` account for all the change in ``psi``."""
    norm = _tuned(norm)
    left_ends = _GRID[:-1]
    widths = np.diff(_GRID)

    # Each interval's slope is the median of the derivative at eight points inside it. A numerical derivative is
    # huge at a point that straddles a jump, and the median ignores that point.
    inside = left_ends[:, None] + widths[:, None] * (np.arange(8) + 0.5) / 8
    derivatives = np.reshape(norm.psi_deriv(inside.ravel()), inside.shape)
    slopes = np.median(derivatives, axis=1)

    unexplained: Array = np.diff(norm.psi(_GRID)) - slopes * widths
    for place, size in norm.psi_jumps():
        unexplained[_GRID.searchsorted(place) - 1] -= size

    # An undeclared jump shows in a single interval.
    tolerance = _NEGLIGIBLE * np.abs(norm.psi(np.array([0.1, 0.5, 1.0]))).max()
    worst = np.abs(unexplained).argmax()
    if not abs(unexplained[worst]) <= tolerance + widths[worst] * np.abs(slopes).max():
        raise ValueError(
            f"The psi of {norm!r} jumps by {unexplained[worst]:.3g} near {left_ends[worst]:.2f}, which would make the "
            "standard errors wrong. In a subclass of robustgee.norms.Norm, have psi_jumps() return the (place, size) "
            "of each jump."
        )

    # A wrong derivative shows as an error that builds up over many intervals.
    accumulated = np.cumsum(unexplained[np.abs(left_ends) < 6])
    if not np.abs(accumulated).max() <= 5 * tolerance:
        raise ValueError(f"The psi_deriv of {norm!r} is not the derivative of its psi, and standard errors rest on it.")
