"""Outliers within a subject. Squared error and level of the conditional fit and the mixed model."""

import numpy as np
import pandas as pd
from common import attempt, design, main, rate
from level import CELLS, TERMS, TRUTH, described, draw, misses
from scipy import linalg
from speed import FORMULA, RECOMMENDED, WIDE, heavy_tailed

import robustgee as rg
import robustgee.formula.api as smf

SUBJECTS, VISITS = 60, 5
SLOPES = np.column_stack([np.ones(VISITS), np.arange(VISITS)])
# The true covariance, and the working structure of the GEE fits.
TRUTHS = {
    "Exchangeable 0.5": (0.5 + 0.5 * np.eye(VISITS), "exchangeable"),
    "Exchangeable 0.95": (0.95 + 0.05 * np.eye(VISITS), "exchangeable"),
    "AR(1) 0.9": (linalg.toeplitz(0.9 ** np.arange(VISITS)), "ar1"),
    "Random slopes": (SLOPES @ np.diag([1, 0.25]) @ SLOPES.T + 0.25 * np.eye(VISITS), "cholesky"),
}
RELEASED = {"Huber": rg.RobustGEE, "Wilcoxon": rg.RankGEE, "Trimmed": rg.TrimmedGEE}
SIZES = (2, 3, 4, 5, 6, 8, 20)


def spoiled(seed, truth, within=0.0, signs=(-1, 1), rows=0.0, subjects=0.0, leverage=0.0):
    """A study with 10% of rows off by ``within`` conditional SDs, or these shares of gross outliers."""
    generator, covariance, shape = np.random.default_rng(seed), TRUTHS[truth][0], (SUBJECTS, VISITS)
    _, exog, subject, t = design(rg.datasets.simulate(*shape, seed=generator))
    errors = generator.standard_normal(shape) @ np.linalg.cholesky(covariance).T
    chance, sign = generator.random(shape), generator.choice(signs, shape)
    errors += (chance < 0.1) * within * sign / np.sqrt(np.linalg.inv(covariance).diagonal())
    gross = 1.0 * (chance < rows) + (chance[:, :1] < subjects) - (chance < leverage)
    y = exog @ TRUTH + (errors + 10 * gross * np.sqrt(covariance.diagonal())).ravel()
    exog[:, -1] += 10 * (chance < leverage).ravel()
    return y, exog, subject, t


def _fit(name, truth, y, exog, subject, t):
    working = TRUTHS[truth][1]
    if name in RELEASED:
        return RELEASED[name](y, exog, subject, t, cov_struct=working).fit("robust")
    norm = "least_squares" if name == "Classical" else None
    if truth == "Random slopes":
        return rg.RobustMixedLM(y, exog, subject, exog[:, :2], time=t, norm=norm).fit("robust")
    return rg.RobustGEE(y, exog, subject, t, cov_struct=working, residuals="conditional", norm=norm).fit("robust")


def _one_study(seed, truth, names, **outliers):
    data = spoiled(seed, truth, **outliers)
    fits = {name: attempt(lambda name=name: _fit(name, truth, *data)) for name in names}
    return {name: np.full(5, np.nan) if fit is None else (fit.params - TRUTH) ** 2 for name, fit in fits.items()}


def _errors(bench, truth, names, runs, **outliers):
    """Each fit's mean squared errors, and its failures. Every cell of one truth has the same clean rows."""
    found = bench.repeat(_one_study, runs, truth, truth=truth, names=names, **outliers)
    return {
        name: (np.nanmean(np.stack(found[name]), axis=0), int(np.isnan(np.stack(found[name])[:, 0]).sum()))
        for name in names
    }


def _table(bench, title, cells, names, runs):
    rows = []
    for truth in TRUTHS:
        clean = _errors(bench, truth, ["Classical"], runs)["Classical"][0]
        found = {cell: _errors(bench, truth, names, runs, **outliers) for cell, outliers in cells.items()}
        for name in names:
            figures = {
                cell: f"{np.mean(each[name][0] / clean):.{3 if cell == 'Clean' else 2}f}"
                for cell, each in found.items()
            }
            rows.append(
                {"Truth": truth, "Fit": name} | figures | {"Failed": sum(each[name][1] for each in found.values())}
            )
    bench.table(title, rows)


KINDS = {
    "Clean": {},
    "10% off by 10 within": {"within": 10},
    "10% wild rows": {"rows": 0.1},
    "10% wild subjects": {"subjects": 0.1},
    "30% wild rows": {"rows": 0.3},
    "10% bad leverage": {"leverage": 0.1},
}


def kinds(bench):
    _table(bench, "conditional_kinds", KINDS, ["Conditional"], 1000)


def sizes(bench):
    _table(bench, "conditional_sizes", {str(size): {"within": size} for size in SIZES}, ["Conditional"], 1000)


