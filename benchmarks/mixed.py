"""The mixed model: agreement with lme4 on real data, crossed and nested designs, unequal spreads, and speed."""

import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from common import attempt, main, rate
from records import ROOT

import robustgee as rg
import robustgee.formula.api as smf

sys.path.insert(0, str(ROOT / "tests" / "reference"))
from make_lmer_cases import lmer_fits, mixed_case

# Real data

#: Each data set's R package, and its model. The F test is of all the coefficients but the first.
REAL = {
    "Penicillin": ("lme4", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    "Oats": ("nlme", "crop ~ nitro + Variety + (1 | Block/Variety)"),
    "Machines": ("nlme", "score ~ Machine + (1 | Worker/Machine)"),
    "egsingle": ("mlmRev", "math ~ year + female + (year | schoolid/childid)"),
}


def in_r(*arguments):
    """Run mixed.R, and return the JSON that it prints."""
    script = ROOT / "benchmarks" / "mixed.R"
    return json.loads(subprocess.run(["Rscript", script, *map(str, arguments)], check=True, stdout=-1).stdout)


def r_data(package, name, folder):
    path = Path(folder) / f"{name}.csv"
    in_r("data", package, name, path)
    return path


def _largest_difference(found, expected):
    return f"{np.max(np.abs(np.asarray(found) / np.asarray(expected) - 1)):.0e}"


def real(bench):
    rows = []
    for name, (package, formula) in REAL.items():
        with tempfile.TemporaryDirectory() as folder:
            path = r_data(package, name, folder)
            # pbkrtest forms matrices of all the rows, which takes too long for egsingle.
            expected = in_r("compare", path, formula, name != "egsingle")
            model = smf.robust_mixedlm(formula, pd.read_csv(path), norm="least_squares")
        results = model.fit("satterthwaite")
        # R and the formula engines order the coefficients differently, but these F tests do not depend on the order.
        contrasts = np.eye(len(results.params))[-max(len(results.params) - 1, 1) :]
        test = results.wald_test(contrasts)
        variances = results.variance_components().query("kind == 'variance'")["estimate"]
        row = {
            "Data": name,
            "Estimates": _largest_difference(np.sort(results.params), np.sort(expected["params"])),
            "Errors": _largest_difference(np.sort(results.bse), np.sort(expected["bse"])),
            "Variances": _largest_difference(np.sort(variances), expected["variances"]),
            "df": _largest_difference(np.sort(results.df_inference), np.sort(expected["df"])),
            "F and its df": _largest_difference([test.statistic, test.df_denom], expected["f"]),
        }
        if "kr_f" in expected:
            test = model.fit("kenward_roger").wald_test(contrasts)
            row["Kenward-Roger's"] = _largest_difference([test.statistic, test.df_denom], expected["kr_f"])
        rows.append(row)
    bench.table("mixed_real", rows)


def _against_lmer(seed, expected):
    formula, data = mixed_case(seed)
    try:
        results = smf.robust_mixedlm(formula, data, norm="least_squares").fit("satterthwaite")
    except rg.FitError as error:
        return "Refused: a variance is confounded with the fixed effects" if "either fixed" in str(error) else "Failed"
    if not expected:
        return "lmerTest failed"
    if results.llf > expected["llf"] + 0.01:
        return "lmer stopped at a lower likelihood"
    order = np.argsort(results.tvalues.to_numpy())
    has_same_t = np.allclose(results.tvalues.iloc[order], expected["t"], rtol=0, atol=0.01)
    has_same_df = np.allclose(results.df_inference.iloc[order], expected["df"], rtol=0.02)
    return "Agree" if has_same_t and has_same_df else "Differ"


def generated(bench):
    fits = lmer_fits(bench.runs(300))
    outcomes = pd.Series([_against_lmer(int(seed), expected) for seed, expected in fits.items()])
    bench.table("mixed_generated", outcomes.value_counts().rename_axis("Outcome").rename("Models").reset_index())


# Simulated designs


def _grid(**counts):
    return pd.MultiIndex.from_product(map(range, counts.values()), names=list(counts)).to_frame(index=False)


def subjects_by_items(n_subjects=30, n_items=30):
    data = _grid(subject=n_subjects, item=n_items)
    data = data.assign(cond=(data.subject + data.item) % 2 - 0.5, long=data.item % 4 // 2, older=data.subject % 4 // 2)
    effects = [(["subject"], None, 1.0), (["subject"], "cond", 0.5), (["item"], None, 0.5)]
    return data, "y ~ cond + long + older + (cond | subject) + (1 | item)", effects


def stepped_wedge():
    data = _grid(cluster=30, id=5, period=4)
    data["treated"] = 1 * (data.period > data.cluster % 3)
    effects = [(["cluster"], None, 0.5), (["cluster", "period"], None, 0.3), (["cluster", "id"], None, 1.0)]
    return data, "y ~ period + treated + (1 | cluster) + (1 | cluster:period) + (1 | cluster:id)", effects


def three_levels():
    data = _grid(school=30, child=4, year=5)
    data = data.assign(arm=data.school % 2, year=data.year - 2)
    child = ["school", "child"]
    effects = [(["school"], None, 1.0), (["school"], "year", 0.2), (child, None, 1.0), (child, "year", 0.2)]
    return data, "y ~ year * arm + (year | school/child)", effects


#: Each gives its rows, its formula, and its random effects as their labels, their slope's column and their variance.
#: The errors have variance 1, and all the coefficients are zero.
DESIGNS = {"Subjects by items": subjects_by_items, "Stepped wedge": stepped_wedge, "Three levels": three_levels}


@cache
def _prepared(design):
    """The rows, the formula, the true variances, a root of the effects' covariance, and the conditional SDs."""
    data, formula, effects = DESIGNS[design]()
    parts = []
    for labels, slope, variance in effects:
        indicators = pd.get_dummies(data.groupby(labels).ngroup()).to_numpy(float)
        parts.append(np.sqrt(variance) * indicators * (1 if slope is None else data[[slope]].to_numpy()))
    root = np.hstack(parts)
    precision = np.linalg.inv(root @ root.T + np.eye(len(data)))
    return data, formula, np.array([*(variance for *_, variance in effects), 1]), root, precision.diagonal() ** -0.5


def _one_design(seed, design):
    generator = np.random.default_rng(seed)
    data, formula, variances, root, conditional_sd = _prepared(design)
    clean = root @ generator.normal(size=root.shape[1]) + generator.normal(size=len(data))
    shifts = generator.choice([-10, 0, 10], len(data), p=[0.05, 0.9, 0.05]) * conditional_sd
    classical = smf.robust_mixedlm(formula, data.assign(y=clean), norm="least_squares").fit("naive")
    found = {"classical": classical.params.to_numpy() ** 2}
    for kind, y in (("clean", clean), ("outliers", clean + shifts)):
        results = attempt(smf.robust_mixedlm(formula, data.assign(y=y)).fit)
        if results is None:
            continue
        table = results.variance_components().query("kind == 'variance'")
        found[kind, "error"] = results.params.to_numpy() ** 2
        found[kind, "default"] = results.pvalues.to_numpy() < 0.05
        found[kind, "kenward_roger"] = np.asarray(results.get_robustcov_results("kenward_roger").pvalues) < 0.05
        found[kind, "covers"] = ((table.lower <= variances) & (variances <= table.upper)).to_numpy()
    return found


def _means(column):
    return np.mean(np.stack(column.dropna()), axis=0)


def _mean_and_range(column):
    percentages = 100 * _means(column)
    return f"{percentages.mean():.1f} ({percentages.min():.1f} to {percentages.max():.1f})"


def designs(bench):
    rows = []
    for design in DESIGNS:
        runs = bench.repeat(_one_design, 600, design, design=design)
        for kind in ("clean", "outliers"):
            n_failed = runs[kind, "error"].isna().sum()
            rows.append(
                {
                    "Design": design,
                    "Data": kind + (f" ({n_failed} failed)" if n_failed else ""),
                    "Squared error": np.mean(_means(runs[kind, "error"]) / _means(runs["classical"])),
                    "Default test, %": _mean_and_range(runs[kind, "default"]),
                    "Kenward-Roger, %": _mean_and_range(runs[kind, "kenward_roger"]),
                    "Variances covered, %": _mean_and_range(runs[kind, "covers"]),
                }
            )
    bench.table("mixed_designs", rows, digits=2)


SPREAD_FITS = {
    "Huber": {"cov_struct": "exchangeable"},
    "Conditional": {"cov_struct": "exchangeable", "residuals": "conditional"},
    "Mixed": "(1 | id)",
}


def _one_spread(seed):
    """Six subjects against 24, at five visits. The six have three times the spread."""
    generator = np.random.default_rng(seed)
    data = _grid(id=30, t=5)
    data["arm"] = 1 * (data.id < 6)
    data["y"] = (1 + 2 * data.arm) * (generator.normal(size=30)[data.id] + generator.normal(size=len(data)))
    found = {}
    for name, options in SPREAD_FITS.items():
        for scale_by in (None, "arm"):
            if isinstance(options, str):
                model = smf.robust_mixedlm(f"y ~ t * arm + {options}", data, time="t", scale_by=scale_by)
            else:
                model = smf.robust_gee("y ~ t * arm", "id", data, time="t", scale_by=scale_by, **options)
            results = attempt(model.fit)
            for term in ("arm", "t:arm"):
                found[name, str(scale_by), term] = np.nan if results is None else results.pvalues[term] < 0.05
    return found


def spread(bench):
    runs = bench.repeat(_one_spread, 1000, "spread")
    rows = []
    for scale_by in (None, "arm"):
        rates = {name: rate(runs[[(name, str(scale_by), term) for term in ("arm", "t:arm")]]) for name in SPREAD_FITS}
        rows.append({"`scale_by`": f"`{scale_by!r}`"} | rates)
    bench.table("mixed_spread", rows)


# Speed

_IN_NEW_PROCESS = """
import resource, sys, time
import pandas as pd
import robustgee.formula.api as smf
data = pd.read_csv(sys.argv[1])
start = time.perf_counter()
results = smf.robust_mixedlm(sys.argv[2], data).fit()
results.pvalues
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, int(results.converged))
"""


def _timed(title, path, formula):
    command = [sys.executable, "-W", "ignore", "-c", _IN_NEW_PROCESS, path, formula]
    seconds, memory, converged = map(float, subprocess.run(command, check=True, stdout=-1).stdout.split())
    assert converged
    of_lmer = in_r("time", path, formula)["seconds"]
    return {"Data": title, "Robust, s": seconds, "lmerTest, s": of_lmer, "Ratio": seconds / of_lmer, "GB": memory}


def speed(bench):
    generator = np.random.default_rng(0)
    data = subjects_by_items(100, 100)[0]
    by_subject = generator.normal(size=(2, 100))[:, data.subject]
    by_item = generator.normal(size=(2, 100))[:, data.item]
    data["y"] = by_subject[0] + by_item[0] + 0.5 * data.cond * (by_subject[1] + by_item[1])
    data["y"] += generator.normal(size=len(data)) + 10 * (generator.random(len(data)) < 0.02)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "items.csv"
        data.to_csv(path, index=False)
        rows = [
            _timed("100 by 100, intercepts", path, "y ~ cond + (1 | subject) + (1 | item)"),
            _timed("100 by 100, slopes", path, "y ~ cond + (cond | subject) + (cond | item)"),
        ]
        if not bench.quick:
            rows.append(_timed("InstEval", r_data("lme4", "InstEval", folder), "y ~ service + (1 | s) + (1 | d)"))
    bench.table("mixed_speed", rows, digits=2)


if __name__ == "__main__":
    main(__doc__, [real, generated, designs, spread, speed])
