"""From the ``family`` argument to the law of a response."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, Self, TypeAlias

import numpy as np
from statsmodels.genmod import families

from robustgee._data.dataset import Dataset
from robustgee._families import continuous, discrete
from robustgee._families.laws import Law
from robustgee._messages import choose, listing
from robustgee._typing import Array


class StatsmodelsFamily(Protocol):
    """A statsmodels ``Family``. That class has no type information, so naming it would let any string pass."""

    def starting_mu(self, y: Array) -> Array: ...


FamilyName: TypeAlias = Literal["gaussian", "poisson", "binomial", "gamma", "inverse_gaussian", "negative_binomial"]
FamilyLike: TypeAlias = FamilyName | StatsmodelsFamily

NAMES: dict[str, Callable[[], families.Family]] = {
    "gaussian": families.Gaussian,
    "poisson": families.Poisson,
    "binomial": families.Binomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": lambda: families.NegativeBinomial(alpha=1.0),
}

_LAWS: dict[type, type[Law]] = {
    families.Gaussian: continuous.Gaussian,
    families.Gamma: continuous.Gamma,
    families.InverseGaussian: continuous.InverseGaussian,
    families.Poisson: discrete.Poisson,
    families.Binomial: discrete.Binomial,
    families.NegativeBinomial: discrete.NegativeBinomial,
}


@dataclass(frozen=True)
class FamilyChoice:
    """A private copy of a statsmodels family, and whether its own parameter is left to the data."""

    family: families.Family
    estimates_parameter: bool = False

    @classmethod
    def of(cls, family: FamilyLike | None) -> Self:
        if family is None or isinstance(family, str):
            name = choose("family", family or "gaussian", NAMES)
            return cls(NAMES[name](), name == "negative_binomial")
        if isinstance(family, type):
            raise TypeError(f"family must be an instance: write {family.__name__}() with the brackets.")
        if type(family) not in _LAWS:
            raise ValueError(f"The family {type(family).__name__} is not supported. Choose from {listing(NAMES)}.")
        return cls(copy.deepcopy(family))

    def law(self, endog: Array) -> Law:
        if self.estimates_parameter:
            return discrete.NegativeBinomial(
                self.family, True, max(float(np.median(endog)), 1.0) if len(endog) else 1.0
            )
        law = _LAWS[type(self.family)](self.family)
        return continuous.Heteroscedastic(self.family) if law.constant_spread and law.has_own_variance else law


def check_response(dataset: Dataset, law: Law, corrected: bool) -> Dataset:
    """The dataset as the law reads it. Raise if the two do not suit each other."""
    if dataset.exposure is not None and not isinstance(law.family.link, families.links.Log):
        raise ValueError("exposure needs the log link. With another link, use offset.")
    if dataset.trials is not None and not law.takes_trials:
        raise ValueError("A response of successes and failures needs family='binomial'.")
    if corrected and law.has_own_variance and not law.median_scale:
        raise ValueError(
            f"The bias correction needs the {law.name} family's own variance, and this one's was replaced. Use "
            "robust_gee with norm='least_squares', or a family that has the variance you want."
        )
    return law.checked(dataset, corrected)
