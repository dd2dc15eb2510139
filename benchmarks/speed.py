"""Time from formula to p-values, and peak memory. Run it on an idle machine."""

import importlib.util
import multiprocessing
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import main
from tqdm import tqdm

import robustgee as rg
import robustgee.formula.api as smf

FORMULA, WIDE = "y ~ t * group + x + z", "y ~ t * group + x + C(site)"
GEE = "statsmodels GEE, exchangeable"
FITS = {
    "Huber, exchangeable": (smf.robust_gee, {"cov_struct": "exchangeable"}),
    "Huber, AR(1)": (smf.robust_gee, {"cov_struct": "ar1"}),
    "Wilcoxon, AR(1)": (smf.rank_gee, {"cov_struct": "ar1"}),
    "Trimmed, exchangeable": (smf.trimmed_gee, {"cov_struct": "exchangeable"}),
    "Conditional, exchangeable": (smf.robust_gee, {"cov_struct": "exchangeable", "residuals": "conditional"}),
    "Mixed model, random slope": (smf.robust_mixedlm, {"re_formula": "~ t"}),
    "Empirical likelihood": (smf.el_gee, {}),
    "Growth curve": (smf.growth_curve, {}),
}
PEERS = {
    "geepack, exchangeable": ("geepack", f'geeglm({FORMULA}, id = subject, data = d, corstr = "exchangeable")'),
    "lme4, random slope": ("lme4", f"lmer({FORMULA} + (t | subject), data = d)"),
}
#: The fits that the manual recommends for a continuous response, and the classical ones that they replace.
RECOMMENDED = {
    "Conditional, exchangeable": FITS["Conditional, exchangeable"],
    "Conditional, AR(1)": (smf.robust_gee, {"cov_struct": "ar1", "residuals": "conditional"}),
    "Robust MMRM": (smf.robust_mmrm, {}),
    "Mixed model, random slope": FITS["Mixed model, random slope"],
}
CROSSED = FORMULA + " + (1 | subject) + (1 | rater)"
REPLACED = {
    "nlme's gls, AR(1)": ("nlme", f"gls({FORMULA}, d, corAR1(form = ~ t | subject))"),
    "nlme's gls, MMRM": ("nlme", f"gls({FORMULA}, d, corSymm(form = ~ I(t + 1) | subject), varIdent(form = ~ 1 | t))"),
    "lme4, random slope": PEERS["lme4, random slope"],
    "lme4, crossed with 50 raters": ("lme4", f"lmer({CROSSED}, data = d)"),
}
TIMER = """
suppressMessages(library({}))
d <- read.csv(commandArgs(TRUE)[1])
once <- function() system.time(summary({}))[["elapsed"]]
cat(min(replicate(if (nrow(d) > 2e5) 1 else 3, once())))
"""


def study(n_rows):
    frame = rg.datasets.simulate(n_rows // 5, 5, outliers=0.02, params=(0.5, 0.1, 0.3, 0, 0.3))
    return frame[["subject", "t", "group", "x", "y"]].assign(z=np.random.default_rng(1).normal(size=n_rows))


def heavy_tailed(n_rows, seed=0):
    """Five visits with AR(1) errors. Each subject's own scale makes them t on 3 degrees of freedom."""
    generator = np.random.default_rng(seed)
    n_subjects = n_rows // 5
    subject, t = np.divmod(np.arange(n_rows), 5)
    root = np.linalg.cholesky(0.5 ** np.abs(t[:5, None] - t[:5]))
    errors = generator.normal(size=(n_subjects, 5)) @ root.T / np.sqrt(generator.chisquare(3, (n_subjects, 1)) / 3)
    frame = pd.DataFrame({"subject": subject, "t": t, "group": subject % 2, "x": generator.normal(size=n_rows)})
    frame["z"] = generator.normal(size=n_subjects)[subject]
    frame["rater"] = generator.integers(50, size=n_rows)
    return frame.assign(y=1 + 0.3 * t + 0.5 * frame.x + errors.ravel())


def best(function, budget=1.5):
    """The least time in seconds over as many runs as fit in the budget, and two at least if they are quick."""
    times = []
    while sum(times) < budget or (len(times) < 2 and times[0] < 10):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def ours(name, data, formula=FORMULA):
    function, chosen = (FITS | RECOMMENDED)[name]
    return function(formula, groups="subject", data=data, time="t", **chosen).fit().pvalues


def classical(data, formula=FORMULA):
    return smf.gee(formula, "subject", data, cov_struct=sm.cov_struct.Exchangeable()).fit().pvalues


def in_r(package, call, data):
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "time.R").write_text(TIMER.format(package, call))
        run = subprocess.run(["Rscript", "time.R", "data.csv"], cwd=folder, capture_output=True, text=True, check=False)
    return float(run.stdout) if run.returncode == 0 else np.nan


