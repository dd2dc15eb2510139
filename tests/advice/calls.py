"""How the table of advice writes a call, and how it is made. data/test_advice_table.py runs the table.

A call is a dict. These keys have a meaning of their own, and any other is an option of the function:

function   the name of a formula function, or "conditional"; the default is "robust_gee"
data       a function that makes the data; the default is ``trial``
edit       a function of the data, which the call sees in their place
formula    the default is "y ~ t + group"
fit        the options of ``fit``
then       a function of the results, whose output is read in place of the summary
on_model   a function of the model, in place of fitting it
run        a function of the data, in place of all the above

An option that is a function in ``Of`` is computed from the data. One that is ``OMIT`` is left out.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np  # noqa: F401 (formulas look for it here)

import robustgee.formula.api as smf
from advice.studies import trial

OMIT = object()


@dataclass(frozen=True)
class Of:
    function: object


@dataclass(frozen=True)
class Outcome:
    """All that a call said, in errors, warnings and printed output, and whether it gave a converged result."""

    text: str
    succeeded: bool


class Advice:
    """A message, the call that gives it, and each call that it recommends, written as changes to the first call.

    ``says`` is a pattern that should span the recommendation. It must be gone once the advice is taken, unless the
    advice only adds to what the user knows, which ``remains`` says.
    """

    def __init__(self, says, call, *remedies, remains=False):
        self.says = says
        self.call = call
        self.remedies = [call | remedy for remedy in remedies]
        self.remains = remains

    def __str__(self):
        return f"{self.call.get('function', 'robust_gee')}: {self.says[:60]}"


@cache
def first_outcome(advice):
    return make(advice.call)


def make(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            output = _output(dict(call))
            succeeded = getattr(output, "converged", True)
            text = str(output.summary() if hasattr(output, "summary") else output)
        except (ValueError, TypeError, NotImplementedError) as error:
            succeeded = False
            text = f"{type(error).__name__}: {error}"
    plt.close("all")
    said = " ".join([*(str(warning.message) for warning in caught), text])
    return Outcome(" ".join(said.split()), succeeded)


def _output(call):
    call = {key: value for key, value in ({"groups": "subject", "time": "t"} | call).items() if value is not OMIT}
    data = _made(call.pop("data", trial)).copy()
    data = call.pop("edit", lambda data: data)(data)
    if "run" in call:
        return call["run"](data)
    name = call.pop("function", "robust_gee")
    if name == "conditional":
        name = "robust_gee"
        call = {"residuals": "conditional"} | call
    formula = call.pop("formula", "y ~ t + group")
    fit_options = call.pop("fit", {})
    then = call.pop("then", lambda results: results)
    on_model = call.pop("on_model", None)
    options = {key: value.function(data) if isinstance(value, Of) else value for key, value in call.items()}
    model = getattr(smf, name)(formula, data=data, **options)
    if on_model:
        return on_model(model)
    return then(model.fit(**fit_options))


@cache
def _made(data):
    return data()


GEE = {"function": "robust_gee"}
RANK = {"function": "rank_gee"}
TRIMMED = {"function": "trimmed_gee"}
EL = {"function": "el_gee"}
GROWTH = {"function": "growth_curve"}
CONDITIONAL = {"function": "conditional"}
MIXED = {"function": "robust_mixedlm"}
# The mixed model in place of a GEE, whose options it does not take.
AS_MIXED = MIXED | dict.fromkeys(("cov_struct", "norm", "dropout"), OMIT)
EXCHANGEABLE = {"cov_struct": "exchangeable"}
AR1 = {"cov_struct": "ar1"}
LEAST_SQUARES = {"norm": "least_squares"}
CHOLESKY = CONDITIONAL | {"cov_struct": "cholesky", "dropout": OMIT, "norm": OMIT}
MMRM = AS_MIXED | {"function": "robust_mmrm"}
BINOMIAL = {"family": "binomial"}
TRIALS = {"formula": "successes + failures ~ t + group"}
PLANNED = {"time": "visit"}
HALVES = [(0, 2), (1, 3)]


def assign(**columns):
    return {"edit": lambda data: data.assign(**columns)}


def then(function):
    return {"then": function}


def with_variance(family, variance):
    family.variance = variance
    return family
