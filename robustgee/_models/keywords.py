"""A misspelt or misplaced keyword, and what to do about it."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from robustgee._data.reading import ARGUMENT_ORDER
from robustgee._estimators.options import who_takes
from robustgee._messages import suggest

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Advice for keywords that a function does not take: options of statsmodels, and those of the other estimators.
_INSTEAD = {
    "constraint": "Write model.fit_constrained('x = 0'), or pass it the pair (matrix, values).",
    "update_dep": "To hold a structure at its dep_params, use robust_gee and fit(dep_updates=0).",
    "dep_data": "Use robust_gee with cov_struct='nested', or robust_mixedlm with a term like (1 | id/part).",
    "first_dep_update": "Leave it out: the structure is always first estimated from an independence fit.",
    "params_niter": "Leave it out. To estimate a structure only once, use robust_gee and fit(dep_updates=1).",
    "ctol": "Leave it out: each estimator has a fixed tolerance. If a fit does not converge, raise maxiter.",
    "scaling_factor": "The default cov_type is corrected for small samples. Or multiply cov_params() yourself.",
    "ddof_scale": "Leave it out: only model-based covariances, such as cov_type='naive', depend on the scale.",
    "scale": "Leave it out: only model-based covariances depend on the scale. Multiply cov_naive for another.",
    "method": "Leave it out: there is one optimiser, and it handles variances on their boundary.",
    "use_sparse": "Leave it out: the fit never forms a dense design of the random effects.",
    **dict.fromkeys(("family", "link", "exposure"), "It is an option of robust_gee and robust_mixedlm."),
    "residuals": "It is an option of robust_gee.",
    **dict.fromkeys(("re_formula", "vc_formula"), "It belongs to robust_mixedlm."),
    "reml": (
        "Only the fit method of a mixed model takes it: write robust_mixedlm(...).fit(reml=False). To hold a "
        "coefficient there, leave its term out of the formula, and give any value other than 0 through offset=."
    ),
    **dict.fromkeys(
        ("dropout", "dropout_cap"),
        "Use robust_gee or trimmed_gee, with no rank norm. For a Gaussian response, robust_mmrm and "
        "robust_mixedlm need no dropout model.",
    ),
    "var_weights": "It is an option of robust_mixedlm. In the other models, write weights=.",
    "drop_cols": "Leave those terms out of the formula.",
}
# The options of each function, constructor and method that checks its keywords. Each enters its own when it is defined.
_OPTIONS: dict[str, list[str]] = {}
# The methods among those. Each model has its own, and only the options that all models share are entered.
_FITTING = ("fit", "fit_constrained")


def checks_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a misspelt keyword an error that names the nearest valid one."""
    valid = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    # A constructor goes by the name of its class, and a method by its own.
    title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
    _OPTIONS[title] = [name for name in valid if name in _OPTIONS.get(title, valid)]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords:
            if name not in valid:
                raise TypeError(f"{title} has no option {name!r}. {_advice_for_keyword(name, title, valid)}")
        if "groups" in keywords and valid[1:2] == ["groups"] and len(args) > 1:
            raise TypeError(ARGUMENT_ORDER)
        return function(*args, **keywords)

    return checked


def _advice_for_keyword(name: str, title: str, valid: list[str]) -> str:
    """What to do about a keyword that the function called ``title`` does not take."""
    # Formula functions are in lower case, and model classes are not.
    builders = [other for other, options in _OPTIONS.items() if name in options and other not in _FITTING]
    functions = ", ".join(sorted(other for other in builders if other.islower()))
    if title in _FITTING and functions:
        return f"Give it when you build the model. It is an option of {functions}."
    if title not in _FITTING and name in _OPTIONS.get("fit", ()):
        return f"Give it when you fit the model, as in fit({name}=...)."
    if name in _INSTEAD:
        return _INSTEAD[name]
    return who_takes(name) or (f"It is an option of {functions}." if functions else suggest(name, valid))
