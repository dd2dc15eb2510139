"""What each family says about the errors: their spread, and the mean of a function of them.

Clipping a skewed residual biases it, so a robust fit must know ``E[psi]`` under the family. For a
piecewise-linear function that mean is a sum of stop-loss terms ``E[max(Y - t, 0)]``, which have
closed forms. Huber's and Hampel's scores are exactly of that kind; others are cut into short pieces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family, varfuncs

from robustgee._data.columns import require
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

Function = Callable[[Array], Array]
#: The ways in which responses can depart from a law. The last two compare their spread at large and small means.
Misfit: TypeAlias = Literal[
    "wider", "narrower", "more zeros", "fewer zeros", "more skewed", "less skewed", "steeper", "flatter"
]

ANOTHER_FAMILY = "Correct the value, or choose another family."
#: A function with more knots than this is a smooth one cut into pieces; with fewer, it is exactly piecewise linear.
FEW_KNOTS = 10
# Spacings in the log of the mean. Kinks in the mean need a fine table where the function is exact.
_SMOOTH_SPACING, _EXACT_SPACING = 0.1, 0.001
# This near an edge, the logit, probit and other links that cannot cross it have slopes under the second figure.
_NEAR_EDGE, _FLAT_LINK = 0.02, 0.1
# Up to this many rows, a table is no faster than the closed form.
_TABLE_FROM = 4000


def tabulated(function: Function, mean: Array, spacing: float) -> Array:
    """A costly function of the mean, interpolated between points that are evenly spaced in its log."""
    position = np.log(np.clip(mean, 1e-10, 1e30)) / spacing
    below = np.floor(position)
    cell = (below - below.min()).astype(int)
    needed = np.flatnonzero(np.convolve(np.bincount(cell), [1, 1]))
    table = np.zeros(cell.max() + 2)
    table[needed] = function(np.exp((needed + below.min()) * spacing))
    return table[cell] + (position - below) * np.diff(table)[cell]


class Shape(NamedTuple):
    value: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Law:
    """A positive response with symmetric errors, whose variance is a function of the mean times an unknown scale.

    That is all that a rank fit assumes. Subclasses add the distribution that a bias correction needs.
    """

    family: Family

    #: Whether the response is a count, whose variance the mean fixes.
    discrete: ClassVar[bool] = False
    #: Whether a response may sit on the edge of the mean's range, so that a fit can run to that edge.
    has_edge: ClassVar[bool] = False
    #: Whether all rows' standardised errors share one symmetric law, so that scores need no correction.
    symmetric: ClassVar[bool] = True
    #: Whether the scale is the median absolute residual. Otherwise it follows from the distribution.
    median_scale: ClassVar[bool] = True
    #: Whether the spread ignores the mean, so that the scale is in the response's own units.
    constant_spread: ClassVar[bool] = False
    #: Whether the response may be successes out of trials.
    takes_trials: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self.family).__name__

    @cached_property
    def has_own_variance(self) -> bool:
        """Whether the user replaced the family's variance function, so that the family has no distribution."""
        standard, means = type(self.family).variance, np.array([0.003, 0.2, 0.9, 7.0, 4000.0])
        if isinstance(self.family.variance, varfuncs.NegativeBinomial) or self.family.variance is standard:
            return isinstance(standard, varfuncs.NegativeBinomial) != isinstance(
                self.family.variance, varfuncs.NegativeBinomial
            )
        return not np.allclose(self.family.variance(means), standard(means), rtol=1e-12, atol=0)

    def deviance_residuals(self, fitted: Family, panel: Panel, mean: Array) -> Array:
        trials = 1 if panel.trials is None else panel.trials
        if not self.has_own_variance:
            return fitted.resid_dev(panel.endog, mean, trials)
        # Twice the integral of (y - t) / V(t) from the mean to y.
        nodes, weights = np.polynomial.legendre.leggauss(20)
        residuals, shares = panel.endog - mean, (nodes + 1) / 2
        ratios = (1 - shares) / self.family.variance(mean[:, None] + residuals[:, None] * shares)
        return residuals * np.sqrt(trials * (ratios @ weights))

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        """The dataset as this family reads it. Raise if it is out of range, or unfit for a ``corrected`` score."""
        rule = f"must be positive under the {self.name} family"
        require(self.allows(dataset.endog), response_column(dataset), rule, ANOTHER_FAMILY)
        return dataset

    def fitted_family(self, dispersion: float) -> Family:
        """The statsmodels family that the results report."""
        return self.family

    def as_fitted(self, fitted: Family) -> "Law":
        """This law with any shape that the fitted family has."""
        return self

    def scale(self, dispersion: float) -> float:
        """What statsmodels calls the scale."""
        return 1.0 if self.discrete else dispersion

    def notes(self, fitted: Family, scale: float) -> list[str]:
        """What the summary says about the family's own parameters."""
        return []

    def remedies(self, panel: Panel) -> dict[Misfit, str] | None:
        """What would suit responses that depart from this law in each way; None if the fit assumes no distribution."""
        return None

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array | None:
        """Each row's chance of a zero, if there is one."""
        return None

    def distribution(
        self, endog: Array, mean: Array, dispersion: float, trials: Array | None
    ) -> tuple[Array, Array] | None:
        """Each row's chance of a smaller response than its own, and of one no larger; None if the law cannot say."""
        return None

    def solving_for_scale(self) -> "Law":
        """The law for a fit that solves for its dispersion, where a median would be inflated by many outliers."""
        return self

    @property
    def free_dispersion(self) -> bool:
        """Whether a dispersion parameter is solved for along with the coefficients."""
        return False

    @property
    def is_linear(self) -> bool:
        return type(self.family.link).__name__.lower() == "identity"

    def mean(self, panel: Panel, coef: Array) -> tuple[Array, Array | float]:
        """The mean of each row, and its derivative in the predictor."""
        predictor = panel.predictor.value(coef)
        if self.is_linear:
            mean, slope = predictor, 1.0
        else:
            mean, slope = self.family.link.inverse(predictor), self.family.link.inverse_deriv(predictor)
        if not self.allows(mean).all():
            raise OutOfRange(f"Some fitted means fall outside the range of the family. {self.range_remedy}")
        return mean, slope

    def allows(self, mean: Array) -> Array:
        return (mean > 0) & (mean < np.inf)

    @property
    def range_remedy(self) -> str:
        return "Use a link that respects the range, such as the log, or give start_params."

    def presses_on_edge(self, mean: Array) -> bool:
        """Whether some mean is near an edge of its range that this link can cross."""
        near = mean[self.room(mean) < _NEAR_EDGE]
        with np.errstate(all="ignore"):
            return bool((np.abs(self.family.link.inverse_deriv(self.family.link(near))) > _FLAT_LINK).any())

    def interior(self, panel: Panel) -> Array:
        """The response, moved off the edge of its range so that the link is finite."""
        return panel.endog

    def room(self, mean: Array) -> Array:
        """Distance from the mean to the edge of its range."""
        return mean

    def spread(self, mean: Array, dispersion: float, trials: Array | None = None) -> Array | float:
        if self.has_own_variance:
            return np.sqrt(self.scale(dispersion) * self.family.variance(mean) / (1 if trials is None else trials))
        return self._spread(mean, dispersion, trials)

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array | float:
        return np.sqrt(dispersion * self.family.variance(mean))

    def least_step(self, trials: Array | None) -> Array | float:
        """The least difference between two responses."""
        return 0.0

    def stabilize(self, values: Array) -> Array:
        """A transform under which the variance is about constant."""
        return values

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        """Each row's mean of a function of its Pearson residual. The function is linear between the knots."""
        spacing = _SMOOTH_SPACING if len(knots) > FEW_KNOTS else _EXACT_SPACING
        if len(knots) <= FEW_KNOTS and len(mean) <= _TABLE_FROM:
            return self._expect_each(function, knots, mean, dispersion, trials)
        return self._tabulated(lambda means: self._expect_each(function, knots, means, dispersion, None), mean, spacing)

    def _tabulated(self, function: Function, mean: Array, spacing: float) -> Array:
        return tabulated(function, mean, spacing)

    def _expect_each(
        self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None
    ) -> Array:
        points = np.concatenate([knots[:1] - 1, np.unique(knots), knots[-1:] + 1])
        values = function(points)
        slopes = np.diff(values) / np.diff(points)
        mean, trials = mean[:, None], None if trials is None else trials[:, None]
        spread = self.spread(mean, dispersion, trials)
        excess = self._stop_loss(mean + spread * points[1:-1], mean, dispersion, trials) / spread
        return values[1] - slopes[0] * points[1] + excess @ np.diff(slopes)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        raise NotImplementedError

    def dispersion(self, state: float) -> float:
        """The dispersion parameter for a value of the solver's unconstrained state."""
        return float(np.exp(state)) if self.free_dispersion else 1.0

    def state(self, variance_ratio: float, mean: Array) -> float:
        """A starting state, from the variance of the residuals relative to that at dispersion 1."""
        return float(np.log(variance_ratio))

    def lowest_state(self, least_spread: float) -> float:
        """The bound on that state, where ties put a floor under the spread."""
        return -np.inf

    @property
    def shape(self) -> "Shape | None":
        """A second parameter that is solved for beside the dispersion, if there is one."""
        return None

    def with_shape(self, value: float) -> "Law":
        return self

    def shape_terms(self, endog: Array, mean: Array, dispersion: float, excess: Array) -> tuple[Array, Array]:
        """Each row's term in the equation for the shape, and roughly how fast that falls as the shape grows.

        ``excess`` is the row's term in the equation for the dispersion.
        """
        raise NotImplementedError


def response_column(dataset: Dataset) -> pd.Series:
    return pd.Series(dataset.endog, dataset.index, name=dataset.endog_name, copy=False)
