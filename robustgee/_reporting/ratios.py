"""Exponentiated coefficients, and what they are called."""

import math
import re

import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._inference.reference import back_transformed


def ratio_of_means(analysis: Analysis) -> str:
    dataset, law = analysis.study.dataset, analysis.study.law
    if law.takes_trials or analysis.estimates.is_binary or dataset.is_zero_or_one:
        return "risk ratio" if dataset.exposure is None else "rate ratio"
    return "rate ratio" if law.discrete or dataset.exposure is not None else "mean ratio"


def logged(analysis: Analysis) -> tuple[str, float] | None:
    """If a linear mean is that of a logarithm: of what, and the natural log of its base."""
    study = analysis.study
    found = re.fullmatch(r"(?:np\.|numpy\.)?log(2|10|)\(((?:[^()]|\([^()]*\))*)\)", study.dataset.endog_name)
    return (found[2], math.log(float(found[1])) if found[1] else 1.0) if found and study.law.is_linear else None


def response_name(analysis: Analysis) -> str:
    """With the level that is modelled, if the response is a factor."""
    dataset = analysis.study.dataset
    level = dataset.modelled_level
    return dataset.endog_name if level in (None, "True") else f"{dataset.endog_name} = {level}"


def exponentiated(analysis: Analysis, frame: pd.DataFrame) -> pd.DataFrame:
    link, study = analysis.estimates.family.link, analysis.study
    if type(link).__name__.lower() == "logit":
        name = "odds ratio"
    elif isinstance(link, links.Log):
        name = ratio_of_means(analysis)
    elif isinstance(link, links.CLogLog):
        name = "hazard ratio"
    elif (found := logged(analysis)) and found[1] == 1:
        name = "geometric mean ratio"
    else:
        name = ""
    if not name or study.specification.mean is not None:
        raise ValueError(
            "eform needs a linear predictor under a log, logit or cloglog link, or a response written as np.log(y). "
            "Otherwise use marginal_means(...).contrasts(scale='ratio'), or nonlinear_estimate."
        )
    return back_transformed(frame, links.Log()).rename(columns={"coef": name})


def ratio_note(frame: pd.DataFrame) -> list[str]:
    if frame.columns[0] == "coef":
        return []
    return [
        f"Each {frame.columns[0]} is an exponentiated coefficient, tested against 1. The intercept's is the baseline "
        "itself, and an interaction's is a ratio of ratios."
    ]
