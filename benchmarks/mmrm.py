"""The MMRM: agreement with R's mmrm, efficiency, resistance, level, convergence and speed.

The parts that need R read MMRM_RSCRIPT, as tests/reference/make_mmrm_cases.py does.
"""

import io
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from common import DATA, attempt, main
from records import ROOT
from scipy import special
from speed import heavy_tailed

import robustgee.formula.api as smf

sys.path.insert(0, str(ROOT / "tests"))
sys.path.insert(0, str(ROOT / "tests" / "reference"))
from generated_trials import REAL, differences, mmrm_case, real_cases
from make_mmrm_cases import RSCRIPT, mmrm_fits


def in_r(code):
    return subprocess.run([RSCRIPT, "-e", code], check=True, stdout=-1, text=True).stdout


def real_data(source):
    if source == "bcva_data":
        return pd.read_csv(io.StringIO(in_r("write.csv(mmrm::bcva_data, row.names = FALSE)")))
    return pd.read_csv(DATA / f"{source}.csv")


def against_r(bench):
    sources = list(REAL)[:2] if bench.quick else list(REAL)
    real = real_cases(sources)
    data = {source: real_data(source) for source in sources}
    rows = []
    for name, expected in mmrm_fits(bench.runs(100), sources).items():
        if name in real:
            source, formula, reml = real[name]
            rows_of_case = data[source]
        else:
            source, reml = "Generated trials", True
            formula, rows_of_case = mmrm_case(int(name))
        model = smf.robust_mmrm(formula, rows_of_case, norm="least_squares")
        is_compared = bool(expected) and model.fit(reml=reml).llf < expected["llf"] + 0.01
        rows.append(
            {"Data": source, "Compared": is_compared} | (differences(model, reml, expected) if is_compared else {})
        )
    by_source = pd.DataFrame(rows).groupby("Data", sort=False)
    table = by_source[["coef", "bse", "df", "llf"]].max().map(lambda value: f"{value:.0e}")
    table.columns = ["Estimates", "Errors", "df, relatively", "Log-likelihood, AIC and BIC"]
    table.insert(0, "Compared", by_source.Compared.agg(lambda column: f"{column.sum()} of {len(column)}"))
    bench.table("mmrm_against_r", table.reset_index())


N_VISITS = 4
LAGS = np.abs(np.arange(N_VISITS) - np.arange(N_VISITS)[:, None])
SPREADS = np.linspace(1, 1.6, N_VISITS)
COVARIANCE = (0.4 + 0.6 * 0.6**LAGS) * np.outer(SPREADS, SPREADS)
FORMULA = "y ~ (arm + base) * C(visit)"
AT_LAST_VISIT = f"arm + arm:C(visit)[T.{N_VISITS}] = 0"
COV_TYPES = {"Sandwich": None, "Satterthwaite": "satterthwaite", "Kenward-Roger": "kenward_roger"}


def trial(seed, n_each, wild=0.0, responders=0.0, heavy=False, leaving=-2.45, effects=0.0):
    """Two arms that differ by any ``responders`` or ``effects`` alone. By default, 25% leave after high responses.

    A ``wild`` row is recorded ten conditional standard deviations off. Leaving depends on the true response.
    """
    generator = np.random.default_rng(seed)
    shape = (2 * n_each, N_VISITS)
    arm = np.arange(shape[0])[:, None] % 2
    base = generator.normal(size=(shape[0], 1))
    y = generator.normal(size=shape) @ np.linalg.cholesky(COVARIANCE).T
    leaves = generator.random(shape) < special.expit(leaving + 0.8 * y / SPREADS)
    chances, signs = generator.random(shape), generator.choice([-1, 1], shape)
    if heavy:
        y = generator.standard_t(3, shape) @ np.linalg.cholesky(COVARIANCE).T
    y -= arm * (chances[:, :1] < responders) * 4 * SPREADS[-1] * np.arange(1, N_VISITS + 1) / N_VISITS
    y += arm * effects + 0.5 * base + (chances < wild) * signs * 10 / np.sqrt(np.linalg.inv(COVARIANCE).diagonal())
    columns = {"id": np.arange(shape[0])[:, None], "visit": np.arange(1, N_VISITS + 1), "arm": arm, "base": base}
    columns["y"] = np.where(np.cumsum(leaves, axis=1) == leaves, y, np.nan)
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def fitted(data, **options):
    return attempt(lambda: smf.robust_mmrm(FORMULA, data, groups="id", time="visit", **options).fit())