def one_sided(bench):
    cells = {str(size): {"within": size, "signs": (1,)} for size in (3, 4, 5)}
    _table(bench, "conditional_one_sided", cells, ["Conditional", "Classical"], 200)


def marginal(bench):
    _table(bench, "conditional_marginal", KINDS | {"10% off by 4 within": {"within": 4}}, ["Classical", *RELEASED], 100)


def _one_level(seed, cell):
    (y, exog, subject, t), working = draw(seed, cell), cell[4]
    serial = "ar1" if working == "ar1" else None
    fits = {
        "Conditional": lambda: rg.RobustGEE(y, exog, subject, t, cov_struct=working, residuals="conditional").fit(),
        "Mixed model": lambda: rg.RobustMixedLM(y, exog, subject, time=t, serial=serial).fit(),
    }
    found = {name: misses(attempt(fit))[list(TERMS.values())] for name, fit in fits.items()}
    return {(name, term): missed for name in fits for term, missed in zip(TERMS, found[name], strict=True)}


def level(bench):
    rows = []
    for cell in CELLS:
        runs = bench.repeat(_one_level, 1000, str(cell), cell=cell)
        figures = {name: rate(runs[[(name, term) for term in TERMS]]) for name in ("Conditional", "Mixed model")}
        rows.append(described(cell) | {"Working": cell[4]} | figures)
    bench.table("level_conditional", rows)


def _one_heavy_tailed(seed, name, n_rows, sites):
    data = heavy_tailed(n_rows, seed)
    if sites:
        data["site"] = data.subject // 2 % sites
    function, options = RECOMMENDED[name]
    model = function(WIDE if sites else FORMULA, groups="subject", data=data, time="t", **options)
    results = attempt(model.fit)
    return {"converged": results is not None}


def convergence(bench):
    cells = [(name, n_rows, 0, runs) for n_rows, runs in ((500, 1000), (100_000, 20)) for name in RECOMMENDED]
    cells.append(("Conditional, exchangeable", 20_000, 200, 20))
    rows = []
    for name, n_rows, sites, runs in cells:
        found = bench.repeat(_one_heavy_tailed, runs, f"{n_rows} rows", name=name, n_rows=n_rows, sites=sites)
        data = f"{n_rows:,} rows" + (f", {sites} sites" if sites else "")
        rows.append({"Data": data, "Fit": name, "Converged": f"{found.converged.sum():,} of {len(found):,}"})
    bench.table("conditional_convergence", rows)


def _small_study(seed, errors):
    """20 to 50 subjects at three to six visits, with 5% of the rows missing. ``sloped`` has random slopes too."""
    generator = np.random.default_rng(seed)
    n_subjects, n_visits = generator.integers(20, 51), generator.integers(3, 7)
    subject, t = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    draw = generator.standard_normal if errors == "normal" else lambda size: generator.standard_t(3, size)
    data = pd.DataFrame({"id": subject, "t": t, "g": subject % 2, "x": generator.normal(size=len(t))})
    data["y"] = 0.3 * t + 0.3 * data.x + draw(n_subjects)[subject] + draw(len(t))
    data["sloped"] = data.y + 0.4 * draw(n_subjects)[subject] * t
    return data[generator.random(len(t)) > 0.05]


READ = {
    "Exchangeable": lambda data: smf.robust_gee(
        "y ~ t * g + x", "id", data, time="t", cov_struct="exchangeable", residuals="conditional"
    ),
    "Random slope": lambda data: smf.robust_mixedlm("sloped ~ t * g + x + (t | id)", data, time="t"),
    "A spread for each visit": lambda data: smf.robust_mixedlm(
        "y ~ t * g + x + (1 | id)", data, time="t", scale_by="visit"
    ),
}


def _one_reading(seed, name, errors):
    data = _small_study(seed, errors)
    first = READ[name](data).fit()
    said = str(first.summary())
    if errors == "normal":
        return {"told": "two ways" in " ".join(said.split())}
    mirrored = READ[name](data.assign(y=-data.y, sloped=-data.sloped)).fit(seed=1)
    is_told = "two ways" in " ".join(f"{said} {mirrored.summary()}".split())
    has_moved = (np.abs(first.params + mirrored.params) > 0.2 * first.bse).any()
    return {"told": is_told, "silent": has_moved and not is_told and first.converged and mirrored.converged}


def readings(bench):
    rows = []
    for name in READ:
        heavy = bench.repeat(_one_reading, 2000, "readings", name=name, errors="t3")
        clean = bench.repeat(_one_reading, 2000, "readings", name=name, errors="normal")
        rows.append(
            {
                "Fit": name,
                "Moved in silence, %": 100 * heavy.silent.mean(),
                "Told, heavy tails, %": 100 * heavy.told.mean(),
                "Told, normal, %": 100 * clean.told.mean(),
            }
        )
    bench.table("conditional_readings", rows, digits=2)


if __name__ == "__main__":
    main(__doc__, [kinds, sizes, one_sided, marginal, level, convergence, readings])
