"""From the ``family`` argument to a Law, with the checks on the response that it implies."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from robustgee._data.columns import require
from robustgee._data.dataset import Dataset
from robustgee._messages import choose, listing
from robustgee._solvers import laws

NAMES = {
    "gaussian": families.Gaussian,
    "poisson": families.Poisson,
    "binomial": families.Binomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "negative_binomial": lambda: families.NegativeBinomial(alpha=1.0),
}

_LAWS: dict[type, Any] = {
    families.Gaussian: laws.Law,
    families.Poisson: laws.Poisson,
    families.Binomial: laws.Binomial,
    families.Gamma: laws.Gamma,
    families.InverseGaussian: laws.InverseGaussian,
    families.NegativeBinomial: laws.NegativeBinomial,
}


def resolve_family(family: Any) -> Any:
    """A private copy of the statsmodels family that a name or an object stands for."""
    if family is None or isinstance(family, str):
        return NAMES[choose("family", family or "gaussian", NAMES)]()
    if isinstance(family, type):
        raise TypeError(f"family must be an instance: write {family.__name__}() with the brackets.")
    if type(family) not in _LAWS:
        raise ValueError(f"The family {type(family).__name__} is not supported. Choose from {listing(NAMES)}.")
    return copy.deepcopy(family)


def law_for(family: Any, estimate_alpha: bool, endog: Any) -> laws.Law:
    if estimate_alpha:
        return laws.NegativeBinomial(family, True, max(float(np.median(endog)), 1.0) if len(endog) else 1.0)
    return _LAWS[type(family)](family)


def is_binary(dataset: Dataset) -> bool:
    endog = dataset.endog
    return dataset.trials is not None or bool(((endog == endog.min()) | (endog == endog.max())).all())


def check_response(dataset: Dataset, law: laws.Law, corrected: bool) -> Dataset:
    """Raise if the response is outside the family's range. ``corrected`` fits also need whole counts."""
    endog, name = dataset.endog, type(law.family).__name__
    column = pd.Series(endog, dataset.index, name=dataset.endog_name, copy=False)
    remedy = "Correct the value, or choose another family."
    if dataset.exposure is not None and not isinstance(law.family.link, families.links.Log):
        raise ValueError("exposure needs the log link. With another link, use offset.")
    if not isinstance(law, laws.Binomial):
        if dataset.trials is not None:
            raise ValueError("A response of successes and failures needs family='binomial'.")
        if law.discrete:
            require(endog >= 0, column, f"must not be negative under the {name} family", remedy)
            whole = np.abs(endog - np.rint(endog)) < 1e-9
            require(
                whole | (not corrected),
                column,
                f"must hold whole counts under the {name} family",
                "For rates, model the counts and give exposure.",
            )
        elif not law.is_gaussian:
            require(endog > 0, column, f"must be positive under the {name} family", remedy)
        return dataset
    require(
        (endog >= 0) & (endog <= 1),
        column,
        "must lie between 0 and 1 under the Binomial family",
        "For counts, write 'successes + failures ~ ...'.",
    )
    binary = (endog == 0) | (endog == 1)
    if dataset.trials is not None or binary.all():
        return dataset
    if dataset.weights is not None:
        counts = np.append(endog * dataset.weights, dataset.weights)
        if np.allclose(counts, np.rint(counts), rtol=0, atol=1e-4):
            return replace(dataset, trials=np.rint(dataset.weights), weights=None)
    require(
        binary | (not corrected),
        column,
        "must be 0 or 1 unless the trials are known",
        "Write 'successes + failures ~ ...', or give the trials as weights.",
    )
    return dataset
