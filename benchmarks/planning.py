"""Planning and many responses: simulated power at the planned size, false discoveries, speed and memory."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import main
from mmrm import COVARIANCE, N_VISITS, best_time

import robustgee as rg
import robustgee.formula.api as smf

TIMES = np.arange(N_VISITS)
RETAINED = np.linspace(1, 0.75, N_VISITS)
#: For each test, the difference, the formula and the hypothesis.
PLANS = {"last": (0.9, "y ~ 0 + C(t) + C(t):arm", "C(t)[3]:arm = 0"), "slope": (0.2, "y ~ t * arm", "t:arm = 0")}


def _one_trial(seed, test, sizes, norm):
    generator = np.random.default_rng(seed)
    difference, formula, hypothesis = PLANS[test]
    arm = np.repeat([0, 1], sizes)[:, None]
    y = generator.multivariate_normal(np.zeros(N_VISITS), COVARIANCE, len(arm))
    y += arm * difference * (TIMES if test == "slope" else 1)
    y[generator.random(arm.shape) > RETAINED] = np.nan
    columns = {"id": np.arange(len(arm))[:, None], "t": TIMES, "arm": arm, "y": y}
    data = pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})
    results = smf.robust_mmrm(formula, data, groups="id", time="t", norm=norm).fit("kenward_roger")
    return {"rejects": results.wald_test(hypothesis).pvalue < 0.05}


def power(bench):
    rows = []
    for test, allocation in (("last", 1), ("slope", 2)):
        for name, norm in (("Robust", None), ("Classical", "least_squares")):
            plan = rg.plan_trial(TIMES, COVARIANCE, PLANS[test][0], test, RETAINED, allocation, robust=not norm)
            sizes = np.ceil(plan.sample_size(0.8)).astype(int)
            runs = bench.repeat(_one_trial, 2000, test, test=test, sizes=sizes, norm=norm)
            row = {"`test`": f"`{test!r}`", "Fit": name, "Control": sizes[0], "Treated": sizes[1]}
            rows.append(row | {"Simulated power, %": 100 * runs.rejects.mean()})
    bench.table("planning_power", rows)


def many(seed, n_responses):
    """60 subjects at four visits. The first tenth of the responses have an effect, and 5% of all values are wild."""
    generator = np.random.default_rng(seed)
    subject, t = np.divmod(np.arange(240), 4)
    design = pd.DataFrame({"subject": subject, "t": t, "group": subject % 2})
    values = generator.normal(size=(240, n_responses)) + generator.normal(size=(60, n_responses))[subject]
    values[:, : n_responses // 10] += 0.5 * (t * (subject % 2))[:, None]
    values[generator.random(values.shape) < 0.05] += 14
    return design.assign(y=values[:, 0]), pd.DataFrame(values)


MODELS = {
    "Huber": lambda data: smf.robust_gee("y ~ t * group", "subject", data, cov_struct="exchangeable"),
    "Mixed model": lambda data: smf.robust_mixedlm("y ~ t * group + (1 | subject)", data),
}


def _one_screen(seed, name):
    design, responses = many(seed, 100)
    each = MODELS[name](design).fit_each(responses)
    is_found = (each.summary_frame("t:group").qvalue <= 0.05).to_numpy()
    return {
        "false": is_found[10:].sum() / max(is_found.sum(), 1),
        "found": is_found[:10].mean(),
        "failed": len(each.failed),
    }


def discoveries(bench):
    rows = []
    for name in MODELS:
        runs = bench.repeat(_one_screen, 150, "discoveries", name=name)
        row = {"Fit": name, "False discovery rate, %": 100 * runs["false"].mean()}
        row["Its Monte Carlo error"] = 100 * runs["false"].sem()
        rows.append(row | {"Effects found, %": 100 * runs.found.mean(), "Failed": runs.failed.sum()})
    bench.table("each_discoveries", rows)


def _in_this_process(n_responses):
    design, responses = many(0, n_responses)
    start = time.perf_counter()
    MODELS["Huber"](design).fit_each(responses, progress=False)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return time.perf_counter() - start, peak


def speed(bench):
    design, responses = many(0, 40 if bench.quick else 400)
    rows = []
    for name, build in MODELS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loop = best_time(lambda: [build(design.assign(y=responses[y])).fit().pvalues for y in responses], 2)  # noqa: B023
        row = {"Fit": name, "A plain loop, ms for each": 1000 * loop / responses.shape[1]}
        for n_jobs, title in ((1, "Times as fast on one core"), (2, "On two")):
            row[title] = loop / best_time(lambda: build(design).fit_each(responses, n_jobs, progress=False), 2)  # noqa: B023
        rows.append(row)
    bench.table("each_speed", rows, digits=2)

    count = 200 if bench.quick else 20_000
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak = pool.submit(_in_this_process, count).result()
    bench.table("each_memory", [{"Responses": f"{count:,}", "Seconds": f"{seconds:.0f}", "Peak GB": peak}], digits=2)


if __name__ == "__main__":
    main(__doc__, [power, discoveries, speed])
