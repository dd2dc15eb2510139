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

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import require
from robustgee._data.panel.panel import Panel
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

Function = Callable[[Array], Array]
#: The ways in which responses can depart from a law. The last two say that their variance grows faster, or more
#: slowly, with the mean than the law's does.
Misfit: TypeAlias = Literal[
    "wider", "narrower", "more zeros", "fewer zeros", "more skewed", "less skewed", "steeper", "flatter"
]

ANOTHER_FAMILY = "Correct the value, or choose another family."
#: A function with more knots than this is a smooth one cut into pieces; with fewer, it is exactly piecewise linear.
FEW_KNOTS = 10
# The spacing, in the log of the mean, of the table of a smooth function's expectations.
_SMOOTH_SPACING = 0.1
# The expectation of an exactly piecewise linear function has kinks in the mean, and needs a finer table.
_EXACT_SPACING = 0.001
# A mean within this distance of the edge of its range counts as near it.
_NEAR_EDGE = 0.02
# That near an edge, the logit, probit and other links that cannot cross it have inverses with slopes under this.
_FLAT_LINK = 0.1
# Up to this many rows, a table is no faster than the closed form.
_TABLE_FROM = 4000


def tabulated(function: Function, mean: Array, spacing: float) -> Array:
    """Evaluate a costly function of the mean by interpolating between points that are evenly spaced in its log."""
    position = np.log(np.clip(mean, 1e-10, 1e30)) / spacing
    point_below = np.floor(position)
    first_point = point_below.min()
    cell = (point_below - first_point).astype(int)
    # The function is evaluated only at the two ends of each cell that holds some mean.
    needed = np.flatnonzero(np.convolve(np.bincount(cell), [1, 1]))
    table = np.zeros(cell.max() + 2)
    table[needed] = function(np.exp((needed + first_point) * spacing))
    return table[cell] + (position - point_below) * np.diff(table)[cell]


def trials_or_one(trials: Array | None) -> Array | int:
    """Each row's number of trials, which is 1 for a response that has none."""
    return 1 if trials is None else trials


