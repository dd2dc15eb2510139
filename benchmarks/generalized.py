"""Mixed models for other families: agreement with R, efficiency, resistance, level, convergence and speed."""

import io
import json
import resource
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, attempt, main
from mmrm import best_time
from scipy import special
from speed import in_package, in_r

import robustgee.formula.api as smf

BINOMIAL = {"family": "binomial"}
#: For each data set, its R package, our formula and options, and the call in R.
REAL = {
    "toenail": (
        None,
        "I(1 * (outcome != 'none or mild')) ~ treatment * time + (1 | patientID)",
        BINOMIAL,
        "glmer(I(outcome != 'none or mild') ~ treatment * time + (1 | patientID), d, binomial, nAGQ = 25)",
    ),
    "cbpp": (
        "lme4",
        "incidence + I(size - incidence) ~ C(period) + (1 | herd)",
        BINOMIAL,
        "glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), d, binomial, nAGQ = 25)",
    ),
    "bacteria": (
        "MASS",
        "I(1 * (y == 'y')) ~ trt + week + (1 | ID)",
        BINOMIAL,
        "glmer(y ~ trt + week + (1 | ID), d, binomial, nAGQ = 25)",
    ),
    "wine": (
        "ordinal",
        "rating ~ temp + contact + (1 | judge)",
        {"family": "ordinal"},
        "ordinal::clmm(factor(rating) ~ temp + contact + (1 | judge), data = d, nAGQ = 25)",
    ),
    "VerbAgg": (
        "lme4",
        "I(1 * (r2 == 'Y')) ~ Gender + btype + situ + Anger + (1 | id) + (1 | item)",
        BINOMIAL,
        "glmer(r2 ~ Gender + btype + situ + Anger + (1 | id) + (1 | item), d, binomial)",
    ),
    "grouseticks": (
        "lme4",
        "TICKS ~ C(YEAR) + I(cHEIGHT / 100) + (1 | LOCATION / BROOD)",
        {"family": "poisson"},
        "glmer(TICKS ~ factor(YEAR) + I(cHEIGHT / 100) + (1 | LOCATION / BROOD), d, poisson)",
    ),
    "Contraception": (
        "mlmRev",
        "I(1 * (use == 'Y')) ~ urban + livch + age + (urban | district)",
        BINOMIAL,
        "glmer(use ~ urban + livch + age + (urban | district), d, binomial)",
    ),
    "Mmmec": (
        "mlmRev",
        "deaths ~ uvb + (1 | nation / region)",
        {"family": "poisson", "exposure": "expected"},
        "glmer(deaths ~ uvb + offset(log(expected)) + (1 | nation / region), d, poisson)",
    ),
    "epil": (
        "MASS",
        "y ~ trt + lbase + period + (period | subject)",
        {"family": "poisson"},
        "glmer(y ~ trt + lbase + period + (period | subject), d, poisson)",
    ),
}
OF_FIT = """
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
fit <- {}
coef <- if (is(fit, "merMod")) fixef(fit) else fit$beta
errors <- sqrt(diag(as.matrix(vcov(fit))))[names(coef)]
variances <- sort(unlist(lapply(VarCorr(fit), diag)))
cat(jsonlite::toJSON(list(coef = unname(coef), bse = unname(errors), variances = unname(variances)), digits = 8))
"""


def real_data(name, package):
    if package is None:
        return pd.read_csv(DATA / f"{name}.csv")
    code = f"data({name}, package = '{package}'); write.csv({name}, row.names = FALSE)"
    return pd.read_csv(io.StringIO(subprocess.run(["Rscript", "-e", code], check=True, stdout=-1, text=True).stdout))


def fitted_in_r(call, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "fit.R").write_text(OF_FIT.format(call))
        run = subprocess.run(["Rscript", "fit.R", "data.csv"], cwd=folder, check=True, capture_output=True, text=True)
    return {name: np.array(values) for name, values in json.loads(run.stdout).items()}


