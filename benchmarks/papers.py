"""The five papers' tables beside ours."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import DATA, attempt, gls, main, rate
from scipy import linalg, special, stats

import robustgee as rg
import robustgee.formula.api as smf


def _read(name):
    if not (DATA / f"{name}.csv").exists():
        print(f"Skipped: {name}.csv is not in {DATA}. Name its folder in ROBUSTGEE_DATA.")
        return None
    return pd.read_csv(DATA / f"{name}.csv")


def _numbers(values, digits=3):
    return ", ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def _long(errors, **columns):
    subject, t = np.indices(errors.shape)
    return pd.DataFrame(
        {
            name: np.broadcast_to(values, errors.shape).ravel()
            for name, values in ({"subject": subject, "t": t + 1, "y": errors} | columns).items()
        }
    )


def _matrix(structure, correlation, size):
    lags = np.arange(size)
    return linalg.toeplitz(
        {"independence": lags == 0, "exchangeable": correlation ** np.minimum(lags, 1), "ar1": correlation**lags}[
            structure
        ]
        * 1.0
    )


def _normal(generator, structure, correlation, shape):
    return generator.standard_normal(shape) @ np.linalg.cholesky(_matrix(structure, correlation, shape[1])).T


JUNG_TABLE_1 = {
    5: ((5.387, -9.414, 0.988, 15.793), (4.614, -8.677, 1.485, 15.092), (2.556, 2.322)),
    30: ((11.894, -7.013, 1.276, 13.107), (12.483, -4.912, 1.559, 12.237), (3.801, 2.160)),
    50: ((12.428, 0.676, 1.749, 10.334), (12.856, 1.172, 2.002, 10.149), (2.846, 2.360)),
    np.inf: ((13.429, 2.229, 1.751, 9.576), (14.381, 1.575, 1.930, 9.500), (2.595, 2.641)),
}
JUNG_TABLE_3 = {
    ("exchangeable", 0.4, 0.0): "3.3 / 3.6 / 5.5 / 5.7",
    ("ar1", 0.8, 0.0): "4.2 / 3.5 / 4.9 / 5.4",
    ("exchangeable", 0.4, 0.05): "43.3 / 24.7 / 98.8 / 59.7",
    ("ar1", 0.8, 0.05): "51.5 / 26.5 / 98.0 / 58.8",
}


def _one_bend(seed, structure, correlation, bend):
    generator = np.random.default_rng(seed)
    errors = _normal(generator, structure, correlation, (80, 9)) + generator.choice(
        [-5, 0, 5], (80, 9), p=[0.1, 0.8, 0.1]
    )
    data = _long(errors + bend * (np.arange(1, 10) - 5) ** 2)
    fits = [
        smf.robust_gee("y ~ t", "subject", data, time="t", norm=rg.norms.Winsorized(c)).fit("robust")
        for c in (0.862, np.inf)
    ]
    return [fit.gof_test(pieces).pvalue < 0.05 for pieces in (None, [(1, 5), (5, 9)]) for fit in fits]


def jung_therneau(bench):
    if (labor := _read("labor")) is not None:
        rows = []
        for c, printed in JUNG_TABLE_1.items():
            arguments = {
                "formula": "pain ~ placebo * t",
                "groups": "subject",
                "data": labor,
                "time": "t",
                "norm": rg.norms.Winsorized(c),
            }
            plain = smf.robust_gee(**arguments).fit("robust")
            full = smf.robust_gee(**arguments, cov_struct="unstructured", scale_by="visit").fit("robust", dep_updates=1)
            ours = (plain.params, full.params, [full.gof_test().statistic, plain.gof_test([(1, 4), (3, 6)]).statistic])
            for column, theirs, found in zip(("Iid", "Unspecified", "Global, piecewise"), printed, ours, strict=True):
                rows.append({"c": f"{c:g}", "Column": column, "Paper": _numbers(theirs), "Ours": _numbers(found)})
        bench.table("jung_table_1", rows)
    rows = []
    for (structure, correlation, bend), printed in JUNG_TABLE_3.items():
        runs = bench.repeat(
            _one_bend, 500, f"{structure} {bend}", structure=structure, correlation=correlation, bend=bend
        )
        rows.append(
            {
                "Errors": f"{structure} {correlation}",
                "Mean": "quadratic" if bend else "linear",
                "Paper": printed,
                "Ours": rate(runs),
            }
        )
    bench.table("jung_table_3", rows)


SCLEROSIS = {
    "Same model": (np.eye(6)[[1, 2, 4, 5]], 66.0),
    "Same intercepts": (np.eye(6)[[1, 2]], 37.8),
    "Same slopes": (np.eye(6)[[4, 5]], 20.0),
}


def _one_trial(seed):
    data = _long(_normal(np.random.default_rng(seed), "ar1", 0.95, (44, 17)), arm=np.arange(44)[:, None] % 3)
    ours = smf.rank_gee("y ~ C(arm) * t", "subject", data, time="t", cov_struct="ar1").fit()
    structure = rg.cov_struct.Autoregressive(method="subject_median")
    thesis = smf.rank_gee("y ~ C(arm) * t", "subject", data, time="t", cov_struct=structure).fit("naive")
    tests = {
        "thesis": thesis.wald_test,
        "Wald": ours.wald_test,
        "Score": ours.score_test,
        "Drop": ours.drop_in_dispersion_test,
    }
    return {
        (null, name): test(matrix).pvalue < 0.05
        for null, (matrix, _) in SCLEROSIS.items()
        for name, test in tests.items()
    }


def cucos(bench):
    if (data := _read("cholesterol22")) is not None:
        stressed = data.assign(cholesterol=data.cholesterol * np.where(data.index == 0, 10, 1))
        cases = {
            "Table 9": (data, (0.2336, 119.301, -35.844, 3.327)),
            "Table 10, first response times ten": (stressed, (0.1319, 125.859, -34.554, 3.194)),
            "Table 11, without subject 19": (data[data.subject != 19], (0.2941, 174.295, -24.493, 1.670)),
        }
        rows = []
        for name, (rows_used, printed) in cases.items():
            row = {"Data": name, "Thesis": f"{printed[0]}; {_numbers(printed[1:], 2)}"}
            for title, method in (("Ours, its settings", "subject_median"), ("Ours, default AR(1)", "pooled")):
                fit = smf.rank_gee(
                    "cholesterol ~ sex + age",
                    "subject",
                    rows_used,
                    time="year",
                    cov_struct=rg.cov_struct.Autoregressive(method=method),
                ).fit()
                row[title] = f"{fit.cov_struct.dep_params:.4f}; {_numbers(fit.params, 2)}"
            rows.append(row)
        bench.table("cucos_cholesterol", rows)
    shares = 100 * bench.repeat(_one_trial, 2000, "Table 8").mean()
    rows = [
        {"Null": null, "Thesis": printed, "Ours, its settings": shares[null, "thesis"]}
        | {f"Default {name}": shares[null, name] for name in ("Wald", "Score", "Drop")}
        for null, (_, printed) in SCLEROSIS.items()
    ]
    bench.table("cucos_table_8", rows)


def _one_trimming(seed, family, structure, share):
    generator, shape = np.random.default_rng(seed), (200, 5)
    x, t, quantile = (
        generator.uniform(1, 5, shape),
        np.arange(1, 6),
        special.ndtr(_normal(generator, structure, 0.5, shape)),
    )
    if family == "poisson":
        truth = np.array([0.5, 0.3, 0.2])
        mean = np.exp(truth[0] + truth[1] * x + truth[2] * t)
        y = stats.poisson.ppf(quantile, mean)
    else:
        truth = np.ones(3)
        mean = 1 / (1 + x + t)
        y = mean * special.gammaincinv(4, quantile) / 4
    wild = np.round(mean * generator.uniform(10, 20, shape), 0 if family == "poisson" else 9)
    data = _long(np.where(generator.random(shape) < share, wild, y), x=x)
    arguments = (
        data.y.to_numpy(),
        sm.add_constant(data[["x", "t"]].to_numpy()),
        data.subject.to_numpy(),
        data.t.to_numpy(),
        family,
        structure,
    )
    models = {
        "Classical GEE": rg.RobustGEE(*arguments, norm="least_squares"),
        "refine=False": rg.TrimmedGEE(*arguments, refine=False),
        "Default": rg.TrimmedGEE(*arguments),
    }
    fits = {name: attempt(lambda model=model: model.fit("robust")) for name, model in models.items()}
    return {name: np.nan if fit is None else ((fit.params - truth) ** 2).sum() for name, fit in fits.items()}


def herawati_nisa(bench):
    rows = []
    for family in ("poisson", "gamma"):
        for structure in ("exchangeable", "ar1"):
            cell = {"family": family, "structure": structure}
            errors = {
                share: bench.repeat(_one_trimming, 150, f"{family} {structure}", share=share, **cell).mean()
                for share in (0, 0.05, 0.1, 0.2, 0.3)
            }
            for name in errors[0].index:
                relative = {f"{share:.0%}": found[name] / errors[0]["Default"] for share, found in errors.items()}
                rows.append({"Family": family, "Structure": structure, "Fit": name} | relative)
    bench.table("herawati_nisa", rows)


FAN_XU = {
    "Default": (rg.EmpiricalLikelihoodGEE, {}),
    "refine=False": (rg.EmpiricalLikelihoodGEE, {"refine": False}),
    "He-R": (rg.RobustGEE, {"norm": rg.norms.Huber(1.5), "leverage": "mallows", "cov_struct": "exchangeable"}),
    "Qin-R": (rg.RobustGEE, {"norm": rg.norms.Huber(1.5), "leverage": "mallows", "cov_struct": "cholesky"}),
    "Classical GEE": (rg.RobustGEE, {"norm": "least_squares", "cov_struct": "exchangeable"}),
}


def _one_fan_xu(seed, structure, case):
    generator, matrix = np.random.default_rng(seed), _matrix(structure, 0.5, 4)
    exog = np.column_stack([np.ones(400), generator.standard_normal((400, 2))])
    y = exog.sum(axis=1) + _normal(generator, structure, 0.5, (100, 4)).ravel()
    found = {("GLS", "error"): ((gls(y, exog, matrix) - 1) ** 2).sum()}
    rows = generator.choice(400, {"Clean": 0, "C1": 4, "C2": 8, "10% gross": 40}[case], replace=False)
    y[rows] += 10 if case == "10% gross" else 2
    exog[rows, 1:] -= 0 if case == "10% gross" else 2
    for name, (model, chosen) in FAN_XU.items():
        if fit := attempt(
            lambda model=model, chosen=chosen: model(y, exog, np.arange(400) // 4, **chosen).fit("robust")
        ):
            ratio = np.linalg.solve(matrix, fit.cov_within.to_numpy())
            found[name, "error"] = ((fit.params - 1) ** 2).sum()
            found[name, "loss"] = np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 4
    return found


def fan_xu(bench):
    rows = []
    for structure in ("independence", "exchangeable", "ar1"):
        cases = {"Clean": 1000, "C1": 250, "C2": 250, "10% gross": 250}
        runs = {
            case: bench.repeat(_one_fan_xu, count, f"Fan and Xu {structure}", structure=structure, case=case)
            for case, count in cases.items()
        }
        clean = runs.pop("Clean")
        for name in FAN_XU:
            row = {
                "Truth": structure,
                "Fit": name,
                "Efficiency, %": 100 * clean["GLS", "error"].mean() / clean[name, "error"].mean(),
            }
            row["Clean"] = f"1 / {clean[name, 'loss'].mean():.2f}"
            for case, found in runs.items():
                row[case] = (
                    f"{found[name, 'error'].mean() / clean[name, 'error'][: len(found)].mean():.2f} / "
                    f"{found[name, 'loss'].mean():.2f}"
                )
            rows.append(row)
    bench.table("fan_xu", rows)
    if (data := _read("cd4_60")) is not None:
        names = ["y", "time", "age", "packs", "drugs", "partners", "cesd"]
        data["y"] = np.sqrt(data.cd4)
        data[names] = (data[names] - data[names].mean()) / data[names].std()
        rows = [
            {
                "Fit": "Paper",
                "Time": "-0.288 (0.065)",
                "Packs": "0.301 (0.053)",
                "Lowest weights": "32, 58, 150, 198, 225",
            }
        ]
        for refine in (True, False):
            fit = smf.el_gee(
                "y ~ I(time**2) + " + " + ".join(names[1:]), "subject", data, time="visit", refine=refine
            ).fit()
            effects = {name.title(): f"{fit.params[name]:.3f} ({fit.bse[name]:.3f})" for name in ("time", "packs")}
            rows.append(
                {"Fit": f"refine={refine}"}
                | effects
                | {"Lowest weights": _numbers(np.sort(fit.robust_weights.nsmallest(10).index + 1), 0)}
            )
        bench.table("fan_xu_cd4", rows)


def satoh(bench):
    fit = smf.growth_curve("distance ~ age * male", "subject", rg.datasets.load_dental(), time="age").fit()
    figures = {
        "Coefficients": ((17.974, 0.468, 0.560, 0.178), fit.params),
        "Variances": ((3.343, 3.573, 5.180, 4.349), np.diag(fit.cov_within)),
        "Median distance, degrees of freedom, cut-off": (
            (4.696, 5.334, 15.671),
            (fit.distances.median(), fit.df_distance, fit.cutoff),
        ),
        "Weights of F10, M09, M13": ((0.08, 0, 0), fit.subject_weights[["F10", "M09", "M13"]]),
    }
    bench.table(
        "satoh",
        [
            {"Quantity": name, "Paper": _numbers(printed), "Ours": _numbers(ours)}
            for name, (printed, ours) in figures.items()
        ],
    )


if __name__ == "__main__":
    main(__doc__, [jung_therneau, cucos, herawati_nisa, fan_xu, satoh])
