"""The steps that bring a saved file from each older format to the next.

They work on plain data, so that they never need to change.
"""

from collections.abc import Callable

import numpy as np

from robustgee._saving import schema
from robustgee._saving.records import Saved


def _estimator_from_1(options: Saved) -> str:
    """Format 1 did not name the estimator, but its options reveal it. A rank fit has a norm too, so it comes first."""
    estimator_by_option = {
        "intercept": "rank_gee",
        "norm": "robust_gee",
        "keep": "trimmed_gee",
        "alpha": "growth_curve",
    }
    for option, estimator in estimator_by_option.items():
        if option in options:
            return estimator
    return "el_gee"


def _model_from_1(old: Saved) -> Saved:
    specification = old["options"] | {
        "kind": _estimator_from_1(old["options"]),
        "family": {"family": old["family"], "estimates_parameter": old["estimates_alpha"]},
        "cov_struct": old["cov_struct"],
    }
    dataset = dict(old["dataset"])
    design = dataset["design"]
    if design:
        scope = {"constants": design["scope"], "references": design["references"]}
        dataset["design"] = design | {"scope": scope}
    return {"specification": specification, "dataset": dataset, "missing": old["missing"]}


def _state_from_1(details: Saved) -> Saved:
    """An estimator's state, whose kind is recognised by its keys.

    For a fit without its rows, format 1 kept only the scalars. Empty arrays stand in for the rest.
    """
    empty = np.empty(0)
    if "tau" in details:
        return {"kind": "rank", "endog": empty} | details
    if "cutoff" in details:
        return {"kind": "growth", "covariance": empty, "distances": empty, "subject_weights": empty} | details
    if "tilt" in details:
        if "outlying" in details:
            kind = "likelihood"
        elif "ar_coefficients" in details:
            kind = "two_stage"
        else:
            kind = "tilted"
        return {"kind": kind, "covariance": empty} | details
    return {"kind": "m", "dispersion": details.get("state", empty)} | details


def _results_from_1(old: Saved) -> Saved:
    numbers = old["numbers"]
    family = old["model"].family
    if "alpha" in numbers:
        family = type(family)(family.link, alpha=numbers["alpha"], check_link=False)
    # Format 2 takes these into both the estimates and the solution.
    shared = {"family": family, "tuning": numbers.get("c"), "power": numbers.get("power")}

    estimates = {key: old[key] for key in ("params", "origin", "basis", "scale", "converged", "n_iter")}
    estimates |= shared
    estimates |= {"structure": old["cov_struct"], "n_rows": old["nobs"], "state": _state_from_1(numbers)}

    solution = old["solution"]
    if solution:
        solution = solution | shared | {"state": _state_from_1(solution["details"])}

    resampling = {"seed": old["fit_options"]["seed"]}
    if old["covariance"]["name"] == "bootstrap":
        resampling["n_boot"] = old["n_replicates"]

    # Format 1 kept the constraints only as a sentence among the report's notes.
    report = old["report"]
    constraints = tuple(note[len("Constraints: ") : -1] for note in report["notes"] if note.startswith("Constraints"))
    # The summary now adds the line that names the model.
    header_left = [line for line in report["left"] if line[0] != "Model:"]
    return {
        "model": old["model"],
        "fit_options": old["fit_options"],
        "resampling": resampling,
        "constraints": constraints,
        "anchored": False,
        "estimates": estimates,
        "report": report | {"left": header_left},
        "covariance": old["covariance"] | {key: old[key] for key in ("n_replicates", "n_failed")},
        "df": np.asarray(old["covariance"]["df_each"]),
        "solution": solution,
    }


def _random_from_2(old: Saved) -> Saved:
    """Format 2 had correlated effects for the subjects and a level for each component, and no formulas for them."""
    correlated = old["correlated"]
    components = old["components"]
    level_names = [components[old["levels"].index(level)] for level in range(1, max(old["levels"], default=0) + 1)]
    return {
        "names": correlated + components,
        "terms": correlated + components,
        "levels": [0] * len(correlated) + old["levels"],
        "blocks": [0] * len(correlated) + list(range(1, len(components) + 1)),
        "n_correlated": len(correlated),
        "level_names": level_names,
    }


def _model_from_2(old: Saved) -> Saved:
    """A model keeps the weights for subjects that it was saved with. Other estimators ignore the key."""
    dataset = old["dataset"]
    if dataset.get("random"):
        dataset = dataset | {"random": _random_from_2(dataset["random"])}
    return old | {"dataset": dataset, "specification": old["specification"] | {"allows_for_few": False}}


def _only_new_keys(old: Saved) -> Saved:
    """The step to a format that only adds keys, whose defaults suit the older files."""
    return old


def _current(saved: Saved, steps: list[Callable[[Saved], Saved]]) -> Saved:
    """Bring saved data to the current format. The first of the steps leads from format 1 to format 2, and so on."""
    version = saved.get("format_version", 0)
    if version not in range(1, schema.FORMAT + 1):
        raise ValueError(
            f"This fit was saved in format version {version}, and this robustgee reads up to version "
            f"{schema.FORMAT}. Upgrade to a newer robustgee to open it."
        )
    for step in steps[version - 1 :]:
        saved = step(saved)
    return saved


def current_model(saved: Saved) -> Saved:
    """A saved model, brought to the current format."""
    return _current(saved, [_model_from_1, _model_from_2, _only_new_keys])


def current_results(saved: Saved) -> Saved:
    """Saved results, brought to the current format."""
    return _current(saved, [_results_from_1, _only_new_keys, _only_new_keys])
