"""From each older format to the next. The steps work on plain data, so that they never need to change."""

from collections.abc import Callable

import numpy as np

from robustgee._saving import schema
from robustgee._saving.records import Saved


def _model_from_1(old: Saved) -> Saved:
    options, dataset = old["options"], dict(old["dataset"])
    telling = {"intercept": "rank_gee", "norm": "robust_gee", "keep": "trimmed_gee", "alpha": "growth_curve"}
    specification = options | {
        "kind": next((kind for option, kind in telling.items() if option in options), "el_gee"),
        "family": {"family": old["family"], "estimates_parameter": old["estimates_alpha"]},
        "cov_struct": old["cov_struct"],
    }
    if design := dataset["design"]:
        dataset["design"] = design | {"scope": {"constants": design["scope"], "references": design["references"]}}
    return {"specification": specification, "dataset": dataset, "missing": old["missing"]}


def _state_from_1(details: Saved) -> Saved:
    """Format 1 kept only the single numbers of a fit without its rows."""
    none = np.empty(0)
    if "tau" in details:
        return {"kind": "rank", "endog": none} | details
    if "cutoff" in details:
        return {"kind": "growth", "covariance": none, "distances": none, "subject_weights": none} | details
    if "tilt" in details:
        kind = "likelihood" if "outlying" in details else "two_stage" if "ar_coefficients" in details else "tilted"
        return {"kind": kind, "covariance": none} | details
    return {"kind": "m", "dispersion": details.get("state", none)} | details


def _results_from_1(old: Saved) -> Saved:
    numbers, family, solution, report = old["numbers"], old["model"].family, old["solution"], old["report"]
    if "alpha" in numbers:
        family = type(family)(family.link, alpha=numbers["alpha"], check_link=False)
    shared = {"family": family, "tuning": numbers.get("c"), "power": numbers.get("power")}
    replicates = {"n_boot": old["n_replicates"]} if old["covariance"]["name"] == "bootstrap" else {}
    kept = {key: old[key] for key in ("params", "origin", "basis", "scale", "converged", "n_iter")}
    return {
        "model": old["model"],
        "fit_options": old["fit_options"],
        "resampling": {"seed": old["fit_options"]["seed"]} | replicates,
        "constraints": tuple(
            note[len("Constraints: ") : -1] for note in report["notes"] if note.startswith("Constraints")
        ),
        "anchored": False,
        "estimates": kept
        | shared
        | {"structure": old["cov_struct"], "n_rows": old["nobs"], "state": _state_from_1(numbers)},
        "report": report | {"left": [line for line in report["left"] if line[0] != "Model:"]},
        "covariance": old["covariance"] | {key: old[key] for key in ("n_replicates", "n_failed")},
        "df": np.asarray(old["covariance"]["df_each"]),
        "solution": solution and solution | shared | {"state": _state_from_1(solution["details"])},
    }


def _current(saved: Saved, steps: list[Callable[[Saved], Saved]]) -> Saved:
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
    return _current(saved, [_model_from_1])


def current_results(saved: Saved) -> Saved:
    return _current(saved, [_results_from_1])
