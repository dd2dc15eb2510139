"""Conversion of the ``family`` argument to the law of a response."""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self, TypeAlias

import numpy as np
from statsmodels.genmod import families

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.response import ResponseReader, read_response
from robustgee._families import beta, continuous, counts, successes
from robustgee._families.laws import Law
from robustgee._families.links import LinkLike, resolve_link
from robustgee._families.ordinal import read_ordered
from robustgee._families.tweedie import Tweedie
from robustgee._messages import choose, listing
from robustgee._typing import Array, FamilyName


class StatsmodelsFamily(Protocol):
    """A statsmodels ``Family``. That class has no type information, so naming it would let any string pass."""

    def starting_mu(self, y: Array) -> Array: ...


FamilyLike: TypeAlias = FamilyName | StatsmodelsFamily

# Each takes a link, or uses the family's default link if it is given none.
NAMES: dict[str, Callable[..., families.Family]] = {
    "gaussian": families.Gaussian,
    "poisson": families.Poisson,
    "binomial": families.Binomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": partial(families.NegativeBinomial, alpha=1.0),
    "tweedie": partial(families.Tweedie, var_power=1.5),
    "fractional": families.Binomial,
    "beta_binomial": families.Binomial,
}
# Given by name, these families estimate a parameter that the statsmodels family holds fixed.
_ESTIMATING = ("negative_binomial", "tweedie", "fractional", "beta_binomial")
_LAWS: dict[type, type[Law]] = {
    families.Gaussian: continuous.Gaussian,
    families.Gamma: continuous.Gamma,
    families.InverseGaussian: continuous.InverseGaussian,
    families.Poisson: counts.Poisson,
    families.Binomial: successes.Binomial,
    families.NegativeBinomial: counts.NegativeBinomial,
    families.Tweedie: Tweedie,
}


@dataclass(frozen=True)
class FamilyChoice:
    """A private copy of a statsmodels family, and whether a parameter that it fixes is left to the data.

    For the binomial family that parameter is the dispersion. The law is then the beta-binomial if ``has_trials``, and
    that of a fraction otherwise.
    """

    family: families.Family
    estimates_parameter: bool = False
    has_trials: bool = False

    @classmethod
    def of(cls, family: FamilyLike | None, link: LinkLike | None = None) -> Self:
        if family is None or isinstance(family, str):
            name = choose("family", family or "gaussian", [*NAMES, "ordinal"])
            if name == "ordinal":
                raise ValueError(
                    "family='ordinal' belongs to robust_gee and robust_mixedlm. Use one, with no rank norm."
                )
            if link is None:
                chosen = NAMES[name]()
            else:
                chosen = NAMES[name](copy.deepcopy(resolve_link("link", link)), check_link=False)
            return cls(chosen, estimates_parameter=name in _ESTIMATING, has_trials=name == "beta_binomial")
        if isinstance(family, type):
            raise TypeError(f"family must be an instance: write {family.__name__}() with the brackets.")
        if type(family) not in _LAWS:
            raise ValueError(f"The family {type(family).__name__} is not supported. Choose from {listing(NAMES, 10)}.")
        if link is not None:
            raise ValueError("A statsmodels family has its link already. Leave link out, or give the family by name.")
        return cls(copy.deepcopy(family))

    @property
    def name(self) -> str:
        """The value of ``family`` that is nearest to this choice."""
        if type(self.family) is families.Binomial and self.estimates_parameter:
            return "beta_binomial" if self.has_trials else "fractional"
        return re.sub(r"\B([A-Z])", r"_\1", type(self.family).__name__).lower()

    def law(self, dataset: Dataset, order: Array) -> Law:
        """The law of this family for a dataset, whose rows ``order`` lists, each as often as its frequency.

        Some laws take a typical mean or number of trials from the data. It serves only to scale the iteration.
        """
        family = self.family
        law_class = _LAWS[type(family)]
        if law_class is Tweedie:
            typical_mean = _typical_amount(dataset.endog[order])
            return Tweedie(family, float(family.var_power), self.estimates_parameter, typical_mean)
        if not self.estimates_parameter:
            law = law_class(family)
            if law.constant_spread and law.has_custom_variance:
                return continuous.Heteroscedastic(family)
            return law
        if law_class is counts.NegativeBinomial:
            typical_mean = max(_median(dataset.endog[order]), 1.0)
            return counts.NegativeBinomial(family, estimate_alpha=True, typical_mean=typical_mean)
        if not self.has_trials:
            return beta.Fractional(family)
        trials = dataset.weights if dataset.trials is None else dataset.trials
        if trials is None:
            return beta.BetaBinomial(family)
        return beta.BetaBinomial(family, typical_trials=max(_median(np.rint(trials[order])), 2.0))


def _typical_amount(endog: Array) -> float:
    """A robust mean of a response with zeros: the median positive value times the share of positive values."""
    is_positive = endog > 0
    if not is_positive.any():
        return 1.0
    return float(_median(endog[is_positive]) * np.mean(is_positive))


def _median(values: Array) -> float:
    return float(np.median(values)) if len(values) else 1.0


def check_response(dataset: Dataset, law: Law, corrected: bool) -> Dataset:
    """The dataset as the law reads it. Raise if the two do not suit each other."""
    if dataset.exposure is not None and not isinstance(law.family.link, families.links.Log):
        raise ValueError("exposure needs the log link. With another link, use offset.")
    if dataset.trials is not None and not law.takes_trials:
        raise ValueError("A response of successes and failures needs family='binomial' or 'beta_binomial'.")
    if corrected and law.has_custom_variance and not law.median_scale:
        raise ValueError(
            f"The bias correction needs the {law.name} family's own variance, and this one's was replaced. Use "
            "robust_gee with norm='least_squares', or a family that has the variance you want."
        )
    dataset = law.checked(dataset, corrected)
    if isinstance(law.family.link, families.links.Logit) and law.links_mean and dataset.endog.mean() >= 1:
        raise ValueError(
            f"The {type(law.family.link).__name__} link keeps the mean below 1. Use another, such as 'log'."
        )
    return dataset


def names_ordinal(family: object) -> bool:
    """Whether the argument asks for the ordinal family, which has an estimator of its own."""
    return isinstance(family, str) and family.lower() == "ordinal"


def names_gaussian(family: FamilyLike | None) -> bool:
    return not names_ordinal(family) and FamilyChoice.of(family).name == "gaussian"


def response_reader(family: object) -> ResponseReader:
    """The function that reads this family's response from its columns."""
    return read_ordered if names_ordinal(family) else read_response
