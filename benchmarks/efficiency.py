"""Squared error on clean data and with outliers, against classical GEE and GLS."""

import numpy as np
from common import FORMULA, attempt, design, gls, main

import robustgee as rg
import robustgee.formula.api as smf

TRUTH = np.array([1.0, 0.1, 0.5, 0.0, 0.3])
FITS = {
    "Classical GEE": (rg.RobustGEE, {"norm": "least_squares"}),
    "Conditional": (rg.RobustGEE, {"residuals": "conditional"}),
    "Huber": (rg.RobustGEE, {}),
    "Huber, Mallows": (rg.RobustGEE, {"leverage": "mallows"}),
    "Tukey": (rg.RobustGEE, {"norm": "tukey"}),
    "Wilcoxon": (rg.RankGEE, {}),
    "Wilcoxon, HBR": (rg.RankGEE, {"leverage": "hbr"}),
    "Trimmed": (rg.TrimmedGEE, {}),
    "Empirical likelihood": (rg.EmpiricalLikelihoodGEE, {"cov_struct": None}),
    "Growth curve": (rg.RobustGrowthCurve, {"cov_struct": None}),
}


def _errors(data, working):
    fits = {
        name: attempt(lambda model=model, chosen=chosen: model(*data, **{"cov_struct": working} | chosen).fit("robust"))
        for name, (model, chosen) in FITS.items()
    }
    return {name: np.full(5, np.nan) if fit is None else fit.params - TRUTH for name, fit in fits.items()}


def _one_study(seed, correlation, leverage=0.0, **outliers):
    frame = rg.datasets.simulate(60, 4, correlation=correlation, seed=seed, **outliers)
    clean = design(rg.datasets.simulate(60, 4, correlation=correlation, seed=seed))
    moved = np.random.default_rng([*seed, 1]).random(len(frame)) < leverage
    frame.loc[moved, ["x", "y"]] += np.array([10, -10])
    matrix = correlation + (1 - correlation) * np.eye(4)
    return _errors(design(frame), "exchangeable" if correlation else "independence") | {
        "GLS": gls(*clean[:2], matrix) - TRUTH
    }


def _relative_error(runs):
    """Each fit's mean squared error over that of GLS on the clean data, averaged over the coefficients."""
    squares = {name: np.nanmean(np.stack(errors) ** 2, axis=0) for name, errors in runs.items()}
    return {name: float(np.mean(values / squares["GLS"])) for name, values in squares.items() if name != "GLS"}


def clean(bench):
    cells = {"Independent": 0.0, "Correlation 0.5": 0.5, "Correlation 0.9": 0.9}
    errors = {
        title: _relative_error(bench.repeat(_one_study, 1000, title, correlation=value))
        for title, value in cells.items()
    }
    rows = [
        {"Fit": name} | {title: 100 * found["Classical GEE"] / found[name] for title, found in errors.items()}
        for name in FITS
    ]
    bench.table("efficiency_clean", rows[1:])


def outliers(bench):
    cells = {
        "Clean": {},
        "t3 errors": {"errors": "t3"},
        "10% wild values": {"outliers": 0.1},
        "30% wild values": {"outliers": 0.3},
        "10% wild subjects": {"outliers": 0.1, "wild_subjects": True},
        "10% bad leverage": {"leverage": 0.1},
    }
    errors = {
        title: _relative_error(bench.repeat(_one_study, 300, title, correlation=0.5, **cell))
        for title, cell in cells.items()
    }
    bench.table(
        "efficiency_outliers",
        [{"Fit": name} | {title: found[name] for title, found in errors.items()} for name in FITS],
    )


STRUCTURES = ("independence", "exchangeable", "ar1")


def _one_choice(seed, truth):
    data = rg.datasets.simulate(100, 5, cov_struct=truth, correlation=0.6, outliers=0.1, seed=seed)
    fits = {name: smf.robust_gee(FORMULA, "subject", data, time="t", cov_struct=name).fit() for name in STRUCTURES}
    return {
        "QIC": min(fits, key=lambda name: fits[name].qic()[0]) == truth,
        "CIC": min(fits, key=lambda name: fits[name].cic()) == truth,
    }


def criteria(bench):
    rows = [
        {"True structure": truth} | (100 * bench.repeat(_one_choice, 500, truth, truth=truth).mean()).to_dict()
        for truth in STRUCTURES
    ]
    bench.table("criteria", rows)


def _one_influence(seed, name):
    model, chosen = FITS[name]
    fit = model(
        *design(rg.datasets.simulate(100, 4, outliers=0.03, seed=seed)), **{"cov_struct": "exchangeable"} | chosen
    ).fit()
    exact, quick = (fit.get_influence(method, progress=False).wdbeta for method in ("exact", "one_step"))
    return {"correlation": exact.corr(quick)}


def influence(bench):
    rows = []
    for name in ("Huber", "Wilcoxon", "Trimmed", "Empirical likelihood", "Growth curve"):
        found = bench.repeat(_one_influence, 20, f"influence {name}", name=name).correlation
        rows.append({"Fit": name, "Median": found.median(), "Lowest": found.min()})
    bench.table("influence", rows, digits=3)


if __name__ == "__main__":
    main(__doc__, [clean, outliers, criteria, influence])
