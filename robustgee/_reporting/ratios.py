"""Exponentiated coefficients, and what they are called."""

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


def exponentiated(analysis: Analysis, frame: pd.DataFrame) -> pd.DataFrame:
    link, study = analysis.estimates.family.link, analysis.study
    if type(link).__name__.lower() == "logit":
        name = "odds ratio"
    elif isinstance(link, links.Log):
        name = ratio_of_means(analysis)
    elif isinstance(link, links.CLogLog):
        name = "hazard ratio"
    elif study.law.is_linear and re.fullmatch(r"(np\.|numpy\.)?log\([^()]*\)", study.dataset.endog_name):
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
