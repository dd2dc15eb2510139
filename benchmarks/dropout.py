"""Dropout that depends on the last response in one arm: bias and level, with and without weights."""

import numpy as np
import pandas as pd
from common import attempt, main
from level import misses

import robustgee as rg

# The intercept of each family. The other coefficients are those of t, group and t:group, which is the null.
FAMILIES = {"gaussian": 1.0, "binomial": -0.7, "poisson": 1.0}
WEIGHTED = {"dropout": "y * group"}


def draw(seed, family, subjects, **more):
    """Four visits with an AR(1) correlation of 0.7, and about 35% lost by the last."""
    truth = np.array([FAMILIES[family], 0.1, 0.3, 0.0])
    options = {"family": family, "cov_struct": "ar1", "correlation": 0.7, "dropout": 0.28, "informative": 1.5}
    data = rg.datasets.simulate(subjects, 4, params=(*truth, 0), seed=seed, **options, **more)
    exog = pd.DataFrame({"const": 1.0, "t": data.t, "group": data.group, "t:group": data.t * data.group})
    return (data.y, exog, data.subject, data.t), truth


def _outcomes(fits, data, truth):
    found = {"lost": 1 - (data[3] == 3).sum() / data[2].nunique()}
    for name, fit in fits.items():
        results = attempt(fit)
        found[name] = (np.nan if results is None else results.params.iloc[3], misses(results, truth)[3])
    return found


def _figures(outcomes):
    """The bias in standard deviations, and the percentage rejected."""
    errors, missed = np.stack(outcomes).T
    failed = f" ({count} failed)" if (count := np.isnan(errors).sum()) else ""
    return f"{np.nanmean(errors) / np.nanstd(errors):.2f} / {100 * np.nanmean(missed):.1f}{failed}"


def _one_study(seed, family, subjects):
    data, truth = draw(seed, family, subjects)
    cells = {
        "Unweighted, independence": ("independence", {}),
        "AR(1)": ("ar1", WEIGHTED),
        "Exchangeable": ("exchangeable", WEIGHTED),
        "Independence": ("independence", WEIGHTED),
    }
    fits = {
        name: lambda cell=cell: rg.RobustGEE(*data, family, cell[0], **cell[1]).fit() for name, cell in cells.items()
    }
    return _outcomes(fits, data, truth)


def weights(bench):
    rows = []
    for family in FAMILIES:
        for subjects in (100, 400):
            runs = bench.repeat(_one_study, 1000, f"{family} {subjects}", family=family, subjects=subjects)
            row = {"Family": family, "Subjects": subjects, "Lost, %": 100 * runs.pop("lost").mean()}
            rows.append(row | {name: _figures(outcomes) for name, outcomes in runs.items()})
    bench.table("dropout", rows)


def _one_spoiled(seed, outliers):
    data, truth = draw(seed, "gaussian", 200, outliers=outliers)
    classical = {"norm": "least_squares"}
    fits = {
        "Trimmed, unweighted": lambda: rg.TrimmedGEE(*data).fit(),
        "Least squares with dropout": lambda: rg.RobustGEE(*data, cov_struct="ar1", **classical, **WEIGHTED).fit(),
        "Huber with dropout": lambda: rg.RobustGEE(*data, cov_struct="ar1", **WEIGHTED).fit(),
        "Trimmed with dropout": lambda: rg.TrimmedGEE(*data, cov_struct="ar1", **WEIGHTED).fit(),
        "Trimmed with dropout, independence": lambda: rg.TrimmedGEE(*data, **WEIGHTED).fit(),
        "Classical MMRM": lambda: rg.RobustGEE(*data, cov_struct="cholesky", **classical).fit(),
        "Robust MMRM": lambda: rg.RobustGEE(*data, cov_struct="cholesky", residuals="conditional").fit(),
        "Robust mixed model, AR(1) errors": lambda: rg.RobustMixedLM(*data[:3], time=data[3], serial="ar1").fit(),
    }
    return _outcomes(fits, data, truth)


def outliers(bench):
    runs = {
        title: bench.repeat(_one_spoiled, 400, "spoiled", outliers=share)
        for title, share in (("Clean", 0), ("5% wild", 0.05))
    }
    rows = [
        {"Fit": name} | {title: _figures(found[name]) for title, found in runs.items()}
        for name in runs["Clean"].columns[1:]
    ]
    bench.table("dropout_outliers", rows)


if __name__ == "__main__":
    main(__doc__, [weights, outliers])