class Shape(NamedTuple):
    """A family's shape parameter, such as the Tweedie's power, and the bounds on its estimate."""

    value: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class Law:
    """A positive response with symmetric errors, whose variance is a function of the mean times an unknown scale.

    That is all that a rank fit assumes. Subclasses add the distribution that a bias correction needs.

    ``dispersion`` is the law's parameter of variance, such as the negative binomial's alpha. A solver iterates on a
    transform of it, called the ``state``, which is on a log scale.
    """

    family: Family

    #: Whether the response is a count, whose variance the mean fixes.
    discrete: ClassVar[bool] = False
    #: Whether a response may lie on the edge of the mean's range, so that a fit can run to that edge.
    has_edge: ClassVar[bool] = False
    #: Whether all rows' standardised errors share one symmetric law, so that scores need no correction.
    symmetric: ClassVar[bool] = True
    #: Whether the scale is the median absolute residual. Otherwise it follows from the distribution.
    median_scale: ClassVar[bool] = True
    #: Whether the spread does not depend on the mean, so that the scale is in the units of the response.
    constant_spread: ClassVar[bool] = False
    #: Whether the response may be successes out of trials.
    takes_trials: ClassVar[bool] = False
    #: Whether the mean is the inverse link of the predictor. If not, the family's own parameters hold the intercept.
    links_mean: ClassVar[bool] = True
    #: What the summary says of each exponentiated coefficient.
    ratio_note: ClassVar[str] = (
        "is an exponentiated coefficient, tested against 1. The intercept's is the baseline itself"
    )

    @property
    def name(self) -> str:
        return type(self.family).__name__

    @cached_property
    def has_custom_variance(self) -> bool:
        """Whether the user replaced the family's variance function, so that the family has no distribution."""
        given = self.family.variance
        standard = type(self.family).variance
        if given is standard:
            return False
        if isinstance(given, varfuncs.NegativeBinomial):
            # Each negative binomial family makes a variance function for its alpha, and any alpha is standard.
            return not isinstance(standard, varfuncs.NegativeBinomial)
        means = np.array([0.003, 0.2, 0.9, 7.0, 4000.0])
        return not np.allclose(given(means), standard(means), rtol=1e-12, atol=0)

    def deviance_residuals(self, fitted: Family, panel: Panel, mean: Array) -> Array:
        """The signed square root of each row's deviance, or of its quasi-deviance under a user's variance function."""
        trials = trials_or_one(panel.trials)
        if not self.has_custom_variance:
            return fitted.resid_dev(panel.endog, mean, trials)
        # The quasi-deviance is twice the integral of (y - t) / V(t) from the mean to y. Gauss-Legendre quadrature
        # finds it, at t = mean + share * (y - mean).
        nodes, weights = np.polynomial.legendre.leggauss(20)
        shares = (nodes + 1) / 2
        residuals = panel.endog - mean
        integrand = (1 - shares) / self.family.variance(mean[:, None] + residuals[:, None] * shares)
        return residuals * np.sqrt(trials * (integrand @ weights))

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        """The dataset as this family reads it. Raise if it is out of range, or unfit for a ``corrected`` score."""
        rule = f"must be positive under the {self.name} family"
        require(self.allows(dataset.endog), response_column(dataset), rule, ANOTHER_FAMILY)
        return dataset

    def fitted_family(self, dispersion: float) -> Family:
        """The statsmodels family that the results report."""
        return self.family

    def as_fitted(self, fitted: Family) -> "Law":
        """This law, with its shape parameter, if it has one, taken from the fitted family."""
        return self

    def scale(self, dispersion: float) -> float:
        """The parameter that statsmodels calls the scale, at this dispersion."""
        return 1.0 if self.discrete else dispersion

    def notes(self, fitted: Family, scale: float) -> list[str]:
        """The summary's notes about the family's parameters."""
        return []

    def ratio_name(self) -> str | None:
        """What an exponentiated coefficient is called, if the family has a name of its own for that."""
        return None

    def remedies(self, panel: Panel) -> dict[Misfit, str] | None:
        """The family to suggest for each way of departing from this law, or None if it assumes no distribution."""
        return None

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array | None:
        """Each row's probability of a zero, or None if the law gives zeros no probability."""
        return None

    def distribution(
        self, endog: Array, mean: Array, dispersion: float, trials: Array | None
    ) -> tuple[Array, Array] | None:
        """``P(Y < y)`` and ``P(Y <= y)`` at each row's response y, or None if the law does not give them."""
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
        """Whether the link is the identity."""
        return type(self.family.link).__name__.lower() == "identity"

    def mean(self, panel: Panel, coef: Array) -> tuple[Array, Array | float]:
        """The mean of each row, and its derivative in the predictor."""
        predictor = panel.predictor.value(coef)
        if self.is_linear:
            mean = predictor
            slope = 1.0
        else:
            mean = self.family.link.inverse(predictor)
            slope = self.family.link.inverse_deriv(predictor)
        if not self.allows(mean).all():
            raise OutOfRange(f"Some fitted means fall outside the range of the family. {self.range_remedy}")
        return mean, slope

    def allows(self, mean: Array) -> Array:
        """Whether each mean is inside the family's range."""
        return (mean > 0) & (mean < np.inf)

    @property
    def range_remedy(self) -> str:
        """The advice for a fit whose means leave that range."""
        return "Use a link that respects the range, such as the log, or give start_params."

    def presses_on_edge(self, mean: Array) -> bool:
        """Whether some mean is near an edge of its range that this link can cross."""
        near = mean[self.room(mean) < _NEAR_EDGE]
        with np.errstate(all="ignore"):
            slopes = self.family.link.inverse_deriv(self.family.link(near))
            return bool((np.abs(slopes) > _FLAT_LINK).any())

    def interior(self, panel: Panel) -> Array:
        """The response, moved off the edge of its range so that the link is finite."""
        return panel.endog

    def room(self, mean: Array) -> Array:
        """The distance from each mean to the nearest edge of its range."""
        return mean

    def spread(self, mean: Array, dispersion: float, trials: Array | None = None) -> Array | float:
        """Each row's standard deviation."""
        if self.has_custom_variance:
            return np.sqrt(self.scale(dispersion) * self.family.variance(mean) / trials_or_one(trials))
        return self._spread(mean, dispersion, trials)

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array | float:
        """Each row's standard deviation under the family's standard variance function."""
        return np.sqrt(dispersion * self.family.variance(mean))

    def least_step(self, trials: Array | None) -> Array | float:
        """The smallest possible difference between two unequal responses, which is 0 for a continuous response."""
        return 0.0

    def stabilize(self, values: Array) -> Array:
        """Apply the variance-stabilising transformation, after which the variance is about constant."""
        return values

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        """Each row's expectation of a function of its Pearson residual. The function is linear between the knots."""
        if len(knots) > FEW_KNOTS:
            spacing = _SMOOTH_SPACING
        elif len(mean) > _TABLE_FROM:
            spacing = _EXACT_SPACING
        else:
            return self._expect_each(function, knots, mean, dispersion, trials)
        return self._tabulated(lambda means: self._expect_each(function, knots, means, dispersion, None), mean, spacing)

    def _tabulated(self, function: Function, mean: Array, spacing: float) -> Array:
        """Interpolate a function of the mean, on a scale that suits the range of the mean."""
        return tabulated(function, mean, spacing)

    def _expect_each(
        self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None
    ) -> Array:
        """The same expectation in closed form, with no table.

        A piecewise linear f is its first line plus ``sum(change of slope at t * max(z - t, 0))`` over the knots t.
        Since ``E[z] = 0``, the line contributes only its intercept, and each knot contributes a stop-loss term.
        """
        # One more point at each end gives the slopes beyond the outer knots.
        points = np.concatenate([knots[:1] - 1, np.unique(knots), knots[-1:] + 1])
        values = function(points)
        slopes = np.diff(values) / np.diff(points)
        intercept = values[1] - slopes[0] * points[1]

        mean = mean[:, None]
        if trials is not None:
            trials = trials[:, None]
        spread = self.spread(mean, dispersion, trials)
        stop_losses = self._stop_loss(mean + spread * points[1:-1], mean, dispersion, trials) / spread
        return intercept + stop_losses @ np.diff(slopes)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        """``E[max(Y - limit, 0)]``, in the units of the response."""
        raise NotImplementedError

    def dispersion(self, state: float) -> float:
        """The dispersion parameter for a value of the solver's unconstrained state."""
        return float(np.exp(state)) if self.free_dispersion else 1.0

    def state(self, variance_ratio: float, mean: Array) -> float:
        """A starting state, from the variance of the residuals relative to that at dispersion 1."""
        return float(np.log(variance_ratio))

    def lowest_state(self, least_spread: float) -> float:
        """The lower bound on the state. ``least_spread`` is the floor that tied responses put under the spread."""
        return -np.inf

    @property
    def shape(self) -> "Shape | None":
        """A second parameter that is solved for beside the dispersion, if there is one."""
        return None

    def with_shape(self, value: float) -> "Law":
        """This law at another value of that parameter."""
        return self

    def shape_terms(self, endog: Array, mean: Array, dispersion: float, excess: Array) -> tuple[Array, Array]:
        """Each row's term in the equation for the shape, and roughly how fast that falls as the shape grows.

        ``excess`` is the row's term in the equation for the dispersion.
        """
        raise NotImplementedError


def response_column(dataset: Dataset) -> pd.Series:
    """The response with its name and row labels, for error messages."""
    return pd.Series(dataset.endog, dataset.index, name=dataset.endog_name, copy=False)