def _one_trial(seed, norm=None, **design):
    results = fitted(trial(seed, **design), norm=norm)
    if results is None:
        return {}
    found = {"estimate": float(np.squeeze(results.t_test(AT_LAST_VISIT).effect))}
    for name, cov_type in COV_TYPES.items():
        found[name] = float(results.get_robustcov_results(cov_type).t_test(AT_LAST_VISIT).pvalue < 0.05)
    return found


def level(bench):
    rows = []
    for n_each in (20, 50, 100):
        clean = None
        for kind, wild, norm in (
            ("Classical", 0, "least_squares"),
            ("Robust", 0, None),
            ("Robust", 0.05, None),
            ("Classical", 0.05, "least_squares"),
        ):
            runs = bench.repeat(_one_trial, 2000, f"{n_each} each", n_each=n_each, wild=wild, norm=norm)
            error = (runs.estimate**2).mean()
            clean = clean or error
            row = {"Each arm": n_each, "Data": "5% wild" if wild else "Clean", "Fit": kind}
            row["Squared error"] = f"{error / clean:.3f}"
            rows.append(
                row
                | {f"{name}, %": 100 * runs[name].mean() for name in COV_TYPES}
                | {"Failed": runs.estimate.isna().sum()}
            )
    bench.table("mmrm_level", rows)


def responders(bench):
    row = {}
    for name, norm in (("Classical", "least_squares"), ("Robust", None)):
        row[name] = bench.repeat(_one_trial, 500, "responders", n_each=100, responders=0.12, norm=norm).estimate.mean()
    bench.table("mmrm_responders", [row | {"Kept, %": f"{100 * row['Robust'] / row['Classical']:.0f}"}], digits=3)


def _converges(seed, cov_struct):
    return {"converged": fitted(trial(seed, 20, heavy=True), cov_struct=cov_struct) is not None}


def convergence(bench):
    rows = []
    for cov_struct in ("unstructured", "toeph", "ar1"):
        runs = bench.repeat(_converges, 1000, "convergence", cov_struct=cov_struct)
        rows.append({"`cov_struct`": f"`{cov_struct!r}`", "Converged": f"{runs.converged.sum():,} of {len(runs):,}"})
    bench.table("mmrm_convergence", rows)


def best_time(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def speed(bench):
    rows = []
    for source, norm, repeats in (("fev", "least_squares", 9), ("bcva_data", None, 1))[: 1 if bench.quick else 2]:
        formula = real_cases([source])[f"{source} us"][1]
        data = real_data(source)
        ours = best_time(lambda: smf.robust_mmrm(formula, data, norm=norm).fit("kenward_roger").pvalues, 5)  # noqa: B023
        tests = "method = 'Kenward-Roger', vcov = 'Kenward-Roger-Linear'"
        call = f"mmrm({formula}, {source.removesuffix('_data')}_data, {tests})"
        theirs = float(in_r(f"library(mmrm); cat(min(replicate({repeats}, system.time(summary({call}))[[3]])))"))
        rows.append((source, "Classical" if norm else "Robust", ours, "mmrm", theirs))

    data = heavy_tailed(100_000, 0)
    options = {"groups": "subject", "data": data, "time": "t"}
    ours = best_time(lambda: smf.robust_mmrm("y ~ t * group + x", **options).fit().pvalues, 3)
    options |= {"cov_struct": "cholesky", "residuals": "conditional"}
    theirs = best_time(lambda: smf.robust_gee("y ~ t * group + x", **options).fit().pvalues, 3)
    rows.append(("100,000 heavy-tailed rows", "Robust", ours, 'Conditional `"cholesky"`', theirs))
    table = pd.DataFrame(rows, columns=["Data", "Fit", "Seconds", "Yardstick", "Its seconds"])
    bench.table("mmrm_speed", table.assign(Ratio=table["Its seconds"] / table.Seconds), digits=2)


if __name__ == "__main__":
    main(__doc__, [against_r, level, responders, convergence, speed])