def real(bench):
    rows = []
    for name, (package, formula, options, call) in REAL.items():
        data = real_data(name, package)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ours = smf.robust_mixedlm(formula, data, norm="least_squares", **options).fit("naive")
        theirs = fitted_in_r(call, data)
        variances = np.sort(ours.cov_struct.covariance.diagonal())
        rows.append(
            {
                "Data": name,
                "In R": "25 nodes" if "nAGQ" in call else "Laplace",
                "Estimates, in errors": f"{np.abs((ours.params - theirs['coef']) / theirs['bse']).max():.3f}",
                "Errors, %": 100 * np.abs(ours.bse / theirs["bse"] - 1).max(),
                "Variances, %": 100 * np.abs(variances / theirs["variances"] - 1).max(),
            }
        )
    bench.table("generalized_real", rows)


def rows_of(generator, design):
    """The rows, the sum of each one's random effects, and the terms for those."""

    def effects(codes, spread):
        return spread * generator.normal(size=codes.max() + 1)[codes]

    if design == "Slopes":
        subject, t = np.divmod(np.arange(240), 6)
        data = pd.DataFrame({"id": subject, "t": t / 2.5 - 1, "arm": subject % 2})
        return data, effects(subject, 0.6) + effects(subject, 0.3) * data.t, "(t | id)"
    if design == "Crossed":
        subject, item = np.divmod(np.arange(900), 30)
        data = pd.DataFrame({"id": subject, "item": item, "t": item % 2 - 0.5, "arm": subject % 2})
        return data, effects(subject, 0.8) + effects(item, 0.6), "(1 | id) + (1 | item)"
    subject, t = np.divmod(np.arange(480 if design == "Three levels" else 320), 4)
    data = pd.DataFrame({"id": subject, "site": subject // 4, "t": t / 1.5 - 1, "arm": subject // 4 % 2})
    return data, effects(subject, 0.5) + effects(data.site.to_numpy(), 0.4), "(1 | site / id)"


def study(seed, design, family, mean):
    """Clean and wild data. The true coefficient of t is 0, and that of the arm too."""
    generator = np.random.default_rng(seed)
    data, predictor, bars = rows_of(generator, design)
    is_wild = data.site == 0 if design == "20 sites" else generator.random(len(data)) < 0.05
    means = mean * np.exp(predictor)
    if family in ("negative_binomial", "gamma"):
        means = means * generator.gamma(10, 0.1, len(data))
    y = means if family == "gamma" else generator.poisson(means)
    if family in ("binomial", "ordinal"):
        y = np.searchsorted(
            [0] if family == "binomial" else [-1, 0, 1.5], predictor + generator.logistic(size=len(data))
        )
    return f"y ~ t + arm + {bars}", data.assign(y=y), data.assign(y=y * np.where(is_wild, 10, 1))


CELLS = [
    ("Slopes", "poisson", 2),
    ("Slopes", "poisson", 20),
    ("Slopes", "negative_binomial", 20),
    ("Slopes", "gamma", 20),
    ("Slopes", "binomial", 1),
    ("Slopes", "ordinal", 1),
    ("Three levels", "poisson", 2),
    ("Three levels", "negative_binomial", 20),
    ("20 sites", "poisson", 20),
    ("Crossed", "poisson", 20),
    ("Crossed", "binomial", 1),
]


def _one_study(seed, design, family, mean):
    formula, clean, wild = study(seed, design, family, mean)
    fits = {"classical": (clean, "least_squares"), "clean": (clean, None)}
    if family not in ("binomial", "ordinal"):
        fits["wild"] = (wild, None)
    found = {}
    for name, (data, norm) in fits.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = attempt(smf.robust_mixedlm(formula, data, family=family, norm=norm).fit)
        found[f"{name} failed"] = results is None
        if results is not None:
            truth = pd.Series({"Intercept": np.log(mean), "t": 0, "arm": 0})[results.params.index]
            found |= {f"{name} {term}": error**2 for term, error in (results.params - truth).items()}
            found |= {f"{name} rejects {term}": results.pvalues[term] < 0.05 for term in ("t", "arm")}
            found[f"{name} warns"] = bool(caught)
    return found


def designs(bench):
    rows = []
    for design, family, mean in CELLS:
        runs = bench.repeat(_one_study, 500, design + family, design=design, family=family, mean=mean).astype(float)
        means = runs.mean()
        is_bounded = family in ("binomial", "ordinal")
        row = {"Design": design, "Family": family.replace("_", " ") + ("" if is_bounded else f", mean {mean}")}
        for name in ("clean", "wild")[: 2 - is_bounded]:
            terms = [term for term in ("Intercept", "t", "arm") if f"{name} {term}" in runs]
            row[f"Squared error, {name}"] = (
                f"{max(means[f'{name} {term}'] / means[f'classical {term}'] for term in terms):.2f}"
            )
        row |= {f"`{term}` rejected, %": 100 * means[f"clean rejects {term}"] for term in ("t", "arm")}
        row["Clean fits that warn, %"] = 100 * means["clean warns"]
        rows.append(row | {"Failed": int(runs.filter(like="failed").sum().sum())})
    bench.table("generalized_designs", rows)


def _small_families(seed):
    """Mothers with one to three children, in communities. Laplace's approximation is poor for such data."""
    generator = np.random.default_rng(seed)
    mother = np.repeat(np.arange(600), generator.choice([1, 2, 3], 600, p=[0.6, 0.3, 0.1]))
    data = pd.DataFrame({"mom": mother, "comm": mother // 10, "x": generator.normal(size=len(mother))})
    predictor = data.x + 2 * generator.normal(size=600)[mother] + generator.normal(size=60)[data.comm]
    return data.assign(y=1 * (generator.random(len(data)) < special.expit(predictor)))


def _beside_laplace(seed):
    data = _small_families(seed)
    formula = "y ~ x + (1 | comm / mom)"
    ours = smf.robust_mixedlm(formula, data, norm="least_squares", **BINOMIAL).fit()
    theirs = fitted_in_r(f"glmer({formula}, d, binomial)", data)
    return {
        "Classical fit": [ours.params["x"], np.sqrt(ours.cov_struct.covariance.trace())],
        "glmer": [theirs["coef"][1], np.sqrt(theirs["variances"].sum())],
    }


def laplace(bench):
    runs = bench.repeat(_beside_laplace, 40, "laplace")
    means = {"Truth": [1, np.sqrt(5)]} | {name: np.mean(column.tolist(), axis=0) for name, column in runs.items()}
    table = pd.DataFrame(means, ["Slope", "Standard deviation of both effects together"])
    bench.table("generalized_laplace", table.reset_index(names=""), digits=2)


def speed(bench):
    generator = np.random.default_rng(0)
    subject, t = np.divmod(np.arange(5000 if bench.quick else 100_000), 5)
    effects = generator.normal(size=(subject.max() + 1, 2))[subject]
    y = effects[:, 0] + (0.3 + 0.4 * effects[:, 1]) * (t - 2) + generator.logistic(size=len(t)) > 0
    large = pd.DataFrame({"y": 1 * y, "t": t - 2, "arm": subject % 2, "id": subject})
    verbal = real_data("VerbAgg", "lme4").assign(y=lambda data: 1 * (data.r2 == "Y"))
    rows = []
    for name, data, formula in (
        ("VerbAgg", verbal, "y ~ Gender + btype + situ + Anger + (1 | id) + (1 | item)"),
        (f"{len(large):,} binary rows with a slope", large, "y ~ t * arm + (t | id)"),
    ):
        ours = best_time(lambda: smf.robust_mixedlm(formula, data, **BINOMIAL).fit().pvalues, 2)  # noqa: B023
        theirs = in_r("lme4", f"glmer({formula}, d, binomial)", data)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        compiled = in_package("glmm", lambda glmm: glmm.fit(data, formula, "binomial"))  # noqa: B023
        row = {"Data": name, "Seconds": ours, "glmer's": theirs, "Ratio": theirs / ours, "`glmm`'s": compiled}
        rows.append(row | {"Peak GB": peak})
    bench.table("generalized_speed", rows, digits=2)


if __name__ == "__main__":
    main(__doc__, [real, designs, laplace, speed])