def in_package(name, fit):
    """The time of ``fit(package)``, if that package from PyPI is installed."""
    return best(partial(fit, importlib.import_module(name))) if importlib.util.find_spec(name) else np.nan


def _in_this_process(name, n_rows):
    data, status = study(n_rows), Path("/proc/self/status")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        ours(name, data)
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9 if status.exists() else np.nan
    return time.perf_counter() - start, peak


def in_new_process(name, n_rows):
    """The seconds of one fit, and the peak gigabytes of a whole process with its imports and data. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_this_process, name, n_rows).result()


def sizes(bench):
    counts = (500, 10_000) if bench.quick else (500, 10_000, 100_000, 1_000_000)
    seconds = {}
    for count in tqdm(counts, "sizes", leave=False, disable=None):
        data = study(count)
        seconds[count] = {name: best(lambda name=name, data=data: ours(name, data)) for name in FITS}
        seconds[count][GEE] = best(lambda data=data: classical(data))
        seconds[count] |= {name: in_r(*peer, data) for name, peer in PEERS.items()}
        seconds[count]["statsmodels OLS"] = best(lambda data=data: smf.ols(FORMULA, data).fit().pvalues)
    table = pd.DataFrame(seconds)
    compared = counts[-1] if bench.quick else 100_000
    ratios = {
        f"At {compared:,}: statsmodels GEE's time over this": table.loc[GEE, compared] / table[compared],
        "This over OLS's": table[compared] / table.loc["statsmodels OLS", compared],
    }
    table = (1000 * table).map(lambda value: f"{value:,.0f}", na_action="ignore").rename(columns="{:,} rows".format)
    peaks = pd.Series({name: f"{in_new_process(name, counts[-1])[1]:.2f}" for name in FITS})
    bench.table("speed", table.assign(**ratios, **{f"Peak GB at {counts[-1]:,}": peaks}).reset_index(names="Fit"))


def _crossed(data):
    return smf.robust_mixedlm(CROSSED, data).fit().pvalues


def _compiled_slopes(data, package):
    return package.mixedlm(FORMULA, data, "subject", "~ t").fit().pvalues


def heavy_tails(bench):
    counts = (500, 2000) if bench.quick else (500, 10_000, 100_000)
    seconds = {}
    for count in tqdm(counts, "heavy tails", leave=False, disable=None):
        data = heavy_tailed(count)
        with_raters = data.assign(y=data.y + np.random.default_rng(1).normal(size=50)[data.rater] / 2)
        seconds[count] = {name: best(partial(ours, name, data)) for name in RECOMMENDED}
        seconds[count]["Mixed model, crossed with 50 raters"] = best(partial(_crossed, with_raters))
        seconds[count][GEE] = best(partial(classical, data))
        seconds[count]["mixedlm-rs, random slope"] = in_package("mixedlm_rs", partial(_compiled_slopes, data))
        for name, peer in REPLACED.items():
            if "MMRM" not in name or count <= 10_000:  # Beyond that it takes minutes.
                seconds[count][name] = in_r(*peer, with_raters if "raters" in name else data)
    table = pd.DataFrame(seconds)
    ratios = {f"At {counts[-1]:,}: statsmodels GEE's time over this": table.loc[GEE, counts[-1]] / table[counts[-1]]}
    table = (1000 * table).map(lambda value: f"{value:,.0f}", na_action="ignore").rename(columns="{:,} rows".format)
    bench.table("speed_heavy_tails", table.assign(**ratios).reset_index(names="Fit"))


def _time_unless_refused(function):
    try:
        return best(function)
    except ValueError:
        return np.nan


def wide(bench):
    columns, frame = {}, study(4000 if bench.quick else 20_000)
    for sites in tqdm((10, 50) if bench.quick else (50, 200), "wide", leave=False, disable=None):
        data = frame.assign(site=frame.subject % sites)
        seconds = pd.Series({name: _time_unless_refused(partial(ours, name, data, WIDE)) for name in FITS})
        seconds[GEE] = best(partial(classical, data, WIDE))
        columns[f"{sites} sites"] = seconds.map(lambda value: "refused" if np.isnan(value) else f"{1000 * value:,.0f}")
        columns[f"statsmodels' time over this, {sites}"] = seconds[GEE] / seconds
    bench.table("speed_wide", pd.DataFrame(columns).reset_index(names="Fit"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, [sizes, heavy_tails, wide])
