"""The one description that every fit hands up. Predictions, outliers, means and checks know no more of an estimator.

``FittedModel`` describes a GEE, which models the mean alone. An estimator that knows more extends it. What a fit does
not have is None, or an error that says so.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Generic, Protocol

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.solution import S, Solution
from robustgee._families.distribution import Distribution
from robustgee._families.laws import Law
from robustgee._messages import NotAvailable
from robustgee._numerics.groups import Groups
from robustgee._typing import Array

if TYPE_CHECKING:
    from robustgee._estimators.mixed.information import VarianceInformation
    from robustgee._estimators.rates.rows import WeightedRows

NO_VISIT_COVARIANCES = (
    "This needs the joint distribution of a subject's visits. Use robust_mmrm, or a Gaussian robust_mixedlm with one "
    "grouping factor, time= the planned visit, and no weights, offset, refine=False or spread that is a power."
)
NO_DRAWS = (
    "This fit does not model the joint distribution of a subject's rows, so there is nothing to draw from. Use "
    "robust_mmrm, robust_mixedlm with refine=True, or robust_gee with residuals='conditional'."
)
#: The group of a row whose level the fit does not know.
UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class FittedModel(Generic[S]):
    """A solution, with what its estimator says about the parameters and the rows. The rows are in the panel's order."""

    law: Law
    panel: Panel
    solution: Solution[S]

    # The parameters. The subjects' influences on the coefficients follow from the solution's equation.

    def further_parameters(self) -> FurtherParameters:
        """The errors of the further parameters that the distribution has, jointly with those of the coefficients."""
        raise NotImplementedError

    def variance_information(self) -> VarianceInformation | None:
        """How precisely the variance parameters are known, if the covariance is a model and not a working one."""
        return None

    def log_likelihood(self) -> float | None:
        """The maximised log-likelihood, or the restricted one, if the fit has one."""
        return None

    # A row given no others

    @cached_property
    def distribution(self) -> Distribution:
        return self.solution.state.distribution(self.law, self.solution.family)

    @property
    def linear_predictor(self) -> Array:
        """Each row's predictor, as the distribution takes it."""
        return self.panel.predictor.value(self.solution.coef)

    @property
    def error_variances(self) -> Array:
        """The variance of each row about its mean and any random effects, at a variance weight of 1."""
        return np.broadcast_to(self.solution.spread**2, self.panel.n_rows)

    @property
    def error_strata(self) -> Groups | None:
        """The visits or strata whose errors have their own variance beneath random effects, if any have."""
        return None

    def visit_covariances(self, effects: Array | None, strata: Array) -> Callable[[Array], Array]:
        """A function that gives the (K, m, m) covariances of K subjects who attend all m visits, for a change in theta.

        Their rows have the (K, m, q) design of any random effects, and the (K, m) codes of any strata.
        """
        raise NotAvailable(NO_VISIT_COVARIANCES)

    def draw(self, panel: Panel, predictor: Array, generator: np.random.Generator) -> Array:
        """New responses with new random effects and no outliers. The panel has the fit's rows, and then others."""
        raise NotAvailable(NO_DRAWS)

    # A row as the fit judged it, which may be given its subject's other rows

    @property
    def expected(self) -> Array:
        """The value that each row was compared with."""
        return self.solution.judged_against[0]

    @property
    def deviates(self) -> Array:
        """How far out each row is, on the scale of a standard normal variable."""
        return (self.panel.endog - self.expected) / self.solution.judged_against[1]

    @property
    def outlier_scores(self) -> Array | None:
        """Each row's lost weight with the sign of its error, if the residuals alone would not show that."""
        return None

    @cached_property
    def outlier_weights(self) -> Array:
        """The weights by which rows count as outliers."""
        return self.solution.weights

    def tails(self) -> tuple[Array, Array] | None:
        """``P(Y < y)`` and ``P(Y <= y)`` at each row's response, if the fit assumes a distribution."""
        return None

    def conditional_rows(self) -> WeightedRows | None:
        """For the check of that assumption, the rows with their law given their subject's level, if they have one."""
        return None

    def effects(self) -> Effects:
        """The predicted random effects, through which the other rows inform a new one."""
        raise NotAvailable("The fit has no random effects.")


class FurtherParameters(Protocol):
    """Parameters besides the coefficients, such as thresholds.

    Each row of ``gradients`` has the derivatives of one function: in the user's p parameters, and then in these. The
    function's error has a part that comes through the working coefficients, and a part of its own.
    """

    def contrasts(self, gradients: Array) -> Array:
        """(k, r): the contrast of the working coefficients that gives the first part."""

    def own_influences(self, gradients: Array, is_corrected: bool, is_from_model: bool) -> Array:
        """(K, k): each subject's contribution to the second part, with or without a correction for its leverage.

        Only a mixed model is asked for them from its model, and gives a root of that part's covariance.
        """


@dataclass(frozen=True, eq=False)
class Combinations:
    """n combinations ``z'u`` of the random effects, as the rows of new data are.

    ``columns`` (n, q) holds each z, in the columns of the layout's ``effects``. ``groups`` has an (n,) array for each
    factor from the subjects on, which numbers each combination's level as the layout's nesting does, or is ``UNKNOWN``.
    """

    columns: Array
    groups: Sequence[Array]


class Effects(ABC):
    """A fit's predicted random effects, on the scale of the predictor. An unknown level has none."""

    #: Given the effects, the variance of a count or an amount relative to its squared mean, beyond a Poisson count's.
    #: It is None for a normal response.
    dispersion: float | None = None

    @abstractmethod
    def values(self, combinations: Combinations) -> Array:
        """(n,): the predictions."""

    @abstractmethod
    def gradients(self, combinations: Combinations) -> Array:
        """(n, r): the derivatives of the predictions with respect to the working coefficients."""

    @abstractmethod
    def covariances(self, first: Combinations, second: Combinations) -> Array:
        """(n,): the covariance of each pair's known effects, given the rows and the coefficients."""

    @abstractmethod
    def prior_variances(self, combinations: Combinations, level: int) -> Array:
        """(n,): the variance of the effects of one factor, for a level of which nothing is known."""

    @abstractmethod
    def of_fitted_rows(self) -> Array:
        """(N,): the sum of each fitted row's predicted effects."""
