"""Assumptions about those who left: coverage, resistance, the one-step errors against the jackknife, and speed."""

import sys

import numpy as np
import pandas as pd
from common import DATA, main
from mmrm import COVARIANCE, N_VISITS, best_time, fitted, trial
from records import ROOT

import robustgee.formula.api as smf

sys.path.insert(0, str(ROOT / "tests"))
import generated_trials
import slow_leavers

STRATEGIES = ["mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean"]
EFFECTS = np.linspace(0.25, 1, N_VISITS)
# The log odds of leaving that give each share of dropout.
LEAVING = {15: -3.1, 35: -2.0}


def true_effects(leaving):
    """Each strategy's effect at the last visit, from the true means and covariance and a very large trial's dropout."""
    n_seen = trial(0, 500_000, leaving=leaving).groupby("id").y.count()
    effects = np.zeros(len(STRATEGIES))
    for n, share in n_seen.value_counts(normalize=True).items():
        copied = COVARIANCE[-1, :n] @ np.linalg.solve(COVARIANCE[:n, :n], EFFECTS[:n])
        effects += share * np.array(
            [EFFECTS[-1], EFFECTS[-1] * (n == N_VISITS), copied, EFFECTS[n - 1], EFFECTS[n - 1]]
        )
    return effects


def _one_trial(seed, truth, **design):
    found = {}
    for name, wild, norm in (("clean", 0, None), ("wild", 0.03, None), ("classical", 0.03, "least_squares")):
        results = fitted(trial(seed, wild=wild, effects=EFFECTS, **design), norm=norm)
        if results is None:
            return {}
        for variance in ("anchored", "sampling")[: 1 if wild else 2]:
            table = results.sensitivity("arm", 0, variance=variance).summary_frame()
            found[name] = (table.coef.to_numpy() - truth) ** 2
            if not wild:
                found[variance] = ((table.iloc[:, 4] < truth) & (truth < table.iloc[:, 5])).to_numpy()
    return found


def coverage(bench):
    rows = []
    for share, leaving in LEAVING.items():
        truth = true_effects(leaving)
        for n_each in (30, 100):
            runs = bench.repeat(_one_trial, 2000, f"{share}% of {n_each}", truth=truth, n_each=n_each, leaving=leaving)
            means = {name: np.mean(column.tolist(), axis=0) for name, column in runs.dropna().items()}
            row = {"Dropout, %": share, "Each arm": n_each}
            for variance in ("sampling", "anchored"):
                row[f"Coverage, {variance}, %"] = (
                    f"{100 * means[variance].min():.1f} to {100 * means[variance].max():.1f}"
                )
            row["Squared error, robust"] = (means["wild"] / means["clean"]).max()
            row["Squared error, classical"] = (means["classical"] / means["clean"]).max()
            rows.append(row | {"Failed": runs.clean.isna().sum()})
    bench.table("leavers_coverage", rows, digits=2)


def _beside_the_jackknife(seed, cov_by):
    generator = np.random.default_rng(seed)
    data = generated_trials.trial(generator, 60, 4, 3, leaving=-2.6)
    strategies = pd.Series(generator.choice(STRATEGIES, 180))
    deltas = {"C": 1.0}
    estimates, *errors = slow_leavers.analysis(data, strategies, deltas, slow_leavers.mmrm(cov_by))
    model = smf.robust_mmrm(slow_leavers.FORMULA, data, groups="id", time="week", cov_by=cov_by, norm="least_squares")
    results = model.fit()
    found = {}
    for variance, expected in zip(("sampling", "anchored"), errors, strict=True):
        scenario = results.assuming(strategies, "arm", "A", deltas, variance)
        table = scenario.marginal_means("arm", at={"week": data.week.max()}).contrasts("control")
        found[variance] = table.bse.to_numpy() / expected
    return found | {"estimate": np.abs((table.params - estimates) / table.bse).max()}


def jackknife(bench):
    rows = []
    for cov_by in (None, "arm"):
        runs = bench.repeat(_beside_the_jackknife, 20, "jackknife", cov_by=cov_by)
        row = {
            "Covariance": "One for each arm" if cov_by else "One",
            "Estimates, in errors": f"{runs.estimate.max():.0e}",
        }
        for variance in ("sampling", "anchored"):
            ratios = np.concatenate(runs[variance])
            row[f"Ratio of {variance} errors"] = f"{ratios.min():.3f} to {ratios.max():.3f}"
        rows.append(row)
    bench.table("leavers_jackknife", rows)


def speed(bench):
    data = pd.read_csv(DATA / "antidepressant.csv")
    rows = []
    for name, norm in (("Robust", None), ("Classical", "least_squares")):

        def fit(norm=norm):
            return smf.robust_mmrm(
                "CHANGE ~ (THERAPY + BASVAL) * C(VISIT)", data, groups="PATIENT", time="VISIT", norm=norm
            ).fit()

        def tables(fit=fit):
            results = fit()
            results.sensitivity("THERAPY", "PLACEBO")
            results.assuming("mar", "THERAPY", "PLACEBO").tipping_point()

        def imputations(fit=fit):
            fit().assuming("jump_to_reference", "THERAPY", "PLACEBO").impute(500)

        alone, with_tables, with_imputations = (best_time(task, 15) for task in (fit, tables, imputations))
        rows.append((name, f"{alone:.3f}", with_tables / alone, with_imputations / alone))
    columns = ["Fit", "Seconds", "With all strategies and a tipping point, times", "With 500 imputations, times"]
    bench.table("leavers_speed", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main(__doc__, [coverage, jackknife, speed])
